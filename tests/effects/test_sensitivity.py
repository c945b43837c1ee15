"""Bounds under unmeasured confounding, against their formulas and a confounder that is hidden."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from scipy.stats import norm
from sklearn.linear_model import LinearRegression, LogisticRegression

import catehal
from catehal import CATEEstimator, HALRegressor
from catehal.effects.sensitivity import variances


def fit(W, A, Y, options=None, **design):
    quick = {
        "outcome_learner": LinearRegression(),
        "propensity_learner": LogisticRegression(),
        "hal": HALRegressor(n_knots=3, max_degree=1),
    }
    return CATEEstimator(random_state=0, **quick | (options or {})).fit(W, A, Y, **design)


def draw(n, seed=0):
    rng = np.random.default_rng(seed)
    W = pd.DataFrame(rng.uniform(-1.7, 1.7, (n, 3)), columns=["income", "age", "noise"])
    A = rng.binomial(1, expit(0.7 * W.income + 0.3 * W.age))
    return W, A, (A / 2 + W.income / 2 + W.age + rng.normal(size=n)).to_numpy()


@pytest.fixture(scope="module")
def data():
    return draw(600)


@pytest.fixture(scope="module")
def model(data):
    return fit(*data)


def plain_bounds(model, A, Y, target, weights, outcome_r2=0.1, treatment_r2=0.2):
    def mean(values):
        return np.average(values, weights=weights)

    g, Q = model.propensity_, model.outcome_predictions_
    residuals, effect = Y - np.where(A, Q[:, 1], Q[:, 0]), Q[:, 1] - Q[:, 0]
    member, tilt = {
        "all": (np.ones(len(A)), 1),
        "treated": (A, g),
        "control": (1 - A, 1 - g),
        "overlap": ((A - g) ** 2, g * (1 - g)),
    }[target]
    alpha = tilt * (A / g - (1 - A) / (1 - g)) / mean(member)
    estimate = mean(member * effect) / mean(member) + mean(alpha * residuals)
    nu2 = mean(2 * member * tilt / (g * (1 - g)) / mean(member) ** 2 - alpha**2)
    bias = np.sqrt(mean(residuals**2) * nu2 * outcome_r2 * treatment_r2 / (1 - treatment_r2))
    return np.array([estimate - bias, estimate + bias])


@pytest.mark.parametrize("target", ["all", "treated", "control", "overlap"])
def test_bounds_match_their_formula_and_limits_its_finite_differences(model, data, target):
    (_, A, Y), n = data, 600
    found = model.sensitivity(outcome_r2=0.1, treatment_r2=0.2, target=target).bounds.loc[target]
    bounds = plain_bounds(model, A, Y, target, np.ones(n))
    assert [found.lower_bound, found.upper_bound] == pytest.approx(bounds)
    assert found.estimate == pytest.approx(model.ate(target).estimate.iloc[0])
    slopes = [
        (plain_bounds(model, A, Y, target, 1 + 1e-5 * row) - bounds) / 1e-5 for row in np.eye(n)
    ]
    margins = [found.lower_bound - found.lower, found.upper - found.upper_bound]
    assert margins == pytest.approx(norm.ppf(0.95) * np.linalg.norm(slopes, axis=0), rel=0.004)


@pytest.mark.parametrize("sign", [1, -1])
def test_robustness_values_bring_the_bound_and_its_limit_to_zero(data, sign):
    model, side = fit(*data[:2], sign * data[2]), "lower" if sign > 0 else "upper"
    found = model.sensitivity()
    values = {f"{side}_bound": found.robustness_value, side: found.robustness_value_of_interval}
    for column, r2 in values.items():
        bounds = model.sensitivity(outcome_r2=r2, treatment_r2=r2).bounds
        assert bounds[column].iloc[0] == pytest.approx(0, abs=1e-9)
    assert f"at least {found.robustness_value:.1%} of" in " ".join(str(found).split())
    assert found.e_value is None


def test_a_finding_that_is_not_significant_needs_no_confounder(model, data):
    W, A, Y = data
    found = fit(W, A, Y - A * model.ate().estimate.iloc[0]).sensitivity()
    assert found.robustness_value_of_interval == 0
    assert "with no confounder at all" in " ".join(str(found).split())


def test_the_bound_at_a_hidden_confounders_own_strength_reaches_the_truth():
    W, A, Y = draw(6000, seed=1)
    full, blind = fit(W, A, Y), fit(W.drop(columns="income"), A, Y)
    long, short = variances(full._analysis, "all"), variances(blind._analysis, "all")
    found = blind.sensitivity(
        outcome_r2=1 - long.outcome / short.outcome,
        treatment_r2=1 - short.representer / long.representer,
    ).bounds.iloc[0]
    assert blind.ate().lower.iloc[0] > 0.7
    # The confounder acts almost linearly, which is the worst case, so the bound is nearly sharp.
    assert -0.1 < found.lower_bound - full.ate().estimate.iloc[0] < 0


def test_benchmarks_find_each_covariates_strength_without_the_users_learners(tmp_path):
    model = fit(*draw(1500), {"cv": 2})
    model.save(tmp_path / "model")
    loaded = catehal.load(tmp_path / "model")
    table = loaded.sensitivity(benchmark=["income", "noise", ["income", "age", "noise"]]).benchmarks
    assert list(table.index) == ["income", "noise", "income + age + noise"]
    # Income adds 0.24 to the residual variance, less what the treatment says of it.
    assert table.outcome_r2.to_numpy() == pytest.approx([0.22, 0, 1], abs=0.07)
    assert table.treatment_r2.to_numpy() == pytest.approx([0.12, 0, 0.14], abs=0.06)
    stated = model.sensitivity(**table.loc["income", ["outcome_r2", "treatment_r2"]]).bounds
    assert table.loc["income", stated.columns].to_numpy() == pytest.approx(
        stated.iloc[0].to_numpy()
    )
    strengths = ["outcome_r2", "treatment_r2"]
    tripled = loaded.sensitivity(benchmark="income", benchmark_multiple=3).benchmarks.iloc[0]
    assert list(tripled[strengths]) == pytest.approx(list(3 * table.loc["income", strengths]))
    stated = model.sensitivity(**tripled[strengths]).bounds.iloc[0]
    assert list(tripled[stated.index]) == pytest.approx(list(stated))
    with pytest.raises(ValueError, match="needs a covariate to be a multiple of"):
        model.sensitivity(benchmark_multiple=2)
    with pytest.raises(ValueError, match="benchmark_multiple=0 must be a positive number"):
        model.sensitivity(benchmark="income", benchmark_multiple=0)


def test_one_row_with_an_unlikely_arm_does_not_make_a_benchmark_strong():
    rng = np.random.default_rng(0)
    W = pd.DataFrame(rng.normal(size=(1000, 2)), columns=["income", "age"])
    A = rng.binomial(1, expit(0.7 * W.income + 0.4 * W.age - 0.8))
    W.loc[0], A[0] = [-4.0, 4.0], 1  # only its age explains its treatment
    model = fit(W, A, A + W.age + rng.normal(size=1000))
    full, reduced = (
        np.sum(1 / LogisticRegression().fit(X, A).predict_proba(X)) for X in (W, W[["income"]])
    )
    strength = model.sensitivity(benchmark="age").benchmarks.treatment_r2.iloc[0]
    assert strength == pytest.approx(full / reduced - 1, abs=0.02)


@pytest.mark.parametrize("n_arms", [2, 3])
def test_a_benchmark_has_its_true_strength_in_each_weighted_population(n_arms):
    rng = np.random.default_rng(0)
    chances = {2: [[0.8, 0.2], [0.4, 0.6]], 3: [[0.6, 0.15, 0.25], [0.25, 0.45, 0.3]]}[n_arms]
    g, shares = np.array(chances), np.array([0.25, 0.75])  # by sex
    sex = np.repeat([0, 1], 1000)
    A = np.concatenate([np.repeat(range(n_arms), np.rint(1000 * row).astype(int)) for row in g])
    W, Y = {"sex": sex, "noise": rng.normal(size=2000)}, A + sex + rng.normal(size=2000)
    model = fit(W, A, Y, sample_weight=shares[sex], control=0).compare(1, 0)
    c, t = g[:, 0], g[:, 1]
    tilts = {"all": np.ones(2), "treated": t, "control": c, "overlap": t * c / (t + c)}
    for target, h in tilts.items():
        full = shares @ (h**2 * (1 / t + 1 / c)) / (shares @ h) ** 2
        truth = full / (1 / (shares @ t) + 1 / (shares @ c)) - 1
        table = model.sensitivity(benchmark=["sex", "noise"], target=target).benchmarks
        assert list(table.treatment_r2) == pytest.approx([truth, 0], rel=0.15, abs=0.01)


def test_a_benchmark_is_not_credited_with_the_sites_fixed_effects():
    rng, site = np.random.default_rng(2), np.arange(600) // 20
    level, x = rng.uniform(-1, 1, 30)[site], rng.normal(size=600)
    W, A = {"x": x, "noise": rng.integers(2, size=30)[site]}, rng.binomial(1, 0.5 + level / 5)
    model = fit(W, A, 3 * level + x + A + rng.normal(size=600), {"cv": 2}, groups=site)
    assert model._analysis.record["fixed_effects"]
    assert model.sensitivity(benchmark="noise").benchmarks.outcome_r2.iloc[0] < 0.03


def test_weights_count_as_copies_of_rows(data):
    weights = 1 + np.arange(600) % 3
    model = fit(*data, sample_weight=weights, groups=np.arange(600) // 10)
    found = model.sensitivity(outcome_r2=0.1, treatment_r2=0.2, target="treated").bounds.iloc[0]
    expected = plain_bounds(model, *data[1:], "treated", weights)
    assert [found.lower_bound, found.upper_bound] == pytest.approx(expected)


def test_a_third_arms_noise_does_not_reach_a_pairs_bounds(data):
    (W, A, Y), third = data, np.arange(600) % 3 == 0
    quiet, noisy = (
        fit(W, np.where(third, 2, A), np.where(third, scale * Y, Y), control=0).sensitivity()
        for scale in (1, 5)
    )
    pd.testing.assert_frame_equal(quiet.bounds.loc[1], noisy.bounds.loc[1])
    assert list(quiet.robustness_value.index) == [1, 2]


@pytest.mark.parametrize("protective", [False, True])
def test_the_e_value_is_that_of_the_risk_ratio(data, protective):
    W, A, Y = data
    model = fit(W, 1 - A if protective else A, (Y > 0.5).astype(int))
    ratio, found = model.ate(scale="ratio").iloc[0], model.sensitivity()
    ratios = 1 / ratio[["estimate", "upper"]] if protective else ratio[["estimate", "lower"]]
    expected = ratios + np.sqrt(ratios * (ratios - 1))
    assert [found.e_value, found.e_value_of_interval] == pytest.approx(list(expected))


def test_with_no_censoring_survivals_e_value_is_that_of_the_event(data):
    W, A, Y = data
    options = {"horizon": 1.0, "survival": "probability"}
    survival = fit(W, A, np.exp(-Y), options, event=np.ones(600)).sensitivity()
    event = fit(W, A, (Y >= 0).astype(int)).sensitivity()
    assert survival.e_value == pytest.approx(event.e_value)
    assert survival.robustness_value == pytest.approx(event.robustness_value)


def test_drop_out_makes_the_bounds_wider(model, data):
    W, A, Y = data
    lost = fit(W, A, np.where(np.arange(600) % 3, Y, np.nan), {"missing_outcome": "adjust"})
    widths = [
        (own.bounds.upper_bound - own.bounds.lower_bound).iloc[0]
        for own in (model.sensitivity(), lost.sensitivity())
    ]
    assert widths[1] / widths[0] == pytest.approx(np.sqrt(1.5), abs=0.1)
    assert "not of drop-out" in " ".join(str(lost.sensitivity()).split())


def test_a_trial_is_refused(data):
    W, _, Y = data
    with pytest.raises(ValueError, match="randomised trial"):
        fit(W, np.arange(600) % 2, Y, {"propensity_learner": None}, propensity=0.5).sensitivity()


def test_propensity_scores_that_the_data_contradict_are_refused(model):
    scores = model._analysis.scores
    wrong = replace(scores.truncation, propensity=np.tile([0.99, 0.01], (1, 600, 1)))
    with pytest.raises(ValueError, match="cannot be estimated"):
        design = replace(model._analysis.design, scores=replace(scores, truncation=wrong))
        variances(model._analysis.with_design(design), "all")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        *(({"outcome_r2": bad}, "outcome_r2=.* share") for bad in (-0.1, 3, np.nan, "a", None)),
        ({"treatment_r2": 1}, "treatment_r2=1 .* below 1"),
        ({"target": "att"}, "target='att' is not an option"),
        ({"benchmark": "incme"}, "benchmark: 'incme' .* Did you mean 'income'"),
        ({"benchmark": []}, "benchmark is empty"),
        ({"benchmark": ["age", []]}, "benchmark is empty"),
        ({"benchmark": 0.5}, "benchmark: 0.5 is not among"),
    ],
)
def test_bad_options_are_refused(model, options, message):
    with pytest.raises(ValueError, match=message):
        model.sensitivity(**options)
