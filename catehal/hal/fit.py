"""One HAL fit, from checked covariates to everything that its intervals need."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from catehal.hal.basis.candidates import Layout, make_candidates
from catehal.hal.basis.guides import Guides, learn_guides
from catehal.hal.basis.screening import still_there
from catehal.hal.inference.average import Average, fit_average
from catehal.hal.inference.selectors import PathEstimators
from catehal.hal.multiplier import divided, learn_multiplier, multiplied, reciprocal
from catehal.hal.sample import Sample
from catehal.hal.settings import Settings, check_size, make_layout
from catehal.hal.solver.path import MAX_TERMS, Path, fit_path
from catehal.hal.solver.working_set import Splits
from catehal.inputs.covariates import Covariates
from catehal.inputs.encoder import Encoder
from catehal.inputs.folds import assign_folds, splits_of
from catehal.inputs.regression import weighted_splits
from catehal.inputs.sampling import SurveyStrata
from catehal.runtime.arrays import Floats, Ints, Split
from catehal.runtime.notices import Notice, Option, listed, warn
from catehal.runtime.parallel import one_thread
from catehal.runtime.tally import RowsNeededError

MAX_VIOLATION = 1e-4
# Each fold has its own Gram matrix, and with many rows more folds add little to the choice.
FOLDS_TIMES_ROWS, FEWEST_FOLDS = 400_000, 3

Aids = tuple[Guides, Guides | None]  # functions of the features: the guides, and any multiplier


@dataclass(frozen=True)
class HALFit:
    encoder: Encoder
    sample: Sample
    # Each is a fit or how to make it, since a user of one may never ask for the other.
    default: Average | Callable[[], Average]
    papers_path: Path | Callable[[], Path]
    seed: int
    notices: list[Notice] = field(default_factory=list)

    @cached_property
    def average(self) -> Average:
        """Return the default rule's fit, which is made now if it was put off."""
        if isinstance(self.default, Average):
            return self.default
        with one_thread():
            return self.default()

    @cached_property
    def path(self) -> Path:
        """The lasso on the paper's basis."""
        if isinstance(self.papers_path, Path):
            return self.papers_path
        with one_thread():
            path = self.papers_path()
        for notice in path_notices(path):
            warn(notice)
        return path

    @cached_property
    def estimators(self) -> PathEstimators:
        return PathEstimators(self.sample, self.path)

    @property
    def dof(self) -> float:
        return self.sample.dof

    def without_rows(self) -> "HALFit":
        """Return a copy that keeps the default rule's fit, but neither the rows nor the paper's
        path.
        """
        average = self.average.without_rows()
        return replace(self, sample=self.sample.outline(), default=average, papers_path=no_path)


def no_path() -> Path:
    raise RowsNeededError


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
    covariates: Covariates,
    y: Floats,
    weights: Floats,
    clusters: Ints | None,
    survey: SurveyStrata | None = None,
) -> tuple[Sample, Ints]:
    """The sample, and which rows it holds."""
    rows = np.flatnonzero(weights > 0)
    if survey is not None:
        survey = survey.take(rows if clusters is None else np.unique(clusters[rows]))
    if clusters is not None:
        rows = rows[np.argsort(clusters[rows], kind="stable")]
        clusters = np.unique(clusters[rows], return_inverse=True)[1]
    whole = len(rows) == len(y) and clusters is None
    x = covariates.encoder.to_unit_cube(covariates.values if whole else covariates.values[:, rows])
    levels: dict[int, list[int]] = {}
    for j, feature in enumerate(covariates.encoder.features):
        if feature.role == "level":
            levels.setdefault(feature.column, []).append(j)
    weights = weights[rows] / weights[rows].mean()
    return Sample(x, y[rows], weights, clusters, tuple(map(tuple, levels.values())), survey), rows


def fit_hal(
    covariates: Covariates,
    y: Floats,
    weights: Floats,
    clusters: Ints | None,
    settings: Settings,
    guides: tuple[Floats, Floats] | None = None,
    survey: SurveyStrata | None = None,
    risks: Floats | None = None,
) -> HALFit:
    """`guides` are each row's prognosis, (n,), and the log variances of y's parts, (parts, n).

    Where y is a difference between risks, `risks` are each row's mean risk: see `multiplier`.
    """
    sample, rows = make_sample(covariates, y, weights, clusters, survey)
    splits = (
        None if isinstance(settings.cv, int) else weighted_splits(settings.cv, y, clusters, rows)
    )
    aids = learn_aids(sample, rows, settings, guides, risks)
    return fit_sample(covariates.encoder, sample, settings, aids, splits)


