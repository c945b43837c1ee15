"""What the user must know but need not stop for."""

import os
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep
_collector: ContextVar[list[str] | None] = ContextVar("collector", default=None)


class CatehalWarning(UserWarning):
    """Something about the data or the fit that bears on how far to trust the result."""


def warn(message: str) -> None:
    """Warn, pointing at the user's own line."""
    if (collected := _collector.get()) is not None:
        if message not in collected:
            collected.append(message)
        return
    level, frame = 2, sys._getframe(1)
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, CatehalWarning, stacklevel=level)


@contextmanager
def collected_notices() -> Iterator[list[str]]:
    """Gather this thread's warnings in a list. Python's filters, which threads share, stay."""
    collected: list[str] = []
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
