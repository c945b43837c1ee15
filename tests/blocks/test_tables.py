"""Tables from blocks against plain arithmetic on all the blocks' scores, taken together."""

import pickle
import zipfile

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from sklearn.base import clone

from catehal import CatehalWarning, load

NEW = pd.DataFrame({"x": [-1.0, 0.0, 1.0], "region": ["e", "n", "w"]})


def with_scores(model, rows):
    """The rows, with each one's block and its score in each arm."""
    designs = model._analysis.blocks.each(lambda design: design)
    parts = [
        pd.DataFrame(each.scores.by_arm, each.study.index).add_prefix("arm").assign(block=number)
        for number, each in enumerate(designs)
    ]
    return rows.join(pd.concat(parts)).eval("effect = arm1 - arm0")


def assert_covers(table, truth):
    assert (abs(table.estimate - truth) < 3.5 * table.std_error).all()


@pytest.fixture(scope="module")
def surveyed(rows, fit):
    return fit(rows, sample_weight="weight", groups="village")


def test_the_average_and_its_error_are_those_of_all_the_rows(plain, rows):
    effect, answer = with_scores(plain, rows).effect, plain.ate().iloc[0]
    assert effect.count() == len(rows)
    assert answer.estimate == pytest.approx(effect.mean())
    assert answer.std_error == pytest.approx(effect.sem(), rel=0.01)


def test_blocks_of_a_sorted_table_are_alike(plain, rows):
    blocks = with_scores(plain, rows).groupby("block")
    assert len(blocks) == 3 and blocks.x.mean().abs().max() < 0.15
    assert blocks.region.value_counts(normalize=True).between(0.27, 0.4).all()


def test_partitions_change_nothing(plain, rows, fit):
    other = fit(dd.from_pandas(rows, 11))
    assert other.ate().equals(plain.ate())
    assert other.predict_interval(NEW).equals(plain.predict_interval(NEW))


def test_clusters_stay_whole_and_weights_keep_one_scale(surveyed, rows):
    data = with_scores(surveyed, rows)
    assert (data.groupby("village").block.nunique() == 1).all()
    robust = {"cov_type": "cluster", "cov_kwds": {"groups": data.village}}
    for table, formula in [
        (surveyed.ate(), "effect ~ 1"),
        (surveyed.group_effects("region"), "effect ~ 0 + region"),
        (surveyed.linear_projection(["region", "x"]), "effect ~ region + x"),
    ]:
        expected = smf.wls(formula, data, weights=data.weight).fit(**robust)
        assert_allclose(table.estimate, expected.params)
        assert_allclose(table.std_error, expected.bse, rtol=0.03)


def test_the_projection_is_least_squares_with_hc3(plain, rows):
    expected = smf.ols("effect ~ x", with_scores(plain, rows)).fit(cov_type="HC3")
    assert_allclose(plain.linear_projection("x").iloc[:, :2].T, [expected.params, expected.bse])


def test_quartiles_are_labelled_by_all_their_rows(plain, rows):
    table, data = plain.group_effects("x"), with_scores(plain, rows).sort_values("x")
    groups = data.groupby(np.repeat(range(4), table.n))
    assert list(table.index) == [f"{group.min():.4g} to {group.max():.4g}" for _, group in groups.x]
    assert_allclose(table.estimate, groups.effect.mean())


def test_groups_may_come_from_outside_the_covariates(surveyed, rows):
    data = with_scores(surveyed, rows)
    table = surveyed.group_effects(dd.from_pandas(rows, 4).band)
    expected = smf.wls("effect ~ 0 + band", data, weights=data.weight).fit()
    assert list(table.index) == ["p", "q"]
    assert_allclose(table.estimate, expected.params)


def test_a_group_with_a_row_or_two_in_each_block_keeps_its_noise(plain, rows):
    data = with_scores(plain, rows)
    chosen = data.groupby("block").head(1).index.union(data[data.block == 0].index[::20])
    labels = pd.Series(np.where(rows.index.isin(chosen), "few", "rest"), name="by")
    answer = plain.group_effects(dd.from_pandas(labels, 4)).loc["few"]
    assert answer.estimate == pytest.approx(data.effect[chosen].mean())
    assert answer.std_error == pytest.approx(data.effect[chosen].sem(), rel=0.05)


