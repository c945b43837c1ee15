"""Treatment rules and rankings on a known truth: coverage, regret beside EconML's, and time."""

import argparse
import time
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit
from sklearn.linear_model import LinearRegression, LogisticRegression

from benchmarks.study import RESULTS, arguments, markdown
from catehal import CATEEstimator, HALRegressor
from catehal.decisions.tree import grow_tree
from catehal.inputs.columns import Column
from catehal.runtime.parallel import run_tasks
from catehal.simulation import CATE_DESIGNS, CATEDesign
from catehal.simulation.designs import Clusters
from catehal.simulation.ledger import Ledger

SEED = 2031
N_COVERAGE, N_REGRET, N_TEST = 500, 1000, 5000
RULES = {
    "rule": {},
    "rule, budget": {"budget": 0.3},
    "tree": {"max_depth": 2},
    "tree, budget": {"max_depth": 2, "budget": 0.3},
}
COVERED = [
    *(f"{table}, {order}" for order in ("own", "given") for table in ("autoc", "qini", "band")),
    *(f"{name}: gain over {arm}" for name in RULES for arm in ("none", "all")),
]
REGRETS = ["rule", "DRPolicyForest", "tree 1", "DRPolicyTree 1", "tree 2", "DRPolicyTree 2"]


def with_effect(design: CATEDesign, effect: float) -> CATEDesign:
    return replace(design, truth=lambda W: np.full(len(W), effect))


PLAIN = CATEDesign(
    "plain",
    covariates=lambda rng, n: rng.uniform(size=(n, 3)),
    truth=lambda W: 2 * W[:, 0] - 1,
    propensity=lambda W: expit(2 * W[:, 0] - W[:, 1] - 0.5),
    baseline=lambda W: 2 * W[:, 0] + np.sin(np.pi * W[:, 1]),
)
CLUSTERS = Clusters(50, shared=(1,), outcome_sd=0.5, treated_whole=True)
CONFOUNDED = "constant, strong confounding"
# Each has its share of the runs.
COVERAGE = {
    "zero": (with_effect(PLAIN, 0.0), 1.0),
    "constant": (with_effect(PLAIN, 0.5), 1.0),
    "constant, 50 clusters": (replace(with_effect(PLAIN, 0.5), clusters=CLUSTERS), 0.5),
    "changing sign": (PLAIN, 0.25),
    CONFOUNDED: (with_effect(CATE_DESIGNS["confounded"], 0.5), 0.25),
}
# Built-in designs, with a constant taken off so that the effect changes sign.
SHIFTS = {"sine": 0, "linear": 1, "bowl": 0.5, "step": 0.5, "interaction": 0.25, "confounded": 0.5}


def inside(table: pd.DataFrame, truth: Any) -> Any:
    return (table.lower.to_numpy() <= truth + 1e-12) & (truth - 1e-12 <= table.upper.to_numpy())


def coverage_run(_: None, task: tuple[str, int]) -> Any:
    """A gain's truth is that of the rule that is handed over."""
    name, run = task
    design, rng = COVERAGE[name][0], np.random.default_rng([SEED, list(COVERAGE).index(name), run])
    (W, A, Y), keywords = design.draw(N_COVERAGE, rng)
    new = design.covariates(rng, N_TEST)
    effect, covered = design.truth(new), []
    learners = {"outcome_learner": LinearRegression(), "propensity_learner": LogisticRegression()}
    if name == CONFOUNDED:  # elsewhere the logistic model is correct, and quicker than the default
        learners = {}
    with warnings.catch_warnings(action="ignore"):
        model = CATEEstimator(**learners, random_state=rng, verbose=False).fit(W, A, Y, **keywords)
        for found in (model.ranking(), model.ranking(0)):
            is_flat = np.ptp(effect) == 0
            both = [*inside(found.areas, 0), inside(found.curve, 0).all()]
            covered += both if is_flat else [np.nan] * 3
        for options in RULES.values():
            rule = model.treatment_rule(**options)
            treated = rule.assign(new)
            gains = np.array([np.mean(treated * effect), np.mean((treated - 1) * effect)])
            covered += [*inside(rule.gain.drop("random"), gains)]
    return np.array(covered, dtype=float)


