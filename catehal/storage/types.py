"""The dataclasses that a design may hold, as plain documents tagged with their type.

The names of types and fields are spelt out, so that renaming one in the code cannot change the
format. A design lists its own fields, as `stored`.
"""

from typing import Any

import pandas as pd
from scipy import sparse

from catehal.designs.arms import TreatmentArms
from catehal.designs.design import Design
from catehal.designs.dose import Dose, Shift, Slope
from catehal.designs.instrument import Instrument, Uptake
from catehal.designs.panel import DifferenceInDifferences
from catehal.effects.average import Effects
from catehal.effects.grouping import ByColumn, Grouping
from catehal.effects.means import Means
from catehal.effects.ratios import ArmMean, UnboundedRatios
from catehal.inputs.arms import Arms
from catehal.inputs.columns import Column
from catehal.inputs.covariates import Covariates
from catehal.inputs.dose import DoseStudy
from catehal.inputs.encoder import Encoder, Feature
from catehal.inputs.follow_up import FollowUp
from catehal.inputs.outcomes import OutcomeFacts
from catehal.inputs.panel import Panel
from catehal.inputs.rows import Rows
from catehal.inputs.sites import Sites
from catehal.inputs.study import Study
from catehal.nuisance.clock import Clock
from catehal.nuisance.hazards import Hazard, Hazards, Timeline
from catehal.pseudo_outcome.dose import DoseScores
from catehal.pseudo_outcome.scales import Link
from catehal.pseudo_outcome.scores import Observation, Scores, SurvivalCurves
from catehal.pseudo_outcome.strata import Strata
from catehal.pseudo_outcome.support import Support
from catehal.pseudo_outcome.truncation import Truncation
from catehal.storage.labels import index_from_document, index_to_document

_DESIGNS: tuple[type[Design], ...] = (
    *(TreatmentArms, Instrument, Uptake, DifferenceInDifferences),
    *(Dose, Slope, Shift),
)
_ROWS = (
    *("covariates", "index", "indexed", "weights"),
    *("clusters", "cluster_labels", "cluster_name", "strata", "column_labels", "stratum_labels"),
)
_TYPES: dict[str, tuple[type, tuple[str, ...]]] = {
    "Arms": (Arms, ("name", "labels")),
    "Clock": (Clock, ("times", "ends", "step", "status", "is_censored")),
    "Column": (Column, ("name", "kind", "levels", "low", "high", "fill", "has_gaps", "has_wild")),
    "Covariates": (Covariates, ("encoder", "values")),
    "DoseScores": (DoseScores, ("study", "knots", "outcome", "chances")),
    "DoseStudy": (DoseStudy, (*_ROWS, "A", "Y", "dose_name", "outcome_name", "outcome_facts")),
    "Encoder": (Encoder, ("columns", "features", "named")),
    "Feature": (Feature, ("column", "role", "level")),
    "FollowUp": (FollowUp, ("time", "status", "horizon", "measure", "event_name", "causes")),
    "Hazard": (Hazard, ("relative", "baseline", "period")),
    "Hazards": (Hazards, ("causes", "censoring", "causes_in_sites")),
    "Observation": (Observation, ("own", "by_arm", "floor")),
    "OutcomeFacts": (OutcomeFacts, ("is_binary", "ends", "least", "is_complete")),
    "Panel": (
        Panel,
        (
            *(*_ROWS, "Y", "start", "last_untreated", "periods", "row_of", "table_index"),
            *("comparison", "anticipation", "has_groups", "treatment_name", "outcome_name"),
        ),
    ),
    "Rows": (Rows, _ROWS),
    "Scores": (
        Scores,
        ("A", "outcome", "truncation", "stand_in", "observation", "timeline", "curves"),
    ),
    "Sites": (Sites, ("names", "levels", "hidden", "is_proposed", "assigned_units")),
    "Study": (
        Study,
        (
            *_ROWS,
            "A",
            "Y",
            "known_propensity",
            "arms",
            "outcome_name",
            "outcome_facts",
            "follow_up",
            "sites",
        ),
    ),
    "SurvivalCurves": (SurvivalCurves, ("times", "estimate", "covariance")),
    "Timeline": (Timeline, ("clock", "hazards", "floor")),
    "Truncation": (Truncation, ("propensity", "untruncated", "bounds", "n_truncated")),
    # What a model without rows remembers.
    "ArmMean": (ArmMean, ("link", "mean", "std_error", "size", "event")),
    "ByColumn": (ByColumn, ("position", "tops", "of_missing")),
    "Effects": (
        Effects,
        ("means", "supports", "sizes", "index", "seed", "limit", "is_ratio", "other"),
    ),
    "Grouping": (Grouping, ("labels", "codes", "key")),
    "Link": (Link, ("low", "high")),
    "Means": (Means, ("estimate", "sandwich", "allowance", "dof")),
    "Strata": (Strata, ("column", "starts", "is_level", "support", "side_names")),
    "Support": (Support, ("rows", "size", "floor", "chance", "hidden_variance")),
    "UnboundedRatios": (UnboundedRatios, ("applies", "control", "treated")),
    **{design.kind: (design, design.stored) for design in _DESIGNS},
}
_NAMES = {kind: name for name, (kind, _) in _TYPES.items()}


def packed(value: Any) -> Any:
    if isinstance(value, pd.Index):
        return {"$type": "Index", "index": index_to_document(value)}
    if isinstance(value, sparse.csr_array):
        return {"$type": "Matrix", "entries": value.toarray()}
    if isinstance(value, tuple | list):
        return [packed(item) for item in value]
    if (name := _NAMES.get(type(value))) is None:
        return value
    return {"$type": name} | {field: packed(getattr(value, field)) for field in _TYPES[name][1]}


def unpacked(document: Any) -> Any:
    """Return the value that a document holds. Sequences come back as tuples."""
    if isinstance(document, list):
        return tuple(map(unpacked, document))
    if not isinstance(document, dict) or "$type" not in document:
        return document
    if document["$type"] == "Index":
        return index_from_document(document["index"])
    if document["$type"] == "Matrix":
        return sparse.csr_array(document["entries"])
    kind, fields = _TYPES[document["$type"]]
    return kind(**{field: unpacked(document[field]) for field in fields})
