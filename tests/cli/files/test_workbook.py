"""Workbooks as scripts and survey tools write them."""

import datetime
from zipfile import ZipFile

import openpyxl
import pytest
import xlsxwriter

from catehal import CatehalWarning
from catehal.cli.files import typed
from catehal.cli.files.formats import read_file
from catehal.cli.files.table import ReadOptions


@pytest.fixture
def book(tmp_path):
    with xlsxwriter.Workbook(tmp_path / "book.xlsx") as book:
        sheet = book.add_worksheet()
        sheet.write_row(0, 0, ["age", "x", "z"])
        sheet.write_column(1, 0, [0, 40, 50])
        yield book


def read(book):
    book.close()
    return read_file(book.filename, ReadOptions(), ["age"])


@pytest.mark.filterwarnings("ignore:Calling close")
class TestCells:
    @pytest.mark.parametrize("mode", ["auto", "manual"])
    @pytest.mark.parametrize("shown", ["General", "000", "yyyy-mm-dd"])
    def test_a_formula_s_placeholder_is_not_a_zero(self, book, mode, shown):
        book.set_calc_mode(mode)
        style = book.add_format({"num_format": shown})
        book.worksheets()[0].write_column(1, 1, [5, "=A3*2", "=A4*2"], style)
        table = read(book)
        assert typed.read_covariate(table, "age").tolist() == [0, 40, 50]
        with pytest.raises(ValueError, match="'x' has a formula in row 3 whose result was never"):
            typed.read_covariate(table, "x")

    def test_every_column_of_an_uncalculated_array_formula_is_refused(self, book):
        book.worksheets()[0].write_array_formula("B2:C4", "{=A2:A4*{1,2}}")
        with pytest.raises(ValueError, match="'z' has a formula in row 2"):
            typed.read_covariate(read(book), "z")

    def test_results_that_the_script_supplied_are_read_zeros_and_all(self, book):
        for row, result in enumerate([0, 80, 100], start=1):
            book.worksheets()[0].write_formula(row, 1, f"=A{row + 1}*2", value=result)
        assert typed.read_covariate(read(book), "x").tolist() == [0, 80, 100]

    def test_a_control_character_makes_no_new_level(self, book):
        book.worksheets()[0].write_column(1, 1, ["north", "north\r\n", "north\x0b"])
        table = read(book)
        assert typed.read_covariate(table, "x").tolist() == ["north"] * 3
        assert typed.read_identifier(table, "x").tolist() == ["north"] * 3

    def test_the_row_of_questions_in_a_qualtrics_workbook_is_skipped(self, book):
        book.worksheets()[0].write_column(0, 1, ["ResponseId", "Response ID", "R_1", "R_2"])
        book.worksheets()[0].write(1, 0, "How old are you?")
        with pytest.warns(CatehalWarning, match="Qualtrics export, in row 2"):
            assert typed.read_covariate(read(book), "age").tolist() == [40, 50]


def test_a_strict_open_xml_workbook_is_read(tmp_path):
    usual = openpyxl.Workbook(iso_dates=True)  # as the strict form stores them
    usual.active.append(["age", "seen", "site"])
    usual.active.append([40, datetime.date(2024, 1, 31), "north"])
    usual.save(tmp_path / "usual.xlsx")
    with ZipFile(tmp_path / "usual.xlsx") as old, ZipFile(tmp_path / "strict.xlsx", "w") as new:
        for name in old.namelist():
            text = old.read(name).decode().replace("<workbook ", '<workbook conformance="strict" ')
            for schema in "spreadsheetml", "officeDocument", "drawingml":
                text = text.replace(
                    f"schemas.openxmlformats.org/{schema}/2006", f"purl.oclc.org/ooxml/{schema}"
                )
            new.writestr(name, text)
    table = read_file(tmp_path / "strict.xlsx", ReadOptions(), ["age"])
    assert table.cells.to_numpy().tolist() == [[40, "2024-01-31", "north"]]
