"""One question has one answer: on any scale, in any batch, in any units, and once saved."""

import cheap
import numpy as np
import pandas as pd
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from scipy.special import expit, logit
from sklearn.linear_model import LogisticRegression

from catehal import CATEEstimator, CatehalWarning, HALRegressor, load

pytestmark = pytest.mark.filterwarnings("ignore::catehal.CatehalWarning")
random_studies = given(
    seed=st.integers(0, 10_000),
    n_arms=st.sampled_from([2, 3]),
    is_clustered=st.booleans(),
)
quick = settings(
    max_examples=3, phases=[Phase.generate], deadline=None, derandomize=True, database=None
)


def fitted(seed, n_arms, is_clustered, kind, unit=1.0):
    """A strong effect that varies, so that fits near the ends of the outcome's range."""
    rng, n = np.random.default_rng(seed), 360
    W = pd.DataFrame({"x": rng.normal(size=n), "region": rng.choice(list("abc"), n)})
    A = rng.integers(0, n_arms, n)
    index = W.x + (A == 1) * (2 * (W.region == "a") + W.x) - (A == 2) * 2 * W.x
    Y, options, more = np.exp(index / 3 + rng.normal(0, 0.3, n)), {}, {}
    if kind == "binary":
        Y = 1.0 * (rng.random(n) < expit(index - 1))
    if kind == "time":
        end = rng.uniform(0.5, 6, n)
        Y, options, more = np.minimum(Y, end), {"horizon": 1.5 * unit}, {"event": end > Y}
    if is_clustered:
        more |= {"groups": rng.integers(0, 90, n), "sample_weight": rng.uniform(1, 3, n)}
    model = cheap.estimator(hal=HALRegressor(cv=3), **options)
    return model.fit(W, A, unit * Y, control=0, **more), W[:40].assign(x=np.linspace(-4, 4, 40))


@pytest.mark.parametrize("kind", ["numeric", "binary", "time"])
@quick
@random_studies
def test_every_scale_follows_from_the_same_means(kind, seed, n_arms, is_clustered):
    model, new = fitted(seed, n_arms, is_clustered, kind)
    table = model.arm_means(new)
    means = table.estimate.to_numpy().reshape(n_arms, -1)
    assert ((table.lower <= table.estimate) & (table.estimate <= table.upper)).all()
    assert means.min() >= 0
    assert means.max() <= {"numeric": np.inf, "binary": 1, "time": 1.5}[kind]
    # Far outside the data the arms can span the whole range, and a risk is then exactly zero.
    is_free = np.ptp(means, axis=0) < 0.999 * model._analysis.design.effect_limit
    for treated, control in [(1, 0), (0, 1), *[(2, 1), (1, 2)] * (n_arms == 3)]:
        pair, difference = model.compare(treated, control), means[treated] - means[control]
        np.testing.assert_allclose(pair.predict(new), difference, atol=1e-9)
        np.testing.assert_allclose(pair.predict_interval(new).estimate, difference, atol=1e-9)
        np.testing.assert_allclose(
            pair.arm_means(new).estimate, means[[control, treated]].ravel(), atol=1e-9
        )
        ratio = means[treated, is_free] / means[control, is_free]
        np.testing.assert_allclose(pair.predict(new, scale="ratio")[is_free], ratio, rtol=1e-6)
        np.testing.assert_allclose(pair.hal_.predict(new)[is_free], difference[is_free], atol=1e-9)
    if kind == "binary":
        odds = np.exp(logit(means[1, is_free]) - logit(means[0, is_free]))
        np.testing.assert_allclose(
            model.compare(1, 0).predict(new, scale="odds_ratio")[is_free], odds, rtol=1e-6
        )
    new = new[is_free]
    differences, ratios = model.predict_interval(new), model.predict_interval(new, scale="ratio")
    assert (differences.lower > 0).equals(ratios.lower > 1)
    assert (differences.upper < 0).equals(ratios.upper < 1)


QUESTIONS = {
    "difference": lambda model, new: model.predict_interval(new),
    "ratio": lambda model, new: model.predict_interval(new, scale="ratio"),
    "local": lambda model, new: model.predict_interval(new, selector="local"),
    "means": lambda model, new: model.arm_means(new),
    "contrast": lambda model, new: model.contrast(new, {"x": [0.0], "region": ["a"]}),
    "curve": lambda model, new: model.effect_curve("x", at=new.x, simultaneous=False),
}


@pytest.mark.parametrize("kind", ["numeric", "binary"])
@settings(quick, max_examples=2)
@random_studies
def test_an_answer_depends_on_neither_its_batch_nor_saving(
    kind, tmp_path_factory, seed, n_arms, is_clustered
):
    model, new = fitted(seed, n_arms, is_clustered, kind)
    model, path = (
        model.compare(1, n_arms - 1 if n_arms > 2 else 0),
        tmp_path_factory.mktemp("m") / "model",
    )
    model.save(path)
    loaded = load(path)
    for name, ask in QUESTIONS.items():
        together = ask(model, new).iloc[:, :4].to_numpy().reshape(-1, len(new), 4)
        np.testing.assert_allclose(
            ask(loaded, new).iloc[:, :4], together.reshape(-1, 4), 1e-7, err_msg=name
        )
        for row in (0, 17):
            alone = ask(model, new[row : row + 1]).iloc[:, :4]
            np.testing.assert_allclose(alone, together[:, row], 1e-7, 1e-10, err_msg=name)


