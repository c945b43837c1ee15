"""Conditional average treatment effects, with confidence intervals and a report."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from catehal.runtime.notices import CatehalWarning
from catehal.version import __version__

if TYPE_CHECKING:
    from catehal.effects.pooling import pool
    from catehal.estimator import CATEEstimator, load
    from catehal.estimators.dose import DoseEstimator
    from catehal.estimators.instrument import IVEstimator
    from catehal.estimators.panel import DiDEstimator
    from catehal.hal.classifier import HALClassifier
    from catehal.hal.regressor import HALRegressor
    from catehal.nuisance.super_learner import SuperLearnerClassifier, SuperLearnerRegressor

__all__ = [
    "CATEEstimator",
    "CatehalWarning",
    "DiDEstimator",
    "DoseEstimator",
    "HALClassifier",
    "HALRegressor",
    "IVEstimator",
    "SuperLearnerClassifier",
    "SuperLearnerRegressor",
    "__version__",
    "load",
    "pool",
]

# Loaded on first use, so that `catehal --help` does not wait for scikit-learn and numba.
_HOMES = {
    "CATEEstimator": "estimators.cate",
    "DiDEstimator": "estimators.panel",
    "DoseEstimator": "estimators.dose",
    "IVEstimator": "estimators.instrument",
    "pool": "effects.pooling",
    "load": "estimators.loading",
    "HALClassifier": "hal.classifier",
    "HALRegressor": "hal.regressor",
    "SuperLearnerClassifier": "nuisance.super_learner",
    "SuperLearnerRegressor": "nuisance.super_learner",
}


def __getattr__(name: str) -> Any:
    if name in ("plots", "simulation"):
        return import_module(f"catehal.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'catehal' has no attribute {name!r}")
    return getattr(import_module(f"catehal.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "plots", "simulation"]
