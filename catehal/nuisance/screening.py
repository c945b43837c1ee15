"""Choosing among more features than the default learners take, without encoding them all."""

from dataclasses import replace

import numpy as np

from catehal.inputs.covariates import Covariates
from catehal.inputs.encoder import Encoder
from catehal.nuisance.features import MOST_COVARIATES, promise
from catehal.runtime.arrays import Floats, chunks


def is_too_wide(encoder: Encoder) -> bool:
    """Whether it has more features, besides the arm, than the default learners take."""
    return len(encoder.features) > MOST_COVARIATES + 1


def screened(X: Covariates, y: Floats, weights: Floats, classifies: bool) -> Encoder:
    """An encoder of the features with the most `promise`, and of the last: it may be the arm."""
    encoder = X.encoder
    if not is_too_wide(encoder):
        return encoder
    responses = y == np.unique(y)[:, None] if classifies else y[None]
    candidates, promises = encoder.features[:-1], []
    for part in chunks(len(candidates), len(y), least=1):
        x = replace(encoder, features=candidates[part]).encode(X.values)
        promises.append(promise(x, responses, weights))
    best = np.argsort(-np.concatenate(promises), kind="stable")[:MOST_COVARIATES]
    return replace(
        encoder, features=(*(candidates[j] for j in np.sort(best)), encoder.features[-1])
    )
