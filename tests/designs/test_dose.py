from dataclasses import replace

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from matplotlib.figure import Figure
from scipy.special import expit
from sklearn.dummy import DummyRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures, StandardScaler

from catehal import CATEEstimator, CatehalWarning, DoseEstimator, HALRegressor, cli, load, plots
from catehal.designs.dose import Slope
from catehal.effects.average import average_effect
from catehal.nuisance.dose_knots import hats
from catehal.pseudo_outcome.dose import DoseScores


def estimator(**settings):
    defaults = {
        "outcome_learner": make_pipeline(
            StandardScaler(), PolynomialFeatures(2), LinearRegression()
        ),
        "propensity_learner": LinearRegression(),
        "hal": HALRegressor(n_knots=6, max_degree=1, cv=3),
        "cv": 3,
        "random_state": 0,
    }
    return DoseEstimator(**defaults | settings)


def study(n=2000, seed=0, modified=0.5, bend=0.0, noise=1.0):
    """The slope is 1 + `modified` x, and x confounds. The dose given x is N(x / 2, 1)."""
    rng = np.random.default_rng(seed)
    W = pd.DataFrame({"x": rng.uniform(-1.5, 1.5, n), "z": rng.normal(size=n)})
    A = (W.x / 2 + rng.normal(size=n)).rename("hours")
    Y = A * (1 + modified * W.x) + bend * A**2 + 2 * W.x + noise * rng.normal(size=n)
    return W, A, Y.rename("score")


def is_near(table, truth, errors=3):
    return bool(np.all(np.abs(table["estimate"] - truth) < errors * table["std_error"]))


@pytest.fixture(scope="module")
def model():
    return estimator().fit(*study())


def test_a_constant_slope_is_that_of_least_squares():
    W, A, Y = study(modified=0)
    row = estimator().fit(W, A, Y).slope().ate().loc["all"]
    ols = sm.OLS(Y, sm.add_constant(W.assign(A=A))).fit(cov_type="HC1")
    assert row.estimate == pytest.approx(ols.params["A"], abs=0.3 * ols.bse["A"])
    assert row.std_error == pytest.approx(ols.bse["A"], rel=0.05)


def test_slopes_and_shifts_answer_the_shared_questions(model):
    new = pd.DataFrame({"x": [-1.0, 1.0], "z": 0.0})
    for effect, units in (model.slope(), 1), (model.shift(-0.3), -0.3):
        assert is_near(effect.ate(), units)
        assert is_near(effect.predict_interval(new), units * np.array([0.5, 1.5]))
        assert is_near(effect.contrast(new[1:], new[:1]), units)
        assert is_near(effect.effect_curve("x", at=[1.0]), 1.5 * units)
        assert is_near(effect.linear_projection(), units * np.array([1, 0.5, 0]))
        assert is_near(effect.group_effects(study()[0].x > 0), units * np.array([0.625, 1.375]))
        assert effect.heterogeneity_test().p_value < 0.001


def test_a_slope_by_profile_is_unbiased_where_the_doses_spread_differs_greatly():
    rng = np.random.default_rng(0)
    W = pd.DataFrame(rng.binomial(1, 0.5, (4000, 2)), columns=["a", "b"])
    A = rng.normal(size=4000) * np.exp(1.2 * (W.a + W.b))
    fitted = estimator().fit(W, A, A * (1 + W.a) + rng.normal(0, 0.3, 4000))
    new = pd.DataFrame({"a": [0, 1, 0], "b": [0, 0, 1]})
    assert fitted.slope().predict(new) == pytest.approx([1, 2, 1], abs=0.05)


@pytest.mark.parametrize("wrong", ["outcome_learner", "propensity_learner"])
def test_either_model_may_be_wrong(wrong):
    fitted = estimator(**{wrong: DummyRegressor()}).fit(*study(4000, modified=0))
    # Unadjusted, the slope would be 1.63.
    assert fitted.slope().ate().estimate.item() == pytest.approx(1, abs=0.06)
    assert fitted.shift(0.4).ate().estimate.item() == pytest.approx(0.4, abs=0.05)
    assert is_near(fitted.dose_response([-1, 0, 1]), [-1, 0, 1])


