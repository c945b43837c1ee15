"""Running independent tasks through joblib, so that the number of jobs changes no result."""

import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import AbstractContextManager
from functools import lru_cache
from typing import Any, Literal

from joblib import Parallel, delayed
from threadpoolctl import ThreadpoolController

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


def _run(function: Callable[..., Any], shared: Any, task: Any, number: int, stop: _Stop) -> Any:
    outer = getattr(_this_thread, "stop", _Stop)
    _this_thread.stop = outer if outer is not _Stop else stop
    try:
        with one_thread():
            return number, function(shared, task)
    finally:
        _this_thread.stop = outer


def run_tasks(
    function: Callable[[Any, Any], Any],
    shared: Any,
    tasks: Sequence[Any],
    n_jobs: int | None,
    on_result: Callable[[int, Any], None] | None = None,
    prefer: Literal["threads", "processes"] = "threads",
) -> list[Any]:
    """`[function(shared, task) for task in tasks]`, in parallel."""
    results: dict[int, Any] = {}
    stop = _Stop()
    try:
        with one_thread():
            parallel = Parallel(n_jobs, prefer=prefer, batch_size=1, return_as="generator")
            for number, result in parallel(
                delayed(_run)(function, shared, task, i, stop) for i, task in enumerate(tasks)
            ):
                results[number] = result
                if on_result is not None:
                    on_result(number, result)
    finally:
        stop.requested = True
    return [results[number] for number in range(len(tasks))]
