"""Several arms, ratios, drop-out and survival give the library's numbers, or one clear line."""

import io
import warnings
from xml.etree import ElementTree

import click
import numpy as np
import pandas as pd
import pytest
from cli.console import refusal, success

import catehal
from catehal import CATEEstimator, HALRegressor
from catehal.cli import commands, designs, fitting, settings
from catehal.cli.files import typed
from catehal.cli.files.formats import read_file
from catehal.cli.files.rows import FileRows
from catehal.cli.files.table import ReadOptions
from catehal.cli.folder import Folder
from catehal.cli.roles import read_columns, roles_of
from catehal.hal.inference.intervals import Request
from catehal.inputs.censoring_flags import is_named_for_censoring
from catehal.report.page import make_report

N = 300
SHARES = {"high": 0.25, "=low": 0.25, "none": 0.5}
QUICK = ["--folds", 2, "--max-degree", 1, "--knots", 3, "--hal-folds", 3, "--jobs", 1]
ARMS = ["--treatment", "dose", "--control", "None", "--covariates", "arm,age"]
DROP_OUT = [*ARMS, "--outcome", "state", "--event-label", "ill", "--missing-outcome", "adjust"]
SURVIVAL = ["--treatment", "any", "--outcome", "time", "--covariates", "age", "--event", "status"]


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    dose, age = rng.choice(list(SHARES), N, p=list(SHARES.values())), rng.integers(20, 70, N)
    state = np.where(rng.uniform(size=N) < 0.6 - 0.3 * (dose == "high"), "ill", "well")
    time, end = rng.exponential(5, N).round(1), rng.uniform(1, 12, N).round(1)
    return pd.DataFrame(
        {
            "dose": dose,
            "any": (dose != "none").astype(int),
            "arm": rng.choice(["left", "right"], N),
            "age": np.where(np.arange(N) == 0, 999, age),
            "visit": rng.normal(size=N).round(2),
            "state": np.where(rng.uniform(size=N) < 0.15, None, state),
            "box": np.where(state == "ill", "Checked", "Unchecked"),
            "time": np.minimum(time, end),
            "status": np.where(time <= end, 2, 1),
            "cause": rng.integers(0, 3, N),
            "share": 0.25,
            "CNSR": np.where(time <= end, 0, 1 + np.arange(N) % 3),
            "censored": np.where(time <= end, "No", "Yes"),
        }
    )


@pytest.fixture(scope="module")
def path(data, tmp_path_factory):
    data.to_csv(path := tmp_path_factory.mktemp("designs") / "data.csv", index=False)
    return path


def quick(**own):
    hal = HALRegressor(max_degree=1, n_knots=3, cv=3, **own.pop("hal", {}))
    return CATEEstimator(cv=2, hal=hal, random_state=0, **own)


@pytest.fixture(scope="module")
def fitted(path):
    flags = ["--auxiliary", "visit", "--scale", "ratio", "--target", "treated"]
    flags += ["--propensity", "high=1/4,=low=share", "--propensity", "none=0.5"]
    flags += ["--missing", "age=999", "--out", path.with_name("arms")]
    return path.with_name("arms"), *success("fit", path, *DROP_OUT, *QUICK, *flags)


@pytest.mark.filterwarnings("ignore::catehal.CatehalWarning")
def test_three_arms_with_drop_out_give_the_library_s_ratios(data, fitted):
    W = data[["arm", "age"]].replace({"age": {999: np.nan}})
    Y = data.state.map({"ill": 1, "well": 0})
    model = quick(missing_outcome="adjust").fit(
        W, data.dose, Y, control="none", propensity=SHARES, auxiliary=data[["visit"]]
    )
    expected, effects = (
        model.predict_interval(W, scale="ratio"),
        pd.read_csv(fitted[0] / "effects.csv"),
    )
    assert list(effects.columns[:4]) == ["arm_input", "age", "arm", "estimate"]
    assert list(effects.arm) == ["'=low"] * N + ["high"] * N
    assert list(effects.arm_input) == list(data.arm) * 2
    assert set(effects.scale) == {"ratio"}
    np.testing.assert_allclose(effects[["estimate", "upper"]], expected[["estimate", "upper"]])
    saved = catehal.load(fitted[0] / "model.catehal")
    assert fitted[1].strip() == str(saved.summary(scale="ratio", target="treated")).strip()