@settings(quick, max_examples=2)
@random_studies
def test_answers_follow_the_outcomes_units(seed, n_arms, is_clustered):
    model, new = fitted(seed, n_arms, is_clustered, "numeric")
    in_grams = fitted(seed, n_arms, is_clustered, "numeric", unit=1024.0)[0]
    averages = {"ate": lambda m, _: m.ate(), "groups": lambda m, _: m.group_effects("region")}
    for name, ask in (QUESTIONS | averages).items():
        expected = ask(model, new).iloc[:, :4] * (1 if name == "ratio" else 1024)
        np.testing.assert_allclose(
            ask(in_grams, new).iloc[:, :4], expected, 1e-4, 1e-6, err_msg=name
        )


def test_a_wrong_outcome_model_does_not_bias_risks_or_ratios_in_a_trial():
    rng, n = np.random.default_rng(0), 20_000
    x, A = rng.normal(size=n), rng.binomial(1, 0.5, n)
    Y = rng.random(n) < expit((0.9 - 0.45 * A) * x**2 - 3.5)
    model = CATEEstimator(outcome_learner=cheap.LogisticRegression(), cv=2, random_state=0)
    model.fit({"x": x}, A, Y, propensity=0.5)
    new = {"x": [0, 2]}
    risks = expit(np.outer([0.9, 0.45], [0, 4]) - 3.5)
    for table, truth in [
        (model.arm_means(new), risks.ravel()),
        (model.predict_interval(new, scale="ratio"), risks[1] / risks[0]),
    ]:
        assert ((table.lower < truth) & (truth < table.upper)).all()
        np.testing.assert_allclose(table.estimate, truth, rtol=0.25)


def test_a_small_subgroups_ratio_is_no_surer_than_its_difference():
    A = np.r_[[1] * 5, [0] * 34, np.arange(400) % 2]
    Y = np.r_[1, [0] * 4, [1] * 14, [0] * 20, np.arange(400) // 2 % 3 == 0]
    model = cheap.estimator().fit({"small": np.arange(439) < 39}, A, Y)
    difference = model.group_effects("small").loc[True]
    ratio = model.group_effects("small", scale="ratio").loc[True]
    assert difference.lower < 0 < difference.upper
    assert ratio.lower < 0.15  # Katz's limits for 1 of 5 against 14 of 34 are 0.08 and 2.9
    assert ratio.upper > 2


def test_a_risk_difference_is_shrunk_towards_a_constant_odds_ratio():
    rng, n = np.random.default_rng(0), 3000
    x, A = rng.uniform(-2, 2, n), rng.binomial(1, 0.5, n)
    Y = rng.random(n) < expit(1.2 * x - 2.2 - 0.5 * A)
    model = CATEEstimator(outcome_learner=cheap.LogisticRegression(), cv=2, random_state=0)
    table = model.fit({"x": x}, A, Y, propensity=0.5).predict_interval({"x": [-1.8, 1.8]})
    truth = expit(np.array([-2.16, 2.16]) - 2.7) - expit(np.array([-2.16, 2.16]) - 2.2)
    assert ((table.lower < truth) & (truth < table.upper)).all()
    assert table.lower[0] > -0.03  # the untreated risk there is 0.013, and the average effect -0.05


def test_a_difference_that_gives_way_keeps_the_width_of_its_limits():
    rng = np.random.default_rng(0)
    x, A = rng.normal(size=300), rng.integers(0, 3, 300)
    Y = rng.random(300) < expit(3 * x * np.array([0.5, 1, -1])[A])
    model, new = cheap.estimator().fit({"x": x}, A, Y, control=0), {"x": np.linspace(-3, 3, 25)}
    table = model.predict_interval(new, level=0.999)
    margin = 3.29 * table.std_error
    np.testing.assert_allclose(table.upper, np.minimum(table.estimate + margin, 1), atol=0.02)
    np.testing.assert_allclose(table.lower, np.maximum(table.estimate - margin, -1), atol=0.02)

    as_fitted = np.column_stack([model.hal_[arm].predict(new) for arm in (1, 2)]).clip(-1, 1)
    assert np.abs(model.predict(new) - as_fitted).max() > 0.05
    model._analysis.record["keeps_differences"] = True  # as in a model of format version 3
    np.testing.assert_allclose(model.predict(new), as_fitted)


@pytest.mark.parametrize("n_arms", [2, 3])
def test_a_contrast_is_the_difference_of_predictions_where_the_range_binds(n_arms):
    rng = np.random.default_rng(0)
    x, A = rng.uniform(-2, 2, 300), rng.integers(0, n_arms, 300)
    Y = rng.random(300) < expit(3 * x * np.array([-1 if n_arms == 2 else 0, 1, -1])[A])
    model = cheap.estimator().fit({"x": x}, A, Y, control=0)
    new, reference = {"x": np.linspace(-2, 2, 25)}, {"x": [0.1]}
    with pytest.warns(CatehalWarning, match="the largest possible effect"):
        expected = model.predict(new) - model.predict(reference)
    table = model.contrast(new, reference)
    np.testing.assert_allclose(table.estimate, expected.T.ravel(), atol=1e-12)
    assert ((table.lower < table.estimate) & (table.estimate < table.upper)).all()


def test_a_constant_risk_difference_is_covered_where_the_risk_is_low():
    covered = []
    for seed in range(8):
        rng = np.random.default_rng(seed)
        x, A = rng.normal(size=2000), rng.binomial(1, 0.5, 2000)
        Y = rng.random(2000) < 0.8 * expit(1.5 * x - 2.5) + 0.05 * A
        model = cheap.estimator(outcome_learner=LogisticRegression(), hal=HALRegressor(cv=3))
        row = model.fit({"x": x}, A, Y, propensity=0.5).predict_interval({"x": [-2]}).iloc[0]
        covered.append(row.lower < 0.05 < row.upper)
    assert sum(covered) >= 7
