"""Draw the time of a default fit against rows and against columns, from `speed`'s results."""

import pandas as pd
from matplotlib.figure import Figure

from benchmarks.speed import TIMES
from benchmarks.study import IMAGES

LINES = {  # label, colour and style
    "mild": ("mild effect", "#0072B2", "o-"),
    "strong": ("strong effect", "#D55E00", "s-"),
    "econml mild": ("EconML, mild effect", "#0072B2", "o:"),
    "econml strong": ("EconML, strong effect", "#D55E00", "s:"),
    "wide": ("mild effect", "#0072B2", "o-"),
}


def draw(times: pd.DataFrame) -> Figure:
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    is_wide = times["series"] == "wide"
    panels = (
        ("rows", "6 covariates", times[~is_wide & (times["columns"] == 6)]),
        ("columns", "200 rows", times[is_wide]),
    )
    for ax, (along, title, table) in zip(figure.subplots(1, 2), panels, strict=True):
        for series, (label, colour, style) in LINES.items():
            if len(line := table[table["series"] == series].sort_values(along)):
                ax.loglog(line[along], line["seconds"], style, color=colour, label=label)
                ax.legend(frameon=False, loc="lower right", fontsize="small")
        ax.set(title=title, xlabel=along, ylabel="processor time (seconds)")
        ax.xaxis.set_major_formatter("{x:,.0f}")
        ax.yaxis.set_major_formatter("{x:g}")
        ax.tick_params(which="minor", labelleft=False, labelbottom=False)
        ax.grid(alpha=0.3)
    return figure


if __name__ == "__main__":
    draw(pd.read_csv(TIMES)).savefig(IMAGES / "speed.png", dpi=100)
