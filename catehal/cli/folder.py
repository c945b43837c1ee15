"""The results' files. None is replaced until all are written, so they always tell of one fit."""

import tempfile
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from pathlib import Path

from catehal.cli.messages import say
from catehal.runtime.atomic import atomic_path
from catehal.runtime.notices import listed

EFFECTS, REPORT, MODEL = "effects.csv", "report.html", "model.catehal"
_WRITTEN = ".catehal-files"  # lists what was written in subfolders, for a later run to remove

Writer = Callable[[Path], object]


@dataclass(frozen=True)
class Folder:
    path: Path
    overwrite: bool
    sources: Sequence[Path] = ()  # the run's inputs, which are never replaced

    def check(self, parts: Sequence[str]) -> None:
        """Refuse now what would fail, or do harm, after a long fit. Nothing is created.

        A part with no extension is a subfolder.
        """
        for part in parts:
            _check_target(self.path / part / ("" if "." in part else _WRITTEN), self.sources)
        earlier = [part for part in parts if (self.path / part).exists()]
        if earlier and not self.overwrite:
            raise ValueError(
                f"{self.path} already holds results ({listed(earlier, quote=False)}). Choose "
                "another --out, or pass --overwrite to replace them."
            )

    def write(self, writers: dict[str, Writer], anew: bool = False) -> None:
        """Write each file, and remove the earlier ones of the same subfolders.

        A fit writes `anew`: it supersedes the earlier model, and all that was derived from it.
        """
        parts = list(dict.fromkeys(map(_part, writers)))
        self.check(parts)  # another run may have ended first
        for name in writers:
            _check_target(self.path / name, self.sources)
        earlier = self._earlier()
        stale = {name for name in earlier if anew or _part(name) in parts}
        if anew and (self.path / MODEL).exists():
            stale.add(MODEL)
        if not self.overwrite:
            stale = set()
        listing = sorted(earlier - stale | {name for name in writers if "/" in name})
        if listing or earlier:
            text = "".join(f"{name}\n" for name in listing)
            writers = writers | {_WRITTEN: lambda path: path.write_text(text, encoding="utf-8")}
        try:
            with ExitStack() as stack:
                for name, write in writers.items():
                    (self.path / name).parent.mkdir(parents=True, exist_ok=True)
                    write(stack.enter_context(atomic_path(self.path / name)))
            for name in stale - set(writers):
                if not _is_among(self.path / name, self.sources):
                    (self.path / name).unlink()
        finally:
            for part in {_part(name) for name in (*writers, *stale) if "/" in name}:
                with suppress(OSError):
                    (self.path / part).rmdir()  # only if it is empty
        say(f"Wrote {', '.join(parts)} in {self.path}")

    def _earlier(self) -> set[str]:
        """The files of earlier runs that are still there. The user's own are not among them."""
        if not (self.path / _WRITTEN).is_file():
            return set()
        names = (self.path / _WRITTEN).read_text(encoding="utf-8", errors="replace").splitlines()
        there = {path.relative_to(self.path).as_posix() for path in self.path.glob("*/*")}
        return there & set(names)


def _part(name: str) -> str:
    return name.partition("/")[0]


def check_file(path: Path, overwrite: bool, sources: Sequence[Path]) -> None:
    _check_target(path, sources)
    if path.suffix.lower() in (".xlsx", ".xls", ".dta", ".sav", ".parquet", ".tsv", ".catehal"):
        raise ValueError(f"--out {path} would be a CSV file under another format's name. Use .csv.")
    if path.exists() and not overwrite:
        raise ValueError(f"{path} already exists. Choose another --out, or pass --overwrite.")


def write_file(path: Path, write: Writer) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with atomic_path(path) as temporary:
        write(temporary)


def _is_among(path: Path, sources: Sequence[Path]) -> bool:
    return path.exists() and any(path.samefile(source) for source in sources)


def _check_target(path: Path, sources: Sequence[Path]) -> None:
    if path.exists() and not path.is_file():
        raise ValueError(f"{path} is a folder or a device, not a file. Choose another --out.")
    if any(
        source.is_dir() and path.resolve().is_relative_to(source.resolve()) for source in sources
    ):
        raise ValueError(f"{path} would lie among the data's files. Choose another --out.")
    if _is_among(path, sources):
        raise ValueError(f"{path} is an input, and would be replaced. Choose another --out.")
    nearest = next(parent for parent in path.resolve().parents if parent.exists())
    try:
        tempfile.TemporaryFile(dir=nearest).close()
    except OSError as error:
        raise ValueError(
            f"Nothing can be written in {nearest} ({error.strerror}). Choose another --out."
        ) from error
