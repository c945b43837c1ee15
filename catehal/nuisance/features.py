"""The terms of the default library's regression models."""

from dataclasses import dataclass
from functools import cache
from typing import Literal

import numpy as np
from scipy.linalg import helmert

from catehal.runtime.arrays import Floats, Ints

Terms = Literal["main", "interactions", "splines"]
Knots = tuple[Floats, Floats]  # distinct quantiles, and their mean ranks among all the quantiles

MOST_COVARIATES = 300
_MOST_INTERACTING, _MOST_SMOOTH, _MOST_IN_PRODUCTS = 25, 12, 8  # covariates in each role
_MOST_AMONG_TREATED = 200  # terms by which the treated arms differ from each other
_N_KNOTS = 13
_SCREENING_ROWS = 10_000
_ROWS = 5_000  # built at a time, so that the pieces stay in the processor's cache
# Linear splines through cosines of the knot's rank. Wigglier ones are scaled down, which makes a
# ridge penalty on them a penalty on roughness.
_WAVES = np.arange(1, 8)
_RANKS = np.linspace(0, 1, _N_KNOTS)
_SPLINES = np.cos(np.pi * np.outer(_WAVES, _RANKS)) / _WAVES[:, None] ** 1.5
_SLOPES = np.diff(_SPLINES)


@dataclass(frozen=True)
class Design:
    """Builds a model matrix, and says which of its columns share a penalty."""

    terms: Terms
    contrasts: Floats  # (arms - 1, arms), for the codes in the last column of X; or empty
    columns: Ints  # covariates, the most promising first if that matters
    centre: Floats
    scale: Floats
    limits: Floats  # (2, columns): the training range; trends are not carried beyond it
    knots: dict[int, Knots]  # by position in `columns`
    surfaces: list[tuple[int, int]]  # pairs that get a smooth interaction, by position in `knots`
    has_squares: bool = False  # of the smooth covariates, to follow a bend into the outer cells

    def build(self, X: Floats) -> tuple[Floats, Ints]:
        """(terms, n), and each term's group. Group 0 is all but unpenalised."""
        blocks = self._blocks(X[:_ROWS])
        groups = np.repeat(np.arange(len(blocks)), [len(block) for block in blocks])
        matrix = np.empty((len(groups), len(X)))
        for start in range(0, len(X), _ROWS):
            rows = slice(start, start + _ROWS)
            np.concatenate(self._blocks(X[rows]) if start else blocks, out=matrix[:, rows])
        return matrix, groups

    def _blocks(self, X: Floats) -> list[Floats]:
        z = X.T[self.columns].astype(float, copy=False)
        np.clip(z, self.limits[0, :, None], self.limits[1, :, None], out=z)
        z -= self.centre[:, None]
        z /= self.scale[:, None]
        blocks = list(z[:, None]) if self.terms == "splines" else [z]
        modifying = [] if self.terms == "main" else [z[:_MOST_INTERACTING]]
        if self.terms == "splines":
            smooth = [_spline(X[:, self.columns[j]], knots) for j, knots in self.knots.items()]
            first, second = _pairs(min(len(z), _MOST_IN_PRODUCTS))
            tame = np.clip(z[:_MOST_IN_PRODUCTS], -3, 3)
            products = tame[first] * tame[second]
            surfaces = [_surface(smooth[a], smooth[b]) for a, b in self.surfaces]
            blocks += smooth + list(products[:, None]) + surfaces
            blocks += [z[[j]] ** 2 for j in self.knots if self.has_squares]
            modifying += [spline[:4] for spline in smooth[:6]] + [products] + surfaces[:1]
        free = np.ones((1, len(X)))
        if len(self.contrasts):
            arm = self.contrasts[:, X[:, -1].astype(np.int64)]
            free = np.vstack([free, arm])
            blocks += [block * arm[0] for block in modifying] + _among_treated(modifying, arm[1:])
        return [free, *blocks]


@cache
def _pairs(n: int) -> tuple[Ints, ...]:
    return np.triu_indices(n, k=1)


@cache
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


