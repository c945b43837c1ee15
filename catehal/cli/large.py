"""`fit` and `predict` for a folder of Parquet files, which may hold more rows than memory."""

import io
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import dask
import dask.dataframe as dd
import pandas as pd

from catehal.blocks.fitting import block_rows
from catehal.blocks.lazy import check_lazy
from catehal.blocks.pilot import SAMPLE_ROWS, read_pilot
from catehal.blocks.source import Source
from catehal.cli import results
from catehal.cli.cluster import connected
from catehal.cli.files.partitions import ParquetFolder
from catehal.cli.files.table import ReadOptions
from catehal.cli.folder import Writer
from catehal.cli.predicting import new_rows, remembering
from catehal.cli.roles import StudyColumns
from catehal.cli.settings import Question
from catehal.estimator import CATEEstimator
from catehal.hal.inference.intervals import Request
from catehal.inputs.outcomes import OutcomeOptions
from catehal.inputs.study import Study
from catehal.runtime.notices import CatehalWarning, warn
from catehal.runtime.progress import progress_bar

ALL_ROWS = "all-rows"
_AT_A_TIME = 8  # partitions of the table of effects that this process holds


@contextmanager
def workers_for(folder: ParquetFolder, given: dict[str, Any]) -> Iterator[None]:
    """A folder that is small enough for one fit needs no cluster."""
    scheduler, rows_in_block = given["scheduler"], given.get("block_rows")
    with ExitStack() as stack:
        if rows_in_block is not None:
            stack.enter_context(dask.config.set({"catehal.block_rows": rows_in_block}))
        if scheduler is not None or folder.n_rows > block_rows(len(folder.header.names)):
            stack.enter_context(connected(scheduler, given["n_jobs"]))
        yield


def is_small(folder: ParquetFolder, columns: StudyColumns) -> bool:
    return folder.n_rows <= block_rows(len(columns.W.columns))


def collected(columns: StudyColumns) -> StudyColumns:
    """The same columns, in this process's memory."""
    arguments = _source(columns).in_memory()
    W, A, Y = (arguments.pop(name) for name in "WAY")
    identifier = None if columns.identifier is None else columns.identifier.compute()
    return replace(columns, W=W, A=A, Y=Y, keywords=arguments, identifier=identifier)


def _source(columns: StudyColumns) -> Source:
    return Source({"W": columns.W, "A": columns.A, "Y": columns.Y} | columns.keywords)


def pilot_study(columns: StudyColumns, outcome: OutcomeOptions, question: Question) -> Study:
    """A sample that holds every level and extreme, on which the flags can be checked."""
    if question.simultaneous or question.selector != "auto":
        raise ValueError(
            "--selector and --simultaneous need all the rows in one fit, and these will "
            "be fitted in blocks. Leave them out, or raise --block-rows."
        )
    return read_pilot(_source(columns), outcome, 0, SAMPLE_ROWS)[0]


def predictions(
    model: CATEEstimator,
    data: Path,
    reading: ReadOptions,
    question: Question,
    given: dict[str, Any],
    cluster: ExitStack,
) -> tuple[int, Callable[[Path | None], None]]:
    """The length of `predict`'s table, and what writes it while the `cluster` is open."""
    if given["arm_means"]:
        raise ValueError("--arm-means needs a single file, and not a folder. Leave it out.")
    check_lazy(Request(selector=question.selector, simultaneous=question.simultaneous))
    folder = ParquetFolder(data, remembering(model, reading))
    cluster.enter_context(workers_for(folder, given))
    rows = new_rows(model, folder, given["identifier"])
    n_rows = folder.n_rows * (len(model._analysis.arms) - 1)
    return n_rows, effects_writer(model, rows.modifiers, rows.identifier, question)


def effects_writer(
    model: CATEEstimator, modifiers: Any, identifier: Any, question: Question, verbose: Any = "auto"
) -> Callable[[Path | None], None]:
    """The workers make each partition's lines, and this process writes them in order."""
    effects = model.predict_interval(modifiers, **question.of_rows)
    frames = [effects, modifiers, *([] if identifier is None else [identifier])]
    header = _table(question.scale, *(dd.utils.make_meta(frame) for frame in frames))
    # Joined before Dask optimises them, so that their partitions stay in step.
    parts = dd.map_partitions(
        _lines,
        question.scale,
        *frames,
        meta=(None, object),
        align_dataframes=False,
        enforce_metadata=False,
    ).to_delayed()

    def write(path: Path | None) -> None:
        bar = progress_bar(verbose, len(parts), "Predicting", "partition")
        with bar, nullcontext(sys.stdout.buffer) if path is None else path.open("wb") as file:
            results.write_csv(header, file)
            for start in range(0, len(parts), _AT_A_TIME):
                for part in dask.compute(*parts[start : start + _AT_A_TIME]):
                    file.write(part.iloc[0])
                    bar.update()

    return write


def _table(
    scale: str, effects: pd.DataFrame, modifiers: pd.DataFrame, identifier: pd.Series | None = None
) -> pd.DataFrame:
    if "arm" in effects:
        effects = effects.set_index("arm", append=True).swaplevel()
    return results.effects_table(identifier, modifiers, effects, scale)


def _lines(scale: str, *frames: Any) -> pd.Series:
    with warnings.catch_warnings(), io.BytesIO() as lines:
        warnings.simplefilter("ignore", CatehalWarning)  # the header has told of renamed columns
        results.write_csv(_table(scale, *frames), lines, header=False)
        return pd.Series([lines.getvalue()], dtype=object)


def all_rows_files(model: CATEEstimator, question: Question) -> dict[str, Writer]:
    """The report rests on one block, so these tables of all the rows are kept beside it."""
    level, scale, target = question.level, question.scale, question.target
    tables = {"average-effect": model.ate(target, level=level, scale=scale)}
    if target != "treated" or len(model.arms_) == 2:  # or else each arm has its own population
        tables["arm-means"] = model.arm_means(level=level, target=target)
    subgroups = {}
    for name in model.effect_modifiers_:
        try:
            effects = model.group_effects(name, level=level, scale=scale, target=target)
        except ValueError as refusal:
            warn(f"The subgroups of {name!r} were left out of {ALL_ROWS}: {refusal}")
        else:
            subgroups[name] = effects.rename_axis([*effects.index.names[:-1], "subgroup"])
    if subgroups:
        tables["subgroups"] = pd.concat(subgroups, names=["modifier"])
    summary = f"{model.summary(**question.of_summary)}\n"
    return {f"{ALL_ROWS}/summary.txt": partial(results.write_text, summary)} | {
        f"{ALL_ROWS}/{name}.csv": partial(results.write_csv, table.reset_index())
        for name, table in tables.items()
    }
