"""A long table of units and periods, checked and turned into a `Panel`."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from catehal.inputs import options
from catehal.inputs.arms import read_treatment
from catehal.inputs.columns import kind_of, labels_of
from catehal.inputs.frames import UserTable, as_table, as_vector, check_indexes
from catehal.inputs.leaks import is_copy, refuse_among_covariates
from catehal.inputs.outcomes import read_study_outcome
from catehal.inputs.panel import ComparisonGroup, Panel, earliest_of, period_text
from catehal.inputs.rows import read_rows
from catehal.inputs.vectors import name_of, read_weights, refuse_missing, title_of
from catehal.runtime.arrays import Bools, Ints
from catehal.runtime.notices import Notice, Option, count, listed

FEWEST_CLUSTERS = 4
_MOST_CELLS, _SPARSEST = 1_000_000, 20  # of units × periods, in all and for each row of the table
_MANY_UNITS = 20  # among fewer, two columns can agree by chance
_UNEVEN = 1.25  # the longest step between periods over the shortest; months stay below it


def read_panel(
    W: Any,
    A: Any,
    Y: Any,
    unit: Any,
    time: Any,
    *,
    comparison: ComparisonGroup = "not_yet",
    anticipation: int = 0,
    treated: Any = None,
    control: Any = None,
    sample_weight: Any = None,
    groups: Any = None,
    labels: Any = None,
) -> tuple[Panel, list[Notice | str]]:
    """The panel, and what the user should know of how it was read."""
    options.check_choice("comparison", comparison, ("not_yet", "never"))
    anticipation = options.check_whole("anticipation", anticipation, 0)
    given = {"A": A, "Y": Y, "unit": unit, "time": time}
    check_indexes({"W": W} | given | {"sample_weight": sample_weight, "groups": groups})
    table, owner = _long_table(W, A)
    treatment, outcome, units, times = (as_vector(given[key], key, table, owner) for key in given)
    periods, names, row_of = _lay_out(units, times)
    has_row, first = row_of >= 0, earliest_of(row_of)
    start, last_untreated = _read_starts(treatment, (treated, control), row_of, names, periods)

    weights = read_weights(sample_weight, table, owner)
    _refuse_change(pd.Series(weights), row_of, first, names, "sample_weight")
    values = read_study_outcome(outcome, True, weights > 0)
    cluster = pd.Series(names)
    if groups is not None:
        vector = as_vector(groups, "groups", table, owner)
        refuse_missing(vector, title_of("The cluster", vector))
        _refuse_change(vector, row_of, first, names, "groups")
        cluster = vector.iloc[first]
    _refuse_own_columns(table, treatment, outcome)
    first_start = int(start[start > anticipation].min(initial=len(periods)))
    table = _with_early_values(table, row_of, max(first_start - anticipation, 1))

    def of_units(kept: Ints, table: UserTable) -> Panel:
        frame = table.frame.iloc[first[kept]].set_axis(names[kept])
        rows = read_rows(
            replace(table, frame=frame),
            sample_weight=weights[first[kept]],
            groups=cluster.iloc[kept].set_axis(frame.index),
            labels=labels,
        )
        return Panel(
            **rows.as_keywords(),
            Y=np.where(has_row, values[row_of], np.nan)[kept],
            start=start[kept],
            last_untreated=last_untreated[kept],
            periods=periods,
            row_of=row_of[kept],
            table_index=table.frame.index.copy(),
            comparison=comparison,
            anticipation=anticipation,
            has_groups=groups is not None,
            treatment_name=name_of(treatment, "A"),
            outcome_name=name_of(outcome, "Y"),
        )

    counted = np.flatnonzero(weights[first] > 0)
    everyone = of_units(counted, replace(table, frame=table.frame.iloc[:, :0]))
    _refuse_no_comparison(everyone)
    is_used = np.zeros(everyone.n, dtype=bool)
    for each in everyone.comparisons():
        is_used |= (each.treated | each.control).any(axis=1)
    panel = of_units(counted[is_used], table)
    _check_panel(panel)
    return panel, [
        *_unused_notices(everyone, is_used),
        *_spacing_notices(periods),
        *_outcome_copy_notices(panel),
        *_covariate_notices(table, panel.row_of, first[counted[is_used]]),
    ]


def _long_table(W: Any, A: Any) -> tuple[UserTable, str]:
    """The covariates, which may have no column; and the argument that sets the number of rows."""
    if W is None:
        indexed = isinstance(A, pd.Series)
        index = A.index if indexed else pd.RangeIndex(len(A) if np.ndim(A) else 1)
        table, owner = UserTable(pd.DataFrame(index=index), True, indexed), "A"
    elif isinstance(W, pd.DataFrame) and W.shape[1] == 0:
        table, owner = UserTable(W, True, True), "W"
    else:
        table, owner = as_table(W, "W", allow_vector=True), "W"
    if len(table.frame) == 0:
        raise ValueError(f"{owner} has no rows. Check how the data was filtered.")
    return table, owner


def _with_early_values(table: UserTable, row_of: Ints, n_early: int) -> UserTable:
    """Return the table with each gap filled by the unit's earliest value in the first periods.

    No unit that is compared is treated in those, so treatment cannot have changed that value.
    """
    frame, (unit, period) = table.frame.copy(deep=False), np.nonzero(row_of >= 0)
    for j in np.flatnonzero(frame.isna().any()):
        is_known, source = frame.iloc[:, j].notna().to_numpy(), np.arange(len(frame))
        early = earliest_of(np.where(is_known[row_of], row_of, -1)[:, :n_early])[unit]
        rows = row_of[unit, period]
        source[rows] = np.where(is_known[rows] | (early < 0), rows, early)
        frame.isetitem(j, frame.iloc[:, j].array.take(source))
    return replace(table, frame=frame)


def _in_order(times: pd.Series) -> pd.Series:
    """The times as values that sort from early to late."""
    title = title_of("The time", times)
    refuse_missing(times, title)
    if isinstance(times.dtype, pd.CategoricalDtype):
        if times.dtype.ordered:
            return times.cat.remove_unused_categories()
        times = times.astype(object).infer_objects()
    kind = kind_of(times, name_of(times, "time"))
    if kind != "category":
        is_plain_date = kind == "date" and times.dtype == object
        return pd.to_datetime(times.astype(str), format="mixed") if is_plain_date else times
    numbers = pd.to_numeric(times, errors="coerce")
    if numbers.notna().all():
        return numbers
    dates = pd.to_datetime(times, errors="coerce", format="ISO8601")
    if dates.notna().all():
        return dates
    raise ValueError(
        f"{title} holds text ({listed(labels_of(times), most=4)}), whose order in time is unclear. "
        "Give numbers, dates such as 2020-01-31, or an ordered categorical."
    )


def _lay_out(units: pd.Series, times: pd.Series) -> tuple[pd.Index, pd.Index, Ints]:
    """The periods, the units' labels, and each unit-period's row in the table, or -1."""
    refuse_missing(units, title_of("The unit", units))
    unit, labels = pd.factorize(units, sort=True)
    period, distinct = pd.factorize(_in_order(times), sort=True)
    periods = pd.Index(list(distinct), name=name_of(times, "time"))
    labels = pd.Index(list(labels), name=name_of(units, "unit"), tupleize_cols=False)
    if len(periods) < 2:
        raise ValueError(
            f"{title_of('The time', times)} has the one value {period_text(periods, 0)}. A "
            "difference in differences needs a period before treatment and one after it."
        )
    if len(labels) == len(units):
        raise ValueError(
            f"{title_of('The unit', units)} differs in every row, so no unit is seen twice. For "
            "repeated cross-sections, take the mean of each place in each period as one row."
        )
    if len(labels) * len(periods) > max(_MOST_CELLS, _SPARSEST * len(units)):
        raise ValueError(
            f"{title_of('The time', times)} has {len(periods):,} different values, and a unit has "
            f"only {len(units) / len(labels):.3g} of them on average. Round the times to periods "
            "that the units share, such as years or waves."
        )
    repeated = pd.Index(unit * len(periods) + period).duplicated()
    if repeated.any():
        row = repeated.argmax()
        raise ValueError(
            f"The unit {listed(labels[[unit[row]]])} has more than one row in the period "
            f"{period_text(periods, period[row])} ({count(repeated.sum(), 'repeat')} in all). "
            "Each unit needs one row for each period: remove the duplicates or average them, or "
            "check that the unit's label is unique."
        )
    row_of = np.full((len(labels), len(periods)), -1)
    row_of[unit, period] = np.arange(len(unit))
    return periods, labels, row_of


def _read_starts(
    treatment: pd.Series, arms: tuple[Any, Any], row_of: Ints, labels: pd.Index, periods: pd.Index
) -> tuple[Ints, Ints]:
    """Each unit's first treated period, and its last untreated one.

    `arms` are the labels that the user named as treated and as control, or None.
    """
    title, values = title_of("The treatment", treatment), labels_of(treatment)
    if len(values) > 2:
        raise ValueError(
            f"{title} has {len(values):,} different values ({listed(values)}), but must be 0 "
            "before a unit's treatment starts and 1 from then on. If it holds the period of the "
            "start, compare the time with it."
        )
    is_on, position = read_treatment(treatment, *arms)[0][row_of] == 1, np.arange(len(periods))
    start = np.where((row_of >= 0) & is_on, position, len(periods)).min(axis=1)
    last_untreated = np.where((row_of >= 0) & ~is_on, position, -1).max(axis=1)
    if (stops := last_untreated > start).any():
        unit = int(stops.argmax())
        raise ValueError(
            f"{title} switches off in {count(stops.sum(), 'unit')}: {listed(labels[[unit]])} is "
            f"treated in {period_text(periods, start[unit])} but not in "
            f"{period_text(periods, last_untreated[unit])}. Treatment must stay on once it starts. "
            "Code it as 1 from the first start, for the effect of ever having been treated, or "
            "leave out each unit's rows from the period in which it stops."
        )
    return start, last_untreated


def _changes(column: pd.Series, row_of: Ints, first: Ints) -> Bools:
    """Whether each unit has a row that differs from its first."""
    codes = pd.factorize(column)[0]
    return ((codes[row_of] != codes[first, None]) & (row_of >= 0)).any(axis=1)


def _refuse_change(
    column: pd.Series, row_of: Ints, first: Ints, labels: pd.Index, option: str
) -> None:
    if (changes := _changes(column, row_of, first)).any():
        raise ValueError(
            Notice(
                "changes_within_unit",
                "{option} changes over time in {units}, such as {label}, but must be the same in "
                "all of a unit's rows. Give each unit its value from before treatment.",
                option=Option(option),
                units=count(changes.sum(), "unit"),
                label=listed(labels[changes][:1]),
            )
        )


def _refuse_own_columns(table: UserTable, treatment: pd.Series, outcome: pd.Series) -> None:
    """Refuse a covariate that is the treatment or the outcome.

    Only a covariate's first row is read, in which a copy of either would go unnoticed.
    """
    for j, name in enumerate(table.names):
        column = table.frame.iloc[:, j].reset_index(drop=True)
        for role, vector in ("treatment", treatment), ("outcome", outcome):
            if column.equals(vector.reset_index(drop=True)):
                raise ValueError(
                    f"The covariate {name!r} is the {role} itself. Remove it: covariates must be "
                    "measured before treatment."
                )


def _refuse_no_comparison(panel: Panel) -> None:
    if panel.averaged.any():
        return
    is_treated = panel.start < panel.n_periods
    if panel.comparison == "never" and is_treated.all():
        raise ValueError(
            Notice(
                "no_never_treated",
                "{never} needs units that are never treated, and there are none. Use {not_yet}.",
                never=Option("comparison", "never"),
                not_yet=Option("comparison", "not_yet"),
            )
        )
    if not (is_treated & (panel.last_untreated >= 0)).any():
        raise ValueError(
            f"No unit is seen both before and after its treatment starts. {panel.treatment_name!r} "
            "must be 0 in a unit's periods before the start, and 1 from then on. If it marks the "
            "treated group in every period, multiply it by an indicator of the periods after."
        )
    if not (is_treated & (panel.last_untreated >= panel.anticipation)).any():
        raise options.bad_option(
            "anticipation", panel.anticipation, "leaves no cohort a period before it. Use less."
        )
    raise ValueError(
        "No treated unit has a comparison unit: one that is still untreated, and was seen both in "
        "the same period and in the last one before the treated unit's start. If all units start "
        "together, the effect cannot be told from the passing of time."
    )


def _check_panel(panel: Panel) -> None:
    if (n_clusters := panel.sampling.n_units) < FEWEST_CLUSTERS:
        raise ValueError(
            f"There are only {count(n_clusters, 'cluster' if panel.has_groups else 'unit')}, and a "
            f"standard error needs at least {FEWEST_CLUSTERS}. With fewer, the effect cannot be "
            "told from anything else that happened in one of them."
        )
    if not (np.nanmax(panel.Y, axis=1) > np.nanmin(panel.Y, axis=1)).any():
        raise ValueError(
            f"The outcome {panel.outcome_name!r} is constant within every unit. There is no change "
            "to compare; check that it is the right column."
        )
    is_treated = (panel.start < panel.n_periods).astype(float)
    for target, role in (is_treated, "treated group"), (panel.start.astype(float), "cohort"):
        refuse_among_covariates(panel.covariates, target, role, "", n_clusters)


def _unused_notices(panel: Panel, is_used: Bools) -> list[Notice]:
    """What could not be used, each unit under the first reason that applies to it."""
    notices, has_row = [], panel.row_of >= 0
    is_treated = panel.start < panel.n_periods
    base = panel.start - 1 - panel.anticipation
    is_early = is_treated & (base < 0)
    has_base = panel.seen[np.arange(panel.n), np.maximum(base, 0)]
    lacks_base = is_treated & ~is_early & ~(has_base & (panel.last_untreated == panel.start - 1))

    def tell(kind: str, template: str, units: Bools, about: Any = "data", **facts: Any) -> None:
        if units.any():
            named = f"{count(units.sum(), 'unit')} ({listed(panel.index[units], most=4)})"
            notices.append(Notice(kind, template, about, units=named, **facts))

    tell(
        "treated_from_first_period",
        "Left out: {units}, already treated in the first period{early}. There is no untreated "
        "period to measure a change from, so the results say nothing of such units.",
        is_early,
        early=" or anticipating it" if panel.anticipation else "",
    )
    tell(
        "unbalanced_panel",
        "The panel is unbalanced: {units} had no row or no outcome in some period, which leaves "
        "{missing:,} of {total:,} unit-periods missing. Each comparison uses the units seen in "
        "both of its periods. That is biased if units go missing because of their outcomes.",
        panel.seen.sum(axis=1) < panel.seen.shape[1],
        "average",
        missing=int((~panel.seen).sum()),
        total=panel.seen.size,
    )
    tell(
        "no_base_period",
        "Left out of the treated: {units}, not seen in the last period before treatment, from "
        "which changes are measured.",
        lacks_base,
    )
    tell(
        "never_compared",
        "Left out: {units}, not seen in both periods of any comparison.",
        ~is_used & ~is_treated & has_row.any(axis=1),
    )
    is_after = np.arange(panel.n_periods) >= panel.start[:, None]
    alone = panel.seen & is_after & ~panel.averaged & ~(is_early | lacks_base)[:, None]
    tell(
        "no_comparison_left",
        "Left out: {rows} of {units} in {periods}, when no untreated unit was there to compare "
        "with. The results are for the other {kept}.",
        alone.sum(axis=1) > 0,
        rows=count(alone.sum(), "treated row"),
        periods=listed(map(panel.period_name, np.flatnonzero(alone.any(axis=0))), 4, quote=False),
        kept=count(panel.averaged.sum(), "treated row"),
    )
    return notices


def _outcome_copy_notices(panel: Panel) -> list[str]:
    """A covariate that is some period's outcome is refused if treatment had begun by then."""
    notices, covariates = [], panel.covariates
    for name, values in zip(covariates.encoder.names, covariates.values, strict=True):
        for period, seen in enumerate(panel.seen.T):
            if seen.sum() < _MANY_UNITS or not is_copy(values[seen], panel.Y[seen, period]):
                continue
            finding = f"The covariate {name!r} is the outcome in {panel.period_name(period)}"
            if panel.averaged[:, period].any():
                raise ValueError(f"{finding}, when some units were treated. Remove it.")
            notices.append(
                f"{finding}. Comparing units that were alike in it brings in regression to the "
                "mean, which biases the effect if the two sides' outcomes differ lastingly in "
                "level. Compare the results without it."
            )
            break
    return notices


def _spacing_notices(periods: pd.Index) -> list[Notice]:
    times = periods.to_timestamp() if isinstance(periods, pd.PeriodIndex) else periods
    if times.dtype.kind not in "iufMm":
        return []
    steps = times[1:] - times[:-1]
    if steps.max() <= _UNEVEN * steps.min():
        return []
    longest = int(steps.argmax())
    return [
        Notice(
            "uneven_periods",
            "The periods are unevenly spaced: the longest step is from {first} to {second}. The "
            "event study and {anticipation} count periods, whatever their length, and each treated "
            "period has the same weight in the average.",
            about="data",
            first=period_text(periods, longest),
            second=period_text(periods, longest + 1),
            anticipation=Option("anticipation"),
        )
    ]


def _covariate_notices(table: UserTable, row_of: Ints, first: Ints) -> list[Notice]:
    columns = enumerate(table.names)
    names = [name for j, name in columns if _changes(table.frame.iloc[:, j], row_of, first).any()]
    notice = Notice(
        "changing_covariates",
        "The covariate {names} changes over time. Each unit's earliest value was used, since "
        "treatment can affect later ones. Trends are assumed parallel given those values.",
        about="data",
        names=listed(names),
    )
    return [notice] if names else []
