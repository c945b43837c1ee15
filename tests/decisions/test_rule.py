"""Treatment rules: whom they treat, how they print, and the honesty of their value."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from sklearn.dummy import DummyRegressor

import catehal
from catehal.decisions.goal import read_goal
from catehal.decisions.rule import learn_rule
from catehal.decisions.sequence import sequence_of

DEPTHS = pytest.mark.parametrize("max_depth", [None, 2])


def test_the_rule_treats_where_the_prediction_passes_the_cost(model, trial):
    arms = model.treatment_rule(cost=0.5).assign(trial[0])
    assert (arms == (model.predict(trial[0]) > 0.5)).all()


@DEPTHS
@pytest.mark.parametrize("options", [{}, {"cost": 0.5}, {"budget": 0.2}])
def test_intervals_cover_the_true_gains_of_the_rule(model, max_depth, options):
    level = 1 - 0.05 / 12  # the cases have twelve intervals between them
    rule = model.treatment_rule(max_depth=max_depth, level=level, **options)
    rng = np.random.default_rng(1)
    W = pd.DataFrame({"age": rng.uniform(20, 80, 20_000), "score": rng.uniform(-2, 2, 20_000)})
    benefit, treated = (W.age - 50) / 15 - options.get("cost", 0), rule.assign(W)
    truth = np.array([np.mean(treated * benefit), np.mean((treated - 1) * benefit)])
    assert ((rule.gain.lower < truth) & (truth < rule.gain.upper)).all()
    assert rule.gain.lower[0] > 0
    values = rule.value.estimate
    assert list(values.index) == ["rule", 0, 1]
    net = model.arm_means().estimate.to_numpy() - [0, options.get("cost", 0)]
    assert values.to_numpy()[1:] == pytest.approx(net)
    assert rule.gain.estimate.to_numpy() == pytest.approx(values["rule"] - values.to_numpy()[1:])


@DEPTHS
def test_gains_are_plain_cluster_robust_means_of_the_chosen_scores(three_arms, max_depth):
    rule = three_arms.treatment_rule(cost={"a": 0.3, "b": 0.1}, max_depth=max_depth)
    study, chosen = three_arms._analysis.study, rule._rule.held_out_arms
    net, rows = three_arms._analysis.scores.by_arm - [0, 0.3, 0.1], chosen >= 0
    lottery, counted = net @ rule.shares.to_numpy(), study.counted
    scale = rows / np.average(rows, weights=study.weights)
    for arm, found in enumerate(rule.gain.itertuples()):
        fits = [
            sm.WLS(
                (lottery + scale * (net[np.arange(study.n), arms] - lottery) - net[:, arm])[
                    counted
                ],
                np.ones(counted.sum()),
                study.weights[counted],
            ).fit(cov_type="cluster", cov_kwds={"groups": study.clusters[counted]})
            for arms in (chosen, rule._rule.arms)
        ]
        assert found.estimate == pytest.approx(fits[0].params[0])
        assert found.std_error == pytest.approx(max(fit.bse[0] for fit in fits), rel=0.02)


@DEPTHS
def test_no_fold_is_judged_by_a_rule_that_its_own_or_later_outcomes_reach(three_arms, max_depth):
    analysis = three_arms._analysis
    goal, folds = read_goal(analysis.labels, 0, 0.4, max_depth, True), sequence_of(analysis)
    counted = analysis.study.counted
    assert (
        pd.Series(folds[counted]).groupby(analysis.study.clusters[counted]).nunique() == 1
    ).all()
    scores = replace(
        analysis.scores, stand_in=analysis.scores.stand_in * np.where(folds < 2, 1, -9)
    )
    fits = {pair.fit_key(): pair.hal for pair in analysis.pairs()}
    before = learn_rule(analysis, goal).held_out_arms
    after = learn_rule(
        replace(analysis, design=replace(analysis.design, scores=scores), cache=fits), goal
    ).held_out_arms
    assert (before == after)[folds <= 2].all()
    assert (before != after)[folds > 2].any()


@DEPTHS
def test_lower_is_better_mirrors_the_rule_and_says_so(model, mirrored, trial, max_depth):
    higher = model.treatment_rule(cost=0.4, max_depth=max_depth)
    lower = mirrored.treatment_rule(cost=0.4, max_depth=max_depth, higher_is_better=False)
    assert (higher.assign(trial[0]) == lower.assign(trial[0])).all()
    assert lower.value.estimate.to_numpy() == pytest.approx(-higher.value.estimate.to_numpy())
    assert lower.gain.lower.to_numpy() == pytest.approx(-higher.gain.upper.to_numpy())
    assert "Higher health is taken as better" in str(higher)
    assert "Lower pain is taken as better" in str(lower)


@DEPTHS
def test_a_rule_that_treats_everyone_gains_exactly_nothing_over_that(model, max_depth):
    rule = model.treatment_rule(cost={0: 100, 1: 0}, max_depth=max_depth)
    assert list(rule.shares) == [0, 1]
    assert (rule.gain.loc[1] == 0).all()
    assert rule.value.loc["rule"].to_numpy() == pytest.approx(rule.value.loc[1].to_numpy(), 0.01)


@DEPTHS
def test_several_arms_get_their_own_rows_and_share_a_weighted_budget(three_arms, max_depth):
    rule = three_arms.treatment_rule(max_depth=max_depth)
    assert list(rule.assign({"x": [-1.2, 1.2]})) == ["b", "a"]
    assert list(rule.gain.index) == ["none", "a", "b"]
    shares = three_arms.treatment_rule(max_depth=max_depth, budget=0.3).shares
    assert 0.28 < shares["a"] + shares["b"] <= 0.3
    pair = three_arms.compare("b", "a").treatment_rule(max_depth=max_depth)
    assert list(pair.assign({"x": [-1.2, 1.2]})) == ["b", "a"]


def test_ties_at_the_cut_off_are_drawn_by_lottery(fit):
    rng = np.random.default_rng(2)
    W, A = {"smoker": np.arange(400) % 2 == 0}, rng.binomial(1, 0.5, 400)
    model = fit(W, A, 2 * A * W["smoker"] + rng.normal(size=400), propensity=0.5)
    rule = model.treatment_rule(budget=0.2)
    assert rule.assign(W).sum() == rule.assign(W)[W["smoker"]].sum() == 80
    assert "40% of them, who are drawn by lottery" in " ".join(str(rule).split())


def test_a_tree_prints_in_the_covariates_own_names_and_units(fit):
    rng, n = np.random.default_rng(3), 600
    W = pd.DataFrame(
        {
            "region": rng.choice(["east", "north", "south", "west"], n),
            "joined": pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(10, size=n), "D"),
            "income": rng.choice([12_500, 13_500, 20_000, np.nan], n),
        }
    )
    helped = np.where(W.region.isin(["east", "south"]), W.joined > "2020-01-04", ~(W.income > 13e3))
    A = pd.Series(np.arange(n) % 2, name="drug")
    Y = (2 * A - 1) * (2 * helped - 1) + rng.normal(scale=0.01, size=n)
    with pytest.warns(catehal.CatehalWarning, match="income"):
        model = fit(W, A, Y, {"outcome_learner": DummyRegressor()}, propensity=0.5)
    rule = model.treatment_rule(max_depth=2)
    assert (rule.assign(W) == helped).all()
    for line in (
        "if region is east or south:",
        "    if joined <= 2020-01-04: drug = 0",
        "    if income <= 13000 or missing: drug = 1",
        "    if income > 13000: drug = 0",
    ):
        assert line in str(rule)


@DEPTHS
def test_a_loaded_model_gives_the_same_rule(three_arms, tmp_path, max_depth):
    three_arms.save(tmp_path / "model")
    loaded = catehal.load(tmp_path / "model").treatment_rule(max_depth=max_depth, budget=0.5)
    rule = three_arms.treatment_rule(max_depth=max_depth, budget=0.5)
    pd.testing.assert_frame_equal(loaded.value, rule.value)
    assert str(loaded) == str(rule)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        *(({"budget": bad}, "budget=.* largest share") for bad in (0, -0.1, 20, np.nan, "a", True)),
        *(({"max_depth": bad}, "max_depth=.* whole number") for bad in (0, 1.5, 99, "2", True)),
        *(
            ({"cost": bad}, "cost must be a finite")
            for bad in (np.inf, np.nan, "1", None, [0, "a"])
        ),
        ({"cost": [1, 2, 3]}, "length 3, but there are 2 arms"),
        ({"cost": {1: 1, "other": 2}}, "cost names 1, 'other', but the arms are 0, 1"),
        ({"cost": {0: 1}}, "Give a cost for each"),
        ({"higher_is_better": "no"}, "True or False"),
        ({"level": 95}, "level=95"),
    ],
)
def test_bad_options_are_refused(model, options, message):
    with pytest.raises(ValueError, match=message):
        model.treatment_rule(**options)
