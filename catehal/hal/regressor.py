"""The Highly Adaptive Lasso as a scikit-learn regressor."""

from typing import Any, Literal, Self

import pandas as pd
from sklearn.base import RegressorMixin
from sklearn.utils import Tags

from catehal.hal.estimator import HALEstimator
from catehal.hal.fit import HALFit
from catehal.hal.inference.intervals import Request
from catehal.hal.solver.losses import Poisson
from catehal.inputs import options
from catehal.inputs.regression import check_counts, read_regression, record_features
from catehal.runtime.arrays import Floats


class HALRegressor(RegressorMixin, HALEstimator):
    """A lasso on tensor-product splines, with confidence intervals for the regression function.

    Parameters
    ----------
    loss : "squared_error" or "poisson"
        "poisson" fits the log of the mean of a count or a rate. Its selectors are "auto" and
        "cv". Its coefficients, terms and components are on the log scale.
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
        With another loss, half the deviance takes the place of half the squared error.
    cv_risk_ : array
        Cross-validated mean squared error or deviance, from `lambdas_[0]` to well past its least.
    cv_index_ : int
        The fit with the least risk.
    terms_ : pandas.DataFrame
        That fit's terms, in the covariates' own names and units. It is `selector="cv"`.
    components_ : pandas.DataFrame
        What the default, `selector="auto"`, fitted: each curve and interaction, with the standard
        deviation and the range of what it adds to the estimates of the training rows. In an
        effect's fit, "(index)" is a bend along a weighted sum of the columns.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> X = rng.uniform(size=(500, 2))
    >>> y = np.sin(6 * X[:, 0]) + rng.normal(scale=0.3, size=500)
    >>> table = HALRegressor(random_state=0).fit(X, y).predict_interval([[0.25, 0.5]])
    >>> bool(table.lower[0] < np.sin(1.5) < table.upper[0])
    True
    """

    def __init__(
        self,
        *,
        loss: Literal["squared_error", "poisson"] = "squared_error",
        smoothness: int = 1,
        max_degree: Any = "auto",
        n_knots: Any = "auto",
        min_support: Any = "auto",
        cv: Any = 10,
        n_jobs: int | None = None,
        random_state: Any = None,
    ) -> None:
        super().__init__(
            smoothness=smoothness,
            max_degree=max_degree,
            n_knots=n_knots,
            min_support=min_support,
            cv=cv,
            n_jobs=n_jobs,
            random_state=random_state,
        )
        self.loss = loss

    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> Self:
        """Fit to X and y. Rows with the same label in `groups` form a cluster."""
        options.check_choice("loss", self.loss, ("squared_error", "poisson"))
        covariates, y, weights, clusters = read_regression(X, y, sample_weight, groups)
        if self.loss == "squared_error":
            return self._fit_rows(covariates, y, weights, clusters, None)
        check_counts(y[weights > 0])
        return self._fit_rows(covariates, y, weights, clusters, Poisson())

    def predict(self, X: Any, *, selector: str = "auto", method: str = "regular") -> Floats:
        """The `estimate` column of `predict_interval`, as an array."""
        return self._estimates(X, Request(selector=selector, method=method))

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
        return self._intervals(X, Request(level, selector, method, conservative, simultaneous))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = self.loss == "poisson"
        return tags


def adopt(regressor: HALRegressor, fit: HALFit) -> HALRegressor:
    """Make `regressor` the public face of a fit."""
    regressor._fit = fit
    record_features(regressor, fit.encoder)
    return regressor
