"""Intervals at the rows of a Dask frame, computed where each partition lies."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from dask.dataframe.utils import make_meta
from dask.delayed import delayed

from catehal.analysis import Analysis
from catehal.effects.conditional import effect_intervals, effects
from catehal.hal.inference.intervals import Request
from catehal.runtime.notices import Notice, Option


@dataclass(frozen=True)
class _Predictor:
    analysis: Analysis
    request: Request
    scale: str
    only_estimates: bool

    def answer(self, rows: pd.DataFrame) -> Any:
        """Return the answer that a pandas frame gets, but with no outer index level for the arm,
        which Dask does not allow.
        """
        arms = self.analysis.labels[1:]
        if self.only_estimates:
            estimates = effects(self.analysis, rows, self.request, self.scale)
            if len(arms) == 1:
                return pd.Series(estimates, rows.index, name="estimate")
            return pd.DataFrame(estimates, rows.index, arms)
        table = effect_intervals(self.analysis, rows, self.request, self.scale)
        if len(arms) == 1:
            return table
        arm = pd.Categorical.from_codes(np.repeat(range(len(arms)), len(rows)), pd.Index(arms))
        by_row = np.arange(len(arm)).reshape(len(arms), -1).T.ravel()  # keeps the index sorted
        return table.droplevel(0).assign(arm=arm).iloc[by_row]


def check_lazy(request: Request) -> None:
    if request.simultaneous or request.selector != "auto":
        option = (
            Option("simultaneous", True)
            if request.simultaneous
            else Option("selector", request.selector)
        )
        needs = "all the new rows at once" if request.simultaneous else "the training rows"
        raise ValueError(
            Notice(
                "not_lazy",
                "{option} needs {needs}, so it cannot be used with a Dask frame. Leave it out, or "
                "pass a pandas frame.",
                option=option,
                needs=needs,
            )
        )


def predict_lazily(
    analysis: Analysis, new: Any, request: Request, scale: str, only_estimates: bool
) -> Any:
    check_lazy(request)
    new = new.to_frame() if new.ndim == 1 else new
    wanted, names = analysis.modifiers.encoder.names, [str(name) for name in new.columns]
    if wanted and set(wanted) <= set(names):  # so that the other columns are not read
        new = new[[new.columns[names.index(name)] for name in wanted]]
    predictor = _Predictor(analysis, request, scale, only_estimates)
    # Answering for no rows refuses a missing column now, and makes all that an answer needs.
    meta = predictor.answer(make_meta(new))
    predictor = replace(predictor, analysis=analysis.without_rows())
    shared = delayed(predictor, traverse=False)  # one copy in the graph, and not one in each task
    return new.map_partitions(_answer, shared, meta=meta)


def _answer(rows: pd.DataFrame, predictor: _Predictor) -> Any:
    return predictor.answer(rows)
