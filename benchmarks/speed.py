"""Time and memory beside glmnet and EconML. Run it on an otherwise idle machine."""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import cache
from typing import Any

from benchmarks.study import ROOT

ONE_THREAD = os.environ | {f"{pool}_NUM_THREADS": "1" for pool in ("OMP", "OPENBLAS", "MKL")}
FIRST_FIT = """
import numpy as np, catehal
rng = np.random.default_rng(0)
W = rng.uniform(size=(200, 2))
catehal.CATEEstimator().fit(W, rng.integers(2, size=200), rng.normal(size=200)).predict_interval(W)
"""
SPIN = "sum(i * i for i in range(40_000_000))"
Rows = Iterator[tuple[str, str, str, str]]  # work, ours, the peer, how they compare


@cache
def case(*given: Any) -> dict[str, Any]:
    command = [sys.executable, "-W", "ignore", "-m", "benchmarks.cases", json.dumps(given)]
    return json.loads(subprocess.check_output(command, env=ONE_THREAD, cwd=ROOT))


def ours(n: int, d: int = 6) -> dict[str, Any]:
    return case("fit", "catehal", n, d, 1, 1_000_000 * (n == 100_000))


def described(found: dict[str, Any]) -> str:
    return "{seconds:.3g} s, {gib:.2f} GiB, RMSE {rmse:.3f}".format(**found)


def solver() -> Rows:
    for n, order in (2_000, 1), (500, 1), (20_000, 1), (2_000, 0):
        found = case("solver", n, order)
        yield (
            f"10-fold HAL, order {order}, n = {n:,}, {found['p']:,} functions",
            "{seconds:.3g} s, risk {risk:.4f}".format(**found),
            "glmnet: {peer_seconds:.3g} s, risk {peer_risk:.4f}".format(**found),
            f"{found['peer_seconds'] / found['seconds']:.0f}× as fast",
        )


def forest() -> Rows:
    for n, d in (1_000, 6), (100_000, 6), (5_000, 100):
        own, peer = ours(n, d), case("fit", "econml", n, d)
        ratio = f"{peer['seconds'] / own['seconds']:.1f}× as fast"
        yield (
            f"Fit and 1,000 intervals, {n:,} × {d}",
            described(own),
            f"EconML: {described(peer)}",
            ratio,
        )
    shown = [f"{found['interaction']:.2f}" for found in (own, peer)]
    yield "Planted interaction in 5,000 × 100", shown[0], f"EconML: {shown[1]}", "the truth is 1.44"


def growth() -> Rows:
    for n in 10_000, 100_000, 1_000_000:
        ratio = f"{ours(n)['seconds'] / ours(n // 10)['seconds']:.1f}× the time of a tenth"
        yield f"Growth: {n:,} × 6", described(ours(n)), "", ratio
    found = ours(100_000)
    yield (
        "Intervals at 1,000,000 new points",
        "{new_seconds:.3g} s, {new_gib:.2f} GiB".format(**found),
        "",
        f"{found['new_seconds'] / found['seconds']:.2f} of the fit on 100,000",
    )


def largest() -> Rows:
    yield "1,000,000 × 20", described(ours(1_000_000, 20)), "", ""


def wall_time(code: str, copies: int = 1, **variables: str) -> float:
    start, command = time.perf_counter(), [sys.executable, "-c", code]
    running = [
        subprocess.Popen(command, env=ONE_THREAD | variables, cwd=ROOT) for _ in range(copies)
    ]
    if any([process.wait() for process in running]):  # noqa: C419 - wait for all of them
        raise RuntimeError("A timed process failed.")
    return time.perf_counter() - start


def jobs() -> Rows:
    one, two = ours(100_000), case("fit", "catehal", 100_000, 6, 2)
    same = "the same table" if one["checksum"] == two["checksum"] else "A DIFFERENT TABLE"
    yield (
        "`n_jobs=2`, 100,000 × 6",
        described(two),
        f"two unrelated processes: {2 * wall_time(SPIN) / wall_time(SPIN, copies=2):.2f}×",
        f"{one['seconds'] / two['seconds']:.2f}× as fast, {same}",
    )


def start() -> Rows:
    with tempfile.TemporaryDirectory() as folder:
        for label in "the first ever", "any later":
            seconds = wall_time(FIRST_FIT, NUMBA_CACHE_DIR=folder)
            yield f"New process, import and a fit of 200 rows: {label}", f"{seconds:.1f} s", "", ""


PARTS: dict[str, Callable[[], Rows]] = {
    part.__name__: part for part in (solver, forest, growth, jobs, largest, start)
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
