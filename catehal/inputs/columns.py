"""One covariate: what kind it is, and its values as numbers.

A column's *values* are floats, with NaN for a gap: the numbers themselves, days since 1970 for
dates, days for durations, or positions in `levels` for categories.
"""

import re
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd
from pandas.api import types

from catehal.inputs.frames import with_plain_numbers
from catehal.runtime.arrays import Bools, Floats
from catehal.runtime.notices import Notice, count, listed

Kind = Literal["number", "boolean", "date", "duration", "category", "empty"]
Label = str | int | float | bool

_DAY = np.timedelta64(1, "D")
_EPOCH = np.datetime64("1970-01-01")
_MANY = 10  # distinct values; with more, a column may be something other than a set of labels
_WILD_GAP = 10  # a wild value lies this many times the other values' range beyond them,
_WILD_SHARE = 0.05  # and at most this share of rows is wild, unless they hold a code
_CODE = re.compile(r"-?(9+[6-9]|9+\.9+|88+|77+)|-[1-9]")
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d([T ]\d.*)?")
_KINDS: dict[str, Kind] = {
    "boolean": "boolean",
    **dict.fromkeys(["floating", "integer", "mixed-integer-float", "decimal", "empty"], "number"),
    **dict.fromkeys(["datetime64", "datetime", "date", "period"], "date"),
    **dict.fromkeys(["timedelta64", "timedelta"], "duration"),
}


@dataclass(frozen=True)
class Column:
    name: str
    kind: Kind
    levels: tuple[Label, ...] = ()
    low: float = 0.0  # the range of the training values, without wild ones
    high: float = 0.0
    fill: float = 0.0  # stands in for a gap
    has_gaps: bool = False
    has_wild: bool = False

    def read(self, series: pd.Series) -> Floats:
        """The values of a user's column."""
        series = with_plain_numbers(series)
        if self.kind == "category":
            return self._codes(series)
        if self.kind == "number" and _is_plain(series):
            values = series.to_numpy(dtype=float)
        elif self.kind == "empty" or series.isna().all():
            return np.full(len(series), np.nan)
        else:
            values = _as_floats(series, self.kind, self.name)
        if np.isinf(values).any():
            raise ValueError(
                Notice(
                    "infinite_values",
                    "Column {name!r} has {values} (inf), first in row {row}. Correct them, or "
                    "{remedy} to have them treated as missing values.",
                    name=self.name,
                    values=count(np.isinf(values).sum(), "infinite value"),
                    row=str(series.index[np.isinf(values).argmax()]),
                    remedy=Notice("set_to_nan", "set them to NaN"),
                )
            )
        return values

    def _codes(self, series: pd.Series) -> Floats:
        codes, labels = pd.factorize(series)
        position = {label_key(level): i for i, level in enumerate(self.levels)}
        unseen = [plain_label(level) for level in labels if label_key(level) not in position]
        if unseen:
            raise ValueError(
                f"Column {self.name!r} has the level {listed(unseen)} that was not in the "
                f"training data ({listed(self.levels)}). Recode it, or refit with it."
            )
        return np.array([*(position[label_key(level)] for level in labels), np.nan])[codes]

    def is_wild(self, values: Floats) -> Bools:
        """Which values are outliers. Only a column that had some in training can have any."""
        margin = _WILD_GAP * (self.high - self.low) if self.has_wild else np.inf
        return (values > self.high + margin) | (values < self.low - margin)

    def filled(self, values: Floats) -> Floats:
        """Gaps filled in, and wild values moved to the nearest ordinary one."""
        if self.has_wild:
            values = np.where(self.is_wild(values), np.clip(values, self.low, self.high), values)
        return np.where(np.isnan(values), self.fill, values)

    def show(self, values: Floats) -> pd.Index:
        """Values as the user knows them."""
        if self.kind == "date":
            return pd.Index(np.round(values * 86400).astype("datetime64[s]"), name=self.name)
        if self.kind == "duration":
            return pd.Index(pd.to_timedelta(values, unit="D"), name=self.name)
        if self.kind == "number":
            whole = np.all(values == np.round(values)) and np.all(np.abs(values) < 2**53)
            return pd.Index(values.astype(np.int64) if whole else values, name=self.name)
        levels = self.levels if self.kind == "category" else (False, True)
        return pd.Index([None if np.isnan(v) else levels[int(v)] for v in values], name=self.name)

    def text(self, value: float) -> str:
        """One value, for a message or the name of a term."""
        if self.kind == "number":
            return f"{value:,.0f}" if 1e4 <= abs(value) < 1e12 else f"{value:.4g}"
        return str(self.show(np.array([value]))[0]).removesuffix(" 00:00:00")


