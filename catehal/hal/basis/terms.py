"""Basis functions in the covariates' own names and units."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from catehal.hal.basis.functions import Basis
from catehal.hal.basis.guides import Guides
from catehal.hal.sample import Sample
from catehal.hal.solver.path import Path
from catehal.inputs.encoder import Encoder
from catehal.inputs.frames import as_table
from catehal.runtime.arrays import Floats


@dataclass(frozen=True)
class NamedBasis:
    """The basis of a fitted HALRegressor, as a function of the user's columns."""

    _encoder: Encoder
    _basis: Basis

    def __len__(self) -> int:
        return len(self._basis)

    def __repr__(self) -> str:
        return f"<HAL basis of {len(self):,} functions>"

    def transform(self, X: Any) -> Floats:
        """Return (n, p): every basis function at every row of X. This forms the whole matrix."""
        values = self._encoder.read(as_table(X, "X"), "HALRegressor")
        return self._basis.evaluate(self._encoder.to_unit_cube(values)).T


def _factor(encoder: Encoder, factor: Floats) -> tuple[str, float]:
    """Return a rising factor's name, and the number that the named function is multiplied by."""
    covariate, power, low, _, _, scale = factor
    feature = encoder.features[int(covariate)]
    column, name = encoder.columns[feature.column], encoder.feature_name(feature)
    start, width = encoder.span(feature)
    if feature.role != "value" or column.kind == "boolean":
        return f"[{name}]", 1.0
    if np.isinf(low):
        return f"[{name} = {column.text(column.high)}]", 1.0
    knot = column.text(start + low * width)
    if power == 0:
        return f"[{name} ≥ {knot}]", 1.0
    difference = f"{name} + {knot[1:]}" if knot.startswith("-") else f"{name} - {knot}"
    return f"({difference})+" + f"^{power:.0f}" * int(power > 1), scale / width**power


def term_table(encoder: Encoder, sample: Sample, path: Path) -> pd.DataFrame:
    """List the terms of the cross-validated fit, those that move it most first."""
    coef = path.coef[path.cv_index]
    rows = []
    for column in np.flatnonzero(coef[1:]) + 1:
        term = path.terms.take(np.array([column]))
        factors = [_factor(encoder, term.factors[f]) for f in term.terms[0] if f >= 0]
        values = term.evaluate(sample.x)[0]
        spread = np.sqrt(np.cov(values, aweights=sample.weights, ddof=0))
        rows.append(
            (
                " × ".join(name for name, _ in factors),
                coef[column] * np.prod([multiplier for _, multiplier in factors]),
                len(factors),
                np.count_nonzero(values),
                abs(coef[column]) * spread,
            )
        )
    rows.sort(key=lambda row: -row[-1])
    columns = ["term", "coefficient", "degree", "n_rows", "spread"]
    return pd.DataFrame([("intercept", coef[0], 0, sample.n, 0.0), *rows], columns=columns)


def component_table(
    encoder: Encoder, guides: Guides, terms: Basis, coef: Floats, x: Floats, weights: Floats
) -> pd.DataFrame:
    """Write a fit as its mean plus a centred part for each set of columns, the largest part first.

    A guide that is a multiplier scales every part, and has none of its own.
    """
    n_columns = len(encoder.columns)
    names = [*encoder.names, "(prognosis)", "(targeting)", "(index)"]
    source = [feature.column for feature in encoder.features] + [n_columns]
    source += [n_columns + (2 if is_effect else 1) for is_effect in guides.is_effect[1:]]
    multipliers, x = len(x) + np.flatnonzero(guides.is_multiplier), guides.extend(x)
    parts: dict[tuple[int, ...], Floats] = {}
    for term, features in enumerate(terms.covariates()):
        key = tuple(sorted({source[j] for j in features if j >= 0 and j not in multipliers}))
        if not key and features.max() >= 0:
            key = (n_columns,)
        parts.setdefault(key, np.zeros(len(coef)))[term] = coef[term]
    rows, mean = [], 0.0
    for key, part in parts.items():
        values = terms.combine(part, x)
        centre = np.average(values, weights=weights)
        mean, values = mean + centre, values - centre
        if key and part.any():
            spread = np.sqrt(np.average(values**2, weights=weights))
            name = " × ".join(names[j] for j in key)
            rows.append((name, len(key), spread, values.min(), values.max()))
    rows.sort(key=lambda row: -row[2])
    columns = ["component", "degree", "spread", "lowest", "highest"]
    return pd.DataFrame([("(mean)", 0, 0.0, mean, mean), *rows], columns=columns)
