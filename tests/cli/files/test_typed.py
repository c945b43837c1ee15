"""From cells to numbers, dates and labels."""

import numpy as np
import pandas as pd
import pytest

from catehal import CatehalWarning
from catehal.cli.files import typed
from catehal.cli.files.table import ReadOptions, make_table
from catehal.inputs.columns import Column


def table(cells, other=None, separator=";", **options):
    body = pd.DataFrame({"x": cells, "other": other or "a"}, dtype=object)
    body.index += 2
    return make_table("f.csv", ["x", "other"], body, ReadOptions(**options), separator=separator)


def read(*arguments, **options):
    return typed.read_covariate(table(*arguments, **options), "x")


@pytest.mark.parametrize(
    ("cells", "numbers"),
    [
        (["1,234.5", "12", "1,000,000"], [1234.5, 12, 1e6]),
        (["1.234,5", "0,25", "1,234"], [1234.5, 0.25, 1.234]),
        (["1\u00a0234,5", "2 000"], [1234.5, 2000]),
        (["1'234.5", "12,34,567"], [1234.5, 1234567]),
        (["−2.5", "(3.5)", "4.5-", "+1e3", ".5"], [-2.5, -3.5, -4.5, 1000, 0.5]),
        (["$1,200.50", "-$3", "($4)"], [1200.5, -3, -4]),
        (["１２．５", "1.5E-02"], [12.5, 0.015]),
        (["0.123", "1.234"], [0.123, 1.234]),
        (["1.25", "-3", "NA", "", "2e-3"], [1.25, -3, np.nan, np.nan, 0.002]),
        ([1.234, "7"], [1.234, 7]),
        (["1", "", "NA", ".", "n/a", ".a", "#N/A"], [1, *[np.nan] * 6]),
    ],
)
def test_numbers_are_read_as_they_were_meant(cells, numbers):
    np.testing.assert_array_equal(read(cells), numbers)


@pytest.mark.parametrize(
    ("cell", "point", "comma"), [("1,234", 1234, 1.234), ("1.234", 1.234, 1234)]
)
def test_an_ambiguous_number_waits_for_the_flag(cell, point, comma):
    with pytest.raises(ValueError, match=rf"'{cell}' in row 3, .*--decimal"):
        read(["5", cell])
    assert read(["5", cell], decimal=".")[3] == point
    assert read(["5", cell], decimal=",")[3] == comma


def test_other_columns_settle_an_ambiguous_number_aloud():
    with pytest.warns(CatehalWarning, match="read as 1234"):
        assert read(["1,234"], ["0.5"])[2] == 1234
    with pytest.warns(CatehalWarning, match=r"read as 1\.234"):
        assert read(["1,234"], ["0,5"])[2] == 1.234


def test_a_point_in_a_comma_separated_file_is_a_decimal_point():
    assert read(["1.234"], separator=",")[2] == 1.234


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["0", "1", "0", "oops"], "'oops' in row 5.*--missing 'oops'.*--categorical"),
        (["?", "?", "?", "?", "1", "2.5"], r"'\?' in row 2 \(4 such cells\)"),
        (["1", "2", "1_000"], "'1_000' in row 4"),
        (["1", "2", "10²"], "'10²' in row 4"),
        (["1.5", "2,5"], "'1.5' in row 2 and '2,5' in row 3"),
        (["$1", "€2"], "currencies"),
        (["a", "b", "#REF!"], "error '#REF!' in row 4"),
        ([f"{i}%" for i in range(20)], "with a unit"),
        (["2024-01-31", "2024-02-30"], "'2024-02-30' in row 3"),
        (["01/02/2024", "03/04/2024"], "row 2.*--date-order"),
        (["31/01/2024", "01/31/2024"], "mixes day-first and month-first"),
        (["31/01/24"], "century"),
        (["true", "false", "maybe"], "'maybe' in row 4"),
    ],
)
def test_a_doubtful_cell_is_reported_with_its_row(cells, message):
    with pytest.raises(ValueError, match=message):
        read(cells)


def test_a_row_of_units_is_called_that():
    with pytest.raises(ValueError, match=r"row 2, .* units"):
        read(["kg", "70", "80"], ["cm", "170", "180"])


def test_declared_gaps_apply_to_their_own_column_and_are_counted():
    data = table(["-99.0", "?", "9"], ["-99", "1", "9"], missing=("?", "X=-99"))
    with pytest.warns(CatehalWarning, match="2 cells in column 'x'"):
        assert typed.read_numbers(data, "x").isna().tolist() == [True, True, False]
    assert typed.read_numbers(data, "other").tolist() == [-99, 1, 9]


@pytest.mark.parametrize(
    "cell",
    ["2024-01-31", "2024/1/31", "31.01.2024", "1/31/2024", "31 Jan 2024", "31jan2024",
     "January 31, 2024", "1/31/2024 12:00 AM", "2024-01-31T01:00:00+01:00", "31JAN2024:00:00:00"],
)  # fmt: skip
def test_each_way_of_writing_a_date_gives_that_date(cell):
    assert read([cell, ""]).tolist() == [pd.Timestamp("2024-01-31"), pd.NaT]


def test_the_flag_settles_the_order_of_day_and_month():
    assert read(["01/02/2024"], date_order="dmy")[2].month == 2
    assert read(["01/02/2024"], date_order="mdy")[2].month == 1


def test_spellings_of_one_label_merge_under_the_commonest():
    with pytest.warns(CatehalWarning, match="'YES' = 'Yes' = 'yes.'"):
        column = read(["YES", "Yes", " Yes ", "yes.", "None"])
    assert column.tolist() == ["Yes", "Yes", "Yes", "Yes", "None"]


def test_codes_keep_their_zeros_and_sort_as_numbers():
    column = typed.read_covariate(table(["10", "2.0", "2", "007", "7", "1.10", "1.1"]), "x", True)
    assert list(column.cat.categories) == [2, 7, 10, "007", "1.1", "1.10"]
    with pytest.warns(CatehalWarning, match="leading zeros.*--categorical"):
        assert read(["01234", "90210"]).tolist() == [1234, 90210]


def test_identifiers_are_kept_as_written():
    written = ["007", "NA", "1e5", "12345678901234567890", "a  b", ""]
    assert typed.read_identifier(table(written), "x").tolist() == written


def test_new_rows_take_the_model_s_levels():
    column = Column("x", "category", (1, "Male", "NA", "=sum"))
    new = typed.read_like(table(["1.0", "MALE", "NA", "'=sum", ""]), "x", column)
    assert new.tolist() == [1, "Male", "NA", "=sum", None]
    with pytest.raises(ValueError, match=r"'ex' in row 3, .* not in the training data"):
        typed.read_like(table(["male", "ex"]), "x", column)


@pytest.mark.parametrize(
    ("kind", "cell"), [("number", "high"), ("number", "2024-01-31"), ("date", "45322")]
)
def test_new_rows_of_another_kind_are_refused(kind, cell):
    with pytest.raises(ValueError, match=f"should hold {kind}s.*'{cell}' in row 2"):
        typed.read_like(table([cell]), "x", Column("x", kind))