def test_warnings_from_reading_the_file_reach_the_report(fitted):
    page = (fitted[0] / "report.html").read_text(encoding="utf-8")
    assert "was read as 1 for" in page
    assert "--missing marked 1 cell" in page


def predicted(*arguments):
    return pd.read_csv(io.StringIO(success("predict", *arguments)[0]))


def test_predict_remembers_the_marks_of_missing_values(fitted, path):
    pd.testing.assert_frame_equal(
        predicted(fitted[0], path, "--scale", "ratio"), pd.read_csv(fitted[0] / "effects.csv")
    )


def test_predict_answers_for_any_pair_and_for_each_arm_s_mean(fitted, tmp_path):
    (new := tmp_path / "new.csv").write_text("arm,age\nleft,30\nright,60\n")
    model, rows = catehal.load(fitted[0] / "model.catehal"), pd.read_csv(new)
    pair = predicted(fitted[0], new, "--treated", "HIGH", "--control", "=low", "--simultaneous")
    expected = model.compare("high", "=low").predict_interval(rows, simultaneous=True)
    np.testing.assert_allclose(pair.lower, expected.lower)
    means = predicted(fitted[0], new, "--arm-means")
    assert list(means.arm) == ["none", "none", "'=low", "'=low", "high", "high"]
    np.testing.assert_allclose(means.estimate, model.arm_means(rows).estimate)
    assert "--treated with one of" in refusal("predict", fitted[0], new, "--control", "high")
    assert "--arm-means takes" in refusal(
        "predict", fitted[0], new, "--arm-means", "--conservative"
    )


@pytest.mark.filterwarnings("ignore::catehal.CatehalWarning")
def test_survival_with_every_setting_gives_the_library_s_numbers(data, path):
    flags = ["--event-label", 2, "--horizon", 4, "--survival", "probability", "--repeats", 2]
    flags += ["--propensity-bounds", "0.48,0.52", "--weighting", "none", "--smoothness", 0]
    flags += ["--min-support", 20, "--out", path.with_name("survival")]
    success("fit", path, *SURVIVAL, *QUICK, *flags)
    model = quick(
        horizon=4,
        survival="probability",
        n_repeats=2,
        propensity_bounds=(0.48, 0.52),
        weighting="none",
        hal={"smoothness": 0, "min_support": 20},
    ).fit(data[["age"]], data["any"], data.time, event=data.status == 2)
    saved = catehal.load(path.with_name("survival") / "model.catehal")
    pd.testing.assert_frame_equal(saved.ate(), model.ate())
    pd.testing.assert_frame_equal(saved.predict_interval([40]), model.predict_interval([40]))


def test_a_cause_is_named_by_its_code_or_its_label_and_zero_is_censoring(data, tmp_path):
    labels = {"cause": {0: "in follow-up", 1: "relapse", 2: "death"}}
    data[["any", "time", "age", "cause"]].to_stata(tmp_path / "a.dta", value_labels=labels)
    for cause in "2", "Death":
        event = columns_of(tmp_path / "a.dta", event="cause", cause=cause).keywords["event"]
        assert list(event) == [[0, "relapse", cause][code] for code in data.cause]


@pytest.mark.filterwarnings("ignore::catehal.CatehalWarning")
def test_competing_risks_give_the_library_s_numbers_and_a_table_of_every_cause(data, path):
    out, flags = path.with_name("causes"), ["--cause", 2, "--horizon", 4, "--survival", "time_lost"]
    success("fit", path, *SURVIVAL[:-1], "cause", *QUICK, *flags, "--out", out)
    model = quick(horizon=4, survival="time_lost")
    model.fit(data[["age"]], data["any"], data.time, event=data.cause, cause=2)
    causes = pd.read_csv(out / "report-tables" / "causes.csv")
    assert list(causes.cause) == [2, 2, 1, 1]
    np.testing.assert_allclose(causes.estimate[:2], model.arm_means().estimate)


def test_every_parameter_that_a_command_can_express_has_a_flag():
    flags = {flag.name for flag in commands.fit.params}
    objects = {"outcome_learner", "propensity_learner", "hal"}
    assert set(CATEEstimator().get_params()) - flags == objects | {"effect_modifiers"}
    assert set(HALRegressor().get_params()) - set(settings._OF_HAL) == {
        "loss",
        "n_jobs",
        "random_state",
    }


