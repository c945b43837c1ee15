"""Running a command as a user would, but in this process."""

import contextlib
import io

from catehal.cli import main


def run(*arguments):
    """The exit status, standard output and standard error."""
    out, err = (io.TextIOWrapper(io.BytesIO(), "utf-8", write_through=True) for _ in range(2))
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        status = main([str(argument) for argument in arguments])
    return status, out.buffer.getvalue().decode(), err.buffer.getvalue().decode()


def success(*arguments):
    status, out, err = run(*arguments)
    assert status == 0, err
    return out, err


def refusal(*arguments):
    status, out, err = run(*arguments)
    assert status != 0
    assert out == ""
    assert err.startswith("Error: ")
    assert err.count("\n") == 1
    return err


def contents(folder):
    files = (path for path in folder.rglob("*") if path.is_file())
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in files}