def regret_run(_: None, task: tuple[str, int]) -> Any:
    """The mean loss against the best arm for each row. Every method has its default settings."""
    from econml.policy import DRPolicyForest, DRPolicyTree

    name, run = task
    base, rng = CATE_DESIGNS[name], np.random.default_rng([SEED, 9, list(SHIFTS).index(name), run])
    design = replace(base, truth=lambda W: base.truth(W) - SHIFTS[name])
    (W, A, Y), new = design.sample(N_REGRET, rng), design.covariates(rng, N_TEST)
    with warnings.catch_warnings(action="ignore"):
        model = CATEEstimator(random_state=run, verbose=False).fit(W, A, Y)
        arms = []
        for depth in (None, 1, 2):
            peer = DRPolicyForest(n_jobs=1) if depth is None else DRPolicyTree(max_depth=depth)
            peer.random_state = run
            arms.append(model.treatment_rule(max_depth=depth).assign(new))
            arms.append(peer.fit(Y, A, X=W).predict(new))
    effect = design.truth(new)
    return np.mean(np.maximum(effect, 0) - np.array(arms) * effect, axis=1)


def search_run(_: None, task: tuple[str, int]) -> Any:
    """The trees' regrets from the same scores, made with the true nuisances. These runs are cheap.

    EconML's PolicyTree is the search inside its DRPolicyTree.
    """
    from econml.policy import PolicyTree

    name, run = task
    design, rng = (
        CATE_DESIGNS[name],
        np.random.default_rng([SEED, 8, list(SHIFTS).index(name), run]),
    )
    (W, A, Y), new = design.sample(N_REGRET, rng), design.covariates(rng, N_TEST)
    g, residuals = design.propensity(W), Y - design.baseline(W) - (A - 0.5) * design.truth(W)
    scores = design.truth(W) - SHIFTS[name] + (A - g) / (g * (1 - g)) * residuals
    rewards, arms = np.column_stack([np.zeros(len(A)), scores]), []
    columns = (Column("x", "number"),) * W.shape[1]
    for depth in (1, 2):
        arms.append(grow_tree(columns, W.T, rewards, np.ones(len(A)), depth).assign(new.T))
        arms.append(PolicyTree(max_depth=depth, random_state=run).fit(W, rewards).predict(new))
    effect = design.truth(new) - SHIFTS[name]
    return np.mean(np.maximum(effect, 0) - np.array(arms) * effect, axis=1)


def mean_of_runs(
    one_run: Callable[..., Any], name: str, n_runs: int, given: argparse.Namespace
) -> Any:
    ledger = Ledger(given.folder, name, f"{one_run.__name__[:3]}{SEED}")
    todo = [run for run in range(n_runs) if run not in ledger.runs]

    def record(i: int, result: Any) -> None:
        ledger.add(todo[i], result)

    run_tasks(one_run, None, [(name, run) for run in todo], given.jobs, record, "processes")
    ledger.save()
    return [n_runs, *np.mean([ledger.runs[run] for run in range(n_runs)], axis=0)]


def tree_seconds() -> dict[str, float]:
    """The whole call, with the trees that judge it. A quick fit comes first, and is not timed."""
    rng, seconds = np.random.default_rng(SEED), {}
    for n in (200, 100_000):  # the first compiles the search
        W, A = rng.normal(size=(n, 20)), np.arange(n) % 2
        Y = A * np.where(W[:, 0] > 0.3, W[:, 1], -W[:, 2]) + rng.normal(size=n)
        quick = {
            "outcome_learner": LinearRegression(),
            "hal": HALRegressor(n_knots=3, max_degree=1),
        }
        model = CATEEstimator(**quick, random_state=0, verbose=False).fit(W, A, Y, propensity=0.5)
        for name in ("tree", "tree, budget"):
            start = time.process_time()
            model.treatment_rule(**RULES[name])
            seconds[name] = time.process_time() - start
    return seconds


def main() -> None:
    given = arguments(__doc__, runs=80, regret_runs=12, search_runs=100, timings=1)
    if given.runs:
        rows = {
            name: mean_of_runs(coverage_run, name, round(given.runs * share), given)
            for name, (_, share) in COVERAGE.items()
        }
        table = pd.DataFrame(rows, ["runs", *COVERED]).rename_axis("coverage")
        table.to_csv(RESULTS / "decisions-coverage.csv", float_format="%.4g")
        print(markdown(table.reset_index()))
    for title, one_run, n_runs, methods in (
        ("regret", regret_run, given.regret_runs, REGRETS),
        ("search", search_run, given.search_runs, [m.replace("DR", "") for m in REGRETS[2:]]),
    ):
        if n_runs:
            rows = {name: mean_of_runs(one_run, name, n_runs, given) for name in SHIFTS}
            table = pd.DataFrame(rows, ["runs", *methods]).T.rename_axis(title)
            table.loc["geometric mean"] = np.exp(np.log(table).mean())
            table.to_csv(RESULTS / f"decisions-{title}.csv", float_format="%.4g")
            print(markdown(table.drop(columns="runs").reset_index(), digits=4))
    for _ in range(given.timings):
        for name, seconds in tree_seconds().items():
            print(f"Depth-2 {name}, 100,000 rows and 20 modifiers: {seconds:.1f} s of CPU")


if __name__ == "__main__":
    main()
