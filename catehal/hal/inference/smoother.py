"""The Bayesian smoother that `selector="auto"` averages with the lasso.

The lasso keeps a term or drops it. This fit shrinks every term by degrees, which suits effects that
are weak, smooth or spread over many covariates. With A the posterior covariance and Λ the prior
precision, the covariance that it reports is

    A (sandwich of the scores) A  +  A Λ A  +  that of one jump, which may not be there

The first part is the noise, robust to unequal variances and clusters. The second is the bias from
shrinkage that the prior expects.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

from catehal.hal.basis.functions import Basis
from catehal.hal.inference.components import make_components
from catehal.hal.inference.shrinkage import Posterior, posterior
from catehal.hal.inference.working_model import WorkingModel, covariance_roots, unit_scores
from catehal.hal.sample import TINY, Sample
from catehal.runtime.arrays import Floats, Ints, Split

MAX_ROWS, MAX_TERMS = 20_000, 700  # it forms its matrix; with more rows there is little to gain
JUMP_ODDS = 0.1  # before seeing the data
JUMP_SIZE = 0.3  # its prior standard deviation, over the noise's


@dataclass(frozen=True)
class Smoother:
    terms: Basis
    coef: Floats
    covariance: Floats
    risk: float  # cross-validated, without the jump


def fit_smoother(
    sample: Sample, subsets: list[tuple[int, ...]], splits: list[Split], noise: float
) -> Smoother | None:
    """`noise` is the variance of y about the truth. None where the smoother does not apply."""
    fits = TINY <= sample.n <= MAX_ROWS and 0 < len(subsets) <= MAX_TERMS
    if not fits or noise <= 1e-6 * sample.variance or sample.variance == 0:
        return None
    parts = make_components(sample, subsets)
    if len(parts.terms) > MAX_TERMS:
        return None
    values, shares = parts.terms.evaluate(sample.x), sample.weights / sample.n
    functions = parts.functions.copy()
    functions[0] = -(values @ shares) @ functions
    z, unit = functions.T @ values, np.sqrt(noise / sample.n)
    y = (sample.y - sample.mean) / unit
    gram, score = (z * shares) @ z.T, z @ (shares * y)
    floor = 0.1 + 3 / parts.n_lines**2  # the fewer the covariates, the more each may matter
    found = posterior(gram, score, parts.sizes, parts.ratios, floor)
    if found is None:
        return None

    constant = np.eye(1, len(values))[0]  # it has no prior, and is orthogonal to the rest
    coef = sample.mean * constant + unit * functions @ found.mean
    whitener = np.vstack([constant, found.whitener @ functions.T])
    model = WorkingModel(np.arange(len(coef)), coef, np.zeros(len(coef)), whitener)
    (sandwich,) = covariance_roots(sample, parts.terms, [model], refit=False, leverage=True)
    bias = unit * np.sqrt(found.precision)[:, None] * (found.whitener.T @ whitener[1:])
    jump, jump_covariance = _jump(sample, parts.terms, values, model, parts.jumps, noise)
    covariance = sandwich.T @ sandwich + bias.T @ bias + jump_covariance
    risk = unit**2 * _held_out_risk(z, y, shares, found, splits)
    return Smoother(parts.terms, coef + jump, covariance, risk)


def _jump(
    sample: Sample, terms: Basis, values: Floats, model: WorkingModel, jumps: Ints, noise: float
) -> tuple[Floats, Floats]:
    """The mean and covariance that the coefficients gain from allowing at most one jump."""
    weighted = values[jumps] * sample.weights / sample.n
    products = weighted @ values.T
    # Each jump, less what the smooth fit would take of it.
    beyond = np.eye(len(terms))[jumps] - products @ model.whitener.T @ model.whitener
    information = np.maximum(np.einsum("kt,kt->k", beyond, products), 1e-12)
    height = weighted @ (sample.y - model.coef @ values) / information
    probe = WorkingModel(model.columns, model.coef, model.shift, beyond)
    chunks = unit_scores(sample, terms, [probe], refit=False, leverage=False)
    robust = sum((scores**2).sum(axis=1) for chunk in chunks for scores in chunk)
    variance = np.maximum(robust / information, noise / sample.n) / information
    kept = JUMP_SIZE**2 * noise / (JUMP_SIZE**2 * noise + variance)
    log_factor = (kept * height**2 / variance + np.log1p(-kept)) / 2
    chance = softmax(np.append(0, log_factor + np.log(JUMP_ODDS / max(len(jumps), 1))))[1:]
    mean = (chance * kept * height) @ beyond
    squares = chance * (kept * variance + (kept * height) ** 2)
    return mean, (beyond.T * squares) @ beyond - np.outer(mean, mean)


def _held_out_risk(
    z: Floats, y: Floats, shares: Floats, found: Posterior, splits: list[Split]
) -> float:
    """Each fold keeps the normal factors of the whole fit, which is right to first order."""
    rows = np.vstack([np.ones(len(y)), z, y]) * np.sqrt(shares)
    whole, loss, weight = rows @ rows.T, 0.0, 0.0
    for train, test in splits:
        absent = np.delete(rows, train, axis=1)
        own = whole - absent @ absent.T
        coef = np.linalg.solve(
            own[:-1, :-1] + np.diag(np.append(0, found.precision)),
            own[:-1, -1] + np.append(0, found.pull),
        )
        loss += float(((np.append(-coef, 1) @ rows[:, test]) ** 2).sum())
        weight += shares[test].sum()
    return loss / weight
