"""`selector="auto"`: an average of lasso fits, along the path and across bases, and a smoother.

Each basis gives the fits in a `window` around its own k_cv equal shares of the weight

    weight ∝ exp(-n (risk / least risk - 1) / (2 TEMPERATURE))

The smoother is weighed against all of them together, by `smoother_weight`. The estimate is the
weighted mean of all the fits, and

    variance = weighted mean of se² + weighted variance between the fits

A lasso fit's se² is leverage-corrected. Its zeros are not known to be zero, so where the smoother
has little weight, part of it comes from a wider working model with a line in every covariate.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from catehal.hal.basis.functions import Basis
from catehal.hal.basis.screening import by_strength
from catehal.hal.basis.shapes import line
from catehal.hal.inference.smoother import Smoother
from catehal.hal.inference.working_model import covariance_roots, root_of, working_models
from catehal.hal.sample import Sample
from catehal.hal.solver.path import Path
from catehal.runtime.arrays import Floats, Ints, chunks

TEMPERATURE = 2.0
_LEAST_WEIGHT = 0.01  # a basis with less is left out
_MOST_LINES = 100
_MANY_TERMS = 20
_MOST_SMOOTHER = 0.75  # the lasso always has a say


@dataclass(frozen=True)
class Member:
    """One basis's fits."""

    shape: str
    weight: float
    terms: Basis  # the constant, the lasso's terms, and then the lines
    n_lines: int
    coefs: Floats  # (fits, terms)


@dataclass(frozen=True)
class Reduced:
    """A member under one method. Covariances include that between its fits."""

    coef: Floats
    shift: Floats  # Pn D = φ(x)' shift
    narrow: Floats  # in the working models
    wide: Floats  # in the working models with the lines


def window(path: Path, n_features: int) -> Ints:
    """Every second step from 1.75 λ_cv down to λ_cv / 1.75; lower where bias would outweigh that.

    With few features, a fit takes in too few noise terms to widen its interval. With many terms,
    much of the signal is still left out.
    """
    lower = n_features <= 2 or path.sizes[path.cv_index] >= _MANY_TERMS
    first, last = (-2, 14 if n_features == 1 else 10) if lower else (-6, 6)
    return np.clip(path.cv_index + np.arange(first, last + 1, 2), 0, len(path.coef) - 1)


def choose_members(sample: Sample, paths: dict[str, Path]) -> list[Member]:
    risks = np.array([path.cv_risk.min() for path in paths.values()])
    best = list(paths.values())[risks.argmin()]
    # The floor keeps rounding from choosing among bases that all fit exactly.
    risks = risks + 1e-12 * sample.variance + 1e-300
    weights = np.exp(-_effective_size(sample, best) * (risks / risks.min() - 1) / (2 * TEMPERATURE))
    weights[weights < _LEAST_WEIGHT * weights.sum()] = 0
    lines = _lines(sample)
    return [
        _member(shape, weight / weights.sum(), path, lines, len(sample.x))
        for (shape, path), weight in zip(paths.items(), weights, strict=True)
        if weight > 0
    ]


def smoother_weight(
    sample: Sample, paths: dict[str, Path], members: list[Member], smoother: Smoother
) -> float:
    """Odds of 2 exp(-n (its risk / the mean risk of the lasso's fits - 1) / (2 TEMPERATURE))."""
    lasso = 0.0
    for member in members:
        path = paths[member.shape]
        lasso += member.weight * path.cv_risk.take(window(path, len(sample.x)), mode="clip").mean()
    n = _effective_size(sample, min(paths.values(), key=lambda path: path.cv_risk.min()))
    log_odds = np.log(2) - n * (smoother.risk / lasso - 1) / (2 * TEMPERATURE)
    weight = float(expit(log_odds))
    return min(weight, _MOST_SMOOTHER) if weight >= _LEAST_WEIGHT else 0.0


def _effective_size(sample: Sample, path: Path) -> float:
    """The number of rows, over the design effect of the clusters."""
    if sample.clusters is None:
        return sample.size
    coef, terms = path.coef[path.cv_index], path.terms
    fitted = [coef @ terms.evaluate(sample.x[:, rows]) for rows in chunks(sample.n, len(terms))]
    scores = sample.weights * (sample.y - np.concatenate(fitted))
    by_cluster = np.bincount(sample.clusters, scores)
    return sample.size / max(
        float(by_cluster @ by_cluster) / max(float(scores @ scores), 1e-300), 1.0
    )


