"""Difference in differences: coverage of averages, event studies and conditional effects."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import softmax

from benchmarks.repeated import covers, judged, study
from catehal import DiDEstimator

_POPULATION = pd.DataFrame(np.random.default_rng(0).uniform(-1, 1, (40_000, 3)), columns=[*"xzu"])


@dataclass(frozen=True)
class World:
    """x and z bring on treatment and bend the trend, as strongly as `confounding`. u is noise."""

    n_units: int
    n_periods: int
    starts: tuple[float, ...]
    confounding: float = 0.0
    growth: float = 0.0  # of the effect, in each period after the start
    missing: float = 0.0  # the share of the rows, apart from those just before a start

    def chances(self, W: pd.DataFrame) -> np.ndarray:
        index = self.confounding * (W.x + 0.5 * W.z).to_numpy()
        return softmax(np.outer(index, np.linspace(1, -1, len(self.starts))), axis=1)

    def effects(self, W: pd.DataFrame) -> np.ndarray:
        """(units, starts, periods), with NaN before the start."""
        since = np.arange(self.n_periods) - np.minimum(self.starts, self.n_periods)[:, None]
        at_first = (0.5 + np.maximum(W.z, 0) + 0.5 * W.x).to_numpy()[:, None, None]
        return np.where(since >= 0, at_first + self.growth * since, np.nan)

    def truth(self, W: pd.DataFrame, since: int | None = None) -> tuple[np.ndarray, np.ndarray]:
        """For each unit, the expected sum of its effects, and the expected number of them."""
        effects, periods = self.effects(W), np.arange(self.n_periods)
        counts = ~np.isnan(effects) & (periods < max(self.starts))
        if since is not None:
            counts &= periods - np.array(self.starts)[:, None] == since
        weights = self.chances(W)[..., None] * counts
        return np.nansum(weights * effects, axis=(1, 2)), weights.sum(axis=(1, 2))

    def mean(self, W: pd.DataFrame, since: int | None = None) -> float:
        total, number = self.truth(W, since)
        return total.sum() / number.sum()

    def draw(self, rng: np.random.Generator) -> pd.DataFrame:
        n, time = self.n_units, np.arange(self.n_periods)
        W = pd.DataFrame(rng.uniform(-1, 1, (n, 3)), columns=[*"xzu"])
        cohort = (np.log(self.chances(W)) + rng.gumbel(size=(n, len(self.starts)))).argmax(axis=1)
        slope = self.confounding * (0.5 * W.x + 0.5 * W.x**2 + 0.3 * np.sin(2 * W.z)).to_numpy()
        noise = rng.normal(size=(n, len(time))) + rng.normal(0, 0.4, (n, len(time))).cumsum(axis=1)
        Y = np.outer(slope, time) + np.sin(time) + cohort[:, None] + noise
        Y += np.nan_to_num(self.effects(W)[np.arange(n), cohort])
        units = W.assign(unit=np.arange(n), start=np.array(self.starts)[cohort])
        data = units.merge(pd.Series(time, name="time"), how="cross").assign(Y=Y.ravel())
        return data[(rng.random(len(data)) >= self.missing) | (data.time == data.start - 1)]


def fitted(data: pd.DataFrame, rng: np.random.Generator, columns: str = "", **more) -> DiDEstimator:
    W, A = data[[*columns]] if columns else None, data.time >= data.start
    return DiDEstimator(random_state=rng).fit(W, A, data.Y, unit=data.unit, time=data.time, **more)


def two_way_fixed_effects(data: pd.DataFrame) -> float:
    A = (data.time >= data.start).astype(float)
    A -= A.groupby(data.unit).transform("mean") + A.groupby(data.time).transform("mean") - A.mean()
    return float(A @ data.Y / (A @ A))


def staggered(rng: np.random.Generator, world: World, columns: str = "xzu") -> dict[str, float]:
    data = world.draw(rng)
    model, sample = fitted(data, rng, columns), _POPULATION[: 200_000 // world.n_periods]
    events = model.event_study()
    truths = [world.mean(sample[:8_000], since) if since >= 0 else 0 for since in events.index]
    measures = judged(model.ate(), world.mean(sample)) | {"band": covers(events, truths) == 1}
    if world.n_periods > 2:
        measures["pretrend_rejected"] = model.pretrend_test().p_value < 0.05
    if world.growth and not world.missing:
        measures["fixed_effects_negative"] = two_way_fixed_effects(data) < 0
    if columns:
        points, halves = _POPULATION[:200], sample.groupby(sample.z > 0)
        table, truth = model.predict_interval(points), np.divide(*world.truth(points))
        measures["conditional"] = covers(table, truth)
        measures["conditional_rmse"] = np.sqrt(np.mean((table.estimate - truth) ** 2))
        truths = [world.mean(half) for _, half in halves]
        measures["groups"] = covers(model.group_effects(data.z > 0), truths)
    return measures


def few_treated(
    rng: np.random.Generator, n_treated: int, n_clusters: int = 40, noisier: float = 1.0
) -> dict[str, float]:
    """Clusters of 5 to 15 units share a random walk. The treated start in period 3 or 4."""
    cluster = np.repeat(np.arange(n_clusters), rng.integers(5, 16, n_clusters))
    is_treated = np.arange(n_clusters) < n_treated
    start = np.where(is_treated, 3 + np.arange(n_clusters) % 2, np.inf)[cluster]
    shocks = (
        rng.normal(size=(n_clusters, 6)).cumsum(axis=1) * np.where(is_treated, noisier, 1)[:, None]
    )
    units = pd.DataFrame({"unit": range(len(cluster)), "cluster": cluster, "start": start})
    data = units.merge(pd.Series(range(6), name="time"), how="cross")
    data["Y"] = shocks[cluster].ravel() + rng.normal(size=len(data))
    model = fitted(data, rng, groups=data.cluster)
    return judged(model.ate(), 0) | {
        "band": covers(model.event_study(), 0) == 1,
        "pretrend_rejected": model.pretrend_test().p_value < 0.05,
    }


_NEVER = np.inf
SCENARIOS = {
    "covariates: two periods": partial(staggered, world=World(1000, 2, (1, _NEVER), 1.0)),
    "covariates: staggered": partial(staggered, world=World(1000, 6, (2, 3, 5, _NEVER), 1.0, 0.3)),
    "covariates: 12 periods, 15% missing": partial(
        staggered, world=World(600, 12, (*range(3, 11), _NEVER, _NEVER), 0.7, 0.2, 0.15)
    ),
    "covariates: growing, all treated": partial(
        staggered, world=World(600, 10, (2, 4, 6), 0.3, 1.5)
    ),
    "none: growing, all treated": partial(
        staggered, world=World(300, 10, (2, 4, 6), 0, 1.5), columns=""
    ),
    "none: 40 units in 9 cohorts": partial(
        staggered, world=World(40, 12, (*range(2, 11), *[_NEVER] * 6), 0, 0.2), columns=""
    ),
    **{
        f"none: {k} of 40 clusters treated": partial(few_treated, n_treated=k)
        for k in (1, 2, 5, 38)
    },
    **{
        f"none: {k} of 40 clusters treated, twice as noisy": partial(
            few_treated, n_treated=k, noisier=2
        )
        for k in (1, 2, 5)
    },
}

if __name__ == "__main__":
    study("panels", runs=70, seed=24)
