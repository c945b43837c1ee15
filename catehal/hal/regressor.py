"""The Highly Adaptive Lasso as a scikit-learn regressor."""

from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from catehal.hal.basis.terms import NamedBasis, component_table, term_table
from catehal.hal.fit import HALFit, check_request, fit_hal
from catehal.hal.inference.intervals import Request, estimates, intervals
from catehal.hal.settings import check_settings
from catehal.inputs import options
from catehal.inputs.covariates import covariate_notices
from catehal.inputs.frames import as_table
from catehal.inputs.regression import read_regression, record_features
from catehal.inputs.vectors import cluster_notices
from catehal.runtime.arrays import Floats
from catehal.runtime.notices import warn
from catehal.runtime.parallel import one_thread

SMALL_SAMPLE = 30


class HALRegressor(RegressorMixin, BaseEstimator):
    """A lasso on tensor-product splines, with confidence intervals for the regression function.

    Parameters
    ----------
    smoothness : int, default 1
        The splines' order: 0 for steps, 1 for broken lines, 2 for quadratics, up to 5.
    max_degree : int or "auto"
        The most covariates in one term. A number offers every such interaction; "auto" offers
        those of two or three covariates that pass a screen.
    n_knots : int, one int for each degree, "all" or "auto"
        Knots at quantiles of each covariate, or at every observed row. With "auto" and
        smoothness 1, `selector="auto"` has a basis of its own, and the paper's is fitted when
        another selector or one of its attributes is first asked for.
    min_support : int or "auto"
        A basis function must be non-zero on this many rows; by default √n / 2, within 5 to 50.
    cv : int or splitter, default 10
        Folds for choosing the penalty, or a scikit-learn splitter. With many rows, the default
        selector uses fewer folds than this number; a splitter is used as it is.
    n_jobs : int, optional
        Accepted for compatibility: a fit is one lasso path, on one thread.
    random_state : int, optional
        Seeds the folds and the simultaneous bands.

    Attributes
    ----------
    basis_ : object
        `basis_.transform(X)` is the (n, p) matrix of basis functions.
    lambdas_, coef_path_, intercept_path_ : arrays of shape (K,), (K, p) and (K,)
        Fit k minimises ``mean(w * (y - intercept - basis @ coef)**2) / 2 + lambdas_[k] * |coef|``.
    cv_risk_ : array
        Cross-validated mean squared error, from `lambdas_[0]` to well past its minimum.
    cv_index_ : int
        The fit with the least risk.
    terms_ : pandas.DataFrame
        That fit's terms, in the covariates' own names and units. It is `selector="cv"`.
    components_ : pandas.DataFrame
        What the default, `selector="auto"`, fitted: each curve and interaction, with the standard
        deviation and the range of what it adds to the estimates of the training rows.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> X = rng.uniform(size=(500, 2))
    >>> y = np.sin(6 * X[:, 0]) + rng.normal(scale=0.3, size=500)
    >>> table = HALRegressor(random_state=0).fit(X, y).predict_interval([[0.25, 0.5]])
    >>> bool(table.lower[0] < np.sin(1.5) < table.upper[0])
    True
    """

    _fit: HALFit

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

    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> Self:
        """Fit to X and y. Rows with the same label in `groups` form a cluster."""
        options.check_jobs(self.n_jobs)
        settings = check_settings(self.get_params(deep=False), options.make_seed(self.random_state))
        covariates, y, weights, clusters = read_regression(X, y, sample_weight, groups)
        check_request(covariates, weights > 0, clusters, settings)
        with one_thread():
            fit = fit_hal(covariates, y, weights, clusters, settings)
        adopt(self, fit)
        for notice in (
            covariate_notices(covariates) + cluster_notices(clusters, weights) + fit.notices
        ):
            warn(notice)
        return self

    def predict(self, X: Any, *, selector: str = "auto", method: str = "regular") -> Floats:
        """The `estimate` column of `predict_interval`, as an array."""
        request, fit = Request(selector=selector, method=method), self._fitted()
        values = fit.encoder.read(as_table(X, "X"), "HALRegressor")
        fit.encoder.extrapolated(values)
        return estimates(fit, values, request)

    def predict_interval(
        self,
        X: Any,
        *,
        level: float = 0.95,
        selector: str = "auto",
        method: str = "regular",
        conservative: bool = False,
        simultaneous: bool = False,
    ) -> pd.DataFrame:
        """Confidence intervals for the mean of y at each row of X.

        The options and the table are those of `CATEEstimator.predict_interval`.
        """
        request, fit = Request(level, selector, method, conservative, simultaneous), self._fitted()
        table = as_table(X, "X")
        values = fit.encoder.read(table, "HALRegressor")
        if fit.sample.n < SMALL_SAMPLE:
            warn(f"The sample is very small ({fit.sample.n} rows). Treat the intervals as rough.")
        return intervals(fit, values, request, table.frame.index)

    def _fitted(self) -> HALFit:
        check_is_fitted(self)
        return self._fit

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
        return term_table(self._fitted().encoder, self._fit.sample, self._fit.path)

    @property
    def components_(self) -> pd.DataFrame:
        fit = self._fitted()
        x, coef = fit.average.guides.extend(fit.sample.x), fit.average.estimators["regular"].coef
        return component_table(fit.encoder, fit.average.terms, coef, x, fit.sample.weights)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags


def adopt(regressor: HALRegressor, fit: HALFit) -> HALRegressor:
    """Make `regressor` the public face of a fit."""
    regressor._fit = fit
    record_features(regressor, fit.encoder)
    return regressor
