"""What the user must know but need not stop for."""

import os
import sys
import warnings
from collections.abc import Iterable

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep


class CatehalWarning(UserWarning):
    """Something about the data or the fit that bears on how far to trust the result."""


def warn(message: str) -> None:
    """Warn, pointing at the user's own line."""
    level, frame = 2, sys._getframe(1)
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, CatehalWarning, stacklevel=level)


def listed(items: Iterable[object], most: int = 8, quote: bool = True) -> str:
    """The first few items, for a message."""
    plain = [item.item() if hasattr(item, "item") else item for item in items]
    shown = ", ".join(repr(item) if quote else str(item) for item in plain[:most])
    return shown if len(plain) <= most else f"{shown} and {len(plain) - most:,} more"


def count(n: int, noun: str) -> str:
    return f"{n:,} {noun}" if n == 1 else f"{n:,} {noun}s"
