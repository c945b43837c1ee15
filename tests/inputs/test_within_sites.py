"""Sites that the user declares, and trials in which a guess at them could mislead."""

import re
from functools import partial
from pathlib import Path

import cheap
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.dummy import DummyRegressor
from sklearn.model_selection import KFold

import catehal
from catehal import CatehalWarning, HALRegressor

HOW_TO = Path(__file__).parents[2] / "docs" / "how-to"


def blocks(n_blocks, arms, seed=0, spread=3):
    """Each block holds `arms` in a random order, and has a level of its own. There is no effect."""
    rng, block = np.random.default_rng(seed), np.repeat(np.arange(n_blocks), len(arms))
    A = rng.permuted(np.tile(arms, (n_blocks, 1)), axis=1).ravel()
    W = pd.DataFrame(
        {"x": rng.uniform(-1, 1, len(A)), "old": rng.integers(2, size=n_blocks)[block]}
    )
    Y = spread * rng.normal(size=n_blocks)[block] + rng.normal(size=len(A))
    return W, A, Y, pd.Series(block, name="block")


def wedge(seed=0):
    rng = np.random.default_rng(seed)
    cluster, period = np.repeat(np.arange(30), 20), np.tile(np.repeat([1, 2, 3, 4], 5), 30)
    A = (period > rng.permutation(np.arange(30) % 5)[cluster]).astype(int)
    Y = rng.normal(size=30)[cluster] + period + rng.normal(size=600)
    return pd.DataFrame({"period": period, "noise": rng.normal(size=30)[cluster]}), A, Y, cluster


@pytest.mark.parametrize("page", ["matched-trial", "stepped-wedge", "crossover"])
def test_the_how_to_covers_its_effect_of_one(page):
    (code,) = re.findall(r"```python\n(.*?)```", (HOW_TO / f"{page}.md").read_text("utf-8"), re.S)
    code, tables = code.replace("from catehal import CATEEstimator", ""), []
    estimator = partial(cheap.estimator, hal=HALRegressor(n_knots=1, max_degree=1, cv=2))
    for seed in range(30):
        names = {"CATEEstimator": estimator, "print": tables.append}
        exec(code.replace("default_rng(0)", f"default_rng({seed})"), names)
    runs = pd.concat(tables)
    assert ((runs.lower < 1) & (runs.upper > 1)).sum() >= 26
    assert 0.7 < runs.std_error.mean() / runs.estimate.std() < 1.4


@pytest.mark.parametrize("known", [0.5, None])
def test_matched_pairs_agree_with_the_paired_t_test_whether_declared_or_proposed(known, tmp_path):
    W, A, Y, pair = blocks(200, [0, 1])
    differences = Y[A == 1] - Y[A == 0]
    declared = cheap.estimator().fit(W, A, Y, propensity=known, sites=pair)
    row = declared.ate().iloc[0]
    assert row.estimate == pytest.approx(differences.mean(), abs=0.03)
    assert row.std_error == pytest.approx(stats.sem(differences), rel=0.05)
    proposed = cheap.estimator(effect_modifiers=["x", "old"])
    proposed.fit(W.assign(block=pair.astype("category")), A, Y, propensity=known)
    pd.testing.assert_frame_equal(proposed.ate(), declared.ate())
    proposed.save(tmp_path / "model")
    loaded = catehal.load(tmp_path / "model")
    pd.testing.assert_frame_equal(loaded.group_effects("old"), proposed.group_effects("old"))
    for model, is_proposed in (declared, False), (loaded, True):
        text = " ".join(str(model.summary()).split())
        assert "Fixed effects for block" in text
        assert ("were proposed" in text) == is_proposed


@pytest.mark.parametrize("known", [True, False])
@pytest.mark.parametrize("arms", [[0, 1], [0, 0, 1], [0, 0, 1, 1]])
def test_small_blocks_neither_stretch_nor_invent_an_effect_that_the_learner_misses(arms, known):
    W, A, Y, block = blocks(4000, arms, spread=1)
    Y = Y + 2 * A * W.old + 3 * W.x  # the learner sees neither term
    model = cheap.estimator(outcome_learner=DummyRegressor())
    model.fit(W, A, Y, propensity=np.mean(arms) if known else None, sites=block)
    slopes = model.linear_projection().loc[["x", "old"]]
    assert (abs(slopes.estimate - [0, 2]) < 3 * slopes.std_error).all()
    assert slopes.std_error.max() < 0.15


