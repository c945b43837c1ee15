"""What is kept of an analysis, and under which names.

The keys of `model.json`:

- `format`, `version`, `written_by`: `"catehal-model"`, `4`, and the release that wrote it.
- `record`, `seed`, `notices`, `settings`: The fit's options, date, library versions, seed and
  warnings (each a `kind`, a `template` and its `facts`); HAL's settings.
- `design`: The study's rows and its cross-fitted predictions. Each part names its `$type`, whose
  fields `types` lists. Covariates' `values` are (columns, rows), with NaN for gaps, level numbers
  for categories, and days since 1970 for dates.
- `learners`: Each learner's mean weight and risk.
- `arms`, `modifiers`: The arms that the model answers for; the modifiers' `positions` and
  `features`.
- `regressions`: For each arm against the control, and an instrument's two stages: `weights`,
  `response`, the lasso `path`, and the default's `guides`, `terms`, `estimators` and covariance
  `roots`.
- `answers`, `fits`: In place of `regressions`, after a fit in blocks: the tables and the
  regressions that it had made, each under a key. The arrays of rows are empty.

A basis is the two arrays of `Basis`.
"""

from dataclasses import replace

import pandas as pd

from catehal.analysis import Analysis, Elsewhere
from catehal.hal.settings import Settings
from catehal.inputs.covariates import Covariates
from catehal.storage.fields import Document, Fields
from catehal.storage.notices import notice_from_document, notice_to_document
from catehal.storage.regression import (
    bare_fit_from_document,
    bare_fit_to_document,
    fit_from_document,
    fit_to_document,
)
from catehal.storage.types import packed, unpacked

_FIELDS = Fields({Settings: ("smoothness", "max_degree", "n_knots", "min_support", "cv", "seed")})


def _regressed(analysis: Analysis) -> list[Analysis]:
    """The analyses whose regressions are kept. Any other is fitted anew when it is needed."""
    return analysis.pairs() + analysis.parts


def to_document(analysis: Analysis) -> Document:
    return {
        "record": analysis.record,
        "seed": analysis.seed,
        "notices": [notice_to_document(notice) for notice in analysis.notices],
        "design": packed(analysis.design),
        "learners": analysis.learners.reset_index().to_dict("list"),
        "arms": analysis.arms,
        "modifiers": {
            "positions": analysis.positions,
            "features": packed(analysis.modifiers.encoder.features),
        },
        "settings": _FIELDS.pack(analysis.settings),
        **_answers(analysis),
    }


def _answers(analysis: Analysis) -> Document:
    """Return the answers to save.

    With its rows, a model keeps its main regressions. Without, it keeps all that it knows.
    """
    if analysis.elsewhere is None:
        fits = [fit_to_document(pair.hal, analysis.rows) for pair in _regressed(analysis)]
        return {"regressions": fits}
    known = analysis.without_rows().cache.items()
    return {
        "answers": [packed((key, answer)) for key, answer in known if key[0] != "fit"],
        "fits": [(key, bare_fit_to_document(fit)) for key, fit in known if key[0] == "fit"],
    }


def from_document(document: Document) -> Analysis:
    design, positions = unpacked(document["design"]), document["modifiers"]["positions"]
    covariates = design.rows.covariates
    encoder = replace(
        covariates.encoder,
        columns=tuple(covariates.encoder.columns[j] for j in positions),
        features=unpacked(document["modifiers"]["features"]),
    )
    is_whole = positions == list(range(len(covariates.values)))
    analysis = Analysis(
        design=design,
        arms=tuple(document["arms"]),
        positions=positions,
        modifiers=Covariates(
            encoder, covariates.values if is_whole else covariates.values[positions]
        ),
        settings=_FIELDS.unpack(Settings, document["settings"]),
        learners=pd.DataFrame(document["learners"]).set_index(["model", "learner"]),
        notices=[notice_from_document(one, document["record"]) for one in document["notices"]],
        record=document["record"],
        seed=document["seed"],
    )
    if "answers" in document:
        analysis.cache.update(unpacked(document["answers"]))
        for key, fit in document["fits"]:
            analysis.cache[unpacked(key)] = bare_fit_from_document(fit, analysis.record)
        return replace(analysis, elsewhere=Elsewhere())
    for pair, fit in zip(_regressed(analysis), document["regressions"], strict=True):
        regression = fit_from_document(fit, design.rows, pair.modifiers, pair.pseudo_outcome)
        pair.cache[pair.fit_key()] = regression
    return analysis
