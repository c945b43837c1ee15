"""The Dask cluster that a folder of Parquet files is fitted on."""

import logging
import signal
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from multiprocessing import resource_tracker
from tempfile import TemporaryDirectory

import dask.system
import distributed
import distributed.system

from catehal.cli.messages import say
from catehal.runtime.notices import count

_WORKER_BYTES = 3_000_000_000  # to fit one block
_PATIENCE = 15  # seconds for a scheduler to answer
_SETTINGS = {
    "distributed.scheduler.http.routes": [],
    "distributed.worker.http.routes": [],
    # By default a worker that is slow to restart is given up, and its tasks then wait for ever.
    "distributed.deploy.lost-worker-timeout": "365 days",
    "distributed.scheduler.no-workers-timeout": "10 minutes",
}


@contextmanager
def connected(scheduler: str | None, n_jobs: int) -> Iterator[None]:
    """Connect to the user's scheduler, or else to a cluster on this computer that ends with the
    `with` block.
    """
    with ExitStack() as stack:
        if scheduler is None:
            stack.enter_context(_local_cluster(n_jobs))
        else:
            client = stack.enter_context(_client_of(scheduler))
            if n_workers := len(client.nthreads()):
                say(f"Connected to {count(n_workers, 'worker')} at {scheduler}.")
            else:
                say(f"The scheduler at {scheduler} has no workers yet. Waiting for them.")
        yield


def _client_of(scheduler: str) -> distributed.Client:
    try:
        return distributed.Client(scheduler, timeout=_PATIENCE)
    except (OSError, ValueError) as error:
        raise ValueError(
            f"--scheduler {scheduler!r} could not be reached ({error!s:.100}). Give the address "
            "that `dask scheduler` prints, or leave it out to use this computer."
        ) from error


@contextmanager
def _local_cluster(n_jobs: int) -> Iterator[distributed.Client]:
    """Whoever reaches a cluster can run code on it, so this one admits only its own processes."""
    memory = distributed.system.MEMORY_LIMIT
    room = max(min(dask.system.CPU_COUNT, memory // _WORKER_BYTES), 1)
    n_workers = n_jobs if n_jobs > 0 else room
    say(f"Starting a local cluster of {count(n_workers, 'worker')}.")
    with ExitStack() as stack:
        stack.callback(logging.disable, logging.NOTSET)
        parent = dask.config.get("temporary-directory", None)
        scratch = stack.enter_context(TemporaryDirectory(prefix="catehal-", dir=parent))
        stack.enter_context(dask.config.set(_SETTINGS | {"temporary-directory": scratch}))
        with _ctrl_c_blocked():
            cluster = distributed.LocalCluster(
                n_workers=n_workers,
                threads_per_worker=1,  # each thread would hold a block of its own
                memory_limit=memory // n_workers,
                host="127.0.0.1",
                security=_keys_for_one_run(),
                dashboard_address="127.0.0.1:0",
                scheduler_kwargs={"dashboard": False},
                silence_logs=logging.CRITICAL,
            )
            client = stack.enter_context(distributed.Client(stack.enter_context(cluster)))
        # Dask logs every task and connection that an early end cuts off.
        stack.callback(logging.disable, logging.CRITICAL)
        client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.http_server.stop())
        client.register_plugin(_WithoutHTTP())
        yield client


def _keys_for_one_run() -> distributed.Security:
    try:
        return distributed.Security.temporary()
    except ImportError as error:
        raise ValueError(
            "A local cluster needs the package cryptography. In catehal's source folder, run: "
            'pip install ".[dask]"'
        ) from error


class _WithoutHTTP(distributed.WorkerPlugin):
    """Dask has no setting that keeps a worker from opening a web server."""

    def setup(self, worker: distributed.Worker) -> None:
        worker.http_server.stop()


@contextmanager
def _ctrl_c_blocked() -> Iterator[None]:
    """Threads and processes that start in this block never see Ctrl-C.

    A terminal sends it to every worker, and each would print a traceback. This process closes them.
    """
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    resource_tracker.ensure_running()  # its own start would lift the block
    before = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)
