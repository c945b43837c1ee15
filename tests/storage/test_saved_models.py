import json
import zipfile
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LinearRegression
from storage import make_saved_designs
from storage.make_saved_model import answers
from threadpoolctl import threadpool_limits

import catehal
from catehal import CATEEstimator, HALRegressor
from catehal.simulation import CATE_DESIGNS
from catehal.storage import archive

VERSION_1 = Path(__file__).with_name("version-1.catehal")
W, A, Y = CATE_DESIGNS["weak"].sample(240, 0)


def fit(W, hal=None, modifiers=None, **given):
    model = CATEEstimator(outcome_learner=LinearRegression(), hal=hal, effect_modifiers=modifiers)
    return model.set_params(random_state=0).fit(W, A, Y, propensity=0.5, **given)


@pytest.mark.parametrize("version", range(1, archive.VERSION + 1))
def test_a_file_of_each_version_opens_whole(tmp_path, version):
    path = VERSION_1.with_stem(f"version-{version}")
    model = catehal.load(path)
    found = answers(model)
    for name, expected in json.loads(path.with_suffix(".json").read_text()).items():
        np.testing.assert_allclose(found[name], expected, rtol=1e-6)
    assert model.compare("drug", "placebo").heterogeneity_test().importance.index[0] == "age"
    model.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "placebo" in page
    assert ("Bayesian spline smoother" in page) == (version > 1)


@pytest.mark.filterwarnings("ignore::catehal.CatehalWarning")
@pytest.mark.parametrize("version", range(4, archive.VERSION + 1))
def test_a_file_of_each_design_and_version_gives_its_stored_answers(version):
    folder = VERSION_1.with_name(f"designs-{version}")
    for name, expected in json.loads((folder / "answers.json").read_text()).items():
        model = catehal.load(folder / f"{name}.catehal")
        given = make_saved_designs.answers(name, model)
        np.testing.assert_allclose(given, expected, rtol=1e-6, atol=1e-9, err_msg=name)


def test_a_loaded_model_answers_as_the_saved_one(tmp_path):
    weights = np.arange(240) % 7
    saved = fit(W, modifiers=[2, 0], sample_weight=weights, groups=np.arange(240) % 60)
    saved.save(tmp_path / "model")
    loaded = catehal.load(tmp_path / "model")
    questions = [
        lambda m: m.predict_interval(W, simultaneous=True),
        lambda m: m.predict_interval(W, method="relaxed", conservative=True),
        lambda m: m.predict_interval(W, selector="global"),
        lambda m: m.ate("overlap"),
        lambda m: m.effect_curve(1),
        lambda m: m.contrast(W[:3], W[3:6]),
        lambda m: m.heterogeneity_test().calibration,
        lambda m: m.hal_.terms_,
    ]
    for ask in questions:
        pd.testing.assert_frame_equal(ask(loaded), ask(saved), rtol=1e-9)
    for name, model in ("saved", saved), ("loaded", loaded):
        model.report(tmp_path / name)
    assert (tmp_path / "saved").read_bytes() == (tmp_path / "loaded").read_bytes()


@pytest.mark.parametrize(
    "index",
    [
        pd.Index(np.arange(240) * 3, name="id"),
        pd.Index([f"é{i}" for i in range(240)]),
        pd.date_range("2020", periods=240, tz="Europe/Paris"),
        pd.period_range("2000-01", periods=240, freq="M"),
        pd.MultiIndex.from_product([["a", "b"], range(120)], names=["site", "visit"]),
    ],
    ids=["numbers", "text", "zoned", "periods", "levels"],
)
def test_labels_by_the_training_index_still_match(tmp_path, index):
    saved = fit(pd.DataFrame(W, index), HALRegressor(n_knots=(3, 2), cv=2))
    saved.save(tmp_path / "model")
    labels = pd.Series(W[:, 0] > 0.5, index)
    assert (
        catehal.load(tmp_path / "model").group_effects(labels).equals(saved.group_effects(labels))
    )


def rewritten(path, change):
    with zipfile.ZipFile(VERSION_1) as source, zipfile.ZipFile(path, "w") as target:
        document = json.loads(source.read("model.json"))
        change(document, target)
        target.writestr("model.json", json.dumps(document))
        for name in set(source.namelist()) - set(target.namelist()):
            target.writestr(name, source.read(name))
    return path


def test_a_newer_format_asks_for_an_upgrade(tmp_path):
    with pytest.raises(ValueError, match=r"newer format version 99.*Upgrade"):
        catehal.load(rewritten(tmp_path / "m", lambda document, _: document.update(version=99)))


def test_a_pickled_array_is_refused(tmp_path):
    def plant(document, target):
        with target.open(document["study"]["Y"]["$array"], "w") as member:
            np.save(member, np.ones(200, dtype=object), allow_pickle=True)

    with pytest.raises(ValueError, match=r"damaged.*allow_pickle"):
        catehal.load(rewritten(tmp_path / "m", plant))


def test_damage_is_reported_and_never_changes_an_answer(tmp_path):
    whole, path = VERSION_1.read_bytes(), tmp_path / "m"
    for content in b"", b"id,age\n1,2\n", whole[: len(whole) // 2]:
        path.write_bytes(content)
        with pytest.raises(ValueError, match="damaged or is not a catehal model"):
            catehal.load(path)
    expected, n_refused = catehal.load(VERSION_1).ate(), 0
    for at in range(50, len(whole), len(whole) // 60):
        path.write_bytes(whole[:at] + bytes([whole[at] ^ 16]) + whole[at + 1 :])
        try:
            assert catehal.load(path).ate().equals(expected)
        except ValueError as error:
            n_refused += "damaged" in str(error)
    assert n_refused > 45


def test_a_failed_save_keeps_the_earlier_file(tmp_path, monkeypatch):
    model, path = catehal.load(VERSION_1), tmp_path / "model"
    path.write_bytes(b"earlier")
    monkeypatch.setattr(archive, "to_document", lambda analysis: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        model.save(path)
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [b"earlier"]


def test_a_loaded_model_refits_to_the_same_answer(tmp_path):
    saved = CATEEstimator(hal=HALRegressor(n_knots=3, max_degree=2, random_state=5), cv=2)
    saved.fit(W, A, Y, propensity=0.5).save(tmp_path / "model")
    refitted = catehal.load(tmp_path / "model").fit(W, A, Y, propensity=0.5)
    assert refitted.predict_interval(W).equals(saved.predict_interval(W))


def test_saving_first_changes_no_digit_whatever_the_threads(tmp_path):
    with threadpool_limits(1):
        expected = fit(W).predict_interval(W)
    with threadpool_limits(2):
        saved = fit(W)
        saved.save(tmp_path / "model")
        assert saved.predict_interval(W).equals(expected)


@pytest.mark.filterwarnings("ignore::catehal.CatehalWarning")
@pytest.mark.parametrize("name", ["instrument", "panel", "shift", "causes", "blocks"])
def test_a_loaded_model_of_any_design_predicts_for_dask_rows_as_for_pandas(name):
    model = catehal.load(VERSION_1.with_name("designs-4") / f"{name}.catehal")
    new = pd.DataFrame({"x": [-0.5, 0, 0.5]})
    lazy = model.predict_interval(dd.from_pandas(new, npartitions=2))
    pd.testing.assert_frame_equal(lazy.compute(), model.predict_interval(new))
