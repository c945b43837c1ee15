import pytest

from catehal import CATEEstimator


@pytest.fixture
def no_fit(monkeypatch):
    monkeypatch.setattr(CATEEstimator, "fit", lambda *_, **__: pytest.fail("The fit began."))
