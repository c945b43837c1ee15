"""The commands, as a user meets them."""

import io
import os
import subprocess
import sys
from functools import wraps
from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from cli.console import contents, refusal, run

import catehal
from catehal import CATEEstimator
from catehal.cli import fitting, reporting, results
from catehal.cli.files.formats import read_file
from catehal.cli.files.rows import FileRows
from catehal.cli.files.table import ReadOptions
from catehal.cli.messages import worded
from catehal.cli.roles import read_columns, roles_of
from catehal.runtime.notices import Notice, Option

N = 200
FIT = ["--treatment", "arm", "--outcome", "y"]
RESULTS = ["estimate", "std_error", "lower", "upper", "extrapolated", "thin_data"]
FILES = ["effects.csv", "model.catehal", "report.html"]


def study():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(
        {
            "id": ["=1+1", *(f"{i:04}" for i in range(1, N))],
            "lower": rng.uniform(-1, 1, N).round(2),
            "@site": rng.choice(["-west", "Zürich"], N),
            "age": rng.integers(20, 70, N),
            "arm": rng.choice(["drug", "placebo"], N),
            "clinic": rng.integers(0, 40, N),
            "w": rng.integers(1, 3, N),
        }
    )
    return data.assign(y=((data.arm == "drug") * (2 + data.lower) + rng.normal(size=N)).round(3))


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    """One fit with nearly every flag: its folder, its arguments, and what it printed."""
    folder = tmp_path_factory.mktemp("cli")
    study().to_csv(folder / "data.csv", index=False)
    arguments = [
        *["fit", folder / "data.csv", *FIT, "--treated", "Drug", "--id", "id", "--seed", 3],
        *["--modifiers", "lower, @site", "--cluster", "clinic", "--weights", "w", "--jobs", 1],
        *["--propensity", 0.5, "--level", 0.9, "--selector", "cv", "--method", "relaxed"],
    ]
    status, out, err = run(*arguments, "--out", folder / "new" / "out")
    assert status == 0, err
    return folder / "new" / "out", arguments, out, err


@pytest.fixture
def no_wait(fitted, monkeypatch):
    """Later fits take over the first one's result."""
    analysis = catehal.load(fitted[0] / "model.catehal")._analysis
    fit = wraps(CATEEstimator.fit)(lambda self, *_, **__: self._adopt(analysis))
    monkeypatch.setattr(CATEEstimator, "fit", fit)


def test_fit_gives_the_library_s_numbers(fitted):
    data = study()
    model = CATEEstimator(effect_modifiers=["lower", "@site"], random_state=3).fit(
        data[["lower", "@site", "age"]],
        data.arm,
        data.y,
        treated="drug",
        propensity=0.5,
        sample_weight=data.w,
        groups=data.clinic,
    )
    expected = model.predict_interval(data, level=0.9, selector="cv", method="relaxed")
    effects = pd.read_csv(fitted[0] / "effects.csv")
    pd.testing.assert_frame_equal(effects[expected.columns], expected, rtol=1e-9)
    assert effects.estimate.mean() == pytest.approx(2, abs=0.4)


def test_fit_writes_its_files_and_says_how_it_read_the_data(fitted):
    folder, _, out, err = fitted
    assert set(FILES) < set(contents(folder))
    assert "arm = drug" in err
    assert "treatment: lower, @site (2 levels), age\n" in err
    assert "Warning: Column 'lower' is named like a result" in err
    assert out.strip() == str(catehal.load(folder / "model.catehal").summary(level=0.9)).strip()


def test_text_stays_text_and_numbers_stay_numbers(fitted):
    effects = pd.read_csv(fitted[0] / "effects.csv", dtype=str)
    assert list(effects.columns[:9]) == ["id", "lower_input", "'@site", *RESULTS]
    assert list(effects["id"][:2]) == ["'=1+1", "0001"]
    assert set(effects["'@site"]) == {"'-west", "Zürich"}
    assert list(effects.lower_input.astype(float)) == list(study().lower)


@pytest.mark.parametrize("source", ["../../data.csv", "effects.csv"])
def test_predict_repeats_the_fit_s_table_even_from_that_table(fitted, source):
    flags = ["--id", "id", "--level", 0.9, "--selector", "cv", "--method", "relaxed"]
    status, out, _ = run("predict", fitted[0] / "model.catehal", fitted[0] / source, *flags)
    assert status == 0
    pd.testing.assert_frame_equal(
        pd.read_csv(io.StringIO(out)), pd.read_csv(fitted[0] / "effects.csv"), rtol=1e-9
    )


