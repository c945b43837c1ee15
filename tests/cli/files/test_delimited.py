"""Finding the table in a text file."""

import bz2
import gzip
import lzma
import zipfile

import pytest

from catehal import CatehalWarning
from catehal.cli.files import compressed, delimited, typed
from catehal.cli.files.formats import read_file
from catehal.cli.files.table import ReadOptions

CLEAN = "city,age,y\nZürich,31,0.5\nBern,45,-1.25\nBern,52,2\nChur,60,4\n"
QUALTRICS = (
    '"Where do you live?\nName the city, please",Your age,y\n'
    '"{""ImportId"":""QID1"",""timeZone"":""UTC""}","{""ImportId"":""QID2""}","{""ImportId"":""y""}"\n'
)
EXPECTED = {
    "city": ["Zürich", "Bern", "Bern", "Chur"],
    "age": [31, 45, 52, 60],
    "y": [0.5, -1.25, 2, 4],
}


@pytest.fixture
def read(tmp_path):
    def read(content, wanted=("age", "y"), name="data.csv", **options):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_file(path, ReadOptions(**options), wanted)

    return read


def values(table, names=EXPECTED):
    return {name: list(typed.read_covariate(table, table.find(name, ""))) for name in names}


SAME = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16 with tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-32": CLEAN.encode("utf-32"),
    "windows line ends": CLEAN.replace("\n", "\r\n"),
    "line ends converted twice": CLEAN.replace("\n", "\r\r\n"),
    "mac line ends": CLEAN.replace("\n", "\r"),
    "semicolons and decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "spaces and decimal commas": CLEAN.replace(",", " ").replace(".", ","),
    "bars": CLEAN.replace(",", "|"),
    "aligned with spaces": CLEAN.replace(",", "   ").replace("\n", " \n  "),
    "stray spaces": CLEAN.replace(",", " , "),
    "sep line": "sep=~\n" + CLEAN.replace(",", "~"),
    "all quoted": '"' + CLEAN.replace(",", '","').replace("\n", '"\n"')[:-1],
    "separator ends each row": CLEAN.replace("\n", ",\n"),
    "separator ends data rows": "city,age,y\n" + CLEAN[11:].replace("\n", ",\n"),
    "blank rows around": "\n\n" + CLEAN + ",,\n \n",
    "capital header": CLEAN.replace("city,age,y", "City,AGE,Y"),
    "gzip": gzip.compress(CLEAN.encode()),
    "bzip2": bz2.compress(CLEAN.encode(), 1),
    "xz": lzma.compress(CLEAN.encode("utf-16")),
    "escaped carriage return": CLEAN.replace("Bern,45", "Bern_x000D_,45"),
    "separate accent": CLEAN.replace("ü", "u\u0308"),
}


@pytest.mark.parametrize("way", SAME)
def test_each_way_of_saving_gives_the_clean_values(read, way):
    assert values(read(SAME[way])) == EXPECTED


@pytest.mark.parametrize(
    ("content", "notice"),
    [
        ("Weights by age, y\n\n" + CLEAN, "found in row 3"),
        (",Person,Result\n" + CLEAN, "found in row 2"),
        (CLEAN.replace("Chur", "\n,,\nChur"), "2 empty rows"),
        (CLEAN.replace("y\n", "y\n" + QUALTRICS), "Qualtrics export, in row 2, 3"),
        (CLEAN + "Total,188,5.25\n", "in row 6"),
        (CLEAN + "\nSource: registry\n", "in row 7"),
    ],
)
def test_rows_that_are_not_data_are_skipped_aloud(read, content, notice):
    with pytest.warns(CatehalWarning, match=notice):
        assert values(read(content)) == EXPECTED


def test_rows_keep_the_numbers_that_a_spreadsheet_shows(read):
    table = read("\nage,y\n1,2\n3,4\n", header_row=2)
    assert list(table.cells.index) == [3, 4]


def test_a_level_called_total_stays_a_row(read):
    table = read("surgery,age,y\nPartial,1,1\nPartial,2,5\nNone,4,2\nTotal,9,3\n")
    assert values(table, ["age"]) == {"age": [1, 2, 4, 9]}


def test_a_label_equal_to_its_column_name_is_not_taken_for_the_header(read):
    table = read(",smoker\n0,never\n1,smoker\n2,never\n", wanted=["smoker"])
    assert values(table, ["smoker"]) == {"smoker": ["never", "smoker", "never"]}
    assert table.unnamed == ("column 1",)


def test_row_names_from_r_do_not_shift_the_columns(read):
    with pytest.warns(CatehalWarning, match="row name"):
        table = read('"age" "y"\n"1" 31 0.5\n"2" 45 NA\n')
    assert values(table, ["age"]) == {"age": [31, 45]}


def test_one_column_is_not_split_and_keeps_its_gaps(read):
    assert values(read("city\nSão Paulo\nNew York\n", ["city"]), ["city"]) == {
        "city": ["São Paulo", "New York"]
    }
    dose = typed.read_numbers(read("dose\n1,5\n\n2,5\n", ["dose"]), "dose")
    assert dose.fillna(-1).tolist() == [1.5, -1, 2.5]


