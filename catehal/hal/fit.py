"""One HAL fit, from checked covariates to everything that its intervals need."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from catehal.hal.basis.candidates import Layout, make_candidates
from catehal.hal.basis.shapes import SHAPES
from catehal.hal.inference.average import (
    Average,
    Member,
    Reduced,
    choose_members,
    reduce_member,
    smoother_weight,
)
from catehal.hal.inference.selectors import PathEstimators
from catehal.hal.inference.smoother import Smoother, fit_smoother
from catehal.hal.sample import Sample
from catehal.hal.settings import Settings, check_size, make_layout
from catehal.hal.solver.path import MAX_TERMS, Path, fit_path
from catehal.inputs.covariates import Covariates
from catehal.inputs.encoder import Encoder
from catehal.inputs.regression import weighted_splits
from catehal.nuisance.folds import assign_folds, splits_of
from catehal.runtime.arrays import Floats, Ints, Split
from catehal.runtime.parallel import run_tasks

MAX_VIOLATION = 1e-4
PILOT_ROWS = 100_000


@dataclass(frozen=True)
class HALFit:
    encoder: Encoder
    sample: Sample
    path: Path  # on the paper's basis
    members: list[Member]
    seed: int
    reduced: dict[str, list[Reduced]] = field(default_factory=dict)  # by method, once asked for
    notices: list[str] = field(default_factory=list)
    smoother: Smoother | None = None
    smoother_weight: float = 0.0

    @cached_property
    def estimators(self) -> PathEstimators:
        return PathEstimators(self.sample, self.path)

    def reduce(self, method: str, n_jobs: int | None = 1) -> list[Reduced]:
        if method not in self.reduced:
            self.reduced[method] = run_tasks(_reduce, (self.sample, method), self.members, n_jobs)
        return self.reduced[method]

    def average(self, method: str = "regular", wide: bool = False) -> Average:
        """The other methods undo shrinkage, and so leave the smoother out."""
        smoother, weight = (
            (self.smoother, self.smoother_weight) if method == "regular" else (None, 0)
        )
        return Average(self.members, self.reduce(method), smoother, weight, wide)

    @property
    def dof(self) -> float:
        """The effective number of clusters less one; of rows, only if weights leave few."""
        sample = self.sample
        sizes = (
            sample.weights
            if sample.clusters is None
            else np.bincount(sample.clusters, sample.weights)
        )
        effective = sizes.sum() ** 2 / (sizes @ sizes)
        if sample.clusters is None and effective > min(100, sample.n / 2):
            return np.inf
        return max(effective - 1, 1.0)


def shapes_for(settings: Settings) -> list[str]:
    """A user who sets the knots or another smoothness gets that basis alone."""
    automatic = settings.n_knots == "auto" and settings.smoothness == 1
    return list(SHAPES) if automatic else ["rising"]


def check_request(
    covariates: Covariates, counted: Any, clusters: Ints | None, settings: Settings
) -> None:
    """Refuse, before any long work, a basis past the limits or splits that cannot serve."""
    n, encoder = int(counted.sum()), covariates.encoder
    n_values = [
        len(np.unique(covariates.values[feature.column])) if feature.role == "value" else 2
        for feature in encoder.features
    ]
    check_size(settings, n, n_values)
    if not isinstance(settings.cv, int):
        weighted_splits(settings.cv, np.zeros(len(counted)), clusters, np.flatnonzero(counted))


def make_sample(
    covariates: Covariates, y: Floats, weights: Floats, clusters: Ints | None
) -> tuple[Sample, Ints]:
    """The sample, and which rows it holds."""
    rows = np.flatnonzero(weights > 0)
    if clusters is not None:
        rows = rows[np.argsort(clusters[rows], kind="stable")]
        clusters = np.unique(clusters[rows], return_inverse=True)[1]
    whole = len(rows) == len(y) and clusters is None
    x = covariates.encoder.to_unit_cube(covariates.values if whole else covariates.values[:, rows])
    return Sample(x, y[rows], weights[rows] / weights[rows].mean(), clusters), rows


def fit_hal(
    covariates: Covariates,
    y: Floats,
    weights: Floats,
    clusters: Ints | None,
    settings: Settings,
    n_jobs: int | None,
    on_step: Callable[[int], Any] = lambda steps: None,
) -> HALFit:
    sample, rows = make_sample(covariates, y, weights, clusters)
    if isinstance(settings.cv, int):
        splits = splits_of(
            assign_folds(sample.n, settings.cv, settings.seed, None, sample.clusters)
        )
    else:
        splits = weighted_splits(settings.cv, y, clusters, rows)
    layout, shapes = make_layout(sample, settings), shapes_for(settings)
    if sample.n > 2 * PILOT_ROWS and len(shapes) > 1:
        best = _best_on_a_pilot(sample, layout, shapes[1:], settings.seed, n_jobs)
        on_step(len(shapes) - 2)
        shapes = ["rising", best]
    found = run_tasks(_path, (sample, layout, splits), shapes, n_jobs, lambda *_: on_step(1))
    paths = dict(zip(shapes, found, strict=True))
    members = choose_members(sample, paths)
    notices = _notices(paths, members)
    fit = HALFit(covariates.encoder, sample, found[0], members, settings.seed, notices=notices)
    noise = min(path.cv_risk.min() for path in found)
    if len(shapes) > 1 and (smoother := fit_smoother(sample, layout.subsets, splits, noise)):
        weight = smoother_weight(sample, paths, members, smoother)
        return replace(fit, smoother=smoother if weight else None, smoother_weight=weight)
    return fit


def _best_on_a_pilot(
    sample: Sample, layout: Layout, shapes: list[str], seed: int, n_jobs: int | None
) -> str:
    """With this many rows one basis takes nearly all the weight, so the others need no full fit."""
    pilot = sample.take(np.sort(np.random.default_rng(seed).permutation(sample.n)[:PILOT_ROWS]))
    splits = splits_of(assign_folds(pilot.n, 5, seed, None, pilot.clusters))
    paths = run_tasks(_path, (pilot, layout, splits), shapes, n_jobs)
    return shapes[np.argmin([path.cv_risk.min() for path in paths])]


def _path(shared: tuple[Sample, Layout, list[Split]], shape: str) -> Path:
    sample, layout, splits = shared
    return fit_path(make_candidates(sample, layout, shape), sample, splits, shape == "rising")


def _reduce(shared: tuple[Sample, str], member: Member) -> Reduced:
    return reduce_member(shared[0], member, shared[1])


def _notices(paths: dict[str, Path], members: list[Member]) -> list[str]:
    notices = []
    used = [paths["rising"], *(paths[member.shape] for member in members)]
    violation = max(path.violation for path in used)
    if violation > MAX_VIOLATION:
        notices.append(
            f"The lasso stopped short of its optimum: the violation reached {violation:.1g} of the "
            f"penalty, against a tolerance of {MAX_VIOLATION:g}. The basis is nearly collinear; "
            "use fewer knots or a lower smoothness."
        )
    if any(path.sizes[path.cv_index] >= MAX_TERMS for path in used):
        notices.append(
            f"The cross-validated risk was still falling at the limit of {MAX_TERMS:,} terms, so "
            "the fit is too smooth and its intervals may be too narrow. Use fewer covariates, "
            "fewer knots or a lower max_degree."
        )
    return notices
