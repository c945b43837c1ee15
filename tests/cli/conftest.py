from functools import wraps

import pytest

from catehal import CATEEstimator


@pytest.fixture
def no_fit(monkeypatch):
    fit = wraps(CATEEstimator.fit)(lambda *_, **__: pytest.fail("The fit began."))
    monkeypatch.setattr(CATEEstimator, "fit", fit)