def test_predict_reads_another_dialect_and_replaces_a_file_only_if_asked(fitted, tmp_path):
    new, out = tmp_path / "new.txt", tmp_path / "out.csv"
    new.write_bytes("@SITE;Lower\nzürich;-0,5\n".encode("cp1252"))
    arguments = ["predict", fitted[0], new, "--encoding", "cp1252", "--out", out]
    assert run(*arguments)[:2] == (0, "")
    expected = catehal.load(fitted[0] / "model.catehal").predict({"lower": -0.5, "@site": "Zürich"})
    assert pd.read_csv(out).estimate[0] == pytest.approx(expected[0])
    assert "--overwrite" in refusal(*arguments)
    assert run(*arguments, "--overwrite")[0] == 0
    assert "is an input" in refusal(*arguments[:-1], new, "--overwrite")


def test_predict_names_what_is_wrong_with_its_inputs(fitted, tmp_path):
    (new := tmp_path / "new.csv").write_text("lowr,@site\n0,-west\n")
    assert "Did you mean 'lowr'?" in refusal("predict", fitted[0], new)
    assert "new.csv" in refusal("predict", new, new)
    assert "saved model" in refusal("predict", fitted[0], fitted[0] / "model.catehal")


def change(column, row, value):
    return lambda data: data.astype({column: object}).assign(
        **{column: lambda d: d[column].mask(d.index == row - 2, value)}
    )


@pytest.mark.parametrize(
    ("edit", "flags", "words"),
    [
        (None, ["--covariates", "agee"], "(--covariates). Did you mean 'age'?"),
        (None, ["--covariates", "age,y"], "both --outcome and --covariates"),
        (None, ["--covariates", ""], "--covariates is empty"),
        (None, ["--covariates", "age", "--categorical", "w"], "add it to --covariates"),
        (lambda data: data.assign(name="P" + data["id"]), [], "Name it with --id"),
        (None, ["--treated", "drugs"], "Did you mean 'drug'?"),
        (None, ["--level", 95], "--level 95 must lie between 0 and 1"),
        (None, ["--propensity", "75%"], "--propensity 75% must be"),
        (None, ["--selector", "best"], "--selector"),
        (None, ["--jobs", 0], "--jobs"),
        (None, ["--sed", 1], "--seed"),
        (change("age", 7, "old"), [], "'old' in row 7"),
        (change("y", 9, ""), [], "1 missing value (NaN), first in row 9"),
        (change("arm", 4, "drgu"), [], "'drgu' in row 4"),
        (change("w", 5, -1), ["--weights", "w"], "The weight 'w' has 1 negative"),
        (change("clinic", 6, "NA"), ["--cluster", "clinic"], "The cluster 'clinic'"),
        (
            lambda data: data.groupby("arm").head(4),
            [],
            "with --folds 5 needs at least 5. Use --folds 4",
        ),
    ],
)
def test_a_mistake_gets_one_line_before_any_fit(tmp_path, no_fit, edit, flags, words):
    (edit(study()) if edit else study()).to_csv(path := tmp_path / "data.csv", index=False)
    arguments = [*FIT, "--treated", "drug", "--id", "id", "--out", tmp_path / "out", *flags]
    assert words in refusal("fit", path, *arguments)
    assert not (tmp_path / "out").exists()


def test_an_unclear_treated_arm_is_asked_for_by_its_flag(fitted, tmp_path, no_fit):
    message = refusal(*fitted[1][:2], *FIT, "--id", "id", "--out", tmp_path)
    assert "--treated 'drug' or --treated 'placebo'" in message


def test_flags_take_the_place_of_options_and_leave_the_user_s_words_alone():
    options = {"a": Option("cv", 2), "b": Option("groups"), "c": Option("simultaneous", True)}
    notice = Notice("test", "{name} needs\n{a}, {b} or {c}", name="level=1 {a}", **options)
    assert worded(notice) == "level=1 {a} needs --folds 2, --cluster or --simultaneous"


def test_the_output_folder_is_checked_before_any_fit(fitted, no_fit):
    folder, arguments, *_ = fitted
    assert "--overwrite" in refusal(*arguments, "--out", folder)
    assert "Nothing can be written" in refusal(*arguments, "--out", folder / "effects.csv" / "in")


@pytest.mark.parametrize(
    ("failure", "status", "line"),
    [
        (KeyboardInterrupt(), 130, "Interrupted."),
        (OSError(28, "No space left on device"), 1, "Error: No space left on device."),
        (EOFError("Ran out of input"), 1, "Error: A file or a connection ended too soon"),
        (KeyError("x"), 1, "Error: A fault in catehal itself (KeyError: 'x')."),
    ],
)
def test_a_failed_run_leaves_earlier_results_whole(
    fitted, no_wait, tmp_path, monkeypatch, failure, status, line
):
    def fail(self, path):
        path.write_text("half")
        raise failure

    for name in FILES:
        (tmp_path / name).write_text("earlier")
    monkeypatch.setattr(CATEEstimator, "save", fail)
    writers = {"report.html": Path.touch, "report-tables/new.csv": Path.touch}
    monkeypatch.setattr(reporting, "report_files", lambda *_: writers)
    found, _, err = run(*fitted[1], "--out", tmp_path, "--overwrite")
    assert found == status
    assert err.splitlines()[-1].startswith(line)
    assert contents(tmp_path) == dict.fromkeys(FILES, b"earlier")