def _is_plain(series: pd.Series) -> bool:
    """Whether it holds NumPy's own integers or floats, which need no parsing."""
    return isinstance(series.dtype, np.dtype) and series.dtype.kind in "iuf"


def plain_label(value: Any) -> Label:
    """The value as a built-in type that can be saved: whole floats as ints, the rest as text."""
    value = value.item() if isinstance(value, np.number | np.bool_ | np.str_) else value
    if isinstance(value, float) and value.is_integer():
        return int(value)
    return value if type(value) in (str, int, float, bool) else str(value)


def label_key(value: Any) -> str:
    """What labels are matched by, so that 1, 1.0 and '1' are one level."""
    return str(plain_label(value))


def labels_of(series: pd.Series) -> tuple[Label, ...]:
    """The distinct labels, in the order of the categories or else sorted."""
    if isinstance(series.dtype, pd.CategoricalDtype):
        labels = [plain_label(v) for v in series.cat.remove_unused_categories().cat.categories]
    else:
        labels = [plain_label(v) for v in series.dropna().unique()]
        labels.sort(key=lambda label: (isinstance(label, str), label))
    return tuple({label_key(label): label for label in labels}.values())


def kind_of(series: pd.Series, name: str) -> Kind:
    """What a column holds, judged by its cells where its dtype does not say."""
    if isinstance(series.dtype, pd.CategoricalDtype):
        return "category"
    inferred = types.infer_dtype(series.dropna() if series.dtype == object else series)
    if inferred == "complex":
        raise ValueError(f"Complex data not supported: column {name!r} holds complex numbers.")
    if inferred.startswith("mixed") and (odd := series[~series.map(types.is_scalar)]).size:
        raise TypeError(
            f"Column {name!r} holds {odd.iloc[0]!r:.40} in row {odd.index[0]}. Each cell of the "
            "argument must be a string, a date or a number."
        )
    return _KINDS.get(inferred, "category")


def _as_floats(series: pd.Series, kind: Kind, name: str, otherwise: str = "") -> Floats:
    if isinstance(series.dtype, pd.CategoricalDtype):
        series = series.astype(object)
    held = kind_of(series, name)
    if kind in ("date", "duration") and held not in (kind, "category"):
        raise ValueError(f"Column {name!r} held {kind}s in training, but now holds {held}s.")
    numbers: Any
    if kind == "date":
        if isinstance(series.dtype, pd.PeriodDtype):
            series = series.dt.to_timestamp()
        dates = pd.to_datetime(series, utc=True, errors="coerce", format="ISO8601")
        numbers = pd.Series((dates.dt.tz_localize(None).to_numpy() - _EPOCH) / _DAY)
    elif kind == "duration":
        numbers = pd.to_timedelta(series, errors="coerce") / _DAY
    elif held in ("date", "duration"):
        raise ValueError(f"Column {name!r} held numbers in training, but now holds {held}s.")
    else:
        numbers = pd.to_numeric(series, errors="coerce")
    values = numbers.to_numpy(dtype=float, na_value=np.nan)
    unread = np.isnan(values) & series.notna().to_numpy()
    if unread.any():
        raise ValueError(
            f"Column {name!r} should hold {kind}s, but has {series.iloc[unread.argmax()]!r} in row "
            f"{series.index[unread.argmax()]} ({count(unread.sum(), 'such cell')}). Correct it, "
            f"or set it to NaN to have it treated as a missing value.{otherwise}"
        )
    return values


