import cheap
import numpy as np
import pytest

from catehal import CatehalWarning
from catehal.inputs.outcomes import OutcomeOptions
from catehal.inputs.study import read_study
from catehal.nuisance import hazards
from catehal.nuisance.clock import make_clock
from catehal.nuisance.frailty import with_frailty, within_sites

pytestmark = pytest.mark.filterwarnings("ignore:Tiny chances")


def draw(n_sites, size, on_event=1):
    """The site drives censoring, one way in each arm; and with `on_event`, the event too."""
    rng, row = np.random.default_rng(0), np.arange(n_sites * size)
    site, A = row // size, row % 2
    u = rng.normal(0, 0.7, n_sites)[site]
    T, C = np.ceil(10 * rng.exponential([np.exp(-on_event * u), 1.5 * np.exp(u - 2 * A * u)]))
    return site, A, T, C, rng.normal(size=len(row))


def flat_hazards(A, T, C, x, weights=None):
    options = OutcomeOptions(horizon=10)
    study = read_study(x, A, np.minimum(T, C), options, event=T <= C, sample_weight=weights)
    clock, fitted = make_clock(study.follow_up, study.counted), []
    for process in clock.ending_in(1), clock.censoring:
        model = hazards.HazardModel.of("", process, len(clock.times), study)
        fitted.append(model.hazard(study, np.full((study.n, 2, 1 + model.period.max()), 0.5)))
    return study, clock, hazards.Hazards((fitted[0],), fitted[1])


def test_the_frailty_equals_a_plain_computation_cell_by_cell():
    site, A, T, C, x = draw(15, 20)
    study, clock, fitted = flat_hazards(A, T, C, x, 1 + np.arange(300) % 3)
    hazard, lost, w = fitted.censoring, clock.censoring, study.weights
    exposure = [sum(hazard.at(t)[A[i], i] for t in range(lost.last[i] + 1)) for i in range(300)]
    cells = [np.flatnonzero((site == s) & (a == A)) for s in range(15) for a in (0, 1)]
    observed, expected = (
        np.array([sum(w[i] * values[i] for i in cell) for cell in cells])
        for values in (lost.occurred, exposure)
    )
    noise = sum((w[i] * (lost.occurred[i] - exposure[i])) ** 2 for i in range(300))
    variance = (sum((observed - expected) ** 2) - noise) / sum(expected**2)
    assert variance > 0.1
    factor = with_frailty(study, hazard, lost, site).relative[0] / hazard.relative[0]
    for cell, o, e in zip(cells, observed, expected, strict=True):
        shape = rate = 1 / variance  # of a gamma prior with mean one
        np.testing.assert_allclose(factor[A[cell], cell], (shape + o) / (rate + e))


@pytest.mark.parametrize("on_event", [0, 1])
def test_the_event_hazard_gets_site_effects_only_where_sites_bear_on_both(on_event):
    site, A, T, C, x = draw(100, 30, on_event)
    study, clock, fitted = flat_hazards(A, T, C, x)
    adjusted, notices = within_sites(study, fitted, clock, [site])
    assert len(adjusted.causes_in_sites) == on_event
    assert not notices


def test_many_small_sites_that_drive_events_and_censoring_leave_little_bias(monkeypatch):
    monkeypatch.setattr(hazards, "FEWEST_FAILURES", np.inf)
    site, A, T, C, x = draw(1000, 12)
    model = cheap.estimator(horizon=10, survival="probability", outcome_learner=None)
    with pytest.warns(CatehalWarning, match="only 6 rows in an arm"):
        model.fit(x, A, np.minimum(T, C), event=T <= C, sites=site, propensity=0.5)
    uncensored = [(T[arm == A] > 10).mean() for arm in (0, 1)]
    np.testing.assert_allclose(model.arm_means().estimate, uncensored, atol=0.015)