def test_blocks_of_three_arms_with_weights_agree_with_weighted_differences():
    W, A, Y, block = blocks(150, [0, 1, 2])
    weights = np.random.default_rng(1).uniform(1, 3, 150)
    model = cheap.estimator().fit(W, A, Y, control=0, sites=block, sample_weight=weights[block])
    for arm, (_, row) in zip((1, 2), model.ate().iterrows(), strict=True):
        differences = Y[arm == A] - Y[A == 0]
        mean = np.average(differences, weights=weights)
        assert row.estimate == pytest.approx(mean, abs=row.std_error / 2)
        error = np.linalg.norm(weights * (differences - mean)) / weights.sum()
        assert row.std_error == pytest.approx(error, rel=0.1)


def test_large_sites_keep_their_rows_as_units_and_lose_their_levels():
    W, A, Y, site = blocks(6, [0, 1] * 50)
    model = cheap.estimator().fit(W.assign(code=7 * site), A, Y, propensity=0.5, sites=site)
    assert model.ate().std_error.iloc[0] == pytest.approx(2 / np.sqrt(600), rel=0.1)
    assert model._analysis.record["site_columns"] == [2]
    assert model._analysis.rows.clusters is None


def test_false_turns_the_guess_off_and_a_splitter_of_rows_still_serves():
    W, A, Y, block = blocks(40, [0, 0, 1, 1])
    W = W.assign(block=block.astype("category"))
    model = cheap.estimator(effect_modifiers="x")
    assert "Fixed effects" not in str(model.fit(W, A, Y, propensity=0.5, sites=False).summary())
    model.set_params(hal__cv=KFold(3)).fit(W, A, Y, propensity=0.5)
    assert model._analysis.record["fixed_effects"] == ["block"]
    with pytest.warns(CatehalWarning, match="'block' was not adjusted for.*pass it as sites"):
        cheap.estimator(effect_modifiers="x").fit(W, A, Y, sites=False, groups=block)


@pytest.mark.filterwarnings("ignore:Poor overlap")
@pytest.mark.parametrize("is_known", [True, False])
def test_a_stepped_wedge_gets_no_fixed_effects_from_a_covariate_of_its_clusters(is_known):
    W, A, Y, cluster = wedge()
    design = {"propensity": W.period / 5 if is_known else None, "groups": cluster}
    guessed, plain = (cheap.estimator().fit(W, A, Y, sites=s, **design) for s in (None, False))
    pd.testing.assert_frame_equal(guessed.ate(), plain.ate())


def test_the_clusters_of_a_stepped_wedge_do_no_harm_as_sites_or_are_warned_of():
    W, A, Y, cluster = wedge()
    design = {"propensity": W.period / 5, "groups": cluster}
    plain, as_sites = (cheap.estimator().fit(W, A, Y, sites=s, **design) for s in (False, cluster))
    assert as_sites.ate().std_error.iloc[0] == pytest.approx(plain.ate().std_error.iloc[0], rel=0.2)
    with pytest.warns(CatehalWarning, match="the arm follows 'period'.*stepped wedge"):
        cheap.estimator().fit(W, A, Y, propensity=W.period / 5, sites=cluster)


def test_hospitals_that_treat_few_count_as_much_in_conditional_effects():
    rng, hospital = np.random.default_rng(0), np.repeat(np.arange(100), 60)
    is_keen, x = hospital % 2 == 0, rng.uniform(-1, 1, 6000)
    A = rng.binomial(1, np.where(is_keen, 0.5, 0.1))
    Y = x + A * np.where(is_keen, 1, -1) + rng.normal(size=6000)
    model = cheap.estimator(effect_modifiers="x", hal=HALRegressor(n_knots=3, cv=3))
    model.fit({"x": x}, A, Y, sites=hospital, groups=hospital)
    assert model.predict({"x": x}).mean() == pytest.approx(0, abs=0.12)


def test_bad_sites_are_refused():
    W, A, Y, block = blocks(60, [0, 1])
    for sites, message in [
        (block.mask(block.index == 4), "The site 'block' has 1 missing value"),
        (True, "does not say what the sites are"),
        (np.ones(120), "one label in every row"),
        (A, "No level of 'sites' holds two arms.*pass it as groups"),
        (np.where(block < 2, block, 2 + A), "Too few levels of 'sites' hold every arm"),
        (block[:-2], "sites has 118 rows but W has 120"),
    ]:
        with pytest.raises(ValueError, match=message):
            cheap.estimator().fit(W, A, Y, sites=sites)
