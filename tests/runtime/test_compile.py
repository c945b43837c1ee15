"""The cache of compiled code saves time, and can do no harm."""

import errno
import os

import numba
import pytest

from catehal.runtime import compile as compiling


def double(x):
    return 2 * x


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """What a new process would say as it first calls a kernel."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))

    def run():
        compiling._say_once.cache_clear()
        assert compiling.kernel(double)(21) == 42
        return capsys.readouterr().err

    return run


def test_only_the_first_run_says_that_it_is_compiling(run):
    assert "is compiling" in run()
    assert run() == ""


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize(
    "damage",
    [
        lambda data: b"",
        lambda data: data[: len(data) // 2],
        lambda data: data[: len(data) // 8] + bytes(64) + data[len(data) // 8 + 64 :],
    ],
    ids=["empty", "cut short", "overwritten"],
)
def test_a_damaged_cache_is_replaced(run, tmp_path, suffix, damage):
    run()
    (path,) = tmp_path.rglob(f"*.{suffix}")
    path.write_bytes(damage(path.read_bytes()))
    assert "is compiling" in run()
    assert run() == ""


def test_a_full_disk_stops_nothing(run, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "replace", full)
    assert "NUMBA_CACHE_DIR" in run()
