"""The best convex combination of learners' held-out predictions."""

import numpy as np
from scipy.optimize import minimize_scalar, nnls

from catehal.runtime.arrays import Floats


def squared_loss_weights(residuals: Floats, weights: Floats) -> Floats:
    """Minimise mean(w * (residuals @ mix)²) over mix >= 0 with sum(mix) = 1.

    Adding (sum(mix) - 1)² in place of the constraint changes only the solution's length,
    so non-negative least squares solves it exactly.
    """
    root = np.linalg.qr(residuals * np.sqrt(weights)[:, None], mode="r")
    lengths = np.linalg.norm(root, axis=0)
    if lengths.min() == 0:
        return np.eye(len(lengths))[lengths.argmin()]
    system = np.vstack([root / lengths.min(), np.ones(len(lengths))])
    mix = nnls(system, np.eye(len(system))[-1], maxiter=100 * len(lengths))[0]
    return mix / mix.sum()


def log_loss_weights(likelihoods: Floats, weights: Floats) -> Floats:
    """Minimise -mean(w * log(likelihoods @ mix)) over the same set, by Newton's method.

    Near the current mix, the loss is mean(w * (ratios @ mix - 2)²) / 2 plus a constant, where
    ratios are the learners' likelihoods over the mix's own.
    """

    def loss(mix: Floats) -> float:
        return float(-weights @ np.log(likelihoods @ mix))

    mix = np.full(likelihoods.shape[1], 1 / likelihoods.shape[1])
    for _ in range(100):
        ratios = likelihoods / (likelihoods @ mix)[:, None]
        target = squared_loss_weights(ratios - 2, weights)
        if loss(target) > loss(mix):
            line = minimize_scalar(
                lambda step, a=mix, b=target: loss(a + step * (b - a)), bounds=(0, 1)
            )
            target = mix + line.x * (target - mix)
        moved, mix = np.abs(target - mix).max(), target
        if moved < 1e-7:
            break
    return mix
