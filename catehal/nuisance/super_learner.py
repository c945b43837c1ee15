"""The Super Learner as scikit-learn estimators."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.utils import Tags
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted

from catehal.inputs import options
from catehal.inputs.covariates import Covariates, covariate_notices
from catehal.inputs.folds import assign_folds, hold_out, splits_of
from catehal.inputs.frames import as_table
from catehal.inputs.regression import read_regression, record_features, weighted_splits
from catehal.nuisance.composite import is_in_library, unfitted_copy
from catehal.nuisance.ensemble import Ensemble, Problem, fit_ensemble
from catehal.nuisance.learner import Training, check_learner
from catehal.nuisance.library import default_learners
from catehal.nuisance.routing import unweighted
from catehal.runtime.arrays import Floats
from catehal.runtime.notices import listed, warn
from catehal.runtime.parallel import one_thread

_PARAMETERS = """
    Parameters
    ----------
    learners : list of (name, estimator), optional
        Any scikit-learn estimators. By default: the mean, a GLM, ridge and spline models, and
        XGBoost. A learner that fails is reported and left out.
    cv : int, float or splitter, default 5
        The number of folds; or a share of rows to hold out once, in which case the learners are
        not refitted; or a scikit-learn splitter.
    discrete : bool, default False
        Use the single best learner in place of the best mix.
    n_jobs : int, optional
        Learners fitted at a time.
    random_state : int, optional
        Seeds the folds, and every learner whose own `random_state` is None.

    Attributes
    ----------
    weights_ : pandas.Series
        By learner: non-negative, summing to one.
    cv_risk_ : pandas.Series
        By learner: held-out mean squared error or log loss; NaN if the learner failed.
    failures_ : dict
        For each learner that failed, the reason.
