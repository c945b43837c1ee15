"""Dates and durations that a file stores as numbers."""

import datetime
import gzip

import numpy as np
import pandas as pd
import pyarrow
import pyreadstat
import pytest
import xlsxwriter
import xlwt
from pyarrow import parquet

from catehal import CatehalWarning
from catehal.cli.files import typed
from catehal.cli.files.formats import read_file
from catehal.cli.files.table import ReadOptions

DAY = datetime.date(2020, 3, 26)
SINCE_1960 = (DAY - datetime.date(1960, 1, 1)).days
SINCE_1582 = (DAY - datetime.date(1582, 10, 14)).days * 86_400
WRITERS = {"dta": pyreadstat.write_dta, "sav": pyreadstat.write_sav, "xpt": pyreadstat.write_xport}


def write_xlsx(path, numbers, shown):
    with xlsxwriter.Workbook(path) as book:
        sheet = book.add_worksheet()
        sheet.write_column(0, 0, ["age", *range(len(numbers))])
        sheet.write_column(0, 1, ["x", *numbers], book.add_format({"num_format": shown}))


def write_xls(path, numbers, shown):
    book, style = xlwt.Workbook(), xlwt.easyxf(num_format_str=shown)
    sheet = book.add_sheet("data")
    for row, (age, x) in enumerate([("age", "x"), *enumerate(numbers)]):
        sheet.write(row, 0, age)
        sheet.write(row, 1, x, style)
    book.save(str(path))


@pytest.fixture
def stored(tmp_path):
    def stored(suffix, shown, numbers):
        path = tmp_path / f"data.{suffix}"
        if suffix in WRITERS:
            frame = pd.DataFrame({"age": range(len(numbers)), "x": numbers}, dtype=float)
            WRITERS[suffix](frame, path, variable_format={"x": shown})
        else:
            (write_xlsx if suffix == "xlsx" else write_xls)(path, numbers, shown)
        return path

    return stored


def column(path, name="x"):
    table = read_file(path, ReadOptions(), ["age"])
    return typed.read_covariate(table, table.find(name, "a covariate"))


@pytest.mark.parametrize(
    ("suffix", "shown", "number", "date"),
    [
        *[("dta", f, SINCE_1960, DAY) for f in ("%td", "%tdnn/dd/CCYY", "%-tdDD_Mon", "%dN/D/Y")],
        *[("dta", f, SINCE_1960 * 86_400_000, DAY) for f in ("%tcCCYY-NN-DD_HH:MM", "%tC")],
        ("dta", "%tw", 60 * 52 + 2, "2020-01-15"),
        ("dta", "%tmMon_CCYY", 60 * 12 + 2, "2020-03-01"),
        ("dta", "%tq", -1, "1959-10-01"),
        ("dta", "%th", 121, "2020-07-01"),
        *[("sav", f, SINCE_1582, DAY) for f in ("ADATE10", "EDATE8", "DATETIME23.2", "MOYR8")],
        *[("xpt", f, SINCE_1960, DAY) for f in ("DATE11.", "YYMMDDN8.", "WORDDATE18.", "MONYY7.")],
        *[("xpt", f, SINCE_1960 * 86_400, DAY) for f in ("DATETIME22.3", "E8601DT19.", "DTDATE9.")],
        ("xpt", "DATE9.", 2_936_549, "9999-12-31"),
    ],
)
def test_a_date_is_that_date_in_every_display_format(stored, suffix, shown, number, date):
    dates = column(stored(suffix, shown, [number, np.nan]))
    assert dates.iloc[0].date().isoformat() == str(date)
    assert dates.isna().tolist() == [False, True]


@pytest.mark.parametrize(
    ("suffix", "shown", "hour"),
    [
        *[("sav", shown, 3600) for shown in ("TIME8", "TIME11.2", "DTIME11")],
        *[("xpt", shown, 3600) for shown in ("TIME8.", "HHMM5.", "MMSS8.", "HOUR4.1")],
        ("dta", "%tcHH:MM:SS", 3_600_000),
    ],
)
def test_a_duration_does_not_wrap_at_midnight(stored, suffix, shown, hour):
    with pytest.warns(CatehalWarning, match="read as days"):
        days = column(stored(suffix, shown, [6 * hour, 30 * hour, 54 * hour, -12 * hour]))
    np.testing.assert_allclose(days, [0.25, 1.25, 2.25, -0.5])


@pytest.mark.parametrize("suffix", ["xls", "xlsx"])
@pytest.mark.parametrize("shown", ["[h]:mm:ss", "h:mm", "[mm]:ss", '[Red][h] "hours a day"'])
def test_a_spreadsheet_s_duration_is_no_date(stored, suffix, shown):
    days = [0.25, 1.25, 2.25, 100.5]
    np.testing.assert_allclose(column(stored(suffix, shown, days)), days)


@pytest.mark.parametrize(
    ("suffix", "shown", "good"),
    [
        ("dta", "%td", SINCE_1960),
        ("dta", "%tm", 700),
        ("sav", "DATE11", SINCE_1582),
        ("xpt", "DATE9.", SINCE_1960),
        ("xls", "yyyy-mm-dd hh:mm", 43_916),
        ("xlsx", "yyyy-mm-dd hh:mm", 43_916),
    ],
)
def test_an_impossible_date_is_refused_only_where_it_is_used(stored, suffix, shown, good):
    path = stored(suffix, shown, [good, good, 1e15])
    assert column(path, "age").tolist() == [0, 1, 2]
    with pytest.raises(ValueError, match=r"Column 'x' .* in row [34]"):
        column(path)


def test_spark_s_far_dates_do_not_wrap(tmp_path):
    dates = [datetime.datetime(9999, 12, 31), datetime.datetime(1600, 1, 1)]
    data = pyarrow.table({"x": pyarrow.array(dates, pyarrow.timestamp("us"))})
    parquet.write_table(data, path := tmp_path / "d.parquet", use_deprecated_int96_timestamps=True)
    assert column(path).tolist() == dates


@pytest.mark.parametrize(
    "bad",
    [
        pyarrow.array([1, 2, 2**30], pyarrow.date32()),
        pyarrow.array([1, 2, 2**62], pyarrow.timestamp("ms")),
        pyarrow.array([1, 2, 2**60], pyarrow.time64("us")),
        pyarrow.array([1, 2, 3], pyarrow.timestamp("ms", "Mars/Olympus")),
    ],
    ids=lambda array: str(array.type),
)
def test_an_impossible_time_in_parquet_is_refused_only_where_it_is_used(tmp_path, bad):
    parquet.write_table(pyarrow.table({"age": [1, 2, 3], "x": bad}), path := tmp_path / "d.parquet")
    assert column(path, "age").tolist() == [1, 2, 3]
    with pytest.raises(ValueError, match="Column 'x'"):
        column(path)


def test_a_compressed_file_may_be_in_any_format(stored, tmp_path):
    packed = tmp_path / "data.dta.gz"
    packed.write_bytes(gzip.compress(stored("dta", "%td", [SINCE_1960]).read_bytes()))
    assert column(packed).iloc[0].date() == DAY
