"""Which format a file is in. Its first bytes decide, since extensions often mislead."""

from collections.abc import Sequence
from pathlib import Path

from catehal.cli.files.compressed import unpacked
from catehal.cli.files.datasets import read_statistical
from catehal.cli.files.delimited import read_delimited
from catehal.cli.files.table import FileTable, ReadOptions
from catehal.cli.files.workbook import read_xls, read_xlsx

_SIGNATURES = {
    b"PK\x03\x04": "xlsx",
    b"\xd0\xcf\x11\xe0": "xls",
    b"PAR1\x15": "parquet",
    b"<stata_dta>": "dta",
    **{bytes([version, order, 1]): "dta" for version in range(104, 116) for order in (1, 2)},
    b"$FL2": "sav",
    b"$FL3": "sav",
    bytes(12) + b"\xc2\xea\x81\x60": "sas7bdat",
    b"HEADER RECORD*******LIB": "xport",
}
_PROGRAMS = {
    "xlsx": "an Excel",
    "xls": "an Excel",
    "parquet": "a Parquet",
    "dta": "a Stata",
    "sav": "an SPSS",
    "por": "an SPSS",
    "sas7bdat": "a SAS",
    "xport": "a SAS",
}
_UNREAD_SIGNATURES = {
    (b"\x1f\x8b", b"BZh9", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd"): "compressed. Unpack it first",
    (b"%PDF",): "a PDF document. Export the data as CSV",
    (b"<?xml", b"<!DOCTYPE", b"<!doctype", b"<html"): "a web page or XML. Export the data as CSV",
    (b"ARROW1",): "a Feather file. Save it as Parquet",
}
_UNREAD_SUFFIXES = {
    (".rds", ".rda", ".rdata"): "in R's own format. Save it with write.csv()",
    (".json", ".jsonl"): "JSON. Export the data as CSV",
    (".tar", ".tgz", ".7z", ".rar"): "an archive. Unpack it first",
    (".catehal",): "a saved model, where a data file is needed",
}


def read_file(path: Path, options: ReadOptions, wanted: Sequence[str] = ()) -> FileTable:
    """The table in a file. The `wanted` column names help to find its sheet and its header."""
    _refuse_by_suffix(path)  # R's files and saved models are compressed, too
    with unpacked(path) as plain:
        _refuse_by_suffix(plain)
        return _read_plain(plain, options, wanted)


def _read_plain(path: Path, options: ReadOptions, wanted: Sequence[str]) -> FileTable:
    kind = _format_of(path)
    _refuse_idle_options(path, kind, options)
    if kind == "text":
        return read_delimited(path, options, wanted)
    try:
        if kind in ("xlsx", "xls"):
            return (read_xlsx if kind == "xlsx" else read_xls)(path, options, wanted)
        if kind == "parquet":
            from catehal.cli.files.parquet import read_parquet  # it needs pyarrow

            return read_parquet(path, options)
        return read_statistical(path, options, kind)
    except ImportError as error:
        raise ValueError(
            f"Reading {_PROGRAMS[kind]} file needs the package {error.name}. In catehal's source "
            'folder, run: pip install ".[files]"'
        ) from error
    except (MemoryError, Warning):
        raise
    except Exception as error:  # each library has many ways of its own to report damage
        if type(error) is ValueError and path.name in str(error):
            raise
        raise ValueError(
            f"{path.name} could not be read as {_PROGRAMS[kind]} file ({error!s:.100}). It may be "
            "damaged, cut short or locked with a password. Save it again."
        ) from error


def _refuse_by_suffix(path: Path) -> None:
    for suffixes, why in _UNREAD_SUFFIXES.items():
        if path.suffix.lower() in suffixes:
            raise ValueError(f"{path.name} is {why}.")


def _format_of(path: Path) -> str:
    with path.open("rb") as file:
        head = file.read(32)
    for starts, why in _UNREAD_SIGNATURES.items():
        if head.startswith(starts):
            raise ValueError(f"{path.name} is {why}.")
    otherwise = "por" if path.suffix.lower() == ".por" else "text"
    return next((kind for start, kind in _SIGNATURES.items() if head.startswith(start)), otherwise)


def _refuse_idle_options(path: Path, kind: str, options: ReadOptions) -> None:
    for flag, value, kinds in (
        ("--sheet", options.sheet, ("xlsx", "xls")),
        ("--separator", options.separator, ("text",)),
        ("--header-row", options.header_row, ("text", "xlsx", "xls")),
    ):
        if value is not None and kind not in kinds:
            raise ValueError(
                f"{flag} does not apply to {path.name}, which is "
                f"{_PROGRAMS.get(kind, 'a text')} file. Leave it out."
            )
