import cheap
import numpy as np
import pandas as pd
import pytest

import catehal
from catehal import CatehalWarning
from catehal.inputs.sampling import CovarianceSum, Sampling


def draw(seed=0, n_strata=15, size=30):
    """Two or three units in each stratum, numbered from 1. The effect differs much by stratum."""
    rng = np.random.default_rng(seed)
    cells = [(s, unit + 1) for s in range(n_strata) for unit in range(2 + (s % 5 == 0))]
    data = pd.DataFrame(np.repeat(cells, size, axis=0), columns=["stratum", "psu"])
    n, level = len(data), np.linspace(-3, 3, n_strata)[data.stratum]
    data = data.assign(x=rng.uniform(-1, 1, n), A=rng.binomial(1, 0.5, n), w=rng.uniform(1, 4, n))
    shock = np.repeat(rng.normal(0, 0.3, len(cells)), size)
    return data.assign(Y=data.A * level * (1 + data.x) + shock + rng.normal(size=n))


def fit(data, **changes):
    design = {"sample_weight": data.w, "groups": data.psu, "strata": data.stratum} | changes
    return cheap.estimator().fit(data[["x"]], data.A, data.Y, propensity=0.5, **design)


def plain_variance(influence, data, unit="psu"):
    """The textbook's variance of a total, with a lone unit taken about zero."""
    totals = pd.Series(influence).groupby([data.stratum, data[unit]]).sum()
    return sum(
        len(z) * z.var(ddof=1) if len(z) > 1 else z.iloc[0] ** 2 for _, z in totals.groupby(level=0)
    )


def plain_error(values, weights, data, unit="psu"):
    influence = weights * (values - np.average(values, weights=weights)) / weights.sum()
    return np.sqrt(plain_variance(influence, data, unit))


@pytest.fixture(scope="module")
def survey():
    data = draw()
    return data, fit(data), fit(data, strata=None, groups=10 * data.stratum + data.psu)


def test_averages_and_subgroups_have_the_textbook_variance_and_degrees_of_freedom(survey):
    data, model, _ = survey
    average = model.ate().iloc[0]
    assert average.std_error == pytest.approx(plain_error(model.pseudo_outcomes_, data.w, data))
    assert (average.upper - average.estimate) / average.std_error == pytest.approx(2.101, abs=1e-3)
    inside = (data.x > 0) & ((data.psu == 1) | (data.stratum > 3))  # some units have no such row
    expected = plain_error(model.pseudo_outcomes_, data.w * inside, data)
    assert model.group_effects(inside).std_error[True] == pytest.approx(expected)


def test_rows_are_the_units_where_there_are_no_groups():
    data = draw(size=8).reset_index()
    model = fit(data, groups=None)
    expected = plain_error(model.pseudo_outcomes_, data.w, data, "index")
    assert model.ate().std_error.iloc[0] == pytest.approx(expected)


QUESTIONS = {
    "projection": lambda model: model.linear_projection(),
    "profiles": lambda model: model.predict_interval({"x": [0.5]}),
    "the paper's rule": lambda model: model.predict_interval({"x": [0.5]}, selector="cv"),
    "arm": lambda model: model.arm_means().iloc[1:],
    "ranking": lambda model: model.ranking("x").areas,
}


@pytest.mark.parametrize("name", QUESTIONS)
def test_strata_take_the_differences_between_them_out_of_every_table(survey, name):
    _, model, unstratified = survey
    ratios = QUESTIONS[name](model).std_error / QUESTIONS[name](unstratified).std_error
    assert ratios.max() < 0.9


def test_a_saved_model_keeps_its_strata(survey, tmp_path):
    model = survey[1]
    model.save(tmp_path / "model")
    loaded = catehal.load(tmp_path / "model")
    for question in QUESTIONS.values():
        pd.testing.assert_frame_equal(question(loaded), question(model))
    assert loaded.heterogeneity_test().p_value == model.heterogeneity_test().p_value


def test_labels_may_restart_in_each_stratum_or_not(survey):
    data, model, _ = survey
    pd.testing.assert_frame_equal(fit(data, groups=10 * data.stratum + data.psu).ate(), model.ate())
    with pytest.raises(ValueError, match="numbered within each stratum, pass strata"):
        fit(data, strata=None)


def test_a_stratum_of_one_unit_is_taken_about_the_mean_with_a_warning():
    data = draw(size=10).query("stratum != 7 or psu == 1").reset_index(drop=True)
    with pytest.warns(CatehalWarning, match="single cluster have no variance of their own: 7"):
        model = fit(data)
    expected = plain_error(model.pseudo_outcomes_, data.w, data)
    assert model.ate().std_error.iloc[0] == pytest.approx(expected)


def test_bad_strata_are_refused():
    data = draw(size=5)
    with pytest.raises(ValueError, match="The stratum 'stratum' has 1 missing value"):
        fit(data, strata=data.stratum.mask(data.index == 3))
    with pytest.raises(ValueError, match="Every stratum holds a single cluster"):
        fit(data, groups=data.stratum)


def test_sums_in_runs_agree_with_the_covariance():
    rng, strata = np.random.default_rng(0), np.array([0, 1, 0, 2, 1, 1, 3, 2, 2, 2])
    sampling, z = Sampling(np.ones(10), None, strata), rng.normal(size=(3, 10))
    covariance, in_runs = sampling.covariance(z), CovarianceSum(sampling.survey)
    data = pd.DataFrame({"stratum": strata, "psu": range(10)})
    assert covariance[0, 0] == pytest.approx(plain_variance(z[0], data))
    for run in np.split(z, [4, 5], axis=1):
        in_runs.add(run)
    np.testing.assert_allclose(in_runs.covariance, covariance)


def test_survival_curves_allow_for_strata():
    data = draw(size=20)
    time = np.random.default_rng(1).exponential(np.exp(data.stratum / 4 - 2))
    errors = []
    for strata in data.stratum, None:
        model = cheap.estimator(horizon=1).fit(
            data[["x"]],
            data.A,
            time,
            event=np.ones(len(data)),
            groups=10 * data.stratum + data.psu,
            strata=strata,
        )
        errors.append(model.survival_curves(simultaneous=False).std_error.iloc[-1])
    assert errors[0] < 0.7 * errors[1]
