"""Coverage of each effect table on a known truth, and the heterogeneity test's size and power."""

import warnings
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from benchmarks.study import RESULTS, arguments, markdown
from catehal import CATEEstimator
from catehal.runtime.parallel import run_tasks
from catehal.simulation import CATE_DESIGNS, CATEDesign
from catehal.simulation.ledger import Ledger

SEED = 2029  # the methods were developed on other seeds
N_CLUSTERS = 50
CURVED = CATEDesign(
    "curved",
    covariates=lambda rng, n: rng.uniform(size=(n, 4)),
    truth=lambda W: np.sin(3 * W[:, 0]) + 0.5 * W[:, 1],
    propensity=lambda W: expit(2 * W[:, 0] + W[:, 2] - 1.5),
    baseline=lambda W: 2 * W[:, 0] + W[:, 1] * W[:, 2],
)
TRIAL = replace(CURVED, propensity=lambda W: np.full(len(W), 0.5))
POINTS = np.random.default_rng(999).uniform(size=(50, 4))
TABLES = [
    *(f"ate: {target}" for target in ("all", "treated", "control", "overlap")),
    "group_effects",
    "group_effects, all together",
    "linear_projection",
    "effect_curve, whole band",
    "contrast",
    "predict_interval",
]


@dataclass(frozen=True)
class Scenario:
    design: CATEDesign
    n: int
    share: float  # of the runs
    clustered: bool = False
    tables: bool = False


def constant(design: CATEDesign) -> CATEDesign:
    return replace(design, truth=lambda W: np.full(len(W), 0.5))


SCENARIOS = {
    "curved": Scenario(CURVED, 1000, 0.6, tables=True),
    "curved, 50 clusters": Scenario(TRIAL, 1000, 0.6, clustered=True, tables=True),
    "constant, strong confounding": Scenario(constant(CATE_DESIGNS["confounded"]), 500, 1),
    "constant, heavy tails": Scenario(constant(CATE_DESIGNS["heavy_tails"]), 500, 0.4),
    "constant, 50 clusters": Scenario(constant(TRIAL), 500, 0.4, clustered=True),
    "sine": Scenario(CATE_DESIGNS["sine"], 1000, 0.15),
    "weak": Scenario(CATE_DESIGNS["weak"], 1000, 0.15),
}


def draw(scenario: Scenario, rng: np.random.Generator) -> tuple[Any, Any, Any, Any]:
    """Clusters are treated as wholes, and share a shock and the covariate x1."""
    design, n = scenario.design, scenario.n
    if not scenario.clustered:
        return *design.sample(n, rng), None
    cluster, W = np.arange(n) % N_CLUSTERS, design.covariates(rng, n)
    A, W[:, 1] = rng.binomial(1, 0.5, N_CLUSTERS)[cluster], W[cluster, 1]
    noise = rng.normal(scale=0.5, size=N_CLUSTERS)[cluster] + rng.normal(size=n)
    return W, A, design.baseline(W) + (A - 0.5) * design.truth(W) + noise, cluster


def group_of(W: Any) -> Any:
    return np.floor(4 * W[:, 0]).astype(int)


@cache
def truths(name: str) -> list[Any]:
    """In the order of TABLES, as far as the projection, from a million draws."""
    design = SCENARIOS[name].design
    W = design.covariates(np.random.default_rng(0), 1_000_000)
    effect, g = design.truth(W), design.propensity(W)
    averages = [np.average(effect, weights=tilt) for tilt in (None, g, 1 - g, g * (1 - g))]
    groups = pd.Series(effect).groupby(group_of(W)).mean().to_numpy()
    return [*averages, groups, np.linalg.lstsq(np.c_[np.ones(len(W)), W], effect, rcond=None)[0]]


def inside(table: pd.DataFrame, truth: Any) -> Any:
    return (table.lower.to_numpy() <= truth) & (truth <= table.upper.to_numpy())


def one_run(_: None, task: tuple[str, int]) -> Any:
    """The test's p-value, and then each table's coverage."""
    name, run = task
    scenario, rng = SCENARIOS[name], np.random.default_rng([SEED, list(SCENARIOS).index(name), run])
    W, A, Y, clusters = draw(scenario, rng)
    covered = [np.nan] * len(TABLES)
    with warnings.catch_warnings(action="ignore"):
        model = CATEEstimator(random_state=rng, verbose=False).fit(W, A, Y, groups=clusters)
        if scenario.tables:
            *averages, groups, projection = truths(name)
            curve, effect = model.effect_curve(0), scenario.design.truth
            moved = np.where(np.arange(4) == np.arange(50)[:, None] % 2, 1 - POINTS[::-1], POINTS)
            covered = [
                *(inside(model.ate(t[5:]), v) for t, v in zip(TABLES, averages, strict=False)),
                inside(model.group_effects(group_of(W)), groups),
                inside(model.group_effects(group_of(W), simultaneous=True), groups).all(),
                inside(model.linear_projection(), projection),
                inside(curve, np.sin(3 * curve.index.to_numpy()) + 0.25).all(),
                inside(model.contrast(moved, POINTS), effect(moved) - effect(POINTS)),
                inside(model.predict_interval(POINTS), effect(POINTS)),
            ]
        return np.array([model.heterogeneity_test().p_value, *map(np.mean, covered)])


def main() -> None:
    given, rows = arguments(__doc__, runs=200), {}
    for name, scenario in SCENARIOS.items():
        ledger, runs = (
            Ledger(given.folder, name, f"effects{SEED}"),
            range(round(given.runs * scenario.share)),
        )
        todo = [run for run in runs if run not in ledger.runs]

        def record(i: int, result: Any, ledger: Ledger = ledger, todo: list[int] = todo) -> None:
            ledger.add(todo[i], result)

        run_tasks(one_run, None, [(name, run) for run in todo], given.jobs, record, "processes")
        ledger.save()
        found = pd.DataFrame([ledger.runs[run] for run in runs], columns=["rejected", *TABLES])
        found["rejected"] = found.rejected < 0.05
        rows[name] = {"n": scenario.n, "runs": len(runs), **found.mean()}
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("scenario")
    table.to_csv(RESULTS / "effects.csv", float_format="%.3f")
    print(markdown(table[TABLES].dropna().T.reset_index(names="table")))
    print(markdown(table[["n", "runs", "rejected"]].reset_index()))


if __name__ == "__main__":
    main()
