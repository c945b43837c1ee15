"""The Monte Carlo runner."""

import os
import warnings
import zlib
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import product
from typing import Any

import joblib
import numpy as np
import pandas as pd

from catehal.estimator import CATEEstimator
from catehal.hal.inference.intervals import Request
from catehal.hal.regressor import HALRegressor
from catehal.inputs import options
from catehal.inputs.covariates import learn_covariates
from catehal.inputs.frames import as_table
from catehal.nuisance.composite import unfitted_copy
from catehal.runtime.arrays import Floats
from catehal.runtime.notices import CatehalWarning
from catehal.runtime.parallel import run_tasks
from catehal.runtime.progress import check_verbose, progress_bar
from catehal.simulation.catalogue import CATE_DESIGNS, REGRESSION_DESIGNS
from catehal.simulation.designs import CATEDesign, Design
from catehal.simulation.ledger import Ledger
from catehal.simulation.measures import Answers, measure
from catehal.version import __version__

POINTS_SEED = 999


@dataclass(frozen=True)
class _Cell:
    """One design at one sample size."""

    design: Design
    n: int
    estimator: Any
    points: Floats
    seed: int

    def key(self, requests: list[Request]) -> str:
        """A draw stands in for the design, whose functions cannot be compared."""
        draw = self.design.draw(self.n, self.seed), self.design.truth(self.points)
        settings = unfitted_copy(self.estimator), self.points, self.seed, list(map(repr, requests))
        return str(joblib.hash((__version__, draw, settings)))


def simulate(
    designs: Any,
    n: Any = 1000,
    *,
    runs: int = 100,
    estimator: Any = None,
    selectors: Any = "auto",
    methods: Any = "regular",
    points: Any = 50,
    level: float = 0.95,
    bands: bool = False,
    by_point: bool = False,
    folder: str | os.PathLike[str] | None = None,
    n_jobs: int | None = None,
    random_state: Any = 0,
    verbose: Any = "auto",
) -> pd.DataFrame:
    """Fit many samples from designs with a known truth, and measure the intervals.

    Parameters
    ----------
    designs : a design or a built-in one's name, or several
    n : int, or several
    runs : int
        Samples for each design and size. Run k is the same whatever else is asked for.
    estimator : optional
        Unfitted; by default `CATEEstimator()` or `HALRegressor()`, to suit the design.
    selectors, methods : str, or several
        Every pair is measured, from the same fits.
    points : int or array
        Test points, or how many to draw from the covariates' law.
    bands : bool
        Measure simultaneous bands too.
    by_point : bool
        Give each test point's measures, in place of their means.
    folder : path, optional
        Keep finished runs here, and reuse them: the study can then be stopped and resumed.
    n_jobs : int, optional
        Processes. It never changes the result.

    Returns
    -------
    pandas.DataFrame
        One row for each `design`, `n`, `selector`, `method` and `measure`, with its `value` and
        its Monte Carlo standard error, `mc_error`.

    Examples
    --------
    >>> table = simulate("scenario1_d1", n=200, runs=5, points=10).set_index("measure")
    >>> bool(table.value["rmse"] < 0.3)
    True
    """
    options.check_whole("runs", runs, 2)
    options.check_flag("by_point", by_point)
    options.check_jobs(n_jobs)
    check_verbose(verbose)
    pairs = product(_several(selectors, "selectors"), _several(methods, "methods"))
    requests = [Request(level, selector, method, simultaneous=bands) for selector, method in pairs]
    seed = options.make_seed(random_state)
    cells = [
        _cell(_design(design), options.check_whole("n", size, 10), estimator, points, seed)
        for design, size in product(_several(designs, "designs"), _several(n, "n"))
    ]
    ledgers = [
        Ledger(folder, f"{cell.design.name}-{cell.n}", "" if folder is None else cell.key(requests))
        for cell in cells
    ]
    todo = [
        (c, run)
        for c, ledger in enumerate(ledgers)
        for run in range(runs)
        if run not in ledger.runs
    ]
    with progress_bar(verbose, len(todo), "Simulating", "run") as bar:

        def record(number: int, result: Floats) -> None:
            c, run = todo[number]
            ledgers[c].add(run, result)
            if run == runs - 1:
                ledgers[c].save()
            bar.update()

        try:
            tasks = [(cells[c], run) for c, run in todo]
            run_tasks(_run, requests, tasks, n_jobs, record, prefer="processes")
        finally:
            for ledger in ledgers:
                ledger.save()

    tables = {}
    for cell, ledger in zip(cells, ledgers, strict=True):
        results = np.stack([ledger.runs[run] for run in range(runs)], axis=2)
        truth = np.broadcast_to(cell.design.truth(cell.points), len(cell.points))
        for request, answers in zip(requests, results, strict=True):
            key = cell.design.name, cell.n, request.selector, request.method
            if key in tables:
                raise ValueError(f"{key} was asked for twice. Give each design its own name.")
            tables[key] = measure(Answers(*answers), truth, level, by_point)
    names = ["design", "n", "selector", "method"]
    return pd.concat(tables, names=names).reset_index(names).reset_index(drop=True)


