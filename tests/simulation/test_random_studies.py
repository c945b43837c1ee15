import numpy as np
import pytest

from catehal.simulation import random_study


def test_a_number_always_gives_the_same_study():
    (first, n), (second, same_n) = random_study(7), random_study(7)
    assert n == same_n
    np.testing.assert_array_equal(first.sample(n, 0)[2], second.sample(n, 0)[2])


def test_the_studies_are_of_every_kind_and_within_the_stated_sizes():
    studies = [random_study(number) for number in range(40)]
    kinds = {kind for design, _ in studies for kind in design.name.split("-")[1:]}
    shapes = {"constant", "linear", "subgroup", "curved", "product"}
    assert kinds == {"binary", "numeric", "trial", "confounded", *shapes}
    for design, n in studies:
        W, _, Y = design.sample(n, 0)
        assert 300 <= n <= 5_000
        assert 3 <= W.shape[1] <= 20
        assert np.isfinite(Y).all()


@pytest.mark.parametrize("number", range(6))
def test_the_truth_is_what_weighting_by_the_true_propensity_finds(number):
    design, _ = random_study(number)
    W, A, Y = design.sample(50_000, 0)
    g, truth = design.propensity(W), design.truth(W)
    errors = (A / g - (1 - A) / (1 - g)) * Y - truth
    for products in errors, errors * truth:
        assert abs(products.mean()) < 4 * products.std() / np.sqrt(len(Y))
