"""`catehal transport`: a saved model's effect in the population that a file samples."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path

from catehal.cli.files import typed
from catehal.cli.files.formats import read_file
from catehal.cli.files.rows import FileRows, column_of
from catehal.cli.files.table import ReadOptions
from catehal.cli.folder import Writer
from catehal.cli.lists import find_columns
from catehal.cli.predicting import remembering
from catehal.cli.results import write_csv, write_text
from catehal.cli.settings import Question
from catehal.estimator import CATEEstimator
from catehal.runtime.notices import listed

PART = "transport"


def transport_files(
    model: CATEEstimator,
    data: Path,
    reading: ReadOptions,
    question: Question,
    weights: str | None,
    by: Sequence[str],
) -> tuple[str, dict[str, Writer]]:
    """The text to print, and the files to write."""
    if not isinstance(model, CATEEstimator):
        raise ValueError("Only a study that compares arms can be transported.")
    encoder = model._analysis.rows.covariates.encoder
    rows = FileRows(read_file(data, remembering(model, reading), encoder.names))
    shared = {
        rows.header.find(c.name, "W"): c for c in encoder.columns if rows.header.matches(c.name)
    }
    if not shared:
        raise ValueError(
            f"{data} has none of the model's covariates ({listed(encoder.names)}). Give the shared "
            "columns the same names."
        )
    readings = [rows.read(name, partial(typed.read_like, column=c)) for name, c in shared.items()]
    new = rows.frame(readings).rename(columns={name: c.name for name, c in shared.items()})
    sample_weight = None
    if weights is not None:
        name = rows.header.find(weights, "--weights")
        sample_weight = column_of(rows, rows.read(name, typed.read_numbers))
    result, level, scale = (
        model.transport(new, sample_weight=sample_weight),
        question.level,
        question.scale,
    )
    tables = {
        "average-effect": result.ate(level=level, scale=scale),
        "arm-means": result.arm_means(level=level),
        "balance": result.balance,
    }
    text = result._text(level, scale)
    for number, name in enumerate(find_columns(rows.header, by, "--by"), 1):
        table = result.group_effects(
            shared[name].name if name in shared else name, level=level, scale=scale
        )
        tables[f"groups-{number}"] = table
        text += "\n\n" + table.to_string(float_format="{:.4g}".format)
    writers: dict[str, Writer] = {
        f"{PART}/{name}.csv": partial(write_csv, table.reset_index())
        for name, table in tables.items()
    }
    return text, writers | {f"{PART}/summary.txt": partial(write_text, text + "\n")}
