"""The Highly Adaptive Lasso as a scikit-learn classifier."""

from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import ClassifierMixin
from sklearn.utils import Tags

from catehal.hal.estimator import HALEstimator
from catehal.hal.inference.intervals import Request
from catehal.hal.solver.losses import Logistic
from catehal.inputs.regression import read_regression, two_classes
from catehal.runtime.arrays import Floats


class HALClassifier(ClassifierMixin, HALEstimator):
    """A logistic lasso on tensor-product splines, with confidence intervals for a probability.

    It has the settings of `HALRegressor`, except `loss`, and the same attributes. Coefficients,
    terms and components are in log odds of the second class, and `cv_risk_` is the mean deviance.
    For more than two classes, wrap it in scikit-learn's `OneVsRestClassifier`.

    Attributes
    ----------
    classes_ : array
        The two classes, in sorted order.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> X = rng.uniform(size=(500, 2))
    >>> y = rng.uniform(size=500) < X[:, 0]
    >>> table = HALClassifier(random_state=0).fit(X, y).predict_interval([[0.25, 0.5]])
    >>> bool(table.lower[0] < 0.25 < table.upper[0])
    True
    """

    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> Self:
        """Fit to X and the labels y. Rows with the same label in `groups` form a cluster."""
        covariates, y, weights, clusters = read_regression(
            X, y, sample_weight, groups, classify=True
        )
        classes, is_second = two_classes(y, weights)
        self._fit_rows(covariates, is_second, weights, clusters, Logistic())
        self.classes_ = classes
        return self

    def predict_proba(self, X: Any, *, selector: str = "auto") -> Floats:
        """Probabilities, with one column for each of `classes_`.

        `selector="cv"` gives those of the cross-validated lasso alone.
        """
        probability = self._estimates(X, Request(selector=selector))
        return np.column_stack([1 - probability, probability])

    def predict(self, X: Any) -> Any:
        """The more probable class."""
        more_probable = self.predict_proba(X).argmax(axis=1)
        return self.classes_[more_probable]

    def predict_interval(
        self, X: Any, *, level: float = 0.95, selector: str = "auto", simultaneous: bool = False
    ) -> pd.DataFrame:
        """Confidence intervals for the probability of `classes_[1]` at each row of X.

        The table is that of `HALRegressor.predict_interval`. Its limits are set on the log odds,
        so they lie between 0 and 1, and the estimate is not midway between them.
        """
        return self._intervals(X, Request(level, selector, simultaneous=simultaneous))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags
