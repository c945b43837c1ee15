"""The peers' causal forests, behind the interface that `simulate` asks for."""

from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator


class Forest(BaseEstimator):
    """EconML's CausalForestDML at its defaults."""

    def __init__(self, random_state: int | None = None) -> None:
        self.random_state = random_state

    def fit(self, W: Any, A: Any, Y: Any, **clusters_and_weights: Any) -> Self:
        from econml.dml import CausalForestDML

        forest = CausalForestDML(discrete_treatment=True, n_jobs=1, random_state=self.random_state)
        self.forest_ = forest.fit(Y, A, X=W, **clusters_and_weights)
        return self

    def predict(self, new: Any, **ignored: Any) -> Any:
        return self.forest_.effect(new)

    def predict_interval(self, new: Any, level: float = 0.95, **ignored: Any) -> pd.DataFrame:
        found = self.forest_.effect_inference(new)
        lower, upper = found.conf_int(alpha=1 - level)
        columns = {"estimate": found.point_estimate, "std_error": found.stderr}
        return pd.DataFrame(columns | {"lower": lower, "upper": upper})


class BayesianForest(BaseEstimator):
    """stochtree's Bayesian causal forest: four chains of `n_draws`, each from its own warm start.

    It estimates its own propensity score, and is given no clusters or survey weights.
    """

    def __init__(self, random_state: int | None = None, n_draws: int = 100) -> None:
        self.random_state = random_state
        self.n_draws = n_draws

    def fit(self, W: Any, A: Any, Y: Any) -> Self:
        from stochtree import BCFModel

        self.forest_ = BCFModel()
        general = {"num_chains": 4, "random_seed": self.random_state % 2**31}
        lengths = {"num_gfr": 10, "num_mcmc": self.n_draws}
        self.forest_.sample(W, A.astype(float), Y, **lengths, general_params=general)
        return self

    def _draws(self, new: Any) -> Any:
        return self.forest_.predict(new, np.ones(len(new)), terms="cate")

    def predict(self, new: Any, **ignored: Any) -> Any:
        return self._draws(new).mean(axis=1)

    def predict_interval(self, new: Any, level: float = 0.95, **ignored: Any) -> pd.DataFrame:
        draws = self._draws(new)
        # Weibull's quantiles hold a new draw with the stated chance, however few the draws.
        tails = [(1 - level) / 2, (1 + level) / 2]
        lower, upper = np.quantile(draws, tails, axis=1, method="weibull")
        columns = {"estimate": draws.mean(axis=1), "std_error": draws.std(axis=1)}
        return pd.DataFrame(columns | {"lower": lower, "upper": upper})
