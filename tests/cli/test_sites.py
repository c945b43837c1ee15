"""Sites and strata give the library's numbers from the command line."""

import numpy as np
import pandas as pd
import pytest
from cli.console import refusal, success

import catehal
from catehal import CATEEstimator, HALRegressor

FLAGS = ["--treatment", "A", "--outcome", "Y", "--propensity", 0.5, "--folds", 2]
FLAGS += ["--max-degree", 1, "--knots", 3, "--hal-folds", 3, "--jobs", 1]


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    rng, row = np.random.default_rng(0), np.arange(240)
    data = pd.DataFrame({"x": rng.normal(size=240).round(2), "A": row % 2, "pair": row // 2})
    data["Y"] = (3 * rng.normal(size=120)[data.pair] + rng.normal(size=240)).round(2)
    data = data.assign(stratum=row // 20, psu=row // 10 % 2 + 1)
    data.to_csv(path := tmp_path_factory.mktemp("sites") / "data.csv", index=False)
    return data, path


@pytest.mark.parametrize(
    ("flags", "columns"),
    [
        (["--sites", "pair"], {"sites": "pair"}),
        (
            ["--strata", "stratum", "--cluster", "psu", "--no-sites"],
            {"strata": "stratum", "groups": "psu"},
        ),
    ],
)
def test_the_flags_give_the_library_s_average(study, flags, columns, tmp_path):
    data, path = study
    success("fit", path, *FLAGS, "--covariates", "x", *flags, "--out", tmp_path / "out")
    model = CATEEstimator(cv=2, hal=HALRegressor(max_degree=1, n_knots=3, cv=3), random_state=0)
    design = {keyword: data[name] for keyword, name in columns.items()}
    model.fit(data[["x"]], data.A, data.Y, propensity=0.5, **design)
    loaded = catehal.load(tmp_path / "out" / "model.catehal")
    pd.testing.assert_frame_equal(loaded.ate(), model.ate())
    assert not loaded._analysis.study.sites.is_proposed


def test_sites_cannot_be_both_given_and_denied(study, tmp_path):
    flags = ["--sites", "pair", "--no-sites", "--out", tmp_path / "out"]
    assert "--sites and --no-sites cannot" in refusal("fit", study[1], *FLAGS, *flags)
