"""HAL's options, checked, and the basis that they ask for."""

from collections.abc import Iterator
from copy import copy
from dataclasses import dataclass
from itertools import combinations
from math import comb
from typing import Any, Literal

import numpy as np

from catehal.hal.basis.candidates import Layout
from catehal.hal.basis.screening import LEADERS, MOST_COVARIATES, by_strength, screen
from catehal.hal.sample import Sample
from catehal.inputs import options
from catehal.inputs.options import bad_option
from catehal.runtime.notices import Notice, Option

MAX_FUNCTIONS = 500_000
MAX_SUBSETS = 20_000
MAX_KNOTS = 2_000  # on one grid
MAX_SCATTERED_CELLS = 200_000_000  # rows times interaction terms, with n_knots="all"
MAX_SMOOTHNESS = 5
INTERACTIONS_FROM = 40  # rows


@dataclass(frozen=True)
class Settings:
    smoothness: int = 1
    max_degree: int | Literal["auto"] = "auto"
    n_knots: tuple[int, ...] | Literal["auto", "all"] = "auto"  # the last serves higher degrees
    min_support: int | Literal["auto"] = "auto"
    cv: Any = 10
    seed: int = 0


def check_settings(parameters: dict[str, Any], seed: int) -> Settings:
    """`parameters` are those of a HALRegressor."""

    def whole_or_auto(name: str) -> Any:
        value = parameters[name]
        is_auto = isinstance(value, str) and value == "auto"
        return value if is_auto else options.check_whole(name, value, 1, ", or 'auto'")

    smoothness = options.check_whole("smoothness", parameters["smoothness"], 0)
    if smoothness > MAX_SMOOTHNESS:
        raise bad_option(
            "smoothness", smoothness, f"is past the limit of {MAX_SMOOTHNESS}. Try 1 or 2."
        )
    max_degree, n_knots, cv = whole_or_auto("max_degree"), parameters["n_knots"], parameters["cv"]
    if not (isinstance(n_knots, str) and n_knots in ("auto", "all")):
        several = np.iterable(n_knots) and not isinstance(n_knots, str) and len(list(n_knots))
        otherwise = ", one such number for each degree, 'auto' or 'all'"
        n_knots = tuple(
            options.check_whole("n_knots", count, 1, otherwise)
            for count in (n_knots if several else [n_knots])
        )
        if several and max_degree == "auto":
            max_degree = len(n_knots)
        if several and len(n_knots) < max_degree:
            raise ValueError(
                Notice(
                    "too_few_knot_counts",
                    "{knots} has {n} numbers but {degree}. Give one number for each degree, or a "
                    "single number for all.",
                    knots=Option("n_knots", n_knots),
                    n=len(n_knots),
                    degree=Option("max_degree", max_degree),
                )
            )
    if cv is None or np.isscalar(cv):
        cv = options.check_whole("cv", cv, 2, ", or a scikit-learn splitter")
    elif isinstance(cv, Iterator):  # it is read twice
        cv = list(cv)
    elif getattr(cv, "random_state", 0) is None:
        cv = copy(cv)
        cv.random_state = seed
    return Settings(smoothness, max_degree, n_knots, whole_or_auto("min_support"), cv, seed)


