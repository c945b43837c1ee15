"""The dose's distribution given the covariates, as a tilt of its distribution in the whole study.

    g(a | W) = ḡ(a) Σ_k h_k(a) p_k(W) / H_k          log p_k(W) = c_k + b_k' Θ f(W) + a normaliser

ḡ is the doses' own empirical distribution, so skew, bounds and heaps on round numbers need no
model. h_k are the knots' hats and H_k their means. The shapes b move, widen and skew the
distribution. The features f come from three cross-fitted learners: of the dose's normal score, of
that one's absolute error, and of the chance of the commonest dose. One more is the outcome model's
prognosis, which is thus balanced even where those learners are wrong. So are the terms on which the
dose plainly depends: see `nuisance.undersmoothing`. Θ has a standard normal prior, and is fitted by
maximum likelihood, which also recalibrates the learners.
"""

from functools import lru_cache, partial
from typing import Any

import numpy as np
from scipy.optimize import minimize
from scipy.special import logit, ndtri, softmax

from catehal.inputs.dose import DoseStudy
from catehal.nuisance.cross_fit import CrossFitting, Nuisances
from catehal.nuisance.dose_knots import hats
from catehal.nuisance.dose_models import mean_model
from catehal.nuisance.undersmoothing import undersmoothed_mean
from catehal.runtime.arrays import Floats, chunks

_SPREAD_RANGE = 1 / 3, 3  # of a row's predicted spread, over the mean one
_LEAST_SPREAD = 0.05  # in normal scores; the knots could not resolve less
_SUREST = 1e-4  # the nearest that the chance of the heap is taken to be to 0 or 1
_PRIOR_ON_LEVELS = 0.01  # the precision of c about log H
_SETTLED = 0.01  # the largest gradient that is left, in units of its sampling error


def n_density_models(study: DoseStudy) -> int:
    return 2 if study.heap is None else 3


def fit_density(
    study: DoseStudy, knots: Floats, outcome: Floats, learner: Any, fitting: CrossFitting
) -> tuple[Floats, Nuisances]:
    """p_k(W), (rows, knots), and the learners behind it.

    `outcome` is Q at the knots, and `learner` is None for the default.
    """
    score, off_heap = normal_score(study), study.is_off_heap
    models = [partial(mean_model, "propensity", learner, score, off_heap)]
    if study.heap is not None:
        models.append(partial(mean_model, "heap", learner, ~off_heap, study.counted))
    nuisances = fitting.run(study, [*models])
    location = nuisances.predictions["propensity"].mean(axis=0)
    location = undersmoothed_mean(study, score, location, off_heap)
    error = np.abs(score - location)
    nuisances |= fitting.run(study, [partial(mean_model, "spread", learner, error, off_heap)])

    typical = max(np.average(error, weights=study.weights * off_heap), _LEAST_SPREAD)
    spread = np.clip(nuisances.predictions["spread"].mean(axis=0) / typical, *_SPREAD_RANGE)
    precision = 1 / (np.pi / 2 * (typical * spread) ** 2)  # as for a normal error
    features = [location * precision, precision, location / typical, location**2 / typical]
    hat, variance = hats(knots, study.A), np.cov(study.Y, aweights=study.weights, ddof=0)
    features.append(outcome @ (study.weights @ hat) / (study.n * np.sqrt(variance)))
    if study.heap is not None:
        on_heap = nuisances.predictions["heap"].mean(axis=0)
        on_heap = undersmoothed_mean(study, ~off_heap, on_heap, study.counted)
        features.append(logit(on_heap.clip(_SUREST, 1 - _SUREST)))
    centred = np.column_stack(features) - np.average(features, axis=1, weights=study.weights)
    return _tilt(hat, _shapes(study, knots), centred, study.weights), nuisances


def normal_score(study: DoseStudy) -> Floats:
    """Each row's dose, on the scale on which the doses off the heap are standard normal."""
    return ndtri(_ranks(study, study.A))


def _ranks(study: DoseStudy, doses: Floats) -> Floats:
    """Mid-ranks among the doses off the heap, strictly between 0 and 1."""
    ordered = np.sort(study.A[study.counted & study.is_off_heap])
    below, up_to = (np.searchsorted(ordered, doses, side=side) for side in ("left", "right"))
    return (below + up_to + 1) / (2 * len(ordered) + 2)


def _shapes(study: DoseStudy, knots: Floats) -> Floats:
    """b, (knots, shapes): the normal score and its square, three waves in the rank, the jumps."""
    rank = _ranks(study, knots)
    score = ndtri(rank)
    shapes = np.column_stack([score, (score**2 - 1) / 2, np.cos(np.pi * np.outer(rank, [1, 2, 3]))])
    return np.hstack([shapes * (knots != study.heap)[:, None], knots[:, None] == study.jumps])


def _tilt(hat: Any, shapes: Floats, features: Floats, weights: Floats) -> Floats:
    """p_k(W) at the posterior mode. The parameters are c - log H, and then Θ row by row."""
    (n_knots, n_shapes), n_features = shapes.shape, features.shape[1]
    shares = weights @ hat / weights.sum()
    weights = weights * weights.sum() / (weights @ weights)  # they sum to the effective n
    prior = np.append(np.full(n_knots, _PRIOR_ON_LEVELS), np.ones(n_shapes * n_features))
    # Knot k's linear predictor is (1, f)' loadings[k] parameters.
    terms = np.column_stack([np.ones(len(features)), features])
    loadings = np.zeros((n_knots, 1 + n_features, len(prior)))
    loadings[:, 0, :n_knots] = np.eye(n_knots)
    loadings[:, 1:, n_knots:] = [np.kron(shape, np.eye(n_features)) for shape in shapes]

    def chances(parameters: Floats, rows: slice) -> Floats:
        return softmax(np.log(shares) + terms[rows] @ (loadings @ parameters).T, axis=1)

    def mean_slopes(p: Floats, rows: slice) -> Floats:
        """The linear predictor's gradient, averaged over knots with the chances p."""
        products = (p @ shapes)[:, :, None] * features[rows, None]
        return np.hstack([p, products.reshape(len(p), -1)])

    @lru_cache(maxsize=1)
    def derivatives(point: tuple[float, ...]) -> tuple[float, Floats, Floats]:
        parameters = np.array(point)
        loss, gradient, hessian = prior @ parameters**2 / 2, prior * parameters, np.diag(prior)
        for rows in chunks(len(weights), len(prior)):
            p, w = chances(parameters, rows), weights[rows]
            joint = hat[rows].toarray() * np.maximum(p, 1e-300) / shares
            given_dose = joint / joint.sum(axis=1, keepdims=True)
            before, after = mean_slopes(p, rows), mean_slopes(given_dose, rows)
            loss -= w @ np.log(joint.sum(axis=1))
            gradient += w @ (before - after)
            hessian += (after.T * w) @ after - (before.T * w) @ before
            for loading, excess in zip(loadings, (p - given_dose).T * w, strict=True):
                hessian += loading.T @ ((terms[rows].T * excess) @ terms[rows]) @ loading
        return loss, gradient, hessian

    result = minimize(
        lambda parameters: derivatives(tuple(parameters))[:2],
        np.zeros(len(prior)),
        jac=True,
        hess=lambda parameters: derivatives(tuple(parameters))[2],
        method="trust-exact",
        options={"initial_trust_radius": 10.0},
    )
    if np.abs(result.jac).max() > _SETTLED * np.sqrt(weights.sum()):
        raise np.linalg.LinAlgError(f"The dose's density did not converge: {result.message}")
    return chances(result.x, slice(None))
