"""Instruments, transport and imputations give the library's numbers, from a file."""

import numpy as np
import pandas as pd
import pytest
from cli.console import refusal, success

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
    assert "compares arms" in refusal("transport", tmp_path, tmp_path / "trial.csv")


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
