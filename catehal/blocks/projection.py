"""The linear projection over all the rows, in two passes: the normal equations, then the sandwich.

With B the inverse of Σ w x x' and h = w x' B x, a row's score is w x residual / (1 - h), as in HC3.
A cluster's is the sum of w x residual over its rows, divided by the root of one less their h.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from catehal.blocks.store import Block, Question
from catehal.hal.inference.confidence import critical_value, interval_table
from catehal.inputs.encoder import Encoder
from catehal.inputs.study import Study
from catehal.runtime.arrays import Floats
from catehal.runtime.notices import listed, warn

_NORMAL_FROM = 100  # units behind a term


def project(
    pilot: Study,
    arms: tuple[int, ...],
    positions: list[int],
    level: float,
    ask: Callable[[Question], list[Any]],
) -> list[pd.DataFrame]:
    """A table for each arm but the first, which is the control."""
    encoder = _terms(pilot.covariates.select(positions, pilot.counted).encoder)
    names = ["intercept", *map(encoder.feature_name, encoder.features)]
    design = partial(_design, encoder, positions, arms)
    by_block = ask(partial(_normal_equations, design))
    gram, moments, units = (np.sum(parts, axis=0) for parts in zip(*by_block, strict=True))
    fewest = np.append(units[0, 0], units[:, 1:].min(axis=0))
    _refuse_unknowable(names, gram, fewest, "row" if pilot.clusters is None else "cluster")
    bread = np.linalg.inv(gram)
    coef = bread @ moments
    meats = np.sum(ask(partial(_meat, design, bread, coef)), axis=0)
    low, width = np.array([(0.0, 1.0), *map(encoder.span, encoder.features)]).T
    to_own_units = np.diag(1 / width)
    to_own_units[0, 1:] = -(low / width)[1:]
    critical = critical_value(level, np.where(fewest < _NORMAL_FROM, fewest - 1, np.inf))
    index, half = pd.Index(names, name="term"), to_own_units @ bread
    return [
        interval_table(to_own_units @ own, np.sqrt(np.diag(half @ meat @ half.T)), critical, index)
        for own, meat in zip(coef.T, meats, strict=True)
    ]


def _terms(encoder: Encoder) -> Encoder:
    """A category's first level is its reference."""
    features = tuple(f for f in encoder.features if f.role != "level" or f.level > 0)
    used = {feature.column for feature in features}
    if idle := [name for j, name in enumerate(encoder.names) if j not in used]:
        warn(f"The column {listed(idle)} is constant or repeats another, and has no coefficient.")
    return replace(encoder, features=features)


def _design(
    encoder: Encoder, positions: list[int], arms: tuple[int, ...], block: Block
) -> Iterator[Any]:
    """Of the rows that count: x on the unit cube, the pseudo-outcomes, weights and units."""
    study, scores = block.analysis.study, block.analysis.scores.by_arm
    rows = study.counted
    x = encoder.to_unit_cube(study.covariates.values[positions][:, rows])
    yield np.vstack([np.ones(x.shape[1]), x])
    yield (scores[:, arms[1:]] - scores[:, arms[:1]])[rows]
    yield block.weight * study.weights[rows]
    yield study.units[rows]


def _normal_equations(design: Question, block: Block) -> tuple[Floats, Floats, Floats]:
    """With them, for each term, the number of units away from each end of its range."""
    x, y, weights, unit = design(block)
    units = [[np.count_nonzero(np.bincount(unit, own != end)) for own in x] for end in (0, 1)]
    return (x * weights) @ x.T, (x * weights) @ y, np.array(units)


def _meat(design: Question, bread: Floats, coef: Floats, block: Block) -> Floats:
    x, y, weights, unit = design(block)
    kept = np.maximum(1 - np.bincount(unit, weights * np.einsum("ij,ij->j", x, bread @ x)), 0.01)
    if block.analysis.study.clusters is not None:
        kept = np.sqrt(kept)
    meats = []
    for residuals in (y - x.T @ coef).T:
        scores = np.array([np.bincount(unit, weights * residuals * own) for own in x]) / kept
        meats.append(scores @ scores.T)
    return np.array(meats)


def _refuse_unknowable(names: list[str], gram: Floats, units: Floats, noun: str) -> None:
    if lone := [name for name, n_units in zip(names, units, strict=True) if n_units < 2]:
        raise ValueError(
            f"The term {listed(lone)} rests on a single {noun}, so it has no standard error. "
            "Merge rare levels and refit, or leave the column out."
        )
    scale = np.sqrt(np.diag(gram))
    spanned = np.abs(np.diag(np.linalg.qr(gram / np.outer(scale, scale), "r"))) < 1e-11
    if spanned.any():
        raise ValueError(
            f"The term {names[spanned.argmax()]!r} is a linear combination of the terms before "
            "it, so their coefficients cannot be told apart. Leave one of the columns out."
        )
