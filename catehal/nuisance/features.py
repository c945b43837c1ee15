"""The terms of the default library's regression models."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy.linalg import helmert

from catehal.runtime.arrays import Floats, Ints

Terms = Literal["main", "interactions", "splines"]

_MOST = {"linear": 300, "interacting": 25, "smooth": 12, "products": 8}  # covariates in each role
_MOST_AMONG_TREATED = 200  # terms by which the treated arms differ from each other
_N_KNOTS = 13
_SCREENING_ROWS = 10_000
# Linear splines through cosines of the knot's rank. Wigglier ones are scaled down, which makes a
# ridge penalty on them a penalty on roughness.
_WAVES = np.arange(1, 8)
_SPLINES = np.cos(np.pi * np.outer(_WAVES, np.linspace(0, 1, _N_KNOTS))) / _WAVES[:, None] ** 1.5


@dataclass(frozen=True)
class Design:
    """Builds a model matrix, and says which of its columns share a penalty."""

    terms: Terms
    contrasts: Floats  # (arms - 1, arms), for the codes in the last column of X; or empty
    columns: Ints  # covariates, the most promising first
    centre: Floats
    scale: Floats
    limits: Floats  # (2, columns): the training range; trends are not carried beyond it
    knots: dict[int, Floats]  # by position in `columns`
    surfaces: list[tuple[int, int]]  # pairs that get a smooth interaction, by position in `knots`

    def build(self, X: Floats) -> tuple[Floats, Ints]:
        """(terms, n), and each term's group. Group 0 is all but unpenalised."""
        x = X.T[self.columns]
        z = (np.clip(x, *self.limits[:, :, None]) - self.centre[:, None]) / self.scale[:, None]
        blocks = list(z[:, None]) if self.terms == "splines" else [z]
        modifying = [] if self.terms == "main" else [z[: _MOST["interacting"]]]
        if self.terms == "splines":
            smooth = [_spline(x[j], knots) for j, knots in self.knots.items()]
            first, second = np.triu_indices(min(len(z), _MOST["products"]), k=1)
            tame = np.clip(z[: _MOST["products"]], -3, 3)
            products = tame[first] * tame[second]
            surfaces = [_surface(smooth[a], smooth[b]) for a, b in self.surfaces]
            blocks += smooth + list(products[:, None]) + surfaces
            modifying += [spline[:4] for spline in smooth[:6]] + [products] + surfaces[:1]
        free = np.ones((1, len(X)))
        if len(self.contrasts):
            arm = self.contrasts[:, X[:, -1].astype(np.int64)]
            free = np.vstack([free, arm])
            blocks += [block * arm[0] for block in modifying] + _among_treated(modifying, arm[1:])
        blocks = [free, *blocks]
        groups = np.repeat(np.arange(len(blocks)), [len(block) for block in blocks])
        return np.vstack(blocks), groups


def _arm_contrasts(n_arms: int) -> Floats:
    """The treated arms against the control, and then against each other.

    The rows are orthogonal and of one length. So a ridge penalty that the later ones share shrinks
    the treated arms towards their mean, whatever their order.
    """
    return helmert(n_arms)[::-1, ::-1] / np.sqrt(2) if n_arms > 1 else np.empty((0, 0))


def _among_treated(blocks: list[Floats], contrasts: Floats) -> list[Floats]:
    """The blocks times every contrast, as far as there is room."""
    room = _MOST_AMONG_TREATED // len(contrasts) if len(contrasts) else 0
    products = []
    for block in blocks:
        if room > 0:
            products.append((block[:room, None] * contrasts).reshape(-1, contrasts.shape[1]))
        room -= len(block)
    return products


def _spline(x: Floats, knots: Floats) -> Floats:
    distinct, position = np.unique(knots, return_inverse=True)
    ranks = np.bincount(position, np.arange(_N_KNOTS)) / np.bincount(position)
    rank = np.interp(x, distinct, ranks)
    cell = np.minimum(rank.astype(np.int64), _N_KNOTS - 2)
    return _SPLINES.take(cell, axis=1) + np.diff(_SPLINES).take(cell, axis=1) * (rank - cell)


def _surface(first: Floats, second: Floats) -> Floats:
    return (first[:3, None] * second[None, :3]).reshape(9, -1)


def _best_pairs(x: Floats, knots: dict[int, Floats], y: Floats) -> list[tuple[int, int]]:
    """The two pairs whose slowest waves, multiplied, best explain what main effects leave of y."""
    rows = slice(None, None, max(x.shape[1] // _SCREENING_ROWS, 1))
    waves = np.vstack([_spline(x[j, rows], own)[:2] for j, own in knots.items()])
    waves -= waves.mean(axis=1, keepdims=True)
    main = np.linalg.solve(waves @ waves.T + np.eye(len(waves)), waves @ y[:, rows].T)
    squares = sum(((waves * left) @ waves.T) ** 2 for left in y[:, rows] - main.T @ waves)
    squares /= np.maximum(waves**2 @ (waves**2).T, 1e-12)
    first, second = np.triu_indices(len(knots), k=1)
    strength = squares.reshape(len(knots), 2, len(knots), 2).sum(axis=(1, 3))[first, second]
    return [(first[i], second[i]) for i in np.argsort(-strength, kind="stable")[:2]]


def make_design(X: Floats, y: Floats, weights: Floats, terms: Terms, n_arms: int) -> Design:
    """`y` is (responses, n). With `n_arms`, the last column of X is the arm's code."""
    x = X.T[:-1] if n_arms else X.T
    columns = np.flatnonzero(np.ptp(x, axis=1) > 0)
    shares = weights / weights.sum()
    centre = x[columns] @ shares
    z = x[columns] - centre[:, None]
    scale = np.sqrt(z**2 @ shares)
    z /= scale[:, None]
    # Rank by the outcome's linear and quadratic trend, to spend flexible terms where they pay.
    centred = shares * (y - (y @ shares)[:, None])
    promise = ((z @ centred.T) ** 2 + (np.minimum(z**2, 9) @ centred.T) ** 2 / 2).sum(axis=1)
    order = np.argsort(-promise, kind="stable")[: _MOST["linear"]]
    x = x[columns[order]]
    limits = np.array([x.min(axis=1), x.max(axis=1)])
    knots: dict[int, Floats] = {}
    if terms == "splines":
        many_valued = np.flatnonzero(
            ((x > limits[0, :, None]) & (x < limits[1, :, None])).any(axis=1)
        )
        ranks = np.linspace(0, len(X) - 1, _N_KNOTS).astype(np.int64)
        knots = {int(j): np.sort(x[j])[ranks] for j in many_valued[: _MOST["smooth"]]}
    surfaces = _best_pairs(x, knots, centred * len(X)) if len(knots) > 1 else []
    contrasts = _arm_contrasts(n_arms)
    return Design(
        terms, contrasts, columns[order], centre[order], scale[order], limits, knots, surfaces
    )
