"""The container: `model.json`, in which each array is replaced by the name of a `.npy` member."""

import json
import os
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from catehal.analysis import Analysis
from catehal.runtime.atomic import atomic_path
from catehal.storage.layout import from_document, to_document
from catehal.storage.migrations import migrated
from catehal.version import __version__

FORMAT = "catehal-model"
VERSION = 4
_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    EOFError,
    LookupError,
    TypeError,
    ValueError,
    RuntimeError,
)


def write(analysis: Analysis, path: str | os.PathLike[str]) -> None:
    with atomic_path(path) as temporary, zipfile.ZipFile(temporary, "w") as archive:
        names: dict[int, str] = {}  # by the array's identity: one that is shared is written once

        def store(value: Any) -> Any:
            if isinstance(value, np.generic):
                return value.item()
            if id(value) in names:
                return {"$array": names[id(value)]}
            name = names[id(value)] = f"arrays/{len(names)}.npy"
            with archive.open(_entry(name), "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.ascontiguousarray(value), allow_pickle=False)
            return {"$array": name}

        header = {"format": FORMAT, "version": VERSION, "written_by": __version__}
        text = json.dumps(header | to_document(analysis), default=store, indent=1)
        archive.writestr(_entry("model.json"), text)


def _entry(name: str) -> zipfile.ZipInfo:
    """Return a zip entry with no time stamp, so that one model always gives the same bytes."""
    entry = zipfile.ZipInfo(name)
    entry.compress_type = zipfile.ZIP_DEFLATED
    return entry


class _Newer(Exception):
    """The file is whole, but from a later release."""


def read(path: str | os.PathLike[str]) -> Analysis:
    name = str(path)
    with Path(path).expanduser().open("rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                return _read(archive)
        except _Newer as newer:
            raise ValueError(f"{name!r} {newer}. Upgrade catehal to open it.") from None
        except (*_DAMAGE, OSError, AttributeError) as error:
            raise ValueError(
                f"{name!r} is damaged or is not a catehal model ({error}). Copy it again from "
                "where it was saved, or refit the model."
            ) from error


def _read(archive: zipfile.ZipFile) -> Analysis:
    def fetch(value: dict[str, Any]) -> Any:
        if "$array" not in value:
            return value
        with archive.open(value["$array"]) as member:
            array = np.lib.format.read_array(member, allow_pickle=False)
            member.read()  # the checksum is compared only at a member's end
        return array

    text = archive.read("model.json")
    header = json.loads(text)
    if header["format"] != FORMAT:
        raise ValueError("it holds another format")
    if header["version"] > VERSION:
        raise _Newer(
            f"is in the newer format version {header['version']}, from catehal "
            f"{header.get('written_by')}; this release reads up to version {VERSION}"
        )
    return from_document(migrated(json.loads(text, object_hook=fetch)))
