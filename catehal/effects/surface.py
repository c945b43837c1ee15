"""The mean effect given two covariates, in the cells of a grid where the study has both arms."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from catehal.analysis import Analysis
from catehal.effects.conditional import intervals_on
from catehal.effects.groups import side_sizes
from catehal.hal.inference.intervals import Request
from catehal.inputs.columns import Column
from catehal.runtime.arrays import Floats, Ints

FEWEST = 5  # observed outcomes in a cell that is shown; it must also hold both arms
_MOST_LEVELS = 12


@dataclass(frozen=True)
class Side:
    """One covariate, cut into cells: even steps between `edges`, or else one for each value."""

    column: Column
    label: str
    points: Floats  # where each cell's effect is estimated
    edges: Floats | None
    cell: Ints  # of each row; -1 for none
    n_left_out: int = 0  # levels


@dataclass(frozen=True)
class Surface:
    x: Side
    y: Side
    cells: pd.DataFrame  # the shown ones, by their `x` and `y` positions


def effect_surface(
    analysis: Analysis,
    pair: Analysis,
    positions: list[int],
    level: float,
    simultaneous: bool,
    scale: str,
) -> Surface:
    """One pair's effects, on the grid that all the pairs of `analysis` share."""
    smallest_side = side_sizes(analysis, np.zeros(analysis.rows.n, dtype=np.int64), 1).min()
    n_steps = int(np.clip(np.sqrt(smallest_side / 4), 4, 14))
    x, y = (_side(pair, position, n_steps) for position in positions)
    shape = len(x.points), len(y.points)
    cell = np.where((x.cell >= 0) & (y.cell >= 0), x.cell * shape[1] + y.cell, -1)
    counts = side_sizes(pair, cell, shape[0] * shape[1]).reshape(-1, *shape)
    i, j = np.nonzero((counts.sum(axis=0) >= FEWEST) & counts.all(axis=0))
    are_the_modifiers = sorted(pair.positions) == sorted(positions)
    order = pair.positions if are_the_modifiers else sorted(positions)
    points = np.array([x.points[i], y.points[j]])[[positions.index(p) for p in order]]
    request = Request(level, simultaneous=simultaneous)
    table = intervals_on(pair, points, request, None, scale, None if are_the_modifiers else order)
    return Surface(x, y, table.assign(x=i, y=j))


def _side(analysis: Analysis, position: int, n_steps: int) -> Side:
    covariates = analysis.rows.covariates
    column, values = covariates.encoder.columns[position], covariates.values[position]
    known = values[analysis.rows.counted & ~np.isnan(values) & ~column.is_wild(values)]
    label = analysis.rows.label(column.name)
    distinct, sizes = np.unique(known, return_counts=True)
    if column.kind == "category" or len(distinct) <= max(n_steps, 5):
        points = np.sort(distinct[np.argsort(-sizes, kind="stable")[: max(_MOST_LEVELS, n_steps)]])
        cell = pd.Index(points).get_indexer(values)
        return Side(column, label, points, None, cell, len(distinct) - len(points))
    low, high = np.quantile(known, [0.025, 0.975], method="nearest")
    if low == high:
        low, high = distinct[0], distinct[-1]
    edges = np.linspace(low, high, n_steps + 1)
    inside = (values >= edges[0]) & (values <= edges[-1])
    cell = np.where(inside, np.searchsorted(edges[1:-1], values, side="right"), -1)
    return Side(column, label, (edges[:-1] + edges[1:]) / 2, edges, cell)
