"""The default intervals on studies drawn at random, beside stochtree's Bayesian causal forest.

Each study is run once. Its measures go to results/random-studies.csv as soon as they are known, and
a study that is there is not run again, so the benchmark can be stopped and resumed. After a change
to catehal, pass `--again all`. After a change to the regression on the modifiers alone, `--again
regression` reuses the pseudo-outcomes that are kept in the folder.
"""

import argparse
import pickle
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.forest import BayesianForest
from benchmarks.study import RESULTS, ROOT, markdown
from catehal import CATEEstimator
from catehal.simulation import random_study
from catehal.simulation.measures import interval_score

FIRST = 1_000  # the default rule was developed on studies with lower numbers
N_POINTS, FOREST_DRAWS = 200, 40
MEASURES = ["coverage", "ends", "width", "score", "rmse"]


def draw(number: int) -> tuple[Any, tuple[Any, ...], Any]:
    """Return a study's design, its rows, and new profiles from the same population."""
    design, n = random_study(number)
    rng = np.random.default_rng([number, 2])
    return design, design.sample(n, rng), design.covariates(rng, N_POINTS)


def fitted(number: int, rows: tuple[Any, ...], folder: Path, reuse: bool) -> CATEEstimator:
    """Fit the default estimator; or with `reuse`, only its regression on kept pseudo-outcomes."""
    path = folder / f"random-study-{number}.pickle"
    if reuse and path.exists():
        model = pickle.loads(path.read_bytes())
        model._analysis.cache.clear()  # the next question fits the regression again
        return model
    model = CATEEstimator(random_state=number, verbose=False).fit(*rows)
    folder.mkdir(parents=True, exist_ok=True)
    path.write_bytes(pickle.dumps(model))
    return model


def measures(table: pd.DataFrame, truth: Any) -> dict[str, float]:
    """The ends are the tenths of the profiles with the lowest and the highest true effects."""
    estimate, lower, upper = (table[name].to_numpy() for name in ("estimate", "lower", "upper"))
    covered, (low, high) = (lower <= truth) & (truth <= upper), np.quantile(truth, [0.1, 0.9])
    return {
        "coverage": covered.mean(),
        "ends": (covered[truth <= low].mean() + covered[truth >= high].mean()) / 2,
        "width": np.mean(upper - lower),
        "score": interval_score(lower, upper, truth, 0.95).mean(),
        "rmse": np.sqrt(np.mean((estimate - truth) ** 2)),
    }


def run_one(number: int, method: str, folder: Path, reuse: bool) -> dict[str, Any]:
    design, rows, points = draw(number)
    with warnings.catch_warnings(action="ignore"):
        if method == "bcf":
            model = BayesianForest(number, FOREST_DRAWS).fit(*rows)
        else:
            model = fitted(number, rows, folder, reuse)
        table = model.predict_interval(points)
    truth, (n, d) = design.truth(points), rows[0].shape
    facts = dict(zip(["outcome", "assignment", "shape"], design.name.split("-")[1:], strict=True))
    facts |= {"n": n, "d": d, "spread": truth.std()}
    return {"study": number, "method": method} | facts | measures(table, truth)


def show(results: pd.DataFrame) -> None:
    """Lengths are in units of the forest's width in each study, so that the studies count alike.

    An effect's strength is the standard deviation of the truth, in those units.
    """
    ours, forest = (results[results.method == m].set_index("study") for m in ("catehal", "bcf"))
    ours, forest = ours.align(forest, join="inner", axis=0)
    unit, strength = forest.width, forest.spread / forest.width
    is_strong = strength > strength.quantile(0.75)
    groups = {
        "all": strength >= 0,
        "the strongest quarter": is_strong,
        "the others": ~is_strong,
        "confounded": ours.assignment == "confounded",
        "numeric outcome": ours.outcome == "numeric",
        "binary outcome": ours.outcome == "binary",
    }
    lines = []
    for name, chosen in groups.items():
        line = {"studies": name, "number": chosen.sum()}
        for measure in MEASURES:
            scale = 1 if measure in ("coverage", "ends") else unit
            means = [(each[measure] / scale)[chosen].mean() for each in (ours, forest)]
            line[measure] = ", ".join(f"{mean:.3f}" for mean in means)
        lines.append(line)
    print("Each cell is ours, then the forest's.", markdown(pd.DataFrame(lines)), sep="\n")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--studies", type=int, default=100)
    parser.add_argument("--first", type=int, default=FIRST, help="the first study's number")
    parser.add_argument("--methods", nargs="+", default=["catehal", "bcf"])
    parser.add_argument("--again", choices=["all", "regression"], help="what of ours to refit")
    parser.add_argument("--folder", type=Path, default=ROOT / ".runs")
    parser.add_argument("--results", type=Path, default=RESULTS / "random-studies.csv")
    given = parser.parse_args()
    kept = pd.read_csv(given.results).to_dict("records") if given.results.exists() else []
    done = {
        (row["study"], row["method"]): row
        for row in kept
        if row["method"] == "bcf" or not given.again
    }
    for number in range(given.first, given.first + given.studies):
        for method in given.methods:
            if (number, method) not in done:
                reuse = given.again == "regression"
                done[number, method] = run_one(number, method, given.folder, reuse)
                table = pd.DataFrame([done[key] for key in sorted(done)])
                table.to_csv(given.results, index=False, float_format="%.4g")
    show(pd.DataFrame(list(done.values())))


if __name__ == "__main__":
    main()
