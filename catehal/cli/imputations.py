"""`fit --imputation`: a model of each imputed data set in a stacked file, and pooled tables."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import pandas as pd

from catehal.cli.folder import Writer
from catehal.cli.messages import say
from catehal.cli.results import write_csv, write_text
from catehal.cli.roles import StudyColumns
from catehal.cli.settings import Question
from catehal.effects.grouping import MAX_VALUES
from catehal.effects.pooling import pool
from catehal.nuisance.composite import unfitted_copy
from catehal.runtime.notices import listed, warn

PARTS = ("pooled", "models")


def pooled_files(
    model: Any, columns: StudyColumns, question: Question, habits: dict[str, Any]
) -> tuple[str, dict[str, Writer]]:
    """The text to print, and the files to write. `model` is not yet fitted.

    `habits` is how the file was read, which each set's model keeps for later files.
    """
    if not hasattr(model, "ate"):
        raise ValueError("--imputation does not apply to this design. Use catehal.pool in Python.")
    keywords = dict(columns.keywords)
    sets = _imputed_sets(keywords.pop("imputation"), columns)
    fits = []
    for number, rows in enumerate(sets, 1):
        say(f"Fitting imputed data set {number} of {len(sets)}.")
        given = {name: _of_rows(value, rows) for name, value in keywords.items()}
        fit = unfitted_copy(model).fit(columns.W[rows], columns.A[rows], columns.Y[rows], **given)
        fit._analysis.record.update(reading=habits)
        fits.append((fit, rows))
    tables = {}
    for name, ask in _questions(
        fits[0][0], columns.W[pd.concat(sets, axis=1).any(axis=1)], question
    ):
        try:
            tables[name] = pool([ask(*fit) for fit in fits], level=question.level)
        except ValueError as error:
            if not tables:
                raise
            warn(f"{name}.csv was not written. {error}")
    heading = (
        f"The average effect ({question.scale.replace('_', ' ')}), pooled over {len(sets)} imputed "
        f"data sets by Rubin's rules, with {100 * question.level:g}% limits. fmi is the fraction "
        "of missing information."
    )
    text = f"{heading}\n\n{tables['average-effect'].to_string(float_format='{:.4g}'.format)}"
    writers: dict[str, Writer] = {"pooled/summary.txt": partial(write_text, text + "\n")}
    for name, table in tables.items():
        writers[f"pooled/{name}.csv"] = partial(write_csv, table.reset_index())
    for number, (fit, _) in enumerate(fits, 1):
        writers[f"models/{number}.catehal"] = fit.save
    return text, writers


def _imputed_sets(imputation: pd.Series, columns: StudyColumns) -> list[pd.Series]:
    """Each set's rows. R's mice, Stata and SPSS put the incomplete data first, as set 0."""
    name = imputation.name
    if imputation.isna().any():
        raise ValueError(
            f"--imputation: column {name!r} has missing values. Number every row's set."
        )
    sets = {label: imputation == label for label in imputation.unique()}
    for label in [label for label in sets if str(label) in ("0", "0.0")]:
        gaps = columns.W.isna().sum(axis=1) + columns.Y.isna() + columns.A.isna()
        # If set 0 is the largest, the others hold only the incomplete rows, as in Stata's mlong.
        is_largest = sets[label].sum() * (len(sets) - 1) > (~sets[label]).sum()
        if gaps[sets[label]].mean() > gaps[~sets[label]].mean() and not is_largest:
            warn(f"The rows with {name} = 0 are the data before imputation, and were left out.")
            del sets[label]
    sizes = sorted({int(rows.sum()) for rows in sets.values()})
    if len(sets) < 2 or len(sizes) > 1:
        raise ValueError(
            f"--imputation: column {name!r} must mark two or more whole copies of the data, but "
            f"marks {len(sets):,}, of {listed(sizes)} rows. Stack the imputed data sets in full "
            "(in Stata, mi convert flong)."
        )
    return list(sets.values())


def _of_rows(value: Any, rows: pd.Series) -> Any:
    if isinstance(value, dict):  # such as a column of probabilities for each arm
        return {key: _of_rows(entry, rows) for key, entry in value.items()}
    return value[rows] if isinstance(value, pd.Series | pd.DataFrame) else value


def _questions(
    model: Any, W: pd.DataFrame, question: Question
) -> Iterator[tuple[str, Callable[[Any, pd.Series], pd.DataFrame]]]:
    """Each table's name, and how to ask a model for it, given the rows that it was fitted to."""
    asked = {"level": question.level, "target": question.target}
    yield "average-effect", lambda fit, rows: fit.ate(scale=question.scale, **asked)
    if hasattr(model, "arm_means"):
        yield "arm-means", lambda fit, rows: fit.arm_means(**asked)
    yield "linear-projection", lambda fit, rows: fit.linear_projection(**asked)
    explored = [name for name in model.effect_modifiers_ if name not in question.subgroups]
    files = {f"named-groups-{k}": name for k, name in enumerate(question.subgroups, 1)}
    files |= {f"groups-{k}": name for k, name in enumerate(explored, 1)}
    for file, name in files.items():
        groups = W[name]
        if groups.dtype.kind in "fiumM" and groups.nunique() > MAX_VALUES:
            groups = pd.qcut(groups, 4, duplicates="drop")  # the same cuts for every set

        def by_group(fit: Any, rows: pd.Series, groups: pd.Series = groups) -> pd.DataFrame:
            return fit.group_effects(groups[rows[groups.index]], scale=question.scale, **asked)

        yield file, by_group
