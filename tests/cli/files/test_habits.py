"""A later file is read as the training file was, unless it shows otherwise."""

import json

import pandas as pd
import pytest

from catehal import CatehalWarning
from catehal.cli.files import typed
from catehal.cli.files.formats import read_file
from catehal.cli.files.habits import habits_of, with_habits
from catehal.cli.files.table import ReadOptions

TRAINING = "city:day:dose:age\nМосква:31/01/2024:1,5:99\nТверь:02/02/2024:2:30\n"
FLAGS = ReadOptions(encoding="cp1251", separator=":", missing=("age=99", "dose=-1"))


@pytest.fixture
def later(tmp_path):
    path = tmp_path / "data.csv"
    path.write_bytes(TRAINING.encode("cp1251"))
    remembered = json.loads(json.dumps(habits_of(read_file(path, FLAGS, ["age"]), ["day"])))

    def later(content, **flags):
        path.write_bytes(content)
        table = read_file(path, with_habits(ReadOptions(**flags), remembered), ["city", "day"])
        return {name: typed.read_covariate(table, name).iloc[0] for name in table.names}

    return later


def test_what_a_later_file_leaves_open_goes_by_the_training_file_aloud(later):
    with pytest.warns(CatehalWarning) as caught:
        row = later("city:day:dose:age\nТверь:01/02/2024:1.250:99\n".encode("cp1251"))
    assert (row["city"], row["day"], row["dose"]) == ("Тверь", pd.Timestamp("2024-02-01"), 1250)
    assert pd.isna(row["age"])
    assert len(caught) == 4


def test_a_later_file_in_another_dialect_speaks_for_itself(later):
    row = later("city,day,dose\nТверь,01/13/2024,1.250\n".encode())
    assert row == {"city": "Тверь", "day": pd.Timestamp("2024-01-13"), "dose": 1.25}


def test_flags_override_what_is_remembered(later):
    with pytest.warns(CatehalWarning, match="Repeat 'age=99', 'dose=-1'"):
        row = later(b"day:age\n01/02/2024:99\n", date_order="mdy", missing=("?",))
    assert row == {"day": pd.Timestamp("2024-01-02"), "age": 99}


def test_the_training_sheet_settles_a_tie(tmp_path):
    with pd.ExcelWriter(path := tmp_path / "book.xlsx") as book:
        for age, name in enumerate(["raw", "clean"]):
            pd.DataFrame({"age": [age]}).to_excel(book, sheet_name=name, index=False)
    with pytest.warns(CatehalWarning, match="sheet 'clean'"):
        table = read_file(path, with_habits(ReadOptions(), {"sheet": "Clean"}), ["age"])
    assert table.cells.age.tolist() == [1]
