"""The best linear summary of the effect on some covariates: its terms, and their table."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from catehal.analysis import Analysis
from catehal.designs.design import Design
from catehal.effects.arms import stack
from catehal.effects.average import precision_limits
from catehal.effects.p_values import wald_p_value
from catehal.effects.sandwich import Linear, linear_contrasts
from catehal.effects.weak_instrument import inflation, warn_of_unmoved_levels
from catehal.hal.inference.confidence import interval_table
from catehal.inputs.encoder import Encoder, Feature
from catehal.pseudo_outcome.strata import Strata, one_armed
from catehal.runtime.arrays import Floats, Ints
from catehal.runtime.notices import listed, warn

_SPANNED = 1e-12  # the share of a term's sum of squares that the terms before it leave


def linear_projection(
    analysis: Analysis, positions: list[int] | None, level: float, target: str = "all"
) -> pd.DataFrame:
    """Return the effect's linear projection on the covariates at `positions`; by default on the
    modifiers, but for any sites.
    """
    positions = _default_positions(analysis) if positions is None else positions
    encoder = analysis.encoder_of(positions)
    used = {feature.column for feature in encoder.features}
    if idle := [name for j, name in enumerate(encoder.names) if j not in used]:
        warn(f"The column {listed(idle)} is constant or repeats another, and has no coefficient.")
    warn_of_unmoved_levels(analysis, positions)
    terms = _Terms(encoder, positions, target)
    return stack(analysis, lambda pair: _project(pair, _estimable(pair, terms), level))


def _default_positions(analysis: Analysis) -> list[int]:
    sites = [j for j in analysis.positions if j in analysis.record.get("site_columns", [])]
    if not sites or sites == analysis.positions:
        return analysis.positions
    names = [analysis.rows.covariates.encoder.names[j] for j in sites]
    warn(f"The column {listed(names)} names sites, and was left out of the projection.")
    return [j for j in analysis.positions if j not in sites]


@dataclass(frozen=True)
class _Terms:
    encoder: Encoder  # its features are the terms after the intercept
    positions: list[int]
    target: str

    def in_block(self, pair: tuple[int, ...], design: Design) -> Linear:
        """Return one block's linear problem on the unit cube, where dates and incomes are as well
        conditioned as anything else.
        """
        rows = design.rows
        x = self.encoder.to_unit_cube(rows.covariates.values[self.positions])
        return Linear(
            np.vstack([np.ones(rows.n), x]).T, design.moment(pair, self.target), rows.sampling
        )


def _spread(block: Linear) -> tuple[Floats, Ints]:
    """Among the population's rows: X'X, and the units in which a term is off each of its ends."""
    rows = block.sampling.counted & (block.ratio.denominator != 0)
    X, unit = block.X[rows], block.sampling.units[rows]
    n_units = [[np.count_nonzero(np.bincount(unit, x != end)) for x in X.T] for end in (0, 1)]
    return X.T @ X, np.array(n_units)


def _estimable(pair: Analysis, terms: _Terms) -> _Terms:
    """The terms that get a coefficient. Only an indicator of gaps, which we added, may be left out.

    A unit with a term to itself has no residual, so its noise would go uncounted.
    """
    gram, n_units = pair.blocks.map(partial(terms.in_block, pair.arms)).total(_spread)
    features, name = terms.encoder.features, terms.encoder.feature_name
    is_lone, kept = n_units.min(axis=0) < 2, [0]
    # A category's first level is its reference.
    references = [k for k, f in enumerate(features, 1) if f.role == "level" and f.level == 0]
    wanted = [k for k in range(1, len(gram)) if k not in references]
    for k in sorted(wanted, key=lambda k: features[k - 1].role == "gap"):
        explained = gram[k, kept] @ np.linalg.solve(gram[np.ix_(kept, kept)], gram[kept, k])
        is_spanned = explained >= (1 - _SPANNED) * gram[k, k] or len(kept) + 1 >= gram[0, 0]
        if features[k - 1].role == "gap" and (is_spanned or is_lone[k]):
            continue
        if is_spanned:
            raise ValueError(
                f"The term {name(features[k - 1])!r} is a linear combination of the terms before "
                "it, so their coefficients cannot be told apart. Leave one of the columns out."
            )
        kept.append(k)
    if lone := [name(features[k - 1]) for k in references + kept[1:] if is_lone[k]]:
        raise ValueError(
            f"The term {listed(lone)} rests on a single {pair.rows.sampling.unit_noun}, so it has "
            "no standard error. Merge rare levels and refit, or leave the column out."
        )
    if dropped := [name(features[k - 1]) for k in wanted if k not in kept]:
        warn(
            f"The indicator {listed(dropped)} rests on too few rows of its own, and has no "
            "coefficient. Those rows count with the imputed value, or the reference level."
        )
    chosen = tuple(features[k - 1] for k in sorted(kept[1:]))
    return replace(terms, encoder=replace(terms.encoder, features=chosen))


def _project(pair: Analysis, terms: _Terms, level: float) -> pd.DataFrame:
    encoder = terms.encoder
    low, width = np.array([(0.0, 1.0), *map(encoder.span, encoder.features)]).T
    to_user_units = np.diag(1 / width)
    to_user_units[0, 1:] = -(low / width)[1:]
    blocks = pair.blocks.map(partial(terms.in_block, pair.arms))
    estimate, variance, dof = linear_contrasts(blocks, to_user_units)
    strata = [pair.strata[j] for j in terms.positions]
    if absent := one_armed(strata):
        warn(f"The coefficients lean on the outcome model: {listed(absent, most=4, quote=False)}.")
    of_average, most_dof = precision_limits(pair)
    dof = np.minimum(dof, most_dof)
    floor = [of_average, *(_floor(f, strata[f.column]) for f in encoder.features)] / width
    std_error = np.maximum(np.sqrt(variance), floor) * inflation(pair)
    index = pd.Index(["intercept", *map(encoder.feature_name, encoder.features)], name="term")
    table = interval_table(estimate, std_error, level, dof, index)
    return table.assign(p_value=wald_p_value(estimate, std_error, dof))


def _floor(feature: Feature, strata: Strata) -> float:
    """An indicator's coefficient is a difference from the reference; either may be thin."""
    if feature.role == "gap":
        return float(strata.floor[-1])
    if feature.role == "value" and len(strata.starts) != 2:
        return 0.0
    return float(np.hypot(strata.floor[0], strata.floor[max(feature.level, 1)]))
