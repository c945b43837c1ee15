"""The built-in designs. `w[j]` and `x[j]` are covariate j + 1."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import betainc, expit

from catehal.runtime.arrays import Floats
from catehal.simulation.designs import CATEDesign, Clusters, Covariates, Function, RegressionDesign


def _by_column(formula: Callable[[Floats], Any]) -> Function:
    return lambda X: formula(np.asarray(X).T) + np.zeros(len(X))


def _uniform(d: int) -> Covariates:
    return lambda rng, n: rng.uniform(size=(n, d))


def _normal(d: int, correlation: float) -> Covariates:
    lags = np.abs(np.subtract.outer(np.arange(d), np.arange(d)))
    return lambda rng, n: rng.standard_normal((n, d)) @ np.linalg.cholesky(correlation**lags).T


def _paper_covariates(d: int) -> Covariates:
    return lambda rng, n: np.column_stack(
        [
            rng.uniform(-4, 4, (n, 2)),
            rng.binomial(1, 0.5, n),
            rng.standard_normal(n),
            rng.gamma(2, size=n),
        ]
    )[:, :d]


def _skewed(rng: np.random.Generator, n: int) -> Floats:
    return np.column_stack([rng.lognormal(size=n), rng.exponential(size=n), rng.beta(1, 4, n)])


def _discrete(rng: np.random.Generator, n: int) -> Floats:
    return np.column_stack(
        [
            rng.binomial(1, [0.5, 0.25], (n, 2)),
            rng.integers(0, 5, n),
            rng.poisson(2, n),
            rng.random(n),
        ]
    )


def _with_minority(rng: np.random.Generator, n: int) -> Floats:
    return np.column_stack([rng.binomial(1, 0.2, n), rng.standard_normal((n, 9))])


def _patients(rng: np.random.Generator, n: int) -> Floats:
    """Age in decades, earlier admissions, a laboratory value, and two conditions."""
    age = rng.uniform(3, 9, n)
    return np.column_stack(
        [age, rng.poisson(age / 5), rng.lognormal(0, 0.6, n), rng.binomial(1, [0.4, 0.1], (n, 2))]
    )


def _kinked(x: Floats) -> Floats:
    return -2 * x[0] * (x[0] > -0.5) - x[2] + 2 * x[1] * x[2]


def _bump(w: Floats) -> Floats:
    return expit(12 * (w[0] - 0.5)) * expit(12 * (w[1] - 0.5))


_SCENARIOS: dict[tuple[int, int], Callable[[Floats], Any]] = {
    (1, 1): lambda x: 0.05 * x[0] + 0.04,
    (1, 3): lambda x: 0.07 * x[0] - 0.28 * x[0] * x[1] + 0.05 * x[1] + 0.25 * x[1] * x[2],
    (1, 5): lambda x: (
        (0.1 - 0.3 * x[2]) * x[0]
        + (0.25 + 0.5 * x[2]) * x[1]
        + (0.04 * x[4] - 0.5) * x[3]
        - 0.1 * x[4]
    ),
    (2, 1): lambda x: 0.05 * x[0] + 0.04 * x[0] ** 2,
    (2, 3): lambda x: 0.07 * x[0] - 0.28 * x[0] ** 2 + 0.05 * x[1] + 0.25 * x[1] * x[2],
    (2, 5): lambda x: (
        (0.1 - 0.3 * x[0]) * x[0]
        + (0.25 + 0.5 * x[2]) * x[1]
        - 0.5 * x[3]
        + (0.04 * x[4] - 0.1) * x[4]
    ),
    (3, 1): lambda x: expit(x[0]),
    (3, 3): lambda x: expit(_kinked(x)),
    (3, 5): lambda x: expit(_kinked(x) - 0.5 * x[3] + x[3] * x[4] - 0.25 * x[4]),
}

REGRESSION_DESIGNS = {
    (name := f"scenario{number}_d{d}"): RegressionDesign(
        name, _paper_covariates(d), _by_column(mean)
    )
    for (number, d), mean in _SCENARIOS.items()
}
CATE_DESIGNS: dict[str, CATEDesign] = {}


def _add(name: str, covariates: Covariates, *, effect: Any, g: Any, b: Any, **more: Any) -> None:
    truth, propensity, baseline = map(_by_column, (effect, g, b))
    CATE_DESIGNS[name] = CATEDesign(name, covariates, truth, propensity, baseline, **more)


_add(
    "paper",
    _uniform(2),
    effect=lambda w: 0.1 * _bump(w),
    g=lambda w: (1 + betainc(2, 4, w[0])) / 4,
    b=lambda w: 0.95 * _bump(w),
    noise=lambda rng, W: rng.normal(scale=np.sqrt(-np.log(W[:, 0]))),
)
_add(
    "sine",
    _uniform(1),
    effect=lambda w: 0.5 * np.sin(2 * np.pi * w[0]),
    g=lambda w: 0.3 + 0.4 * w[0],
    b=lambda w: w[0],
)
_add(
    "weak",
    _uniform(3),
    effect=lambda w: 0.3 * w[0] + 0.2 * w[1],
    g=lambda w: 0.3 + 0.4 * w[2],
    b=lambda w: w[0] + w[2],
)
_add(
    "corner",
    _uniform(4),
    effect=lambda w: (1 + expit(20 * (w[0] - 1 / 3))) * (1 + expit(20 * (w[1] - 1 / 3))),
    g=lambda w: (1 + 20 * w[0] * (1 - w[0]) ** 3) / 4,
    b=lambda w: 2 * w[0] - 1,
)
_add(
    "constant",
    _uniform(5),
    effect=lambda w: 0.5,
    g=lambda w: expit(2 * w[0] - w[1] - 0.5),
    b=lambda w: 2 * w[0] + np.sin(np.pi * w[1]),
)
_add(
    "linear",
    _normal(6, 0.3),
    effect=lambda w: 1 + 0.5 * w[0] - 0.25 * w[1] + 0.1 * w[2],
    g=lambda w: expit(0.4 * w[0] - 0.3 * w[3]),
    b=lambda w: w[0] + 0.5 * w[3] + 0.5 * w[4],
)
_add(
    "bowl",
    _uniform(4),
    effect=lambda w: 4 * (w[0] - 0.5) ** 2 + 0.5 * w[1],
    g=lambda w: 0.35 + 0.3 * w[1],
    b=lambda w: w[0] * w[2] + w[1],
)
_add(
    "step",
    _uniform(3),
    effect=lambda w: 1.0 * (w[0] > 0.55),
    g=lambda w: 0.3 + 0.4 * w[1],
    b=lambda w: w[1] + 0.5 * (w[2] > 0.3),
)
_add(
    "interaction",
    _uniform(5),
    effect=lambda w: 6 * (w[0] - 0.5) * (w[1] - 0.5) + 0.5 * w[2],
    g=lambda w: expit(w[0] + w[3] - 1),
    b=lambda w: w[0] + w[1] * w[3],
)
_add(
    "confounded",
    _uniform(5),
    effect=lambda w: (w[0] + w[1]) / 2,
    g=lambda w: np.clip(np.sin(np.pi * w[0] * w[1]), 0.1, 0.9),
    b=lambda w: 2 * np.sin(np.pi * w[0] * w[1]) + 4 * (w[2] - 0.5) ** 2 + 2 * w[3] + w[4],
)
_add(
    "thin_overlap",
    _normal(3, 0.0),
    effect=lambda w: 0.5 + 0.3 * w[0] + 0.4 * np.tanh(w[1]),
    g=lambda w: expit(1.8 * w[0] + 0.5 * w[2]),
    b=lambda w: w[0] + 0.5 * w[2] ** 2,
)
_add(
    "skewed",
    _skewed,
    effect=lambda w: 0.6 * np.log1p(w[0]) - 0.5 * np.exp(-w[1]),
    g=lambda w: expit(0.4 * np.log(w[0]) - w[2]),
    b=lambda w: np.sqrt(w[0]) + 0.5 * w[1],
)
_add(
    "discrete",
    _discrete,
    effect=lambda w: 0.5 * w[0] + 0.15 * w[2] - 0.6 * w[0] * w[1],
    g=lambda w: expit(0.8 * w[0] - 0.2 * w[3]),
    b=lambda w: w[0] + 0.3 * w[3] + w[4],
)
_add(
    "heavy_tails",
    _uniform(3),
    effect=lambda w: 2 * np.maximum(w[0] - 0.4, 0),
    g=lambda w: 0.3 + 0.3 * w[1],
    b=lambda w: w[1] + w[2],
    noise=lambda rng, W: (0.4 + 0.6 * W[:, 0]) * rng.standard_t(3, len(W)),
)
_add(
    "binary",
    _uniform(4),
    effect=lambda w: 0.3 * expit(8 * (w[0] - 0.5)) - 0.1 * w[1],
    g=lambda w: 0.3 + 0.4 * w[2],
    b=lambda w: 0.2 + 0.3 * w[2] + 0.2 * w[3] ** 2,
    binary=True,
)
_add(
    "wide",
    _normal(25, 0.3),
    effect=lambda w: 0.5 * w[0] + 0.6 * expit(3 * w[5]) + 0.1 * w[10],
    g=lambda w: expit(0.4 * w[0] + 0.3 * w[1] - 0.3 * w[12]),
    b=lambda w: w[0] + 0.5 * w[1] + 0.3 * w[2] ** 2 + 0.1 * w[10:20].sum(axis=0),
)
_add(
    "many_small",
    _uniform(10),
    effect=lambda w: 0.3 * (w[:4].sum(axis=0) - w[4:7].sum(axis=0)),
    g=lambda w: 0.25 + 0.3 * w[0],
    b=lambda w: w[:5].sum(axis=0),
)
_add(
    "sharp",
    _uniform(3),
    effect=lambda w: np.sin(np.pi * w[0] * w[1]) + np.exp(-30 * (w[2] - 0.5) ** 2),
    g=lambda w: 0.4 + 0.2 * w[0],
    b=lambda w: w[0] - w[2],
    noise=lambda rng, W: rng.normal(scale=0.3, size=len(W)),
)


def _add_from_control(
    name: str, covariates: Covariates, *, control: Any, effect: Any, **more: Any
) -> None:
    """A design given by E[Y(0) | W], in place of the mean of the two arms."""
    _add(name, covariates, effect=effect, b=lambda w: control(w) + effect(w) / 2, **more)


def _cost(w: Floats) -> Floats:
    return np.exp(0.6 * w[0] + 0.3 * w[1])


def _severity(w: Floats) -> Floats:
    return (w[0] + w[1] + w[2]) / 2


def _frailty(w: Floats) -> Floats:
    return 0.3 * (w[0] - 6) + 0.3 * w[1] + 0.5 * np.log(w[2]) + w[4]


# In the designs below, the effect is most unusual where the data say least about it.
_add_from_control(
    "thin",
    _normal(3, 0.0),
    control=lambda w: w[0] + w[1],
    effect=lambda w: 1 - np.maximum(-w[0] - 0.5, 0),
    g=lambda w: expit(1.5 * w[0] - 0.5),
)
_add_from_control(
    "halved",
    _normal(3, 0.0),
    control=lambda w: expit(1.2 * w[0] - 3.3),
    effect=lambda w: -expit(1.2 * w[0] - 3.3) / 2,
    g=lambda w: 0.5,
    binary=True,
)
_add(
    "costs",
    _normal(5, 0.0),
    effect=lambda w: 0.3 * _cost(w),
    g=lambda w: expit(0.4 * w[0]),
    b=_cost,
    noise=lambda rng, W: _cost(W.T) * (rng.lognormal(-0.245, 0.7, len(W)) - 1),
)
_add_from_control(
    "severity",
    _normal(6, 0.3),
    control=lambda w: _severity(w) + 0.3 * w[3],
    effect=lambda w: -0.2 - 0.8 * np.maximum(_severity(w) - 0.3, 0),
    g=lambda w: expit(1.2 * _severity(w) + 0.3),
    noise=lambda rng, W: rng.normal(scale=0.6 + 0.8 * expit(_severity(W.T))),
)
_add_from_control(
    "rare",
    _patients,
    control=lambda w: expit(_frailty(w) - 3.8),
    effect=lambda w: expit(_frailty(w) - 3.1) - expit(_frailty(w) - 3.8),
    g=lambda w: expit(0.5 * _frailty(w) - 0.8),
    binary=True,
)
_add(
    "minority",
    _with_minority,
    effect=lambda w: 0.4 * (1 - w[0]),
    g=lambda w: 0.5,
    b=lambda w: 0.5 * w[1] + 0.5 * w[2],
)
_add(
    "strong",
    _normal(6, 0.0),
    effect=lambda w: np.maximum(w[:3].sum(axis=0), 0) - np.maximum(w[3] + w[4], 0),
    g=lambda w: expit(0.4 * w[0]),
    b=lambda w: w[0] + 0.5 * w[5],
)
_add(
    "quadrant",
    _uniform(5),
    effect=lambda w: 1.2 * (w[0] > 0.5) * (w[1] > 0.6),
    g=lambda w: 0.5,
    b=lambda w: w[0] + w[2],
)
_add(
    "hump",
    _uniform(4),
    effect=lambda w: 1.5 * np.exp(-12 * ((w[0] - 0.5) ** 2 + (w[1] - 0.5) ** 2)),
    g=lambda w: 0.5,
    b=lambda w: w[0] + w[2],
)
_add(
    "survey",
    _normal(4, 0.0),
    effect=lambda w: 0.5 + 0.5 * np.tanh(w[0]) + 0.15 * w[1],
    g=lambda w: expit(0.4 * w[1]),
    b=lambda w: 0.5 * w[1] + 0.5 * w[2],
    inclusion=lambda W, Y: 0.05 + 0.9 * expit(1.2 * W[:, 0] + 0.4 * Y + W[:, 3] - 1),
)
_add(
    "sites",
    _uniform(4),
    effect=lambda w: 0.8 * w[0] + 0.5 * w[1],
    g=lambda w: 0.5,
    b=lambda w: w[0] + w[2],
    clusters=Clusters(12, shared=(0,), outcome_sd=0.4, effect_sd=0.25),
)
_add(
    "villages",
    _normal(4, 0.0),
    effect=lambda w: 0.3 + 0.2 * w[0] + 0.6 * expit(3 * w[1]),
    g=lambda w: 0.5,
    b=lambda w: 0.3 * w[0] + 0.6 * w[2],
    clusters=Clusters(40, shared=(0,), outcome_sd=0.35, treated_whole=True),
)
