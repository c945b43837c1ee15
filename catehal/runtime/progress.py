"""A progress bar on standard error."""

import sys
from typing import Any

from tqdm import tqdm

_PATIENCE = 3.0  # seconds before an unasked bar appears


def check_verbose(verbose: Any) -> None:
    if not (isinstance(verbose, str) and verbose == "auto") and verbose not in (0, 1):
        raise ValueError(f"verbose={verbose!r} must be 'auto', True or False.")


def progress_bar(verbose: Any, total: int, title: str, unit: str = "step") -> tqdm:
    """Return a progress bar.

    With "auto", it shows once the work has proved long, and only where someone is watching.
    """
    automatic = isinstance(verbose, str)
    watched = "ipykernel" in sys.modules or getattr(sys.stderr, "isatty", bool)()
    return tqdm(
        total=total,
        desc=title,
        unit=unit,
        disable=not (watched if automatic else verbose),
        delay=_PATIENCE * automatic,
        leave=not automatic,
    )
