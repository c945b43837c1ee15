"""Which form of the covariates a user's learner reads.

A learner that prepares or refers to columns is offered the user's own, and any other gets encoded
numbers. Nothing here predicts what a learner will refuse. If it raises an error, the table gets the
fewest repairs with which it does not; and if none help, the next form is offered.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, TypeVar

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.compose import ColumnTransformer
from sklearn.pipeline import Pipeline
from sklearn.utils import get_tags

from catehal.inputs.covariates import Covariates, distinct_names
from catehal.nuisance.composite import is_frozen, is_search, library, members, parts, settings
from catehal.runtime.arrays import Floats
from catehal.runtime.notices import listed

Result = TypeVar("Result")

_LIBRARIES = ("sklearn", "xgboost", "lightgbm", "catboost", "catehal")
_CATEGORY_SETTING = re.compile(r"(cat|categorical|text)_(feature|column)s?")
_COLUMN_SETTING = re.compile(
    rf"{_CATEGORY_SETTING.pattern}|monoton\w+_c\w+|interaction_c\w+|ignored_features|\w+_by_feature"
    r"|feature_(types|weights|contri)|length_scale|metric_params|min_categories"
)
_PUNCTUATION = re.compile(r'[][<{}:,"]|[^\S ]')  # XGBoost and LightGBM refuse it in a name


class Repair(NamedTuple):
    """A change to the table: plain names, or a column's plain dtype, filled gaps or old levels."""

    kind: Literal["names", "dtype", "gaps", "levels"]
    column: int = -1


@dataclass(frozen=True)
class Reading:
    """The form of the covariates to which a learner was fitted."""

    encoded: bool
    repairs: list[Repair]
    levels: dict[int, Floats]  # by column: the training rows' values, the commonest first

    def apply(self, function: Callable[[Any], Result], X: Covariates) -> Result:
        """Call `function` on new rows, repairing what it refuses that the training rows lacked."""
        further = []
        if not self.encoded:
            further = [repair for repair in _gaps(X) if repair not in self.repairs] + [
                Repair("levels", j)
                for j, levels in self.levels.items()
                if not np.isin(X.encoder.columns[j].filled(X.values[j]), levels).all()
            ]

        def attempt(repairs: list[Repair]) -> Result:
            return function(_table(X, Reading(self.encoded, self.repairs + repairs, self.levels)))

        return _with_fewest(attempt, further)[0]


def fit_and_read(
    learner: Any, fit: Callable[[Any], Result], X: Covariates
) -> tuple[Result, Reading]:
    """Call `fit` on the first form of X that it accepts. If none, raise its first error."""
    inside = list(parts(learner))
    positions = _positions_relied_on(inside, X)
    moved = _moved_by_encoding(X, positions)
    errors: list[Exception] = []
    for encoded, repairs in _offers(inside, X, refers=positions is not None):
        if encoded and moved:
            errors[0].add_note(
                f"{type(learner).__name__} refers to columns by position, so it could not be given "
                f"encoded ones: encoding would move {listed(moved)}. Refer to columns by name, or "
                "encode them yourself."
            )
            continue
        levels = {} if encoded else _levels(X, any(map(_encodes, inside)))

        def attempt(chosen: list[Repair], encoded: bool = encoded) -> Result:
            return fit(_table(X, Reading(encoded, chosen, {})))

        try:
            model, repairs = _with_fewest(attempt, repairs)
        except Exception as error:
            if encoded:
                error.add_note("The learner was given the covariates encoded as numbers.")
            errors.append(error)
        else:
            return model, Reading(encoded, repairs, levels)
    raise errors[0]


def _offers(inside: list[Any], X: Covariates, refers: bool) -> list[tuple[bool, list[Repair]]]:
    """The forms to try in turn: whether each is encoded, and the repairs that it may get."""
    encoded = (True, _names([X.encoder.feature_name(f) for f in X.encoder.features]))
    if X.raw is None:
        return [encoded]
    odd = [Repair("dtype", j) for j in range(len(X.values)) if _has_odd_dtype(X, j)]
    harmless = _names(X.encoder.names) + odd
    filled = (False, _gaps(X) + harmless)
    if refers:
        # Objects that are repaired become floats, which CatBoost refuses as categories.
        floats = [repair for repair in odd if X.encoder.columns[repair.column].kind != "category"]
        as_objects = (False, [repair for repair in filled[1] if repair not in floats])
        return [filled, as_objects, encoded] if floats else [filled, encoded]
    # Encoding marks the gaps that it fills, so it is the better remedy where it is possible.
    as_given = [(False, harmless), encoded]
    if any(map(_is_foreign, inside)):
        return [*as_given, filled]
    has_categories = X.encoder.named and any(dtype == "category" for dtype in X.raw.dtypes)
    if any(_encodes(part) or (has_categories and _reads_category_dtype(part)) for part in inside):
        return as_given
    has_labels = any(c.kind in ("category", "date", "duration") for c in X.encoder.columns)
    is_pipeline = any(isinstance(part, Pipeline) for part in inside)
    return as_given if is_pipeline and not has_labels else [encoded]


