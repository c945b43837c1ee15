"""Many questions in few passes, since blocks that lie on disk are slow to reach.

Each question runs until it needs a total. One pass then makes the totals that they all wait for,
and each is run again from its start, with its totals so far.
"""

from collections.abc import Callable, Iterator, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import lru_cache, partial, reduce
from typing import Any

from catehal.analysis import Analysis
from catehal.designs.design import Design
from catehal.runtime.tally import Blocks

Steps = tuple[Callable[[Any], Any], ...]


class _Waiting(Exception):
    def __init__(self, steps: Steps) -> None:
        self.steps = steps


@dataclass(frozen=True)
class _Replay(Blocks[Any]):
    totals: Iterator[Any]
    steps: Steps = ()

    def map(self, derive: Callable[[Any], Any]) -> "_Replay":
        return replace(self, steps=(*self.steps, derive))

    def total(self, tally: Callable[[Any], Any]) -> Any:
        for total in self.totals:
            return total
        raise _Waiting((*self.steps, tally))

    def first(self, question: Callable[[Any], Any]) -> Any:
        raise TypeError("Only questions that need totals alone can share their passes.")


def remember_together(analysis: Analysis, questions: Sequence[Callable[[Analysis], Any]]) -> None:
    """Ask the questions of an analysis in blocks, for the sake of what it then remembers."""
    assert analysis.elsewhere is not None
    known = dict(analysis.cache)  # each run starts from this, and so asks for the same totals
    unanswered: list[tuple[Any, list[Any]]] = [(question, []) for question in questions]
    while unanswered:
        waiting, wanted = [], []
        for question, totals in unanswered:
            elsewhere = replace(analysis.elsewhere, blocks=_Replay(iter(totals)))
            trial = replace(analysis, elsewhere=elsewhere, cache=dict(known))
            try:
                question(trial)
            except _Waiting as need:
                waiting.append((question, totals))
                wanted.append(need.steps)
            else:
                analysis.cache.update(trial.cache)
        unanswered = waiting
        made = analysis.blocks.total(partial(_tallies, wanted)) if wanted else []
        for (_, totals), total in zip(waiting, made, strict=True):
            totals.append(total)


def _tallies(wanted: list[Steps], block: Design) -> list[Any]:
    shared = copy(block)  # questions in a row often want the same pairs' moments
    vars(shared)["moment"] = lru_cache(len(block.labels) - 1)(block.moment)
    return [reduce(lambda value, step: step(value), steps, shared) for steps in wanted]
