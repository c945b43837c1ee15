import warnings

import numpy as np
import pytest
from sklearn.linear_model import LinearRegression, LogisticRegression

from catehal import CATEEstimator, HALRegressor
from catehal.simulation import simulate


class AsksForDefaults(CATEEstimator):
    """Leaves "auto" unsaid, so that the test follows whatever the default is."""

    def predict_interval(self, new, *, selector, **options):
        return super().predict_interval(
            new, **options, **({} if selector == "auto" else {"selector": selector})
        )


def test_default_intervals_cover_a_weak_effect_where_plain_cv_does_not():
    learners = {"outcome_learner": LinearRegression(), "propensity_learner": LogisticRegression()}
    options = {"estimator": AsksForDefaults(**learners), "selectors": ["auto", "cv"], "bands": True}
    table = simulate("weak", 1000, runs=30, **options).set_index(["selector", "measure"]).value
    assert table["auto", "coverage"] >= 0.93
    assert table["cv", "coverage"] < 0.9
    assert table["auto", "interval_score"] < 0.75  # grf's: the coverage is not bought with width
    assert table["auto", "band_coverage"] >= 0.9
    assert table["auto", "band_over_bonferroni"] < 1


@pytest.mark.parametrize(("design", "runs"), [("thin", 24), ("severity", 12)])
def test_default_intervals_cover_where_an_arm_is_rare(design, runs):
    """Without targeting, the low end is covered about half of the time."""
    learners = {"outcome_learner": LinearRegression(), "propensity_learner": LogisticRegression()}
    table = simulate(design, 1000, runs=runs, points=200, estimator=CATEEstimator(**learners))
    value = table.set_index("measure").value
    assert value["coverage"] >= 0.93
    assert min(value["low_end_coverage"], value["high_end_coverage"]) >= 0.75


def test_a_confounder_that_bends_in_its_tails_does_not_bias_the_average():
    errors = []
    for seed in range(8):
        rng = np.random.default_rng(seed)
        W = rng.normal(size=(1500, 3))
        A = rng.binomial(1, 1 / (1 + np.exp(0.8 - 0.5 * np.minimum(W[:, 0] ** 2, 5))))
        Y = 2 * W[:, 0] ** 2 + A + rng.normal(size=1500)
        model = CATEEstimator(hal=HALRegressor(n_knots=1, max_degree=1, cv=2), random_state=seed)
        with warnings.catch_warnings(action="ignore"):
            errors.append(model.fit(W, A, Y).ate().estimate.iloc[0] - 1)
    assert abs(np.mean(errors)) < 0.04  # twice the Monte Carlo error
