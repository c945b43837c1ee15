"""Writing files so that none is ever seen half written, and a failure keeps the old ones."""

import os
import stat
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path


@contextmanager
def atomic_path(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a temporary path beside `path`, which replaces it if the block succeeds."""
    target = Path(path).expanduser().resolve()
    if target.is_dir():
        raise ValueError(f"{str(path)!r} is a folder. Give the name of a file.")
    if not target.parent.is_dir():
        raise FileNotFoundError(f"The folder {str(target.parent)!r} does not exist. Create it.")
    with draft_of(target) as draft:
        yield draft
        draft.replace(target)


@contextmanager
def draft_of(target: Path) -> Iterator[Path]:
    """Yield an empty hidden file beside `target`. It is removed unless the block renames it."""
    draft = _hidden_beside(target)
    try:
        draft.touch()
        if target.exists():  # a file that was kept private stays so
            draft.chmod(target.stat().st_mode | stat.S_IWUSR)
        yield draft
    finally:
        draft.unlink(missing_ok=True)


def _hidden_beside(target: Path) -> Path:
    return target.with_name(f".{uuid.uuid4().hex}.part")


def replace_together(drafts: dict[Path, Path], removed: Sequence[Path] = ()) -> None:
    """Give each target its draft and delete the `removed` files: all of that, or none of it.

    Every old file is moved aside before any new one comes in, so that not even a process that is
    killed outright leaves old files beside new ones.
    """
    old = {path: _hidden_beside(path) for path in [*drafts, *removed] if path.exists()}
    moves = [*old.items(), *((draft, target) for target, draft in drafts.items())]
    try:
        for source, destination in moves:
            source.replace(destination)
    except BaseException:
        for source, destination in reversed(moves):
            if not source.exists():
                destination.replace(source)
        raise
    for path in old.values():
        path.unlink()
