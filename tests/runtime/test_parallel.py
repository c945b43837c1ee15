import os
import signal
import subprocess
import sys
import threading
import time
import warnings

import joblib
import pandas as pd
import pytest
import sklearn
from distributed import Client, LocalCluster
from pandas.testing import assert_frame_equal
from sklearn.linear_model import LinearRegression
from sklearn.preprocessing import Normalizer
from threadpoolctl import threadpool_info

from catehal import CATEEstimator, HALRegressor
from catehal.runtime.parallel import checkpoint, in_order, run_tasks, threads
from catehal.simulation import CATE_DESIGNS, simulate

W, A, Y = CATE_DESIGNS["weak"].sample(300, 0)


def table(**options):
    return CATEEstimator(random_state=0, **options).fit(W, A, Y).predict_interval(W)


def test_threads_change_no_result():
    assert table(n_jobs=2).equals(table())


def test_threads_change_no_result_when_rows_come_in_many_chunks(monkeypatch):
    monkeypatch.setattr("catehal.runtime.arrays.CHUNK_CELLS", 1)
    data = CATE_DESIGNS["weak"].sample(3_000, 0)
    one, two = (CATEEstimator(random_state=0, cv=2, n_jobs=k).fit(*data) for k in (1, 2))
    assert two.predict_interval(W).equals(one.predict_interval(W))


@pytest.mark.skipif(joblib.cpu_count() < 2, reason="It needs two processors.")
def test_short_steps_overlap_and_come_back_in_order():
    second_is_done = threading.Event()

    def step(number):
        if number == 1:
            second_is_done.set()
        return number, second_is_done.wait(timeout=30)

    with threads(2):
        assert list(in_order(step, range(7))) == [(number, True) for number in range(7)]


def test_each_task_has_one_blas_thread():
    def limits(shared, task):
        return {pool["num_threads"] for pool in threadpool_info()}

    assert run_tasks(limits, None, range(2), 2) == [{1}, {1}]


def test_an_interrupt_ends_the_tasks_that_are_running():
    ended = threading.Event()

    def work(started, task):
        if task == 0:
            return started.wait(30)
        started.set()
        try:
            for _ in range(3000):
                checkpoint()
                time.sleep(0.01)
        except BaseException:
            ended.set()
            raise

    def interrupt(number, result):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run_tasks(work, threading.Event(), range(2), 2, interrupt)
    assert ended.wait(20)


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
        yield client


def test_dask_gives_the_local_result(client):
    small = {"n": 100, "runs": 4, "estimator": HALRegressor(n_knots=4)}
    with joblib.parallel_config(backend="dask"):
        found, simulated = table(n_repeats=2), simulate("scenario1_d1", **small)
    # An old BLAS can round the last bit differently in a worker.
    assert_frame_equal(found, table(n_repeats=2), rtol=0, atol=1e-13)
    assert simulated.equals(simulate("scenario1_d1", **small))


def test_dask_sends_the_data_to_each_worker_once(client):
    class Data:
        def __setstate__(self, state):
            self.copy = os.urandom(8)  # marks each arrival

    def which_copy(data, task):
        time.sleep(0.1)
        return os.getpid(), data.copy

    data = Data()
    data.copy = None
    client.amm.stop()  # Dask's memory manager would drop an idle copy, and fetch it again
    with joblib.parallel_config(backend="dask"):
        seen = set(run_tasks(which_copy, data, range(20), None))
    assert len(seen) == len({pid for pid, _ in seen})
    assert os.getpid() not in {pid for pid, _ in seen}


def test_dask_survives_a_worker_killed_in_mid_fit(client, tmp_path):
    home, mark = os.getpid(), tmp_path / "killed"

    class KillsItsWorkerOnce(LinearRegression):
        def fit(self, X, y):
            if os.getpid() != home and not mark.exists():
                mark.touch()
                os.kill(os.getpid(), signal.SIGKILL)
            return super().fit(X, y)

    with joblib.parallel_config(backend="dask"):
        found = table(outcome_learner=KillsItsWorkerOnce())
    assert mark.exists()
    assert found.equals(table(outcome_learner=KillsItsWorkerOnce()))


def test_import_is_light_and_kernels_work_with_nowhere_to_cache(tmp_path):
    """Numba's only way to cache is pointed at a folder that cannot be made."""
    code = """
import sys, numpy as np
from catehal import *
assert not {"matplotlib", "xgboost", "statsmodels"} & set(sys.modules)
from catehal.hal.basis.functions import Basis
print(Basis(np.array([[0, 1, 0.5, np.inf, 0.5, 2]]), np.array([[0]])).evaluate(np.ones((1, 1))))
"""
    (tmp_path / "file").touch()
    variables = {
        "NUMBA_CACHE_DIR": str(tmp_path / "file" / "cache"),
        "NUMBA_CACHE_LOCATOR_CLASSES": "UserProvidedCacheLocator",
    }
    found = subprocess.check_output([sys.executable, "-c", code], env=os.environ | variables)
    assert found.strip() == b"[[1.]]"


@pytest.mark.parametrize("backend", ["sequential", "threading", "loky", "multiprocessing"])
def test_every_backend_runs_tasks_under_the_callers_configuration(backend):
    with joblib.parallel_config(backend=backend), sklearn.config_context(transform_output="pandas"):
        found = run_tasks(Normalizer.fit_transform, Normalizer(), [W, W], 2)
    assert [type(own) for own in found] == [pd.DataFrame, pd.DataFrame]


def test_threads_leave_the_warning_filters_as_they_were():
    both_inside, first_left = threading.Barrier(2), threading.Event()
    first_inside = threading.Event()

    def overlap(shared, task):
        if task == 1:
            first_inside.wait(30)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            first_inside.set()
            both_inside.wait(30)
            if task == 1:
                first_left.wait(30)
        first_left.set()

    before = list(warnings.filters)
    run_tasks(overlap, None, range(2), 2)
    assert warnings.filters == before
