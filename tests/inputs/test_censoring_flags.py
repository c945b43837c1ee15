import numpy as np
import pandas as pd
import pytest

from catehal.inputs.adequacy import study_notices
from catehal.inputs.outcomes import OutcomeOptions
from catehal.inputs.study import read_study


def told(event):
    rng = np.random.default_rng(0)
    W, A, time = rng.normal(size=(200, 1)), rng.integers(2, size=200), rng.exponential(size=200)
    study = read_study(W, A, time, OutcomeOptions(horizon=1), event=event)
    return any("censoring flag" in str(notice) for notice in study_notices(study))


FLAG = pd.Series(np.arange(200) % 2)


@pytest.mark.parametrize("name", ["CNSR", "os_cnsr", "PFSCNSR", "CNSR2", "isCensored", "cens"])
def test_an_event_that_is_named_like_a_censoring_flag_is_warned_of(name):
    assert told(FLAG.rename(name))


@pytest.mark.parametrize("name", ["event", "uncensored", "not_censored", "census", "license", None])
def test_other_names_are_not(name):
    assert not told(FLAG.rename(name))


def test_several_codes_are_refused_with_a_remedy_that_works():
    codes = pd.Series(np.arange(200) % 4, name="CNSR")
    with pytest.raises(ValueError, match=r"event=\(data\['CNSR'\] == 0\)"):
        told(codes)
    assert not told(codes == 0)
