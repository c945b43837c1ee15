"""The report: one HTML page that needs no other file, with its tables and figures beside it."""

import base64
import os
import threading
from collections.abc import Iterator
from dataclasses import dataclass

import pandas as pd

from catehal.report.account import Account
from catehal.report.blocks import Abreast, Block, Numbers, Picture, Section
from catehal.report.contents import contents
from catehal.report.figures.svg import as_svg
from catehal.report.findings import summarise
from catehal.results.markup import render
from catehal.runtime.atomic import atomic_path
from catehal.runtime.wording import percent

# Libraries that we call set and restore the warning filters and the number of BLAS threads. In two
# threads at once, each would restore the other's.
_ONE_AT_A_TIME = threading.Lock()


@dataclass(frozen=True)
class Report:
    """The keys are names for files, and hold nothing of the user's."""

    html: str
    tables: dict[str, pd.DataFrame]  # unrounded, with all their labels in columns
    figures: dict[str, str]  # SVG


def write_report(account: Account, path: str | os.PathLike[str]) -> None:
    with atomic_path(path) as temporary:
        temporary.write_text(make_report(account).html, encoding="utf-8", newline="\n")


def make_report(account: Account) -> Report:
    with _ONE_AT_A_TIME:
        sections = contents(account, summarise(account))
        pictures = (block for block in _blocks(sections) if isinstance(block, Picture))
        figures = {each.name: as_svg(each.draw, each.height, each.width) for each in pictures}
    html = render(
        "page.html",
        title=f"Effect of {account.words.treatment} on {account.words.outcome}",
        record=account.analysis.record,
        level=percent(account.level),
        sections=sections,
        images={name: _image(svg) for name, svg in figures.items()},
    )
    return Report(html, _tables(sections), figures)


def report_tables(account: Account) -> dict[str, pd.DataFrame]:
    """The tables of `make_report`, with no figure drawn."""
    with _ONE_AT_A_TIME:
        return _tables(contents(account, summarise(account)))


def _blocks(sections: list[Section]) -> Iterator[Block]:
    for block in (block for section in sections for block in section.blocks):
        yield from block.blocks if isinstance(block, Abreast) else [block]


def _image(svg: str) -> str:
    """Return the SVG as a data URL.

    As an image, it can share no id or style with the page, and runs nothing.
    """
    return "data:image/svg+xml;base64," + base64.b64encode(svg.encode()).decode("ascii")


def _tables(sections: list[Section]) -> dict[str, pd.DataFrame]:
    return {
        block.name: _flat(block.frame)
        for block in _blocks(sections)
        if isinstance(block, Numbers | Picture) and block.frame is not None
    }


def _flat(frame: pd.DataFrame) -> pd.DataFrame:
    """The index as columns. One that is named like another column gains an underscore."""
    if frame.index.name is None and frame.index.equals(pd.RangeIndex(len(frame))):
        return frame
    names: list[str] = []
    for name in frame.index.names:
        name = "row" if name is None else str(name)
        while name in names or name in frame.columns:
            name += "_"
        names.append(name)
    return frame.rename_axis(names).reset_index()
