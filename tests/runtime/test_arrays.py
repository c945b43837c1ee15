import numpy as np
import pytest

from catehal.runtime.arrays import inverse_root


@pytest.mark.parametrize("size", [1, 64, 65, 203])
def test_the_inverse_root_is_a_lower_triangle_whose_square_is_the_inverse(size):
    rng = np.random.default_rng(size)
    terms, ridge = rng.normal(size=(size, size + 5)), rng.uniform(size=size)
    root = inverse_root(terms @ terms.T, ridge)
    assert not np.triu(root, 1).any()
    expected = np.linalg.inv(terms @ terms.T + np.diag(ridge))
    np.testing.assert_allclose(root.T @ root, expected, atol=1e-10)
