"""Where the fitted blocks are kept for later questions: on the workers, or else on disk."""

import pickle
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import dask
import distributed
from dask.delayed import Delayed, delayed

from catehal.analysis import Analysis
from catehal.runtime.parallel import one_thread


@dataclass(frozen=True)
class Block:
    analysis: Analysis
    weight: float  # the user's weights are this many times the study's
    fingerprint: int  # of its outcomes, in order

    def __sizeof__(self) -> int:
        """Roughly, so that Dask knows when to move blocks to disk."""
        study, scores = self.analysis.study, self.analysis.scores
        return 2 * study.covariates.values.nbytes + 8 * scores.outcome.nbytes


Question = Callable[..., Any]  # of a block, and perhaps of further rows that belong to it


class Store:
    """One that has lost its blocks, as any does when it is pickled."""

    def ask(
        self,
        question: Question,
        on_answer: Callable[[], Any],
        extras: Sequence[Delayed] | None = None,
        only_first: bool = False,
    ) -> list[Any]:
        """Each block's answer, in the blocks' order."""
        raise RuntimeError(
            "This needs the training rows, which were left behind when the Dask client was closed "
            "or the model was pickled. Ask for it while the client of the fit is open. ate, "
            "arm_means(), summary, predict_interval and contrast need no rows."
        )

    def __reduce__(self) -> Any:
        return Store, ()


def _answer(question: Question, block: Block, *extra: Any) -> Any:
    with one_thread():
        return question(block, *extra)


class OnWorkers(Store):
    """Dask refits a lost block from the source, with the same rows and the same seed."""

    def __init__(self, client: distributed.Client, blocks: list[Delayed]) -> None:
        self._client, self._blocks = client, client.compute(blocks)

    def ask(
        self,
        question: Question,
        on_answer: Callable[[], Any],
        extras: Sequence[Delayed] | None = None,
        only_first: bool = False,
    ) -> list[Any]:
        if self._client.status != "running":
            return super().ask(question, on_answer)
        blocks = self._blocks[:1] if only_first else self._blocks
        given = [blocks] if extras is None else [blocks, self._client.compute(extras)]
        shared = _Opaque(question)
        # With priority, a block answers as soon as it is fitted, before it is moved to disk.
        futures = self._client.map(_answer, [shared] * len(blocks), *given, pure=False, priority=1)
        answers = {}
        try:
            with one_thread():  # for workers that are threads of this process
                for future in distributed.as_completed(futures, loop=self._client.loop):
                    answers[future.key] = future.result()
                    on_answer()
        except distributed.KilledWorker as error:
            error.add_note(
                "If the workers ran out of memory, give each one thread, or lower the Dask "
                "setting 'catehal.block_rows'."
            )
            raise
        finally:
            self._client.cancel(futures)
        return [answers[future.key] for future in futures]

    def release(self) -> None:
        self._client.cancel(self._blocks)


class _Opaque:
    """Keeps Dask from taking a question's arguments apart in search of tasks."""

    def __init__(self, question: Question) -> None:
        self.question = question

    def __call__(self, *given: Any) -> Any:
        return self.question(*given)


class OnDisk(Store):
    """Without a cluster, this process takes one block at a time."""

    def __init__(self, blocks: list[Delayed], on_fit: Callable[[], Any]) -> None:
        self._folder = TemporaryDirectory(
            prefix="catehal-", dir=dask.config.get("temporary-directory", None)
        )
        self._paths = [Path(self._folder.name, str(k)) for k in range(len(blocks))]

        def write(block: Block, path: Path) -> None:
            path.write_bytes(pickle.dumps(block))
            on_fit()

        dask.compute(*map(delayed(write), blocks, self._paths), scheduler="synchronous")

    def ask(
        self,
        question: Question,
        on_answer: Callable[[], Any],
        extras: Sequence[Delayed] | None = None,
        only_first: bool = False,
    ) -> list[Any]:
        def answer(path: Path, *extra: Any) -> Any:
            found = _answer(question, pickle.loads(path.read_bytes()), *extra)
            on_answer()
            return found

        paths = self._paths[:1] if only_first else self._paths
        given = [paths] if extras is None else [paths, extras]
        return list(dask.compute(*map(delayed(answer), *given), scheduler="synchronous"))


def current_client() -> distributed.Client | None:
    try:
        return distributed.get_client()
    except ValueError:
        return None
