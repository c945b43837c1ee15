"""Rules, rankings and sensitivity analyses give the library's numbers, and say which way is up."""

import numpy as np
import pandas as pd
import pytest
from cli.console import contents, refusal, run, success

import catehal
from catehal import CATEEstimator

N = 400
FIT = ["--treatment", "drug", "--outcome", "pain", "--covariates", "age,bmi", "--id", "id"]
FIT += ["--folds", 2, "--max-degree", 1, "--knots", 3, "--hal-folds", 3, "--jobs", 1]
RULE = ["--cost", "yes=0.25", "--budget", 0.6, "--max-depth", 1, "--lower-is-better"]
SENSITIVITY = ["--outcome-r2", 0.1, "--treatment-r2", 0.05, "--benchmark", "AGE"]


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    age, treated = rng.integers(20, 80, N), rng.binomial(1, 0.5, N)
    columns = {
        "id": [f"=P{i}" for i in range(N)],
        "age": age,
        "bmi": rng.normal(25, 3, N).round(1),
        "drug": np.where(treated, "yes", "no"),
        "pain": (treated * np.where(age > 50, -3, 2) + rng.normal(size=N)).round(2),
        "risk": age + rng.integers(0, 10, N),
    }
    return pd.DataFrame(columns)


@pytest.fixture(scope="module")
def path(data, tmp_path_factory):
    data.to_csv(path := tmp_path_factory.mktemp("decisions") / "data.csv", index=False)
    return path


@pytest.fixture(scope="module")
def fitted(path):
    flags = [*RULE, *SENSITIVITY, "--priority", "risk", "--level", 0.9]
    return path.with_name("out"), success(
        "fit", path, *FIT, *flags, "--out", path.with_name("out")
    )[0]


@pytest.fixture(scope="module")
def model(fitted):
    return catehal.load(fitted[0] / "model.catehal")


def assert_holds(path, expected):
    np.testing.assert_allclose(pd.read_csv(path)[expected.columns], expected, rtol=1e-9)


def test_a_fit_s_rule_treats_those_whose_pain_it_lowers(data, fitted, model):
    given = pd.read_csv(fitted[0] / "rule" / "assignments.csv")
    assert list(given.columns) == ["id", "age", "bmi", "assigned_arm", "higher_is_better"]
    assert given["id"][0] == "'=P0"
    assert ((given.assigned_arm == "yes") == (data.age > 50)).mean() > 0.95
    rule = model.treatment_rule(
        cost=0.25, budget=0.6, max_depth=1, higher_is_better=False, level=0.9
    )
    assert_holds(fitted[0] / "rule" / "value.csv", rule.value)
    assert_holds(fitted[0] / "rule" / "gain.csv", rule.gain)
    assert str(rule) in fitted[1]


def test_a_fit_s_ranking_and_bounds_are_the_library_s(data, fitted, model):
    ranking = model.ranking(data.risk.to_numpy(), higher_is_better=False, level=0.9)
    assert_holds(fitted[0] / "ranking" / "areas.csv", ranking.areas)
    assert_holds(fitted[0] / "ranking" / "curve.csv", ranking.curve)
    found = model.sensitivity(outcome_r2=0.1, treatment_r2=0.05, benchmark="age", level=0.9)
    bounds = found.bounds.assign(robustness_value=found.robustness_value)
    assert_holds(fitted[0] / "sensitivity" / "bounds.csv", bounds)
    assert_holds(fitted[0] / "sensitivity" / "benchmarks.csv", found.benchmarks)


@pytest.mark.parametrize("part", ["rule", "ranking"])
def test_every_file_states_the_outcome_s_direction(fitted, part):
    assert "Lower pain is taken as better" in " ".join(
        (fitted[0] / part / "summary.txt").read_text().split()
    )
    tables = [pd.read_csv(path) for path in (fitted[0] / part).glob("*.csv")]
    assert {value for table in tables for value in table.higher_is_better} == {False}


@pytest.mark.parametrize("part", ["rule", "ranking", "sensitivity"])
def test_a_saved_model_gives_the_files_of_a_fresh_fit(fitted, path, tmp_path, part):
    flags = {
        "rule": [path, "--id", "id", *RULE],
        "ranking": [path, "--priority", "risk", "--lower-is-better"],
        "sensitivity": SENSITIVITY,
    }
    out, _ = success(part, fitted[0], *flags[part], "--level", 0.9, "--out", tmp_path)
    assert contents(tmp_path / part) == contents(fitted[0] / part)
    assert out == (fitted[0] / part / "summary.txt").read_text(encoding="utf-8")