def test_the_density_ratio_of_a_normal_dose_is_the_known_one(model):
    W, A, _ = study()
    exact = np.exp(0.4 * (A - W.x / 2) - 0.4**2 / 2)
    ratio = model.shift(0.4)._analysis.design.density_ratio
    assert np.median(np.abs(ratio - exact)) < 0.12
    assert ratio.mean() == pytest.approx(1, abs=0.02)


def test_a_shift_of_whole_doses_moves_each_group_to_the_next_ones_mean():
    rng = np.random.default_rng(0)
    A = rng.choice(7, 3000, p=[0.35, 0.05, 0.2, 0.1, 0.15, 0.05, 0.1])
    Y = np.array([0, 3, 1, 4, 1, 5, 9])[A] + rng.normal(size=3000)
    blind = estimator(outcome_learner=DummyRegressor(), propensity_learner=DummyRegressor())
    blind.fit(rng.normal(size=(3000, 1)), A, Y)
    with pytest.warns(CatehalWarning, match=f"{np.sum(A == 6)} rows of 3,000 outside"):
        estimate = blind.shift(1).ate().estimate.item()
    means = pd.Series(Y).groupby(A).mean().to_numpy()
    assert estimate == pytest.approx(means[np.minimum(A + 1, 6)].mean() - Y.mean(), abs=0.02)


def test_the_curve_follows_a_bend_and_a_reference_is_subtracted():
    fitted, at = estimator().fit(*study(bend=0.5)), np.array([-1.5, 0, 1.5])
    table, against = fitted.dose_response(at), fitted.dose_response(at, reference=0)
    assert is_near(table, at + at**2 / 2)
    assert against.estimate.to_numpy() == pytest.approx(table.estimate - table.estimate[0])
    assert against.loc[0, ["estimate", "std_error"]].tolist() == [0, 0]
    pointwise = fitted.dose_response(at, simultaneous=False)
    assert (table.upper > pointwise.upper).all()
    assert not table[["thin_data", "extrapolated"]].any(axis=None)


def test_the_curves_error_counts_the_mean_over_the_covariates():
    W, A, Y = study(noise=0.01)
    table = estimator().fit(W, A, Y).dose_response([0, 1])
    exact = np.array([2, 2.5]) * W.x.std() / np.sqrt(len(W))
    assert table.std_error.to_numpy() == pytest.approx(exact, rel=0.05)


def test_the_default_learners_find_a_jump_at_a_dose_of_zero():
    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1, 1500)
    A = np.exp(x / 2 + rng.normal(0, 0.6, 1500)) * (rng.random(1500) < expit(x))
    fitted = DoseEstimator(random_state=0).fit({"x": x}, A, 2 * (A > 0) + x + rng.normal(size=1500))
    assert is_near(fitted.dose_response([0, 0.4, 1, 2]), [0, 2, 2, 2])
    assert is_near(fitted.shift(1).ate(), 2 * np.mean(A == 0))
    assert fitted.diagnostics().balance.loc["x", "before"] == pytest.approx(np.corrcoef(x, A)[0, 1])
    assert abs(fitted.diagnostics().balance.loc["x", "after"]) < 0.06


def test_the_curve_may_jump_at_a_ceiling_too():
    rng = np.random.default_rng(0)
    x = rng.normal(size=1000)
    A = np.clip(30 + 10 * x + rng.normal(0, 50, 1000), 0, 100)
    fitted = estimator(outcome_learner=None).fit(
        {"x": x}, A, 2 * (A == 100) + rng.normal(size=1000)
    )
    assert is_near(fitted.dose_response([0, 97, 100]), [0, 0, 2])


