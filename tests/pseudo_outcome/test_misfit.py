"""Any warning that a test does not expect is an error."""

import cheap
import numpy as np
import pytest
from scipy.special import expit

from catehal import CatehalWarning

N = 1500
rng = np.random.default_rng(0)
x, unmeasured, noise = rng.normal(size=(3, N))
chance = expit(0.7 * x)
A = rng.binomial(1, chance)
Y = A + x + noise


@pytest.mark.parametrize("wrong", [0.5, 1 - chance], ids=["constant", "of the control"])
def test_a_known_propensity_that_fits_only_on_average_is_warned_of(wrong):
    low = x <= np.median(x)
    words = f"at some values of 'x', but {A[low].mean():.1%} of the rows are in the treated arm"
    with pytest.warns(CatehalWarning, match=words):
        cheap.estimator().fit({"x": x}, A, Y, propensity=wrong)


def test_the_true_propensity_fits_even_if_whole_clusters_are_treated():
    cheap.estimator().fit({"x": x}, A, Y, propensity=chance)
    village = np.arange(N) // 50
    W, treated = {"size": x[village]}, village % 2
    cheap.estimator().fit(W, treated, Y, propensity=0.5, groups=village)


def test_groups_that_follow_the_outcome_are_warned_of():

    model, responded = cheap.estimator().fit({"x": x}, A, Y), Y > 0.5
    words = f"in the group False, {A[~responded].mean():.0%} are in the treated arm"
    with pytest.warns(CatehalWarning, match=words):
        model.group_effects(responded)
    assert "depend on the treatment" in str(model.summary(subgroups={"responded": responded}))


def test_groups_that_follow_a_confounder_which_was_left_out_are_warned_of():
    model = cheap.estimator().fit({"other": unmeasured}, A, Y)
    with pytest.warns(CatehalWarning, match="add what they were formed from"):
        model.group_effects(x > 0)


def test_groups_from_before_treatment_raise_no_alarm():
    model = cheap.estimator().fit({"x": x}, A, Y)
    for by in x > 0, np.abs(x) > 1, unmeasured > 0, np.arange(N) % 20:
        model.group_effects(by)
