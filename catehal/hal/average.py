"""`selector="auto"`: an average of fits along the path and across bases.

Each basis gives the fits in a `window` around its own k_cv equal shares of the weight

    weight ∝ exp(-n (risk / least risk - 1) / (2 TEMPERATURE))

The estimate is the weighted mean of all the fits, and

    variance = weighted mean of se² + weighted variance between the fits

A fit's se² is leverage-corrected. It is a mix of that in its own working model and that in a wider
one, which also has a line in every covariate: the lasso's zeros are not known to be zero.
"""

from dataclasses import dataclass

import numpy as np

from catehal.arrays import Floats, Ints, chunks
from catehal.hal.basis import Basis
from catehal.hal.path import Path
from catehal.hal.sample import Sample
from catehal.hal.screening import by_strength
from catehal.hal.shapes import line
from catehal.hal.working_model import covariance_roots, root_of, working_models

TEMPERATURE = 2.0
_LEAST_WEIGHT = 0.01  # a basis with less is left out
_MOST_LINES = 100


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
    """Every second step from 1.75 λ_cv down to λ_cv / 1.75; lower with one or two features.

    With more, the noise terms that each fit takes in already widen the interval enough.
    """
    first, last = {1: (-2, 14), 2: (-6, 8)}.get(n_features, (-6, 6))
    return np.clip(path.cv_index + np.arange(first, last + 1, 2), 0, len(path.coef) - 1)


def choose_members(sample: Sample, paths: dict[str, Path]) -> list[Member]:
    risks = np.array([path.cv_risk.min() for path in paths.values()])
    best = list(paths.values())[risks.argmin()]
    # The floor keeps rounding from choosing among bases that all fit exactly.
    risks = (
        risks + 1e-12 * np.average((sample.y - sample.mean) ** 2, weights=sample.weights) + 1e-300
    )
    weights = np.exp(-_effective_size(sample, best) * (risks / risks.min() - 1) / (2 * TEMPERATURE))
    weights[weights < _LEAST_WEIGHT * weights.sum()] = 0
    lines = _lines(sample)
    return [
        _member(shape, weight / weights.sum(), path, lines, len(sample.x))
        for (shape, path), weight in zip(paths.items(), weights, strict=True)
        if weight > 0
    ]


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
    """The members under one method, as functions of new points."""

    def __init__(self, members: list[Member], reduced: list[Reduced], wide: bool = False) -> None:
        """With `wide`, the variance is all from the wider models."""
        self._members, self._reduced = members, reduced
        self._weights = np.array([member.weight for member in members])
        share = 1.0 if wide else 0.5 * min(1, 10 / max(members[0].n_lines, 1))
        self._roots = [
            root_of(weight * ((1 - share) * own.narrow + share * own.wide))
            for weight, own in zip(self._weights, reduced, strict=True)
        ]
        self.width = sum(len(member.terms) for member in members)

    def at(self, x: Floats) -> tuple[Floats, Floats, Floats]:
        """The estimates, Pn D, and L with L' L their joint covariance."""
        values = [member.terms.evaluate(x) for member in self._members]
        fits = np.array([own.coef @ v for own, v in zip(self._reduced, values, strict=True)])
        shifts = np.array([own.shift @ v for own, v in zip(self._reduced, values, strict=True)])
        estimate = self._weights @ fits
        within = [root @ v for root, v in zip(self._roots, values, strict=True)]
        between = np.sqrt(self._weights)[:, None] * (fits - estimate)
        return estimate, self._weights @ shifts, np.vstack([*within, between])

    def estimate(self, x: Floats) -> Floats:
        """The estimates alone, for less work."""
        estimate = np.empty(x.shape[1])
        for rows in chunks(len(estimate), self.width):
            estimate[rows] = self._weights @ [
                own.coef @ member.terms.evaluate(x[:, rows])
                for member, own in zip(self._members, self._reduced, strict=True)
            ]
        return estimate
