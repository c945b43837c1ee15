from dataclasses import replace

import cheap
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.base import BaseEstimator
from sklearn.linear_model import LinearRegression

from catehal import CATEEstimator, HALRegressor
from catehal.simulation import CATE_DESIGNS, REGRESSION_DESIGNS, RegressionDesign, simulate

FLAT = RegressionDesign("flat", lambda rng, n: rng.uniform(size=(n, 1)), lambda X: 0 * X[:, 0])


class BiasedMean(BaseEstimator):
    """At n = 100 it is off by one standard error, and claims half the true one."""

    n_fits, stop_at = 0, None

    def __init__(self, random_state=None):
        self.random_state = random_state

    def fit(self, X, y):
        BiasedMean.n_fits += 1
        if BiasedMean.n_fits == BiasedMean.stop_at:
            raise KeyboardInterrupt
        self.mean_ = y.mean()
        return self

    def predict(self, X, **options):
        return np.full(len(X), self.mean_ + 0.03)

    def predict_interval(self, X, conservative=False, **options):
        value, half = np.full(len(X), self.mean_ + 0.1), 0.098 * (1 + conservative)
        columns = {"estimate": value, "std_error": 0.05}
        return pd.DataFrame(columns | {"lower": value - half, "upper": value + half})


def test_measures_match_a_case_with_known_answers():
    table = simulate(FLAT, 100, runs=800, estimator=BiasedMean(), points=2).set_index("measure")
    error = stats.norm(0.1, 0.1)
    expected = {
        "bias": 0.1,
        "regularisation_bias": 0.07,
        "projection_bias": 0.03,
        "bias_over_sd": 1.0,
        "rmse": 0.1 * np.sqrt(2),
        "width_over_oracle": 0.5,
        "coverage": error.cdf(0.098) - error.cdf(-0.098),
        "conservative_coverage": error.cdf(0.196) - error.cdf(-0.196),
        "oracle_coverage": error.cdf(0.196) - error.cdf(-0.196),
        "interval_score": 0.196 + 40 * error.expect(lambda e: max(abs(e) - 0.098, 0)),
    }
    for name, value in expected.items():
        assert table.value[name] == pytest.approx(value, abs=3.5 * table.mc_error[name] + 1e-9), (
            name
        )
    assert table.mc_error["bias"] == pytest.approx(0.1 / np.sqrt(800), rel=0.25)


def test_a_stopped_study_resumes_to_the_same_table(tmp_path, monkeypatch):
    options = {"n": 100, "runs": 10, "estimator": BiasedMean(), "by_point": True}
    expected = simulate(FLAT, **options)
    monkeypatch.setattr(BiasedMean, "n_fits", 0)
    monkeypatch.setattr(BiasedMean, "stop_at", 7)
    with pytest.raises(KeyboardInterrupt):
        simulate(FLAT, folder=tmp_path, **options)
    assert simulate(FLAT, folder=tmp_path, **options).equals(expected)
    assert BiasedMean.n_fits == 11
    changed = RegressionDesign("flat", FLAT.covariates, lambda X: X[:, 0])
    simulate(changed, folder=tmp_path, **options)
    assert BiasedMean.n_fits == 21


def test_processes_change_no_result():
    options = {"runs": 4, "estimator": HALRegressor(n_knots=4), "selectors": ["auto", "local"]}
    serial = simulate("scenario2_d1", 100, bands=True, **options)
    assert simulate("scenario2_d1", 100, bands=True, n_jobs=2, **options).equals(serial)
    assert not simulate("scenario2_d1", 100, bands=True, random_state=1, **options).equals(serial)


@pytest.mark.parametrize("name", CATE_DESIGNS)
def test_a_designs_draws_have_its_stated_effect(name):
    design = CATE_DESIGNS[name]
    if design.clusters is not None:
        design = replace(design, clusters=replace(design.clusters, number=20_000))
    (W, A, Y), keywords = design.draw(20_000, 0)
    g = design.propensity(W)
    score = (A - g) * (Y - design.baseline(W)) - g * (1 - g) * design.truth(W)
    score *= keywords.get("sample_weight", 1)
    assert abs(score.mean()) < 4 * stats.sem(score)


def test_a_survey_is_unrepresentative_until_it_is_weighted():
    (W, _, _), keywords = CATE_DESIGNS["survey"].draw(5000, 0)
    assert W[:, 0].mean() > 0.3
    assert np.average(W[:, 0], weights=keywords["sample_weight"]) == pytest.approx(0, abs=0.08)
    with pytest.raises(ValueError, match="Scale `inclusion` up"):
        replace(CATE_DESIGNS["survey"], inclusion=lambda W, Y: 0 * Y + 0.001).draw(100, 0)


def test_a_cluster_shares_its_covariate_its_treatment_and_its_shock():
    design = CATE_DESIGNS["villages"]
    (W, A, Y), keywords = design.draw(40_000, 0)
    noise = Y - design.baseline(W) - (A - 0.5) * design.truth(W)
    by_cluster = pd.DataFrame({"shared": W[:, 0], "own": W[:, 1], "A": A, "noise": noise}).groupby(
        keywords["groups"]
    )
    assert by_cluster.nunique().max().tolist() == [1, 1000, 1, 1000]
    assert by_cluster.noise.mean().std() == pytest.approx(0.35, abs=0.1)


def test_the_ends_are_the_tenths_with_the_lowest_and_the_highest_truth():
    slope = RegressionDesign("slope", FLAT.covariates, lambda X: X[:, 0], noise=lambda rng, X: 0)
    points = np.r_[0.0, 0.6, np.full(17, 0.61), 0.62][:, None]  # the estimate is about 0.6 ± 0.1
    table = simulate(slope, 10_000, runs=2, estimator=BiasedMean(), points=points)
    value = table.set_index("measure").value
    assert (value["low_end_coverage"], value["high_end_coverage"]) == (0.5, 1.0)


def test_the_papers_designs_have_its_formulas():
    x = np.array([[1.0, 2.0, 1.0, 0.5, 3.0]])
    truths = [REGRESSION_DESIGNS[f"scenario{k}_d5"].truth(x)[0] for k in (1, 2, 3)]
    np.testing.assert_allclose(truths, [0.81, 1.11, 1 / (1 + np.exp(-1.5))])
    middle = np.array([[0.5, 0.5]])
    assert CATE_DESIGNS["paper"].truth(middle) == pytest.approx(0.025)
    assert CATE_DESIGNS["paper"].propensity(middle) == pytest.approx(
        (1 + stats.beta.cdf(0.5, 2, 4)) / 4
    )


def test_modifiers_that_leave_out_part_of_the_truth_are_refused():
    with pytest.raises(ValueError, match="another quantity"):
        simulate("weak", estimator=CATEEstimator(effect_modifiers=[0, 2]))


class KeepsACopy(LinearRegression):
    """Like CatBoost with `cat_features`, it copies a list, so scikit-learn cannot clone it."""

    def __init__(self, columns=()):
        super().__init__()
        self.columns = list(columns)


def test_a_learner_that_cannot_be_cloned_can_be_simulated():
    tables = [
        simulate("corner", 200, runs=2, points=5, estimator=cheap.estimator(outcome_learner=each))
        for each in (KeepsACopy([0]), LinearRegression())
    ]
    pd.testing.assert_frame_equal(*tables)