def test_a_priority_from_a_file_in_another_order_is_refused(data, fitted, tmp_path):
    data.sort_values("risk").to_csv(other := tmp_path / "sorted.csv", index=False)
    assert "in their order" in refusal("ranking", fitted[0], other, "--priority", "risk")
    assert "add the training file" in refusal("ranking", fitted[0], "--priority", "risk")


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--budget", 20], "--budget 20 must be the largest share"),
        (["--max-depth", 0], "--max-depth 0 must be"),
        (["--cost", "$5"], "--cost $5 must be a number"),
        (["--cost", "nan"], "--cost must be a finite number"),
        (["--cost", "no=1"], "--cost gives none for the arm 'yes'"),
        (["--cost", "yess=1"], "Did you mean 'yes'?"),
        (["--priority", "rsk"], "Did you mean 'risk'?"),
        (["--priority", "pain"], "not known before treatment"),
        (["--priority", "id"], "should hold numbers"),
        (["--outcome-r2", 3], "--outcome-r2 3 must be a share"),
        (["--benchmark", "age+bim"], "no column 'bim' (--benchmark)"),
        (["--sensitivity", "--propensity", 0.5], "without --propensity"),
    ],
)
def test_a_bad_option_gets_one_line_before_any_fit(path, no_fit, flags, words):
    assert words in refusal("fit", path, *FIT, *flags, "--out", path.with_name("never"))


def test_a_refusal_after_the_fit_does_not_cost_the_fit(path, model, tmp_path, monkeypatch):
    def refuse(*_, **__):
        raise ValueError("No bounds.")

    monkeypatch.setattr(CATEEstimator, "fit", lambda self, *_, **__: self._adopt(model._analysis))
    monkeypatch.setattr(CATEEstimator, "sensitivity", refuse)
    status, _, err = run("fit", path, *FIT, "--benchmark", "age", "--out", tmp_path)
    assert (status, err.splitlines()[-1]) == (1, "Error: No bounds.")
    assert (tmp_path / "model.catehal").exists()


def test_a_columns_rule_is_valued_as_in_the_library(data, fitted, model, tmp_path):
    path, is_old = tmp_path / "guideline.csv", data.age > 60
    data.assign(named=np.where(is_old, "yes", "no"), flag=is_old.astype(int)).to_csv(path)
    expected = model.evaluate_rule(is_old.to_numpy(), cost=0.5, higher_is_better=False)
    for column in ("named", "flag"):
        flags = ["--evaluate", column, "--cost", 0.5, "--lower-is-better"]
        success("rule", fitted[0] / "model.catehal", path, *flags, "--out", tmp_path / column)
        assert_holds(tmp_path / column / "rule" / "gain.csv", expected.gain)


def test_a_cost_may_be_a_covariate_that_is_no_modifier(data, tmp_path):
    priced, path = data.assign(price=data.bmi / 25), tmp_path / "priced.csv"
    priced.to_csv(path, index=False)
    flags = ["--cost", "price", "--budget", 0.2, "--lower-is-better"]
    roles = ["--covariates", "price", "--modifiers", "age"]
    success("fit", path, *FIT, *roles, *flags, "--out", tmp_path / "fit")
    saved = tmp_path / "fit" / "model.catehal"
    success("rule", saved, path, *flags, "--out", tmp_path / "later")
    rule = catehal.load(saved).treatment_rule(cost="price", budget=0.2, higher_is_better=False)
    for folder in ("fit", "later"):
        given = pd.read_csv(tmp_path / folder / "rule" / "assignments.csv")
        assert (given.assigned_arm == rule.assign(priced)).all()


def test_a_least_leaf_and_a_benchmarks_multiple_reach_the_library(fitted, model):
    saved = fitted[0] / "model.catehal"
    printed = success("rule", saved, "--max-depth", 2, "--min-leaf", 90)[0]
    assert str(model.treatment_rule(max_depth=2, min_leaf=90)) in printed
    printed = success("sensitivity", saved, "--benchmark", "age", "--benchmark-multiple", 2)[0]
    assert "As 2 × age" in printed
