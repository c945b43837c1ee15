"""From a table's columns to numeric features, the same way at fit and at prediction."""

import hashlib
from collections.abc import Sequence, Set
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np

from catehal.inputs.columns import Column
from catehal.inputs.frames import UserTable
from catehal.inputs.options import is_whole, suggestion
from catehal.runtime.arrays import Bools, Floats
from catehal.runtime.notices import count, listed, warn

MAX_CELLS = 300_000_000  # rows times features
MOST_LEVELS = 300  # a category with more is adjusted for by fixed effects, where it can be
_FAR = 0.1  # of a column's range: extrapolation past this is warned of, not only flagged


@dataclass(frozen=True)
class Feature:
    """A column's own value, the indicator of one of its levels, or the indicator of its gaps."""

    column: int
    role: Literal["value", "level", "gap"]
    level: int = 0


@dataclass(frozen=True)
class Encoder:
    """Turns values, (columns, n), into features, (features, n). None is constant or a copy."""

    columns: tuple[Column, ...]
    features: tuple[Feature, ...]
    named: bool
    unencoded: tuple[int, ...] = ()  # categories too large for indicators; they must become sites

    @property
    def names(self) -> list[str]:
        return [column.name for column in self.columns]

    @cached_property
    def _places(self) -> dict[str, int]:
        return {name: j for j, name in reversed(list(enumerate(self.names)))}

    def position(self, column: Any, what: str) -> int:
        """Return a column's position, given its name or its position."""
        if str(column) in self._places:
            return self._places[str(column)]
        names = self.names
        if not names:
            raise ValueError(f"{what}: {column!r} is no covariate, since there are none in W.")
        # Beside columns named 1, 2 and 3, a position would be taken for another column's name.
        numbered = any(str(j) in self._places for j in range(len(names)))
        if is_whole(column) and -len(names) <= column < len(names) and not numbered:
            return int(column) % len(names)
        raise ValueError(
            f"{what}: {column!r} is not among the {count(len(names), 'covariate')} "
            f"({listed(names, most=12)}).{suggestion(column, names)}"
        )

    def positions(self, columns: Any, what: str) -> list[int]:
        """Return the positions of one column or several, without repeats.

        `what` names the option.
        """
        several = np.iterable(columns) and not isinstance(columns, str)
        places = [self.position(column, what) for column in (columns if several else [columns])]
        if not places:
            raise ValueError(f"{what} is empty. Name at least one covariate.")
        # A set of names comes out in another order in every Python session.
        return sorted(set(places)) if isinstance(columns, Set) else list(dict.fromkeys(places))

    def refuse_unencoded(self, values: Floats) -> None:
        """Refuse to learn from `values` if they vary in a column that got no features."""
        for j in self.unencoded:
            if np.ptp(self.columns[j].filled(values[j])) > 0:
                raise _too_large(self.columns, values.shape[1])

    def feature_name(self, feature: Feature) -> str:
        column = self.columns[feature.column]
        if feature.role == "level":
            return f"{column.name} = {column.levels[feature.level]}"
        return column.name if feature.role == "value" else f"{column.name} missing"

    def encode(self, values: Floats) -> Floats:
        """Features in the columns' own units."""
        sources = np.array([feature.column for feature in self.features], dtype=np.int64)
        encoded = values.take(sources, axis=0).astype(float, copy=False)
        have_gaps = np.isnan(encoded.sum(axis=1)).tolist()
        for k, (feature, has_gaps) in enumerate(zip(self.features, have_gaps, strict=True)):
            column = self.columns[feature.column]
            if feature.role != "value" or has_gaps or column.has_wild:
                encoded[k] = _feature(column, feature, values[feature.column])
        return encoded

    def span(self, feature: Feature) -> tuple[float, float]:
        """The feature's least training value, and its range."""
        column = self.columns[feature.column]
        return (column.low, column.high - column.low) if feature.role == "value" else (0.0, 1.0)

    def to_unit_cube(self, values: Floats) -> Floats:
        encoded = self.encode(values)
        spans = np.reshape([self.span(feature) for feature in self.features], (-1, 2))
        encoded -= spans[:, :1]
        encoded /= spans[:, 1:]
        return encoded

    def read(self, table: UserTable, owner: str) -> Floats:
        """The values of new rows: by name if both sides have names, or else by position."""
        names, width = table.names, table.frame.shape[1]
        places = {name: j for j, name in reversed(list(enumerate(names)))}
        absent = [name for name in self.names if name not in places]
        if table.named and not absent:
            where = [places[name] for name in self.names]
        elif table.named and self.named:
            raise ValueError(
                f"The new data lacks the column {listed(absent)}, which the model needs. It has "
                f"{listed(names)}.{suggestion(absent[0], set(names) - set(self.names))}"
            )
        elif width == len(self.columns):
            where = list(range(width))
        else:
            raise ValueError(
                f"X has {width} features, but {owner} is expecting {len(self.columns)} features "
                f"as input: the columns {listed(self.names)}, in that order."
            )
        frame = table.frame.iloc[:, where]
        if {c.kind for c in self.columns} == {"number"} and (frame.dtypes == np.float64).all():
            values = frame.to_numpy().T.copy()
            if not np.isinf(values).any():  # otherwise the column at fault is named below
                return values
        given = (series for _, series in frame.items())
        return np.array([c.read(series) for c, series in zip(self.columns, given, strict=True)])

    def extrapolated(self, values: Floats) -> Bools:
        """Which new rows lie outside the training data. Warns of far ones, and of gaps."""
        outside = np.zeros(values.shape[1], dtype=bool)
        far_rows, far, gaps = outside.copy(), [], []
        for column, x in zip(self.columns, values, strict=True):
            if x.min(initial=np.inf) >= column.low and x.max(initial=-np.inf) <= column.high:
                continue
            missing = np.isnan(x)
            if missing.any() and not column.has_gaps:
                gaps.append(f"{column.name!r} ({count(missing.sum(), 'row')})")
                outside |= missing
            if column.kind == "category":
                outside |= x > column.high  # a level that only rows of zero weight had
            else:
                beyond = np.fmax(np.maximum(column.low - x, x - column.high), 0)
                outside |= beyond > 0
                is_far = (beyond > _FAR * (column.high - column.low)) & ~column.is_wild(x)
                if is_far.any():
                    far_rows |= is_far
                    far.append(
                        f"{column.name!r} reaches {column.text(x[(beyond * is_far).argmax()])} "
                        f"but ran from {column.text(column.low)} to {column.text(column.high)}"
                    )
        if gaps:
            warn(
                f"The new data has missing values in {listed(gaps, quote=False)}, where the "
                "training data had none. They were filled in with the typical training value, and "
                "the rows are flagged `extrapolated`: their intervals do not allow for the "
                "imputation."
            )
        if far:
            warn(
                f"Extrapolation in {count(far_rows.sum(), 'row')}, well outside the range of the "
                f"training data: {listed(far, most=3, quote=False)}. Do not rely on the rows that "
                "are flagged `extrapolated`."
            )
        return outside


