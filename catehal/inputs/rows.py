"""What every design knows of its rows, whatever its treatment and outcome are."""

from dataclasses import dataclass
from functools import cached_property

import pandas as pd

from catehal.inputs.columns import Label
from catehal.inputs.covariates import Covariates
from catehal.inputs.sampling import Sampling
from catehal.runtime.arrays import Bools, Floats, Ints


@dataclass(frozen=True, kw_only=True)
class Rows:
    covariates: Covariates
    index: pd.Index
    indexed: bool  # the index is the user's own
    weights: Floats  # mean one
    clusters: Ints | None
    cluster_labels: tuple[Label, ...] = ()  # by code; the oldest saved models have none
    cluster_name: str = ""
    strata: Ints | None = None  # a survey's

    @cached_property
    def sampling(self) -> Sampling:
        return Sampling(self.weights, self.clusters, self.strata)

    @property
    def n(self) -> int:
        return len(self.weights)

    @property
    def counted(self) -> Bools:
        return self.sampling.counted

    @property
    def units(self) -> Ints:
        return self.sampling.units