def _several(value: Any, what: str) -> list[Any]:
    value = value.values() if isinstance(value, Mapping) else value
    items = list(value) if np.iterable(value) and not isinstance(value, str) else [value]
    if not items:
        raise ValueError(f"{what} is empty. Give at least one.")
    return items


def _design(design: Any) -> Design:
    if isinstance(design, Design):
        return design
    built_in: dict[str, Design] = {**CATE_DESIGNS, **REGRESSION_DESIGNS}
    options.check_choice("designs", design, built_in)
    return built_in[design]


def _cell(design: Design, n: int, estimator: Any, points: Any, seed: int) -> _Cell:
    is_cate = isinstance(design, CATEDesign)
    if estimator is None:
        estimator = CATEEstimator(verbose=False) if is_cate else HALRegressor()
    if isinstance(estimator, HALRegressor if is_cate else CATEEstimator):
        needed = "CATEEstimator" if is_cate else "HALRegressor"
        raise TypeError(f"The design {design.name!r} needs a {needed} as its estimator.")
    if np.ndim(points) == 0:
        n_points = options.check_whole("points", points, 1, ", or an array of test points")
        points = design.covariates(np.random.default_rng(POINTS_SEED), n_points)
    if getattr(estimator, "effect_modifiers", None) is not None:
        _refuse_hidden_modifiers(design, estimator.effect_modifiers)
    own_seed = options.child_seed(seed, zlib.crc32(design.name.encode()), n)
    return _Cell(design, n, estimator, points, own_seed)


def _refuse_hidden_modifiers(design: Design, modifiers: Any) -> None:
    """The estimator would aim at a mean over the other columns, which the design does not give."""
    W = np.array(design.covariates(np.random.default_rng(0), 200))
    kept = learn_covariates(as_table(W, "W"), np.ones(len(W), bool)).encoder.positions(
        modifiers, "effect_modifiers"
    )
    mixed = np.where(np.isin(np.arange(W.shape[1]), kept), W, W[::-1])
    if not np.allclose(design.truth(W), design.truth(mixed)):
        raise ValueError(
            f"The truth of {design.name!r} depends on columns that effect_modifiers={modifiers!r} "
            "leaves out, so the intervals are for another quantity. Include those columns."
        )


def _run(requests: list[Request], task: tuple[_Cell, int]) -> Floats:
    """Fit one simulated study and return its answers, (requests, fields of `Answers`, points)."""
    cell, run = task
    model = unfitted_copy(cell.estimator).set_params(
        random_state=options.child_seed(cell.seed, run, 1)
    )
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", CatehalWarning)
        arguments, keywords = cell.design.draw(cell.n, options.child_seed(cell.seed, run, 0))
        model.fit(*arguments, **keywords)
        warned = np.full(len(cell.points), float(bool(caught)))
        selectors = dict.fromkeys(request.selector for request in requests)
        relaxed = {s: model.predict(cell.points, selector=s, method="relaxed") for s in selectors}
        return np.array(
            [_ask(model, cell.points, r, relaxed[r.selector], warned) for r in requests]
        )


def _ask(model: Any, points: Floats, request: Request, relaxed: Floats, warned: Floats) -> Answers:
    def ask(**more: bool) -> Any:
        choice = {"level": request.level, "selector": request.selector, "method": request.method}
        table = model.predict_interval(points, **choice, **more)
        return [table[name].to_numpy() for name in ("estimate", "std_error", "lower", "upper")]

    estimate, std_error, lower, upper = ask()
    wide_lower, wide_upper = ask(conservative=True)[2:]
    unasked = np.full((2, len(points)), np.nan)
    band_lower, band_upper = ask(simultaneous=True)[2:] if request.simultaneous else unasked
    limits = lower, upper, wide_lower, wide_upper, band_lower, band_upper
    return Answers(estimate, relaxed, std_error, *limits, warned)
