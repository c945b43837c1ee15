"""The paper's nine estimators: three ways to choose a working model, times three methods.

Undersmoothing asks of a fit k >= k_cv that, at the point x,

    |Pn D_k| / se_cv <= 1 / log n

`local` takes the first k that passes, or else the one that comes nearest. `global` takes the k at
which most points pass, the smallest of equals.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from catehal.hal.inference.working_model import (
    WorkingModel,
    covariance_roots,
    unit_scores,
    working_models,
)
from catehal.hal.sample import Sample
from catehal.hal.solver.path import Path
from catehal.inputs.sampling import CovarianceSum
from catehal.runtime.arrays import Bools, Floats, Ints, chunks


@dataclass(frozen=True)
class Choice:
    steps: Ints  # each point's fit, as a position on the path
    passed: Bools  # whether that fit passes the undersmoothing test there


class PathEstimators:
    """Working models from k_cv on. Each is reduced when it is first needed, and only once."""

    def __init__(self, sample: Sample, path: Path) -> None:
        self._sample, self._path, self._first = sample, path, path.cv_index
        self._terms = path.terms
        self._roots: dict[tuple[int, bool], Floats] = {}

    @cached_property
    def _models(self) -> dict[int, WorkingModel]:
        models = working_models(self._sample, self._terms, self._path.coef[self._first :])
        return dict(enumerate(models, start=self._first))

    @cached_property
    def _shifts(self) -> Floats:
        shifts = np.zeros(self._path.coef.shape)
        for step, model in self._models.items():
            shifts[step, model.columns] = model.shift
        return shifts[self._first :]

    def _reduce(self, steps: list[int], refit: bool) -> None:
        new = [step for step in steps if (step, refit) not in self._roots]
        if new:
            models = [self._models[step] for step in new]
            roots = covariance_roots(self._sample, self._terms, models, refit, leverage=False)
            self._roots |= {(step, refit): root for step, root in zip(new, roots, strict=True)}

    def _ratios(self, x: Floats) -> Floats:
        """(fits, points): |Pn D_k| / se_cv, over the threshold."""
        self._reduce([self._first], refit=False)
        values = self._terms.evaluate(x)
        cv_values = values[self._models[self._first].columns]
        se_cv = np.linalg.norm(self._roots[self._first, False] @ cv_values, axis=0)
        return np.abs(self._shifts @ values) * np.log(self._sample.n) / np.maximum(se_cv, 1e-150)

    def choose(self, x: Floats, selector: str) -> Choice:
        parts = list(chunks(x.shape[1], len(self._terms)))
        steps, passed = np.zeros(x.shape[1], dtype=np.int64), np.zeros(x.shape[1], dtype=bool)
        if selector == "global" and parts:
            steps[:] = np.argmax(sum((self._ratios(x[:, p]) <= 1).sum(axis=1) for p in parts))
        for part in parts:
            ratios = self._ratios(x[:, part])
            if selector == "local":
                steps[part] = np.maximum(ratios, 1).argmin(axis=0)
            passed[part] = np.take_along_axis(ratios, steps[None, part], axis=0)[0] <= 1
        return Choice(self._first + steps, passed)

    def estimate(self, x: Floats, steps: Ints, method: str) -> tuple[Floats, Floats, Floats]:
        """The estimate, its standard error, and Pn D at the coefficients that gave that error."""
        refit = method == "relaxed"
        self._reduce(np.unique(steps).tolist(), refit)
        lasso, shift, std_error = np.empty((3, len(steps)))
        for step in np.unique(steps):
            model, points = self._models[step], np.flatnonzero(steps == step)
            terms = self._terms.take(model.columns)
            for part in chunks(len(points), len(terms)):
                at = points[part]
                values = terms.evaluate(x.take(at, axis=1))
                lasso[at], shift[at] = model.coef @ values, model.shift @ values
                std_error[at] = np.linalg.norm(self._roots[step, refit] @ values, axis=0)
        return lasso + (method != "regular") * shift, std_error, shift * (not refit)

    def loadings(self, x: Floats, step: int, method: str) -> Floats:
        """L with L' L the joint covariance of one fit's estimates at the points."""
        values = self._terms.take(self._models[step].columns).evaluate(x)
        return self._roots[step, method == "relaxed"] @ values

    def joint_covariance(self, x: Floats, steps: Ints, method: str) -> Floats:
        """Σ D(x) D(x')' / n², where each point has its own fit."""
        distinct = np.unique(steps)
        models, values = [self._models[step] for step in distinct], self._terms.evaluate(x)
        directions = [
            model.whitener @ values[model.columns][:, steps == step]
            for model, step in zip(models, distinct, strict=True)
        ]
        total = CovarianceSum(self._sample.survey)
        for chunk in unit_scores(self._sample, self._terms, models, method == "relaxed", False):
            influence = np.vstack([d.T @ s for d, s in zip(directions, chunk, strict=True)])
            total.add(influence)
        back = np.argsort(np.argsort(steps, kind="stable"))
        return total.covariance[np.ix_(back, back)]
