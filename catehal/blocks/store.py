"""Where blocks are kept for later questions: on the workers, or else on disk."""

import pickle
from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, Self

import dask
import distributed
from dask.delayed import Delayed, delayed

from catehal.blocks.allocator import memory_reused
from catehal.runtime.parallel import one_thread
from catehal.runtime.tally import Blocks, RowsNeededError, added

Step = Callable[[Any], Any]


@dataclass(frozen=True)
class Store(Blocks[Any]):
    """Blocks are taken in their own order, so that no digit depends on the workers."""

    steps: tuple[Step, ...]  # what `map` has asked for; they are applied anew in each pass

    @abstractmethod
    def each(self, question: Step, only_first: bool = False) -> Iterator[Any]:
        """Yield each block's answer to the question."""

    @abstractmethod
    def beside(self, extras: Sequence[Delayed]) -> "Store":
        """Each block in a pair with its extra."""

    def map(self, derive: Step) -> Self:
        return replace(self, steps=(*self.steps, derive))

    def total(self, tally: Step) -> Any:
        return reduce(added, self.each(tally))

    def first(self, question: Step) -> Any:
        (answer,) = self.each(question, only_first=True)
        return answer


def store_of(blocks: Sequence[Delayed], on_block: Callable[[], Any]) -> Store:
    """Compute the blocks: on the current client's workers, or else one at a time."""
    if (client := current_client()) is None:
        return _OnDisk.of(blocks, on_block)
    return _OnWorkers.of(client, blocks, on_block)


def current_client() -> distributed.Client | None:
    try:
        return distributed.get_client()
    except ValueError:
        return None


class _Held:
    """Keeps Dask from searching a value for tasks, and tells it when to move one to disk."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __sizeof__(self) -> int:
        buffers: list[pickle.PickleBuffer] = []
        try:
            rest = pickle.dumps(self.value, protocol=5, buffer_callback=buffers.append)
        except (pickle.PicklingError, AttributeError):  # a script's own function, and no rows
            rest = b""
        return len(rest) + sum(memoryview(buffer).nbytes for buffer in buffers)


def _applied(steps: Sequence[Step], value: Any) -> Any:
    with one_thread(), memory_reused():
        for step in steps:
            value = step(value)
    return value


def _run(steps: _Held, block: _Held) -> _Held:
    return _Held(_applied(steps.value, block.value))


def _paired(block: _Held, extra: Any) -> _Held:
    return _Held((block.value, extra))


@dataclass(frozen=True)
class _OnWorkers(Store):
    """Dask remakes a lost block from the source, with the same rows and the same seed."""

    client: distributed.Client
    futures: list[distributed.Future]

    @classmethod
    def of(
        cls, client: distributed.Client, blocks: Sequence[Delayed], on_block: Callable[[], Any]
    ) -> Self:
        futures = client.compute(list(map(delayed(_Held), blocks)))
        try:
            with one_thread():  # for workers that are threads of this process
                for future in distributed.as_completed(futures, loop=client.loop):
                    if future.status in ("error", "cancelled"):
                        _result(future)
                    on_block()
        except BaseException:  # or the workers would go on with the other blocks
            client.cancel(futures)
            raise
        return cls((), client, futures)

    def _submit(self, steps: Sequence[Step], only_first: bool = False) -> list[distributed.Future]:
        if self.client.status != "running":
            raise RowsNeededError
        blocks = self.futures[:1] if only_first else self.futures
        # The steps are sent once. Unlike scattered data, a task survives its worker.
        with dask.config.set({"distributed.admin.large-graph-warning-threshold": "1GB"}):
            shared = self.client.submit(_unwrapped, _Held(_Held(steps)), pure=False)
        return self.client.map(_run, [shared] * len(blocks), blocks, pure=False)

    def each(self, question: Step, only_first: bool = False) -> Iterator[Any]:
        waiting = self._submit((*self.steps, question), only_first)[::-1]
        with one_thread():
            while waiting:  # a future that is let go frees its answer, or cancels its task
                yield _result(waiting.pop()).value

    def kept(self) -> Self:
        return replace(self, steps=(), futures=self._submit(self.steps))

    def beside(self, extras: Sequence[Delayed]) -> Self:
        blocks, computed = self._submit(self.steps), self.client.compute(list(extras))
        return replace(self, steps=(), futures=self.client.map(_paired, blocks, computed))


def _unwrapped(held: _Held) -> Any:
    return held.value


def _result(future: distributed.Future) -> Any:
    try:
        return future.result()
    except distributed.KilledWorker as error:
        error.add_note(
            "If the workers ran out of memory, give each one thread, or lower the Dask setting "
            "'catehal.block_rows'."
        )
        raise


@dataclass(frozen=True)
class _OnDisk(Store):
    """Blocks kept in a folder, which this process takes one at a time when there is no cluster."""

    folder: TemporaryDirectory[str]  # it is removed with the last store that uses it
    n_blocks: int

    @classmethod
    def _empty(cls, n_blocks: int) -> Self:
        parent = dask.config.get("temporary-directory", None)
        return cls((), TemporaryDirectory(prefix="catehal-", dir=parent), n_blocks)

    @classmethod
    def of(cls, blocks: Sequence[Delayed], on_block: Callable[[], Any]) -> Self:
        store = cls._empty(len(blocks))

        def write(number: int, block: Any) -> None:
            store._write(number, block)
            on_block()

        dask.compute(*map(delayed(write), range(len(blocks)), blocks), scheduler="synchronous")
        return store

    def _write(self, number: int, block: Any) -> None:
        with Path(self.folder.name, str(number)).open("wb") as file:
            pickle.dump(block, file, protocol=5)

    def _read(self, number: int) -> Any:
        with Path(self.folder.name, str(number)).open("rb") as file:
            return _applied(self.steps, pickle.load(file))

    def each(self, question: Step, only_first: bool = False) -> Iterator[Any]:
        for number in range(1 if only_first else self.n_blocks):
            yield _applied([question], self._read(number))

    def kept(self) -> Self:
        store = self._empty(self.n_blocks)
        for number in range(self.n_blocks):
            store._write(number, self._read(number))
        return store

    def beside(self, extras: Sequence[Delayed]) -> Self:
        def paired(number: int, extra: Any) -> Any:
            return self._read(number), extra

        return self.of(list(map(delayed(paired), range(self.n_blocks), extras)), lambda: None)
