"""Instruments, transport and imputations give the library's numbers, from a file."""

import numpy as np
import pandas as pd
import pytest
from cli.console import contents, refusal, success

from catehal import load, pool

QUICK = ["--folds", 2, "--max-degree", 1, "--knots", 3, "--hal-folds", 3, "--jobs", 1]
OFFER = ["--treatment", "offer", "--outcome", "y", "--covariates", "age", *QUICK]
LIMITS = ["estimate", "lower", "upper"]


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    age, offer = rng.uniform(20, 70, 400), rng.binomial(1, 0.5, 400)
    took = offer * (rng.random(400) < 0.7)
    y = took * age / 20 + rng.normal(size=400)
    return pd.DataFrame({"age": age, "offer": offer, "took": took, "y": y})


def test_an_instrument_goes_from_a_file_to_a_report(data, tmp_path):
    data.to_csv(tmp_path / "trial.csv", index=False)
    roles = ["--treatment", "took", "--instrument", "offer", "--outcome", "y"]
    success("fit", tmp_path / "trial.csv", *roles, *QUICK, "--out", tmp_path)
    model = load(tmp_path / "model.catehal")
    for name, fitted in ("average_effect", model), ("first_stage", model.first_stage_):
        written = pd.read_csv(tmp_path / "report-tables" / f"{name}.csv")
        np.testing.assert_allclose(written[LIMITS], fitted.ate()[LIMITS], rtol=1e-4)
    assert "Exclusion" in (tmp_path / "report.html").read_text(encoding="utf-8")
    success("report", tmp_path, "--out", tmp_path / "again")
    assert contents(tmp_path / "again" / "report-tables") == contents(tmp_path / "report-tables")
    assert "--arm-means" in refusal("predict", tmp_path, tmp_path / "trial.csv", "--arm-means")
    assert "compares arms" in refusal("rule", tmp_path)
    assert "compares arms" in refusal("transport", tmp_path, tmp_path / "trial.csv")


def test_imputed_sets_take_named_subgroups_columns_by_arm_and_missing_marks(data, tmp_path):
    data = data.assign(
        old=(data.age > 45) * 1, p0=0.5, p1=0.5, age=data.age.mask(data.age > 69, 99)
    )
    pd.concat([data.assign(imp=k) for k in (1, 2)]).to_csv(tmp_path / "sets.csv", index=False)
    flags = [*OFFER, "--covariates", "old", "--modifiers", "age", "--subgroups", "OLD"]
    flags += ["--propensity", "0=p0,1=p1", "--missing", "age=99", "--imputation", "imp"]
    success("fit", tmp_path / "sets.csv", *flags, "--out", tmp_path)
    models = sorted((tmp_path / "models").iterdir())
    expected = pool(load(path).group_effects("old") for path in models)
    written = pd.read_csv(tmp_path / "pooled" / "named-groups-1.csv")
    np.testing.assert_allclose(written[LIMITS], expected[LIMITS], rtol=1e-4)

    (tmp_path / "new.csv").write_text("age,id\n99,1\nNA,2\n40,3\n")
    out, _ = success("predict", models[0], tmp_path / "new.csv")
    assert out.splitlines()[1] == out.splitlines()[2]


def test_summaries_and_reports_name_flags_here_and_options_in_python(data, tmp_path):
    data.assign(y=data.y.abs(), cens=data.took.mask(data.age > 40, 1)).to_csv(tmp_path / "t.csv")
    survival = ["--event", "cens", "--horizon", 1]
    out, _ = success("fit", tmp_path / "t.csv", *OFFER, *survival, "--out", tmp_path)
    assert "--censored" in out
    assert "--censored" in (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "--censored" not in str(load(tmp_path / "model.catehal").summary())


def test_a_flag_of_another_design_is_named(data, tmp_path):
    data.to_csv(tmp_path / "t.csv")
    error = refusal("fit", tmp_path / "t.csv", *OFFER[:4], "--no-covariates", "--out", tmp_path)
    assert "--no-covariates belongs to a design that needs --unit too: Difference" in error


def test_imputed_sets_are_pooled_and_a_model_is_transported(data, tmp_path):
    rng, gaps = np.random.default_rng(1), np.arange(400) < 60
    sets = [data.assign(age=data.age.mask(gaps, rng.uniform(20, 70, 400)), imp=k) for k in (1, 2)]
    stacked = pd.concat([data.assign(age=data.age.mask(gaps), imp=0), *sets])
    stacked.to_csv(tmp_path / "stacked.csv", index=False)
    success("fit", tmp_path / "stacked.csv", *OFFER, "--imputation", "imp", "--out", tmp_path)
    models = [load(path) for path in sorted((tmp_path / "models").iterdir())]
    assert len(models) == 2
    written = pd.read_csv(tmp_path / "pooled" / "average-effect.csv")
    np.testing.assert_allclose(written[LIMITS], pool(m.ate() for m in models)[LIMITS], rtol=1e-4)
    assert len(pd.read_csv(tmp_path / "pooled" / "groups-1.csv")) == 4

    stacked[:-1].to_csv(tmp_path / "short.csv", index=False)
    arguments = [*OFFER, "--imputation", "imp", "--out", tmp_path / "short"]
    assert "whole copies" in refusal("fit", tmp_path / "short.csv", *arguments)

    pd.concat([stacked[:400], *(each[gaps] for each in sets)]).to_csv(tmp_path / "mlong.csv")
    assert "flong" in refusal("fit", tmp_path / "mlong.csv", *arguments)

    older = pd.DataFrame({"age": np.linspace(45, 65, 100), "w": np.linspace(1, 3, 100)})
    older.to_csv(tmp_path / "older.csv", index=False)
    files, out = [tmp_path / "models" / "1.catehal", tmp_path / "older.csv"], tmp_path / "there"
    success("transport", *files, "--weights", "w", "--by", "age", "--out", out)
    expected = models[0].transport(older, sample_weight=older.w).ate()
    written = pd.read_csv(out / "transport" / "average-effect.csv")
    np.testing.assert_allclose(written[LIMITS], expected[LIMITS], rtol=1e-4)


def test_a_panel_without_covariates_has_a_report_but_nothing_to_predict_from(data, tmp_path):
    unit, time = np.divmod(np.arange(400), 2)
    data.assign(unit=unit, time=time, on=time * (unit % 2)).to_csv(file := tmp_path / "panel.csv")
    flags = ["--treatment", "on", "--outcome", "y", "--unit", "unit", "--time", "time"]
    printed, _ = success("fit", file, *flags, "--no-covariates", "--out", tmp_path)
    assert success("report", tmp_path, "--out", tmp_path / "again")[0] == printed
    assert "no covariates" in refusal("predict", tmp_path, file)


def test_a_dose_predicts_for_a_folder_as_for_its_file(data, tmp_path):
    (folder := tmp_path / "rows").mkdir()
    data.to_parquet(folder / "0.parquet")
    flags = ["--dose", "--treatment", "age", "--outcome", "y", "--covariates", "took", *QUICK]
    success("fit", folder / "0.parquet", *flags, "--out", tmp_path)
    success("predict", tmp_path, folder, "--jobs", 1, "--out", tmp_path / "new.csv")
    new, fitted = (pd.read_csv(tmp_path / name) for name in ("new.csv", "effects.csv"))
    np.testing.assert_allclose(new[LIMITS], fitted[LIMITS], rtol=1e-6)
