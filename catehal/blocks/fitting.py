"""A fit to a Dask frame: layers 1 and 2 in each block, and layer 3 over them all."""

import math
import re
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import dask
import numpy as np
import pandas as pd
from dask.delayed import delayed

from catehal.analysis import Analysis, Elsewhere, analyse, check_modifiers
from catehal.blocks.allocator import memory_reused
from catehal.blocks.labels import fingerprint
from catehal.blocks.pilot import found_in, read_pilot
from catehal.blocks.source import Layout, Source, dealing_seed
from catehal.blocks.store import current_client, store_of
from catehal.blocks.together import remember_together
from catehal.designs.arms import as_arms, check_arms, score_arms
from catehal.designs.design import Design, Scored
from catehal.designs.plan import Plan
from catehal.effects.average import averages, check_one_population, means_of_arms
from catehal.effects.conditional import intervals_on
from catehal.effects.grouping import MAX_GROUPS
from catehal.effects.groups import groups_by
from catehal.hal.inference.intervals import Request
from catehal.inputs.covariates import Covariates
from catehal.inputs.encoder import make_encoder
from catehal.inputs.frames import as_table, is_dask_frame
from catehal.inputs.options import check_whole, child_seed
from catehal.inputs.outcomes import OutcomeOptions
from catehal.inputs.study import Study, read_study
from catehal.inputs.vectors import read_numbers
from catehal.pseudo_outcome.populations import TARGETS
from catehal.pseudo_outcome.scales import SCALES
from catehal.runtime.arrays import Floats
from catehal.runtime.notices import BLOCK_SIZE, Notice, Option, as_notice, collected_notices, listed
from catehal.runtime.parallel import one_thread
from catehal.runtime.progress import progress_bar

_PILOT_SEED = 0  # the encoding is the data's alone, as it is in memory
BLOCK_ROWS, BLOCK_CELLS = 500_000, 10_000_000
_FIGURES = re.compile(r"-?\d[\d,.]*(e[-+]\d+)?|(?<=row)s")


