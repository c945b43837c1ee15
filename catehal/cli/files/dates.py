"""Dates as they are typed. Whether the day or the month comes first is never guessed."""

import re
from datetime import UTC, datetime

from catehal.cli.files.cells import Cell, Cells
from catehal.cli.files.table import ReadOptions
from catehal.runtime.notices import warn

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


def parse_dates(cells: Cells, options: ReadOptions) -> list[datetime | None]:
    """The moment in each distinct cell, or None. Times with a zone are moved to UTC."""
    cell_parts = [_parts(value) for value in cells.values]
    for position, parts in enumerate(cell_parts):
        if parts and len(parts["year"]) == 2:
            raise ValueError(
                f"Column {cells.name!r} has the date {cells.locate(position)}, whose year lacks "
                "its century. Write dates as 2024-01-31."
            )
    order = options.date_order or _day_order(cells, cell_parts, options.habits.date_order)
    return [_moment(_as_iso(parts, order)) if parts else None for parts in cell_parts]


def _moment(written: str) -> datetime | None:
    try:
        return datetime.fromisoformat(written).astimezone(UTC).replace(tzinfo=None)
    except (ValueError, OverflowError):
        return None


def shown_order(cells: Cells) -> str | None:
    """The order of day and month, if the column shows one and only one."""
    proofs = _proofs([_parts(value) for value in cells.values])
    return next(iter(proofs)) if len(proofs) == 1 else None


def _proofs(cell_parts: list[dict[str, str] | None]) -> dict[str, int]:
    """Return, for each order, the first cell that can be a date only in that order."""
    proofs: dict[str, int] = {}
    for position, parts in enumerate(cell_parts):
        if parts and "first" in parts:
            first, second = int(parts["first"]), int(parts["second"])
            if min(first, second) <= 12 < max(first, second):
                proofs.setdefault("dmy" if first > 12 else "mdy", position)
    return proofs


def _day_order(cells: Cells, cell_parts: list[dict[str, str] | None], habit: str | None) -> str:
    proofs = _proofs(cell_parts)
    if len(proofs) == 2:
        raise ValueError(
            f"Column {cells.name!r} mixes day-first and month-first dates: "
            f"{cells.locate(proofs['dmy'])} and {cells.locate(proofs['mdy'])}. Write them as "
            "2024-01-31."
        )
    unsure = [
        position
        for position, parts in enumerate(cell_parts)
        if parts and "first" in parts and int(parts["first"]) != int(parts["second"])
    ]
    if proofs or not unsure:
        return next(iter(proofs), "mdy")
    if habit is None:
        raise ValueError(
            f"Column {cells.name!r} has the date {cells.locate(unsure[0])}, in which the day or "
            "the month could come first. Pass --date-order dmy or --date-order mdy."
        )
    warn(
        f"In column {cells.name!r}, {cells.locate(unsure[0])} was read with the "
        f"{'day' if habit == 'dmy' else 'month'} first, as in the model's training file. If that "
        "is wrong, pass --date-order."
    )
    return habit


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
