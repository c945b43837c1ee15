"""A data file inside a gzip, bzip2, xz or zip archive."""

import bz2
import gzip
import lzma
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path, PurePosixPath
from typing import IO, Any

from catehal.runtime.notices import count, listed

MAX_BYTES = 500_000_000  # unpacked
_STREAMS: dict[bytes, Callable[[Path], Any]] = {
    b"\x1f\x8b": gzip.open,
    **{b"BZh%d1AY" % level: bz2.open for level in range(1, 10)},
    b"\xfd7zXZ": lzma.open,
}
# A zip archive's password and its unknown methods are RuntimeErrors.
_DAMAGE = (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, RuntimeError)
_CHUNK = 1 << 20


@contextmanager
def unpacked(path: Path) -> Iterator[Path]:
    """The file itself or, if it is compressed, a temporary copy of what it holds."""
    with ExitStack() as stack:
        with _as_damage(path):
            packed = _open_packed(path, stack)
        if packed is None:
            yield path
            return
        name, stream = packed
        copy = Path(stack.enter_context(tempfile.TemporaryDirectory())) / name
        with copy.open("wb") as file:
            for chunk in _chunks(path, stream):
                file.write(chunk)
        yield copy


def _open_packed(path: Path, stack: ExitStack) -> tuple[str, IO[bytes]] | None:
    with path.open("rb") as file:
        head = file.read(8)
    for signature, open_stream in _STREAMS.items():
        if head.startswith(signature):
            is_marked = path.suffix.lower() in (".gz", ".gzip", ".bz2", ".xz")
            return path.stem if is_marked else path.name, stack.enter_context(open_stream(path))
    if not head.startswith(b"PK\x03\x04"):
        return None
    archive = stack.enter_context(zipfile.ZipFile(path))
    if any(name.endswith("workbook.xml") for name in archive.namelist()):
        return None  # an Excel workbook
    members = [  # macOS adds hidden files
        member.filename
        for member in archive.infolist()
        if not member.is_dir() and not PurePosixPath(member.filename).name.startswith(".")
    ]
    if len(members) != 1:
        raise ValueError(
            f"{path.name} is a zip archive of {count(len(members), 'file')} "
            f"({listed(members, most=3)}), and no Excel workbook (.xlsx). Unpack it, or save the "
            "data as .xlsx or CSV."
        )
    return Path(members[0]).name, stack.enter_context(archive.open(members[0]))


def _chunks(path: Path, stream: IO[bytes]) -> Iterator[bytes]:
    """The bytes are counted as they come, since an archive may misstate its size."""
    size = 0
    with _as_damage(path):
        while chunk := stream.read(_CHUNK):
            size += len(chunk)
            if size > MAX_BYTES:
                raise ValueError(
                    f"{path.name} unpacks to a size past the limit of {MAX_BYTES:,} bytes. Save "
                    "it as Parquet, or keep only the columns that you need."
                )
            yield chunk


@contextmanager
def _as_damage(path: Path) -> Iterator[None]:
    try:
        yield
    except PermissionError:
        raise
    except _DAMAGE as error:
        raise ValueError(
            f"{path.name} is compressed, and could not be unpacked ({error!s:.100}). It may be "
            "damaged, cut short or locked with a password. Save it again."
        ) from error
