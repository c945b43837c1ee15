"""Estimates and intervals at new points, for any selector and method."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from catehal.hal.fit import HALFit
from catehal.hal.inference.confidence import interval_table, simultaneous_level
from catehal.hal.inference.working_model import root_of
from catehal.inputs import options
from catehal.runtime.arrays import Floats, Ints, chunks
from catehal.runtime.notices import Notice, Option
from catehal.runtime.parallel import one_thread

SELECTORS = ("auto", "cv", "global", "local")
METHODS = ("regular", "targeted", "relaxed")
MAX_LOCAL_BAND = 2_000  # points: their covariance is a full matrix


@dataclass(frozen=True)
class Request:
    level: float = 0.95
    selector: str = "auto"
    method: str = "regular"
    conservative: bool = False
    simultaneous: bool = False

    def __post_init__(self) -> None:
        options.check_level(self.level)
        options.check_choice("selector", self.selector, SELECTORS)
        options.check_choice("method", self.method, METHODS)
        options.check_flag("conservative", self.conservative)
        options.check_flag("simultaneous", self.simultaneous)


def estimates(fit: HALFit, values: Floats, request: Request) -> Floats:
    """`values` are the new rows' columns, as the encoder reads them."""
    x = fit.encoder.to_unit_cube(values)
    with one_thread():
        if request.selector == "auto":
            return fit.average.estimate(x, request.method)
        steps = fit.estimators.choose(x, request.selector).steps
        return fit.estimators.estimate(x, steps, request.method)[0]


def intervals(
    fit: HALFit,
    values: Floats,
    request: Request,
    index: Any,
    limit: float = np.inf,
    floor: Floats | float = 0.0,
    most_dof: float = np.inf,
) -> pd.DataFrame:
    """estimate ± z se. If conservative, se is times √(1 + γ²), γ = max(|Pn D| / se, 1 / log n).

    The default selector's se is at least `floor`; the paper's estimators stay as it defines them.
    """
    x, level = fit.encoder.to_unit_cube(values), request.level
    extra: dict[str, Any] = {"extrapolated": fit.encoder.extrapolated(values)}
    loadings: Iterable[Floats]
    with one_thread():
        if request.selector == "auto":
            average, estimator = fit.average, fit.average.estimators[request.method]
            parts = list(chunks(x.shape[1], len(average.terms)))
            estimate, std_error, shift = np.empty((3, x.shape[1]))
            for rows in parts:
                estimate[rows], std_error[rows], shift[rows] = estimator.at(
                    average.terms_at(x[:, rows])
                )
            std_error = np.maximum(std_error, floor)
            loadings = (estimator.covariance.root @ average.terms_at(x[:, rows]) for rows in parts)
        else:
            choice = fit.estimators.choose(x, request.selector)
            estimate, std_error, shift = fit.estimators.estimate(x, choice.steps, request.method)
            extra |= {"path_index": choice.steps, "criterion_met": choice.passed}
            loadings = _path_loadings(fit, x, choice.steps, request.method)
        if request.simultaneous and x.shape[1] > 1:
            level = simultaneous_level(loadings, level, fit.seed)
    if request.conservative:
        std_error = np.hypot(std_error, np.maximum(np.abs(shift), std_error / np.log(fit.sample.n)))
    return interval_table(estimate, std_error, level, min(fit.dof, most_dof), index, limit, **extra)


def _path_loadings(fit: HALFit, x: Floats, steps: Ints, method: str) -> Iterator[Floats]:
    if np.ptp(steps) == 0:
        for rows in chunks(len(steps), len(fit.path.used)):
            yield fit.estimators.loadings(x[:, rows], steps[0], method)
    elif len(steps) <= MAX_LOCAL_BAND:
        yield root_of(fit.estimators.joint_covariance(x, steps, method))
    else:
        raise ValueError(
            Notice(
                "band_too_large",
                "A simultaneous band with {selector} is limited to {most:,} points, and {n:,} were "
                "given. Use fewer points, or another selector.",
                selector=Option("selector", "local"),
                most=MAX_LOCAL_BAND,
                n=len(steps),
            )
        )


def differences(
    fit: HALFit,
    first: Floats,
    second: Floats,
    level: float,
    index: Any,
    limit: float,
    floor: Floats,
    most_dof: float = np.inf,
) -> pd.DataFrame:
    """The fit at `first` less that at `second`, from their joint covariance.

    Shrinkage falls wholly on differences, so the variance is that of the relaxed fit, plus the
    square of the distance from it.
    """
    a, b = fit.encoder.to_unit_cube(first), fit.encoder.to_unit_cube(second)
    average, (estimate, std_error) = fit.average, np.empty((2, a.shape[1]))
    with one_thread():
        for rows in chunks(a.shape[1], 2 * len(average.terms)):
            change = average.terms_at(a[:, rows]) - average.terms_at(b[:, rows])
            estimate[rows], noise, shift = average.estimators["contrast"].at(change)
            std_error[rows] = np.hypot(noise, shift)
    outside = fit.encoder.extrapolated(np.hstack([first, second])).reshape(2, -1).any(axis=0)
    std_error = np.maximum(std_error, floor)
    dof = min(fit.dof, most_dof)
    return interval_table(estimate, std_error, level, dof, index, limit, extrapolated=outside)
