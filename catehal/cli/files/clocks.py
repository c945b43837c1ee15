"""Stata, SPSS and SAS store a date or a duration as a number, and its display format says which.

The readers' own conversions know only some of the formats, wrap durations at 24 hours, and refuse
a whole file for one date that is out of range.
"""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

_SECONDS_A_DAY = 86_400
_FIRST, _LAST = np.datetime64("0001-01-01", "us"), np.datetime64("9999-12-31T23:59:59", "us")


@dataclass(frozen=True)
class Clock:
    """What a stored number counts. With no `epoch`, it is a duration or a time of day."""

    epoch: str | None
    seconds: float | None = None  # in one unit
    periods_a_year: int | None = None  # for units of unequal length, such as months


_STATA = {
    r"%-?t[cC][Hh][HhMmSsAaPp:._!]+": Clock(None, 0.001),
    r"%-?t[cC].*": Clock("1960-01-01", 0.001),  # %tC's leap seconds add under half a minute
    r"%-?t?d.*": Clock("1960-01-01", _SECONDS_A_DAY),
    r"%-?tw.*": Clock("1960", periods_a_year=52),
    r"%-?tm.*": Clock("1960", periods_a_year=12),
    r"%-?tq.*": Clock("1960", periods_a_year=4),
    r"%-?th.*": Clock("1960", periods_a_year=2),
}
_SPSS = {
    r"[DM]?TIME": Clock(None, 1),
    r"[AEJS]?DATE|DATETIME|YMDHMS|QYR|MOYR|WKYR": Clock("1582-10-14", 1),
}
_SAS = {
    r"TIME(AMPM)?|TOD|HHMM|HOUR|MMSS|(B|E|IS)8601(T[MXZ]|LZ)|NLTIM(E|AP)": Clock(None, 1),
    r"DATETIME|DATEAMPM|MDYAMPM|DT(DATE|MONYY|WKDATX|YEAR|YYQC)|(B|E|IS)8601(D[NTXZ]|LX)"
    r"|NLDATM[A-Z]*|EURDFDT": Clock("1960-01-01", 1),
    r"DATE|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|YYMON|MONYY|MONNAME|MONTH|QTRR?|YEAR"
    r"|DAY|DOWNAME|JULIAN|JULDAY|WEEK(DAT[EX]|DAY|[UVW])|WORDDAT[EX]|(B|E|IS)8601DA|NLDATE[A-Z]*"
    r"|EURDF[A-Z]+|MINGUO|NENGO": Clock("1960-01-01", _SECONDS_A_DAY),
}


def clock_of(kind: str, display_format: str) -> Clock | None:
    """`kind` is pyreadstat's name for the file's format. None stands for an ordinary number."""
    if kind == "dta":
        clocks, name = _STATA, display_format
    else:
        clocks = _SPSS if kind in ("sav", "por") else _SAS
        name = display_format.upper().rstrip("0123456789.")  # less the width
    return next((clock for pattern, clock in clocks.items() if re.fullmatch(pattern, name)), None)


def read_clock(stored: pd.Series, clock: Clock) -> pd.Series:
    """Days for a duration, or else dates. A number that is no date stays a number."""
    numbers = stored.to_numpy(dtype=float, na_value=np.nan)
    if clock.periods_a_year is not None:
        is_near = np.abs(numbers) < 10_000 * clock.periods_a_year
        dates = _period_starts(np.where(is_near, numbers, 0), clock)
    else:
        seconds = numbers * (clock.seconds or 1)
        if clock.epoch is None:
            return pd.Series(seconds / _SECONDS_A_DAY, stored.index)
        is_near = np.abs(seconds) < 1e12  # further off, microseconds would overflow
        elapsed = np.round(np.where(is_near, seconds, 0) * 1000).astype("timedelta64[ms]")
        dates = np.datetime64(clock.epoch, "us") + elapsed
    is_date = is_near & (dates >= _FIRST) & (dates <= _LAST)
    column = pd.Series(dates, stored.index).where(is_date)
    is_stray = ~is_date & ~np.isnan(numbers)
    return column.astype(object).mask(is_stray, stored) if is_stray.any() else column


def _period_starts(numbers: np.ndarray, clock: Clock) -> np.ndarray:
    """Stata's weeks start again each 1 January, and the 52nd takes the days that are left."""
    periods_a_year = clock.periods_a_year or 1
    years, period = np.divmod(np.floor(numbers).astype(np.int64), periods_a_year)
    new_year = np.datetime64(clock.epoch, "Y") + years.astype("timedelta64[Y]")
    if periods_a_year == 52:
        return (new_year + (7 * period).astype("timedelta64[D]")).astype("datetime64[us]")
    months = (12 // periods_a_year * period).astype("timedelta64[M]")
    return (new_year + months).astype("datetime64[us]")