def test_a_closed_pipe_ends_quietly(fitted):
    reader, writer = os.pipe()
    os.close(reader)
    command = [sys.executable, "-m", "catehal", "predict", fitted[0], fitted[1][1]]
    root = Path(catehal.__file__).parents[1]
    done = subprocess.run(command, stdout=writer, stderr=subprocess.PIPE, text=True, cwd=root)
    os.close(writer)
    assert [line[:8] for line in done.stderr.splitlines() if "compiling" not in line] == [
        "Warning:"
    ]


def test_numbers_are_written_as_people_typed_them(tmp_path):
    short = np.float32([5.1, 0.2]).astype(float)
    table = pd.DataFrame({"whole": [-3.0, np.nan], "short": short, "long": [1 / 3, 0.1]})
    results.write_csv(table, path := tmp_path / "table.csv")
    assert path.read_text() == f"whole,short,long\n-3,5.1,{1 / 3}\n,0.2,0.1\n"


def columns_of(path, **roles):
    roles = roles_of({"treatment": "arm", "outcome": "y"} | roles)
    return read_columns(FileRows(read_file(path, ReadOptions(), roles.wanted)), roles)


def test_default_covariates_leave_out_an_index_and_doubt_an_identifier(tmp_path):
    study().assign(id=np.arange(N), blank="").to_csv(path := tmp_path / "data.csv")
    with pytest.warns(catehal.CatehalWarning) as caught:
        columns = columns_of(path, weights="w", categorical=("clinic",))
    assert list(columns.W) == ["id", "lower", "@site", "age", "clinic"]
    assert columns.W.clinic.dtype == "category"
    for warning, words in zip(caught, ["'column 1'", "'blank' has no values", "--id"], strict=True):
        assert words in str(warning.message)


def test_lists_take_commas_in_names_and_modifiers_are_adjusted_for(tmp_path):
    data = study().rename(columns={"age": "age, years"}).assign(p=0.25)
    data.to_csv(path := tmp_path / "data.csv", index=False)
    for covariates in [("age, years", "w"), ('"age, years",w',)]:
        columns = columns_of(path, covariates=covariates, modifiers=("lower",), propensity=("p",))
        assert list(columns.W) == ["age, years", "w", "lower"]
        assert set(columns.keywords["propensity"]) == {0.25}


@pytest.mark.parametrize(
    ("labels", "asked", "treated"),
    [
        ({0: "Placebo", 1: "Drug"}, None, "Drug"),
        ({0: "Treated", 1: "Control"}, None, "Treated"),
        ({1: "Drug", 2: "Placebo"}, None, None),
        ({1: "Drug", 2: "Placebo"}, "2", "Placebo"),
        ({1: "Drug", 2: "Placebo"}, "drug", "Drug"),
    ],
)
def test_a_labelled_treatment_goes_by_label_or_code(tmp_path, labels, asked, treated):
    frame = pd.DataFrame({"arm": list(labels), "y": [1.0, 2.0], "x": [3.0, 4.0]})
    pyreadstat.write_dta(frame, path := tmp_path / "d.dta", variable_value_labels={"arm": labels})
    assert columns_of(path, treated=asked).keywords["treated"] == treated


def test_the_demo_finds_the_textbook_s_effect_and_may_be_run_again(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    status, out, err = run("demo")
    assert status == 0, err
    average = catehal.load("catehal-demo/model.catehal").ate().iloc[0]
    assert average.estimate == pytest.approx(3.45, abs=0.3)
    assert average.std_error == pytest.approx(0.5, abs=0.08)
    assert f"Average effect: {average.estimate:.2f} kg" in out
    assert len(pd.read_csv("catehal-demo/effects.csv")) == 1566
    assert set(FILES) < set(contents(tmp_path / "catehal-demo"))

    def second_run(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(fitting, "announce", second_run)
    assert run("demo")[0] == 130


def test_the_demo_never_replaces_a_real_study_unasked(fitted, no_fit):
    assert "--overwrite" in refusal("demo", "--out", fitted[0])


def test_the_demo_says_how_to_install_its_data(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "causaldata", None)
    assert 'pip install ".[demo]"' in refusal("demo", "--out", tmp_path)
