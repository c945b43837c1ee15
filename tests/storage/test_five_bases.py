"""five-bases.json holds what the release that wrote version 2 answers to these questions."""

import json
from pathlib import Path

import numpy as np
import pytest

import catehal

HERE = Path(__file__).parent
NEW = {"age": [21, 45, np.nan], "site": ["north", "west", "south"]}
OTHER = {"age": [60, 45, 30], "site": ["north", "south", "west"]}

# These bands are refitted from the rows. Rounding decides which of two equal terms is kept, and so
# which draws give the critical value: in that release too, it depends on the processor.
DRAWN_ANEW, LIMITS = ("targeted band", "relaxed band"), [2, 3]
MONTE_CARLO_ERROR = 0.03  # of a critical value from 4,000 draws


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
            ours, theirs = np.array(found[name]), np.array(table)
            if name in DRAWN_ANEW:
                moved = (ours - theirs)[:, LIMITS] / theirs[:, [1]]
                assert np.abs(moved).max() < MONTE_CARLO_ERROR, name
                ours, theirs = (np.delete(each, LIMITS, axis=1) for each in (ours, theirs))
            np.testing.assert_allclose(ours, theirs, rtol=1e-6, err_msg=name)
