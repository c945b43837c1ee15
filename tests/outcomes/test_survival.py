import cheap
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal
from statsmodels.duration.survfunc import SurvfuncRight

import catehal
from catehal.inputs.outcomes import OutcomeOptions
from catehal.inputs.study import read_study
from catehal.nuisance import hazards
from catehal.nuisance.clock import make_clock
from catehal.outcomes.kinds import outcome_of

N, HORIZON = 3000, 6
rng = np.random.default_rng(0)
X, A = rng.uniform(-1, 1, N), rng.binomial(1, 0.5, N)
T = rng.exponential(6 * np.exp(0.5 * A - 1.2 * X))
C = rng.exponential(12 * np.exp(-1.5 * X * (2 * A - 1)))


def fit(T=T, C=C, W=X, A=A, **settings):
    model = cheap.estimator(**{"horizon": HORIZON, "outcome_learner": None} | settings)
    return model.fit(W, A, np.minimum(T, C), event=T <= C, propensity=A.mean())


def kaplan_meier(T, C, arm):
    """The curve at any times, and its area."""
    curve = SurvfuncRight(np.minimum(T, C)[arm == A], (T <= C)[arm == A])
    times, values = np.append(0, curve.surv_times), np.append(1, curve.surv_prob)
    area = values @ np.diff(np.minimum(times, HORIZON), append=HORIZON)
    return lambda t: values[np.searchsorted(times, t, side="right") - 1], area


@pytest.mark.parametrize(
    ("T", "C", "tolerance"),
    [(np.ceil(T), np.ceil(C), 1e-6), (T, C, 0.002), (T, np.ceil(C / 2) * 2, 0.002)],
    ids=["visits", "continuous", "censored at visits"],
)
def test_without_covariate_effects_it_is_kaplan_meier(monkeypatch, T, C, tolerance):
    monkeypatch.setattr(hazards, "FEWEST_FAILURES", np.inf)
    area, chance = fit(T, C), fit(T, C, survival="probability")
    for arm in 0, 1:
        curve, expected = kaplan_meier(T, C, arm)
        assert area.arm_means().estimate[arm] == pytest.approx(expected, rel=tolerance)
        assert chance.arm_means().estimate[arm] == pytest.approx(curve(HORIZON), abs=tolerance)
        estimate = area.survival_curves().loc[arm].estimate
        np.testing.assert_allclose(estimate, curve(estimate.index), atol=tolerance)
    greenwood = SurvfuncRight(np.minimum(T, C)[A == 1], (T <= C)[A == 1])
    expected = greenwood.surv_prob_se[greenwood.surv_times <= HORIZON][-1]
    assert chance.arm_means().std_error[1] == pytest.approx(expected, rel=0.03)


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.integers(0, 1000), st.sampled_from(["rmst", "probability"]))
def test_the_stand_in_equals_the_sum_over_censoring_times(seed, measure):
    """Y* = D f(U) / K(U-) + (1 - D) q(U) / K(U) - Σ c(t) q(t) / K(t), one row at a time."""
    rng, n, times = np.random.default_rng(seed), 2000, np.arange(1, HORIZON + 1)
    U, event = rng.integers(1, 9, n), rng.random(n) < 0.6
    options = OutcomeOptions(horizon=HORIZON, survival=measure)
    study = read_study(rng.normal(size=n), np.arange(n) % 2, U, options, event=event)
    e, c = (
        hazards.Hazard(rng.uniform(0.02, 0.2, (HORIZON, 2, n)), np.ones((HORIZON, 2)), times - 1)
        for _ in range(2)
    )
    clock, g = make_clock(study.follow_up, study.counted), np.full((1, n, 2), 0.5)
    timeline = hazards.Timeline(clock, (hazards.Hazards((e,), c),), np.zeros(2))
    stand_in = outcome_of(study).at_horizon(timeline, g).stand_in[0]
    for i in range(40):
        row_e, row_c = (h.relative[:, i % 2, i] for h in (e, c))
        S, K = (np.append(1, np.cumprod(1 - h)) for h in (row_e, row_c))
        q = [t + S[t:-1].sum() / S[t] if measure == "rmst" else S[-1] / S[t] for t in range(7)]
        u, known = min(U[i], HORIZON), event[i] or U[i] >= HORIZON
        expected = study.Y[i] / K[u - 1] if known else q[u] / K[u]
        expected -= sum(row_c[t - 1] * q[t] / K[t] for t in range(1, u + (not known)))
        assert stand_in[i] == pytest.approx(expected)