def _feature(column: Column, feature: Feature, values: Floats) -> Floats:
    if feature.role == "gap":
        return np.isnan(values)
    if feature.role == "level":
        takes_gaps = feature.level == column.fill and not column.has_gaps
        return (column.filled(values) if takes_gaps else values) == feature.level
    return column.filled(values)


def make_encoder(
    columns: list[Column], values: Floats, counted: Bools, named: bool, has_sites: bool = False
) -> Encoder:
    """Choose the features, from the `counted` training rows.

    With `has_sites`, a table past the limit of cells leaves its largest categories unencoded.
    """
    wanted = [feature for j, column in enumerate(columns) for feature in _features_of(j, column)]
    unencoded: tuple[int, ...] = ()
    if has_sites and len(wanted) * values.shape[1] > MAX_CELLS:
        unencoded = tuple(j for j, column in enumerate(columns) if len(column.levels) > MOST_LEVELS)
        wanted = [feature for feature in wanted if feature.column not in unencoded]
    if len(wanted) * values.shape[1] > MAX_CELLS:
        raise _too_large(columns, values.shape[1])
    distinct: dict[bytes, Feature] = {}
    for feature in wanted:
        x = _feature(columns[feature.column], feature, values[feature.column])[counted]
        low, high = float(x.min()), float(x.max())
        if high > low:
            scaled = x if x.dtype == bool else np.round((x - low) / (high - low), 9)
            is_indicator = x.dtype == bool or ((scaled == 0) | (scaled == 1)).all()
            pattern = np.packbits(scaled == 1) if is_indicator else scaled
            distinct.setdefault(hashlib.sha256(pattern.tobytes()).digest(), feature)
    return Encoder(tuple(columns), tuple(distinct.values()), named, unencoded)


def _features_of(position: int, column: Column) -> list[Feature]:
    features = [Feature(position, "value")]
    if column.kind == "category":
        first = 1 if column.high == 1 else 0  # of two levels, one indicator is enough
        features = [Feature(position, "level", level) for level in range(first, len(column.levels))]
    return [*features, Feature(position, "gap")] if column.has_gaps else features


def _too_large(columns: Sequence[Column], n: int) -> ValueError:
    n_features = sum(len(_features_of(j, column)) for j, column in enumerate(columns))
    widest = max(columns, key=lambda column: len(column.levels))
    hint = f" {widest.name!r} alone has {len(widest.levels):,} levels." if widest.levels else ""
    return ValueError(
        f"{n:,} rows by {n_features:,} features is past the limit of {MAX_CELLS:,} cells.{hint} "
        "Merge levels, or use fewer covariates or rows."
    )
