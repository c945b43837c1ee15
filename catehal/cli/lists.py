"""Flags that hold lists: of columns, or of a value for each arm."""

import csv
from collections.abc import Sequence

from catehal.cli.files.table import FileTable


def split(entry: str) -> list[str]:
    cells = next(csv.reader([" ".join(entry.splitlines())], skipinitialspace=True))
    return [name for name in cells if name.strip()]


def find_columns(table: FileTable, entries: Sequence[str], flag: str) -> list[str]:
    """A name that holds a comma can be given alone, or in double quotes."""
    names = [n for entry in entries for n in ([entry] if table.matches(entry) else split(entry))]
    if entries and not names:
        raise ValueError(f"{flag} is empty. Name columns, such as {flag} age,sex, or leave it out.")
    return list(dict.fromkeys(table.find(name, flag) for name in names))


def pairs(entries: Sequence[str], flag: str) -> list[tuple[str, str]]:
    """Each ARM=VALUE, whether the flag was repeated or they were joined by commas."""
    pieces = [p for entry in entries for p in (split(entry) if entry.count("=") > 1 else [entry])]
    for piece in pieces:
        if "=" not in piece:
            raise ValueError(f"{flag} {piece} names no arm. Write each as ARM=VALUE.")
    return [(arm.strip(), value.strip()) for arm, _, value in (p.rpartition("=") for p in pieces)]
