import dataclasses

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.stats.weightstats import DescrStatsW

from catehal.diagnostics.weighting import least_balanced


@pytest.fixture(scope="module")
def rows(survey):
    """The rows that count, with all that a plain calculation needs."""
    g, treated = survey.model.propensity_, survey.A == "drug"
    table = survey.W.assign(
        treated=treated,
        g=g,
        w=survey.sample_weight,
        inverse=survey.sample_weight / np.where(treated, g, 1 - g),
        pseudo_outcome=survey.model.pseudo_outcomes_,
        cluster=survey.groups,
    )
    return table[table["w"] > 0]


def mean_effect(rows):
    return np.average(rows["pseudo_outcome"], weights=rows["w"])


def test_overlap_describes_each_arms_weighted_rows(survey, rows):
    overlap = survey.model.diagnostics().overlap
    for arm, own in (("control", rows[~rows["treated"]]), ("treated", rows[rows["treated"]])):
        expected = {
            "n": len(own),
            "effective_n": own["inverse"].sum() ** 2 / (own["inverse"] ** 2).sum(),
            "lowest": own["g"].min(),
            "median": DescrStatsW(own["g"], own["w"]).quantile(0.5).item(),
            "highest": own["g"].max(),
            "n_bounded": 0,
        }
        assert overlap.loc[arm].to_dict() == pytest.approx(expected)


def test_a_constant_propensity_costs_no_rows_and_changes_no_balance(trial):
    found = trial.model.diagnostics()
    assert_allclose(found.overlap["effective_n"], np.bincount(trial.A))
    assert_allclose(found.balance["after"], found.balance["before"])
    assert found.influential_clusters is None


def test_balance_is_the_standardised_difference_in_weighted_means(survey, rows):
    balance = survey.model.diagnostics().balance
    x = pd.get_dummies(rows[survey.W.columns], prefix_sep=" = ", dtype=float)
    assert set(balance.index) == set(x.columns)
    arms = rows["treated"], ~rows["treated"]
    spread = np.sqrt(sum(DescrStatsW(x[arm], rows["w"][arm]).var for arm in arms) / 2)
    for name, weights in (("before", rows["w"]), ("after", rows["inverse"])):
        treated, control = (np.average(x[arm], axis=0, weights=weights[arm]) for arm in arms)
        assert_allclose(balance.loc[x.columns, name], (treated - control) / spread)
    assert balance.loc["score", "before"] > 0.5 > 0.1 > abs(balance.loc["score", "after"])


def test_a_short_list_keeps_a_covariate_that_only_weighting_unbalances():
    balance = pd.DataFrame({"before": np.linspace(1, 0, 30), "after": [0.0] * 29 + [0.6]})
    assert list(least_balanced(balance, 4).index) == [0, 1, 2, 29]


def test_influential_rows_are_those_whose_removal_moves_the_average_most(survey, rows):
    found, ate = survey.model.diagnostics().influential_rows, survey.model.ate().iloc[0]
    lean = rows[["pseudo_outcome", "w"]]
    without = pd.Series({label: mean_effect(lean.drop(label)) for label in rows.index})
    worst = (without - ate["estimate"]).abs().nlargest(10).index
    assert list(found.index) == list(worst)
    assert_allclose(found["ate_without"], without[worst])
    assert_allclose(found["shift_in_se"], (without[worst] - ate["estimate"]) / ate["std_error"])
    assert_allclose(found["outcome"], survey.Y[worst])
    assert_allclose(found["propensity"], rows.loc[worst, "g"])
    assert list(found["arm"] == "treated") == list(rows.loc[worst, "treated"])


def test_influential_clusters_are_left_out_whole(survey, rows):
    found = survey.model.diagnostics().influential_clusters
    without = pd.Series({c: mean_effect(rows[rows["cluster"] != c]) for c in set(rows["cluster"])})
    worst = (without - mean_effect(rows)).abs().nlargest(10).index
    assert list(found.index) == [survey.W.index[survey.groups == c][0] for c in worst]
    assert list(found["n"]) == list(rows["cluster"].value_counts()[worst])
    assert_allclose(found["ate_without"], without[worst])


def test_the_path_marks_the_fits_that_the_selectors_use(survey, rows):
    path, hal = survey.model.diagnostics().path, survey.model.hal_
    assert_allclose(path["penalty"], hal.lambdas_)
    assert_allclose(path["cv_risk"].dropna(), hal.cv_risk_)
    assert list(path["n_terms"]) == list(np.count_nonzero(hal.coef_path_, axis=1))
    for selector in ("cv", "global"):
        used = survey.model.predict_interval(rows, selector=selector)["path_index"].unique()
        assert list(path.index[path["chosen_by"].str.contains(selector)]) == list(used)


