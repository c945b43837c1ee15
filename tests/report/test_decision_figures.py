"""The plots of a rule, a ranking and a sensitivity analysis show the numbers in their tables."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from sklearn.linear_model import LinearRegression, LogisticRegression

from catehal import CATEEstimator, HALRegressor
from catehal.report.figures.contour import draw_contour
from catehal.report.figures.rule import draw_rule
from catehal.report.figures.toc import draw_toc


@pytest.fixture(scope="module")
def three_arms():
    rng, n = np.random.default_rng(0), 450
    x, A = rng.normal(size=n), pd.Series(rng.choice(["$a^$", "b", "none"], n), name="_arm")
    Y = pd.Series((A == "b") * (x - 1) + rng.normal(size=n), name=r"$\cost$")
    return CATEEstimator(
        outcome_learner=LinearRegression(),
        propensity_learner=LogisticRegression(),
        hal=HALRegressor(n_knots=3),
        random_state=0,
    ).fit({"x": x}, A, Y, control="none")


def drawn(draw, result):
    ax = draw(Figure().add_subplot(), result)
    ax.figure.draw_without_rendering()  # which fails if a user's text is read as mathematics
    return ax


def test_the_rules_plot_shows_its_gains_and_the_direction(three_arms):
    rule = three_arms.treatment_rule(higher_is_better=False)
    ax = drawn(draw_rule, rule)
    limits = np.array(ax.collections[0].get_segments())[..., 0]
    assert limits == pytest.approx(rule.gain[["lower", "upper"]].to_numpy())
    assert "lower is better" in ax.get_xlabel()


def test_each_arm_has_its_targeting_curve(three_arms):
    ranking = three_arms.ranking("x")
    ax = drawn(draw_toc, ranking)
    assert ax.lines[1].get_ydata() == pytest.approx(ranking.curve.loc["b", "estimate"].to_numpy())
    assert len(ax.get_legend().get_texts()) == 3
    assert "higher" in ax.get_ylabel()


def test_the_bound_is_zero_along_its_marked_contour(three_arms):
    pair = three_arms.compare("b", "none")
    ax = drawn(draw_contour, pair.sensitivity())
    (line,) = (line for line in ax.lines if line.get_label() == "Upper bound is 0")
    for treatment_r2, outcome_r2 in line.get_xydata()[[-1, -20]]:
        bounds = pair.sensitivity(outcome_r2=outcome_r2, treatment_r2=treatment_r2).bounds
        assert bounds.upper_bound.iloc[0] == pytest.approx(0, abs=1e-9)
