"""Documents of earlier format versions, rewritten in today's."""

from typing import Any

import numpy as np

from catehal.inputs.outcomes import facts_of
from catehal.runtime.arrays import Floats
from catehal.storage.fields import Document
from catehal.storage.types import packed, unpacked


def migrated(document: Document) -> Document:
    if document["version"] < 3:
        document = _from_two_arms(document)
    return _as_design(document) if document["version"] < 4 else document


def _as_design(document: Document) -> Document:
    """Up to version 3 there was one design, and its parts were not tagged with their types."""

    def tagged(name: str, part: Document | None, **more: Any) -> Document | None:
        return None if part is None else {"$type": name, **part, **more}

    def each(name: str, parts: list[Document]) -> list[Document | None]:
        return [tagged(name, part) for part in parts]

    study, scores, covariates = (document[name] for name in ("study", "scores", "covariates"))
    encoder = {
        "columns": each("Column", covariates["columns"]),
        "features": each("Feature", covariates["features"]),
        "named": covariates["named"],
    }
    follow_up = tagged("FollowUp", study["follow_up"], causes=[])
    if follow_up is not None:
        follow_up["status"] = follow_up["event"].astype(np.int64)
    facts = facts_of(study["Y"], study["weights"] > 0, unpacked(follow_up))
    design = {
        "$type": "arms",
        "has_automatic_bounds": document["record"]["propensity_bounds"] == "auto",
        "study": tagged(
            "Study",
            study,
            covariates=tagged("Covariates", covariates, encoder=tagged("Encoder", encoder)),
            index=tagged("Index", {"index": study["index"]}),
            arms=tagged("Arms", study["arms"]),
            follow_up=follow_up,
            outcome_facts=packed(facts),
            strata=None,
            column_labels=[],
            stratum_labels=[],
            sites=None,
        ),
        "scores": tagged(
            "Scores",
            scores,
            A=study["A"],
            truncation=tagged("Truncation", scores["truncation"]),
            observation=tagged("Observation", scores["observation"]),
            timeline=None,
            curves=tagged("SurvivalCurves", scores["curves"]),
        ),
    }
    features = each("Feature", document["modifiers"]["features"])
    return document | {
        "design": design,
        "record": document["record"] | {"keeps_differences": True},
        "modifiers": document["modifiers"] | {"features": features},
    }


def _from_two_arms(document: Document) -> Document:
    """Versions 1 and 2 held two arms, the treated arm's propensity alone, and one regression."""
    study, scores, hal, record = (document[name] for name in ("study", "scores", "hal", "record"))
    arms, known, (low, high) = study["arms"], study["known_propensity"], scores["bounds"]
    propensity = _both_arms(scores["propensity"])
    settings = record["hal"] | {"seed": hal["seed"]}
    added = {"missing_outcome": "refuse", "recalibrated": False, "undersmoothed": False}
    return document | {
        "record": record | added | {"fixed_effects": [], "site_columns": [], "auxiliary": []},
        "study": study
        | {
            "arms": {"name": arms["name"], "labels": [arms["control"], arms["treated"]]},
            "known_propensity": None if known is None else _both_arms(known),
            "cluster_labels": [],
            "cluster_name": "",
            "follow_up": None,
        },
        "scores": {
            "outcome": scores["outcome"],
            "stand_in": np.tile(study["Y"], (len(propensity), 1)),
            "truncation": {
                "propensity": propensity,
                "untruncated": propensity.mean(axis=0),  # it was not kept
                "bounds": np.array([[1 - high, 1 - low], [low, high]]),
                "n_truncated": scores["n_bounded"],
            },
            **dict.fromkeys(["observation", "curves"]),
        },
        "arms": [0, 1],
        "modifiers": {"positions": hal["positions"], "features": hal["features"]},
        "settings": settings | {"cv": 10 if settings["cv"] == "custom" else settings["cv"]},
        "regressions": [hal],
    }


def _both_arms(treated: Floats) -> Floats:
    return np.stack([1 - treated, treated], axis=-1)
