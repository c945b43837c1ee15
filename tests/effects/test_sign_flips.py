"""The heterogeneity test against a plain second implementation."""

import itertools

import cheap
import numpy as np
import pandas as pd
import pytest

from catehal.effects import sign_flips


def plain_log_factors(W, scores, weights, clusters, signs):
    """The log of the weighted mean Bayes factor, for each row of signs. W has two columns."""
    residuals = weights * (scores - np.average(scores, weights=weights))
    ranks = [
        np.array([weights[x < value].sum() - weights[x > value].sum() for value in x]) for x in W.T
    ]

    def factor(*functions):
        centred = np.column_stack([f - np.average(f, weights=weights) for f in functions])
        by_cluster = pd.DataFrame(centred * residuals[:, None]).groupby(clusters).sum().to_numpy()
        totals, k = signs @ by_cluster, len(functions)
        squares = np.sum(totals @ np.linalg.inv(by_cluster.T @ by_cluster) * totals, axis=1)
        return (1 + 9 / k) ** (-k / 2) * np.exp(squares * 9 / (2 * (k + 9)))

    lines = np.mean([factor(r) for r in ranks], axis=0)
    curves = np.mean([factor(r, r**2, r**3, r**4) for r in ranks], axis=0)
    return np.log(
        0.3 * lines + 0.25 * curves + 0.25 * factor(*ranks) + 0.2 * factor(np.prod(ranks, 0))
    )


@pytest.mark.filterwarnings("ignore:There are only 14 clusters")
@pytest.mark.parametrize("slope", [0, 0.6])
def test_the_statistic_and_its_p_value_are_those_of_every_flip_of_the_clusters(slope):
    rng, clusters = np.random.default_rng(0), np.repeat(np.arange(14), 40)
    W, A = rng.uniform(-1, 1, (560, 2)), rng.integers(2, size=560)
    Y = slope * A * W[:, 0] + rng.normal(size=14)[clusters] + rng.normal(size=560)
    design = {"propensity": 0.5, "groups": clusters, "sample_weight": rng.uniform(1, 2, 560)}
    model = cheap.estimator().fit(W, A, Y, **design)
    weights = sign_flips._weights(model._analysis, model._analysis.moment())
    signs = np.array(list(itertools.product([1, -1], repeat=14)))
    plain = plain_log_factors(W, model.pseudo_outcomes_, weights, clusters, signs)
    assert sign_flips.evidence(model._analysis).overall[0] == pytest.approx(plain[0], abs=1e-3)
    exact = np.mean(plain >= plain[0] - 1e-9)
    error = np.sqrt(exact * (1 - exact) / sign_flips.N_FLIPS)
    assert model.heterogeneity_test().p_value == pytest.approx(exact, abs=3 * error + 5e-4)
