"""How a treatment's effect varies from person to person, with intervals that hold."""

from catehal.estimator import CATEEstimator, load
from catehal.hal.regressor import HALRegressor
from catehal.notices import CatehalWarning
from catehal.nuisance.super_learner import SuperLearnerClassifier, SuperLearnerRegressor
from catehal.version import __version__

__all__ = [
    "CATEEstimator",
    "CatehalWarning",
    "HALRegressor",
    "SuperLearnerClassifier",
    "SuperLearnerRegressor",
    "__version__",
    "load",
]
