"""What the user is told, as typed values that Python and the command line each put into words.

A warning is `warn(notice)`, and an error `raise ValueError(notice)`. A message that names none of
the user's options, and that no other code needs to recognise, may be a plain string.
"""

import os
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Literal, Self, TypeAlias

Topic = Literal["average", "variation", "data"]  # the finding that a warning undermines

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep


@dataclass(frozen=True)
class Option:
    """One of the user's options, by its name in Python, with the value that is meant, if any."""

    name: str
    value: object = ...  # None is a value too

    def __str__(self) -> str:
        if self.value is ...:
            return self.name
        if isinstance(self.value, float):
            return f"{self.name}={self.value:.12g}"
        return f"{self.name}={self.value!r:.60}"


Fact: TypeAlias = "str | float | Option | Notice"  # a notice within another is a part of its text


class Notice(str):
    """A message: its kind, its facts, and among those the options that would cure it.

    The template is a constant for `str.format`. The user's own text goes in the facts alone. A
    notice is also its text, since programs read an error's or a warning's `args[0]` as a string.

    >>> notice = Notice("few_rows", "{n:,} rows are too few. Use {cv}.", n=9, cv=Option("cv", 2))
    >>> print(notice)
    9 rows are too few. Use cv=2.
    >>> notice.worded(lambda option: f"--folds {option.value}")
    '9 rows are too few. Use --folds 2.'
    """

    kind: str
    template: str
    about: Topic
    facts: tuple[tuple[str, Fact], ...]

    def __new__(cls, kind: str, template: str, /, about: Topic = "average", **facts: Fact) -> Self:
        notice = super().__new__(cls, template.format(**facts))
        vars(notice).update(kind=kind, template=template, about=about, facts=tuple(facts.items()))
        return notice

    def __getnewargs_ex__(self) -> tuple[tuple[str, ...], dict[str, Fact]]:
        return (self.kind, self.template, self.about), dict(self.facts)

    def worded(
        self, spell: Callable[[Option], str] = str, templates: Mapping[str, str] | None = None
    ) -> str:
        """The message, with each option as `spell` writes it. `templates` reword some kinds."""

        def said(fact: Fact) -> str | float:
            if isinstance(fact, Notice):
                return fact.worded(spell, templates)
            return spell(fact) if isinstance(fact, Option) else fact

        template = (templates or {}).get(self.kind, self.template)
        return template.format(**{name: said(fact) for name, fact in self.facts})


# Parts of messages, which the command line words in its own way.
MAKE_MISSING = Notice("make_missing", "make them missing values")
BLOCK_SIZE = Notice("block_size", "the Dask setting 'catehal.block_rows'")


def as_notice(message: Notice | str, about: Topic = "average") -> Notice:
    """A plain string becomes a notice of no particular kind."""
    if isinstance(message, Notice):
        return message
    return Notice("text", "{text}", about, text=message)


def notice_in(exception: BaseException) -> Notice:
    """The notice that an error or a warning carries, or else its text as one."""
    if len(exception.args) == 1 and isinstance(exception.args[0], Notice):
        return exception.args[0]
    return as_notice(str(exception))


_collector: ContextVar[list[Notice] | None] = ContextVar("collector", default=None)


class CatehalWarning(UserWarning):
    """Something about the data or the fit that bears on how far to trust the result."""


def warn(message: Notice | str) -> None:
    """Warn, pointing at the user's own line."""
    if (collected := _collector.get()) is not None:
        if as_notice(message) not in collected:
            collected.append(as_notice(message))
        return
    level, frame = 2, sys._getframe(1)
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        level, frame = level + 1, frame.f_back
    warnings.warn(CatehalWarning(message), stacklevel=level)


@contextmanager
def collected_notices() -> Iterator[list[Notice]]:
    """Gather this thread's warnings in a list. Python's filters, which threads share, stay."""
    collected: list[Notice] = []
    token = _collector.set(collected)
    try:
        yield collected
    finally:
        _collector.reset(token)


def listed(items: Iterable[object], most: int = 8, quote: bool = True) -> str:
    """The first few items, for a message."""
    plain = [item.item() if hasattr(item, "item") else item for item in items]
    shown = ", ".join(repr(item) if quote else str(item) for item in plain[:most])
    return shown if len(plain) <= most else f"{shown} and {len(plain) - most:,} more"


def count(n: int, noun: str) -> str:
    return f"{n:,} {noun}" if n == 1 else f"{n:,} {noun}s"
