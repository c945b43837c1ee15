"""Rubin's rules: one table from the same table of each of m imputed data sets.

With Q̄ the mean estimate, Ū the mean of the variances and B the variance between the estimates,

    variance = Ū + (1 + 1/m) B          λ = (1 + 1/m) B / variance

The degrees of freedom ν are Barnard and Rubin's, from ν₀, those that complete data would have:

    1/ν = λ² / (m - 1)  +  (ν₀ + 3) / (ν₀ (ν₀ + 1) (1 - λ))

and the fraction of missing information is λ + (1 - λ) 2 / (ν + 3).
"""

from collections.abc import Iterable

import numpy as np
import pandas as pd
from scipy.special import stdtridf

from catehal.effects.average import exponentiated
from catehal.effects.p_values import wald_p_value
from catehal.hal.inference.confidence import critical_value, interval_table
from catehal.inputs.options import check_level
from catehal.runtime.arrays import Floats
from catehal.runtime.notices import count, listed

_COLUMNS = ["estimate", "std_error", "lower", "upper"]
_FLAGS = ("extrapolated", "thin_data")
_ROUNDING = 1e-3  # relative; a table may have been through a file
_UNEVEN = 0.02  # what rounding to two digits can do
_CRITICAL = 0.6, 13  # from 50% limits, to 95% limits on one degree of freedom


def pool(tables: Iterable[pd.DataFrame], *, level: float = 0.95) -> pd.DataFrame:
    """Combine the same table from each imputed data set, by Rubin's rules.

    Ratios are pooled on the log scale. The limits are pointwise, whatever the tables' were. Impute
    within each arm, and with the outcome in the imputation model: otherwise the imputed values
    dilute the very variation in the effect that is sought.

    Parameters
    ----------
    tables : two or more tables
        The answers to one question, such as `ate()`, from a model of each imputed data set.

    Returns
    -------
    pandas.DataFrame
        With the tables' index: `estimate`, `std_error`, `lower`, `upper`; the degrees of freedom
        `dof`; `fmi`, the fraction of missing information; and `p_value`. A flag is kept, and is set
        if it is in any table. Joint tests, such as `p_equal`, are not pooled.

    Examples
    --------
    >>> from catehal import CATEEstimator
    >>> rng = np.random.default_rng(0)
    >>> x, A = rng.normal(size=400), rng.binomial(1, 0.5, 400)
    >>> Y = 2 * A + x + rng.normal(size=400)
    >>> imputed = [np.where(np.arange(400) < 40, rng.normal(size=400), x) for _ in range(3)]
    >>> models = [CATEEstimator(random_state=0).fit({"x": x}, A, Y) for x in imputed]
    >>> pool(model.ate() for model in models)["estimate"].round().to_dict()
    {'all': 2.0}
    """
    check_level(level)
    given = _checked(tables)
    is_ratio, m = _are_ratios(given), len(given)
    estimate, std_error, lower, upper = np.array(
        [t[_COLUMNS].to_numpy(float).T for t in given]
    ).swapaxes(0, 1)
    with np.errstate(invalid="ignore", divide="ignore"):
        if is_ratio:
            estimate, lower, upper = np.log([estimate, lower, upper])
        is_unbounded = (np.isinf(lower) | np.isinf(upper)).any(axis=0)
        between = (1 + 1 / m) * estimate.var(axis=0, ddof=1)
        variance = np.mean(std_error**2, axis=0) + between
        share = np.nan_to_num(between / variance)
        critical = np.maximum(upper - estimate, estimate - lower) / std_error
        complete = np.median([*map(_complete_dof, given, critical)], axis=0)
        of_observed = (1 + 2 / (complete + 1)) / (complete * (1 - share))
        dof = 1 / (share**2 / (m - 1) + np.nan_to_num(of_observed))
        mean, error = estimate.mean(axis=0), np.where(is_unbounded, np.inf, np.sqrt(variance))
        table = interval_table(mean, error, level, dof, given[0].index)
    table.loc[is_unbounded, ["lower", "upper"]] = -np.inf, np.inf
    flags = {name: np.any([t[name] for t in given], axis=0) for name in _FLAGS if name in given[0]}
    fmi = share + (1 - share) * 2 / (dof + 3)
    table = table.assign(**flags, dof=dof, fmi=fmi, p_value=wald_p_value(mean, error, dof))
    return exponentiated(table) if is_ratio else table


