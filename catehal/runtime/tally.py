"""Sums over blocks of rows, by which one computation serves pandas and Dask alike.

A table is made in three steps: *tally* each block, *add* the tallies, and *finish* on their sum.
A pandas frame is a single block. A cluster never spans two blocks, so sums over clusters add too.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, fields, is_dataclass, replace
from typing import Any, Generic, TypeVar

import numpy as np

Block = TypeVar("Block", covariant=True)
Derived = TypeVar("Derived")
Tally = TypeVar("Tally")


class Blocks(ABC, Generic[Block]):
    """A study's rows, wherever they are kept. The functions that are passed must pickle."""

    @abstractmethod
    def map(self, derive: Callable[[Block], Derived]) -> "Blocks[Derived]":
        """The same blocks, each as `derive` turns it."""

    @abstractmethod
    def total(self, tally: Callable[[Block], Tally]) -> Tally:
        """The blocks' tallies, summed by `added`."""

    def first(self, question: Callable[[Block], Derived]) -> Derived:
        """The first block's answer. Blocks are random, so it is a random sample's."""
        return self.total(question)

    def kept(self) -> "Blocks[Block]":
        """The same blocks, with what `map` derived stored, so that many passes derive it once."""
        return self


@dataclass(frozen=True)
class OneBlock(Blocks[Block]):
    """Rows that are all in memory."""

    block: Block

    def map(self, derive: Callable[[Block], Derived]) -> "OneBlock[Derived]":
        return OneBlock(derive(self.block))

    def total(self, tally: Callable[[Block], Tally]) -> Tally:
        return tally(self.block)


class RowsNeededError(RuntimeError, ValueError):
    def __str__(self) -> str:
        return (
            "This needs the training rows of a fit in blocks, which were left behind when the Dask "
            "client was closed, or the model was saved or pickled. Ask for it just after the fit, "
            "while its client is open. The average effects, the groups of each modifier, the "
            "summary, and predicted differences need no rows."
        )


class LeftBehind(Blocks[Any]):
    """Rows that can no longer be reached."""

    def map(self, derive: Callable[[Any], Derived]) -> "LeftBehind":
        return self

    def total(self, tally: Callable[[Any], Tally]) -> Tally:
        raise RowsNeededError


@dataclass(frozen=True)
class Same(Generic[Tally]):
    """A part of a tally that every block agrees on, and that adding leaves as it is."""

    value: Tally


class Least:
    """A part of a tally of which adding keeps the least values."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __add__(self, other: "Least") -> "Least":
        return Least(np.minimum(self.value, other.value))


def added(first: Any, second: Any) -> Any:
    """The sum of two tallies: numbers and arrays, or tuples, lists and dataclasses of them."""
    if first is None or isinstance(first, Same):
        return first
    if isinstance(first, tuple | list):
        return type(first)(added(a, b) for a, b in zip(first, second, strict=True))
    if is_dataclass(first) and not isinstance(first, type):
        names = [field.name for field in fields(first)]
        return replace(first, **{n: added(getattr(first, n), getattr(second, n)) for n in names})
    return first + second
