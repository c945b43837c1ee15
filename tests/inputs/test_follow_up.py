import numpy as np
import pandas as pd
import pytest

from catehal.inputs.follow_up import read_follow_up
from catehal.inputs.horizon import rounded_down

VISIT, EVENT = np.arange(1, 10).repeat(2), pd.Series([1, 0] * 9)


@pytest.mark.parametrize("horizon", [3, 7])  # single precision rounds 0.3 up, and 0.7 down
@pytest.mark.parametrize("kind", [np.float32, np.float64])
def test_times_that_tie_with_the_horizon_but_for_rounding_are_ties(kind, horizon):
    exact = read_follow_up(pd.Series(VISIT), EVENT, horizon, "probability", None)
    tenths = pd.Series(VISIT.astype(kind) * kind(0.1))
    rounded = read_follow_up(tenths, EVENT, horizon / 10, "probability", None)
    np.testing.assert_array_equal(rounded.outcome(), exact.outcome())


def test_an_event_and_a_censoring_at_one_visit_tie_however_they_were_computed():
    times = np.where(EVENT, VISIT * 0.1, VISIT / 10)
    assert len(set(times)) > 9
    assert len(set(read_follow_up(pd.Series(times), EVENT, 1, "rmst", None).time)) == 9


def test_dense_continuous_times_do_not_run_together():
    times = pd.Series(1 + 1e-7 * np.arange(18))
    np.testing.assert_array_equal(read_follow_up(times, EVENT, 2, "rmst", None).time, times)


def test_a_suggested_horizon_is_round_and_no_later():
    assert [rounded_down(t) for t in (0.3, 17.9, 1825, 0.0999)] == [0.3, 17, 1800, 0.099]