def _lines(sample: Sample) -> Floats:
    """The factors of the wider model: a line in every covariate, or in as many as n can bear."""
    covariates: Ints = np.arange(len(sample.x))
    most = min(_MOST_LINES, sample.size // 5)
    if len(covariates) > most:
        covariates = by_strength(sample)[:most]
    factors = [line(j, sample.margins[j]) for j in covariates if len(sample.margins[j][0]) > 1]
    return np.array(factors, dtype=float).reshape(-1, 6)


def _member(shape: str, weight: float, path: Path, lines: Floats, n_features: int) -> Member:
    coefs = path.coef[window(path, n_features)]
    columns = np.union1d(0, np.flatnonzero(coefs.any(axis=0)))
    own = path.terms.take(columns)
    added = np.full((len(lines), own.terms.shape[1]), -1, dtype=np.int64)
    added[:, 0] = len(own.factors) + np.arange(len(lines))
    terms = Basis(np.vstack([own.factors, lines]), np.vstack([own.terms, added]))
    return Member(
        shape, weight, terms, len(lines), np.pad(coefs[:, columns], ((0, 0), (0, len(lines))))
    )


def reduce_member(sample: Sample, member: Member, method: str) -> Reduced:
    p, n_fits = len(member.terms), len(member.coefs)
    lines = np.arange(p - member.n_lines, p)
    models = working_models(sample, member.terms, member.coefs, also_with=lines)
    roots = covariance_roots(sample, member.terms, models, method == "relaxed", leverage=True)
    shifts, covariances = np.zeros((n_fits, p)), np.zeros((2, p, p))
    for number, (model, root) in enumerate(zip(models, roots, strict=True)):
        covariances[number // n_fits][np.ix_(model.columns, model.columns)] += root.T @ root
        if number < n_fits:
            shifts[number, model.columns] = model.shift
    coefs = member.coefs + (method != "regular") * shifts
    deviations = coefs - coefs.mean(axis=0)
    narrow, wide = (covariances + deviations.T @ deviations) / n_fits
    return Reduced(coefs.mean(axis=0), shifts.mean(axis=0) * (method != "relaxed"), narrow, wide)


class Average:
    """The members under one method, and any smoother, as functions of new points."""

    def __init__(
        self,
        members: list[Member],
        reduced: list[Reduced],
        smoother: Smoother | None,
        smoother_weight: float,
        wide: bool = False,
    ) -> None:
        """With `wide`, the lasso's variance is all from the wider models."""
        lines = max(members[0].n_lines, 1)
        share = 1.0 if wide else max(0.5 - smoother_weight, 0) * min(1, 10 / lines)
        self._parts = [
            _Part(
                member.weight * (1 - smoother_weight),
                member.terms,
                own.coef,
                own.shift,
                (1 - share) * own.narrow + share * own.wide,
            )
            for member, own in zip(members, reduced, strict=True)
        ]
        if smoother is not None:
            terms, coef, covariance = smoother.terms, smoother.coef, smoother.covariance
            self._parts.append(_Part(smoother_weight, terms, coef, 0 * coef, covariance))
        self._weights = np.array([part.weight for part in self._parts])
        self.width = sum(len(part.terms) for part in self._parts)

    @cached_property
    def _roots(self) -> list[Floats]:
        return [root_of(part.weight * part.covariance) for part in self._parts]

    def at(self, x: Floats) -> tuple[Floats, Floats, Floats]:
        """The estimates, Pn D, and L with L' L their joint covariance."""
        values = [part.terms.evaluate(x) for part in self._parts]
        fits = np.array([part.coef @ v for part, v in zip(self._parts, values, strict=True)])
        shifts = np.array([part.shift @ v for part, v in zip(self._parts, values, strict=True)])
        estimate = self._weights @ fits
        within = [root @ v for root, v in zip(self._roots, values, strict=True)]
        between = np.sqrt(self._weights)[:, None] * (fits - estimate)
        return estimate, self._weights @ shifts, np.vstack([*within, between])

    def estimate(self, x: Floats) -> Floats:
        """The estimates alone, for less work."""
        estimate = np.empty(x.shape[1])
        for rows in chunks(len(estimate), self.width):
            fits = [part.coef @ part.terms.evaluate(x[:, rows]) for part in self._parts]
            estimate[rows] = self._weights @ fits
        return estimate


class _Part(NamedTuple):
    weight: float
    terms: Basis
    coef: Floats
    shift: Floats  # zero for the smoother, whose covariance holds its bias
    covariance: Floats
