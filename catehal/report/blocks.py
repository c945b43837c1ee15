"""What a page is made of. Each table carries its unrounded numbers, and each figure its SVG."""

import base64
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import pandas as pd

from catehal.results.summary import Summary
from catehal.results.tables import Table


@dataclass(frozen=True)
class Text:
    text: str
    kind: str = "paragraph"  # or "warning", "heading" or "lines"


@dataclass(frozen=True)
class Points:
    """A list, each item of which opens with its name."""

    items: dict[str, str]
    kind: ClassVar[str] = "points"


@dataclass(frozen=True)
class Findings:
    summary: Summary
    kind: ClassVar[str] = "summary"


@dataclass(frozen=True)
class Numbers:
    name: str  # of its file, and never a user's
    table: Table
    frame: pd.DataFrame
    is_folded: bool = False  # a figure already shows it
    kind: ClassVar[str] = "table"


@dataclass(frozen=True)
class Picture:
    name: str
    svg: str
    title: str
    note: str = ""
    frame: pd.DataFrame | None = None  # what it draws, if no table has that
    is_wide: bool = False  # it takes the width of the page
    kind: ClassVar[str] = "figure"

    @property
    def url(self) -> str:
        """As an image, the SVG can share no id or style with the page, and runs nothing."""
        return "data:image/svg+xml;base64," + base64.b64encode(self.svg.encode()).decode("ascii")


@dataclass(frozen=True)
class Abreast:
    """Side by side, where there is room for two."""

    blocks: Sequence["Block"]
    kind: ClassVar[str] = "abreast"


Block = Text | Points | Findings | Numbers | Picture | Abreast
