"""An index with a time zone comes back, whichever library made the zone."""

import datetime
import zoneinfo

import pandas as pd
import pytest
import pytz
from dateutil import tz

from catehal.storage.labels import index_from_document, index_to_document

ZONES = [
    pytz.FixedOffset(-330),
    pytz.timezone("America/New_York"),
    pytz.UTC,
    tz.gettz("Europe/Paris"),
    tz.tzutc(),
    tz.tzoffset("BRT", -10_800),
    tz.tzoffset(None, 3_600),
    zoneinfo.ZoneInfo("Australia/Sydney"),
    datetime.timezone(datetime.timedelta(hours=-2, seconds=5)),
]


MOMENTS = [datetime.datetime(2020, month, 15, tzinfo=datetime.UTC) for month in (1, 7)]


def zoned(zone):
    return pd.DatetimeIndex(MOMENTS).tz_convert(zone)


def clock_times(index):
    return [moment.isoformat() for moment in index]


@pytest.mark.parametrize(
    "zone", [*ZONES, datetime.timezone(datetime.timedelta(hours=2), "CET")], ids=str
)
def test_a_zoned_index_keeps_its_moments_and_its_clock_times(zone):
    index = zoned(zone)
    assert clock_times(index_from_document(index_to_document(index))) == clock_times(
        moment.astimezone(zone) for moment in MOMENTS
    )


@pytest.mark.parametrize("zone", ZONES, ids=str)
def test_earlier_files_that_hold_the_zone_as_it_prints_open(zone):
    index = zoned(zone)
    document = index_to_document(index) | {"zone": str(index.tz)}
    assert clock_times(index_from_document(document)) == clock_times(
        moment.astimezone(zone) for moment in MOMENTS
    )


@pytest.mark.parametrize("name", ["Mars/Olympus", "tzfile('/etc/localtime')", "tzstr('EST5EDT')"])
def test_an_unknown_zone_leaves_the_same_moments(name):
    index = zoned("Asia/Tokyo")
    assert list(index_from_document(index_to_document(index) | {"zone": name})) == list(index)
