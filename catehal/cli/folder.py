"""The results' folder, whose files always tell of one model."""

import hashlib
import os
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from catehal.cli.messages import say
from catehal.runtime.atomic import atomic_path, draft_of, replace_together
from catehal.runtime.notices import listed

EFFECTS, REPORT, MODEL = "effects.csv", "report.html", "model.catehal"
_LISTING = ".catehal-files"  # names the files that were written, and the model that they tell of
_OF_MODEL = "model: "  # opens the listing's line with that model's digest

Writer = Callable[[Path], object]


@dataclass(frozen=True)
class Folder:
    path: Path
    overwrite: bool
    sources: Sequence[Path] = ()  # the run's inputs, which are never replaced
    model: str | None = None  # the digest of the saved model in use; None in a new fit

    def check(self, parts: Sequence[str]) -> None:
        """Refuse now what would fail, or do harm, after a long fit. Nothing is created.

        A part with no extension is a subfolder.
        """
        for part in parts:
            _check_target(self.path / part / ("" if "." in part else _LISTING), self.sources)
        saved = self.path / MODEL
        if self.model is not None and saved.is_file() and digest_of(saved) != self.model:
            raise ValueError(
                f"{self.path} holds a different model, and its results would be mixed with this "
                "one's. Choose another --out."
            )
        earlier = [part for part in parts if _holds_files(self.path / part)]
        earlier = list(dict.fromkeys(earlier + sorted(map(_part, self._superseded(parts)))))
        if earlier and not self.overwrite:
            raise ValueError(
                f"{self.path} already holds results ({listed(earlier, quote=False)}). Choose "
                "another --out, or pass --overwrite to replace them."
            )

    def write(self, writers: dict[str, Writer]) -> None:
        """Write each file, and remove the earlier ones that they supersede."""
        parts = list(dict.fromkeys(map(_part, writers)))
        for name in writers:
            _check_target(self.path / name, self.sources)
        with ExitStack() as stack:
            for part in parts:
                stack.callback(_remove_if_empty, self.path / part)
            drafts = {}
            for name in [_LISTING, *writers]:
                (self.path / name).parent.mkdir(parents=True, exist_ok=True)
                drafts[name] = stack.enter_context(draft_of((self.path / name).resolve()))
            for name, write in writers.items():
                write(drafts[name])
            with _locked(self.path):
                self.check(parts)  # another run may have ended first
                self._put_in_place(drafts, self._superseded(parts))
        say(f"Wrote {', '.join(parts)} in {self.path}")

    def _put_in_place(self, drafts: dict[str, Path], superseded: set[str]) -> None:
        digest = digest_of(drafts[MODEL]) if MODEL in drafts else self.model or "not saved"
        names = (self._listing()[1] - superseded | set(drafts)) - {_LISTING}
        lines = "".join(f"{line}\n" for line in [_OF_MODEL + digest, *sorted(names)])
        drafts[_LISTING].write_text(lines, encoding="utf-8")
        stale = [self.path / name for name in superseded - set(drafts)]
        replace_together(
            {(self.path / name).resolve(): draft for name, draft in drafts.items()},
            [path for path in stale if not _is_among(path, self.sources)],
        )
        for subfolder in {path.parent for path in stale}:
            _remove_if_empty(subfolder)

    def _superseded(self, parts: Sequence[str]) -> set[str]:
        """The earlier files of these parts, or all of them if they tell of another model."""
        digest, names = self._listing()
        if self.model is None:
            return names | {name for name in [MODEL] if (self.path / name).is_file()}
        if digest not in (None, self.model):
            return names - {MODEL}
        return {name for name in names if _part(name) in parts}

    def _listing(self) -> tuple[str | None, set[str]]:
        """The digest of the earlier runs' model, if it is known, and their files that remain."""
        if not (self.path / _LISTING).is_file():
            return None, set()
        lines = (self.path / _LISTING).read_text(encoding="utf-8", errors="replace").splitlines()
        digests = (line.removeprefix(_OF_MODEL) for line in lines if line.startswith(_OF_MODEL))
        paths = [*self.path.glob("*/*"), *(self.path / name for name in (EFFECTS, REPORT, MODEL))]
        there = {path.relative_to(self.path).as_posix() for path in paths if path.is_file()}
        return next(digests, None), there & set(lines)


def digest_of(model_file: Path) -> str:
    """What tells one saved model from another, under whatever name it is kept."""
    with model_file.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    """Runs that end at the same moment take turns, where the system can lock a folder."""
    with ExitStack() as stack:
        with suppress(ImportError, OSError):
            import fcntl

            handle = os.open(folder, os.O_RDONLY)
            stack.callback(os.close, handle)
            fcntl.flock(handle, fcntl.LOCK_EX)
        yield


def _holds_files(part: Path) -> bool:
    """Drafts are hidden, and do not count."""
    return part.is_file() or any(part.glob("[!.]*"))


def _remove_if_empty(folder: Path) -> None:
    with suppress(OSError):
        folder.rmdir()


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
