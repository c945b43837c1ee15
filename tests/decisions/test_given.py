"""The value of the user's own rule."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

from catehal import CatehalWarning


def test_gains_are_plain_means_of_the_scores(model, trial):
    treated, net = (trial[0].age > 60).to_numpy(), model.pseudo_outcomes_ - 0.2
    gain = model.evaluate_rule(treated, cost=0.2).gain
    for arm in (0, 1):
        terms = (treated - arm) * net
        assert gain.estimate[arm] == pytest.approx(terms.mean())
        assert gain.std_error[arm] == pytest.approx(terms.std() / np.sqrt(1000), rel=0.01)


def test_the_gain_over_a_lottery_is_a_covariance_which_a_common_cost_leaves_alone(model, trial):
    treated, scores = (trial[0].age > 60).to_numpy(), model.pseudo_outcomes_
    terms = (treated - treated.mean()) * (scores - scores.mean())
    for cost in (0, 50):
        gain = model.evaluate_rule(treated, cost=cost).gain.loc["random"]
        assert gain.estimate == pytest.approx(terms.mean())
        assert gain.std_error == pytest.approx(terms.std() / np.sqrt(1000), rel=0.01)


def test_the_value_allows_for_clusters_and_weights(three_arms):
    study, scores = three_arms._analysis.study, three_arms._analysis.scores.by_arm
    arms, counted = np.where(study.covariates.values[0] > 0.2, 1, 2), study.counted
    value = three_arms.evaluate_rule(np.array(three_arms.arms_)[arms]).value.loc["rule"]
    chosen = scores[np.arange(study.n), arms][counted]
    plain = sm.WLS(chosen, np.ones(len(chosen)), study.weights[counted]).fit(
        cov_type="cluster", cov_kwds={"groups": study.clusters[counted]}
    )
    assert value.estimate == pytest.approx(plain.params[0])
    assert value.std_error == pytest.approx(plain.bse[0], rel=0.02)


def test_a_cost_counts_against_treatment_in_either_direction(model, mirrored, trial):
    treated = trial[0].age > 60
    lower = mirrored.evaluate_rule(treated, cost=1, higher_is_better=False)
    higher = model.evaluate_rule(treated.astype(int), cost=1)
    assert lower.gain.estimate.to_numpy() == pytest.approx(-higher.gain.estimate.to_numpy())
    assert "The rule in age. Lower pain is taken as better" in str(lower)


def test_a_rule_that_treats_two_rows_is_not_sure_of_its_gain(model, trial):
    W, A, _ = trial
    scores = pd.Series(model.pseudo_outcomes_)[A == 1].sort_values()
    alike = W.index.isin(scores.index[400:402])  # their scores agree, and neither is a control
    assert model.evaluate_rule(alike).gain.p_value[0] > 0.05


def test_the_treatment_that_was_given_is_no_rule(model, trial):
    with pytest.warns(CatehalWarning, match="stand for 200% of the population"):
        model.evaluate_rule(trial[1])


def test_groups_by_a_learned_tree_are_warned_of_under_any_labels(model, trial):
    arms = model.treatment_rule(max_depth=2).assign(trial[0])
    for by in (arms, np.where(arms, "advised", "not advised")):
        with pytest.warns(CatehalWarning, match="helped to choose its own group"):
            model.group_effects(by)
    model.group_effects(np.roll(arms, 1))


def test_a_tree_that_was_learned_from_these_rows_is_warned_of(model, trial):
    with pytest.warns(CatehalWarning, match="helped to choose its own arm"):
        model.evaluate_rule(model.treatment_rule(max_depth=2).assign(trial[0]))


@pytest.mark.parametrize(
    ("assignment", "message"),
    [
        (["yes"] * 1000, "has 'yes', but the arms are 0, 1"),
        (np.full(1000, 0.5), "has 0.5, but the arms"),
        (np.r_[np.nan, np.ones(999)], "1 missing value"),
        ([0, 1], "assignment has 2 rows"),
        ("agee", "Did you mean 'age'"),
    ],
)
def test_a_bad_assignment_is_refused(model, assignment, message):
    with pytest.raises(ValueError, match=message):
        model.evaluate_rule(assignment)
