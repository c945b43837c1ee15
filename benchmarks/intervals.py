"""The default intervals on every CATE design, beside EconML's causal forest."""

import numpy as np
import pandas as pd

from benchmarks.forest import Forest
from benchmarks.study import RESULTS, arguments, markdown
from catehal.simulation import CATE_DESIGNS, simulate

SEED = 2029  # the rule behind selector="auto" was developed on other seeds
# grf 2.6.1's causal_forest at its defaults: n = 1,000, 40 runs, the same 50 points.
GRF = pd.DataFrame(
    {"grf score": [0.72, 1.01, 0.75, 1.67], "grf RMSE": [0.168, 0.202, 0.145, 0.268]},
    index=pd.Index(["paper", "sine", "weak", "corner"], name="design"),
)


def run() -> pd.DataFrame:
    given = arguments(__doc__, runs=50, slow_runs=16)
    options = {"n_jobs": given.jobs, "folder": given.folder, "random_state": SEED, "verbose": True}
    others = [name for name in CATE_DESIGNS if name not in GRF.index]
    ours = options | {"bands": True, "selectors": ["auto", "cv", "global"]}
    tables = [
        simulate(GRF.index, 1000, runs=2 * given.runs, **ours),
        simulate(others, 1000, runs=given.runs, **ours),
        simulate(CATE_DESIGNS, 250, runs=given.runs, bands=True, **options),
        simulate(CATE_DESIGNS, 5000, runs=given.slow_runs, bands=True, **options),
        simulate(CATE_DESIGNS, 1000, runs=given.slow_runs, estimator=Forest(), **options).assign(
            selector="econml"
        ),
    ]
    return pd.concat(tables).drop(columns="method")


def main() -> None:
    table = run()
    kept = ["coverage", "worst_coverage", "interval_score", "rmse", "width", "band_coverage"]
    table = table[table.measure.isin([*kept, "band_over_bonferroni"])]
    table.to_csv(RESULTS / "intervals.csv", index=False, float_format="%.4g")
    wide = table.pivot(index="design", columns=["selector", "n", "measure"], values="value")
    wide = wide.sort_index(axis=1).loc[list(CATE_DESIGNS)]
    auto, peer = wide["auto", 1000], wide["econml", 1000]
    accuracy = {
        "coverage": auto.coverage,
        "EconML coverage": peer.coverage,
        "score": auto.interval_score,
        "EconML score": peer.interval_score,
        "RMSE": auto.rmse,
        "EconML RMSE": peer.rmse,
    }
    coverage = {
        "n = 250": wide["auto", 250].coverage,
        "n = 5,000": wide["auto", 5000].coverage,
        "worst point": auto.worst_coverage,
        "band": auto.band_coverage,
        "band width / Bonferroni": auto.band_over_bonferroni,
        "`cv`": wide["cv", 1000].coverage,
        "`global`": wide["global", 1000].coverage,
    }
    beside_grf = GRF.assign(score=auto.interval_score, RMSE=auto.rmse)
    beside_grf["score / grf's"] = beside_grf.score / beside_grf["grf score"]
    for columns in accuracy, coverage, beside_grf:
        print(markdown(pd.DataFrame(columns).reset_index()))
    ratio = auto.interval_score / peer.interval_score
    mean = np.exp(np.log(ratio).mean())
    print(f"Score over EconML's: geometric mean {mean:.2f}, largest {ratio.max():.2f}")


if __name__ == "__main__":
    main()
