"""The default of format versions 1 and 2, rewritten as today's `Average` with the same answers.

It averaged a window of lasso fits on each of up to five bases (the members), and from version 2 a
smoother. A member had two covariances: a narrow one, and a wide one with a line in every feature.
The files hold them for the regular method; for the others they come from the rows.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.linalg import block_diag

from catehal.hal.basis.functions import Basis, joined
from catehal.hal.basis.guides import Guides
from catehal.hal.inference.average import Average, Covariance, Estimator
from catehal.hal.inference.working_model import covariance_roots, root_of, working_models
from catehal.hal.sample import Sample
from catehal.runtime.arrays import Floats
from catehal.storage.fields import Document


def average_of_five_bases(
    hal: Document, sample: Sample, read_basis: Callable[[Document], Basis]
) -> Average:
    members = [m | m["regular"] | {"terms": read_basis(m["terms"])} for m in hal["members"]]
    smoothers, smoother_weight = [], 0.0
    if smoother := hal.get("smoother"):
        covariances = dict.fromkeys(["narrow", "wide"], smoother["covariance"])
        added = {"terms": read_basis(smoother["terms"]), "shift": 0 * smoother["coef"]}
        smoothers, smoother_weight = [smoother | covariances | added], hal["smoother_weight"]
    terms = joined([part["terms"] for part in members + smoothers])

    def estimator(method: str) -> Estimator:
        undone = method in ("targeted", "relaxed")
        parts, weight = (members, 0.0) if undone else (members + smoothers, smoother_weight)
        weights = np.array([*((1 - weight) * m["weight"] for m in members), weight][: len(parts)])
        coefs, shifts = (block_diag(*(part[key] for part in parts)) for key in ("coef", "shift"))
        if undone:
            coefs += shifts
        share = max(0.5 - weight, 0) * min(1, 10 / max(members[0]["n_lines"], 1))
        share = 1.0 if method == "contrast" else share
        unused = (0, len(terms) - coefs.shape[1])
        shift = np.zeros(coefs.shape[1]) if method == "relaxed" else weights @ shifts
        root = partial(_root, sample, method, parts, weights, coefs, share, unused)
        return Estimator(np.pad(weights @ coefs, unused), np.pad(shift, unused), Covariance(root))

    estimators = {name: estimator(name) for name in ("regular", "targeted", "relaxed", "contrast")}
    return Average(Guides.none(len(sample.x)), terms, estimators, smoother_weight)


def _root(
    sample: Sample,
    method: str,
    parts: list[Document],
    weights: Floats,
    coefs: Floats,
    share: float,
    unused: tuple[int, int],
) -> Floats:
    """The variance within each part, with a `share` from its wide model; then that between them."""
    within = []
    for part, weight in zip(parts, weights, strict=True):
        narrow, wide = part["narrow"], part["wide"]
        if method in ("targeted", "relaxed"):
            narrow, wide = _undone_covariances(sample, part, refit=method == "relaxed")
        within.append(root_of(weight * ((1 - share) * narrow + share * wide)))
    between = np.sqrt(weights)[:, None] * (coefs - weights @ coefs)
    return np.pad(np.vstack([block_diag(*within), between]), ((0, 0), unused))


def _undone_covariances(sample: Sample, member: Document, refit: bool) -> Floats:
    terms, coefs = member["terms"], member["coefs"].copy()
    lines = np.arange(len(terms) - member["n_lines"], len(terms))
    narrow, wide = (working_models(sample, terms, coefs, kept) for kept in (0, np.append(0, lines)))
    for coef, model in zip(coefs, narrow, strict=True):
        coef[model.columns] += model.shift
    deviations = coefs - coefs.mean(axis=0)
    covariances = np.array([deviations.T @ deviations] * 2)
    for covariance, models in zip(covariances, (narrow, wide), strict=True):
        roots = covariance_roots(sample, terms, models, refit, leverage=True)
        for model, root in zip(models, roots, strict=True):
            covariance[np.ix_(model.columns, model.columns)] += root.T @ root
    return covariances / len(coefs)