def block_rows(n_features: int) -> int:
    """The size of a block. It never depends on the cluster, so neither does the result."""
    setting = dask.config.get("catehal.block_rows", None)
    if setting is None:
        return min(BLOCK_ROWS, BLOCK_CELLS // max(n_features, 1))
    return check_whole("catehal.block_rows", setting, 100)


@dataclass(frozen=True)
class _Recipe:
    layout: Layout
    outcome: OutcomeOptions
    outline: Study
    plan: Plan
    n_blocks: int
    n_jobs: int | None
    unit_weight: float  # the user's weights are divided by this


@dataclass(frozen=True)
class _Block:
    scored: Scored
    fingerprint: int


def fit_frame(
    arguments: dict[str, Any],
    outcome: OutcomeOptions,
    plan_for: Callable[[Study], Plan],
    n_jobs: int | None,
    verbose: Any,
) -> Analysis | dict[str, Any]:
    """The analysis; or, if one block would hold every row, the `arguments` in memory."""
    source = Source(arguments)
    most = block_rows(len(source.layout.columns_of("W")))
    if source.n <= most:
        return source.in_memory()
    pilot, unit = read_pilot(source, outcome, _PILOT_SEED, most)
    n_blocks = math.ceil(source.n / block_rows(len(pilot.covariates.encoder.features)))
    if n_blocks == 1:
        return source.in_memory()
    plan = plan_for(pilot)
    _refuse_what_blocks_would_split(arguments, source.n)
    threads = n_jobs if current_client() is None else 1
    recipe = _Recipe(source.layout, outcome, pilot.outline(), plan, n_blocks, threads, unit)
    shared, dealt = delayed(recipe, traverse=False), source.deal(n_blocks, dealing_seed(plan.seed))
    tasks = [delayed(_fit_block)(shared, number, rows) for number, rows in enumerate(dealt)]
    with progress_bar(verbose, n_blocks, "Fitting", "block") as bar:
        fitted = store_of(tasks, bar.update)
    outlines, censuses = zip(*fitted.each(_report), strict=True)
    census, first = _combined(list(censuses)), as_arms(outlines[0].design)
    if len({each.design.rows.clusters is None for each in outlines}) > 1:
        template = "Sites are so small that some blocks took them for clusters. Raise {size}."
        raise ValueError(Notice("small_sites_in_blocks", template, size=BLOCK_SIZE))
    study = replace(recipe.outline, clusters=first.study.clusters)
    scored = replace(
        outlines[0],
        design=replace(first, study=study),
        notices=merged_notices(map(as_notice, each.notices) for each in outlines),
        record=outlines[0].record | {"blocks": census},
    )
    elsewhere = Elsewhere(
        blocks=fitted.map(_design),
        pilot=replace(pilot, covariates=pilot.covariates.without_raw()),
        origin=(fitted, {name: arguments[name] for name in ("Y", "groups")}),
    )
    encoder = pilot.covariates.select(plan.modifiers, pilot.counted).encoder
    modifiers = Covariates(encoder, np.zeros((len(plan.modifiers), 0)))
    with progress_bar(verbose, len(plan.arms), "Adding up", "step") as bar, one_thread():
        analysis = analyse(scored, modifiers, plan, bar.update, elsewhere)
        _remember(analysis)
        bar.update()
    return analysis


def _refuse_what_blocks_would_split(arguments: dict[str, Any], n: int) -> None:
    if arguments["strata"] is not None:
        raise ValueError(
            Notice(
                "strata_in_blocks",
                "{strata} cannot be used in a fit of several blocks, since a stratum's units would "
                "lie in different ones. Raise {size} to {n:,} or more, so that one block holds "
                "every row; or leave {strata} out, which errs towards wide intervals, and give "
                "each primary unit a label of its own.",
                strata=Option("strata"),
                size=BLOCK_SIZE,
                n=n,
            )
        )
    if is_dask_frame(arguments["sites"]):
        raise ValueError(
            Notice(
                "sites_in_blocks",
                "{sites} cannot be used in a fit of several blocks, which would split them. Raise "
                "{size} to {n:,} or more; or make the site a covariate and pass it as {groups}.",
                sites=Option("sites"),
                groups=Option("groups"),
                size=BLOCK_SIZE,
                n=n,
            )
        )


def _remember(analysis: Analysis) -> None:
    """Ask the questions whose answers must outlive the rows."""
    profile = analysis.pilot.covariates.values[analysis.positions, :1]
    with collected_notices():  # whoever asks again is warned then
        for pair in analysis.pairs():
            intervals_on(pair, profile, Request())
    questions: list[Callable[[Analysis], Any]] = []
    for target in TARGETS:
        with suppress(ValueError):
            check_one_population(analysis, target)
            questions.append(partial(means_of_arms, target=target))
        for scale in SCALES:
            with suppress(ValueError):
                analysis.design.check_question(scale, target)
                questions.append(partial(averages, target=target, scale=scale))
    for position, column in zip(
        analysis.positions, analysis.modifiers.encoder.columns, strict=True
    ):
        if len(column.levels) + column.has_gaps <= MAX_GROUPS:
            questions.append(partial(_averages_by, position))
    remember_together(analysis, questions)


def _averages_by(position: int, analysis: Analysis) -> None:
    averages(analysis, grouping=groups_by(analysis, position))


def _fit_block(recipe: _Recipe, number: int, rows: pd.DataFrame) -> _Block:
    arguments = recipe.layout.arguments(rows)
    plan = replace(recipe.plan, seed=child_seed(recipe.plan.seed, 21, number))
    place = f"one of {recipe.n_blocks:,} random blocks, of {len(rows):,} rows"
    with found_in(place), one_thread(), memory_reused():
        study = _read_block(recipe, arguments)
        plan = plan.sized_for(study)
        check_arms(study, plan)
        check_modifiers(study, plan)
        scored = score_arms(study, plan, plan.cross_fitting(recipe.n_jobs, lambda: None))
    design = as_arms(scored.design)
    weights = design.study.counted.astype(float)  # on one scale for all the blocks
    if (given := arguments["sample_weight"]) is not None:
        weights *= read_numbers(given.squeeze(), "sample_weight") / recipe.unit_weight
    facts = replace(recipe.outline.outcome_facts, is_complete=study.is_complete)
    design = replace(design, study=replace(design.study, weights=weights, outcome_facts=facts))
    scored = replace(scored, design=design, record=scored.record | {"cv": plan.n_folds})
    return _Block(scored, fingerprint(arguments["Y"]))


def _design(block: _Block) -> Design:
    return block.scored.design


def _read_block(recipe: _Recipe, arguments: dict[str, Any]) -> Study:
    """Read a block with the pilot's levels, ranges and fills, so that a new row means the same to
    each block.
    """
    study = read_study(**arguments, outcome_options=recipe.outcome)
    labels = recipe.outline.arms.labels
    if absent := [label for label in labels if label not in study.arms.labels]:
        raise ValueError(
            Notice(
                "rare_arm",
                "The arm {arms} is too rare for every block to have some of it. If it is a stray "
                "code, correct it; otherwise raise {size}.",
                arms=listed(absent),
                size=BLOCK_SIZE,
            )
        )
    shared, table = (
        recipe.outline.covariates.encoder,
        as_table(arguments["W"], "W", allow_vector=True),
    )
    values = shared.read(table, "CATEEstimator")
    encoder = make_encoder(list(shared.columns), values, study.counted, shared.named)
    return replace(
        study,
        covariates=Covariates(encoder, values, table.frame),
        A=np.array([labels.index(label) for label in study.arms.labels])[study.A],
        arms=replace(study.arms, labels=labels),
        known_propensity=_reordered(study, labels),
    )


def _reordered(study: Study, labels: tuple[Any, ...]) -> Floats | None:
    if study.known_propensity is None:
        return None
    return study.known_propensity[:, [study.arms.labels.index(label) for label in labels]]


def _report(block: _Block) -> tuple[Scored, dict[str, Any]]:
    """What a block sends back at once: its outline, and its part of the census."""
    design = as_arms(block.scored.design)
    study, truncation = design.study, design.scores.truncation
    propensity = truncation.untruncated[study.counted]
    census = {
        "number": 1,
        "rows": study.n,
        "rows_by_arm": np.bincount(study.A[study.counted], minlength=study.n_arms),
        "clusters": 0 if study.clusters is None else len(np.unique(study.units[study.counted])),
        "truncated": truncation.n_truncated,
        "least_propensity": propensity.min(axis=0),
        "most_propensity": propensity.max(axis=0),
        "least_weight": study.weights[study.counted].min(),
        "most_weight": study.weights.max(),
    }
    return replace(block.scored, design=design.outline()), census


def _combined(censuses: list[dict[str, Any]]) -> dict[str, Any]:
    """The census of all the rows, as plain values."""
    ways: dict[str, Any] = {"least": np.min, "most": np.max}
    return {
        name: ways.get(name.split("_")[0], np.sum)(
            [each[name] for each in censuses], axis=0
        ).tolist()
        for name in censuses[0]
    }


def merged_notices(by_block: Iterable[Iterable[Notice]]) -> list[Notice]:
    """One of each, though every block puts its own figures into it."""
    alike: dict[str, list[Notice]] = {}
    blocks = list(by_block)
    for notices in blocks:
        for words, notice in {_FIGURES.sub("", str(one)): one for one in notices}.items():
            alike.setdefault(words, []).append(notice)
    template = "{first} (In {n:,} of {n_blocks:,} blocks; any figures are for one of them.)"
    return [
        Notice(
            f"{first.kind}_in_blocks",
            template,
            first.about,
            first=first,
            n=1 + len(others),
            n_blocks=len(blocks),
        )
        for first, *others in alike.values()
    ]
