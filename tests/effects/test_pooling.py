import io

import cheap
import numpy as np
import pandas as pd
import pytest
from scipy import stats

from catehal import pool

ESTIMATES, ERRORS = np.array([1.0, 1.4, 0.7, 1.2, 0.9]), np.array([0.5, 0.45, 0.55, 0.5, 0.6])


def tables(dof=np.inf):
    margins = stats.t.ppf(0.975, dof) * ERRORS
    columns = ["estimate", "std_error", "lower", "upper"]
    rows = zip(ESTIMATES, ERRORS, ESTIMATES - margins, ESTIMATES + margins, strict=True)
    return [pd.DataFrame([row], ["all"], columns) for row in rows]


@pytest.mark.parametrize(
    ("complete", "dof", "fmi"), [(np.inf, 67.780259, 0.26432062), (20, 11.482715, 0.34747674)]
)
def test_it_agrees_with_pool_scalar_of_rs_mice(complete, dof, fmi):
    row = pool(tables(complete), level=0.9).loc["all"]
    assert [row.estimate, row.std_error**2, row.dof, row.fmi] == pytest.approx(
        [1.04, 0.3606, dof, fmi], rel=1e-5
    )
    assert row.upper == pytest.approx(1.04 + stats.t.ppf(0.95, dof) * row.std_error)
    assert row.p_value == pytest.approx(2 * stats.t.sf(1.04 / row.std_error, dof))


@pytest.fixture(scope="module")
def models():
    rng = np.random.default_rng(0)
    x, A, groups = rng.normal(size=400), rng.binomial(1, 0.5, 400), rng.integers(0, 40, 400)
    Y = rng.random(400) < 0.2 + 0.3 * A + 0.1 * np.tanh(x)
    noisy = [x + rng.normal(size=400) for _ in range(3)]
    return [cheap.estimator().fit({"x": x}, A, Y, groups=groups) for x in noisy]


def test_ratios_are_pooled_on_the_log_scale_even_from_a_file(models):
    ratios = [model.ate(scale="ratio") for model in models]
    row = pool(ratios).iloc[0]
    assert row.estimate == pytest.approx(stats.gmean([table.estimate.iloc[0] for table in ratios]))
    assert row.upper * row.lower == pytest.approx(row.estimate**2)
    reread = [pd.read_csv(io.StringIO(t.to_csv(float_format="%.6g")), index_col=0) for t in ratios]
    np.testing.assert_allclose(pool(reread).iloc[0, :4], row[:4], rtol=1e-3)


@pytest.mark.parametrize("level", [0.8, 0.99])
@pytest.mark.parametrize("question", ["ate", "arm_means", "linear_projection"])
def test_equal_tables_keep_their_limits_whatever_level_they_were_made_at(models, question, level):
    ask = getattr(models[0], question)
    pooled = pool([ask(level=level)] * 3)
    np.testing.assert_allclose(pooled.iloc[:, :4], ask().iloc[:, :4], atol=0.001)


def test_a_pooled_band_is_pointwise(models):
    pooled = pool([models[0].effect_curve("x")] * 3)
    pointwise = models[0].effect_curve("x", simultaneous=False)
    np.testing.assert_allclose(pooled.iloc[:, :4], pointwise.iloc[:, :4], atol=0.001)


def test_a_table_from_a_file_is_not_pooled_on_a_guessed_scale():
    def unmarked(*row):
        return [pd.DataFrame([row], columns=["estimate", "std_error", "lower", "upper"])] * 2

    assert pool(unmarked(3.0, 0.2, 2.03, 4.44)).lower[0] == pytest.approx(2.03, abs=0.01)
    assert pool(unmarked(100.0, 0.51, 99.0, 101.01)).lower[0] == pytest.approx(99, abs=0.02)
    with pytest.raises(ValueError, match="ratios or differences"):
        pool(unmarked(3.0, 0.3, 2.0, 5.4))  # a ratio by profile


def test_flags_and_infinite_limits_are_kept(models):
    profiles = [model.predict_interval({"x": [0, 1]}) for model in models]
    profiles[1].loc[1, ["upper", "thin_data"]] = np.inf, True
    pooled = pool(profiles)
    assert pooled.thin_data.tolist() == np.isinf(pooled.upper).tolist() == [False, True]


def test_tables_of_different_questions_are_refused(models):
    with pytest.raises(ValueError, match="quartiles differ"):
        pool(model.group_effects("x") for model in models)
    with pytest.raises(ValueError, match="some differences"):
        pool([models[0].ate(), models[1].ate(scale="ratio")])
    with pytest.raises(ValueError, match="at least two"):
        pool([models[0].ate()])
