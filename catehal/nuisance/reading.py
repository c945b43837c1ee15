"""Which form of the covariates a user's learner reads.

A learner that prepares or refers to columns gets the user's own. Any other gets encoded numbers,
and so does one in which labels would reach a step that needs numbers. In the user's own columns, a
missing value is filled in, and a new level replaced, only if it would reach a step that refuses it.
What a step refuses is read from its tags and settings.
"""

import re
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.compose import ColumnTransformer
from sklearn.linear_model import Ridge
from sklearn.pipeline import FeatureUnion, Pipeline
from sklearn.utils import InputTags, get_tags

from catehal.inputs.covariates import Covariates
from catehal.nuisance.composite import is_frozen, is_search, library, members, parts, settings
from catehal.runtime.notices import listed

Obstacle = Literal["label", "missing value", "new level"]

_LIBRARIES = ("sklearn", "xgboost", "lightgbm", "catboost", "catehal")
_CATEGORY_SETTING = re.compile(r"(cat|categorical|text)_(feature|column)s?")
_COLUMN_SETTING = re.compile(
    rf"{_CATEGORY_SETTING.pattern}|monoton\w+_c\w+|interaction_c\w+|ignored_features|\w+_by_feature"
    r"|feature_(types|weights|contri)|length_scale|metric_params|min_categories"
)


@dataclass(frozen=True)
class Reading:
    encoded: bool = False
    fill: frozenset[int] = frozenset()  # columns whose missing values are filled in
    strict: frozenset[int] = frozenset()  # columns that must keep to the training rows' levels
    undeclared: bool = False  # some column reaches code that does not say what it takes
    plain_names: bool = False  # XGBoost and LightGBM refuse punctuation in a column's name


def readings(learner: Any, X: Covariates) -> list[Reading]:
    """The one reading that suits the learner.

    Only if labels or missing values would reach code that declares nothing, such as a user's own
    function, are there others to fall back on.
    """
    inside = list(parts(learner))
    picks = any(isinstance(part, ColumnTransformer) or is_frozen(part) for part in inside)
    is_foreign = any(map(_is_foreign, inside))
    boosts = any(library(part) in ("xgboost", "lightgbm") for part in inside)
    encoded = Reading(encoded=True, plain_names=boosts)
    if X.raw is None:
        return [encoded]
    table = X.raw if X.encoder.named else X.raw.set_axis(range(X.raw.shape[1]), axis=1)
    references = _references(inside, table)
    has_categories = X.encoder.named and any(dtype == "category" for dtype in table.dtypes)
    prepares = any(
        isinstance(part, Pipeline) or (has_categories and _reads_category_dtype(part))
        for part in inside
    )
    if not (picks or references or prepares or is_foreign):
        return [encoded]

    columns = X.encoder.columns
    every = frozenset(range(len(columns)))
    incomplete = frozenset(j for j in every if columns[j].has_gaps)
    labelled = frozenset(j for j in every if columns[j].kind in ("category", "date", "duration"))
    labels = _Trace("label", table, X).through(learner, labelled)
    missing = _Trace("missing value", table, X).through(learner, every)
    levels = _Trace("new level", table, X).through(learner, every)
    moved = _moved(X, references)
    if labels.refused and moved:
        raise ValueError(
            f"{type(learner).__name__} refers to columns by position, but cannot read "
            f"{listed(columns[j].name for j in sorted(labels.refused))}, and encoding would move "
            f"{listed(moved)}. Refer to columns by name, or encode them yourself."
        )
    if labels.refused or (missing.refused & incomplete and not (picks or references)):
        return [encoded]
    own = Reading(
        fill=missing.refused,
        strict=levels.refused,
        undeclared=bool(missing.unknown or levels.unknown),
        plain_names=boosts and not (picks or is_foreign),
    )
    filled = [replace(own, fill=every)] if missing.unknown & incomplete else []
    if moved or not (labels.unknown or filled):
        return [own, *filled]
    return [own, *filled, encoded] if picks or references else [own, encoded, *filled]


