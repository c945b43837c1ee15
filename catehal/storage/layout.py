"""What is kept of an analysis, and under which names. Format version 1 had no smoother.

The names are spelt out, so that renaming a field in the code cannot change the format.
"""

from typing import Any

import numpy as np
import pandas as pd

from catehal.analysis import Analysis
from catehal.hal.basis.functions import Basis
from catehal.hal.fit import HALFit, make_sample
from catehal.hal.inference.average import Member, Reduced
from catehal.hal.inference.smoother import Smoother
from catehal.hal.solver.path import Path
from catehal.inputs.columns import Column
from catehal.inputs.covariates import Covariates
from catehal.inputs.encoder import Encoder, Feature
from catehal.inputs.study import Study
from catehal.inputs.vectors import Arms
from catehal.pseudo_outcome.scores import Scores
from catehal.storage.labels import index_from_document, index_to_document

Document = dict[str, Any]

_FIELDS: dict[type, tuple[str, ...]] = {
    Arms: ("name", "control", "treated"),
    Basis: ("factors", "terms"),
    Column: ("name", "kind", "levels", "low", "high", "fill", "has_gaps", "has_wild"),
    Feature: ("column", "role", "level"),
    Member: ("shape", "weight", "n_lines", "coefs"),
    Path: ("lambdas", "used", "coef", "cv_risk", "violation"),
    Reduced: ("coef", "shift", "narrow", "wide"),
    Scores: ("outcome", "propensity", "pseudo_outcome", "bounds", "n_bounded"),
    Smoother: ("coef", "covariance", "risk"),
    Study: ("indexed", "A", "Y", "weights", "clusters", "known_propensity", "outcome_name"),
}


def _pack(value: Any, **more: Any) -> Document:
    return {name: getattr(value, name) for name in _FIELDS[type(value)]} | more


def _unpack(kind: type, document: Document, **more: Any) -> Any:
    fields = {name: document[name] for name in _FIELDS[kind]}
    return kind(**{k: tuple(v) if isinstance(v, list) else v for k, v in fields.items()}, **more)


def to_document(analysis: Analysis) -> Document:
    study, hal = analysis.study, analysis.hal
    encoder = study.covariates.encoder
    return {
        "record": analysis.record,
        "seed": analysis.seed,
        "notices": analysis.notices,
        "covariates": {
            "named": encoder.named,
            "columns": [_pack(column) for column in encoder.columns],
            "features": [_pack(feature) for feature in encoder.features],
            "values": study.covariates.values,
        },
        "study": _pack(study, arms=_pack(study.arms), index=index_to_document(study.index)),
        "scores": _pack(analysis.scores),
        "learners": analysis.learners.reset_index().to_dict("list"),
        "hal": {
            "positions": analysis.positions,
            "features": [_pack(feature) for feature in hal.encoder.features],
            "weights": analysis.weights,
            "seed": hal.seed,
            "path": _pack(hal.path, basis=_pack(hal.path.basis)),
            "members": [
                _pack(member, terms=_pack(member.terms), regular=_pack(reduced))
                for member, reduced in zip(hal.members, hal.reduce("regular"), strict=True)
            ],
            "smoother": hal.smoother and _pack(hal.smoother, terms=_pack(hal.smoother.terms)),
            "smoother_weight": hal.smoother_weight,
        },
    }


def from_document(document: Document) -> Analysis:
    stored, hal = document["covariates"], document["hal"]
    columns = [_unpack(Column, column) for column in stored["columns"]]

    def covariates(positions: list[int], features: list[Document]) -> Covariates:
        own = tuple(columns[j] for j in positions), tuple(_unpack(Feature, f) for f in features)
        whole = positions == list(range(len(columns)))
        values = stored["values"] if whole else stored["values"][positions]
        return Covariates(Encoder(*own, stored["named"]), values)

    study = _unpack(
        Study,
        document["study"],
        covariates=covariates(list(range(len(columns))), stored["features"]),
        arms=_unpack(Arms, document["study"]["arms"]),
        index=index_from_document(document["study"]["index"]),
    )
    scores = _unpack(Scores, document["scores"])
    modifiers = covariates(hal["positions"], hal["features"])
    sample = make_sample(modifiers, scores.pseudo_outcome, hal["weights"], study.clusters)[0]
    smoother = hal.get("smoother")
    if smoother is not None:
        smoother = _unpack(Smoother, smoother, terms=_basis(smoother["terms"], len(sample.x)))
    fit = HALFit(
        modifiers.encoder,
        sample,
        _unpack(Path, hal["path"], basis=_basis(hal["path"]["basis"], len(sample.x))),
        [_unpack(Member, m, terms=_basis(m["terms"], len(sample.x))) for m in hal["members"]],
        hal["seed"],
        {"regular": [_unpack(Reduced, member["regular"]) for member in hal["members"]]},
        smoother=smoother,
        smoother_weight=0.0 if smoother is None else hal["smoother_weight"],
    )
    learners = pd.DataFrame(document["learners"]).set_index(["model", "learner"])
    parts = (study, scores, hal["positions"], modifiers, hal["weights"], fit, learners)
    return Analysis(*parts, document["notices"], document["record"], document["seed"])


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
