"""Standard error: plain lines, in the words of the command line and not of Python."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import click

from catehal.runtime.notices import CatehalWarning

_QUOTED = r"""(?<!\w)'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""  # the user's own names and labels
_REWORDED = {
    r"\btreated=": "--treated ",
    r"^sample_weight\b": "The --weights column",
    r"^groups\b": "The --cluster column",
    r"\beffect_modifiers\b": "--modifiers",
    r"\brandom_state=": "--seed ",
    r"\bn_jobs=": "--jobs ",
    r"\blevel=": "--level ",
    r"\bselector=": "--selector ",
    r"\bmethod=": "--method ",
    r"Use cv=\d+, or": "You need to",
    r"\bcv=(?=\d+ folds)": "",
    r" \((?:NaN|inf)\)": "",
    r"set them to NaN": "pass --missing=inf --missing=-inf",
    r"make them missing values": "name them with --missing",
    r"Leave it out of the covariates or": "Name it with --id, leave it out of --covariates or",
    r"from all the data": "from the file",
}
_PYTHONIC = re.compile("|".join([*(f"({pattern})" for pattern in _REWORDED), _QUOTED]))


def say(line: str) -> None:
    click.echo(line, err=True)


def reword(message: str) -> str:
    """A library message on one line, with flags in place of Python's arguments."""
    new = list(_REWORDED.values())
    line = " ".join(message.split())
    return _PYTHONIC.sub(lambda m: new[m.lastindex - 1] if m.lastindex else m[0], line)


def explain(error: Exception) -> str:
    if isinstance(error, click.ClickException):
        return " ".join(error.format_message().split())
    if isinstance(error, OSError) and error.strerror:
        return f"{error.strerror}: {error.filename}" if error.filename else f"{error.strerror}."
    if isinstance(error, MemoryError):
        return "The memory ran out. Use fewer rows, covariates or --jobs."
    if isinstance(error, ValueError | TypeError | OSError):
        return reword(str(error))
    return (
        f"A fault in catehal itself ({type(error).__name__}: {reword(str(error))}). To report it, "
        "run again with CATEHAL_TRACEBACK=1 in the environment."
    )


@contextmanager
def plain_warnings() -> Iterator[None]:
    """Print each warning once, without a file name or a line of code."""
    shown = set()

    def show(message: Warning | str, *details: object, **named: object) -> None:
        line = f"Warning: {reword(str(message))}"
        if line not in shown:
            shown.add(line)
            say(line)

    with warnings.catch_warnings():
        warnings.simplefilter("always", CatehalWarning)
        warnings.simplefilter("ignore", FutureWarning)  # these speak to programmers
        warnings.showwarning = show
        yield


@contextmanager
def held_warnings() -> Iterator[None]:
    """Warn only if the block succeeds, so that a mistake's one line stands alone."""
    with warnings.catch_warnings(record=True) as held:
        yield
    for one in held:
        warnings.showwarning(one.message, one.category, one.filename, one.lineno)