def _is_foreign(part: Any) -> bool:
    """Whether it runs code of which we know nothing, beyond what its tags may say."""
    has_own_code = any(settings(part).get(name) is not None for name in ("func", "learners"))
    return has_own_code or library(part) not in _LIBRARIES


def _reads_category_dtype(part: Any) -> bool:
    own = settings(part)
    from_dtype = isinstance(own.get("categorical_features"), str)
    return from_dtype or bool(own.get("enable_categorical")) or library(part) == "lightgbm"


def _references(inside: list[Any], table: pd.DataFrame) -> list[frozenset[int]]:
    """For each setting that points at columns, those whose positions it relies on."""
    found = []
    candidates = [members(part) for part in inside if is_search(part)]
    for part in [*inside, *parts(candidates)]:
        for name, value in settings(part).items():
            if not _COLUMN_SETTING.fullmatch(name):  # an unfitted forest raises when iterated
                continue
            if re.search(r"\d|name:", value) if isinstance(value, str) else np.iterable(value):
                found.append(_places(name, value, table))
        if isinstance(part, ColumnTransformer):
            picks = [columns for _, _, columns in part.transformers if not callable(columns)]
            found += [_places("columns", columns, table) for columns in picks]
        if is_frozen(part) and not hasattr(part, "feature_names_in_"):
            found.append(frozenset(range(table.shape[1])))
    return found


def _places(name: str, value: Any, table: pd.DataFrame) -> frozenset[int]:
    if _by_name(value):
        return frozenset()
    if not isinstance(value, str):
        if name == "columns" or _CATEGORY_SETTING.fullmatch(name):
            return _selected(value, table)
        if name.startswith("monoton"):
            return frozenset(np.flatnonzero(value).tolist())
    return frozenset(range(table.shape[1]))


def _by_name(reference: Any) -> bool:
    if isinstance(reference, str):
        return not re.fullmatch(r"[-\d\s,()\[\]]+", reference)
    if isinstance(reference, slice):
        return isinstance(reference.start, str) or isinstance(reference.stop, str)
    return np.iterable(reference) and all(map(_by_name, reference))


def _moved(X: Covariates, references: list[frozenset[int]]) -> list[str]:
    """The columns whose position is relied on, and would be changed by encoding."""
    relied_on = frozenset[int]().union(*references)
    first: dict[int, int] = {}
    for position, feature in enumerate(X.encoder.features):
        first.setdefault(feature.column, position)
    return [name for j, name in enumerate(X.encoder.names) if j in relied_on and first.get(j) != j]


def _selected(selection: Any, table: pd.DataFrame) -> frozenset[int]:
    """The positions of the columns that are picked by names, positions, a mask or a function."""
    if callable(selection):
        selection = selection(table)
    positions = pd.Series(range(table.shape[1]), table.columns)
    if isinstance(selection, slice):
        return frozenset((positions.loc if _by_name(selection) else positions.iloc)[selection])
    picked = np.atleast_1d(selection)
    if picked.dtype == bool:
        return frozenset(np.flatnonzero(picked).tolist())
    if picked.dtype.kind in "iu":
        return frozenset((picked % len(positions)).tolist())
    return frozenset(positions[positions.index.isin(picked)])


@dataclass(frozen=True)
class _Fates:
    """The columns whose obstacle a step passes on, refuses, or may do anything with."""

    passed: frozenset[int] = frozenset()
    refused: frozenset[int] = frozenset()
    unknown: frozenset[int] = frozenset()

    def __or__(self, other: "_Fates") -> "_Fates":
        return _Fates(
            self.passed | other.passed, self.refused | other.refused, self.unknown | other.unknown
        )


