"""five-bases.json holds what the release that wrote version 2 answers to these questions."""

import json
from pathlib import Path

import numpy as np
import pytest

import catehal

HERE = Path(__file__).parent
NEW = {"age": [21, 45, np.nan], "site": ["north", "west", "south"]}
OTHER = {"age": [60, 45, 30], "site": ["north", "south", "west"]}


def answers(model):
    tables = {"contrast": model.contrast(NEW, OTHER)}
    for method in "regular", "targeted", "relaxed":
        tables[method] = model.predict_interval(NEW, method=method, conservative=True)
        tables[f"{method} band"] = model.predict_interval(NEW, method=method, simultaneous=True)
    return {name: table.to_numpy(float).tolist() for name, table in tables.items()}


@pytest.mark.parametrize("version", ["version-1", "version-2"])
def test_an_old_default_keeps_every_answer_even_when_saved_again(tmp_path, version):
    expected = json.loads((HERE / "five-bases.json").read_text())[version]
    model = catehal.load(HERE / f"{version}.catehal")
    model.save(tmp_path / "again")
    for found in answers(model), answers(catehal.load(tmp_path / "again")):
        for name, table in expected.items():
            np.testing.assert_allclose(found[name], table, rtol=1e-6, err_msg=name)
