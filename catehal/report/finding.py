"""One thing that a design has to tell, beyond what all designs do."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from catehal.report.blocks import Abreast, Block, Numbers, Picture
from catehal.results.tables import Table, plain_table

_MOST_BESIDE = 4  # columns of a table that fits beside its figure
_MOST_UNFOLDED = 24  # rows of a table that its figure already shows


@dataclass(frozen=True, kw_only=True)
class Finding:
    """The sentence goes in the summary, and the table and figure in the page and its files."""

    name: str  # of its files, such as "event_study"; never a user's text
    title: str  # under 17 letters reads best in a printed summary
    sentence: str = ""
    table: pd.DataFrame | None = None
    note: str = ""  # on how to read the table
    shown: Table | None = None  # the table in rounded numbers, if the default will not do
    figure: Callable[[Any], Any] | Picture | None = None  # draws on an Axes, as a `Band` does
    is_on_page: bool = True

    def rounded(self, level: float) -> Table:
        if self.shown is not None:
            return self.shown
        assert self.table is not None
        return replace(plain_table(self.table, level), title=self.title, note=self.note)

    def blocks(self, level: float) -> Iterator[Block]:
        if not self.is_on_page:
            return
        picture = self.figure
        if picture is not None and not isinstance(picture, Picture):
            picture = Picture(self.name, picture, self.title)
        if self.table is None:
            yield from [] if picture is None else [picture]
            return
        numbers = Numbers(self.name, self.rounded(level), self.table)
        if picture is None:
            yield numbers
        elif len(numbers.table.rows) > _MOST_UNFOLDED:
            yield replace(picture, note=picture.note or numbers.table.note)
            yield replace(numbers, table=replace(numbers.table, note=""), is_folded=True)
        elif self.shown is not None or len(numbers.table.header) <= _MOST_BESIDE + 1:
            yield Abreast([picture, numbers])
        else:
            yield from (picture, numbers)


@dataclass(frozen=True)
class Band:
    """A figure of estimates and their limits along a table's numeric index. Call it on an Axes."""

    table: pd.DataFrame
    x_label: str
    y_label: str
    level: float
    simultaneous: bool = False
    is_joined: bool = True  # a curve in its band; or else a point and an interval for each row
    null: float | None = 0.0  # the height of a reference line
    divide: float | None = None  # where on the x axis a dotted line stands, as at treatment's start

    def __call__(self, ax: Any) -> Any:
        from catehal.report.figures.band import draw_band  # it loads matplotlib

        return draw_band(ax, **vars(self))
