"""The mean effect given two covariates, in the cells of a grid where the study has both arms."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from catehal.analysis import Analysis
from catehal.effects.profiles import intervals_on
from catehal.hal.inference.intervals import Request
from catehal.inputs.columns import Column
from catehal.runtime.arrays import Floats, Ints

FEWEST = 5  # observed outcomes in a cell that is shown; it must also hold both arms
_MOST_LEVELS = 12


@dataclass(frozen=True)
class Side:
    """One covariate, cut into cells: even steps between `edges`, or else one for each value."""

    column: Column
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
    analysis: Analysis, positions: list[int], level: float, simultaneous: bool, scale: str
) -> Surface:
    """`analysis` is a pair. Every pair of one study has the same grid."""
    study = analysis.study
    smaller_arm = np.bincount(study.A[study.counted & study.observed]).min()
    n_steps = int(np.clip(np.sqrt(smaller_arm / 4), 4, 14))
    x, y = (_side(analysis, position, n_steps) for position in positions)
    rows = study.counted & study.observed & (x.cell >= 0) & (y.cell >= 0)
    counts = np.zeros((len(x.points), len(y.points), study.n_arms))
    np.add.at(counts, (x.cell[rows], y.cell[rows], study.A[rows]), 1)
    counts = counts[..., list(analysis.arms)]
    i, j = np.nonzero((counts.sum(axis=2) >= FEWEST) & counts.all(axis=2))
    same = sorted(analysis.positions) == sorted(positions)
    own = analysis.positions if same else sorted(positions)
    points = np.array([x.points[i], y.points[j]])[[positions.index(p) for p in own]]
    request = Request(level, simultaneous=simultaneous)
    table = intervals_on(analysis, points, request, None, scale, None if same else own)
    return Surface(x, y, table.assign(x=i, y=j))


def _side(analysis: Analysis, position: int, n_steps: int) -> Side:
    covariates = analysis.study.covariates
    column, values = covariates.encoder.columns[position], covariates.values[position]
    known = values[analysis.study.counted & ~np.isnan(values) & ~column.is_wild(values)]
    distinct, sizes = np.unique(known, return_counts=True)
    if column.kind == "category" or len(distinct) <= max(n_steps, 5):
        points = np.sort(distinct[np.argsort(-sizes, kind="stable")[: max(_MOST_LEVELS, n_steps)]])
        cell = pd.Index(points).get_indexer(values)
        return Side(column, points, None, cell, len(distinct) - len(points))
    low, high = np.quantile(known, [0.025, 0.975], method="nearest")
    if low == high:
        low, high = distinct[0], distinct[-1]
    edges = np.linspace(low, high, n_steps + 1)
    inside = (values >= edges[0]) & (values <= edges[-1])
    cell = np.where(inside, np.searchsorted(edges[1:-1], values, side="right"), -1)
    return Side(column, (edges[:-1] + edges[1:]) / 2, edges, cell)
