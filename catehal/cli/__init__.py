"""The `catehal` command. Whatever goes wrong ends in one line and an exit status."""

import os
import signal
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import click

from catehal.cli.messages import explain, plain_warnings, say

_FAILED, _INTERRUPTED = 1, 130
_STOP_SIGNALS = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]


class _Stopped(SystemExit):
    """The system asked the process to end."""


@contextmanager
def _stopping_tidily() -> Iterator[None]:
    """Turn those signals into an exception, so that drafts and copies of the rows are removed."""

    def stop(number: int, frame: object) -> None:
        for handled in taken:  # a second one must not cut the tidying short
            signal.signal(handled, signal.SIG_IGN)
        raise _Stopped(128 + number)

    is_main = threading.current_thread() is threading.main_thread()
    taken = [s for s in _STOP_SIGNALS if is_main and signal.getsignal(s) == signal.SIG_DFL]
    for number in taken:
        signal.signal(number, stop)
    try:
        yield
    finally:
        for number in taken:
            signal.signal(number, signal.SIG_DFL)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, by default the one in `sys.argv`, and return its exit status."""
    try:
        from catehal.cli.commands import catehal  # slow, so Ctrl-C may come during it

        with _stopping_tidily(), plain_warnings():
            status = catehal.main(arguments, prog_name="catehal", standalone_mode=False)
        sys.stdout.flush()
        return status or 0
    except click.exceptions.NoArgsIsHelpError as error:
        say(error.format_message())
        return error.exit_code
    except (click.Abort, KeyboardInterrupt):
        say("Interrupted.")
        return _INTERRUPTED
    except _Stopped as stop:
        say("Stopped.")
        return stop.args[0]
    except BrokenPipeError:
        # Python flushes again as it exits, and would complain then.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _FAILED
    except Exception as error:
        if os.environ.get("CATEHAL_TRACEBACK"):
            raise
        say(f"Error: {explain(error)}")
        return error.exit_code if isinstance(error, click.ClickException) else _FAILED
