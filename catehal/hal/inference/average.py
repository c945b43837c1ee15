"""`selector="auto"`: an undersmoothed lasso and a Bayesian smoother, each targeted, and averaged.

Both fits are targeted by a hinge for each imprecise end (`guides`), whose slope has a wide normal
prior. Once the terms are chosen, both see the rows only through one Gram matrix and one score.
With each fit's risk estimated by Mallows' Cp (`ridge`), the smoother's weight p has the odds

    ODDS exp((the lasso's risk - its own) / TEMPERATURE)

The estimate is the weighted mean of the two. With many rows p nears 0 or 1, though the better fit
is still not right. So with q the same weight kept LEAST_SHARE from both, the variance is

    q (the smoother's + its squared distance from the estimate) + (1 - q) (the same for the lasso)

Shrinkage falls wholly on differences. So contrasts, and the methods that undo shrinkage, use the
*relaxed* fit: the smoother with the lasso's terms and every feature's line left unpenalised. Its
sandwich overlooks that those terms were chosen, so its squared distance from the estimate is added.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy.linalg import block_diag
from scipy.special import expit

from catehal.hal.basis.candidates import Layout
from catehal.hal.basis.factors import Factor, Margin
from catehal.hal.basis.functions import Basis, joined
from catehal.hal.basis.guides import Guides, effect_guide
from catehal.hal.basis.screening import MOST_COVARIATES
from catehal.hal.inference.components import N_LEADERS, Components, make_components
from catehal.hal.inference.ridge import Prior, Ridge, RidgeFit
from catehal.hal.inference.shrinkage import normal_factors
from catehal.hal.inference.working_model import sandwiches, scaled_root_of
from catehal.hal.sample import Sample
from catehal.hal.solver.path import UNDERSMOOTHING, Path
from catehal.runtime.arrays import Floats, Ints, chunks
from catehal.runtime.parallel import one_thread

TARGETING = 1 / 3  # the prior standard deviation of a hinge's slope, over the noise's
ODDS, TEMPERATURE = 3.0, 6.0
LEAST_SHARE = 0.15
CURVES_PRIOR = 1.0  # the least prior variance of all the curves together, over the mean of y's
_TOO_FEW = 20  # rows for the smoother, whose weight then grows to the full at twice as many


@dataclass(frozen=True, eq=False)
class Covariance:
    """The covariance of some coefficients.

    It is found only when asked for, since it takes a pass over the rows, which predictions do not
    need.
    """

    find_root: Callable[[], Floats]

    @cached_property
    def root(self) -> Floats:
        # Its digits must not depend on who asks first, nor a product's on whether it was saved.
        with one_thread():
            return np.ascontiguousarray(self.find_root())


@dataclass(frozen=True)
class Estimator:
    """A fitted curve.

    With φ the terms at a point, the estimate is φ' coef, Pn D = φ' shift, and se = |root φ|.
    """

    coef: Floats
    shift: Floats
    covariance: Covariance

    def at(self, values: Floats) -> tuple[Floats, Floats, Floats]:
        """The estimates, their standard errors, and Pn D, for `values` of φ, (terms, points)."""
        std_error = np.linalg.norm(self.covariance.root @ values, axis=0)
        return self.coef @ values, std_error, self.shift @ values


@dataclass(frozen=True)
class Average:
    guides: Guides
    terms: Basis  # of the features and the guides; the constant is first
    estimators: dict[str, Estimator]  # for each method, and for "contrast"
    smoother_weight: float

    def terms_at(self, x: Floats) -> Floats:
        return self.terms.evaluate(self.guides.extend(x))

    def estimate(self, x: Floats, method: str = "regular") -> Floats:
        estimate = np.empty(x.shape[1])
        for rows in chunks(len(estimate), len(self.terms)):
            estimate[rows] = self.estimators[method].coef @ self.terms_at(x[:, rows])
        return estimate

    def without_rows(self) -> "Average":
        """The same with its covariances worked out, so that it holds on to no sample."""
        lazy = dict.fromkeys(each.covariance for each in self.estimators.values())
        done = {covariance: Covariance(partial(np.asarray, covariance.root)) for covariance in lazy}
        estimators = {
            name: replace(estimator, covariance=done[estimator.covariance])
            for name, estimator in self.estimators.items()
        }
        return replace(self, estimators=estimators)


def fit_average(
    sample: Sample, guides: Guides, spare: Guides, path: Path, layout: Layout, additive: bool
) -> Average:
    """An `additive` fit leaves out the guides, which are functions of all the features.

    The `spare` guides target the two fits in the variance, but not in the estimate.
    """
    d, step = len(sample.x), min(path.cv_index + UNDERSMOOTHING, len(path.coef) - 1)
    if len(guides.slopes) and not additive:
        guides = Guides.joined([guides, effect_guide(path.terms, path.coef[step], sample)])
    first_spare, guides = d + len(guides.slopes), Guides.joined([guides, spare])
    guided = sample.mapped(partial(_guided, guides))
    margins = dict(enumerate([] if additive else guided.margins_of(slice(d, None)), start=d))
    in_use = [j for j, (values, _) in margins.items() if len(values) > 1]
    curved = {j: margins[j] for j in in_use if j == d or guides.is_effect[j - d]}
    parts, n_lines = _components(sample, curved, layout)
    hinges = [Factor(j, 1, -np.inf, np.inf, 0, 1) for j in in_use if j not in curved]
    kept = 1 + np.flatnonzero(path.coef[step, 1:])
    hinge_terms = Basis(np.reshape(hinges, (-1, 6)), np.arange(len(hinges))[:, None])
    terms = joined([hinge_terms, parts.terms, path.terms.take(kept)]).with_constant()
    functions = block_diag(np.eye(1 + len(hinges)), parts.functions, np.eye(len(kept)))
    fixed, smooth, lasso = np.split(
        np.arange(functions.shape[1]), np.cumsum([1 + len(hinges), parts.sizes.sum()])
    )
    ridge = Ridge(guided, terms, functions, path.cv_residuals(sample), smooth)

    precision, pull = np.zeros((2, functions.shape[1]))
    precision[fixed[1:]] = 1 / (sample.n * TARGETING**2)
    targets = fixed[: 1 + sum(hinge.covariate < first_spare for hinge in hinges)]
    precision[smooth], pull[smooth] = normal_factors(
        *ridge.likelihood(np.append(targets, smooth)),
        precision[targets],
        parts.sizes,
        CURVES_PRIOR * parts.ratios / max(n_lines, 1),
    )

    # A lasso is least squares on its terms, with a constant pull towards zero on each.
    fitted = ridge.gram[np.ix_(lasso, lasso)] @ path.coef[step, kept] / (ridge.unit or 1)
    pull[lasso] = (fitted - ridge.score[lasso]) / ridge.design_effects[lasso]

    def both_fits(first: Ints) -> list[RidgeFit]:
        each = np.append(first, smooth), np.append(first, lasso)
        return [ridge.fit(Prior(columns, precision[columns], pull[columns])) for columns in each]

    fits = both_fits(targets)
    for_variance = fits if len(targets) == len(fixed) else both_fits(fixed)

    lines = smooth[parts.lines[:n_lines]]
    precision[lines] = np.minimum(precision[lines], 1 / sample.n)  # a row's worth, in case d > n
    pull[lines] = pull[lasso] = 0
    relaxed = ridge.fit(Prior(np.arange(len(pull)), precision, pull))

    weight = _smoother_weight(sample, fits[1].risk - fits[0].risk)
    estimators = _estimators(sample, guides, terms, weight, fits, for_variance, relaxed)
    return Average(guides, terms, estimators, weight)


def _guided(guides: Guides, block: Sample) -> Sample:
    return replace(block, x=guides.extend(block.x))


def _components(
    sample: Sample, guides: dict[int, Margin], layout: Layout
) -> tuple[Components, int]:
    """The smoother's components, and how many of the curves are features'.

    The effect's guide was fitted to y, so a line in it would let the noise escape its shrinkage.
    """
    d, chosen = len(sample.x), sorted(layout.strongest[:MOST_COVARIATES])
    margins = {j: sample.margins[j] for j in chosen if len(sample.margins[j][0]) > 1}
    parts = make_components(
        margins | guides,
        layout.subsets,
        leaders={*guides, *layout.strongest[:N_LEADERS]},
        categories=sample.categories,
        screened=layout.interacting,
        n_rows=sample.n,
        bends_only=guides.keys() - {d},
    )
    return parts, len(margins)


def _smoother_weight(sample: Sample, gain: float) -> float:
    weight = expit(np.log(ODDS) + gain / TEMPERATURE)
    return float(weight * np.clip(sample.size / _TOO_FEW - 1, 0, 1))


def _estimators(
    sample: Sample,
    guides: Guides,
    terms: Basis,
    weight: float,
    fits: list[RidgeFit],
    for_variance: list[RidgeFit],
    relaxed: RidgeFit,
) -> dict[str, Estimator]:
    """Each of the two lists holds the smoother, and then the lasso."""

    def padded(fit: RidgeFit) -> Floats:
        vectors = np.zeros((2, len(terms)))
        vectors[:, fit.model.columns] = fit.model.coef, fit.model.shift
        return vectors

    (smooth, _), (sparse, sparse_shift) = map(padded, fits)
    coef, unshrunk = sparse + weight * (smooth - sparse), padded(relaxed)[0]
    share = float(np.clip(weight, LEAST_SHARE, 1 - LEAST_SHARE))
    weighted = list(zip([share, 1 - share], for_variance, strict=True))
    between = np.array([np.sqrt(q) * (padded(fit)[0] - coef) for q, fit in weighted])
    root = partial(_mixture_root, sample, guides, terms)
    mixture = Covariance(partial(root, weighted, between))
    wide = Covariance(partial(root, [(1.0, relaxed)], 0 * between))
    undone = Estimator(
        unshrunk, np.zeros(len(terms)), Covariance(partial(_plus, wide, unshrunk - coef))
    )
    return {
        "regular": Estimator(coef, (1 - weight) * sparse_shift, mixture),
        "targeted": undone,
        "relaxed": undone,
        "contrast": Estimator(coef, unshrunk - coef, wide),
    }


def _plus(covariance: Covariance, distance: Floats) -> Floats:
    return np.vstack([covariance.root, distance])


def _mixture_root(
    sample: Sample,
    guides: Guides,
    terms: Basis,
    fits: list[tuple[float, RidgeFit]],
    between: Floats,
) -> Floats:
    guided, models = sample.mapped(partial(_guided, guides)), [fit.model for _, fit in fits]
    robust = sandwiches(guided, terms, models, refit=False, leverage=True)
    covariance = between.T @ between
    for (weight, fit), sandwich in zip(fits, robust, strict=True):
        of_fit = fit.robust_share * sandwich + fit.pooled + fit.bias.T @ fit.bias
        covariance[np.ix_(fit.model.columns, fit.model.columns)] += weight * of_fit
    # Terms that few rows touch can have variances that would swamp the others' digits.
    return scaled_root_of(covariance)
