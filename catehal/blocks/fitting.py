"""The ordinary fit, run on each block."""

import math
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import dask
import numpy as np
import pandas as pd
from dask.delayed import delayed

from catehal.analysis import analyse, check_modifiers
from catehal.blocks.averages import Average, Tally, tally
from catehal.blocks.groupings import by_column, fingerprint
from catehal.blocks.pilot import found_in
from catehal.blocks.source import Layout, Source
from catehal.blocks.store import Block, OnDisk, OnWorkers, Store, current_client
from catehal.blocks.surfaces import Surface, surface_of
from catehal.designs.arms import check_arms, score_arms
from catehal.designs.plan import Plan
from catehal.inputs.covariates import Covariates
from catehal.inputs.encoder import Encoder, make_encoder
from catehal.inputs.frames import as_table
from catehal.inputs.options import check_whole, child_seed
from catehal.inputs.outcomes import OutcomeOptions
from catehal.inputs.study import Study, read_study
from catehal.inputs.vectors import read_numbers
from catehal.pseudo_outcome.populations import TARGETS
from catehal.runtime.arrays import Floats, Ints
from catehal.runtime.notices import BLOCK_SIZE, Notice, listed
from catehal.runtime.parallel import one_thread

BLOCK_ROWS, BLOCK_CELLS = 500_000, 10_000_000
_FIGURES = re.compile(r"-?\d[\d,.]*(e[-+]\d+)?|(?<=row)s")


def block_rows(n_features: int) -> int:
    """The size of a block. It never depends on the cluster, so neither does the result."""
    setting = dask.config.get("catehal.block_rows", None)
    if setting is None:
        return min(BLOCK_ROWS, BLOCK_CELLS // max(n_features, 1))
    return check_whole("catehal.block_rows", setting, 100)


@dataclass(frozen=True)
class Digest:
    """What a block sends back at once: enough for the commonest questions, and no rows."""

    weight: float
    n: int
    sizes: Ints  # the counted rows in each arm
    n_clusters: int
    propensity_range: Floats  # (2, arms), before truncation
    n_truncated: int
    surfaces: dict[tuple[int, ...], Surface]  # by pair
    tallies: dict[Average, Tally]
    notices: list[Notice]
    record: dict[str, Any]


@dataclass(frozen=True)
class _Recipe:
    layout: Layout
    outcome: OutcomeOptions
    encoder: Encoder
    labels: tuple[Any, ...]
    plan: Plan
    n_blocks: int
    n_jobs: int | None


def n_blocks_for(source: Source, pilot: Study) -> int:
    return math.ceil(source.n / block_rows(len(pilot.covariates.encoder.features)))


def dealing_seed(seed: int) -> int:
    return child_seed(seed, 20)


def fit_blocks(
    source: Source,
    pilot: Study,
    outcome: OutcomeOptions,
    plan: Plan,
    n_jobs: int | None,
    on_block: Callable[[], Any],
) -> tuple[Store, list[Digest]]:
    client, n_blocks = current_client(), n_blocks_for(source, pilot)
    recipe = _Recipe(
        layout=source.layout,
        outcome=outcome,
        encoder=pilot.covariates.encoder,
        labels=pilot.arms.labels,
        plan=plan,
        n_blocks=n_blocks,
        n_jobs=n_jobs if client is None else 1,
    )
    shared = delayed(recipe, traverse=False)
    dealt = source.deal(n_blocks, dealing_seed(plan.seed))
    blocks = [delayed(_fit_block)(shared, number, rows) for number, rows in enumerate(dealt)]
    wanted = [Average(plan.arms, target=target) for target in TARGETS]
    wanted += [replace(average, of_arms=True) for average in wanted]
    wanted += [Average(plan.arms, grouping=by_column(pilot, j)) for j in plan.modifiers]
    if client is None:
        on_disk = OnDisk(blocks, on_block)
        return on_disk, on_disk.ask(partial(_digest, wanted), lambda: None)
    store = OnWorkers(client, blocks)
    try:
        return store, store.ask(partial(_digest, wanted), on_block)
    except BaseException:  # or the workers would go on with the other blocks
        store.release()
        raise


def _fit_block(recipe: _Recipe, number: int, rows: pd.DataFrame) -> Block:
    arguments, plan = recipe.layout.arguments(rows), recipe.plan
    hal = replace(plan.hal, seed=child_seed(plan.hal.seed, 21, number))
    plan = replace(plan, seed=child_seed(plan.seed, 21, number), hal=hal)
    with found_in(f"one of {recipe.n_blocks:,} random blocks, of {len(rows):,} rows"), one_thread():
        study = _read_block(recipe, arguments)
        check_arms(study, plan)
        modifiers = check_modifiers(study, plan)
        scored = score_arms(study, plan, plan.cross_fitting(recipe.n_jobs, lambda: None))
        analysis = analyse(scored, modifiers, plan, lambda: None)
    weights = arguments.get("sample_weight")
    weight = 1.0 if weights is None else read_numbers(weights.squeeze(), "sample_weight").mean()
    return Block(analysis, weight, fingerprint(arguments["Y"]))


def _read_block(recipe: _Recipe, arguments: dict[str, Any]) -> Study:
    """With the pilot's levels, ranges and fills, so that a new row means the same to each block."""
    study = read_study(**arguments, outcome_options=recipe.outcome)
    if absent := [label for label in recipe.labels if label not in study.arms.labels]:
        raise ValueError(
            Notice(
                "rare_arm",
                "The arm {arms} is too rare for every block to have some of it. If it is a stray "
                "code, correct it; otherwise raise {size}.",
                arms=listed(absent),
                size=BLOCK_SIZE,
            )
        )
    shared, table = recipe.encoder, as_table(arguments["W"], "W", allow_vector=True)
    values = shared.read(table, "CATEEstimator")
    encoder = make_encoder(list(shared.columns), values, study.counted, shared.named)
    return replace(
        study,
        covariates=Covariates(encoder, values, table.frame),
        A=np.array([recipe.labels.index(label) for label in study.arms.labels])[study.A],
        arms=replace(study.arms, labels=recipe.labels),
        known_propensity=_reordered(study, recipe.labels),
    )


def _reordered(study: Study, labels: tuple[Any, ...]) -> Floats | None:
    if study.known_propensity is None:
        return None
    return study.known_propensity[:, [study.arms.labels.index(label) for label in labels]]


def _digest(wanted: list[Average], block: Block) -> Digest:
    analysis = block.analysis
    study, truncation = analysis.study, analysis.scores.truncation
    propensity = truncation.untruncated[study.counted]
    return Digest(
        weight=block.weight * study.n,
        n=study.n,
        sizes=np.bincount(study.A[study.counted], minlength=study.n_arms),
        n_clusters=0 if study.clusters is None else len(np.unique(study.clusters[study.counted])),
        propensity_range=np.array([propensity.min(axis=0), propensity.max(axis=0)]),
        n_truncated=truncation.n_truncated,
        surfaces={pair.arms: surface_of(pair) for pair in analysis.pairs()},
        tallies={average: tally(average, block) for average in wanted},
        notices=analysis.notices,
        record=analysis.record,
    )


def merged_notices(by_block: Iterable[list[Notice]]) -> list[Notice]:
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