def test_a_bend_in_a_confounders_tails_does_not_pass_for_an_effect():
    rng = np.random.default_rng(0)
    x = rng.normal(size=1000)
    A, Y = x**2 + rng.normal(size=1000), 3 * x**2 + rng.normal(size=1000)
    slope = DoseEstimator(random_state=0).fit({"x": x}, A, Y).slope().ate()
    assert is_near(slope, 0) and slope.std_error.item() < 0.1


def test_a_slope_that_a_few_extreme_doses_carry_is_warned_of():
    W, A, Y = study()
    fitted = estimator().fit(W, np.exp(1.2 * A), Y)
    with pytest.warns(CatehalWarning, match="A few extreme doses carry the slope"):
        fitted.slope()
    assert any("A few extreme" in notice for notice in fitted.summary().notices)


def test_a_risk_stays_between_zero_and_one():
    W, A, _ = study()
    Y = np.random.default_rng(1).random(len(A)) < expit(2 * A + W.x - 2)
    table = estimator(outcome_learner=LogisticRegression()).fit(W, A, Y).dose_response()
    assert table.lower.min() == 0 and table.upper.max() <= 1
    assert is_near(table, [expit(2 * dose + W.x - 2).mean() for dose in table.index], 3.5)


def test_results_follow_the_doses_units(model):
    W, A, Y = study()
    scaled = estimator().fit(W, 1000 * A + 5, Y)
    assert 1000 * scaled.slope().ate().iloc[0, :4].to_numpy() == pytest.approx(
        model.slope().ate().iloc[0, :4], rel=1e-4
    )
    assert scaled.shift(300).ate().to_numpy() == pytest.approx(model.shift(0.3).ate(), rel=1e-4)
    assert scaled.dose_response([1005]).iloc[0, :4].tolist() == pytest.approx(
        model.dose_response([1]).iloc[0, :4].tolist(), rel=1e-3
    )


def test_weights_choose_the_population_and_rows_of_no_weight_are_absent():
    W, A, Y = study()
    kept = W.x > 0
    weighted = estimator().fit(W, A.where(kept, 1e6), Y.where(kept, -1e6), sample_weight=1.0 * kept)
    alone = estimator().fit(W[kept], A[kept], Y[kept])
    for ask in (
        lambda m: m.slope().ate(),
        lambda m: m.shift(0.3).ate(),
        lambda m: m.dose_response(),
    ):
        pd.testing.assert_frame_equal(ask(weighted), ask(alone), rtol=1e-3)
    tilted = estimator().fit(W, A, Y, sample_weight=np.where(kept, 3, 1))
    assert is_near(tilted.slope().ate(), 1 + 0.5 * 0.375)
    assert is_near(tilted.dose_response([0]), 2 * 0.375)


def test_copies_within_a_cluster_add_no_precision():
    W, A, Y = study(600)
    rows = np.repeat(np.arange(600), 4)
    alone = estimator().fit(W, A, Y)
    copied = estimator().fit(*(v.iloc[rows].reset_index(drop=True) for v in (W, A, Y)), groups=rows)
    for ask in lambda m: m.slope().ate(), lambda m: m.dose_response([0]):
        assert ask(copied).std_error.item() == pytest.approx(ask(alone).std_error.item(), rel=0.2)


def test_strata_take_their_share_out_of_the_curves_error():
    W, A, Y = study(noise=0.01)
    table = estimator().fit(W, A, Y, strata=W.x > 0).dose_response([0])
    assert table.std_error.item() == pytest.approx(W.x.std() / np.sqrt(len(W)), rel=0.06)


