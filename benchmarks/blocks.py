"""Fits in blocks: their intervals against those of one fit, and their memory with many rows."""

import argparse
import tempfile
import time
import warnings
from pathlib import Path
from typing import Any

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
from distributed import Client
from sklearn.linear_model import LinearRegression, LogisticRegression

from benchmarks.cases import mild, peak_gib
from benchmarks.study import markdown
from catehal import CATEEstimator, CatehalWarning
from catehal.simulation import CATE_DESIGNS, CATEDesign

DESIGNS = ("linear", "weak", "sine", "step", "strong", "confounded")
FILE_ROWS = 250_000
QUICK = {
    "outcome_learner": LinearRegression(),
    "propensity_learner": LogisticRegression(),
    "cv": 2,
    "effect_modifiers": ["x0", "x1", "x4", "x5"],
}


def rows_of(design: CATEDesign, n: int, seed: Any) -> pd.DataFrame:
    W, A, Y = design.sample(n, seed)
    return pd.DataFrame(W).add_prefix("x").assign(a=A, y=Y)


def fitted(data: Any, seed: int, **options: Any) -> CATEEstimator:
    covariates = [name for name in data.columns if name.startswith("x")]
    return CATEEstimator(random_state=seed, **options).fit(data[covariates], data["a"], data["y"])


def accuracy(model: CATEEstimator, design: CATEDesign) -> dict[str, float]:
    """At 1,000 new rows."""
    points = design.covariates(np.random.default_rng(10**6), 1_000)
    table, truth = model.predict_interval(points), design.truth(points)
    return {
        "coverage": np.mean((table.lower <= truth) & (truth <= table.upper)),
        "width": np.mean(table.upper - table.lower),
        "RMSE": np.sqrt(np.mean((table.estimate - truth) ** 2)),
    }


def true_average(design: CATEDesign) -> float:
    rng = np.random.default_rng(0)
    return float(np.mean([design.truth(design.covariates(rng, 100_000)).mean() for _ in range(40)]))


def in_blocks(design: CATEDesign, n_blocks: int, block_rows: int, run: int) -> CATEEstimator:
    """The table is sorted by its first covariate, so that no partition is like another."""
    rows = rows_of(design, n_blocks * block_rows, run).sort_values("x0", ignore_index=True)
    with dask.config.set({"catehal.block_rows": block_rows}):
        return fitted(dd.from_pandas(rows, 8), run)


def coverage(designs: list[str], n_blocks: int, block_rows: int, runs: int) -> pd.DataFrame:
    results = []
    for name in designs:
        design = CATE_DESIGNS[name]
        truth = true_average(design)
        for run in range(runs):
            model = in_blocks(design, n_blocks, block_rows, run)
            alone = accuracy(fitted(rows_of(design, n_blocks * block_rows, run), run), design)
            average = model.ate().iloc[0]
            results.append(
                {"design": name}
                | accuracy(model, design)
                | {f"one fit's {measure}": value for measure, value in alone.items()}
                | {"ATE's coverage": float(average.lower <= truth <= average.upper)}
            )
    return pd.DataFrame(results).groupby("design", sort=False, as_index=False).mean()


def _write(n: int, number: int, folder: str) -> None:
    rows_of(mild(20), n, [1, number]).to_parquet(Path(folder, f"{number:05}.parquet"))


def _usage() -> tuple[float, float]:
    return time.process_time(), peak_gib()


def _moments(design: Any) -> Any:
    return np.sum(design.moment((0, 1)).numerator[:, None] ** [0, 1, 2], axis=0)


def memory(n: int, quick: bool) -> pd.DataFrame:
    """20 covariates, from Parquet, on two workers of one thread that are each capped at 3 GB."""
    design, cluster = mild(20), {"n_workers": 2, "threads_per_worker": 1, "memory_limit": "3GB"}
    with (
        tempfile.TemporaryDirectory() as folder,
        Client(**cluster, host="127.0.0.1", dashboard_address=None) as client,
    ):
        sizes = np.diff([*range(0, n, FILE_ROWS), n])
        client.gather(client.map(_write, sizes, range(len(sizes)), folder=folder))
        before, start = client.run(_usage), time.perf_counter()
        model = fitted(dd.read_parquet(folder), 0, verbose=True, **(QUICK if quick else {}))
        elapsed, after = time.perf_counter() - start, client.run(_usage)
        if set(after) != set(before):
            raise RuntimeError("A worker was restarted, so it may have passed its cap.")
        count, total, squares = model._analysis.blocks.total(_moments)
        average, measures = model.ate().iloc[0], accuracy(model, design)
        model.save(saved := Path(folder, "model.catehal"))
        megabytes = saved.stat().st_size / 1e6
        peak = max(gib for _, gib in client.run(_usage).values())
    figures = {
        "rows": f"{count:,.0f}",
        "blocks": model._analysis.record["blocks"]["number"],
        "elapsed time": f"{elapsed:.0f} s",
        "the workers' processor time": f"{sum(after[w][0] - before[w][0] for w in after):.0f} s",
        "the client's processor time": f"{time.process_time():.0f} s",
        "a worker's peak memory": f"{peak:.2f} GiB",
        "the client's peak memory": f"{peak_gib():.2f} GiB",
        "the saved model": f"{megabytes:.1f} MB",
        "average effect (the truth is 0.25)": f"{average.estimate:.5f}",
        "its standard error": f"{average.std_error:.7f}",
        "that of all the scores' mean": f"{np.sqrt(squares - total**2 / count) / count:.7f}",
    } | {f"conditional effects' {name}": f"{value:.3f}" for name, value in measures.items()}
    return pd.DataFrame(figures.items(), columns=["measure", "value"])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parts = parser.add_subparsers(dest="part", required=True)
    study = parts.add_parser("coverage")
    study.add_argument("--designs", nargs="+", default=DESIGNS, choices=list(CATE_DESIGNS))
    study.add_argument("--blocks", type=int, default=16)
    study.add_argument("--block-rows", type=int, default=1_000)
    study.add_argument("--runs", type=int, default=20)
    large = parts.add_parser("memory")
    large.add_argument("--rows", type=int, default=20_000_000)
    large.add_argument("--quick", action="store_true", help="linear learners and four modifiers")
    given = parser.parse_args()
    warnings.simplefilter("ignore", CatehalWarning)
    if given.part == "memory":
        print(markdown(memory(given.rows, given.quick)))
    else:
        print(markdown(coverage(given.designs, given.blocks, given.block_rows, given.runs)))


if __name__ == "__main__":
    main()