def columns_of(path, **given):
    roles = roles_of({"treatment": "any", "outcome": "time", "covariates": ("age",)} | given)
    return read_columns(FileRows(read_file(path, ReadOptions(), roles.wanted)), roles)


@pytest.mark.parametrize(
    "given",
    [{"censored": "CNSR"}, {"censored": "censored"}, {"event": "censored", "event_label": "no"}],
)
@pytest.mark.filterwarnings("ignore:The event indicator 'censored' was read")
def test_a_censoring_flag_gives_the_event_and_no_longer_passes_for_a_flag(data, path, given):
    event = columns_of(path, **given).keywords["event"]
    assert list(event) == list(data.status == 2)
    assert not is_named_for_censoring(event)


def test_an_id_that_repeats_is_told_of_unless_it_is_clustered(path):
    with pytest.warns(catehal.CatehalWarning, match="3 values in more.*pass --cluster 'cause'"):
        columns_of(path, identifier="cause")
    with warnings.catch_warnings(action="error"):
        columns_of(path, identifier="cause", cluster="cause")


@pytest.mark.filterwarnings("ignore::catehal.CatehalWarning")
def test_one_entry_gives_a_design_its_columns_and_its_estimator(data, path, tmp_path, monkeypatch):
    offers = {}

    class Offered(CATEEstimator):
        def fit(self, W, A, Y, *, offer, treated=None, control=None):
            offers.update(offer.value_counts())
            return super().fit(W, A, Y, treated=treated, control=control)

    role = designs.Role("--offer", "offer", "Who got an offer.", typed.read_labels)
    design = designs.Design("Offers", (role,), estimator=Offered)
    monkeypatch.setattr(designs, "DESIGNS", [*designs.DESIGNS, design])
    flags = [path, "--treatment", "any", "--outcome", "time", "--covariates", "age", *QUICK]
    given = commands.fit.make_context("fit", [*map(str, flags), "--out", "."]).params
    given["offer"] = "arm"
    with pytest.raises(click.UsageError, match="--weights does not apply to this design"):
        fitting.run_fit(path, Folder(tmp_path, False), given | {"weights": "share"})
    fitting.run_fit(path, Folder(tmp_path, False), given)
    assert offers == data.arm.value_counts().to_dict()


def test_the_help_opens_with_what_a_plain_trial_needs():
    first, *_ = success("fit", "--help")[0].partition("What to report:")
    assert all(flag in first for flag in ("--treatment", "--outcome", "--propensity", "--out "))
    assert "--horizon" not in first


