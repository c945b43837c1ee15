"""What is kept of one regression on the effect modifiers."""

from functools import partial

import numpy as np

from catehal.hal.basis.functions import Basis
from catehal.hal.basis.guides import Guides
from catehal.hal.fit import HALFit, make_sample, no_path
from catehal.hal.inference.average import Average, Covariance, Estimator
from catehal.hal.sample import Sample, Whole
from catehal.hal.solver.path import Path
from catehal.inputs.covariates import Covariates
from catehal.inputs.rows import Rows
from catehal.runtime.arrays import Floats
from catehal.storage.fields import Document, Fields
from catehal.storage.five_bases import average_of_five_bases
from catehal.storage.notices import notice_from_document, notice_to_document
from catehal.storage.types import packed, unpacked

_FIELDS = Fields(
    {
        Basis: ("factors", "terms"),
        Estimator: ("coef", "shift"),
        Guides: ("knots", "slopes", "quantiles", "values"),
        Path: ("lambdas", "used", "coef", "cv_risk", "violation"),
        Whole: ("n", "n_units", "dof"),
    }
)
_pack, _unpack = _FIELDS.pack, _FIELDS.unpack


def fit_to_document(fit: HALFit, study: Rows) -> Document:
    rows, (weights, response) = np.flatnonzero(study.counted), np.zeros((2, study.n))
    if study.clusters is not None:
        rows = rows[np.argsort(study.clusters[rows], kind="stable")]
    weights[rows], response[rows] = fit.sample.weights, fit.sample.y
    return {
        "weights": weights,
        "response": response,
        "seed": fit.seed,
        "path": _pack(fit.path, basis=_pack(fit.path.basis)),
        **_average_to_document(fit.average),
    }


def bare_fit_to_document(fit: HALFit) -> Document:
    """Return the document of a fit that holds no rows."""
    return {
        "encoder": packed(fit.encoder),
        "sizes": _pack(fit.sample.whole),
        "seed": fit.seed,
        "notices": list(map(notice_to_document, fit.notices)),
        **_average_to_document(fit.average),
    }


def bare_fit_from_document(hal: Document, record: Document) -> HALFit:
    encoder, none = unpacked(hal["encoder"]), np.zeros(0)
    d = len(encoder.features)
    sample = Sample(np.zeros((d, 0)), none, none, whole=_unpack(Whole, hal["sizes"]))
    notices = [notice_from_document(notice, record) for notice in hal["notices"]]
    return HALFit(encoder, sample, _average_from_document(hal, d), no_path, hal["seed"], notices)


def _average_from_document(hal: Document, n_features: int) -> Average:
    guides = _unpack(Guides, hal["guides"])
    terms = _basis(hal["terms"], len(guides.extend(np.zeros((n_features, 1)))))
    covariances = [Covariance(partial(np.asarray, root)) for root in hal["roots"]]
    estimators = {
        name: _unpack(Estimator, stored, covariance=covariances[stored["root"]])
        for name, stored in hal["estimators"].items()
    }
    return Average(guides, terms, estimators, hal["smoother_weight"])


def _average_to_document(average: Average) -> Document:
    covariances = list(dict.fromkeys(each.covariance for each in average.estimators.values()))
    return {
        "guides": _pack(average.guides),
        "terms": _pack(average.terms),
        "roots": [covariance.root for covariance in covariances],
        "estimators": {
            name: _pack(estimator, root=covariances.index(estimator.covariance))
            for name, estimator in average.estimators.items()
        },
        "smoother_weight": average.smoother_weight,
    }


def fit_from_document(hal: Document, study: Rows, modifiers: Covariates, y: Floats) -> HALFit:
    """`y` is the response of a file that keeps none: it was then the pseudo-outcome itself."""
    y = hal.get("response", y)
    sample = make_sample(modifiers, y, hal["weights"], study.clusters, study.sampling.survey)[0]
    read_basis = partial(_basis, n_features=len(sample.x))
    if "members" in hal:
        average = average_of_five_bases(hal, sample, read_basis)
    else:
        average = _average_from_document(hal, len(sample.x))
    path = _unpack(Path, hal["path"], basis=read_basis(hal["path"]["basis"]))
    return HALFit(modifiers.encoder, sample, average, path, hal["seed"])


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
