"""Designs with a known truth, and a Monte Carlo runner to measure intervals on them."""

from catehal.simulation.catalogue import CATE_DESIGNS, REGRESSION_DESIGNS
from catehal.simulation.designs import CATEDesign, Clusters, RegressionDesign
from catehal.simulation.random_studies import random_study
from catehal.simulation.runner import simulate

__all__ = [
    "CATE_DESIGNS",
    "REGRESSION_DESIGNS",
    "CATEDesign",
    "Clusters",
    "RegressionDesign",
    "random_study",
    "simulate",
]
