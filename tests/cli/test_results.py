import csv

import pandas as pd
import pytest

from catehal.cli.results import write_csv


@pytest.mark.parametrize("dtype", [object, "category", "string", "string[pyarrow]"])
def test_no_text_splits_a_row_or_starts_a_formula(tmp_path, dtype):
    ids = ["a\r=1+1", "b\n=1+1", "c\r\n", "\r=1", 'd",=1']
    table = pd.DataFrame({"i\r=d": pd.Series(ids, dtype=dtype), "estimate": 0.5})
    write_csv(table, tmp_path / "effects.csv")
    with (tmp_path / "effects.csv").open(newline="") as file:
        rows = list(csv.reader(file))
    assert [row[0] for row in rows] == ["i\r=d", *ids[:3], "'\r=1", ids[4]]
    assert (tmp_path / "effects.csv").read_bytes().endswith(b",0.5\n")
