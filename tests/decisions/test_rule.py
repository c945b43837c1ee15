"""Treatment rules: whom they treat, how they print, and the honesty of their value."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from sklearn.dummy import DummyRegressor

import catehal
from catehal.decisions.goal import read_goal
from catehal.decisions.rule import learn_rule
from catehal.effects.held_out import folds_of

DEPTHS = pytest.mark.parametrize("max_depth", [None, 2])


def test_the_rule_treats_where_the_prediction_passes_the_cost(model, trial):
    arms = model.treatment_rule(cost=0.5).assign(trial[0])
    assert (arms == (model.predict(trial[0]) > 0.5)).all()


@DEPTHS
@pytest.mark.parametrize("options", [{}, {"cost": 0.5}, {"budget": 0.2}])
def test_intervals_cover_the_true_gains_of_the_rule(model, max_depth, options):
    level = 1 - 0.05 / 18  # the cases have eighteen intervals between them
    rule = model.treatment_rule(max_depth=max_depth, level=level, **options)
    rng = np.random.default_rng(1)
    W = pd.DataFrame({"age": rng.uniform(20, 80, 20_000), "score": rng.uniform(-2, 2, 20_000)})
    benefit, treated = (W.age - 50) / 15 - options.get("cost", 0), rule.assign(W)
    truth = np.array([np.mean((treated - p) * benefit) for p in (0, 1, treated.mean())])
    assert ((rule.gain.lower < truth) & (truth < rule.gain.upper)).all()
    assert rule.gain.lower[0] > 0
    values = rule.value.estimate
    assert list(values.index) == ["rule", 0, 1]
    net = model.arm_means().estimate.to_numpy() - [0, options.get("cost", 0)]
    assert values.to_numpy()[1:] == pytest.approx(net)
    assert rule.gain.estimate.to_numpy() == pytest.approx(
        values["rule"] - np.append(net, net @ rule.shares)
    )


@DEPTHS
def test_gains_are_plain_cluster_robust_means_of_the_chosen_scores(three_arms, max_depth):
    rule = three_arms.treatment_rule(cost={"a": 0.3, "b": 0.1}, max_depth=max_depth)
    study, chosen = three_arms._analysis.study, rule._rule.held_out_arms
    net, rows = three_arms._analysis.scores.by_arm - [0, 0.3, 0.1], chosen >= 0
    lottery, counted = net @ rule.shares.to_numpy(), study.counted
    scale = rows / np.average(rows, weights=study.weights)
    for arm, gain in enumerate(rule.gain.drop("random").itertuples()):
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
        assert gain.estimate == pytest.approx(fits[0].params[0])
        assert gain.std_error == pytest.approx(max(fit.bse[0] for fit in fits), rel=0.02)


@DEPTHS
def test_no_fold_is_judged_by_a_rule_that_its_own_or_later_outcomes_reach(three_arms, max_depth):
    analysis = three_arms._analysis
    goal = read_goal(analysis.rows, analysis.labels, budget=0.4, max_depth=max_depth)
    folds = folds_of(analysis)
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
    assert (rule.gain.loc[[1, "random"]] == [0, 0, 0, 0, 1]).all(axis=None)
    assert rule.value.loc["rule"].to_numpy() == pytest.approx(rule.value.loc[1].to_numpy(), 0.01)


@DEPTHS
def test_several_arms_get_their_own_rows_and_share_a_weighted_budget(three_arms, max_depth):
    rule = three_arms.treatment_rule(max_depth=max_depth)
    assert list(rule.assign({"x": [-1.2, 1.2]})) == ["b", "a"]
    assert list(rule.gain.index) == ["none", "a", "b", "random"]
    shares = three_arms.treatment_rule(max_depth=max_depth, budget=0.3).shares
    assert 0.28 < shares["a"] + shares["b"] <= 0.3
    pair = three_arms.compare("b", "a").treatment_rule(max_depth=max_depth)
    assert list(pair.assign({"x": [-1.2, 1.2]})) == ["b", "a"]


def test_ties_at_the_cut_off_are_drawn_by_lottery(fit):
    rng = np.random.default_rng(2)
    W, A = {"smoker": np.arange(400) % 2 == 0}, rng.binomial(1, 0.5, 400)
    model = fit(W, A, 2 * A * W["smoker"] + rng.normal(size=400), propensity=0.5)
    rule = model.treatment_rule(budget=0.2)
    with pytest.warns(catehal.CatehalWarning, match="lasting identifier"):
        arms = rule.assign(W)
    assert arms.sum() == arms[W["smoker"]].sum() == 80
    assert "40% of them, who are drawn by lottery" in " ".join(str(rule).split())
    people = pd.DataFrame(W, index=[f"p{k}" for k in range(400)])
    together = rule.assign(people)
    assert 60 < together.sum() < 100
    assert (rule.assign(people[::-1])[::-1] == together).all()
    assert [rule.assign(people.iloc[[k]])[0] for k in range(30)] == list(together[:30])


def test_tied_rows_that_differ_in_a_modifier_need_no_label(fit):
    rng = np.random.default_rng(2)
    W = pd.DataFrame({"smoker": np.arange(400) % 2 == 0, "x": rng.normal(size=400)})
    A = rng.binomial(1, 0.5, 400)
    model = fit(W, A, 2 * A * W["smoker"] + rng.normal(size=400), propensity=0.5)
    rule = model.treatment_rule(budget=0.2)
    together = rule.assign(W)
    assert together.sum() == 80
    assert [rule.assign(W.to_numpy(float)[[k]])[0] for k in range(30)] == list(together[:30])


def test_a_tree_whose_best_leaf_exceeds_the_budget_says_so(fit):
    rng = np.random.default_rng(2)
    W, A = {"smoker": np.arange(400) % 2 == 0}, rng.binomial(1, 0.5, 400)
    model = fit(W, A, 2 * A * W["smoker"] + rng.normal(size=400), propensity=0.5)
    with pytest.warns(catehal.CatehalWarning, match="treats no one.*budget=0.2.*max_depth"):
        assert model.treatment_rule(budget=0.2, max_depth=2).shares[1] == 0
    assert (
        model.treatment_rule(budget=0.2, max_depth=2, cost=9).shares[1] == 0
    )  # rightly, so silent


@pytest.fixture(scope="module")
def priced(fit, trial):
    """The cost of treatment is a covariate, and no modifier."""
    W = trial[0].assign(price=np.random.default_rng(4).uniform(0, 1, 1000))
    return W, fit(W, *trial[1:], {"effect_modifiers": ["age"]}, propensity=0.5)


def test_each_row_is_treated_if_its_benefit_passes_its_own_cost(priced):
    W, model = priced
    rule = model.treatment_rule(cost="price")
    assert (rule.assign(W) == (model.predict(W) > W.price)).all()
    assert (rule.assign(W.to_numpy()) == rule.assign(W)).all()
    net = model.arm_means().estimate[1] - W.price.mean()
    assert rule.value.estimate[1] == pytest.approx(net)
    with pytest.raises(ValueError, match="needs 'price' too"):
        rule.assign(W[["age"]])


@DEPTHS
def test_a_budget_limits_the_sum_of_the_costs(priced, max_depth):
    W, model = priced
    rule = model.treatment_rule(cost="price", budget=0.1, max_depth=max_depth)
    treated = rule.assign(W) == 1
    assert 0.095 < W.price[treated].sum() / W.price.sum() <= 0.1
    truth = np.mean(treated * ((W.age - 50) / 15 - W.price))
    assert rule.gain.lower[0] < truth < rule.gain.upper[0]
    if max_depth is None:
        worth = model.predict(W) / W.price
        assert worth[treated].min() > worth[~treated].max()


def test_no_leaf_is_smaller_than_min_leaf(model):
    def leaves(**options):
        text = str(model.treatment_rule(max_depth=2, **options))
        return [float(share) for share in re.findall(r"  \(([\d.]+)%\)", text)]

    assert min(leaves()) < 15 <= min(leaves(min_leaf=150))


@pytest.mark.parametrize("level", [0.5, 0.9, 0.99])
def test_p_values_agree_with_the_limits(three_arms, level):
    rules = [three_arms.treatment_rule(cost=cost, level=level) for cost in (0, 2, 2.5)]
    table = pd.concat([part for rule in rules for part in (rule.value, rule.gain)])
    assert table.columns[-1] == "p_value"
    assert ((table.p_value < 1 - level) == ((table.lower > 0) | (table.upper < 0))).all()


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
        ({"cost": "agee"}, "Did you mean 'age'"),
        ({"cost": "score", "budget": 0.5}, "no cost can be negative"),
        ({"min_leaf": 5}, "min_leaf is for a tree"),
        *(({"min_leaf": bad, "max_depth": 1}, "from 1 to 500") for bad in (0, 0.1, 501, True)),
        ({"level": 95}, "level=95"),
    ],
)
def test_bad_options_are_refused(model, options, message):
    with pytest.raises(ValueError, match=message):
        model.treatment_rule(**options)
