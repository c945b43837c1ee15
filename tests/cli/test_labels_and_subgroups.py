import numpy as np
import pandas as pd
import pytest
from cli.console import refusal, success

QUICK = ["--folds", 2, "--max-degree", 1, "--knots", 3, "--hal-folds", 3, "--jobs", 1]
STUDY = ["--treatment", "trt", "--outcome", "wt", "--propensity", 0.5, *QUICK]


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    rng, path = np.random.default_rng(0), tmp_path_factory.mktemp("labels") / "trial.dta"
    data = pd.DataFrame({name: rng.integers(0, 2, 200) for name in ("trt", "sex", "old")})
    labels = {"trt": "Diet", "wt": "WEIGHT", "sex": "Female"}
    data.assign(wt=rng.normal(size=200)).to_stata(path, write_index=False, variable_labels=labels)
    return path


def test_labels_come_from_the_data_a_file_and_flags_and_subgroups_are_named(path, tmp_path):
    (tmp_path / "labels.csv").write_text("name,label\nOLD,=Over 65\nother,Not used\n")
    labels = ["--labels", tmp_path / "labels.csv", "--labels", "wt=Weight, in kg"]
    success("fit", path, *STUDY, *labels, "--subgroups", "SEX", "--out", tmp_path / "out")
    page = (tmp_path / "out/report.html").read_text(encoding="utf-8")
    assert "<h1>Effect of Diet on Weight, in kg</h1>" in page
    assert "Subgroups by Female were named in the protocol" in page
    baseline = pd.read_csv(tmp_path / "out/report-tables/baseline.csv")
    assert set(baseline["label"]) == {"Female", "'=Over 65"}
    success("report", tmp_path / "out", "--subgroups", "old,sex", "--out", tmp_path / "again")
    tests = pd.read_csv(tmp_path / "again/report-tables/named_subgroup_tests.csv")
    assert list(tests["modifier"]) == ["old", "sex"]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--labels", "sx=Female"], "'sx'"),
        (["--labels", "Female"], "neither COL=WORDS nor a file"),
        (["--subgroups", "wt"], "--subgroups 'wt' is not a covariate"),
    ],
)
@pytest.mark.usefixtures("no_fit")
def test_a_mistake_is_told_before_the_fit(path, tmp_path, flags, message):
    assert message in refusal("fit", path, *STUDY, *flags, "--out", tmp_path / "out")
