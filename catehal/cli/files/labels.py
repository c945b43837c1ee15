"""Categories: one label for each, however it was spelled or coded."""

import re
from collections import Counter, defaultdict
from collections.abc import Sequence

import pandas as pd

from catehal.cli.files.cells import Cell, Cells
from catehal.cli.files.table import FileTable
from catehal.cli.files.text import spelling_key, tidy
from catehal.inputs.columns import Label, plain_label
from catehal.runtime.notices import listed, warn

# Codes such as 007 and 250.10 are not among these, and keep their zeros.
_WHOLE = re.compile(r"(0|-?[1-9]\d{0,17})(?:[.,]0{1,2}|\.0{4,})?")
_TRUTH = {"true": True, "false": False}


def as_label(cell: Cell) -> Label:
    """'1', '1.0' and 1.0 are the label 1, and 'TRUE' is True."""
    if not isinstance(cell, str):
        return plain_label(cell)
    if whole := _WHOLE.fullmatch(cell):
        return int(whole[1])
    return _TRUTH.get(spelling_key(cell), cell)


def key_of(cell: Cell) -> str:
    return spelling_key(as_label(cell))


def value_labels(table: FileTable, name: str) -> dict[Cell, str]:
    """The file's labels by code. Codes that share a label stay apart."""
    labels = {code: tidy(text) for code, text in table.value_labels.get(name, {}).items()}
    uses = Counter(map(key_of, labels.values()))
    return {
        code: text if uses[key_of(text)] == 1 else f"{text} ({plain_label(code)})"
        for code, text in labels.items()
        if text
    }


def learn_labels(table: FileTable, cells: Cells) -> pd.Series:
    """Categories under their commonest spelling, in the order of their codes if they have any."""
    named = value_labels(table, cells.name)
    labels = [as_label(named.get(value, value)) for value in cells.values]
    keys = [spelling_key(label) for label in labels]
    spellings: dict[str, Counter[Label]] = defaultdict(Counter)
    for key, label, n_rows in zip(keys, labels, cells.counts, strict=True):
        spellings[key][label] += n_rows
    chosen = {key: counts.most_common(1)[0][0] for key, counts in spellings.items()}
    merged = [" = ".join(map(repr, counts)) for counts in spellings.values() if len(counts) > 1]
    if merged:
        warn(
            f"In column {cells.name!r}, labels that differ only in spelling were taken as one: "
            f"{listed(merged, most=3, quote=False)}."
        )
    labels = [chosen[key] for key in keys]
    if len({type(label) for label in labels}) > 1:  # Python would take True and 1 for one label
        labels = [str(label) if isinstance(label, bool) else label for label in labels]
    ranks = [as_label(value) for value in cells.values] if named else labels
    order = sorted(range(len(ranks)), key=lambda i: (isinstance(ranks[i], str), ranks[i]))
    declared = table.cells[cells.name].dtype
    levels = list(dict.fromkeys(labels[i] for i in order))
    if isinstance(declared, pd.CategoricalDtype):
        place = {key_of(level): i for i, level in enumerate(declared.categories.tolist())}
        levels.sort(key=lambda level: place.get(key_of(level), len(place)))
    return cells.spread(labels, pd.CategoricalDtype(pd.Index(levels, dtype=object)))


def match_labels(table: FileTable, cells: Cells, levels: Sequence[Label]) -> pd.Series:
    """Each cell as the one of a model's `levels` that it spells or codes."""
    exact = {str(level): level for level in levels}
    alike: dict[str, list[Label]] = defaultdict(list)
    for level in levels:
        alike[key_of(level)].append(level)
    named = value_labels(table, cells.name)

    def match(cell: Cell) -> Label | None:
        similar = alike.get(key_of(cell), [])
        return exact.get(str(plain_label(cell)), similar[0] if len(similar) == 1 else None)

    # The whole column goes by its labels or by its codes: a label '2' may have the code 1.
    matches = [match(named.get(value, value)) for value in cells.values]
    if None in matches and None not in (by_code := [match(value) for value in cells.values]):
        matches = matches if any(match(label) is not None for label in named.values()) else by_code
    if None in matches:
        position = matches.index(None)
        label = named.get(cells.values[position])
        raise ValueError(
            f"Column {cells.name!r} has {cells.locate(position)}{f' ({label!r})' if label else ''}"
            f", a level that was not in the training data ({listed(levels)}). Recode it, or refit "
            "with it."
        )
    return cells.spread(matches, object)
