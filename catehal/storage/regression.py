"""What is kept of one regression on the effect modifiers. Format version 1 had no smoother."""

import numpy as np

from catehal.hal.basis.functions import Basis
from catehal.hal.fit import HALFit, make_sample
from catehal.hal.inference.average import Member, Reduced
from catehal.hal.inference.smoother import Smoother
from catehal.hal.solver.path import Path
from catehal.inputs.covariates import Covariates
from catehal.inputs.study import Study
from catehal.runtime.arrays import Floats
from catehal.storage.fields import Document, Fields

_FIELDS = Fields(
    {
        Basis: ("factors", "terms"),
        Member: ("shape", "weight", "n_lines", "coefs"),
        Path: ("lambdas", "used", "coef", "cv_risk", "violation"),
        Reduced: ("coef", "shift", "narrow", "wide"),
        Smoother: ("coef", "covariance", "risk"),
    }
)
_pack, _unpack = _FIELDS.pack, _FIELDS.unpack


def fit_to_document(fit: HALFit, study: Study) -> Document:
    rows, weights = np.flatnonzero(study.counted), np.zeros(study.n)
    if study.clusters is not None:
        rows = rows[np.argsort(study.clusters[rows], kind="stable")]
    weights[rows] = fit.sample.weights
    return {
        "weights": weights,
        "seed": fit.seed,
        "path": _pack(fit.path, basis=_pack(fit.path.basis)),
        "members": [
            _pack(member, terms=_pack(member.terms), regular=_pack(reduced))
            for member, reduced in zip(fit.members, fit.reduce("regular"), strict=True)
        ],
        "smoother": fit.smoother and _pack(fit.smoother, terms=_pack(fit.smoother.terms)),
        "smoother_weight": fit.smoother_weight,
    }


def fit_from_document(hal: Document, study: Study, modifiers: Covariates, y: Floats) -> HALFit:
    sample = make_sample(modifiers, y, hal["weights"], study.clusters)[0]
    smoother = hal.get("smoother")
    if smoother is not None:
        smoother = _unpack(Smoother, smoother, terms=_basis(smoother["terms"], len(sample.x)))
    return HALFit(
        modifiers.encoder,
        sample,
        _unpack(Path, hal["path"], basis=_basis(hal["path"]["basis"], len(sample.x))),
        [_unpack(Member, m, terms=_basis(m["terms"], len(sample.x))) for m in hal["members"]],
        hal["seed"],
        {"regular": [_unpack(Reduced, member["regular"]) for member in hal["members"]]},
        smoother=smoother,
        smoother_weight=0.0 if smoother is None else hal["smoother_weight"],
    )


def _basis(document: Document, n_features: int) -> Basis:
    """Checked, because the compiled kernels trust their indices."""
    factors, terms = np.asarray(document["factors"], float), np.asarray(document["terms"], np.int64)
    shaped = factors.shape[1:] == (6,) and terms.ndim == 2
    if not (
        shaped
        and np.isin(factors[:, 0], np.arange(n_features)).all()
        and np.isin(factors[:, 1], np.arange(10)).all()
        and terms.max(initial=-1) < len(factors)
    ):
        raise ValueError("a basis refers to a covariate or a factor that is not there")
    return Basis(factors, terms)
