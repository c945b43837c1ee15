"""The timed pieces of work. `speed` runs each in a new process, which prints one line of JSON."""

import copy
import json
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit
from sklearn.model_selection import PredefinedSplit

from benchmarks.forest import Forest
from catehal import CATEEstimator, HALClassifier, HALRegressor
from catehal.simulation import CATE_DESIGNS, REGRESSION_DESIGNS, CATEDesign


def mild(d: int) -> CATEDesign:
    """A curve, a line and a planted interaction with no main effects; the rest is noise."""
    return CATEDesign(
        "speed",
        covariates=lambda rng, n: rng.uniform(size=(n, d)),
        truth=lambda W: (
            0.5 * np.sin(2 * np.pi * W[:, 0])
            + 0.5 * W[:, 1]
            + 4 * (W[:, 4] - 0.5) * (W[:, 5] - 0.5)
        ),
        propensity=lambda W: expit(W[:, 0] + W[:, 2] - 1),
        baseline=lambda W: W[:, 0] + W[:, 2] ** 2 + W[:, 1] * W[:, 3],
    )


def timed(work: Callable[[], Any], repeats: int = 1) -> tuple[float, Any]:
    """The median processor time, which other work on the machine disturbs least; and the result."""
    seconds = []
    for _ in range(repeats):
        start = time.process_time()
        result = work()
        seconds.append(time.process_time() - start)
    return float(np.median(seconds)), result


def solver(n: int, smoothness: int, family: str = "gaussian") -> dict[str, float]:
    """HAL's cross-validated lasso, and cv.glmnet on the same basis, folds and penalties."""
    design, folds = REGRESSION_DESIGNS["scenario2_d5"], np.arange(n) % 10
    (X, y), rng = design.sample(n, 0), np.random.default_rng(1)
    signal = (design.truth(X) - design.truth(X).mean()) / design.truth(X).std()
    settings = {"smoothness": smoothness, "n_knots": (20, 10, 5), "cv": PredefinedSplit(folds)}
    model, y = {
        "gaussian": (HALRegressor(**settings), y),
        "binomial": (HALClassifier(**settings), rng.binomial(1, expit(1.5 * signal))),
        "poisson": (HALRegressor(loss="poisson", **settings), rng.poisson(np.exp(0.6 * signal))),
    }[family]
    basis = model.fit(X, y).basis_.transform(X)
    seconds = timed(lambda: model.fit(X, y), repeats=5)[0]
    with tempfile.NamedTemporaryFile() as file:
        np.vstack([y, folds + 1, basis.T]).tofile(file.name)
        script = Path(__file__).with_name("glmnet.R")
        path = len(model.lambdas_), model.lambdas_[-1] / model.lambdas_[0]
        command = ["Rscript", str(script), file.name, *map(str, (*basis.shape, family, *path))]
        peer_seconds, peer_risk = map(float, subprocess.check_output(command).split())
    ours = {"p": basis.shape[1], "seconds": seconds, "risk": model.cv_risk_.min()}
    return ours | {"peer_seconds": peer_seconds, "peer_risk": peer_risk}


def fit(tool: str, effect: str, n: int, d: int, n_jobs: int = 1, n_new: int = 0) -> dict[str, Any]:
    """A default fit and 1,000 intervals. `effect` is "mild" or "strong"."""
    process = mild(d) if effect == "mild" else CATE_DESIGNS["strong"]
    points, data = process.covariates(np.random.default_rng(1), 1000), process.sample(n, 0)
    model = CATEEstimator(n_jobs=n_jobs, random_state=0) if tool == "catehal" else Forest(0)
    model.fit(*mild(6).sample(300, 0)).predict_interval(points[:, :6])  # imports, compiled code
    repeats = 5 if n <= 1000 else 3 if tool == "catehal" and n * d <= 100_000 else 1
    start = time.perf_counter()
    seconds, table = timed(lambda: model.fit(*data).predict_interval(points), repeats)
    elapsed, truth = (time.perf_counter() - start) / repeats, process.truth(points)
    corners = np.full((4, d), 0.5)
    corners[:, 4:6] = [(0.2, 0.2), (0.8, 0.8), (0.2, 0.8), (0.8, 0.2)]
    found = {
        "seconds": seconds,
        "elapsed": elapsed,
        "rmse": np.sqrt(np.mean((table.estimate - truth) ** 2)),
        "coverage": np.mean((table.lower <= truth) & (truth <= table.upper)),
        "interaction": model.predict(corners) @ [1, 1, -1, -1],  # 1.44 for the mild effect
        "checksum": table.upper.sum().hex(),
        "gib": peak_gib(),
    }
    if n_new:
        new = process.covariates(np.random.default_rng(2), n_new)
        found |= {
            "new_seconds": timed(lambda: model.predict_interval(new))[0],
            "new_gib": peak_gib(),
        }
    return found


def width(n: int, d: int, n_levels: int = 0) -> dict[str, float]:
    """A default fit and 50 intervals. With `n_levels`, there is also a category."""
    W, A, Y = mild(d).sample(n, 0)
    W, model = pd.DataFrame(W).rename(columns=str), CATEEstimator(random_state=0)
    if n_levels:
        W["category"] = pd.Categorical(np.arange(n) % n_levels)
    small = mild(6).sample(300, 0)
    model.fit(*small).predict_interval(small[0])  # imports, compiled code
    repeats = 5 if n * d <= 10_000 and not n_levels else 1
    seconds = timed(lambda: model.fit(W, A, Y).predict_interval(W[:50]), repeats)[0]
    return {"seconds": seconds, "gib": peak_gib()}


def outputs(n: int) -> dict[str, float]:
    """A fit, its summary and its report. Each of the two gets a model that has cached nothing."""
    with tempfile.TemporaryDirectory() as folder:
        page = Path(folder, "report.html")
        CATEEstimator().fit(*mild(6).sample(300, 0)).report(page)  # imports, fonts
        data = mild(6).sample(n, 0)
        seconds, model = timed(lambda: CATEEstimator(random_state=0).fit(*data))
        twin = copy.deepcopy(model)
        return {
            "fit": seconds,
            "summary": timed(lambda: str(model.summary()))[0],
            "report": timed(lambda: twin.report(page))[0],
        }


def designs(n: int) -> dict[str, float]:
    """Fits to the same rows: with two arms, with three, and with a censored time as the outcome."""
    (W, A, Y), rng = mild(6).sample(n, 0), np.random.default_rng(1)
    event, censoring = rng.exponential(np.exp(Y / 3)), rng.exponential(4, n)
    model, survival = CATEEstimator(random_state=0), CATEEstimator(horizon=2, random_state=0)
    three = A * rng.integers(1, 3, n)
    fits: dict[str, Callable[[Any], Any]] = {
        "ordinary": lambda k: model.fit(W[k], A[k], Y[k]),
        "three arms": lambda k: model.fit(W[k], three[k], Y[k], control=0),
        "survival": lambda k: survival.fit(
            W[k], A[k], np.minimum(event, censoring)[k], event=(event <= censoring)[k]
        ),
    }
    for work in fits.values():
        work(slice(300))
    repeats = 5 if n <= 1000 else 1
    return {name: timed(partial(work, slice(n)), repeats)[0] for name, work in fits.items()}


def peak_gib() -> float:
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (2**30 if sys.platform == "darwin" else 2**20)


if __name__ == "__main__":
    name, *given = json.loads(sys.argv[1])
    cases: dict[str, Any] = {case.__name__: case for case in (solver, fit, width, outputs, designs)}
    print(json.dumps(cases[name](*given)))
