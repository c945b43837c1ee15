import cheap
import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm
from sklearn.dummy import DummyClassifier, DummyRegressor
from statsmodels.sandbox.regression.gmm import IV2SLS

from catehal import CatehalWarning, IVEstimator, load


def estimator(**settings):
    return IVEstimator(**cheap.estimator().get_params(deep=False) | settings)


def trial(n=1500, compliers=0.6, always=0.1, seed=0):
    """The effect is 1 + x, and keenness confounds the treatment that was taken."""
    rng = np.random.default_rng(seed)
    W = pd.DataFrame({"x": rng.uniform(-1, 1, n), "region": rng.choice(["north", "south"], n)})
    Z, keenness = rng.binomial(1, 0.5, n), rng.normal(size=n)
    share = compliers(W) if callable(compliers) else compliers
    A = (norm.cdf(-keenness) < always + Z * share).astype(int)
    return W, A, A * (1 + W.x) + W.x + keenness + rng.normal(0, 0.5, n), Z


@pytest.fixture(scope="module")
def model():
    W, A, Y, Z = trial()
    return estimator().fit(W, A, Y, instrument=Z)


def test_with_no_adjustment_it_is_two_stage_least_squares():
    W, A, Y, Z = trial()
    blind = estimator(outcome_learner=DummyRegressor(), propensity_learner=DummyClassifier())
    row = blind.fit(W, A, Y, instrument=Z).ate().loc["compliers"]
    ones = np.ones(len(A))
    two_stage = IV2SLS(Y.to_numpy(), np.c_[ones, A], np.c_[ones, Z]).fit()
    assert row.estimate == pytest.approx(two_stage.params[1], rel=0.005)
    assert row.std_error == pytest.approx(two_stage.bse[1], rel=0.03)


def test_limits_are_the_effects_that_the_anderson_rubin_test_accepts():
    W, A, Y, Z = trial(compliers=0.1)
    fitted = estimator().fit(W, A, Y, instrument=Z)
    N, M = fitted.intention_to_treat_.pseudo_outcomes_, fitted.first_stage_.pseudo_outcomes_

    def z(effect):
        return np.mean(N - effect * M) / np.std(N - effect * M, ddof=1) * np.sqrt(len(N))

    row = fitted.ate().iloc[0]
    assert [z(row.lower), z(row.estimate), z(row.upper)] == pytest.approx(
        [1.96, 0, -1.96], abs=1e-4
    )
    assert row.p_value == pytest.approx(2 * norm.sf(abs(z(0))), rel=1e-5)


def test_the_effect_and_its_slope_are_found_despite_confounding(model):
    table = model.linear_projection(["x"])
    assert (np.abs(table.estimate - 1) < 2.5 * table.std_error).all()
    new = pd.DataFrame({"x": [-0.7, 0, 0.7], "region": "north"})
    table = model.predict_interval(new)
    assert (table.lower < 1 + new.x).all()
    assert (table.upper > 1 + new.x).all()
    assert not table.thin_data.any()
    assert model.heterogeneity_test().p_value < 0.01


def test_with_perfect_compliance_it_is_the_ordinary_average_effect():
    W, _, Y, Z = trial()
    ordinary, instrumented = cheap.estimator().fit(W, Z, Y), estimator().fit(W, Z, Y, instrument=Z)
    np.testing.assert_allclose(
        instrumented.ate().iloc[:, :4], ordinary.ate().iloc[:, :4], atol=1e-4
    )
    np.testing.assert_allclose(instrumented.predict(W[:5]), ordinary.predict(W[:5]))


def test_an_arm_that_cannot_get_the_treatment_has_an_uptake_of_exactly_zero():
    W, A, Y, Z = trial(always=0)
    first_stage = estimator().fit(W, A, Y, instrument=Z, propensity=0.5).first_stage_
    assert not first_stage.outcome_predictions_[:, 0].any()
    assert not first_stage.predict_interval(W[:20]).thin_data.any()


def test_an_instrument_that_moves_no_one_leaves_every_limit_infinite(tmp_path):
    W, A, Y, Z = trial(compliers=0, always=0.4)
    with pytest.warns(CatehalWarning, match="Weak instrument"):
        fitted = estimator().fit(W, A, Y, instrument=Z)
    with pytest.warns(CatehalWarning, match="infinite|Hardly any compliers|move no one"):
        tables = fitted.ate(), fitted.predict_interval(W[:3]), fitted.linear_projection()
    for table in tables:
        assert (table.lower == -np.inf).all()
        assert (table.upper == np.inf).all()
    assert tables[0].p_value.iloc[0] > 0.05
    fitted.report(tmp_path / "report.html")
    assert "Weak instrument" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_profiles_without_compliers_are_flagged_and_wide():
    W, A, Y, Z = trial(3000, compliers=lambda W: 0.7 * (W.region == "north"))
    fitted = estimator().fit(W, A, Y, instrument=Z)
    with pytest.warns(CatehalWarning, match="Hardly any compliers"):
        table = fitted.predict_interval({"x": [0, 0], "region": ["north", "south"]})
    assert table.thin_data.tolist() == [False, True]
    assert table.std_error[1] > 5 * table.std_error[0]
    with pytest.warns(CatehalWarning, match="move no one's treatment where region = south"):
        fitted.linear_projection()


