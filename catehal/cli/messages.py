"""What the user is told: plain lines, in the words of the command line and not of Python."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import click

from catehal.runtime.notices import CatehalWarning, Notice, Option, as_notice, notice_in

_TEMPLATES = {  # by kind, where the remedy on the command line is more than a flag for an option
    "as_arms": "leave --dose out",
    "as_dose": "--dose",
    "block_size": "--block-rows",
    "censoring_flag": (
        "The event indicator {name!r} is named like a censoring flag, but --event takes 1 for the "
        "event and 0 for censoring. If 0 marks the event, pass --censored {name!r} in its place; "
        "if not, add --event-label 1."
    ),
    "event_codes": "{title} is coded {labels}. Name the event's code with --event-label.",
    "label_the_rows": "name a lasting identifier with --id",
    "leave_identifier_out": "Name it with --id, leave it out of --covariates",
    "make_missing": "name them with --missing",
    "not_lazy": "{option} needs {needs}, so it cannot be used with a folder. Leave it out.",
    "pooled_answers": "The printed summary, effects.csv and the folder all-rows",
    "recode_outcome": "Refit with --event-label 1 or --event-label 2",
    "set_to_nan": "pass --missing=inf --missing=-inf",
}


def say(line: str) -> None:
    click.echo(line, err=True)


def show(text: str) -> None:
    """Write to standard output, escaping any of the user's letters that the console lacks."""
    encoding = sys.stdout.encoding or "utf-8"
    click.echo(text.encode(encoding, errors="backslashreplace").decode(encoding))


def worded(notice: Notice) -> str:
    """A message on one line, with flags in place of Python's options."""
    return " ".join(notice.worded(_as_typed, _TEMPLATES).split())


def _as_typed(option: Option) -> str:
    from catehal.cli.designs import flag_of  # slow to load, and `main` must start without it

    (flag, is_switch), value = flag_of(option.name), option.value
    if is_switch or value is ... or value is None:
        return flag
    if isinstance(value, tuple):
        return f"{flag} {','.join(map(str, value))}"
    return f"{flag} {value:.12g}" if isinstance(value, float) else f"{flag} {value!r:.60}"


def explain(error: Exception) -> str:
    if isinstance(error, click.ClickException):
        return " ".join(error.format_message().split())
    if isinstance(error, OSError) and error.strerror:
        return f"{error.strerror}: {error.filename}" if error.filename else f"{error.strerror}."
    if isinstance(error, MemoryError):
        return "The memory ran out. Use fewer rows, covariates or --jobs."
    if isinstance(error, ValueError | TypeError | OSError):
        return " ".join([worded(notice_in(error)), *getattr(error, "__notes__", [])])
    return (
        f"A fault in catehal itself ({type(error).__name__}: {worded(notice_in(error))}). To "
        "report it, run again with CATEHAL_TRACEBACK=1 in the environment."
    )


@contextmanager
def plain_warnings() -> Iterator[None]:
    """Print each warning once, without a file name or a line of code. Results name flags too."""
    from catehal.results.naming import NOTICE_WORDING  # slow to load, like `flag_of`

    shown = set()

    def show_once(message: Warning | str, *details: object, **named: object) -> None:
        line = f"Warning: {worded(_notice_of(message))}"
        if line not in shown:
            shown.add(line)
            say(line)

    with warnings.catch_warnings():
        warnings.simplefilter("always", CatehalWarning)
        warnings.simplefilter("ignore", FutureWarning)  # these speak to programmers
        warnings.showwarning = show_once
        wording = NOTICE_WORDING.set(worded)
        try:
            yield
        finally:
            NOTICE_WORDING.reset(wording)


@contextmanager
def held_warnings() -> Iterator[list[Notice]]:
    """Warn only if the block succeeds, so that a mistake's one line stands alone.

    The list then holds catehal's own warnings.
    """
    notices: list[Notice] = []
    with warnings.catch_warnings(record=True) as held:
        yield notices
    for one in held:
        warnings.showwarning(one.message, one.category, one.filename, one.lineno)
        if issubclass(one.category, CatehalWarning) and _notice_of(one.message) not in notices:
            notices.append(_notice_of(one.message))


def _notice_of(message: Warning | str) -> Notice:
    return as_notice(message) if isinstance(message, str) else notice_in(message)
