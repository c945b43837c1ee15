"""Running named scenarios many times, resumably, and summing up each of their measures."""

import argparse
import warnings
import zlib
from collections.abc import Callable, Mapping
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.study import RESULTS, ROOT, markdown
from catehal import HALRegressor
from catehal.runtime.parallel import run_tasks

Scenario = Callable[[np.random.Generator], dict[str, float]]

# Averages do not depend on the regression, so studies of them alone fit the smallest one.
SMALLEST_HAL = HALRegressor(n_knots=1, max_degree=1, cv=2)


def covers(table: pd.DataFrame, truth: Any) -> float:
    """The share of the table's intervals that hold the truth."""
    return float(np.mean((table.lower.to_numpy() <= truth) & (truth <= table.upper.to_numpy())))


def judged(table: pd.DataFrame, truth: float) -> dict[str, float]:
    """Of a table with one row."""
    error, std_error = table.estimate.iloc[0] - truth, table.std_error.iloc[0]
    return {
        "bias": error,
        "mse": error**2,
        "std_error": std_error,
        "coverage": covers(table, truth),
    }


def _run(seed: int, task: tuple[str, Scenario, int]) -> dict[str, float]:
    name, scenario, run = task
    with warnings.catch_warnings(action="ignore"):
        return scenario(np.random.default_rng([seed, zlib.crc32(name.encode()), run]))


def _update(path: Path, table: pd.DataFrame, names: list[str]) -> None:
    """Write the table, and keep the rows of the scenarios that were not run."""
    if path.exists():
        table = pd.concat([table, pd.read_csv(path, index_col=[0, 1])])
    table = table[~table.index.duplicated()]
    in_order = [table[table.index.get_level_values(0) == name] for name in names]
    pd.concat(in_order).to_csv(path, float_format="%.4g")


def study(title: str, runs: int, seed: int) -> None:
    """The command line of a study. Each run is added to a file, so a stopped study goes on.

    The module `title` holds the SCENARIOS. Workers could not find its functions in `__main__`.
    """
    scenarios: Mapping[str, Scenario] = import_module(f"benchmarks.{title}").SCENARIOS
    parser = argparse.ArgumentParser()
    parser.add_argument("--runs", type=int, default=runs)
    parser.add_argument("--seed", type=int, default=seed)
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--only", default="", help="run the scenarios whose names hold this")
    given = parser.parse_args()
    log = ROOT / ".runs" / f"{title}-{given.seed}.csv"
    log.parent.mkdir(exist_ok=True)
    if not log.exists():
        log.write_text("scenario,run,measure,value\n")
    done = set(pd.read_csv(log)[["scenario", "run"]].itertuples(index=False))
    tasks = [
        (name, scenario, run)
        for run in range(given.runs)
        for name, scenario in scenarios.items()
        if given.only in name and (name, run) not in done
    ]

    def record(number: int, result: dict[str, float]) -> None:
        name, _, run = tasks[number]
        rows = pd.DataFrame([(name, run, key, float(value)) for key, value in result.items()])
        rows.to_csv(log, mode="a", header=False, index=False)

    run_tasks(_run, given.seed, tasks, given.jobs, record, "processes")
    values = pd.read_csv(log).groupby(["scenario", "measure"], sort=False).value
    table = values.agg(runs="size", value="mean", mc_error="sem")
    if given.seed == seed:
        _update(RESULTS / f"{title}.csv", table, list(scenarios))
    # With sort=False, pandas misplaces values where the scenarios have different measures.
    scenario_order, measure_order = map(table.index.unique, table.index.names)
    wide = table.value.unstack().loc[scenario_order, measure_order]
    wide.insert(0, "runs", table.runs.groupby("scenario").max())
    print(markdown(wide.reset_index()))
