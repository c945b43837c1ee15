"""XGBoost with settings that follow the sample size, stopped early on held-out rows."""

from typing import Any

import numpy as np
from sklearn.base import BaseEstimator

from catehal.nuisance.folds import hold_out
from catehal.runtime.arrays import Floats, Ints
from catehal.runtime.parallel import checkpoint

MAX_ROWS = 300_000  # the nuisances' errors enter the effect only as a product
_MAX_ROUNDS = 400
_STRIDE = 4  # rounds between looks at the held-out rows
_PATIENCE = 8  # rounds without gain


class BoostedTrees(BaseEstimator):
    takes_view = "matrix"

    def __init__(self, binary: bool = False, random_state: int | None = None) -> None:
        self.binary = binary
        self.random_state = random_state

    def fit(
        self, X: Floats, y: Floats, sample_weight: Floats | None = None, groups: Ints | None = None
    ) -> "BoostedTrees":
        import xgboost

        n = len(y)
        weights = np.ones(n) if sample_weight is None else sample_weight
        # XGBoost works in single precision, which would lose a small spread on a large offset.
        self.origin_ = X.min(axis=0)
        mean, spread = float(np.average(y, weights=weights)), float(y.std())
        self.offset_, self.scale_ = (0.0, 1.0) if self.binary else (mean, spread or 1.0)
        y = (y - self.offset_) / self.scale_
        train, test = hold_out(n, min(0.2, 20_000 / n), self.random_state or 0, clusters=groups)
        if len(train) == 0:  # a single cluster
            train = test
        if len(train) > MAX_ROWS:
            train = np.sort(np.random.default_rng(self.random_state).permutation(train)[:MAX_ROWS])
        data = xgboost.QuantileDMatrix(
            self._shifted(X[train]), y[train], weight=weights[train], max_bin=_bins(n), nthread=1
        )
        held_out = xgboost.DMatrix(self._shifted(X[test]), nthread=1)
        booster = xgboost.Booster(self._settings(n, mean), [data, held_out])
        best_loss, self.n_rounds_ = np.inf, 0
        for done in range(1, _MAX_ROUNDS + 1):
            checkpoint()
            booster.update(data, done - 1)
            if done % _STRIDE == 0:
                margin = booster.predict(held_out, output_margin=True, validate_features=False)
                loss = float(weights[test] @ self._loss(margin.astype(float), y[test]))
                if loss < best_loss * (1 - 1e-4):
                    best_loss, self.n_rounds_ = loss, done
                elif done >= self.n_rounds_ + _PATIENCE:
                    break
        self.booster_ = booster[: self.n_rounds_]
        return self

    def predict(self, X: Floats) -> Floats:
        scaled = self.booster_.inplace_predict(self._shifted(X), validate_features=False)
        return self.offset_ + self.scale_ * scaled.astype(float)

    def _shifted(self, X: Floats) -> Floats:
        return np.ascontiguousarray(X - self.origin_, dtype=np.float32)

    def _loss(self, margin: Floats, y: Floats) -> Floats:
        return np.logaddexp(0, margin) - y * margin if self.binary else (y - margin) ** 2

    def _settings(self, n: int, mean: float) -> dict[str, Any]:
        return {
            "objective": "binary:logistic" if self.binary else "reg:squarederror",
            "base_score": float(np.clip(mean, 1e-4, 1 - 1e-4)) if self.binary else 0.0,
            "tree_method": "hist",
            "max_bin": _bins(n),
            "max_depth": 3 if n < 3_000 else 4 if n < 30_000 else 6,
            "learning_rate": 0.15,
            "min_child_weight": n**0.35 / (5 if self.binary else 1),
            "reg_lambda": 5.0,
            "nthread": 1,
            "verbosity": 0,
        }


def _bins(n: int) -> int:
    return 32 if n < 3_000 else 128