def _knots(settings: Settings, n: int, d: int, degree: int) -> tuple[int, ...] | Literal["all"]:
    """The number of knots for each degree."""
    if settings.n_knots == "all":
        return "all"
    if settings.n_knots != "auto":
        counts = list(settings.n_knots)
    else:
        # They grow a knot at a time, so that one more row never changes much.
        size, sizes = np.log(n), np.log([250, 1_000, 5_000, 100_000])
        counts = [
            round(np.interp(size, sizes, at_sizes))
            for at_sizes in ((16, 16, 24, 32), (4, 8, 8, 12))
        ]
        counts += [4, 2]
        if settings.smoothness == 0:  # steps need more knots than lines to follow a curve
            counts[:2] = 3 * counts[0], 2 * counts[1]
        counts[0] = max(min(counts[0], 2_400 // max(d, 1)), 4)
        if settings.max_degree != "auto":  # every subset is offered, so each gets fewer knots
            for k in range(2, min(degree, len(counts)) + 1):
                counts[k - 1] = max(min(counts[k - 1], int((20_000 / comb(d, k)) ** (1 / k))), 1)
    return tuple((counts + counts[-1:] * degree)[:degree])


def _degree(settings: Settings, n: int, d: int) -> int:
    automatic = 3 if n >= INTERACTIONS_FROM else 1
    return max(min(automatic if settings.max_degree == "auto" else settings.max_degree, d), 1)


def check_size(settings: Settings, n: int, n_values: list[int]) -> None:
    """Refuse a basis past the limits. `n_values` bounds each covariate's distinct values."""
    d = len(n_values)
    degree = _degree(settings, n, d)
    knots = _knots(settings, n, d, degree)
    total = products = n_subsets = 0
    for k in range(1, degree + 1):
        if settings.max_degree == "auto" and k == 3:
            break  # screening lets in a few at most
        most = n if knots == "all" else knots[k - 1] + max(settings.smoothness - 1, 0)
        widths = sorted(min(most, values - 1) for values in n_values)
        widths = widths[-LEADERS:] if settings.max_degree == "auto" and k > 1 else widths
        size = [1] + [0] * k  # size[j]: the sum, over subsets of j covariates, of their products
        for width in widths:
            for j in range(k, 0, -1):
                size[j] += size[j - 1] * width
        functions = min(size[k], n * comb(len(widths), k)) if knots == "all" else size[k]
        total, n_subsets = total + functions, n_subsets + comb(len(widths), k)
        products += functions * (k > 1)
    if total > MAX_FUNCTIONS:
        excess = f"the limit is {MAX_FUNCTIONS:,}"
    elif n_subsets > MAX_SUBSETS:
        excess = f"they span {n_subsets:,} sets of covariates, and the limit is {MAX_SUBSETS:,}"
    elif knots == "all" and n * products > MAX_SCATTERED_CELLS:
        excess = f"the limit on rows times interaction terms is {MAX_SCATTERED_CELLS:,}"
    elif knots != "all" and min(max(knots), max(n_values, default=0)) > MAX_KNOTS:
        excess = f"the limit is {MAX_KNOTS:,} knots for a covariate, or 'all'"
    else:
        return
    raise ValueError(
        Notice(
            "basis_too_large",
            "{degree} and {knots} ask for about {total:,} basis functions on {n:,} rows and {d} "
            "features; {excess}. Use fewer knots or a lower {max_degree}, or leave both at 'auto'.",
            degree=Option("max_degree", settings.max_degree),
            knots=Option("n_knots", settings.n_knots),
            total=total,
            n=n,
            d=d,
            excess=excess,
            max_degree=Option("max_degree"),
        )
    )


def make_layout(sample: Sample, settings: Settings) -> Layout:
    n, d = sample.size, len(sample.x)
    degree = _degree(settings, n, d)
    strongest = by_strength(sample)
    most = MOST_COVARIATES if settings.max_degree == "auto" else d
    varying = [j for j in sorted(strongest[:most].tolist()) if len(sample.margins[j][0]) > 1]
    subsets: list[tuple[int, ...]] = [(j,) for j in varying]
    offered, interacting, left_out = screen(sample, strongest) if degree > 1 else ([], [], [])
    if settings.max_degree == "auto":
        subsets += filter(set(varying).issuperset, offered)
    else:
        subsets += [subset for k in range(2, degree + 1) for subset in combinations(varying, k)]
        interacting, left_out = [subset for subset in interacting if len(subset) <= degree], []
    min_support = settings.min_support
    if min_support == "auto":
        min_support = 1 if n < INTERACTIONS_FROM else int(np.clip(np.sqrt(n) / 2, 5, 50))
    knots = _knots(settings, n, d, degree)
    screened = tuple(strongest.tolist()), tuple(interacting), tuple(left_out)
    return Layout(settings.smoothness, subsets, knots, min_support, *screened)