@pytest.mark.parametrize("target", ["treated", "control", "overlap"])
def test_each_population_agrees_with_the_fit_in_memory(plain, rows, estimator, target):
    whole = estimator().fit(rows[["x", "region"]], rows.a, rows.y).ate(target).iloc[0]
    answer = plain.ate(target).iloc[0]
    assert abs(answer.estimate - whole.estimate) < 0.6 * whole.std_error
    assert answer.std_error == pytest.approx(whole.std_error, rel=0.1)


def test_conditional_effects_find_the_truth(plain):
    assert_covers(plain.predict_interval(NEW), 1 + NEW.x)
    assert_covers(plain.contrast(NEW, NEW.assign(x=NEW.x - 1)), 1)
    assert_covers(plain.arm_means(NEW).loc[1], 1 + 2 * NEW.x)
    curve = plain.effect_curve("x")
    assert_covers(curve, 1 + curve.index)
    assert plain.predict_interval(NEW).std_error.max() < 0.25
    assert_allclose(plain.predict(NEW), plain.predict_interval(NEW).estimate)
    at_levels = plain.effect_curve("region", at=["w", "e"])
    assert at_levels.estimate.equals(plain.group_effects("region").estimate[["w", "e"]])


@pytest.mark.parametrize("question", ["ranking", "evaluate_rule"])
def test_a_value_for_each_row_is_not_matched_with_a_random_block(plain, rows, question):
    with pytest.raises(ValueError, match="must name a column of W"):
        getattr(plain, question)(rows.x.to_numpy() > 0)


def test_blocks_are_as_precise_as_one_fit(plain, rows, estimator):
    whole = estimator().fit(rows[["x", "region"]], rows.a, rows.y)
    in_blocks, at_once = (model.predict_interval(rows).std_error.mean() for model in (plain, whole))
    assert in_blocks == pytest.approx(at_once, rel=0.2)


def test_a_population_holds_within_groups(plain, rows):
    data = with_scores(plain, rows)
    table = plain.group_effects("region", target="treated")
    assert_covers(table, 1 + data[data.a == 1].groupby("region").x.mean())


def test_blocks_keep_the_allowance_where_an_arm_is_absent(fit, estimator):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.random(4000), "z": rng.random(4000), "y": rng.normal(size=4000)})
    data["a"] = rng.binomial(1, 0.5 * (data.z < 0.3))
    model = estimator(propensity_learner=None, effect_modifiers=["x"])
    with pytest.warns(CatehalWarning):
        fit(data, model=model, block_rows=2000, covariates=("x", "z"))
        whole = clone(model).fit(data[["x", "z"]], data.a, data.y)
    new = {"x": [0.2, 0.5, 0.8]}
    assert_allclose(*(m.predict_interval(new).std_error for m in (model, whole)), rtol=0.25)


def test_a_ratio_is_that_of_the_pooled_risks(rows, fit, estimator):
    model = fit(rows, "ill", estimator(outcome_learner=None, effect_modifiers=["x"]))
    data = with_scores(model, rows)
    risks, answer = data[["arm0", "arm1"]].mean(), model.ate(scale="ratio").iloc[0]
    assert_allclose(model.arm_means().estimate, risks)
    assert answer.estimate == pytest.approx(risks.arm1 / risks.arm0)
    influence = data.arm1 / risks.arm1 - data.arm0 / risks.arm0
    assert answer.std_error == pytest.approx(influence.sem(), rel=0.01)
    table = model.predict_interval(NEW, scale="ratio", level=0.999)
    assert ((table.lower < 0.5) & (table.upper > 0.5)).all()
    spared = pd.Series(np.where((rows.a == 1) & (rows.ill == 1), "rest", rows.band))
    with pytest.warns(CatehalWarning) as caught:
        table = model.group_effects(dd.from_pandas(spared, 4), scale="ratio")
    assert (table.estimate[["p", "q"]] == 0).all() and (table.upper[["p", "q"]] < 0.05).all()
    assert any("no events" in str(warning.message) for warning in caught)


