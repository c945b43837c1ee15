"""A model that was fitted in blocks. Its methods answer the estimator's, from all the rows."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from catehal.analysis import Analysis
from catehal.blocks import groupings
from catehal.blocks.averages import Average, Pooled, Tally, log_ratio, pool, tally
from catehal.blocks.dispatch import is_dask_frame
from catehal.blocks.fitting import Digest, dealing_seed, merged_notices
from catehal.blocks.projection import project
from catehal.blocks.source import Layout, Source
from catehal.blocks.store import Block, Question, Store
from catehal.blocks.surfaces import Regression, Surface, surface_of
from catehal.effects.arms import arm_index, level_for_each, stacked, under_arms
from catehal.effects.average import exponentiated, joint_level, within_range
from catehal.effects.curve import _grid, is_grouped
from catehal.effects.means import Means, equality_p_value
from catehal.effects.profiles import _refuse_unseen_change, _warn_of_ignored_change
from catehal.hal.inference.confidence import critical_value, interval_table
from catehal.hal.inference.intervals import Request
from catehal.pseudo_outcome.scales import link_of
from catehal.pseudo_outcome.support import FEW_ROWS
from catehal.runtime.notices import Notice, Option, count, listed, warn
from catehal.runtime.progress import progress_bar


@dataclass(frozen=True)
class PooledModel:
    outline: Analysis  # of the pilot rows: the arms, encoding, record and notices, but no scores
    digests: list[Digest]
    store: Store
    given: dict[str, Any] | None  # the Dask arguments by which rows are dealt and recognised
    verbose: Any
    cache: dict[Any, Any] = field(default_factory=dict)  # shared by `compare`: key it by the arms

    def __reduce__(self) -> Any:
        """A pickle leaves out the user's Dask frame, which may hold all the rows."""
        return PooledModel, (self.outline, self.digests, Store(), None, self.verbose, self.cache)

    @property
    def n(self) -> int:
        return sum(digest.n for digest in self.digests)

    def _ask(self, question: Question, extras: Any = None) -> list[Any]:
        verbose = "auto" if self.verbose else False
        with progress_bar(verbose, len(self.digests), "Pooling", "block") as bar:
            return self.store.ask(question, bar.update, extras)

    def sample(self) -> Analysis:
        """The first block's own analysis, for what cannot be pooled. It says that it is one."""
        if "sample" not in self.cache:
            self.cache["sample"] = self.store.ask(_analysis_of, lambda: None, only_first=True)[0]
        analysis = self.cache["sample"]
        notice = Notice(
            "one_block",
            "This rests on a random sample of {n_sample:,} of the {n:,} rows: one of the "
            "{n_blocks:,} blocks that were fitted. {pooled} use all the rows.",
            n_sample=analysis.study.n,
            n=self.n,
            n_blocks=len(self.digests),
            pooled=Notice(
                "pooled_answers",
                "ate, arm_means, predict_interval, contrast, group_effects, "
                "linear_projection, effect_curve and summary",
            ),
        )
        warn(notice)
        return replace(analysis, arms=self.outline.arms, notices=[notice, *analysis.notices])

    def averages(self, wanted: Average) -> Pooled:
        if wanted not in self.cache:
            if wanted in self.digests[0].tallies:
                self.cache[wanted] = pool([digest.tallies[wanted] for digest in self.digests])
            else:
                self.cache[wanted] = pool(self._ask(partial(tally, wanted)))
        return self.cache[wanted]

    def regression(
        self, arms: tuple[int, ...], scale: str, positions: tuple[int, ...] | None = None
    ) -> Regression:
        key = "regression", arms, scale, positions
        if key not in self.cache:
            if scale == "difference" and positions is None and arms in self.digests[0].surfaces:
                surfaces = [digest.surfaces[arms] for digest in self.digests]
            else:
                surfaces = self._ask(partial(_surface, arms, scale, positions))
                for notice in merged_notices(surface.notices for surface in surfaces):
                    warn(notice)
            weights = np.array([digest.weight for digest in self.digests])
            shares, study = weights / weights.sum(), self.outline.study
            self.cache[key] = Regression.of(surfaces, shares, study, len(arms), scale)
        return self.cache[key]

    def _effects(self, pooled: Pooled, scale: str, means: Means) -> list[Means]:
        """By pair: differences, or the logs of ratios."""
        numbers = range(len(self.outline.arms) - 1)
        if scale == "difference":
            return [pooled.series(k, means) for k in numbers]
        link = link_of(self.outline.study, scale)
        # What the outcome model says of an arm with no events is no evidence.
        means = replace(means, estimate=np.where(pooled.has_events(link), means.estimate, np.nan))
        size = 2 * len(pooled.keys)
        found = [log_ratio(means.take(k * size + np.arange(size)), link) for k in numbers]
        if any(np.isnan(own.estimate).any() for own in found):
            warn(
                Notice(
                    "no_ratio",
                    "An arm has no events (or, for odds, nothing but events), or too few for its "
                    "mean to be told from that, so no ratio is given there. Use {difference}.",
                    difference=Option("scale", "difference"),
                )
            )
        return found

    def _tables(
        self, effects: list[Means], index: pd.Index, level: float, simultaneous: bool, scale: str
    ) -> list[pd.DataFrame]:
        if simultaneous:
            each = level ** (1 / len(effects))
            level = max(joint_level(own, each, self.outline.seed) for own in effects)
        limit = self.outline.study.effect_limit if scale == "difference" else np.inf
        tables = [
            interval_table(
                own.estimate, own.std_error, critical_value(level, own.dof), index, limit
            )
            for own in effects
        ]
        return tables if scale == "difference" else list(map(exponentiated, tables))

    def ate(self, target: str, level: float, scale: str, simultaneous: bool) -> pd.DataFrame:
        pooled = self.averages(Average(self.outline.arms, scale != "difference", target))
        effects = self._effects(pooled, scale, pooled.means)
        index = pd.Index([target], name="population")
        table = stacked(self.outline, self._tables(effects, index, level, simultaneous, scale))
        if len(effects) == 1:
            return table
        return table.assign(p_equal=equality_p_value(self._arm_means()))

    def _arm_means(self) -> Means:
        pooled = self.averages(Average(self.outline.arms, of_arms=True))
        return pooled.means.at_least(pooled.floor).take(np.r_[0, 1 : len(pooled.floor) : 2])

    def arm_means(self, new: Any, level: float) -> pd.DataFrame:
        outline = self.outline
        if new is None:
            means, index = self._arm_means(), arm_index(outline.labels)
            critical = critical_value(level, means.dof)
            table = interval_table(means.estimate, means.std_error, critical, index)
            return within_range(table, *outline.study.outcome_range)
        values, index = outline.read(new)
        regressions = [self.regression((arm,), "difference") for arm in outline.arms]
        tables = [own.intervals(values, Request(level), index) for own in regressions]
        return under_arms(outline.labels, tables)

    def group_effects(self, by: Any, level: float, simultaneous: bool, scale: str) -> pd.DataFrame:
        pooled, labels = self._by_group(by, Average(self.outline.arms, scale != "difference"))
        means = pooled.means.at_least(pooled.floor) if scale == "difference" else pooled.means
        effects, fewest = [], []
        for pair, own in zip(
            self.outline.pairs(), self._effects(pooled, scale, means), strict=True
        ):
            rows = pooled.rows[:, pair.arms].min(axis=1)
            effects.append(replace(own, allowance=np.where(rows > 0, own.allowance, np.nan)))
            fewest.append(np.where(np.isnan(own.std_error), 0, rows))
        if (is_small := np.min(fewest, axis=0) < FEW_ROWS).any():
            warn(
                f"The group {listed(labels[is_small])} has fewer than {FEW_ROWS} rows in one arm, "
                "or lies within one cluster, so its interval is unreliable or missing. Merge it "
                "with another group."
            )
        tables = [
            table.assign(n=pooled.sizes, p_equal=equality_p_value(own))
            for table, own in zip(
                self._tables(effects, labels, level, simultaneous, scale), effects, strict=True
            )
        ]
        return stacked(self.outline, tables)

    def _by_group(self, by: Any, wanted: Average) -> tuple[Pooled, pd.Index]:
        pilot = self.outline.study
        if is_dask_frame(by) and by.ndim == 1:
            source = Source({**(self.given or {}), "by": by})
            dealt = source.deal(len(self.digests), dealing_seed(self.outline.seed))
            pooled = pool(self._ask(partial(_tally_by, wanted, source.layout), dealt))
            name, labels = by.name or "group", [key for key in pooled.keys if key is not None]
        elif np.isscalar(by) or (isinstance(by, list | tuple) and len(by) == 1):
            (position,) = pilot.covariates.encoder.positions(by, "by")
            column = pilot.covariates.encoder.columns[position]
            pooled = self.averages(replace(wanted, grouping=groupings.by_column(pilot, position)))
            keys = [key for key in pooled.keys if key is not None]
            name, labels = column.name, groupings.shown(column, keys, pooled.spans)
        else:
            raise TypeError(
                "For a model that was fitted in blocks, by must name one column of W, or be a Dask "
                f"series from the frame that was fitted; but it is a {type(by).__name__}."
            )
        labels += ["(missing)"] * (len(pooled.keys) - len(labels))
        return pooled, pd.Index(labels, name=name, tupleize_cols=False)

    def linear_projection(self, columns: Any, level: float) -> pd.DataFrame:
        outline, positions = self.outline, self.outline.positions
        if columns is not None:
            positions = outline.study.covariates.encoder.positions(columns, "columns")
        return stacked(outline, project(outline.study, outline.arms, positions, level, self._ask))

    def predict_interval(self, new: Any, request: Request, scale: str) -> pd.DataFrame:
        values, index = self.outline.read(new)
        return self._intervals(values, index, request, scale)

    def _intervals(
        self, values: Any, index: Any, request: Request, scale: str, positions: Any = None
    ) -> pd.DataFrame:
        level = level_for_each(self.outline, request.level, request.simultaneous)
        regressions = [self.regression(p.arms, scale, positions) for p in self.outline.pairs()]
        tables = [
            own.intervals(values, replace(request, level=level), index) for own in regressions
        ]
        return stacked(self.outline, tables)

    def effect_curve(
        self, column: Any, at: Any, level: float, simultaneous: bool, scale: str
    ) -> pd.DataFrame:
        pilot = self.outline.study
        position = pilot.covariates.encoder.position(column, "column")
        own = pilot.covariates.encoder.columns[position]
        points = None if at is None else own.read(pd.Series(at if np.ndim(at) else [at]))
        if is_grouped(self.outline, position):
            table = self.group_effects(own.name, level, simultaneous, scale)
            wanted = Average(self.outline.arms, scale != "difference")
            pooled, labels = self._by_group(own.name, wanted)
            thin = pooled.floor.reshape(len(self.outline.arms) - 1, -1, len(labels)).any(axis=1)
            table = table.drop(columns=["n", "p_equal"])
            table = table.assign(extrapolated=False, thin_data=thin.ravel())
            if points is None:
                return table
            if ((where := labels.get_indexer(own.show(points))) < 0).any():
                raise ValueError(
                    f"Column {own.name!r} takes only a few values, and "
                    f"{own.text(points[where.argmin()])} is not one of them. Leave `at` out."
                )
            return table.iloc[np.arange(len(table)).reshape(thin.shape)[:, where].ravel()]
        if points is None:
            points = _grid(own, pilot.covariates.values[position, pilot.counted])
        request = Request(level, simultaneous=simultaneous)
        return self._intervals(points[None], own.show(points), request, scale, (position,))

    def contrast(self, new_a: Any, new_b: Any, level: float) -> pd.DataFrame:
        outline = self.outline
        (first, index), (second, other) = outline.read(new_a, "new_a"), outline.read(new_b, "new_b")
        if len(index) != len(other) and 1 not in (len(index), len(other)):
            raise ValueError(
                f"new_a has {count(len(index), 'row')} and new_b has {len(other):,}. Give them the "
                "same number of rows, or one of them a single row to compare with all the others."
            )
        first, second = np.broadcast_arrays(first, second)
        _refuse_unseen_change(outline.modifiers.encoder, first, second)
        index = index if len(index) == first.shape[1] else other
        regressions = [self.regression(pair.arms, "difference") for pair in outline.pairs()]
        tables = [own.differences(first, second, level, index) for own in regressions]
        if (blind := tables[0]["std_error"].to_numpy() == 0).any():
            _warn_of_ignored_change(outline, new_a, new_b, blind)
        return stacked(outline, tables)


def _analysis_of(block: Block) -> Analysis:
    return block.analysis


def _surface(arms: tuple[int, ...], scale: str, positions: Any, block: Block) -> Surface:
    # A copy of the cache, or each new regression would stay on the worker with its rows.
    analysis = replace(block.analysis, arms=arms, cache=dict(block.analysis.cache))
    return surface_of(analysis, scale, positions)


def _tally_by(wanted: Average, layout: Layout, block: Block, rows: pd.DataFrame) -> Tally:
    return tally(wanted, block, groupings.labels_in(block, layout.arguments(rows)))
