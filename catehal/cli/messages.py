"""What the user is told: plain lines, in the words of the command line and not of Python."""

import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import click

from catehal.runtime.notices import CatehalWarning

_QUOTED = r"""(?<!\w)'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""  # the user's own names and labels
_FLAGS = {  # the arguments whose flags are not simply their names
    "n_jobs": "jobs",
    "n_knots": "knots",
    "n_repeats": "repeats",
    "random_state": "seed",
}
_ARGUMENTS = [
    *["treated", "control", "level", "selector", "method", "scale", "target", "horizon"],
    *["survival", "missing_outcome", "propensity_bounds", "weighting", "smoothness", "max_degree"],
    *["min_support", "cost", "budget", "max_depth", "priority", "benchmark", "outcome_r2"],
    *["treatment_r2", *_FLAGS],
]
_REWORDED = {
    r"\bevent=, with": "--event, a column with",
    r"\bSet horizon= to": "Set --horizon to",
    r"^event was given without a horizon": "--event was given without --horizon",
    r"^horizon=None and ": "",
    r"\bno event was given": "there is no --event",
    r"\b(?:must be 'auto' or a pair \(low, high\))": "must be auto or low,high",
    r"\(0\.02, 0\.98\)": "0.02,0.98",
    **{rf"\b{name}=": f"--{_FLAGS.get(name, name).replace('_', '-')} " for name in _ARGUMENTS},
    r"\bmax_degree\b": "--max-degree",
    r"^sample_weight\b": "The --weights column",
    r"^groups\b": "The --cluster column",
    r"^auxiliary cannot be used with event": "--auxiliary cannot be used with --event",
    r"^auxiliary\b": "--auxiliary",
    r"\bLeave auxiliary out": "Leave it out",
    r"\bleave groups out": "leave --cluster out",
    r"\bas groups\b": "in --cluster",
    r"`propensity`": "--propensity",
    r"\beffect_modifiers\b": "--modifiers",
    r"\bUse cv=": "Use --folds ",
    r"\bcv=(?=\d+ folds)": "",
    r"Recode it as 1 where .* by comparing it with .*": "Name the event's code with --event-label.",
    r"Recode it as 0 and 1 and refit": "Refit with --event-label 1 or --event-label 2",
    r"the Dask setting 'catehal.block_rows'": "--block-rows",
    r"ate, arm_means, predict_interval, .* use all the rows": (
        "The printed summary, effects.csv and the folder all-rows use all the rows"
    ),
    r"\bsimultaneous=True": "--simultaneous",
    r"a Dask frame\. Leave it out, or pass a pandas frame": "a folder. Leave it out",
    r"\ba Dask frame": "a folder",
    r"^cost\b": "--cost",
    r"\bUse None for": "Leave it out for",
    r"\bor None for": "or left out for",
    r" \((?:NaN|inf)\)": "",
    r"set them to NaN": "pass --missing=inf --missing=-inf",
    r"make them missing values": "name them with --missing",
    r"Leave it out of the covariates or": "Name it with --id, leave it out of --covariates or",
    r"from all the data": "from the file",
}
_PYTHONIC = re.compile("|".join([*(f"({pattern})" for pattern in _REWORDED), _QUOTED]))


def say(line: str) -> None:
    click.echo(line, err=True)


def show(text: str) -> None:
    """On standard output. A console that lacks one of the user's letters must not fail the run."""
    encoding = sys.stdout.encoding or "utf-8"
    click.echo(text.encode(encoding, errors="backslashreplace").decode(encoding))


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
        return reword(" ".join([str(error), *getattr(error, "__notes__", [])]))
    return (
        f"A fault in catehal itself ({type(error).__name__}: {reword(str(error))}). To report it, "
        "run again with CATEHAL_TRACEBACK=1 in the environment."
    )


@contextmanager
def plain_warnings() -> Iterator[None]:
    """Print each warning once, without a file name or a line of code."""
    shown = set()

    def show_once(message: Warning | str, *details: object, **named: object) -> None:
        line = f"Warning: {reword(str(message))}"
        if line not in shown:
            shown.add(line)
            say(line)

    with warnings.catch_warnings():
        warnings.simplefilter("always", CatehalWarning)
        warnings.simplefilter("ignore", FutureWarning)  # these speak to programmers
        warnings.showwarning = show_once
        yield


@contextmanager
def held_warnings() -> Iterator[list[str]]:
    """Warn only if the block succeeds, so that a mistake's one line stands alone.

    The list then holds catehal's own warnings.
    """
    notices: list[str] = []
    with warnings.catch_warnings(record=True) as held:
        yield notices
    for one in held:
        warnings.showwarning(one.message, one.category, one.filename, one.lineno)
        if issubclass(one.category, CatehalWarning) and str(one.message) not in notices:
            notices.append(str(one.message))