def test_doses_that_some_people_never_receive_are_flagged():
    rng = np.random.default_rng(0)
    is_child = rng.binomial(1, 0.3, 2000)
    A = rng.uniform(0, np.where(is_child, 4, 10))
    fitted = estimator().fit({"child": is_child}, A, A + rng.normal(size=2000))
    table = fitted.dose_response([2, 8])
    assert table.thin_data.tolist() == [False, True]
    assert table.std_error[8] > 0.2
    with pytest.warns(CatehalWarning, match="Poor overlap: by=3 takes|outside the doses"):
        shifted = fitted.shift(3)
    assert "Poor overlap: by=3" in " ".join(shifted.diagnostics().notices)
    by_profile = shifted.predict_interval({"child": [0, 1]})
    assert by_profile.thin_data.tolist() == [False, True]
    assert by_profile.std_error[0] < 0.1 and by_profile.std_error[1] > 0.2
    with pytest.warns(CatehalWarning, match="Extrapolation: 'A' ran from"):
        assert fitted.dose_response([11]).extrapolated.item()


def test_a_gap_in_the_doses_is_not_bridged_with_confidence():
    rng = np.random.default_rng(0)
    A = rng.uniform(20, 40, 1500) * rng.binomial(1, 0.5, 1500)
    fitted = estimator().fit(rng.normal(size=(1500, 1)), A, (A > 0) + rng.normal(size=1500))
    row = fitted.dose_response([5]).iloc[0]
    assert row.thin_data and row.lower < 0 and row.upper > 1
    with pytest.warns(CatehalWarning, match="Poor overlap|outside the doses"):
        assert fitted.shift(0.5).ate().std_error.item() > 0.4  # the zeros are not near 0.5


@pytest.mark.filterwarnings("ignore:Poor overlap")
def test_people_whose_dose_hardly_varies_get_no_confident_slope():
    rng = np.random.default_rng(0)
    is_fixed = rng.binomial(1, 0.3, 2000)
    A = 5 + rng.normal(size=2000) * np.where(is_fixed, 0.01, 1)
    fitted = estimator().fit({"fixed": is_fixed}, A, A * (1 - is_fixed) + rng.normal(size=2000))
    table = fitted.slope().predict_interval({"fixed": [0, 1]})
    assert table.thin_data.tolist() == [False, True]
    assert is_near(table, [1, 0], 2)


@pytest.mark.filterwarnings("ignore:Poor overlap")
def test_a_code_for_unknown_is_warned_of_though_it_is_the_commonest_dose():
    W, A, Y = study(400)
    with pytest.warns(CatehalWarning, match="Extreme values in the dose: 'hours' has 999"):
        estimator().fit(W, A.mask(W.index % 6 == 0, 999), Y)


def test_a_dose_that_the_covariates_almost_determine_is_warned_of():
    W, A, Y = study()
    with pytest.warns(CatehalWarning, match="almost determine the dose|Poor overlap") as caught:
        estimator().fit(W, W.x + W.z + A / 10, Y)
    assert any("almost determine" in str(each.message) for each in caught)


def test_a_loaded_model_gives_the_same_answers_for_any_shift(model, tmp_path):
    model.save(tmp_path / "whole")
    loaded, new = load(tmp_path / "whole"), study(5)[0]
    assert isinstance(loaded, DoseEstimator)
    pd.testing.assert_frame_equal(loaded.dose_response(), model.dose_response())
    for ask in lambda m: m.slope(), lambda m: m.shift(0.123):
        ask(model).save(tmp_path / "part")
        for again in ask(loaded), load(tmp_path / "part"):
            pd.testing.assert_frame_equal(again.ate(), ask(model).ate())
            pd.testing.assert_frame_equal(
                again.predict_interval(new, selector="cv"),
                ask(model).predict_interval(new, selector="cv"),
            )