def _is_automatic(settings: Settings) -> bool:
    return settings.n_knots == "auto" and settings.smoothness == 1


def learn_aids(
    sample: Sample,
    rows: Ints,
    settings: Settings,
    guides: tuple[Floats, Floats] | None,
    risks: Floats | None,
) -> Aids:
    """The arguments are those of `fit_hal`, of whose `rows` the sample was made."""
    multiplier = None
    if risks is not None and _is_automatic(settings) and len(sample.x):
        multiplier = learn_multiplier(sample, risks[rows])
        sample = divided(sample, multiplier)
    if guides is None:
        return Guides.none(len(sample.x)), multiplier
    return learn_guides(sample, guides[0][rows], guides[1][:, rows]), multiplier


def fit_sample(
    encoder: Encoder, sample: Sample, settings: Settings, aids: Aids, splits: Splits | None
) -> HALFit:
    """The sample may be in blocks. Without `splits`, each block's rows are dealt into folds."""
    (learned, multiplier), n_features = aids, len(sample.x)
    fitted = sample if multiplier is None else divided(sample, multiplier)
    layout = make_layout(fitted, settings)
    # Until it is needed, the paper's path does not hold on to folds that it can deal again.
    papers_layout = layout if fitted is sample else None
    papers_path: Path | Callable[[], Path] = partial(_path, sample, papers_layout, settings, splits)
    if _is_automatic(settings):
        most = max(FOLDS_TIMES_ROWS // sample.n, FEWEST_FOLDS)
        splits = splits or partial(_deal, replace(settings, cv=min(settings.cv, most)))
        path = fit_path(make_candidates(fitted, layout, "outward"), fitted, splits, to_cap=False)
    else:  # the user has chosen the basis
        path = papers_path = _path(sample, layout, settings, splits)
    additive = settings.max_degree == 1 and n_features > 1
    spare = Guides.none(n_features) if multiplier is None else reciprocal(multiplier)
    average = partial(fit_average, fitted, learned, spare, path, layout, additive)
    default = average if path is papers_path else average()
    if multiplier is not None and isinstance(default, Average):
        default = multiplied(default, multiplier)
    notices = path_notices(path) + _crowding_notices(encoder, fitted, layout, path)
    return HALFit(encoder, sample, default, papers_path, settings.seed, notices)


def _deal(settings: Settings, sample: Sample) -> list[Split]:
    return splits_of(assign_folds(sample.n, settings.cv, settings.seed, None, sample.clusters))


def _path(sample: Sample, layout: Layout | None, settings: Settings, splits: Splits | None) -> Path:
    candidates = make_candidates(sample, layout or make_layout(sample, settings), "rising")
    return fit_path(candidates, sample, splits or partial(_deal, settings), to_cap=True)


def path_notices(path: Path) -> list[Notice]:
    notices, violation = [], path.violation
    if violation > MAX_VIOLATION:
        notices.append(
            Notice(
                "lasso_unconverged",
                "The lasso stopped short of its optimum: the violation reached {violation:.1g} of "
                "the penalty, against a tolerance of {tolerance:g}. The basis is nearly collinear; "
                "use fewer knots or a lower smoothness.",
                about="variation",
                violation=violation,
                tolerance=MAX_VIOLATION,
            )
        )
    if path.sizes[path.cv_index] >= MAX_TERMS:
        notices.append(
            Notice(
                "too_smooth",
                "The cross-validated risk was still falling at the limit of {most:,} terms, so the "
                "fit is too smooth and its intervals may be too narrow. Use fewer covariates, "
                "fewer knots or a lower {max_degree}.",
                about="variation",
                most=MAX_TERMS,
                max_degree=Option("max_degree"),
            )
        )
    return notices


def _crowding_notices(encoder: Encoder, sample: Sample, layout: Layout, path: Path) -> list[Notice]:
    if not layout.left_out:
        return []
    names = [
        " × ".join(encoder.feature_name(encoder.features[j]) for j in subset)
        for subset in still_there(sample, list(layout.left_out), path.cv_residuals(sample))
    ]
    notice = Notice(
        "crowded_interactions",
        "The data show more interactions than the basis has room for, and it lacks {names}. "
        "Estimates for profiles are biased by that, and their intervals may be much too "
        "narrow. Set {max_degree} to 2 or 3, which offers every pair or triple.",
        about="variation",
        names=listed(names),
        max_degree=Option("max_degree"),
    )
    return [notice] if names else []