def test_a_first_stage_that_runs_the_other_way_in_a_subgroup_is_named():
    W, A, Y, Z = trial(3000, lambda W: np.where(W.region == "north", 0.6, -0.2), always=0.3)
    with pytest.warns(CatehalWarning, match="Monotonicity.*'region' = .?south"):
        estimator().fit(W, A, Y, instrument=Z)


def test_compliers_are_described_by_their_own_covariates():
    W, A, Y, Z = trial(6000, compliers=lambda W: 0.45 * (1 + W.x))
    row = estimator().fit(W, A, Y, instrument=Z).compliers().loc["x"]
    assert row.lower < 1 / 3 < row.upper  # E[x (1 + x)], for x uniform from -1 to 1
    assert row.everyone == pytest.approx(W.x.mean())


def test_the_instruments_labels_do_not_matter(model):
    W, A, Y, Z = trial()
    worded = estimator().fit(W, A, Y, instrument=np.where(Z, "a letter", "nothing"))
    pd.testing.assert_frame_equal(worded.ate(), model.ate())
    with pytest.warns(CatehalWarning, match="lowers the share"):
        flipped = estimator().fit(W, A, Y, instrument=1 - Z)
    assert flipped.ate().estimate.iloc[0] == pytest.approx(model.ate().estimate.iloc[0], abs=0.02)


def test_a_weighted_clustered_model_with_lost_outcomes_is_saved_whole(tmp_path):
    W, A, Y, Z = trial(900)
    rng = np.random.default_rng(1)
    design = {"sample_weight": rng.uniform(1, 3, 900), "groups": rng.integers(0, 150, 900)}
    Y = (Y > 0.5).astype(float).where(rng.random(900) < 0.75 + 0.2 * A)
    fitted = estimator(missing_outcome="adjust").fit(W, A, Y, instrument=Z, **design)
    fitted.save(tmp_path / "model")
    loaded = load(tmp_path / "model")
    for ask in (
        lambda m: m.ate(),
        lambda m: m.predict_interval(W[:9]),
        lambda m: m.first_stage_.group_effects("region"),
        lambda m: m.compliers(),
    ):
        pd.testing.assert_frame_equal(ask(loaded), ask(fitted))


def test_bad_input_is_refused_by_name(model):
    W, A, Y, Z = trial(200)
    with pytest.raises(ValueError, match=r"instrument.*must have two values, but has 3"):
        estimator().fit(W, A, Y, instrument=Z + A)
    with pytest.raises(ValueError, match="'offer' is the instrument itself"):
        estimator().fit(W.assign(offer=Z), A, Y, instrument=Z)
    with pytest.raises(ValueError, match="'took' is the treatment itself"):
        estimator().fit(W.assign(took=A), A, Y, instrument=Z)
    with pytest.raises(ValueError, match="scale"):
        model.ate(scale="ratio")


def test_series_may_share_an_index_beside_an_array():
    W, A, Y, Z = trial(400)
    X, Y = W[["x"]].to_numpy(), Y.mask(W.index % 10 == 0).to_numpy()
    model, index = estimator(missing_outcome="adjust"), np.arange(400)[::-1]
    expected = model.fit(X, A, Y, instrument=Z).ate()
    model.fit(X, pd.Series(A, index), pd.Series(Y, index), instrument=Z)
    pd.testing.assert_frame_equal(model.ate(), expected)
    with pytest.raises(ValueError, match="index of sample_weight differs from that of A"):
        model.fit(X, pd.Series(A, index), Y, instrument=Z, sample_weight=pd.Series(np.ones(400)))


def test_the_compliers_description_does_not_depend_on_the_outcome():
    W, A, Y, Z = trial(600, compliers=0.2)
    first, second = (
        estimator().fit(W, A, y, instrument=Z).compliers() for y in (Y, W.x.to_numpy()[::-1])
    )
    pd.testing.assert_frame_equal(first, second)


def test_groups_formed_from_the_treatment_taken_are_warned_of(model):
    with pytest.warns(CatehalWarning, match="depend on the treatment"):
        model.group_effects(trial()[1] * (np.arange(1500) % 4 > 0))


def test_the_chance_of_the_other_value_is_warned_of_even_if_its_mean_fits():
    W, A, Y, Z = trial(n=600)
    chance = np.where(np.random.default_rng(1).random(600) < 0.2 + 0.6 * Z, 0.8, 0.2)
    with pytest.warns(CatehalWarning, match="known propensity averages .* in some rows"):
        estimator().fit(W, A, Y, instrument=Z, propensity=1 - chance)


def test_censoring_may_depend_on_the_treatment_that_was_taken():
    """The treatment does nothing. Those who refuse it are frail, and soon lost to follow-up."""
    rng, n = np.random.default_rng(0), 3000
    Z, is_keen = rng.random(n) < 0.5, rng.random(n) < 0.6
    time = rng.geometric(np.where(is_keen, 0.05, 0.4))
    lost = rng.geometric(np.where(Z & ~is_keen, 0.5, 0.02))
    fitted = estimator(outcome_learner=None, horizon=4, survival="risk", cv=2).fit(
        rng.integers(2, size=n),
        Z & is_keen,
        np.minimum(time, lost),
        instrument=Z,
        event=time <= lost,
        propensity=0.5,
    )
    assert fitted.ate().estimate.item() == pytest.approx(0, abs=0.07)
    assert "Independent censoring" in str(fitted.summary())