def _knots(x: Floats) -> Knots:
    quantiles = np.sort(x)[(_RANKS * (len(x) - 1)).astype(np.int64)]
    position = np.cumsum(np.append(0, quantiles[1:] > quantiles[:-1]))
    ties = np.bincount(position)
    return quantiles[ties.cumsum() - 1], np.bincount(position, np.arange(_N_KNOTS)) / ties


def _spline(x: Floats, knots: Knots, n_waves: int = len(_WAVES)) -> Floats:
    rank = np.interp(x, *knots)
    cell = np.minimum(rank.astype(np.int64), _N_KNOTS - 2)
    waves = _SLOPES[:n_waves].take(cell, axis=1)
    waves *= rank - cell
    waves += _SPLINES[:n_waves].take(cell, axis=1)
    return waves


def _surface(first: Floats, second: Floats) -> Floats:
    return (first[:3, None] * second[None, :3]).reshape(9, -1)


def _best_pairs(waves: Floats, y: Floats) -> list[tuple[int, int]]:
    """The two pairs whose slowest waves, multiplied, best explain what main effects leave of y."""
    n_smooth = len(waves) // 2
    waves -= waves.mean(axis=1, keepdims=True)
    main = np.linalg.solve(waves @ waves.T + np.eye(len(waves)), waves @ y.T)
    squares = sum(((waves * left) @ waves.T) ** 2 for left in y - main.T @ waves)
    squares /= np.maximum(waves**2 @ (waves**2).T, 1e-12)
    first, second = _pairs(n_smooth)
    strength = squares.reshape(n_smooth, 2, n_smooth, 2).sum(axis=(1, 3))[first, second]
    return [(first[i], second[i]) for i in np.argsort(-strength, kind="stable")[:2]]


def promise(x: Floats, y: Floats, weights: Floats) -> Floats:
    """How strongly y, (responses, n), follows a line and a parabola in each row of x.

    With z the standardised feature, it is cov(z, y)² + cov(min(z², 9), y)² / 2, summed over the
    responses. The cap keeps a few far-out rows from deciding it.
    """
    shares = weights / weights.sum()
    centred = shares * (y - (y @ shares)[:, None])
    deviations = x - (x @ shares)[:, None]
    squares = deviations**2
    variance = (squares @ shares)[:, None]
    np.minimum(squares, 9 * variance, out=squares)
    variance[(np.ptp(x, axis=1) == 0) | (variance[:, 0] == 0)] = np.inf
    slope, bend = deviations @ centred.T / np.sqrt(variance), squares @ centred.T / variance
    return (slope**2 + bend**2 / 2).sum(axis=1)


def make_design(X: Floats, y: Floats, weights: Floats, terms: Terms, n_arms: int) -> Design:
    """`y` is (responses, n). With `n_arms`, the last column of X is the arm's code."""
    x = X.T[:-1] if n_arms else X.T
    limits, shares = np.array([x.min(axis=1), x.max(axis=1)]), weights / weights.sum()
    centre = x @ shares
    variance = (x - centre[:, None]) ** 2 @ shares
    columns = np.flatnonzero((limits[1] > limits[0]) & (variance > 0))
    room = _MOST_INTERACTING if n_arms and terms == "interactions" else MOST_COVARIATES
    if terms == "splines" or len(columns) > room:  # flexible terms are spent where they pay
        order = np.argsort(-promise(x, y, weights)[columns], kind="stable")
        columns = columns[order[:MOST_COVARIATES]]
    knots: dict[int, Knots] = {}
    for j, column in enumerate(columns if terms == "splines" else ()):
        if ((x[column] > limits[0, column]) & (x[column] < limits[1, column])).any():
            knots[j] = _knots(x[column])
        if len(knots) == _MOST_SMOOTH:
            break
    surfaces = []
    if len(knots) > 1:
        rows = slice(None, None, max(len(X) // _SCREENING_ROWS, 1))
        waves = np.vstack([_spline(x[columns[j], rows], knots[j], 2) for j in knots])
        centred = shares[rows] * (y[:, rows] - (y @ shares)[:, None])
        surfaces = _best_pairs(waves, centred * len(X))
    scale, contrasts = np.sqrt(variance[columns]), _arm_contrasts(n_arms)
    return Design(
        terms, contrasts, columns, centre[columns], scale, limits[:, columns], knots, surfaces
    )