"""


class SuperLearner(BaseEstimator):
    """What the regressor and the classifier share."""

    takes_view = None  # inside cross-fitting it is handed checked covariates
    _classifies = False

    def __init__(
        self,
        learners: Any = None,
        *,
        cv: Any = 5,
        discrete: bool = False,
        n_jobs: int | None = None,
        random_state: Any = None,
    ) -> None:
        self.learners = learners
        self.cv = cv
        self.discrete = discrete
        self.n_jobs = n_jobs
        self.random_state = random_state

    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> Self:
        """Fit to X and y. Rows with the same label in `groups` stay in the same fold."""
        options.check_flag("discrete", self.discrete)
        options.check_jobs(self.n_jobs)
        nested = isinstance(X, Covariates)
        weights = np.ones(len(y)) if nested and sample_weight is None else sample_weight
        if not nested:
            X, y, weights, groups = read_regression(X, y, weights, groups, self._classifies)
        if self._classifies:
            check_classification_targets(y)
            self.classes_, y = np.unique(y, return_inverse=True)
        training = Training(X, y, weights, groups, tuple(self.classes_) if self._classifies else ())
        learners = self.named_learners(int(np.count_nonzero(weights)))
        if all(map(is_in_library, learners.values())):
            training = replace(training, X=X.without_raw())
        with one_thread():
            self._ensemble = self._fit_ensemble(learners, training)
        self._encoder = X.encoder
        self.weights_, self.cv_risk_ = self._ensemble.weights, self._ensemble.risk
        self.failures_ = self._ensemble.failures
        record_features(self, X.encoder)
        if not nested:  # cross-fitting reports these once for all its folds
            notices = covariate_notices(X) + failure_notices(self.failures_, "")
            for notice in notices + unweighted_notices(self, training.is_weighted, ""):
                warn(notice)
        return self

    def named_learners(self, n: int) -> dict[str, Any]:
        """The checked learners, for a sample of n rows."""
        if self.learners is None:
            return dict(default_learners(n, self._classifies))
        try:
            pairs = list(
                self.learners.items() if isinstance(self.learners, Mapping) else self.learners
            )
            learners = dict(pairs)
        except (TypeError, ValueError):
            learners = {}
        if not learners or not all(isinstance(name, str) for name in learners):
            raise TypeError(
                "learners must be a list of (name, estimator) pairs, such as "
                f"[('forest', RandomForestRegressor())]; got {self.learners!r:.60}."
            )
        if len(learners) < len(pairs):
            raise ValueError(f"Learners need different names: {listed(name for name, _ in pairs)}.")
        for name, learner in learners.items():
            needs = "predict_proba" if self._classifies else "predict"
            check_learner(learner, f"The learner {name!r}", needs)
        return learners

    def _fit_ensemble(self, learners: dict[str, Any], training: Training) -> Ensemble:
        return fit_ensemble(learners, self._problem(training), self.n_jobs)

    def _problem(self, training: Training) -> Problem:
        seed = options.make_seed(self.random_state)
        rows = np.flatnonzero(training.weights > 0)
        counted = training if len(rows) == len(training.y) else training.take(rows)
        strata = counted.y if self._classifies else None
        once = isinstance(self.cv, float) and 0 < self.cv <= 0.5
        if once:
            splits = [hold_out(len(rows), self.cv, seed, strata, counted.clusters)]
        elif np.isscalar(self.cv):
            n_folds = options.check_whole("cv", self.cv, 2, ", a share up to 0.5, or a splitter")
            splits = splits_of(assign_folds(len(rows), n_folds, seed, strata, counted.clusters))
        else:
            splits = weighted_splits(self.cv, training.y, training.clusters, rows)
        n_classes = len(self.classes_) if self._classifies else 0
        return Problem(
            counted, n_classes, splits, not once, np.isscalar(self.cv), self.discrete, seed
        )

    def _predict(self, X: Any) -> Floats:
        check_is_fitted(self)
        if not isinstance(X, Covariates):
            table, encoder = as_table(X, "X"), self._encoder
            values = encoder.read(table, type(self).__name__)
            by_name = table.named and encoder.named
            places = {name: j for j, name in enumerate(table.names)}
            where = [places[name] for name in encoder.names] if by_name else slice(None)
            raw = table.frame.iloc[:, where]
            X = Covariates(encoder, values, raw if by_name else raw.set_axis(encoder.names, axis=1))
        with one_thread():
            return self._ensemble.predict(X)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags


class SuperLearnerRegressor(RegressorMixin, SuperLearner):
    __doc__ = f"""The mix of regressors with the least cross-validated squared error.
    {_PARAMETERS}
    Examples
    --------
    >>> import numpy as np
    >>> X = np.random.default_rng(0).uniform(size=(200, 2))
    >>> model = SuperLearnerRegressor(random_state=0).fit(X, np.sin(6 * X[:, 0]))
    >>> model.weights_.idxmax()
    'splines'
    """

    def predict(self, X: Any) -> Floats:
        """The mix of the learners' predictions."""
        return self._predict(X)


class SuperLearnerClassifier(ClassifierMixin, SuperLearner):
    __doc__ = f"""The mix of classifiers' probabilities with the least cross-validated log loss.
    {_PARAMETERS}
    Examples
    --------
    >>> import numpy as np
    >>> X = np.random.default_rng(0).uniform(size=(200, 2))
    >>> model = SuperLearnerClassifier(random_state=0).fit(X, X[:, 0] > 0.5)
    >>> model.predict([[0.9, 0.5]])
    array([ True])
    """

    _classifies = True

    def predict_proba(self, X: Any) -> Floats:
        """Probabilities, with one column for each of `classes_`."""
        return self._predict(X)

    def predict(self, X: Any) -> Any:
        """The most probable class."""
        most_probable = self._predict(X).argmax(axis=1)
        return self.classes_[most_probable]


def failure_notices(failures: dict[str, str], role: str) -> list[str]:
    return [
        f"The {role}learner {name!r} failed and was left out ({reason})."
        for name, reason in failures.items()
    ]


def unweighted_notices(learner: Any, is_weighted: bool, role: str) -> list[str]:
    """Name the learners that cannot take the sample's weights."""
    if not is_weighted or learner is None:
        return []
    is_mix = isinstance(learner, SuperLearner)
    members = learner.named_learners(0) if is_mix else {type(learner).__name__: learner}
    names = []
    for name, member in members.items():
        copy = unfitted_copy(member)
        names += [
            name if part is copy else f"{type(part).__name__} in {name}"
            for part in unweighted(copy)
        ]
    if not names:
        return []
    return [
        f"The {role}learner {listed(dict.fromkeys(names))} takes no sample_weight and was fitted "
        "without weights. They are used everywhere else."
    ]