def test_a_check_box_needs_no_flag_and_a_cluster_may_be_a_covariate(data, path):
    roles = roles_of(
        {"treatment": "any", "outcome": "box", "covariates": ("age,arm",), "cluster": "arm"}
    )
    with pytest.warns(catehal.CatehalWarning, match="1 for 'Checked' and 0 for 'Unchecked'"):
        columns = read_columns(FileRows(read_file(path, ReadOptions(), roles.wanted)), roles)
    assert list(columns.Y) == list(data.box == "Checked")
    assert list(columns.W.arm) == list(columns.keywords["groups"]) == list(data.arm)


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (
            [*ARMS[:2], *ARMS[4:], "--outcome", "time"],
            "165 rows. If each is an arm, name the reference arm, such as --control",
        ),
        (
            [*DROP_OUT, "--control", "nome"],
            "--control 'nome' is not a label of the treatment 'dose'. Did you mean",
        ),
        ([*DROP_OUT, "--treated", "none"], "--treated 'none' and --control 'none' are the same"),
        ([*DROP_OUT, "--propensity", "0.5"], "--propensity '=low=1/3,high=1/3,none=1/3'"),
        ([*DROP_OUT, "--propensity", "high=0.5,none=0.5"], "gives none for '=low'"),
        ([*DROP_OUT, "--propensity", "high=0.5,none=0.5,=low=0.5"], "sum to 1.5 in row 2"),
        ([*DROP_OUT, "--propensity", "high=0.5,High=0.5"], "'high' twice"),
        ([*DROP_OUT, "--propensity-bounds", "0.9,0.1"], "--propensity-bounds 0.9,0.1 must be"),
        ([*DROP_OUT, "--propensity-bounds", "0.1"], "such as 0.02,0.98"),
        ([*DROP_OUT, "--smoothness", 9], "--smoothness 9 is past"),
        (
            [*DROP_OUT, "--knots", "5,4", "--max-degree", 3],
            "--knots 5,4 has 2 numbers but --max-degree 3",
        ),
        ([*DROP_OUT, "--auxiliary", "age"], "both --auxiliary and --covariates"),
        (
            [*DROP_OUT, "--event-label", "sick"],
            "--event-label 'sick' is not a label of the outcome",
        ),
        (DROP_OUT[:-2], "pass --missing-outcome 'adjust'"),
        ([*DROP_OUT[:-2], "--auxiliary", "visit"], "Error: --auxiliary serves only"),
        (DROP_OUT[:-4], "--event-label 'ill' or --event-label 'well'"),
        ([*ARMS, "--outcome", "visit", "--scale", "ratio"], "Use --scale 'difference'"),
        ([*ARMS, "--outcome", "status", "--scale", "ratio"], "--event-label 1 or --event-label 2"),
        (
            [*ARMS, "--outcome", "time", "--horizon", 3],
            "no event was given. Pass --event, a column",
        ),
        ([*SURVIVAL, "--censored", "CNSR"], "--event and --censored cannot be used together"),
        ([*SURVIVAL[:-2], "--censored", "visit"], "must be 0 for the event"),
        ([*SURVIVAL[:-1], "CNSR", "--horizon", 4], "pass --censored 'CNSR' in its place"),
        (SURVIVAL, "--event was given without a horizon. Set --horizon to"),
        ([*SURVIVAL, "--horizon", 4], "coded 1, 2. Name the event's code with --event-label."),
        ([*SURVIVAL, "--horizon", 40, "--event-label", 2], "--horizon 40 is past the follow-up"),
        ([*SURVIVAL[:-1], "cause", "--horizon", 4], "competing risks"),
        ([*SURVIVAL[:-1], "cause", "--horizon", 4, "--event-label", 2], "use --cause"),
        ([*SURVIVAL[:-1], "cause", "--horizon", 4, "--cause", 2], "needs --survival 'risk'"),
        ([*SURVIVAL[:-1], "cause", "--horizon", 4, "--cause", 3], "--cause 3 is not a label"),
    ],
)
def test_a_mistake_in_the_design_gets_one_line_before_any_fit(path, no_fit, flags, words):
    assert words in refusal("fit", path, *flags, "--out", path.with_name("never"))


def test_the_report_s_tables_and_figures_are_files_in_which_text_stays_text(fitted):
    model = catehal.load(fitted[0] / "model.catehal")
    with warnings.catch_warnings(action="ignore"):
        report = make_report(model._account(Request(), "ratio", "treated"))
    tables = {p.stem: pd.read_csv(p) for p in (fitted[0] / "report-tables").glob("*.csv")}
    assert set(tables) == set(report.tables)
    for name, table in report.tables.items():
        numbers = table.select_dtypes(float)
        np.testing.assert_allclose(
            tables[name].iloc[:, table.columns.get_indexer(numbers.columns)], numbers, rtol=1e-6
        )
    cells = {str(cell) for table in tables.values() for cell in [*table, *table.to_numpy().flat]}
    assert "'=low" in cells
    assert not [cell for cell in cells if cell.startswith("=")]
    figures = list((fitted[0] / "report-figures").iterdir())
    assert {path.stem for path in figures} == set(report.figures)
    assert all(ElementTree.parse(path).getroot().tag.endswith("svg") for path in figures)


def test_a_saved_model_is_reported_again_for_one_pair(fitted, tmp_path):
    flags = ["--treated", "high", "--control", "=low", "--scale", "odds_ratio", "--out", tmp_path]
    out, _ = success("report", fitted[0], *flags)
    pair = catehal.load(fitted[0] / "model.catehal").compare("high", "=low")
    assert out.strip() == str(pair.summary(scale="odds_ratio")).strip()
    assert "odds ratio" in (tmp_path / "report.html").read_text(encoding="utf-8").lower()