def test_a_quoted_line_break_stays_in_its_cell(read):
    table = read('note,age,y\n"two\nlines, here",1,2\nplain,3,4\n')
    assert values(table, ["note", "y"]) == {"note": ["two lines, here", "plain"], "y": [2, 4]}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("Zürich", "Москва").encode("cp1251"), "Line 2 .* --encoding cp1251"),
        (CLEAN.encode() * 5 + b"\xe9", "Line 26 .* mixes encodings"),
        (CLEAN.encode("utf-16-le"), "--encoding utf-16-le"),
        (CLEAN.replace("45,", ""), "Row 3 .* has 2 cells"),
        (CLEAN.replace("0.5", "0,5"), "Row 2 .* has 4 cells"),
        ("id,age,y\n1,30,0,5\n2,40,1,5\n", "Row 2 .* has 4 cells"),
        ("age y z\n1 2 3\n4 5 \n", "Row 3 .* has 2 cells"),
        ('age,y,note\n1,2,"oops\n\n3,4,a\n5,6,b\n', "Row 2 .* opens a quote"),
        ('note,age,y\n"a,1,2\nb",3,4\n', "Row 2 .* opens a quote"),
        ('age,y,note\n1,2,"a\n3,4,b\n5,6,"c\n7,8,d\n', "Row 2 .* opens a quote"),
        ('age  y  note\n1  2  "a\n3  4  b\n5  6  "c\n', "Row 2 .* opens a quote"),
        ('age,y,note\n1,2,"a, b\n3,4,c\nSource: x\n', "Row 2 .* opens a quote"),
        (CLEAN + "Mean,47,\n", "Row 6 .* summary"),
        ("age,y\n", "no rows"),
        (" \n", "is empty"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-12], "compressed.* cut short"),
    ],
)
def test_a_file_that_cannot_be_read_for_sure_is_refused_with_the_place(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_flags_settle_what_the_file_does_not_say(read):
    content = CLEAN.replace(",", ":").encode("cp1252")
    assert values(read(content, encoding="cp1252", separator=":")) == EXPECTED
    with pytest.raises(ValueError, match="not a known encoding"):
        read(CLEAN, encoding="klingon")
    with pytest.raises(ValueError, match="--sheet does not apply"):
        read(CLEAN, sheet="one")


def test_text_under_another_extension_is_read_as_text(read):
    assert values(read(CLEAN.replace(",", "\t"), name="export.XLS")) == EXPECTED


def test_a_doubled_name_is_refused_only_if_used_and_different(read):
    table = read("age,age,y,y\n1,1,2,3\n")
    assert table.find("age", "--covariates") == "age"
    with pytest.raises(ValueError, match="two different columns named 'y'"):
        table.find("y", "--outcome")


def test_names_that_differ_in_case_need_their_exact_spelling(read):
    table = read("Age,AGE,y\n1,2,3\n")
    assert table.find("AGE", "--covariates") == "AGE"
    with pytest.raises(ValueError, match="'Age', 'AGE'"):
        table.find("age", "--covariates")


@pytest.mark.parametrize("limit", ["MAX_BYTES", "MAX_CELLS"])
def test_a_file_past_a_limit_is_refused(read, monkeypatch, limit):
    monkeypatch.setattr(delimited, limit, 10)
    with pytest.raises(ValueError, match="past the limit of 10 "):
        read(CLEAN)


def test_excel_s_western_code_page_is_assumed_aloud(read):
    with pytest.warns(CatehalWarning, match="assumed to be Windows-1252.*'Zürich'.*--encoding"):
        assert values(read(CLEAN.encode("cp1252"))) == EXPECTED


@pytest.mark.parametrize("position", [0, 3])
@pytest.mark.parametrize(
    "note",
    ["x" * 140_000, '"Dear all\n' + "one, two, three, four, five\nsix\n" * 5_000 + '"'],
    ids=len,
)
def test_a_long_note_or_a_bad_date_in_an_unused_column_stops_nothing(read, note, position):
    rows = [line.split(",") for line in CLEAN.splitlines()]
    for row, cell in zip(rows, ["note", "31/31/2024", note, "", "0000-00-00"], strict=True):
        row.insert(position, cell)
    assert values(read("\n".join(map(",".join, rows)))) == EXPECTED


def test_a_zip_archive_is_read_if_it_holds_one_file(tmp_path):
    with zipfile.ZipFile(path := tmp_path / "export.zip", "w") as archive:
        archive.writestr("export/data.csv", CLEAN)
        archive.writestr("__MACOSX/export/._data.csv", "")
    assert values(read_file(path, ReadOptions(), ["age"])) == EXPECTED
    with zipfile.ZipFile(path, "a") as archive:
        archive.writestr("other.csv", CLEAN)
    with pytest.raises(ValueError, match=r"zip archive of 2 files.*Unpack it"):
        read_file(path, ReadOptions(), ["age"])


def test_the_size_limit_holds_for_what_a_file_unpacks_to(read, monkeypatch):
    monkeypatch.setattr(compressed, "MAX_BYTES", 1_000)
    with pytest.raises(ValueError, match=r"data\.csv\.gz unpacks to .* 1,000 bytes"):
        read(gzip.compress(CLEAN.encode() + b"\n" * 1_000), name="data.csv.gz")
