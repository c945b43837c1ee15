"""What `HALRegressor` and `HALClassifier` share: their settings, their fit and its attributes."""

from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from catehal.hal.basis.terms import NamedBasis, component_table, term_table
from catehal.hal.fit import HALFit, check_request, fit_hal
from catehal.hal.inference.intervals import Request, estimates, intervals
from catehal.hal.linked import Link, fit_linked
from catehal.hal.sample import Sample
from catehal.hal.settings import check_settings
from catehal.hal.solver.losses import Loss
from catehal.inputs import options
from catehal.inputs.covariates import Covariates, covariate_notices
from catehal.inputs.frames import as_table
from catehal.inputs.regression import record_features
from catehal.inputs.vectors import cluster_notices
from catehal.runtime.arrays import Floats, Ints
from catehal.runtime.notices import warn
from catehal.runtime.parallel import one_thread

SMALL_SAMPLE = 30


class HALEstimator(BaseEstimator):
    """A HAL fit of the mean of y. `HALRegressor` describes the settings and the attributes."""

    _fit: HALFit
    _link: Link | None = None  # for a loss other than squared error

    def __init__(
        self,
        *,
        smoothness: int = 1,
        max_degree: Any = "auto",
        n_knots: Any = "auto",
        min_support: Any = "auto",
        cv: Any = 10,
        n_jobs: int | None = None,
        random_state: Any = None,
    ) -> None:
        self.smoothness = smoothness
        self.max_degree = max_degree
        self.n_knots = n_knots
        self.min_support = min_support
        self.cv = cv
        self.n_jobs = n_jobs
        self.random_state = random_state

    def _fit_rows(
        self,
        covariates: Covariates,
        y: Floats,
        weights: Floats,
        clusters: Ints | None,
        loss: Loss | None,
    ) -> Self:
        options.check_jobs(self.n_jobs)
        settings = check_settings(self.get_params(deep=False), options.make_seed(self.random_state))
        check_request(covariates, weights > 0, clusters, settings)
        with one_thread():
            if loss is None:
                self._fit, self._link = fit_hal(covariates, y, weights, clusters, settings), None
            else:
                self._fit, self._link = fit_linked(covariates, y, weights, clusters, settings, loss)
        record_features(self, covariates.encoder)
        notices = *covariate_notices(covariates), *cluster_notices(clusters, weights)
        for notice in *notices, *self._fit.notices:
            warn(notice)
        return self

    def _estimates(self, X: Any, request: Request) -> Floats:
        fit = self._fitted()
        values = fit.encoder.read(as_table(X, "X"), type(self).__name__)
        fit.encoder.extrapolated(values)
        if self._link is None:
            return estimates(fit, values, request)
        return self._link.estimates(fit, values, request)

    def _intervals(self, X: Any, request: Request) -> pd.DataFrame:
        fit, table = self._fitted(), as_table(X, "X")
        values = fit.encoder.read(table, type(self).__name__)
        if fit.sample.n < SMALL_SAMPLE:
            warn(f"The sample is very small ({fit.sample.n} rows). Treat the intervals as rough.")
        if self._link is None:
            return intervals(fit, values, request, table.frame.index)
        return self._link.intervals(fit, values, request, table.frame.index)

    def _fitted(self) -> HALFit:
        check_is_fitted(self)
        return self._fit

    @property
    def _sample(self) -> Sample:
        """The training rows, with the user's own y and weights."""
        return self._fitted().sample if self._link is None else self._link.sample

    @property
    def basis_(self) -> NamedBasis:
        return NamedBasis(self._fitted().encoder, self._fit.path.basis)

    @property
    def lambdas_(self) -> Floats:
        return self._fitted().path.lambdas.copy()

    @property
    def cv_risk_(self) -> Floats:
        return self._fitted().path.cv_risk.copy()

    @property
    def cv_index_(self) -> int:
        return self._fitted().path.cv_index

    @property
    def intercept_path_(self) -> Floats:
        return self._fitted().path.coef[:, 0].copy()

    @property
    def coef_path_(self) -> Floats:
        path = self._fitted().path
        coef = np.zeros((len(path.lambdas), len(path.basis)))
        coef[:, path.used] = path.coef[:, 1:]
        return coef

    @property
    def terms_(self) -> pd.DataFrame:
        return term_table(self._fitted().encoder, self._sample, self._fit.path)

    @property
    def components_(self) -> pd.DataFrame:
        fit = self._fitted()
        average, coef = fit.average, fit.average.estimators["regular"].coef
        return component_table(
            fit.encoder, average.guides, average.terms, coef, fit.sample.x, self._sample.weights
        )

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags
