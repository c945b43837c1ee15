"""A regression that is added up over blocks is the regression of all their rows at once."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from dask.delayed import delayed

from catehal.blocks.store import store_of
from catehal.hal.fit import fit_sample, learn_aids, make_sample
from catehal.hal.inference.intervals import Request, intervals
from catehal.hal.sample import Sample
from catehal.hal.settings import Settings
from catehal.inputs.covariates import learn_covariates
from catehal.inputs.frames import as_table

N = 1200


def thirds(block):
    """Folds that are the same whether or not the rows are cut at multiples of 30."""
    fold = np.arange(block.n) // 10 % 3
    return [(np.flatnonzero(fold != k), np.flatnonzero(fold == k)) for k in range(3)]


@pytest.mark.parametrize("is_clustered", [False, True])
def test_unequal_blocks_give_the_fit_of_their_union(is_clustered):
    rng = np.random.default_rng(0)
    x, weights = rng.uniform(size=(3, N)), rng.uniform(1, 3, N) * np.linspace(1, 4, N)
    clusters = np.arange(N) // 5 if is_clustered else None
    y = np.sin(5 * x[0]) + 8 * (x[1] - 0.5) * (x[2] - 0.5) + rng.normal(size=N)
    y += rng.normal(size=N // 5).repeat(5) * is_clustered
    covariates = learn_covariates(as_table(pd.DataFrame(x.T), "W"), weights > 0)
    whole, rows = make_sample(covariates, y, weights, clusters)
    aids = learn_aids(whole, rows, Settings(), (x[0] + x[1], 3 * x[[2]]), 0.1 + x[0] / 2)

    def block(rows):
        labels = None if clusters is None else clusters[rows]
        sample = make_sample(covariates.take(rows), y[rows], weights[rows], labels)[0]
        return replace(sample, weights=weights[rows])

    tasks = [delayed(block)(rows) for rows in np.split(np.arange(N), [150, 750])]
    spread = Sample.of_blocks(store_of(tasks, lambda: None))
    fits = [fit_sample(covariates.encoder, s, Settings(), aids, thirds) for s in (whole, spread)]
    expected, added = (intervals(fit, x[:, :50], Request(conservative=True), None) for fit in fits)
    pd.testing.assert_frame_equal(added, expected, rtol=1e-5)
