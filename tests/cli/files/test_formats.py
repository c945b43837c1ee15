"""Excel, Parquet, Stata, SPSS and SAS files, written here by the libraries that know them."""

import datetime
import sys

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest

from catehal import CatehalWarning
from catehal.cli.files import datasets, typed, workbook
from catehal.cli.files.formats import read_file
from catehal.cli.files.rows import FileRows
from catehal.cli.files.table import ReadOptions
from catehal.cli.roles import read_columns, roles_of
from catehal.inputs.columns import Column

DAYS = [datetime.date(2024, 1, 31), datetime.date(1955, 2, 1), datetime.date(2001, 3, 4)]
FRAME = pd.DataFrame({"age": [31.5, np.nan, 0], "city": ["Bern", "Chur", "Bern"], "day": DAYS})
WRITERS = {
    "xlsx": lambda frame, path: frame.to_excel(path, index=False),
    "parquet": lambda frame, path: frame.to_parquet(path),
    "dta": pyreadstat.write_dta,
    "sav": pyreadstat.write_sav,
    "por": pyreadstat.write_por,
    "xpt": pyreadstat.write_xport,
}


def read(path, wanted=("age",), **options):
    return read_file(path, ReadOptions(**options), wanted)


def write_book(path, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return book


@pytest.mark.parametrize("suffix", WRITERS)
def test_every_format_gives_the_same_columns(tmp_path, suffix):
    WRITERS[suffix](FRAME, path := tmp_path / f"data.{suffix}")
    table = read(path)
    age, city, day = (typed.read_covariate(table, table.find(name, "")) for name in FRAME)
    np.testing.assert_array_equal(age, FRAME.age)
    assert list(city) == list(FRAME.city)
    assert list(day.dt.date) == DAYS


@pytest.mark.parametrize("suffix", ["xlsx", "parquet", "dta", "sav"])
def test_a_file_that_was_cut_short_is_refused(tmp_path, suffix):
    WRITERS[suffix](pd.concat([FRAME] * 200), path := tmp_path / f"data.{suffix}")
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 2 // 3])
    with pytest.raises(ValueError, match="cut short"):
        read(path)


@pytest.mark.parametrize(("suffix", "package"), [("xlsx", "openpyxl"), ("dta", "pyreadstat")])
def test_a_missing_reader_says_how_to_install_it(tmp_path, monkeypatch, suffix, package):
    WRITERS[suffix](FRAME, path := tmp_path / f"data.{suffix}")
    monkeypatch.setitem(sys.modules, package, None)
    with pytest.raises(ValueError, match=rf'{package}.*pip install "\.\[files\]"'):
        read(path)


@pytest.mark.parametrize("suffix", ["xlsx", "parquet", "dta"])
def test_a_file_past_its_limit_is_refused(tmp_path, monkeypatch, suffix):
    WRITERS[suffix](FRAME, path := tmp_path / f"data.{suffix}")
    monkeypatch.setattr(datasets, "MAX_CELLS", 5)
    monkeypatch.setattr(workbook, "MAX_BYTES", 5)
    with pytest.raises(ValueError, match="past the limit of 5 "):
        read(path)


def test_the_one_sheet_with_the_columns_is_chosen_and_two_need_the_flag(tmp_path):
    path = tmp_path / "book.xlsx"
    write_book(path, notes=[["Read me"]], data=[["age"], [1]])
    with pytest.warns(CatehalWarning, match="sheet 'data'"):
        assert list(read(path).cells.age) == [1]
    write_book(path, raw=[["age"], [1]], clean=[["age"], [2]])
    with pytest.raises(ValueError, match=r"'raw', 'clean'.*--sheet"):
        read(path)
    assert list(read(path, sheet="Clean").cells.age) == [2]
    with pytest.raises(ValueError, match="Did you mean 'clean'"):
        read(path, sheet="claen")


def test_excel_cells_are_not_mistaken_for_gaps_or_for_one_another(tmp_path):
    path = tmp_path / "book.xlsx"
    book = write_book(path, one=[["id", "age", "twice"], [7, 1, "=B2*2"], [8, True], [9, 3]])
    book["one"]["A2"].number_format = "000"
    book.save(path)
    table = read(path)
    assert list(typed.read_identifier(table, "id")) == ["007", 8, 9]
    with pytest.raises(ValueError, match="'TRUE' in row 3"):
        typed.read_covariate(table, "age")
    with pytest.raises(ValueError, match="formula in row 2"):
        typed.read_covariate(table, "twice")


def test_parquet_keeps_its_index_categories_and_long_identifiers(tmp_path):
    frame = pd.DataFrame({"dose": pd.Categorical(["high", "low"], ["low", "high"])})
    frame["key"] = pd.array([2**60 + 1, None], dtype="Int64")
    frame["wait"] = pd.to_timedelta([36, 48], unit="h")
    frame.rename_axis("person").to_parquet(path := tmp_path / "data.parquet")
    table = read(path)
    assert list(typed.read_identifier(table, "person")) == [0, 1]
    assert list(typed.read_identifier(table, "key")) == [2**60 + 1, None]
    assert list(typed.read_covariate(table, "dose").cat.categories) == ["low", "high"]
    with pytest.warns(CatehalWarning, match="as days"):
        assert list(typed.read_covariate(table, "wait")) == [1.5, 2]


@pytest.fixture(params=["dta", "sav"])
def labelled(request, tmp_path):
    def labelled(codes, labels, **options):
        path = tmp_path / f"data.{request.param}"
        frame = pd.DataFrame({"x": codes})
        WRITERS[request.param](frame, path, variable_value_labels={"x": labels})
        return read(path, **options)

    return labelled


def test_a_wholly_labelled_column_is_categories_in_the_order_of_its_codes(labelled):
    table = labelled([3, 1, 2, 4], {1: "low", 2: "high", 3: "other", 4: "other"})
    column = typed.read_covariate(table, "x")
    assert list(column) == ["other (3)", "low", "high", "other (4)"]
    assert list(column.cat.categories) == ["low", "high", "other (3)", "other (4)"]


def test_a_scale_with_labelled_ends_stays_numbers(labelled):
    with pytest.warns(CatehalWarning, match="1 = 'poor', 5 = 'good'"):
        column = typed.read_covariate(labelled([5, 3, 1], {1: "poor", 5: "good"}), "x")
    assert list(column) == [5, 3, 1]


def test_a_code_labelled_refused_is_never_a_number(labelled):
    with pytest.raises(ValueError, match=r"row 2, .*'Refused'.*--missing 'x=99'"):
        typed.read_covariate(labelled([30, 99], {99: "Refused"}), "x")
    with pytest.warns(CatehalWarning, match="marked 1 cell"):
        column = typed.read_covariate(labelled([30, 99], {99: "Refused"}, missing=("x=99",)), "x")
    assert list(column.isna()) == [False, True]


def test_an_outcome_coded_one_for_yes_and_two_for_no_goes_by_its_labels(labelled):
    with pytest.warns(CatehalWarning, match="1 for yes"):
        assert list(typed.read_outcome(labelled([1, 2], {1: "Yes", 2: "No"}), "x")) == ["Yes", "No"]


def test_new_labelled_rows_serve_a_model_of_labels_or_of_codes(labelled):
    table = labelled([2, 1], {1: "male", 2: "female"})
    for levels in [("Female", "Male"), (2, 1)]:
        assert tuple(typed.read_like(table, "x", Column("x", "category", levels))) == levels


def test_special_missing_values_are_gaps(tmp_path):
    stata, spss = tmp_path / "data.dta", tmp_path / "data.sav"
    frame = pd.DataFrame({"age": [30.0, "a", 40.0]})
    pyreadstat.write_dta(frame, stata, missing_user_values={"age": ["a"]})
    pyreadstat.write_sav(pd.DataFrame({"age": [30, -9, 40]}), spss, missing_ranges={"age": [-9]})
    for path in (stata, spss):
        np.testing.assert_array_equal(typed.read_covariate(read(path), "age"), [30, np.nan, 40])


def test_sas_codes_whose_labels_are_elsewhere_are_pointed_out(tmp_path):
    frame, path = pd.DataFrame({"race": [1.0, 3.0], "age": [30.0, 40.0]}), tmp_path / "data.xpt"
    pyreadstat.write_xport(frame, path, variable_format={"race": "RACEF", "age": "BEST12"})
    assert list(typed.read_covariate(read(path), "age")) == [30, 40]
    with pytest.warns(CatehalWarning, match="RACEF.*--categorical"):
        typed.read_covariate(read(path), "race")


@pytest.mark.parametrize(
    "write", [pyreadstat.write_dta, pyreadstat.write_sav, pyreadstat.write_xport]
)
def test_the_labels_of_the_variables_in_use_come_with_the_columns(tmp_path, write):
    frame = pd.DataFrame({"a": [0, 1], "y": [1.5, 2], "x": [3, 4], "z": [5, 6]})
    write(frame, str(tmp_path / "data"), column_labels=["Quit", "Gain,  kg", None, "Unused"])
    roles = roles_of({"treatment": "a", "outcome": "y", "covariates": ("x",)})
    columns = read_columns(FileRows(read(tmp_path / "data")), roles)
    assert columns.keywords["labels"] == {"a": "Quit", "y": "Gain, kg"}
