"""A results folder always tells of one fit, and keeps what the user put in it."""

from pathlib import Path

import pytest
from cli.console import contents

from catehal.cli.folder import MODEL, REPORT, Folder, digest_of


def writers(text, *names):
    return dict.fromkeys(names, lambda path: path.write_text(text))


def visible(folder):
    return {name: data for name, data in contents(folder).items() if not name.startswith(".")}


def test_a_new_model_removes_the_old_one_s_files_but_not_the_user_s(tmp_path):
    folder = Folder(tmp_path, overwrite=True)
    folder.write(writers("old", MODEL, "tables/a.csv", "tables/b.csv"))
    later = Folder(tmp_path, False, model=digest_of(tmp_path / MODEL))
    later.write(writers("old", "rule/value.csv"))
    assert len(visible(tmp_path)) == 4
    (tmp_path / "tables" / "mine.csv").write_text("mine")
    folder.write(writers("new", MODEL, "tables/a.csv"))
    assert visible(tmp_path) == {MODEL: b"new", "tables/a.csv": b"new", "tables/mine.csv": b"mine"}
    assert not (tmp_path / "rule").exists()


def test_a_failure_in_the_last_file_leaves_the_folder_as_it_was(tmp_path):
    folder = Folder(tmp_path, overwrite=True)
    folder.write(writers("old", MODEL, "tables/a.csv"))
    before = contents(tmp_path)
    with pytest.raises(ZeroDivisionError):
        folder.write(writers("new", MODEL, "tables/b.csv") | {"figures/c.svg": lambda _: 1 / 0})
    assert contents(tmp_path) == before
    assert not (tmp_path / "figures").exists()


def test_a_subfolder_is_replaced_only_if_asked_and_an_input_never(tmp_path):
    Folder(tmp_path, False).write(writers("old", "rule/rows.csv"))
    with pytest.raises(ValueError, match=r"already holds results \(rule\)"):
        Folder(tmp_path, False).check(["rule"])
    folder = Folder(tmp_path, True, [tmp_path / "rule" / "rows.csv"])
    with pytest.raises(ValueError, match="is an input"):
        folder.write(writers("new", "rule/rows.csv"))
    folder.write(writers("new", MODEL))
    assert visible(tmp_path)["rule/rows.csv"] == b"old"


@pytest.mark.parametrize("failing", range(7))
def test_a_file_that_cannot_be_replaced_leaves_the_folder_as_it_was(tmp_path, monkeypatch, failing):
    folder = Folder(tmp_path, overwrite=True)
    folder.write(writers("old", MODEL, REPORT, "tables/a.csv"))
    before, replace, calls = contents(tmp_path), Path.replace, iter(range(99))

    def open_elsewhere(source, destination):
        if next(calls) == failing:
            raise PermissionError
        return replace(source, destination)

    monkeypatch.setattr(Path, "replace", open_elsewhere)
    with pytest.raises(PermissionError):
        folder.write(writers("new", MODEL, "tables/b.csv"))
    assert contents(tmp_path) == before


@pytest.mark.parametrize("overwrite", [False, True])
def test_one_model_s_results_never_go_beside_another_model(tmp_path, overwrite):
    Folder(tmp_path, False).write(writers("old", MODEL))
    with pytest.raises(ValueError, match="holds a different model"):
        Folder(tmp_path, overwrite, model="another").write(writers("new", "rule/value.csv"))
    assert visible(tmp_path) == {MODEL: b"old"}


@pytest.mark.parametrize("model", [None, "second"])
def test_another_model_s_results_are_removed_if_asked_and_never_joined(tmp_path, model):
    Folder(tmp_path, False, model="first").write(writers("old", REPORT, "rule/value.csv"))
    with pytest.raises(ValueError, match=r"already holds results \(report.html, rule\)"):
        Folder(tmp_path, False, model=model).check(["ranking"])
    Folder(tmp_path, True, model=model).write(writers("new", "ranking/areas.csv"))
    assert visible(tmp_path) == {"ranking/areas.csv": b"new"}