def _with_fewest(
    attempt: Callable[[list[Repair]], Result], repairs: list[Repair]
) -> tuple[Result, list[Repair]]:
    """The result of `attempt` with no repair that it can do without, and the repairs that it got.

    Repairs are withdrawn by halves, as each attempt that succeeds may be a whole fit.
    """
    try:
        return attempt([]), []
    except Exception as refusal:
        if not repairs:
            raise
        try:
            result = attempt(repairs)
        except Exception:
            raise refusal from None
    suspects = [repairs]
    while suspects:
        group = suspects.pop()
        others = [repair for repair in repairs if repair not in group]
        if others:
            try:
                result, repairs = attempt(others), others
                continue
            except Exception:
                pass  # some repair in the group is needed
        if len(group) > 1:
            suspects += [group[len(group) // 2 :], group[: len(group) // 2]]
    return result, repairs


def _table(X: Covariates, reading: Reading) -> Any:
    """A new copy of the covariates in the given form, to which a learner may write."""
    if reading.encoded:
        table = X.view("encoded")
    else:
        repairs, wanted = set(reading.repairs), np.empty_like(X.values)
        for j, (column, values) in enumerate(zip(X.encoder.columns, X.values, strict=True)):
            wanted[j] = column.filled(values)
            if ("levels", j) in repairs:
                wanted[j, ~np.isin(wanted[j], reading.levels[j])] = reading.levels[j][0]
            if ("gaps", j) not in repairs:
                wanted[j, np.isnan(values)] = np.nan
        table = X.users_table(wanted)
        for j in (repair.column for repair in repairs if repair.kind == "dtype"):
            is_labels = X.encoder.columns[j].kind == "category"
            labels = [str(level) for level in X.encoder.columns[j].levels]
            codes = np.nan_to_num(wanted[j], nan=-1).astype(np.int64)
            table.isetitem(j, pd.Categorical.from_codes(codes, labels) if is_labels else wanted[j])
        if not X.encoder.named:
            return table.to_numpy(copy=True)
    if Repair("names") in reading.repairs and isinstance(table, pd.DataFrame):
        return table.set_axis(_plain(list(table.columns)), axis=1)
    return table


def _plain(names: list[str]) -> list[str]:
    return distinct_names([_PUNCTUATION.sub("_", str(name)) for name in names])


def _names(names: list[str]) -> list[Repair]:
    return [] if _plain(names) == names else [Repair("names")]


def _gaps(X: Covariates) -> list[Repair]:
    return [Repair("gaps", int(j)) for j in np.flatnonzero(np.isnan(X.values).any(axis=1))]


def _has_odd_dtype(X: Covariates, j: int) -> bool:
    """Whether the column holds numbers as objects, or categories that are not text."""
    assert X.raw is not None
    dtype, kind = X.raw.iloc[:, j].dtype, X.encoder.columns[j].kind
    if isinstance(dtype, pd.CategoricalDtype):
        return kind == "category" and dtype.categories.inferred_type != "string"
    return kind in ("number", "boolean") and dtype == np.dtype(object)


def _levels(X: Covariates, of_numbers: bool) -> dict[int, Floats]:
    """Each category's values, the commonest first; and if asked, each repeating number's."""
    levels = {}
    for j, (column, values) in enumerate(zip(X.encoder.columns, X.values, strict=True)):
        if column.kind == "category" or of_numbers:
            counts = pd.Series(column.filled(values[~np.isnan(values)])).value_counts()
            if len(counts) and (column.kind == "category" or counts.median() > 1):
                levels[j] = counts.index.to_numpy()
    return levels


def _encodes(part: Any) -> bool:
    """Whether its tags say that it turns labels into numbers."""
    if not (isinstance(part, BaseEstimator) and hasattr(part, "transform")):
        return False
    tags = get_tags(part).input_tags
    return tags.categorical or tags.string


def _is_foreign(part: Any) -> bool:
    """Whether it runs code of which we know nothing, or learners that choose for themselves."""
    has_code = any(settings(part).get(name) is not None for name in ("func", "learners"))
    return has_code or library(part) not in _LIBRARIES


def _reads_category_dtype(part: Any) -> bool:
    from_dtype = isinstance(settings(part).get("categorical_features"), str)
    enabled = bool(settings(part).get("enable_categorical"))
    return from_dtype or enabled or library(part) == "lightgbm"


def _positions_relied_on(inside: list[Any], X: Covariates) -> set[int] | None:
    """The columns that a learner points at by position; None if it points at none in any way."""
    every, pointers = np.arange(len(X.values)), list[Any]()
    candidates = [members(part) for part in inside if is_search(part)]
    for part in [*inside, *parts(candidates)] if X.raw is not None else ():
        if is_frozen(part):
            pointers.append([] if hasattr(part, "feature_names_in_") else every)
        if isinstance(part, ColumnTransformer):
            pointers += [[] if _by_name(picked) else picked for _, _, picked in part.transformers]
        for name, value in settings(part).items():
            if not _COLUMN_SETTING.fullmatch(name):  # an unfitted forest raises when iterated
                continue
            if not (
                re.search(r"\d|name:", value) if isinstance(value, str) else np.iterable(value)
            ):
                continue
            if _by_name(value):
                pointers.append([])
            elif isinstance(value, str):
                pointers.append(every)
            elif name.startswith("monoton"):
                pointers.append(np.flatnonzero(value))
            else:
                pointers.append(value if _CATEGORY_SETTING.fullmatch(name) else every)
    picks = [every[p] if isinstance(p, slice) else np.atleast_1d(p) for p in pointers]
    picks = [np.flatnonzero(pick) if pick.dtype == bool else pick for pick in picks]
    return {int(j) % len(every) for pick in picks for j in pick} if picks else None


def _by_name(reference: Any) -> bool:
    if isinstance(reference, str):
        return not re.fullmatch(r"[-\d\s,()\[\]]+", reference)
    if isinstance(reference, slice):
        return isinstance(reference.start, str) or isinstance(reference.stop, str)
    return callable(reference) or (np.iterable(reference) and all(map(_by_name, reference)))


def _moved_by_encoding(X: Covariates, positions: set[int] | None) -> list[str]:
    features = X.encoder.features
    first = {feature.column: place for place, feature in reversed(list(enumerate(features)))}
    return [X.encoder.names[j] for j in sorted(positions or ()) if first.get(j) != j]
