"""Processor time on one thread, and peak memory, beside glmnet and EconML.

Each part can be run alone, with `--only`. The times of default fits go to results/speed.csv, from
which `benchmarks.speed_figure` draws.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from functools import cache
from typing import Any

import pandas as pd

from benchmarks.study import RESULTS, ROOT

ONE_THREAD = os.environ | {f"{pool}_NUM_THREADS": "1" for pool in ("OMP", "OPENBLAS", "MKL")}
FIRST_FIT = """
import numpy as np, catehal
rng = np.random.default_rng(0)
W = rng.uniform(size=(200, 2))
catehal.CATEEstimator().fit(W, rng.integers(2, size=200), rng.normal(size=200)).predict_interval(W)
"""
SPIN = "sum(i * i for i in range(40_000_000))"
LIBRARIES = "import numba, pandas, sklearn.base, xgboost"
EFFECTS = ("mild", "strong")
TIMES, KEYS = RESULTS / "speed.csv", ["series", "rows", "columns"]
Row = tuple[str, str, str, str]  # the work, ours, what it is set beside, how they compare
Rows = Iterator[Row]


@cache
def case(*given: Any) -> dict[str, Any]:
    command = [sys.executable, "-W", "ignore", "-m", "benchmarks.cases", json.dumps(given)]
    return json.loads(subprocess.check_output(command, env=ONE_THREAD, cwd=ROOT))


def recorded(series: str, n: int, d: int, timing: dict[str, Any]) -> dict[str, Any]:
    """Write a timing to the table, in place of any earlier one of the same work, and return it."""
    row = pd.DataFrame(
        [(series, n, d, timing["seconds"], timing["gib"])], None, [*KEYS, "seconds", "gib"]
    )
    table = pd.concat([pd.read_csv(TIMES), row]) if TIMES.exists() else row
    table = table.drop_duplicates(KEYS, keep="last").sort_values(KEYS)
    table.to_csv(TIMES, index=False, float_format="%.3g")
    return timing


def ours(n: int, d: int = 6, effect: str = "mild") -> dict[str, Any]:
    n_new = 1_000_000 * (n == 100_000 and effect == "mild")
    return recorded(effect, n, d, case("fit", "catehal", effect, n, d, 1, n_new))


def described(timing: dict[str, Any]) -> str:
    return "{seconds:.3g} s, {gib:.2f} GiB, RMSE {rmse:.3f}, coverage {coverage:.2f}".format(
        **timing
    )


def beside_glmnet(n: int, order: int, family: str = "gaussian") -> Row:
    timing = case("solver", n, order, family)
    splines = ("step functions", "linear splines")[order]
    return (
        f"HAL with 10-fold cross-validation: {family}, {n:,} rows, {timing['p']:,} {splines}",
        "{seconds:.3g} s, cross-validated risk {risk:.4f}".format(**timing),
        "cv.glmnet: {peer_seconds:.3g} s, risk {peer_risk:.4f}".format(**timing),
        f"{timing['peer_seconds'] / timing['seconds']:.0f}× as fast",
    )


def solver() -> Rows:
    for family in "gaussian", "binomial", "poisson":
        yield beside_glmnet(2_000, 1, family)


def solver_sizes() -> Rows:
    for n, order in (500, 1), (20_000, 1), (2_000, 0):
        yield beside_glmnet(n, order)


def beside_econml(effect: str, n: int, d: int = 6) -> Row:
    fit = ours(n, d, effect)
    peer = recorded(f"econml {effect}", n, d, case("fit", "econml", effect, n, d))
    return (
        f"Fit and 1,000 intervals: {effect} effect, {n:,} rows, {d} covariates",
        described(fit),
        f"EconML: {described(peer)}",
        f"{peer['seconds'] / fit['seconds']:.1f}× as fast",
    )


def small() -> Rows:
    for effect in EFFECTS:
        yield beside_econml(effect, 1_000)


def large_mild() -> Rows:
    yield beside_econml("mild", 100_000)


def large_strong() -> Rows:
    yield beside_econml("strong", 100_000)


def wide() -> Rows:
    yield beside_econml("mild", 5_000, 100)
    fit, peer = ours(5_000, 100), case("fit", "econml", "mild", 5_000, 100)
    yield (
        "The size found for an interaction between 2 of those 100 covariates",
        f"{fit['interaction']:.2f}",
        f"EconML: {peer['interaction']:.2f}",
        "the truth is 1.44",
    )


def beside_a_small_fit(work: str, timing: dict[str, Any]) -> Row:
    seconds = case("width", 1_000, 6)["seconds"]
    return (
        f"Fit and 50 intervals: {work}",
        "{seconds:.3g} s, {gib:.2f} GiB".format(**timing),
        f"1,000 rows, 6 covariates: {seconds:.3g} s",
        f"{timing['seconds'] / seconds:.1f}× the time",
    )


def columns() -> Rows:
    for d in 10, 100, 400, 1_000, 4_000, 10_000:
        timing = recorded("wide", 200, d, case("width", 200, d))
        yield beside_a_small_fit(f"200 rows, {d:,} covariates", timing)
    more, fewer = (case("width", 200, d)["seconds"] for d in (4_000, 400))
    yield relative("Ten times the columns: 4,000", more, "400", fewer, "{:.1f}× the time")


def levels() -> Rows:
    for n, n_levels in (6_000, 3_000), (15_000, 3_000), (100_000, 3_100):
        work = f"{n:,} rows, 6 covariates and a category of {n_levels:,} levels"
        yield beside_a_small_fit(work, case("width", n, 6, n_levels))


def tenfold(n: int, effect: str) -> Row:
    more, fewer = ours(n, effect=effect), ours(n // 10, effect=effect)
    return (
        f"Ten times the rows: {effect} effect, {n:,} rows",
        described(more),
        f"{n // 10:,} rows: {described(fewer)}",
        f"{more['seconds'] / fewer['seconds']:.1f}× the time",
    )


def growth() -> Rows:
    for effect in EFFECTS:
        for n in 10_000, 100_000:
            yield tenfold(n, effect)


def million() -> Rows:
    for effect in EFFECTS:
        yield tenfold(1_000_000, effect)


def prediction() -> Rows:
    timing = ours(100_000)
    yield (
        "Intervals at 1,000,000 new rows",
        "{new_seconds:.3g} s, {new_gib:.2f} GiB".format(**timing),
        f"the fit, to 100,000 rows: {timing['seconds']:.3g} s",
        f"{timing['new_seconds'] / timing['seconds']:.2f} of the fit's time",
    )


def relative(work: str, seconds: float, beside: str, its_seconds: float, ratio: str) -> Row:
    """One of our times beside another. `ratio` is the format of the first over the second."""
    return (
        work,
        f"{seconds:.3g} s",
        f"{beside}: {its_seconds:.3g} s",
        ratio.format(seconds / its_seconds),
    )


def outputs() -> Rows:
    for n in 1_000, 20_000:
        timing = case("outputs", n)
        for name in "summary", "report":
            work = f"`{name}()`, {n:,} rows"
            yield relative(work, timing[name], "the fit", timing["fit"], "{:.2f} of the fit's time")


def designs() -> Rows:
    for n in 1_000, 100_000:
        timing = case("designs", n)
        for name in "three arms", "survival":
            work, ordinary = f"A fit with {name}, {n:,} rows", timing["ordinary"]
            yield relative(work, timing[name], "an ordinary fit", ordinary, "{:.1f}× the time")


def largest() -> Rows:
    yield (
        "Fit and 1,000 intervals: 1,000,000 rows, 20 covariates",
        described(ours(10**6, 20)),
        "",
        "",
    )


def run(code: str, copies: int = 1, **variables: str) -> tuple[float, float]:
    """The elapsed time and the processor time of new processes."""
    before, command = os.times(), [sys.executable, "-c", code]
    running = [
        subprocess.Popen(command, env=ONE_THREAD | variables, cwd=ROOT) for _ in range(copies)
    ]
    if any([process.wait() for process in running]):  # noqa: C419 - wait for all of them
        raise RuntimeError("A timed process failed.")
    _, _, user, system, elapsed = (b - a for a, b in zip(before, os.times(), strict=True))
    return elapsed, user + system


def jobs() -> Rows:
    """This part goes by elapsed time, and so needs an idle machine."""
    gain = 2 * run(SPIN)[0] / run(SPIN, copies=2)[0]
    for effect in EFFECTS:
        one, two = ours(100_000, effect=effect), case("fit", "catehal", effect, 100_000, 6, 2)
        same = "the same table" if one["checksum"] == two["checksum"] else "A DIFFERENT TABLE"
        yield (
            f"Two threads (`n_jobs=2`): {effect} effect, 100,000 rows",
            "{elapsed:.3g} s elapsed, {gib:.2f} GiB".format(**two),
            f"two unrelated processes gain {gain:.2f}×",
            f"{one['elapsed'] / two['elapsed']:.2f}× as fast as one, {same}",
        )


def start() -> Rows:
    libraries = run(LIBRARIES)[1]
    with tempfile.TemporaryDirectory() as folder:
        for label in "the first after installation", "any later one":
            seconds = run(FIRST_FIT, NUMBA_CACHE_DIR=folder)[1]
            yield (
                f"A new process imports catehal and fits 200 rows: {label}",
                f"{seconds:.1f} s",
                f"importing its libraries alone: {libraries:.1f} s",
                f"{seconds / libraries:.1f}× that time",
            )


PARTS: dict[str, Callable[[], Rows]] = {
    part.__name__: part
    for part in (
        *(small, large_mild, large_strong, wide, columns, levels),
        *(growth, million, prediction, largest),
        *(solver, solver_sizes, outputs, designs, start, jobs),
    )
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=list(PARTS), default=list(PARTS))
    parts = parser.parse_args().only
    print("| work | catehal | beside | result |\n| --- | --- | --- | --- |")
    for part in parts:
        for row in PARTS[part]():
            print(f"| {' | '.join(row)} |", flush=True)


if __name__ == "__main__":
    main()
