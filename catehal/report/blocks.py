"""What a page is made of. Tables carry their unrounded numbers; figures are drawn last."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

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
class Headline:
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
    draw: Callable[[Any], Any]  # on a matplotlib Axes
    title: str
    note: str = ""
    frame: pd.DataFrame | None = None  # what it draws, if no table has that
    height: float = 180  # of the axes, in points: legible on a phone, and two abreast on paper
    width: float = 265
    is_wide: bool = False  # it takes the width of the page
    kind: ClassVar[str] = "figure"


@dataclass(frozen=True)
class Abreast:
    """Side by side, where there is room for two."""

    blocks: Sequence["Block"]
    kind: ClassVar[str] = "abreast"


Block = Text | Points | Headline | Numbers | Picture | Abreast


@dataclass(frozen=True)
class Section:
    name: str  # its anchor, which also decides its place: see `contents.ORDER`
    title: str
    blocks: Iterable[Block]  # a section with none is left out
    sentences: Mapping[str, str] = field(default_factory=dict)  # for the page's summary, by heading
    methods: str = ""  # what it adds to the methods paragraph