@pytest.mark.filterwarnings("ignore:Tiny chances")
@pytest.mark.parametrize("wrong", [None, "event hazard", "censoring hazard"])
def test_either_hazard_alone_removes_the_bias_of_kaplan_meier(monkeypatch, wrong):
    learned = hazards.HazardModel.__call__

    def perhaps_flat(self, fold):
        flat = {self.role: np.full((len(fold.test), 2, 1), 0.5)}
        return flat if self.role == wrong else learned(self, fold)

    monkeypatch.setattr(hazards.HazardModel, "__call__", perhaps_flat)
    uncensored = pd.Series(np.minimum(T, HORIZON)).groupby(A).mean().diff()[1]
    assert kaplan_meier(T, C, 1)[1] - kaplan_meier(T, C, 0)[1] > uncensored + 0.17
    adjusted = np.polyfit(np.c_[X].ravel(), np.minimum(T, HORIZON), 1)[0]
    imbalance = adjusted * (X[A == 1].mean() - X[A == 0].mean())
    assert fit().ate().estimate.iloc[0] == pytest.approx(uncensored - imbalance, abs=0.08)


@pytest.mark.parametrize("measure", ["rmst", "probability"])
def test_with_nothing_censored_the_result_is_the_ordinary_one(measure):
    t, x, a = T[:400], X[:400], A[:400]
    y = np.minimum(t, HORIZON) if measure == "rmst" else t > HORIZON
    ordinary = cheap.estimator(outcome_learner=None).fit(x, a, y, propensity=a.mean())
    model = fit(t, np.inf, x, a, survival=measure)
    np.testing.assert_allclose(model.pseudo_outcomes_, ordinary.pseudo_outcomes_, atol=1e-9)
    assert_frame_equal(model.ate(), ordinary.ate())


@pytest.mark.filterwarnings("ignore:Tiny chances")
def test_three_arms_with_clusters_and_weights_are_kept_by_a_saved_model(tmp_path):
    n, model = 600, cheap.estimator(horizon=HORIZON)
    design = {"groups": np.arange(n) // 6, "sample_weight": 1 + np.arange(n) % 3, "control": 0}
    arms = A[:n] * (1 + np.arange(n) % 2)
    model.fit(X[:n], arms, np.minimum(T, C)[:n], event=(T <= C)[:n], **design)
    model.save(tmp_path / "model")
    loaded = catehal.load(tmp_path / "model")
    assert (loaded.horizon, loaded.survival) == (HORIZON, "rmst")
    assert_frame_equal(loaded.ate(scale="ratio"), model.ate(scale="ratio"))
    band, pointwise = loaded.survival_curves(), model.survival_curves(simultaneous=False)
    assert (band.lower <= pointwise.lower).all()
    assert band.groupby("arm").estimate.is_monotonic_decreasing.all()


@pytest.mark.parametrize(
    ("settings", "given", "message"),
    [
        ({}, {"Y": np.append(-2, T[1:])}, "1 negative value, such as -2 in row 0"),
        ({}, {"Y": np.append(np.nan, T[1:])}, "missing value.*with event 0"),
        ({}, {"event": 1 + (T < C)}, "coded 1, 2"),
        ({}, {"event": np.arange(N) % 3}, "3 different values .0, 1, 2.. For competing risks"),
        ({}, {"event": np.zeros(N)}, "no event up to"),
        ({}, {"event": None}, "no event was given"),
        ({}, {"W": np.c_[X, T < C]}, "'x1' is the event itself"),
        (
            {},
            {"Y": np.minimum(T, 5 + 9 * A)},
            r"control arm.*longest time is 5\. The data supports",
        ),
        ({}, {"auxiliary": X}, "cannot be used with event"),
        ({"horizon": None}, {}, "without a horizon"),
        ({"horizon": 0}, {}, "above 0"),
        ({"survival": "median"}, {}, "not an option"),
    ],
)
def test_bad_input_is_refused(settings, given, message):
    with pytest.raises(ValueError, match=message):
        model = cheap.estimator(**{"horizon": HORIZON} | settings)
        model.fit(**{"W": X, "A": A, "Y": T, "event": T < C} | given)
