"""Dates as they are typed. Whether the day or the month comes first is never guessed."""

import re

import pandas as pd

from catehal.cli.files.cells import Cell, Cells

_MONTH_NAMES = (
    "january february march april may june july august september october november december"
)
_MONTHS = {name[:n]: i + 1 for i, name in enumerate(_MONTH_NAMES.split()) for n in (3, 4, 9)}
_NAME = f"(?P<month>{'|'.join(_MONTHS)})"
_YEAR = r"(?P<year>\d{4}|\d\d)"
_TIME = (
    r"(?:[T :](?P<hour>\d\d?)(?P<rest>:\d\d[\d:.]*)"
    r" ?(?P<half>[ap]m)? ?(?P<zone>z|utc|[+-][\d:]+)?)?"
)
_FORMS = [
    re.compile(form + _TIME, re.IGNORECASE)
    for form in (
        r"(?P<year>\d{4})[-/.](?P<month>\d\d?)[-/.](?P<day>\d\d?)",
        rf"(?P<first>\d\d?)[-/.](?P<second>\d\d?)[-/.]{_YEAR}",
        rf"(?P<day>\d\d?)[-. ]*{_NAME}[-,. ]*{_YEAR}",
        rf"{_NAME}[-. ]+(?P<day>\d\d?)[-, ]+{_YEAR}",
    )
]


def _parts(cell: Cell) -> dict[str, str] | None:
    matches = (form.fullmatch(cell) for form in _FORMS if isinstance(cell, str))
    return next((match.groupdict("") for match in matches if match), None)


def is_date(cell: Cell) -> bool:
    return _parts(cell) is not None


def parse_dates(cells: Cells, order: str | None) -> list[pd.Timestamp | None]:
    """The moment in each distinct cell, or None. Times with a zone are moved to UTC."""
    found = [_parts(value) for value in cells.values]
    for position, parts in enumerate(found):
        if parts and len(parts["year"]) == 2:
            raise ValueError(
                f"Column {cells.name!r} has the date {cells.locate(position)}, whose year lacks "
                "its century. Write dates as 2024-01-31."
            )
    order = order or _day_order(cells, found)
    written = [_as_iso(parts, order) if parts else None for parts in found]
    moments = pd.to_datetime(written, format="ISO8601", utc=True, errors="coerce")
    return [None if moment is pd.NaT else moment for moment in moments.tz_localize(None)]


def _day_order(cells: Cells, found: list[dict[str, str] | None]) -> str:
    pairs = {
        i: (int(p["first"]), int(p["second"])) for i, p in enumerate(found) if p and "first" in p
    }
    day_first = next((i for i, (first, _) in pairs.items() if first > 12), None)
    month_first = next((i for i, (_, second) in pairs.items() if second > 12), None)
    if day_first is not None and month_first is not None and day_first != month_first:
        raise ValueError(
            f"Column {cells.name!r} mixes day-first and month-first dates: "
            f"{cells.locate(day_first)} and {cells.locate(month_first)}. Write them as 2024-01-31."
        )
    unsure = next((i for i, (first, second) in pairs.items() if first != second), None)
    if day_first is None and month_first is None and unsure is not None:
        raise ValueError(
            f"Column {cells.name!r} has the date {cells.locate(unsure)}, in which the day or the "
            "month could come first. Pass --date-order dmy or --date-order mdy."
        )
    return "mdy" if day_first is None else "dmy"


def _as_iso(parts: dict[str, str], order: str) -> str:
    if "first" in parts:
        day, month = (parts["first"], parts["second"])[:: 1 if order == "dmy" else -1]
    else:
        day, month = parts["day"], str(_MONTHS.get(parts["month"].lower(), parts["month"]))
    hour = int(parts["hour"] or 0)
    if parts["half"]:
        hour = hour % 12 + 12 * (parts["half"].lower() == "pm")
    zone = parts["zone"] if parts["zone"][:1] in ("+", "-") else "Z"
    return f"{parts['year']}-{month:0>2}-{day:0>2}T{hour:02}{parts['rest'] or ':00'}{zone}"
