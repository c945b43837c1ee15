"""The default intervals on every CATE design, beside EconML's and stochtree's causal forests.

Each study replaces its own rows of results/intervals.csv; with zero runs it keeps them.
"""

import numpy as np
import pandas as pd

from benchmarks.forest import BayesianForest, Forest
from benchmarks.study import RESULTS, arguments, markdown
from catehal.simulation import CATE_DESIGNS, simulate

SEED = 2042  # the rule behind selector="auto" was developed on other seeds
KEY = ["design", "n", "selector"]
MEASURES = [
    *("coverage", "low_end_coverage", "high_end_coverage", "worst_coverage"),
    *("interval_score", "rmse", "width", "band_coverage", "band_over_bonferroni"),
]
# grf 2.6.1's causal_forest at its defaults: n = 1,000, 40 runs, the same 50 points.
GRF = pd.Series({"paper": 0.72, "sine": 1.01, "weak": 0.75, "corner": 1.67})


def run() -> pd.DataFrame:
    ours = {"runs": 60, "small_runs": 30, "large_runs": 12, "largest_runs": 6}
    given = arguments(__doc__, **ours, econml_runs=6, bcf_runs=4)
    options = {"n_jobs": given.jobs, "folder": given.folder, "random_state": SEED, "verbose": True}
    plain = [name for name, d in CATE_DESIGNS.items() if d.clusters is None and d.inclusion is None]
    studies = [
        ("auto", CATE_DESIGNS, 1000, given.runs, None),
        ("auto", CATE_DESIGNS, 250, given.small_runs, None),
        ("auto", CATE_DESIGNS, 5000, given.large_runs, None),
        ("auto", CATE_DESIGNS, 20_000, given.largest_runs, None),
        ("econml", CATE_DESIGNS, 1000, given.econml_runs, Forest()),
        ("bcf", plain, 1000, given.bcf_runs, BayesianForest()),
    ]
    tables = [pd.read_csv(RESULTS / "intervals.csv")]
    for name, designs, n, runs, peer in studies:
        if runs:
            table = simulate(designs, n, runs=runs, estimator=peer, bands=peer is None, **options)
            table = table[table.measure.isin(MEASURES)].drop(columns="method")
            tables.append(table.assign(selector=name, runs=runs))
    return pd.concat(tables).drop_duplicates([*KEY, "measure"], keep="last")


def show(table: pd.DataFrame) -> None:
    wide = table.pivot(index=KEY, columns="measure", values="value")
    wide["worse end"] = wide[["low_end_coverage", "high_end_coverage"]].min(axis=1)
    wide = wide.unstack(["selector", "n"]).reindex(list(CATE_DESIGNS)).sort_index(axis=1)
    scores = wide["interval_score"].xs(1000, axis=1, level="n").assign(grf=GRF)
    coverage = {
        f"{measure}, n = {n:,}": wide[measure, "auto", n]
        for n in (1000, 250, 5000, 20_000)
        for measure in ("coverage", "worse end")
    }
    coverage["band, n = 1,000"] = wide["band_coverage", "auto", 1000]
    print(markdown(pd.DataFrame(coverage).reset_index()))
    print(markdown(scores.reset_index()))
    for peer in scores.columns.drop("auto"):
        ratio = (scores["auto"] / scores[peer]).dropna()
        mean = np.exp(np.log(ratio).mean())
        print(f"Score over {peer}'s on {len(ratio)} designs: geometric mean {mean:.3f}")


def main() -> None:
    table = run()
    table.to_csv(RESULTS / "intervals.csv", index=False, float_format="%.4g")
    show(table)


if __name__ == "__main__":
    main()
