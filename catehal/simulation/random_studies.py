"""Studies drawn at random, so that a method is not judged on designs that someone chose."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.special import expit, logit, ndtr, ndtri

from catehal.inputs import options
from catehal.runtime.arrays import Floats
from catehal.simulation.designs import CATEDesign, Covariates, Function, Noise

_SHAPES = ("constant", "linear", "subgroup", "curved", "product")
_REFERENCE_ROWS = 4_000  # on which functions are centred and scaled
_CURVES: tuple[Callable[[Floats], Floats], ...] = (
    np.abs,
    np.square,
    lambda z: np.maximum(z, 0),
    lambda z: np.tanh(2 * z),
    lambda z: np.sin(2 * z),
    lambda z: np.exp(-(z**2)),
)


def random_study(number: int) -> tuple[CATEDesign, int]:
    """Draw a design and a sample size. The same `number` always gives the same study.

    A study has 300 to 5,000 rows, and 3 to 20 correlated covariates that are normal, uniform,
    skewed, binary or counts. Half of the studies are trials, and the rest are confounded. Two in
    five have a binary outcome, whose effect is drawn as a log odds ratio. The effect is constant,
    linear, in a subgroup, curved or a product, and its standard deviation is from 0.05 to 1 times
    the noise's. The design's name says which kind was drawn.

    Examples
    --------
    >>> design, n = random_study(0)
    >>> W, A, Y = design.sample(n, random_state=0)
    >>> design.truth(W).shape == Y.shape
    True
    """
    rng = np.random.default_rng([options.check_whole("number", number, 0), 1])
    n, d = round(_log_uniform(rng, 300, 5_000)), round(_log_uniform(rng, 3, 20))
    covariates = _covariates(rng, d)
    functions = _Functions(rng, covariates(rng, _REFERENCE_ROWS))
    shape, is_binary, is_trial = rng.choice(_SHAPES), rng.random() < 0.4, rng.random() < 0.5

    parts = [functions.linear(max(d // 2, 2)), functions.curved(), functions.product()]
    prognosis = functions.mixed(parts, [1, *rng.uniform(0, 0.7, 2)])
    variation = functions.of_shape(shape)
    if is_trial:
        propensity = _line(rng.choice([1 / 2, 1 / 2, 1 / 3]), 0, prognosis)
    else:
        selection = functions.mixed([prognosis, functions.linear(3)], [rng.uniform(-1, 1), 0.7])
        log_odds = _line(rng.uniform(-1, 0.3), rng.uniform(0.3, 1.2), selection)
        propensity = partial(_risk, log_odds)

    unit = 2.0 if is_binary else 1.0  # about the standard deviation of logistic noise
    level = logit(_log_uniform(rng, 0.08, 0.5)) if is_binary else 0.0
    baseline = _line(level, rng.uniform(0.3, 1.5), prognosis)
    effect = _line(unit * rng.normal(0, 0.3), unit * _log_uniform(rng, 0.05, 1), variation)
    if is_binary:
        baseline, effect = _as_risks(baseline, effect)
    kinds = "binary" if is_binary else "numeric", "trial" if is_trial else "confounded", shape
    name, noise = "-".join([f"random{number}", *kinds]), _noise(rng, prognosis)
    return CATEDesign(
        name, covariates, effect, propensity, baseline, noise=noise, binary=is_binary
    ), n


def _log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return float(low * (high / low) ** rng.random())


def _line(intercept: float, slope: float, function: Function) -> Function:
    return lambda W: intercept + slope * function(W)


def _risk(log_odds: Function, W: Floats) -> Floats:
    return expit(log_odds(W))


def _as_risks(baseline: Function, effect: Function) -> tuple[Function, Function]:
    """Turn functions on the log-odds scale into the mean of the two arms' risks, and their
    difference.
    """

    def risks(W: Floats) -> Floats:
        # The margin keeps the sum of a mean and half a difference within 0 to 1.
        return expit(baseline(W) + np.outer([-0.5, 0.5], effect(W))).clip(1e-9, 1 - 1e-9)

    return lambda W: risks(W).mean(axis=0), lambda W: np.diff(risks(W), axis=0)[0]


def _covariates(rng: np.random.Generator, d: int) -> Covariates:
    """Normal variables that share two factors, each then given a margin of its own."""
    loadings = rng.uniform(-1, 1, (2, d)) * rng.uniform(0, 0.7)
    margins: tuple[Callable[[Floats, float], Floats], ...] = (
        lambda z, _: z,
        lambda z, _: ndtr(z),
        lambda z, u: np.exp((0.4 + 0.6 * u) * z),
        lambda z, u: 1.0 * (z < ndtri(0.1 + 0.4 * u)),
        lambda z, u: np.floor(np.exp(0.6 * z + u)),
    )
    kinds = rng.choice(len(margins), d, p=[0.25, 0.15, 0.15, 0.3, 0.15])
    kinds[0], settings = rng.integers(3), rng.random(d)  # one column at least is continuous

    def draw(rng: np.random.Generator, n: int) -> Floats:
        normal = rng.standard_normal((n, 2)) @ loadings
        normal += rng.standard_normal((n, d)) * np.sqrt(1 - (loadings**2).sum(axis=0))
        columns = zip(kinds, normal.T, settings, strict=True)
        return np.column_stack([margins[kind](z, u) for kind, z, u in columns])

    return draw


def _noise(rng: np.random.Generator, prognosis: Function) -> Noise:
    """Normal, heavy-tailed or skewed errors; in half of the studies they grow with the mean."""
    errors: tuple[Callable[[np.random.Generator, int], Floats], ...] = (
        lambda rng, n: rng.standard_normal(n),
        lambda rng, n: rng.standard_t(5, n) * np.sqrt(3 / 5),
        lambda rng, n: (rng.gamma(2, size=n) - 2) / np.sqrt(2),
    )
    draw, growth = errors[rng.choice(3, p=[0.5, 0.25, 0.25])], max(rng.uniform(-0.5, 0.5), 0)
    return lambda rng, W: draw(rng, len(W)) * np.exp(growth * prognosis(W).clip(-2, 2))


@dataclass(frozen=True)
class _Functions:
    """Draws functions of the covariates, with mean zero and variance one on the `reference`."""

    rng: np.random.Generator
    reference: Floats

    def of_shape(self, shape: str) -> Function:
        if shape == "constant":
            return lambda W: np.zeros(len(W))
        if shape == "linear":
            return self.linear(int(self.rng.integers(1, 6)))
        return {"subgroup": self.subgroup, "curved": self.curved, "product": self.product}[shape]()

    def linear(self, n_columns: int) -> Function:
        columns = self._columns(n_columns)
        return self.mixed(columns, self.rng.standard_normal(len(columns)))

    def subgroup(self) -> Function:
        """The rows on one side of a threshold, in one column or in each of two."""
        sides = [self._side(column) for column in self._columns(int(self.rng.integers(1, 3)))]
        return self._standardised(lambda W: np.prod([side(W) for side in sides], axis=0))

    def curved(self) -> Function:
        curves = [self._curve(column) for column in self._columns(int(self.rng.integers(1, 3)), 3)]
        return self.mixed(curves, self.rng.standard_normal(len(curves)))

    def product(self) -> Function:
        first, second = self._columns(2)
        shifts = self.rng.normal(0, 0.7, 2)
        return self._standardised(lambda W: (first(W) + shifts[0]) * (second(W) + shifts[1]))

    def mixed(self, parts: list[Function], weights: Floats | list[float]) -> Function:
        return self._standardised(lambda W: np.dot(weights, [part(W) for part in parts]))

    def _columns(self, most: int, fewest_values: int = 2) -> list[Function]:
        """Some standardised columns, which level off at three standard deviations."""
        eligible = [j for j, x in enumerate(self.reference.T) if len(np.unique(x)) >= fewest_values]

        def column(j: int) -> Function:
            standardised = self._standardised(lambda W: np.asarray(W)[:, j])
            return lambda W: standardised(W).clip(-3, 3)

        return [column(j) for j in self.rng.permutation(eligible)[:most]]

    def _side(self, column: Function) -> Function:
        values = column(self.reference)
        cut = np.quantile(values, self.rng.uniform(0.25, 0.75), method="lower")
        cut, is_above = min(cut, values[values < values.max()].max()), self.rng.random() < 0.5
        return lambda W: 1.0 * ((column(W) > cut) == is_above)

    def _curve(self, column: Function) -> Function:
        curve, centre = _CURVES[self.rng.integers(len(_CURVES))], self.rng.uniform(-0.7, 0.7)
        return self._standardised(lambda W: curve(column(W) - centre))

    def _standardised(self, function: Function) -> Function:
        values = function(self.reference)
        mean, spread = values.mean(), values.std() or 1.0
        return lambda W: (function(W) - mean) / spread
