import numpy as np
import pandas as pd
import pytest

from catehal.inputs.covariates import learn_covariates
from catehal.inputs.frames import as_table
from catehal.inputs.leaks import refuse_among_covariates

N = 500
rng = np.random.default_rng(0)
NOISE = pd.DataFrame(rng.normal(size=(N, 30))).add_prefix("w")
Y, LEVEL = rng.normal(size=N), rng.integers(5, size=N)
A = (LEVEL % 2).astype(float)


def check(table, target):
    covariates = learn_covariates(as_table(table, "W"), np.ones(N, dtype=bool))
    refuse_among_covariates(covariates, target, "outcome", "y", N)


@pytest.mark.parametrize(
    ("leak", "target"),
    [
        (-np.exp(Y), Y),
        (np.where(LEVEL == 0, np.nan, Y), Y),
        (Y, np.where(LEVEL == 0, np.nan, Y)),
        (A + 1e-7 * Y, A),
        (A, A + 1e-7 * Y),
        (LEVEL, A),
        (np.where(A == 1, np.nan, Y), A),
    ],
)
def test_a_leak_is_found_among_many_columns(leak, target):
    check(NOISE, target)
    with pytest.raises(ValueError, match="The covariate 'leak'"):
        check(NOISE.assign(leak=leak), target)
