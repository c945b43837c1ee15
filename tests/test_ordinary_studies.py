"""Any ordinary study goes through every table, a saved model and the report.

CATEHAL_STUDIES=2000 in the environment draws that many, in place of a few.
"""

import os
import warnings

import numpy as np
import pandas as pd
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal
from scipy.special import softmax

import catehal
from catehal import CATEEstimator, CatehalWarning

COLUMNS = {
    "normal": lambda rng, n: rng.normal(50, 10, n),
    "skewed": lambda rng, n: rng.lognormal(8, 1.2, n).round(2),
    "count": lambda rng, n: rng.poisson(rng.uniform(0.3, 4), n),
    "heaped": lambda rng, n: rng.exponential(size=n) * (rng.random(n) < 0.4),
    "flag": lambda rng, n: rng.random(n) < rng.uniform(0.05, 0.5),
    "labels": lambda rng, n: rng.choice(list("abcd"), n, p=[0.55, 0.3, 0.13, 0.02]),
    "sites": lambda rng, n: pd.Categorical(rng.integers(14, size=n)),
    "date": lambda rng, n: pd.Timestamp("2020") + pd.to_timedelta(rng.integers(900, size=n), "D"),
}
OUTCOMES = ["normal", "binary", "count", "cost", "missing", "rmst", "probability"]


def draw(seed):
    """An estimator, and the arguments of its fit."""
    rng = np.random.default_rng(seed)
    n, n_arms = int(rng.choice([120, 200, 400])), int(rng.choice([2, 2, 2, 3]))
    kinds = rng.choice(list(COLUMNS), rng.integers(1, 6))
    W = pd.DataFrame({f"{kind} {j}": COLUMNS[kind](rng, n) for j, kind in enumerate(kinds)})
    signal = W.apply(lambda column: pd.factorize(column, sort=True)[0]).rank(pct=True) - 0.5
    first, last = signal.iloc[:, 0].to_numpy(), signal.iloc[:, -1].to_numpy()
    if rng.random() < 0.4:
        W = W.assign(**{W.columns[-1]: W.iloc[:, -1].mask(rng.random(n) < rng.choice([0.01, 0.2]))})
    chances = softmax(np.outer(first, np.arange(n_arms)) * rng.choice([0, 1.5]), axis=1)
    A = (rng.random((n, 1)) > chances.cumsum(axis=1)).sum(axis=1)
    design, options = {"control": 0}, {"random_state": seed}
    if rng.random() < 0.4:
        design["groups"] = clusters = rng.integers(rng.choice([25, 60]), size=n)
        if rng.random() < 0.4:
            A = clusters % n_arms
    if rng.random() < 0.4:
        design["sample_weight"] = rng.lognormal(0, 0.6, n) * (rng.random(n) > 0.03)
    mean = first + (A > 0) * (0.3 + rng.choice([0, 1.5]) * last)
    kind, noise = rng.choice(OUTCOMES), rng.normal(size=n)
    Y = {
        "binary": mean + noise > rng.uniform(0, 1.6),
        "count": rng.poisson(np.exp(mean)),
        "cost": np.exp(6 + mean + noise) * (rng.random(n) < 0.8),
        "missing": np.where(rng.random(n) < 0.2 + 0.2 * first, np.nan, mean + noise),
    }.get(kind, mean + noise)
    if kind == "missing":
        options["missing_outcome"] = "adjust"
        design["auxiliary"] = noise + rng.normal(size=n) if rng.random() < 0.5 else None
    if kind in ("rmst", "probability"):
        step = rng.choice([1, 0.001])
        T, C = (
            np.ceil(rng.exponential(scale, n) / step) * step for scale in (5 * np.exp(mean), 12)
        )
        Y, design["event"] = np.minimum(T, C), T <= C
        options |= {"horizon": 4, "survival": str(kind)}
    return CATEEstimator(**options), {"W": W, "A": A, "Y": Y} | design


def tables_of(model, W, Y):
    column, new = W.columns[0], W.head(8)
    tables = [model.ate(target) for target in ("all", "treated", "control", "overlap")]
    tables += [model.arm_means(), model.predict_interval(new, simultaneous=True)]
    tables += [model.predict_interval(new, selector="local", method="targeted")]
    tables += [model.group_effects(column), model.effect_curve(column), model.arm_means(new)]
    tables += [model.heterogeneity_test().calibration]
    if np.nanmin(np.asarray(Y, float)) >= 0:
        tables += [model.ate(scale="ratio"), model.group_effects(column, scale="ratio")]
        tables += [model.predict_interval(new, scale="ratio")]
    if model.horizon is not None:
        tables.append(model.survival_curves())
    for ask in model.linear_projection, lambda: model.contrast(new, new[:1]):
        try:
            tables.append(ask())
        except ValueError as error:  # the refusals that the manual describes
            if not any(words in str(error) for words in ("single", "combination", "differ only")):
                raise
    return tables


def check(seed, folder, report=True):
    model, data = draw(seed)
    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        warnings.simplefilter("ignore", CatehalWarning)
        model.fit(**data).save(folder / "model")
        tables, loaded = tables_of(model, data["W"], data["Y"]), catehal.load(folder / "model")
        for table in tables:
            known = table.dropna(subset=["estimate", "std_error"])
            assert ((known.lower <= known.estimate) & (known.estimate <= known.upper)).all()
        assert all((table.std_error > 0).all() for table in tables[:6])
        assert 0 <= model.heterogeneity_test().p_value <= 1
        assert_frame_equal(loaded.predict_interval(data["W"].head(8), simultaneous=True), tables[5])
        assert "nan" not in str(loaded.summary()).split()
        if report:
            loaded.report(folder / "report.html")


@settings(
    max_examples=int(os.environ.get("CATEHAL_STUDIES", 6)),
    deadline=None,
    derandomize=True,
    phases=[Phase.generate],
    suppress_health_check=[HealthCheck.function_scoped_fixture],
)
@given(st.integers(0, 2**31))
def test_an_ordinary_study_goes_through_everything(tmp_path, seed):
    check(seed, tmp_path)
