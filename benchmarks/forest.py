"""EconML's CausalForestDML at its defaults, behind the interface that `simulate` asks for."""

from typing import Any, Self

import pandas as pd
from sklearn.base import BaseEstimator


class Forest(BaseEstimator):
    def __init__(self, random_state: int | None = None) -> None:
        self.random_state = random_state

    def fit(self, W: Any, A: Any, Y: Any) -> Self:
        from econml.dml import CausalForestDML

        forest = CausalForestDML(discrete_treatment=True, n_jobs=1, random_state=self.random_state)
        self.forest_ = forest.fit(Y, A, X=W)
        return self

    def predict(self, new: Any, **ignored: Any) -> Any:
        return self.forest_.effect(new)

    def predict_interval(self, new: Any, level: float = 0.95, **ignored: Any) -> pd.DataFrame:
        found = self.forest_.effect_inference(new)
        lower, upper = found.conf_int(alpha=1 - level)
        columns = {"estimate": found.point_estimate, "std_error": found.stderr}
        return pd.DataFrame(columns | {"lower": lower, "upper": upper})