def test_a_learners_risk_is_its_held_out_loss(trial):
    own = trial.model.outcome_predictions_[np.arange(len(trial.A)), trial.A]
    learner = trial.model.diagnostics().learners.loc["outcome", "LinearRegression"]
    assert learner["weight"] == 1
    assert learner["cv_risk"] == pytest.approx(np.mean((trial.Y - own) ** 2), rel=1e-3)


def test_changing_a_table_does_not_change_the_model(trial):
    found = trial.model.diagnostics()
    found.learners["weight"] = 0
    assert trial.model.diagnostics().learners["weight"].sum() == 1
    with pytest.raises(dataclasses.FrozenInstanceError):
        found.overlap = None


def test_diagnostics_print_briefly_and_escape_names(awkward):
    found = awkward.model.diagnostics()
    lines = str(found).splitlines()
    assert len(lines) < 70  # with its long names wrapped, not cut
    assert max(map(len, lines)) <= 88
    assert "\x1b" not in str(found)
    assert "<script>" not in found._repr_html_()
    assert "&lt;script&gt;" in found._repr_html_()


def test_for_the_treated_only_the_controls_are_weighted(survey, rows):
    found, treated = survey.model.diagnostics(target="treated"), rows["treated"]
    weights = rows["w"] * np.where(treated, 1, rows["g"] / (1 - rows["g"]))
    arms = ~treated, treated
    effective = [weights[arm].sum() ** 2 / (weights[arm] ** 2).sum() for arm in arms]
    assert_allclose(found.overlap["effective_n"], effective)
    means = [np.average(rows["score"][arm], weights=weights[arm]) for arm in arms]
    spread = np.sqrt(sum(DescrStatsW(rows["score"][a], rows["w"][a]).var for a in arms) / 2)
    assert found.balance.loc["score", "after"] == pytest.approx((means[1] - means[0]) / spread)


def test_a_rows_influence_is_on_the_target_that_was_asked_for(survey):
    worst = survey.model.diagnostics(target="treated").influential_rows.iloc[0]
    g, control = survey.model.propensity_, survey.model.outcome_predictions_[:, 0]
    A, weights = survey.A == "drug", survey.sample_weight * (survey.W.index != worst.name)
    att = weights @ ((A - ~A * g / (1 - g)) * (survey.Y - control)) / (weights @ A)
    assert worst["ate_without"] == pytest.approx(att)


def test_truncation_does_not_unbalance_the_treated_and_their_controls(lopsided):
    found = lopsided.model.diagnostics(target="treated")
    assert found.overlap["n_bounded"].sum() > 200
    assert found.balance["before"].item() > 1 > 0.2 > abs(found.balance["after"].item())


def test_several_arms_stack_the_tables_of_their_pairs(arms):
    found, pair = arms.model.diagnostics(), arms.model.compare("low", "none").diagnostics()
    for name in ("balance", "path", "influential_rows", "influential_clusters"):
        pd.testing.assert_frame_equal(getattr(found, name).loc["low"], getattr(pair, name))
    assert found.overlap["n"].to_dict() == arms.A.value_counts().to_dict()
    assert_allclose(found.overlap["lowest"], arms.model.propensity_.min(axis=0))
    assert list(pair.overlap.index) == ["control", "treated"]
    low, none = (arm == arms.A for arm in ("low", "none"))
    plain = [DescrStatsW(arms.W["x"][own], arms.sample_weight[own]) for own in (low, none)]
    expected = (plain[0].mean - plain[1].mean) / np.sqrt((plain[0].var + plain[1].var) / 2)
    assert pair.balance.loc["x", "before"] == pytest.approx(expected)


def test_clusters_are_shown_by_their_own_labels(arms):
    found = arms.model.compare("high", "none").diagnostics()
    clusters = found.influential_clusters
    assert list(clusters["cluster"]) == list(arms.groups[clusters.index])
    shown = str(found).split("Most influential clusters")[1].splitlines()
    assert [line.split()[0] for line in shown[1:3]] == ["school", str(clusters["cluster"].iloc[0])]


def test_tiny_chances_of_being_observed_are_tabled_and_warned_of(drop_out, trial):
    found = drop_out.model.diagnostics()
    assert list(found.observation["n_lost"]) == list(drop_out.Y.isna().groupby(drop_out.A).sum())
    assert found.observation["lowest"].max() < 0.05 < 0.5 < found.observation["median"].min()
    assert str(found).startswith("Warning: Tiny chances")
    assert trial.model.diagnostics().observation is None
