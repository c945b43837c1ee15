import numpy as np
import pytest
from scipy.special import expit

from catehal.inputs.study import read_study
from catehal.nuisance.undersmoothing import undersmoothed

rng = np.random.default_rng(0)
W = rng.uniform(-1, 1, (1500, 4))


def refitted(A, predicted):
    study = read_study(W, A, np.random.default_rng(1).normal(size=len(W)), control=0)
    return undersmoothed(study, predicted)


def test_a_shrunken_interaction_is_restored_and_balances_the_arms():
    product = W[:, 0] * W[:, 1]
    A, shrunk = np.random.default_rng(2).binomial(1, expit(3 * product)), expit(1.5 * product)

    def imbalance(g):
        return np.mean((A / g - (1 - A) / (1 - g)) * product)

    found = refitted(A, np.c_[1 - shrunk, shrunk])[:, 1]
    assert abs(imbalance(found)) < 0.15 * imbalance(shrunk)
    assert (
        np.abs(found - expit(3 * product)).mean() < 0.6 * np.abs(shrunk - expit(3 * product)).mean()
    )


@pytest.mark.parametrize("n_arms", [2, 3])
def test_a_trial_is_left_alone(n_arms):
    predicted = np.full((len(W), n_arms), 1 / n_arms)
    assert refitted(np.random.default_rng(3).integers(n_arms, size=len(W)), predicted) is predicted
