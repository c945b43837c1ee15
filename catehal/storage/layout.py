"""What is kept of an analysis, and under which names."""

import pandas as pd

from catehal.analysis import Analysis
from catehal.hal.settings import Settings
from catehal.inputs.arms import Arms
from catehal.inputs.columns import Column
from catehal.inputs.covariates import Covariates
from catehal.inputs.encoder import Encoder, Feature
from catehal.inputs.outcomes import FollowUp
from catehal.inputs.study import Study
from catehal.pseudo_outcome.scores import Observation, Scores, SurvivalCurves
from catehal.pseudo_outcome.truncation import Truncation
from catehal.storage.fields import Document, Fields
from catehal.storage.labels import index_from_document, index_to_document
from catehal.storage.regression import fit_from_document, fit_to_document

_FIELDS = Fields(
    {
        Arms: ("name", "labels"),
        Column: ("name", "kind", "levels", "low", "high", "fill", "has_gaps", "has_wild"),
        Feature: ("column", "role", "level"),
        FollowUp: ("time", "event", "horizon", "measure", "event_name"),
        Observation: ("own", "by_arm", "floor"),
        Scores: ("outcome", "stand_in"),
        Settings: ("smoothness", "max_degree", "n_knots", "min_support", "cv", "seed"),
        Study: (
            *("indexed", "A", "Y", "weights", "clusters", "known_propensity", "outcome_name"),
            *("cluster_labels", "cluster_name"),
        ),
        SurvivalCurves: ("times", "estimate", "covariance"),
        Truncation: ("propensity", "untruncated", "bounds", "n_truncated"),
    }
)
_pack, _unpack = _FIELDS.pack, _FIELDS.unpack


def to_document(analysis: Analysis) -> Document:
    study, scores, encoder = analysis.study, analysis.scores, analysis.study.covariates.encoder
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
        "study": _pack(
            study,
            arms=_pack(study.arms),
            index=index_to_document(study.index),
            follow_up=_pack(study.follow_up),
        ),
        "scores": _pack(
            scores,
            truncation=_pack(scores.truncation),
            observation=_pack(scores.observation),
            curves=_pack(scores.curves),
        ),
        "learners": analysis.learners.reset_index().to_dict("list"),
        "arms": analysis.arms,
        "modifiers": {
            "positions": analysis.positions,
            "features": [_pack(feature) for feature in analysis.modifiers.encoder.features],
        },
        "settings": _pack(analysis.settings),
        "regressions": [fit_to_document(pair.hal, study) for pair in analysis.pairs()],
    }


def from_document(document: Document) -> Analysis:
    stored, own, scores = document["covariates"], document["study"], document["scores"]
    columns = [_unpack(Column, column) for column in stored["columns"]]

    def covariates(positions: list[int], features: list[Document]) -> Covariates:
        chosen = tuple(columns[j] for j in positions), tuple(_unpack(Feature, f) for f in features)
        whole = positions == list(range(len(columns)))
        values = stored["values"] if whole else stored["values"][positions]
        return Covariates(Encoder(*chosen, stored["named"]), values)

    study = _unpack(
        Study,
        own,
        covariates=covariates(list(range(len(columns))), stored["features"]),
        arms=_unpack(Arms, own["arms"]),
        index=index_from_document(own["index"]),
        follow_up=_unpack(FollowUp, own["follow_up"]),
    )
    analysis = Analysis(
        study=study,
        scores=_unpack(
            Scores,
            scores,
            A=study.A,
            truncation=_unpack(Truncation, scores["truncation"]),
            observation=_unpack(Observation, scores["observation"]),
            curves=_unpack(SurvivalCurves, scores["curves"]),
        ),
        arms=tuple(document["arms"]),
        positions=document["modifiers"]["positions"],
        modifiers=covariates(**document["modifiers"]),
        settings=_unpack(Settings, document["settings"]),
        learners=pd.DataFrame(document["learners"]).set_index(["model", "learner"]),
        notices=document["notices"],
        record=document["record"],
        seed=document["seed"],
    )
    for pair, fit in zip(analysis.pairs(), document["regressions"], strict=True):
        regression = fit_from_document(fit, study, pair.modifiers, pair.pseudo_outcome)
        analysis.cache[pair.fit_key()] = regression
    return analysis
