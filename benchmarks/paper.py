"""Reproduce the simulations of Zhang, Shi, Hubbard and van der Laan (arXiv 2507.10511)."""

from itertools import product
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from benchmarks.study import IMAGES, RESULTS, arguments, markdown
from catehal import CATEEstimator, HALRegressor
from catehal.simulation import REGRESSION_DESIGNS, simulate

SELECTORS, METHODS = ["cv", "global", "local"], ["regular", "targeted", "relaxed"]
KNOTS = (20, 10, 5)
KEYS = ["design", "n", "selector", "method"]
COLOURS = {"regular": "#0072B2", "targeted": "#E69F00", "relaxed": "#009E73"}


def run(runs: int, cate_runs: int, **options: Any) -> pd.DataFrame:
    """Each test point's measures, one to a column."""
    options |= {"selectors": SELECTORS, "methods": METHODS, "points": 20, "by_point": True}
    hal, sizes = HALRegressor(n_knots=KNOTS), [250, 500, 1000, 2000]
    cate = CATEEstimator(hal=hal, weighting="none", verbose=False)
    tables = [
        simulate(REGRESSION_DESIGNS, sizes, runs=runs, estimator=hal, verbose=True, **options),
        simulate("paper", sizes[:3], runs=cate_runs, estimator=cate, verbose=True, **options),
    ]
    table = pd.concat(tables).pivot(index=[*KEYS, "point"], columns="measure", values="value")
    return table.reset_index()


def box_plots(table: pd.DataFrame, measure: str, label: str, aim: float, name: str) -> None:
    """Boxes over test points and designs, with a panel for each sample size."""
    sizes = sorted(table.n.unique())
    figure = Figure(figsize=(2.6 * len(sizes), 2.9), layout="constrained")
    for ax, n in zip(figure.subplots(1, len(sizes), sharey=True), sizes, strict=True):
        boxes = {}
        for (i, selector), (j, method) in product(enumerate(SELECTORS), enumerate(METHODS)):
            own = table[(table.n == n) & (table.selector == selector) & (table.method == method)]
            boxes[method] = ax.boxplot(
                own[measure],
                positions=[4 * i + j],
                widths=0.8,
                patch_artist=True,
                boxprops={"facecolor": COLOURS[method]},
                medianprops={"color": "black"},
                flierprops={"markersize": 1.5},
            )["boxes"][0]
        ax.axhline(aim, color="grey", linestyle="--", linewidth=0.8)
        ax.set_xticks([1, 5, 9], SELECTORS)
        ax.set(title=f"n = {n:,}", ylabel=label if n == sizes[0] else "")
    figure.legend(boxes.values(), boxes.keys(), loc="outside lower center", ncols=3, frameon=False)
    figure.savefig(IMAGES / f"paper-{name}.png", dpi=100)


def main() -> None:
    given = arguments(__doc__, runs=500, cate_runs=500)
    table = run(given.runs, given.cate_runs, n_jobs=given.jobs, folder=given.folder)
    means = table.drop(columns="point").groupby(KEYS).mean()
    means.to_csv(RESULTS / "paper.csv", float_format="%.3g")
    regression, cate = table[table.design != "paper"], table[table.design == "paper"]
    box_plots(regression, "bias_over_sd", "|bias| / standard deviation", 0, "bias")
    box_plots(regression, "width_over_oracle", "delta-method width / oracle", 1, "width")
    box_plots(regression, "coverage", "coverage", 0.95, "coverage")
    box_plots(cate, "coverage", "coverage", 0.95, "cate")
    shown = ["absolute_bias", "rmse", "oracle_coverage", "width_over_oracle", "coverage"]
    for own in (regression, cate):
        means = own.groupby(["selector", "method"])[[*shown, "conservative_coverage"]].mean()
        print(markdown(means.reset_index()))


if __name__ == "__main__":
    main()
