"""XGBoost with settings that follow the sample size, stopped early on held-out rows."""

from typing import Any

import numpy as np
from scipy.special import expit, log_softmax, logit, softmax
from sklearn.base import BaseEstimator

from catehal.nuisance.folds import hold_out
from catehal.runtime.arrays import Floats, Ints
from catehal.runtime.parallel import checkpoint

MAX_ROWS = 300_000  # the nuisances' errors enter the effect only as a product
_MAX_ROUNDS = 400
_STRIDE = 4  # rounds between looks at the held-out rows
_PATIENCE = 8  # rounds without gain


class BoostedTrees(BaseEstimator):
    """`binary` and `n_arms` mean what they do for `PenalisedGLM`."""

    takes_view = "matrix"

    def __init__(
        self, binary: bool = False, n_arms: int = 0, random_state: int | None = None
    ) -> None:
        self.binary = binary
        self.n_arms = n_arms
        self.random_state = random_state

    def fit(
        self, X: Floats, y: Floats, sample_weight: Floats | None = None, groups: Ints | None = None
    ) -> "BoostedTrees":
        import xgboost

        n = len(y)
        weights = np.ones(n) if sample_weight is None else sample_weight
        # XGBoost works in single precision, which would lose a small spread on a large offset.
        self.origin_ = X.min(axis=0)
        mean = np.average(y, axis=0, weights=weights)
        self.n_classes_ = y.shape[1] if y.ndim == 2 else 0
        if self.n_classes_:
            self.offset_, self.scale_ = np.log(mean), 1.0
        elif self.binary:
            self.offset_, self.scale_ = logit(np.clip(mean, 1e-4, 1 - 1e-4)), 1.0
        else:
            self.offset_, self.scale_ = mean, y.std() or 1.0
        labels = y.argmax(axis=1) if self.n_classes_ else y
        if not self.binary:
            labels = (y - self.offset_) / self.scale_
        train, test = hold_out(n, min(0.2, 20_000 / n), self.random_state or 0, clusters=groups)
        if len(train) == 0:  # a single cluster
            train = test
        if len(train) > MAX_ROWS:
            train = np.sort(np.random.default_rng(self.random_state).permutation(train)[:MAX_ROWS])
        data = xgboost.QuantileDMatrix(
            self._inputs(X[train]),
            labels[train],
            weight=weights[train],
            base_margin=self._start(len(train)),
            max_bin=_bins(n),
            nthread=1,
        )
        held_out = xgboost.DMatrix(
            self._inputs(X[test]), base_margin=self._start(len(test)), nthread=1
        )
        booster = xgboost.Booster(self._settings(n), [data, held_out])
        best_loss, self.n_rounds_ = np.inf, 0
        for done in range(1, _MAX_ROUNDS + 1):
            checkpoint()
            booster.update(data, done - 1)
            if done % _STRIDE == 0:
                margin = booster.predict(held_out, output_margin=True, validate_features=False)
                loss = float(weights[test] @ self._loss(margin.astype(float), labels[test]))
                if loss < best_loss * (1 - 1e-4):
                    best_loss, self.n_rounds_ = loss, done
                elif done >= self.n_rounds_ + _PATIENCE:
                    break
        self.booster_ = booster[: self.n_rounds_]
        return self

    def predict(self, X: Floats) -> Floats:
        margin = self.booster_.inplace_predict(
            self._inputs(X),
            predict_type="margin",
            validate_features=False,
            base_margin=self._start(len(X)),
        ).astype(float)
        if self.n_classes_:
            return softmax(margin, axis=1)
        return expit(margin) if self.binary else self.offset_ + self.scale_ * margin

    def _inputs(self, X: Floats) -> Floats:
        shifted = X - self.origin_
        if self.n_arms > 2:  # a split on the code would only part arms that are next to each other
            shifted = np.column_stack([shifted[:, :-1], X[:, -1:] == np.arange(self.n_arms)])
        return np.ascontiguousarray(shifted, dtype=np.float32)

    def _start(self, n: int) -> Floats:
        """The margins before the first tree."""
        return np.full((n, *np.shape(self.offset_)), self.offset_ if self.binary else 0, np.float32)

    def _loss(self, margin: Floats, y: Floats) -> Floats:
        if self.n_classes_:
            return -log_softmax(margin, axis=1)[np.arange(len(y)), y]
        return np.logaddexp(0, margin) - y * margin if self.binary else (y - margin) ** 2

    def _settings(self, n: int) -> dict[str, Any]:
        loss: dict[str, Any] = {
            "objective": "binary:logistic" if self.binary else "reg:squarederror"
        }
        if self.n_classes_:
            loss = {"objective": "multi:softprob", "num_class": self.n_classes_}
        return loss | {
            "base_score": 0.5,  # unused beside `_start`, but estimated unless it is given
            "tree_method": "hist",
            "max_bin": _bins(n),
            "max_depth": 3 if n < 3_000 else 4 if n < 30_000 else 6,
            "learning_rate": 0.15,
            "min_child_weight": n**0.35 / (5 if self.binary else 1),
            "reg_lambda": 5.0,
            "nthread": 1,
        }


def _bins(n: int) -> int:
    return 32 if n < 3_000 else 128
