"""The Dask cluster that a folder of Parquet files is fitted on."""

import logging
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import dask.system
import distributed
import distributed.system

from catehal.cli.messages import say
from catehal.runtime.notices import count

_WORKER_BYTES = 3_000_000_000  # to fit one block
_PATIENCE = 15  # seconds for a scheduler to answer


@contextmanager
def connected(scheduler: str | None, n_jobs: int) -> Iterator[None]:
    """To the user's scheduler, or else to a cluster on this computer that ends with the block."""
    with ExitStack() as stack:
        if scheduler is None:
            stack.enter_context(distributed.Client(stack.enter_context(_local_cluster(n_jobs))))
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


def _local_cluster(n_jobs: int) -> distributed.LocalCluster:
    memory = distributed.system.MEMORY_LIMIT
    room = max(min(dask.system.CPU_COUNT, memory // _WORKER_BYTES), 1)
    n_workers = n_jobs if n_jobs > 0 else room
    say(f"Starting a local cluster of {count(n_workers, 'worker')}.")
    return distributed.LocalCluster(
        n_workers=n_workers,
        threads_per_worker=1,  # each thread would hold a block of its own
        memory_limit=memory // n_workers,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False},
        silence_logs=logging.ERROR,
    )