def describe(name: str, series: pd.Series, counted: Bools) -> tuple[Column, Floats]:
    """Learn a column from the `counted` training rows. Return it, and all rows' values."""
    series = with_plain_numbers(series)
    if pd.isna(series.array)[counted].all():
        return Column(name, "empty", has_gaps=True), np.full(len(series), np.nan)
    column = Column(name, "number" if _is_plain(series) else kind_of(series, name))
    if column.kind == "category":
        column = _labelled(name, series, counted)
    kind, values = column.kind, column.read(series)
    known = np.sort(values[counted & ~np.isnan(values)])
    has_gaps = bool(len(known) < np.count_nonzero(counted))
    ordinary = known if kind == "category" else _without_wild(known)
    if kind == "category":
        fill = np.bincount(known.astype(np.int64)).argmax()
    else:
        fill = ordinary[(len(ordinary) - 1) // 2]
    low, high, has_wild = float(ordinary[0]), float(ordinary[-1]), len(ordinary) < len(known)
    return Column(name, kind, column.levels, low, high, float(fill), has_gaps, has_wild), values


def _labelled(name: str, series: pd.Series, counted: Bools) -> Column:
    """A column of labels, unless they are dates written as text."""
    levels = labels_of(series)
    if len(levels) > _MANY and all(_ISO_DATE.fullmatch(str(level)) for level in levels):
        return Column(name, "date")
    if not counted.all():  # levels without weight go last, beyond the column's range
        weighted = set(map(label_key, labels_of(series[counted])))
        levels = tuple(sorted(levels, key=lambda level: label_key(level) not in weighted))
    column = Column(name, "category", levels)
    _refuse_false_category(column, series)
    return column


def _refuse_false_category(column: Column, series: pd.Series) -> None:
    n_levels, n_known = len(column.levels), int(series.notna().sum())
    if n_levels > _MANY and not isinstance(series.dtype, pd.CategoricalDtype):
        as_numbers = pd.to_numeric(pd.Series(column.levels, dtype=object), errors="coerce")
        if 0 < as_numbers.isna().sum() <= max(0.1 * n_levels, 2):
            otherwise = " If its values are all labels, make the column categorical."
            _as_floats(series, "number", column.name, otherwise)  # names the stray word
    if n_levels > _MANY and n_levels > 0.8 * n_known:
        raise ValueError(
            Notice(
                "identifier",
                "Column {name!r} looks like an identifier: it has {n_levels:,} different labels in "
                "{n:,} rows ({examples}). {remedy} or, if it holds numbers or dates written as "
                "text, convert it.",
                name=column.name,
                n_levels=n_levels,
                n=n_known,
                examples=listed(column.levels, most=3),
                remedy=Notice("leave_identifier_out", "Leave it out of the covariates"),
            )
        )


def _n_coded(inwards: Floats) -> int:
    """How many rows at this end of the sorted values may hold codes for 'unknown'."""
    n, n_coded = len(inwards), 0
    while n_coded < n and _CODE.fullmatch(f"{inwards[n_coded]:.7g}"):
        n_coded += int((inwards == inwards[n_coded]).sum())
    if n_coded == 0 and inwards[0] != 0:  # a heap at zero is real, and so is one of a few doses
        heap = int((inwards == inwards[0]).sum())
        if 1 < heap < 0.3 * n and np.count_nonzero(np.diff(inwards)) > _MANY:
            return heap
    return n_coded if n_coded < 0.5 * n else 0


def _without_wild(ordered: Floats) -> Floats:
    """Cut sorted values at the first gap, going outwards, that dwarfs the range inside it."""
    n = len(ordered)
    n_lowest, n_highest = _n_coded(ordered), _n_coded(ordered[::-1])
    tail = int(_WILD_SHARE * n)
    first, last = max(tail, n_lowest), n - 1 - max(tail, n_highest)
    if ordered[first] == ordered[last]:  # nearly all rows agree, so only a code can be told apart
        first, last = n_lowest, n - 1 - n_highest
    if ordered[first] == ordered[last]:
        return ordered
    above, below = ordered[last:], ordered[first::-1]
    cut = np.diff(above) > _WILD_GAP * (above[:-1] - below[0])
    last += int(cut.argmax()) if cut.any() else len(cut)
    cut = -np.diff(below) > _WILD_GAP * (ordered[last] - below[:-1])
    first -= int(cut.argmax()) if cut.any() else len(cut)
    return ordered[first : last + 1]
