"""The rows that a HAL regression is fitted to."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np

from catehal.inputs.sampling import SurveyStrata
from catehal.runtime.arrays import Floats, Ints
from catehal.runtime.tally import Blocks, LeftBehind, OneBlock

TINY = 100  # below this many rows, settings count repeated rows once, as weights would


@dataclass(frozen=True)
class Whole:
    """The rows of a sample that holds none itself."""

    n: int
    n_units: int
    dof: float
    blocks: "Blocks[Sample]" = field(default_factory=LeftBehind)


@dataclass(frozen=True)
class Sample:
    """Rows of positive weight, with each cluster's rows next to each other.

    With a `whole`, the arrays are empty. So whatever serves the default fit reads rows only as a
    sum over `blocks`.
    """

    x: Floats  # (d, n), on the unit cube; one covariate is contiguous
    y: Floats
    weights: Floats  # mean one, over all the blocks
    clusters: Ints | None = None  # non-decreasing codes 0, 1, ...
    categories: tuple[tuple[int, ...], ...] = ()  # for each, the covariates that mark its levels
    survey: SurveyStrata | None = None  # the strata of its units
    whole: Whole | None = None

    @classmethod
    def of_blocks(cls, blocks: "Blocks[Sample]") -> "Sample":
        """The blocks' weights must share a scale. Their mean is made one here."""
        n, n_units, weight, squares = blocks.total(_sizes)
        outline = blocks.first(Sample.outline)
        whole = Whole(n, n_units, outline._dof(weight**2 / squares, n), blocks)
        return replace(outline, whole=whole).normalised()

    def normalised(self) -> "Sample":
        """The same, with weights of mean one."""
        return self.mapped(partial(_reweighted, self.blocks.total(_weight) / self.n))

    def outline(self) -> "Sample":
        """Return a sample that has this one's sizes, but no way to its rows."""
        clusters = None if self.clusters is None else np.zeros(0, dtype=np.int64)
        x, whole = np.zeros((len(self.x), 0)), Whole(self.n, self.n_units, self.dof)
        return Sample(x, np.zeros(0), np.zeros(0), clusters, self.categories, None, whole)

    @property
    def blocks(self) -> "Blocks[Sample]":
        return OneBlock(self) if self.whole is None else self.whole.blocks

    def mapped(self, derive: Callable[["Sample"], "Sample"]) -> "Sample":
        """The same rows, with the other values that `derive` gives each block."""
        if self.whole is None:
            return derive(self)
        return replace(self, whole=replace(self.whole, blocks=self.blocks.map(derive)))

    @property
    def n(self) -> int:
        return len(self.y) if self.whole is None else self.whole.n

    @property
    def n_units(self) -> int:
        """The number of independent units: clusters if there are any, or else rows."""
        if self.whole is not None:
            return self.whole.n_units
        return self.n if self.clusters is None else int(self.clusters[-1]) + 1

    @property
    def dof(self) -> float:
        """The effective number of clusters less one; of rows, only if weights leave few.

        A survey has at most its units less its strata.
        """
        if self.whole is not None:
            return self.whole.dof
        n, _, weight, squares = _sizes(self)
        return self._dof(weight**2 / squares, n)

    def _dof(self, effective: float, n: int) -> float:
        most = np.inf if self.survey is None else self.survey.dof
        if self.clusters is None and effective > min(100, n / 2):
            return most
        return min(max(effective - 1, 1.0), most)

    @cached_property
    def size(self) -> int:
        """The n that automatic settings go by."""
        if self.n >= TINY or self.whole is not None:
            return self.n
        return np.unique(np.vstack([self.x, self.y]), axis=1).shape[1]

    @cached_property
    def mean(self) -> float:
        """The weighted mean of y, exact where y is constant."""
        start = self.blocks.first(_first_y)
        total, weight = self.blocks.total(partial(_powers, start, 1))
        return float(start + total / weight)

    @cached_property
    def variance(self) -> float:
        """The weighted variance of y."""
        total, weight = self.blocks.total(partial(_powers, self.mean, 2))
        return float(total / weight)

    @cached_property
    def margins(self) -> list[tuple[Floats, Floats]]:
        """Return, by covariate, its sorted distinct values and the share of weight on each."""
        return self.margins_of(slice(None))

    def margins_of(self, covariates: slice) -> list[tuple[Floats, Floats]]:
        return self.blocks.total(partial(_margins, covariates)).each

    @cached_property
    def design_effects(self) -> Floats:
        """Return, by covariate, how many times clustering inflates the variance of its slope."""
        if self.clusters is None:
            return np.ones(len(self.x))
        means = self.blocks.total(partial(_slope_sums, self.mean)) / self.n
        by_cluster, by_row = self.blocks.total(partial(_slope_squares, self.mean, means))
        return np.maximum(by_cluster / np.maximum(by_row, 1e-300), 1)


def _sizes(block: Sample) -> tuple[int, int, float, float]:
    """The numbers of rows and of units; and the sums of the units' weights and of their squares."""
    sizes = block.weights if block.clusters is None else np.bincount(block.clusters, block.weights)
    return block.n, block.n_units, float(sizes.sum()), float(sizes @ sizes)


def _weight(block: Sample) -> float:
    return block.weights.sum()


def _reweighted(mean: float, block: Sample) -> Sample:
    return replace(block, weights=block.weights / mean)


def _first_y(block: Sample) -> float:
    return block.y[0]


def _powers(centre: float, power: int, block: Sample) -> tuple[float, float]:
    return np.sum((block.y - centre) ** power * block.weights), block.weights.sum()


def _slope_sums(mean: float, block: Sample) -> Floats:
    """Return, for each covariate, Σ w x and Σ w x (y - mean)."""
    return np.stack([block.weights, block.weights * (block.y - mean)]) @ block.x.T


def _slope_squares(mean: float, means: Floats, block: Sample) -> Floats:
    """Return, by covariate, the sums of its slope's squared scores: by cluster, and by row."""
    assert block.clusters is not None
    squares = np.zeros((2, len(block.x)))
    for j, (values, centre, covariance) in enumerate(zip(block.x, *means, strict=True)):
        scores = block.weights * ((values - centre) * (block.y - mean) - covariance)
        sums = np.bincount(block.clusters, scores)
        squares[:, j] = sums @ sums, scores @ scores
    return squares


class _Margins:
    """The covariates' margins in some rows. Two of these add by merging."""

    def __init__(self, each: list[tuple[Floats, Floats]], weight: float) -> None:
        self.each, self.weight = each, weight

    def __add__(self, other: "_Margins") -> "_Margins":
        merged = []
        for (values, shares), (others, other_shares) in zip(self.each, other.each, strict=True):
            weights = np.append(self.weight * shares, other.weight * other_shares)
            merged.append(margin_of(np.append(values, others), weights / weights.mean()))
        return _Margins(merged, self.weight + other.weight)


def _margins(covariates: slice, block: Sample) -> _Margins:
    weights = block.weights / block.weights.mean()
    return _Margins([margin_of(x, weights) for x in block.x[covariates]], block.weights.sum())


def margin_of(feature: Floats, weights: Floats, most: int = 20_000) -> tuple[Floats, Floats]:
    """Past `most` values, neighbours are merged, so that a margin takes little memory."""
    values, position = np.unique(feature, return_inverse=True)
    shares = np.bincount(position, weights) / len(weights)
    if len(values) <= most:
        return values, shares
    before = np.cumsum(shares) - shares
    starts = np.unique((before * most).astype(np.int64), return_index=True)[1]
    return values[starts], np.add.reduceat(shares, starts)