def _checked(tables: Iterable[pd.DataFrame]) -> list[pd.DataFrame]:
    if isinstance(tables, pd.DataFrame) or not isinstance(tables, Iterable):
        raise TypeError("tables must be a list, with one table for each imputed data set.")
    given = list(tables.values() if isinstance(tables, dict) else tables)
    if len(given) < 2:
        raise ValueError(
            f"Pooling needs at least two imputations, but got {count(len(given), 'table')}."
        )
    for number, table in enumerate(given, 1):
        if not isinstance(table, pd.DataFrame):
            raise TypeError(
                f"Table {number} is a {type(table).__name__}. Pass tables, such as model.ate()."
            )
        if lacking := [name for name in _COLUMNS if name not in table]:
            raise ValueError(
                f"Table {number} lacks the column {listed(lacking)}, so it cannot be pooled."
            )
        if not table.index.equals(given[0].index):
            raise ValueError(
                f"Table {number} has the rows {listed(table.index, 4)}, but the first has "
                f"{listed(given[0].index, 4)}. Ask each model the same question. An imputed "
                "number's quartiles differ between data sets: cut it at fixed values, and pass "
                "those groups."
            )
    return given


def _are_ratios(tables: list[pd.DataFrame]) -> bool:
    if len(kinds := {_is_ratio(table) for table in tables}) > 1:
        raise ValueError("Some of the tables hold ratios and some differences. Use one scale.")
    return kinds.pop()


def _is_ratio(table: pd.DataFrame) -> bool:
    """Return whether a table is of ratios, by the mark on our own tables.

    A table that has been through a file has lost that, and is judged by the scale on which its
    limits are the estimate ± t × std_error.
    """
    if "is_ratio" in table.attrs:
        return bool(table.attrs["is_ratio"])
    values = table[_COLUMNS].to_numpy(float)
    if (values < 0).any():
        return False
    values = values[np.isfinite(values).all(axis=1) & (values[:, :2] > 0).all(axis=1)]
    with np.errstate(invalid="ignore", divide="ignore"):
        as_difference, as_ratio = (
            _unevenness(values[:, 1], *scale(values[:, [0, 2, 3]]).T)
            for scale in (np.asarray, np.log)
        )
    if min(as_difference, as_ratio) > _UNEVEN:
        raise ValueError(
            "The limits in these tables do not show whether they hold ratios or differences. Pool "
            "the tables as the models give them, and not copies that were read from a file."
        )
    return as_ratio < as_difference


def _unevenness(std_error: Floats, estimate: Floats, lower: Floats, upper: Floats) -> float:
    """How far any estimate is from the middle of its limits, as a share of their width; infinite
    if that width is no possible multiple of the standard error."""
    critical = (upper - lower) / (2 * std_error)
    is_possible = (_CRITICAL[0] < critical) & (critical < _CRITICAL[1])
    shares = np.abs((upper + lower) / 2 - estimate) / (upper - lower)
    return float(np.where(is_possible, shares, np.inf).max(initial=0))


def _complete_dof(table: pd.DataFrame, critical: Floats) -> Floats:
    """The degrees of freedom at which Student's t gives the table's own limits."""
    level = table.attrs.get("level", 0.95)
    is_wider = np.isfinite(critical) & (critical > (1 + _ROUNDING) * critical_value(level))
    return np.where(
        is_wider, np.maximum(stdtridf((1 + level) / 2, np.where(is_wider, critical, 9)), 1), np.inf
    )
