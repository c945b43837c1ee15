"""The `catehal` command. Whatever goes wrong ends in one line and an exit status."""

import os
import sys
from collections.abc import Sequence

import click

from catehal.cli.messages import explain, plain_warnings, say

_FAILED, _INTERRUPTED = 1, 130


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, by default the one in `sys.argv`, and return its exit status."""
    try:
        from catehal.cli.commands import catehal  # slow, so Ctrl-C may come during it

        with plain_warnings():
            status = catehal.main(arguments, prog_name="catehal", standalone_mode=False)
        sys.stdout.flush()
        return status or 0
    except click.exceptions.NoArgsIsHelpError as error:
        say(error.format_message())
        return error.exit_code
    except (click.Abort, KeyboardInterrupt):
        say("Interrupted.")
        return _INTERRUPTED
    except BrokenPipeError:
        # Python flushes again as it exits, and would complain then.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _FAILED
    except Exception as error:
        if os.environ.get("CATEHAL_TRACEBACK"):
            raise
        say(f"Error: {explain(error)}")
        return error.exit_code if isinstance(error, click.ClickException) else _FAILED
