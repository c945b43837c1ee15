"""A documented import path. The estimators themselves are in `catehal.estimators`."""

from catehal.estimators.cate import CATEEstimator
from catehal.estimators.loading import load

__all__ = ["CATEEstimator", "load"]