@dataclass(frozen=True)
class _Trace:
    """Follows one kind of obstacle through a learner's steps."""

    obstacle: Obstacle
    table: pd.DataFrame
    X: Covariates
    in_place: bool = True  # no earlier step can have moved or renamed the columns

    def through(self, step: Any, columns: frozenset[int]) -> _Fates:
        if not columns or step == "drop":
            return _Fates()
        if step is None or step == "passthrough":
            return _Fates(passed=columns)
        if is_frozen(step) and self.obstacle == "new level":  # its training rows are not ours
            return _Fates()
        if isinstance(step, Pipeline):
            fates, trace = _Fates(passed=columns), self
            for _, inner in step.steps:
                fates = replace(fates, passed=frozenset()) | trace.through(inner, fates.passed)
                trace = replace(self, in_place=False)
            return fates
        if isinstance(step, ColumnTransformer):
            if not self.in_place:
                return _Fates(unknown=columns)
            branches = [
                (own, _selected(picked, self.table)) for _, own, picked in step.transformers
            ]
            branches.append((step.remainder, columns.difference(*(own for _, own in branches))))
            fates, trace = _Fates(), replace(self, in_place=False)
            for inner, picked in branches:
                fates |= trace.through(inner, columns & picked)
            return fates
        if isinstance(step, FeatureUnion):
            readers = [inner for _, inner in step.transformer_list]
        elif library(step) == "sklearn":
            readers = members(step)
            if settings(step).get("passthrough"):  # a stack's last estimator reads X as well
                readers.append(Ridge() if step.final_estimator is None else step.final_estimator)
        else:
            readers = []
        selects = hasattr(step, "transform") and not hasattr(type(step), "predict")
        if not readers or (selects and not (isinstance(step, FeatureUnion) or is_frozen(step))):
            return self._at(step, columns)
        fates = _Fates()
        for inner in readers:
            fates |= self.through(inner, columns)
        return fates

    def _at(self, step: Any, columns: frozenset[int]) -> _Fates:
        """At a single transformer or predictor."""
        own, tags = settings(step), _input_tags(step)
        encodes = (tags.categorical or tags.string) and (
            hasattr(step, "transform") or _is_foreign(step)
        )
        imputes = "missing_values" in own
        if self.obstacle == "new level":
            if own.get("handle_unknown") == "error" and isinstance(own.get("categories"), str):
                return _Fates(refused=columns)
            if _is_foreign(step):
                return _Fates(unknown=columns)
            return _Fates(passed=columns) if imputes else _Fates()
        if self.obstacle == "missing value":
            if not tags.allow_nan:
                undeclared = _is_foreign(step) or library(step) == "catboost"
                return _Fates(unknown=columns) if undeclared else _Fates(refused=columns)
            if imputes or (encodes and "encoded_missing_value" not in own):
                return _Fates(refused=self._holding_na(columns))
            if not np.isnan(own.get("encoded_missing_value", np.nan)):
                return _Fates()
            return _Fates(passed=columns)
        if encodes:
            return _Fates()
        if _is_foreign(step):
            return _Fates(unknown=columns)
        if own.get("strategy") in ("most_frequent", "constant") or "func" in own:
            return _Fates(passed=columns)
        return self._labels_at(step, columns)

    def _holding_na(self, columns: frozenset[int]) -> frozenset[int]:
        """Those whose missing value is pd.NA, which scikit-learn can read only among numbers."""
        if all(self.X.encoder.columns[j].kind in ("number", "boolean") for j in columns):
            return frozenset()
        dtypes = list(self.table.dtypes)
        return frozenset(j for j in columns if getattr(dtypes[j], "na_value", None) is pd.NA)

    def _labels_at(self, step: Any, columns: frozenset[int]) -> _Fates:
        named = [
            value
            for name, value in settings(step).items()
            if _CATEGORY_SETTING.fullmatch(name)
            and np.iterable(value)
            and not isinstance(value, str)
        ]
        if not self.in_place and (named or _reads_category_dtype(step)):
            return _Fates(unknown=columns)
        refused = set()
        for j in columns.difference(*(_selected(own, self.table) for own in named)):
            column, is_category = self.X.encoder.columns[j], self.table.dtypes.iloc[j] == "category"
            is_text = not column.levels or any(isinstance(level, str) for level in column.levels)
            if is_category and self.X.encoder.named and _reads_category_dtype(step):
                continue
            if is_text or (library(step) == "xgboost" and self.in_place):
                refused.add(j)
        return _Fates(refused=frozenset(refused))


def _input_tags(step: Any) -> InputTags:
    return get_tags(step).input_tags if isinstance(step, BaseEstimator) else InputTags()