def test_what_makes_no_sense_is_refused(model):
    W, A, Y = study(200)
    for error, words, attempt in [
        (
            ValueError,
            "only 3 values.*CATEEstimator",
            lambda: estimator().fit(W, A.round().clip(-1, 1), Y),
        ),
        (ValueError, "use DoseEstimator", lambda: CATEEstimator().fit(W, A, Y)),
        (ValueError, "'hours' has 1 missing", lambda: estimator().fit(W, A.shift(), Y)),
        (ValueError, "must hold numbers", lambda: estimator().fit(W, A.astype(str) + " h", Y)),
        (ValueError, "is the dose itself", lambda: estimator().fit(W.assign(d=2 * A), A, Y)),
        (ValueError, "only 12 rows", lambda: estimator().fit(W[:12], A[:12], Y[:12])),
        (TypeError, "Dask", lambda: estimator().fit(dd.from_pandas(W), A, Y)),
        (
            TypeError,
            "regressor",
            lambda: estimator(propensity_learner=LogisticRegression()).fit(W, A, Y),
        ),
        (ValueError, "by=0 ", lambda: model.shift(0)),
        (ValueError, "every dose outside", lambda: model.shift(100)),
        (ValueError, "at has 1 missing", lambda: model.dose_response([np.nan])),
        (ValueError, "scale", lambda: model.slope().ate(scale="ratio")),
        (ValueError, "target", lambda: model.slope().ate("treated")),
    ]:
        with pytest.raises(error, match=words):
            attempt()


def test_the_plot_draws_the_curve_above_the_doses(model):
    ax = plots.dose_response(model, reference=0, ax=Figure().add_subplot())
    table = model.dose_response(reference=0)
    assert any(np.array_equal(line.get_ydata(), table.estimate) for line in ax.lines)
    assert ax.get_xlabel() == "hours"
    assert "Doses received" in ax.get_legend_handles_labels()[1]


