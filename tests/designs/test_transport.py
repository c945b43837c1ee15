import cheap
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

from catehal import CatehalWarning, load

RNG = np.random.default_rng(0)
N = 1200
W = pd.DataFrame(
    {"region": RNG.choice(["a", "b", "c"], N, p=[0.6, 0.3, 0.1]), "x": RNG.normal(size=N)}
)
A = RNG.binomial(1, 0.5, N)
Y = 10 + A * W.region.map({"a": 0, "b": 1, "c": 4}) + W.x + RNG.normal(size=N)
NEW = pd.DataFrame({"region": RNG.choice(["b", "c"], 500), "unused": 1})


@pytest.fixture(scope="module")
def model():
    return cheap.estimator().fit(W, A, Y, propensity=0.5)


@pytest.fixture(scope="module")
def result(model):
    return model.transport(NEW)


def test_by_one_category_it_is_direct_standardisation(model, result):
    scores = pd.Series(model.pseudo_outcomes_).groupby(W.region)
    shares, means = NEW.region.value_counts(normalize=True), scores.mean()
    within = (shares**2 * scores.var() / scores.size()).sum()
    row = result.ate().loc["target"]
    assert row.estimate == pytest.approx((shares * means).sum(), abs=0.02)
    assert row.std_error**2 == pytest.approx(within + NEW.region.map(means).var() / 500, rel=0.15)
    assert result.effective_size == pytest.approx(1 / (shares**2 / scores.size()).sum(), rel=0.1)
    assert result.balance.after.abs().max() < 0.05 < result.balance.before.abs().min()


def test_groups_are_the_targets_own(model, result):
    table = result.group_effects("region")
    assert table.n.to_dict() == NEW.region.value_counts().to_dict()
    expected = model.group_effects("region").loc[["b", "c"]]
    np.testing.assert_allclose(table.estimate, expected.estimate, atol=0.05)
    np.testing.assert_allclose(table.std_error, expected.std_error, rtol=0.15)


def test_the_scales_agree_with_the_arms_means(result):
    control, treated = result.arm_means().estimate
    assert result.ate().estimate.iloc[0] == pytest.approx(treated - control)
    assert result.ate(scale="ratio").estimate.iloc[0] == pytest.approx(treated / control)


def test_the_studys_own_rows_give_its_average_effect(model):
    np.testing.assert_allclose(
        model.transport(W).ate().iloc[0, :4], model.ate().iloc[0, :4], atol=0.03
    )


def test_survey_weights_choose_the_population_of_a_saved_model(model, tmp_path):
    model.save(tmp_path / "model")
    weights = np.where(NEW.region == "c", 9, 1)
    row = load(tmp_path / "model").transport(NEW, sample_weight=weights).ate().iloc[0]
    assert row.lower < np.average(np.where(NEW.region == "c", 4, 1), weights=weights) < row.upper
    assert row.lower > 3


def test_a_target_outside_the_study_is_warned_of_and_gets_wide_limits(model):
    with pytest.warns(CatehalWarning, match="lies outside the study.*'x'"):
        far = model.transport({"x": np.linspace(4, 6, 100)})
    assert far.effective_size < 30
    assert far.ate().std_error.iloc[0] > 1


def test_bad_targets_are_refused(model):
    with pytest.raises(ValueError, match="none of the study's covariates"):
        model.transport(NEW[["unused"]])
    with pytest.raises(ValueError, match="3 rows, too few"):
        model.transport(NEW[:3])
    with pytest.raises(ValueError, match="'d'"):
        model.transport(NEW.replace("c", "d"))
    with pytest.warns(CatehalWarning, match="'X', which was not taken for the covariate 'x'"):
        model.transport(NEW.assign(X=0))


def test_a_dask_target_is_read_by_name(model, result):
    pd.testing.assert_frame_equal(model.transport(dd.from_pandas(NEW, 2)).ate(), result.ate())


def test_the_text_names_the_measure_and_uses_the_labels():
    fitted = cheap.estimator(horizon=11, survival="risk").fit(
        W[:200], A[:200], Y[:200], event=np.ones(200), propensity=0.5, labels={"region": "Area"}
    )
    text = " ".join(str(fitted.transport(W[["region"]])).split())
    assert "on risk of the event by Y = 11" in text
    assert "by Area" in text


def test_many_gaps_in_the_target_are_warned_of_though_the_study_had_some():
    with pytest.warns(CatehalWarning, match="Missing values"):
        fitted = cheap.estimator().fit(W.x.mask(W.index < 60), A, Y, propensity=0.5)
    with pytest.warns(CatehalWarning, match="300 missing values. Those rows were given the effect"):
        fitted.transport(W.x.mask(W.index < 300))
