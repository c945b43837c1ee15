"""Shallow trees boosted by XGBoost, stopped early on held-out rows."""

from functools import partial
from typing import Any

import numpy as np
from scipy.special import log_softmax
from sklearn.base import BaseEstimator

from catehal.inputs.folds import hold_out
from catehal.runtime.arrays import Floats, Ints, Split
from catehal.runtime.parallel import checkpoint

MAX_ROWS = 300_000  # the nuisances' errors enter the effect only as a product
MOST_HELD_OUT = 20_000  # rows, which are enough to compare learners
_BINNING_ROWS = 15_000
_MAX_ROUNDS = 300
_STRIDE = 3  # rounds between looks at the held-out rows
_PATIENCE = 6  # rounds without a gain, after which it stops


def stopping_split(n: int, seed: int, strata: Ints | None, clusters: Ints | None) -> Split:
    """The rows to grow trees on, and a fifth of all, or about `MOST_HELD_OUT`, to judge them by."""
    return hold_out(n, min(0.2, MOST_HELD_OUT / n), seed, strata, clusters)


class BoostedTrees(BaseEstimator):
    """`binary` and `n_arms` mean what they do for `PenalisedGLM`."""

    takes_view = "matrix"
    is_averaged = True  # trees vary so much that the folds' mean does as well as a refit

    def __init__(
        self, binary: bool = False, n_arms: int = 0, random_state: int | None = None
    ) -> None:
        self.binary = binary
        self.n_arms = n_arms
        self.random_state = random_state

    def fit(
        self,
        X: Floats,
        y: Floats,
        sample_weight: Floats | None = None,
        groups: Ints | None = None,
        split: Split | None = None,
    ) -> "BoostedTrees":
        """`split` gives the rows to grow trees on, and those that say when to stop."""
        import xgboost

        n = len(y)
        weights = np.ones(n) if sample_weight is None else sample_weight
        # XGBoost works in single precision, which would lose a small spread on a large offset.
        self.origin_ = X.min(axis=0)
        mean = np.average(y, axis=0, weights=weights)
        self.n_classes_ = y.shape[1] if y.ndim == 2 else 0
        self.offset_ = 0.0 if self.binary else float(mean)
        self.scale_ = 1.0 if self.binary else float(y.std()) or 1.0
        self.start_ = np.log(mean).astype(np.float32) if self.n_classes_ else None
        labels = y.argmax(axis=1) if self.n_classes_ else (y - self.offset_) / self.scale_
        train, test = split or stopping_split(n, self.random_state or 0, None, groups)
        if len(train) == 0:  # a single cluster
            train = test
        settings = self._settings(n, mean)

        def matrix(kind: Any, most: int, **options: Any) -> Any:
            rows = train
            if len(rows) > most:
                rows = np.sort(np.random.default_rng(self.random_state).permutation(rows)[:most])
            return kind(
                self._inputs(X[rows]),
                labels[rows],
                weight=weights[rows] if np.ptp(weights) > 0 else None,
                base_margin=self._start(len(rows)),
                nthread=1,
                **options,
            )

        if len(train) > 2 * _BINNING_ROWS:  # the quantiles of all would cost as much as 30 trees
            binned = partial(matrix, xgboost.QuantileDMatrix, max_bin=settings["max_bin"])
            data = binned(MAX_ROWS, ref=binned(_BINNING_ROWS))
        else:
            data = matrix(xgboost.DMatrix, MAX_ROWS)
        held_out = xgboost.DMatrix(
            self._inputs(X[test]), base_margin=self._start(len(test)), nthread=1
        )
        booster = xgboost.Booster(settings, [data, held_out])
        least_gain = max(0.5 / n, 1e-4)
        best_loss, self.n_rounds_ = np.inf, 0
        for done in range(1, _MAX_ROUNDS + 1):
            checkpoint()
            booster.update(data, done - 1)
            if done % _STRIDE == 0:
                margin = booster.predict(held_out, output_margin=True, validate_features=False)
                loss = float(weights[test] @ self._loss(margin.astype(float), labels[test]))
                if loss < best_loss * (1 - least_gain):
                    best_loss, self.n_rounds_ = loss, done
                elif done >= self.n_rounds_ + _PATIENCE:
                    break
        self.booster_ = booster
        return self

    def predict(self, X: Floats) -> Floats:
        scaled = self.booster_.inplace_predict(
            self._inputs(X),
            iteration_range=(0, self.n_rounds_),
            validate_features=False,
            base_margin=self._start(len(X)),
        ).astype(float)
        if self.n_classes_:
            return scaled / scaled.sum(axis=1, keepdims=True)
        return self.offset_ + self.scale_ * scaled

    def _inputs(self, X: Floats) -> Floats:
        shifted = X - self.origin_
        if self.n_arms > 2:  # a split on the code would only part arms that are next to each other
            shifted = np.column_stack([shifted[:, :-1], X[:, -1:] == np.arange(self.n_arms)])
        return np.ascontiguousarray(shifted, dtype=np.float32)

    def _start(self, n: int) -> Floats | None:
        """Several classes' margins before the first tree, which XGBoost 2 would make equal."""
        return None if self.start_ is None else np.tile(self.start_, (n, 1))

    def _loss(self, margin: Floats, y: Floats) -> Floats:
        if self.n_classes_:
            return -log_softmax(margin, axis=1)[np.arange(len(y)), y]
        return np.logaddexp(0, margin) - y * margin if self.binary else (y - margin) ** 2

    def _settings(self, n: int, mean: Any) -> dict[str, Any]:
        loss: dict[str, Any] = {"objective": "reg:squarederror", "base_score": 0.0}
        if self.n_classes_:
            loss = {"objective": "multi:softprob", "num_class": self.n_classes_}
        elif self.binary:
            loss = {
                "objective": "binary:logistic",
                "base_score": float(np.clip(mean, 1e-4, 1 - 1e-4)),
            }
        return loss | {
            "tree_method": "hist",
            "max_bin": min(round(n**0.5) + 1, 128),
            "max_depth": max(round(np.log10(n)), 3),
            "learning_rate": 0.3,
            "min_child_weight": n**0.35 / (5 if self.binary else 1),
            "reg_lambda": 5.0,
            "nthread": 1,
        }