def test_one_command_goes_from_a_file_to_a_report(tmp_path, capsys):
    W, A, Y = study(400)
    data, out = tmp_path / "study.csv", tmp_path / "out"
    W.assign(hours=A, score=Y, school=W.index // 8, w=1 + W.index % 2).to_csv(data, index=False)
    command = ["fit", str(data), "--treatment", "hours", "--outcome", "score", "--dose"]
    command += ["--covariates", "x,z", "--modifiers", "x", "--cluster", "school", "--weights", "w"]
    assert cli.main([*command, "--propensity-bounds", "0.1,0.9", "--out", str(out)]) != 0
    assert cli.main([*command, "--out", str(out)]) == 0
    assert cli.main(["predict", str(out), str(data), "--out", str(tmp_path / "new.csv")]) == 0
    assert "one more unit of hours" in capsys.readouterr().out
    loaded = load(out / "model.catehal")
    curve = pd.read_csv(out / "report-tables" / "dose_response.csv")
    assert curve.estimate.to_numpy() == pytest.approx(loaded.dose_response().estimate)
    by_third = pd.read_csv(out / "report-tables" / "baseline.csv").query("covariate == 'x'")
    thirds = np.split(np.argsort(np.array(A)), [134, 267])
    expected = [np.average(W.x.iloc[rows], weights=1 + rows % 2) for rows in thirds]
    assert by_third["mean"].to_numpy() == pytest.approx(expected)
    slopes = pd.read_csv(tmp_path / "new.csv").estimate.to_numpy()
    assert slopes == pytest.approx(loaded.slope().predict(W))


@pytest.mark.filterwarnings("ignore:A few extreme doses")
def test_a_slopes_limits_allow_for_the_tail_that_most_samples_lack():
    # For a log-normal dose and Y = log A, Cov(A, Y) / Var(A) is known.
    truth, rng = np.exp(0.5) / (np.e * (np.e - 1)), np.random.default_rng(0)
    W, covered = pd.DataFrame({"x": rng.normal(size=500)}), []
    analysis = estimator().fit(W, np.arange(500.0), rng.normal(size=500))._analysis
    for _ in range(100):
        A = rng.lognormal(size=500)
        rows = replace(analysis.rows, A=A, Y=np.log(A) + rng.normal(0, 0.3, 500))
        knots = np.quantile(A, np.linspace(0, 1, 12))
        shares = np.tile(hats(knots, A).mean(axis=0), (500, 1))
        scores = DoseScores(rows, knots, np.tile(np.log(knots), (500, 1)), shares)
        row = average_effect(analysis.with_design(Slope(scores))).iloc[0]
        covered.append(row.lower < truth < row.upper)
    assert np.mean(covered) > 0.87


def test_a_plain_confounder_that_both_learners_miss_leaves_no_bias():
    blind = estimator(outcome_learner=DummyRegressor(), propensity_learner=DummyRegressor())
    W, A, Y = study(modified=0)
    assert blind.fit(W, A, Y).shift(0.4).ate().estimate.item() == pytest.approx(0.4, abs=0.04)


def test_limits_by_profile_allow_for_a_slope_that_varies_with_the_usual_dose():
    rng = np.random.default_rng(0)
    x, new = rng.uniform(-3, 3, 1500), np.linspace(-2.5, 2.5, 40)
    A = np.sin(3 * x) + rng.normal(size=1500)
    fitted = estimator(propensity_learner=None).fit({"x": x}, A, A**2 / 12 + rng.normal(size=1500))
    table = fitted.slope().predict_interval({"x": new})
    assert np.mean((table.lower < np.sin(3 * new) / 6) & (np.sin(3 * new) / 6 < table.upper)) > 0.8


def in_sites(size, n=900):
    """The slope is 1, and each site's level raises both the dose and the outcome."""
    rng, site = np.random.default_rng(0), np.arange(n) // size
    level = rng.normal(size=n)[site]
    A = level + rng.normal(size=n)
    return (
        pd.DataFrame({"x": rng.normal(size=n), "site": site}),
        A,
        A + 2 * level + rng.normal(size=n),
    )


def test_sites_that_are_both_a_covariate_and_the_clusters_are_adjusted_for():
    W, A, Y = in_sites(30)
    fitted = estimator(outcome_learner=LinearRegression(), effect_modifiers=["x"])
    fitted.fit(W.astype({"site": "category"}), A, Y, groups=W.site)
    assert fitted.slope().ate().estimate.item() == pytest.approx(1, abs=0.12)


@pytest.mark.parametrize(("size", "kind"), [(30, int), (6, "category")])
def test_sites_that_the_learners_cannot_adjust_for_are_warned_of(size, kind):
    W, A, Y = in_sites(size, 600)
    with pytest.warns(CatehalWarning, match="Confounding may remain in 'site'"):
        estimator(outcome_learner=LinearRegression(), effect_modifiers=["x"]).fit(
            W.astype({"site": kind}), A, Y
        )


def test_doses_are_compared_within_small_sites():
    W, A, Y = in_sites(3)
    A[:3] = 0
    with pytest.warns(CatehalWarning, match="3 rows of 900 lie in levels of 'site'"):
        fitted = estimator(outcome_learner=LinearRegression(), effect_modifiers=["x"]).fit(
            W.astype({"site": "category"}), A, Y, sites=W.site
        )
    within = (
        pd.DataFrame({"Y": Y, "A": A, "x": W.x})[3:]
        .groupby(W.site)
        .transform(lambda v: v - v.mean())
    )
    fixed_effects = sm.OLS(within.Y, within[["A", "x"]]).fit().params["A"]
    assert fitted.slope().ate().estimate.item() == pytest.approx(fixed_effects, abs=0.02)
    assert is_near(fitted.slope().ate(), 1)
    with pytest.raises(ValueError, match="dosed as wholes, pass it as groups"):
        estimator().fit(W[["x"]], W.site % 9, Y, sites=W.site)


def test_groups_formed_from_the_dose_or_the_outcome_are_warned_of(model):
    W, A, Y = study()
    with pytest.warns(CatehalWarning, match="'hours' depend on the dose"):
        model.slope().group_effects(A > 0)
    with pytest.warns(CatehalWarning, match="'score' was measured after treatment"):
        model.slope().group_effects(Y > 0)
    model.slope().group_effects(W.x > 0)