def test_several_arms_with_drop_out(rows, fit, estimator):
    rng = np.random.default_rng(1)
    data = rows.assign(a=rng.choice(["none", "high", "low"], len(rows)))
    data["y"] = data.a.map({"none": 0, "low": 1, "high": 3}) + rng.normal(size=len(rows))
    data.loc[rng.random(len(rows)) < 0.1, "y"] = np.nan
    shares = dict.fromkeys(["none", "low", "high"], 1 / 3)
    model = estimator(missing_outcome="adjust", effect_modifiers=["x"])
    fit(data, model=model, block_rows=1200, control="none", propensity=shares)
    assert_covers(model.ate(simultaneous=True), np.array([3, 1]))
    assert_covers(model.arm_means(), np.array([0, 3, 1]))
    assert_covers(model.compare("high", "low").ate(), 2)
    assert (
        model.predict(NEW).shape == (3, 2)
        and "missing at random" in model.summary().findings["Assumes"]
    )
    lazy = model.predict_interval(dd.from_pandas(NEW, 2)).compute()
    assert_allclose(lazy[lazy.arm == "low"].upper, model.predict_interval(NEW).loc["low"].upper)


def test_survival_is_pooled_and_its_curves_say_that_they_are_a_sample(rows, fit, estimator):
    rng = np.random.default_rng(2)
    event, lost = rng.geometric(np.where(rows.a, 0.1, 0.3)), rng.geometric(0.1, len(rows))
    data = rows.assign(y=np.minimum(event, lost), event=event <= lost)
    model = estimator(horizon=3, survival="probability", effect_modifiers=["x"])
    fit(data, model=model.set_params(outcome_learner=None), block_rows=1200, event="event")
    assert_covers(model.ate(), 0.9**3 - 0.7**3)
    with pytest.warns(CatehalWarning, match="random sample of 1,... of the 2,400 rows"):
        model.survival_curves()


def test_the_summary_counts_every_row(surveyed):
    findings = surveyed.summary().findings
    assert "2,400 weighted rows in 300 clusters" in findings["Data"]
    assert "evidence that it does, with x (" in findings["Does it vary?"]


def test_a_pickle_keeps_the_answers_that_need_no_rows(plain):
    copy = pickle.loads(pickle.dumps(plain))
    assert copy.ate().equals(plain.ate()) and str(copy.summary()) == str(plain.summary())
    assert copy.predict_interval(NEW).equals(plain.predict_interval(NEW))
    with pytest.raises(RuntimeError, match="needs the training rows"):
        copy.linear_projection()


@pytest.mark.parametrize("y", ["y", "ill"])
def test_a_saved_model_holds_no_row_and_keeps_its_answers(rows, fit, estimator, tmp_path, y):
    model = fit(rows.assign(x=rows.x.round(2)), y, estimator(outcome_learner=None), 1200)
    scale = "ratio" if y == "ill" else "difference"
    questions = [
        lambda m: m.ate("treated", scale=scale),
        lambda m: m.arm_means(target="overlap"),
        lambda m: m.group_effects("x"),
        lambda m: m.predict_interval(NEW, scale=scale, conservative=True),
        lambda m: m.contrast(NEW, NEW[:1]),
    ]
    answers = [ask(model) for ask in questions]
    model.save(tmp_path / "model")
    loaded = load(tmp_path / "model")
    assert all(ask(loaded).equals(answer) for ask, answer in zip(questions, answers, strict=True))
    assert str(loaded.summary()) == str(model.summary())
    lazy = loaded.predict_interval(dd.from_pandas(NEW, 2), scale=scale, conservative=True)
    pd.testing.assert_frame_equal(lazy.compute(), answers[3])
    with zipfile.ZipFile(tmp_path / "model") as file:
        arrays = [np.load(file.open(name)) for name in file.namelist() if name.endswith(".npy")]
    assert max(max(array.shape) for array in arrays) < 500
    for needs_rows in loaded.linear_projection, loaded.diagnostics:
        with pytest.raises(RuntimeError, match="needs the training rows"):
            needs_rows()
