"""Running independent tasks side by side, so that the number of jobs changes no result."""

import sys
import threading
import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import lru_cache
from typing import Any, Literal, TypeVar

from joblib import Parallel, cpu_count, delayed, effective_n_jobs, parallel_config
from joblib.parallel import get_active_backend
from sklearn import config_context, get_config
from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Result = TypeVar("Result")

_ATTEMPTS = 4
_this_thread = threading.local()


class _Stop:
    """Tells threads that nobody waits for their tasks any more. Other processes never see it."""

    requested = False


class _Abandoned(BaseException):
    """Ends a task. Like Ctrl-C itself, it is not mistaken for a learner's failure."""


def checkpoint() -> None:
    """Called inside long tasks, which would otherwise run on in their threads after Ctrl-C."""
    if getattr(_this_thread, "stop", _Stop).requested:
        raise _Abandoned


@lru_cache(maxsize=1)
def _controller(n_modules: int) -> ThreadpoolController:
    """Looking for thread pools is slow, and only an import can bring a new one."""
    return ThreadpoolController()


def one_thread() -> AbstractContextManager[Any]:
    """Hold BLAS and OpenMP to one thread: their sums then come in one order, and jobs add up."""
    return _controller(len(sys.modules)).limit(limits=1)


@contextmanager
def threads(n_jobs: int | None) -> Iterator[None]:
    """Let `in_order` use this many threads, each of them held to `one_thread`."""
    before = getattr(_this_thread, "pool", None)
    is_alone = n_jobs is None or hasattr(_this_thread, "stop")
    count = 1 if is_alone else min(effective_n_jobs(n_jobs), cpu_count())
    with one_thread(), ThreadPoolExecutor(count) as pool:
        _this_thread.pool = (pool, count) if count > 1 else None
        try:
            yield
        finally:
            _this_thread.pool = before


def in_order(function: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
    """`map`, for steps too short for joblib. Within `threads`, it works a few items ahead."""
    if getattr(_this_thread, "pool", None) is None:
        yield from map(function, items)
        return

    def step(item: Item) -> Result:
        with one_thread():  # OpenMP keeps a limit for each thread
            return function(item)

    (pool, count), pending = _this_thread.pool, deque[Future[Result]]()
    for item in items:
        pending.append(pool.submit(step, item))
        if len(pending) > count:
            yield pending.popleft().result()
    while pending:
        yield pending.popleft().result()


class _Parcel:
    """The data that tasks share. Joblib's Dask backend sends a large argument just once."""

    def __init__(self, contents: Any) -> None:
        self.contents = contents
        self.config = get_config()  # scikit-learn keeps one for each thread

    def __sizeof__(self) -> int:
        return 2**20  # Dask cannot see inside, and would take it for a trifle


def _run(function: Callable[..., Any], parcel: _Parcel, task: Any, number: int, stop: _Stop) -> Any:
    _this_thread.stop = stop
    try:
        with one_thread(), parallel_config(backend="sequential"), config_context(**parcel.config):
            return number, function(parcel.contents, task)
    finally:
        del _this_thread.stop


def run_tasks(
    function: Callable[[Any, Any], Any],
    shared: Any,
    tasks: Sequence[Any],
    n_jobs: int | None,
    on_result: Callable[[int, Any], Any] = lambda number, result: None,
    prefer: Literal["threads", "processes"] = "threads",
) -> list[Any]:
    """`[function(shared, task) for task in tasks]`, in parallel unless this is itself a task."""
    if hasattr(_this_thread, "stop"):
        with one_thread():
            return [function(shared, task) for task in tasks]
    results: dict[int, Any] = {}
    streams = getattr(get_active_backend()[0], "supports_return_generator", False)
    for attempts_left in reversed(range(_ATTEMPTS)):
        stop, parcel = _Stop(), _Parcel(shared)
        left = [number for number in range(len(tasks)) if number not in results]
        try:
            with one_thread(), _filters_kept(n_jobs):
                return_as = "generator" if streams else "list"
                parallel = Parallel(n_jobs, prefer=prefer, batch_size=1, return_as=return_as)
                for number, result in parallel(
                    delayed(_run)(function, parcel, tasks[i], i, stop) for i in left
                ):
                    results[number] = result
                    on_result(number, result)
            break
        except Exception as error:
            if not (attempts_left and _lost_with_a_worker(error)):
                raise
        finally:
            stop.requested = True
    return [results[number] for number in range(len(tasks))]


def _filters_kept(n_jobs: int | None) -> AbstractContextManager[Any]:
    """Learners save and restore the warning filters, and in threads they restore each other's."""
    return nullcontext() if effective_n_jobs(n_jobs) == 1 else warnings.catch_warnings()


def _lost_with_a_worker(error: Exception) -> bool:
    """Dask reruns a dead worker's tasks, but cancels them if it alone held their data."""
    return isinstance(error, CancelledError) or type(error).__name__ == "KilledWorker"
