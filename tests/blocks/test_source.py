import dask.dataframe as dd
import pandas as pd
import pytest
from sklearn.compose import make_column_selector

from catehal.blocks.source import Source


@pytest.mark.filterwarnings("ignore:For backward compatibility")
def test_a_learner_that_selects_object_columns_finds_those_that_dask_made_strings():
    rows = pd.DataFrame({"x": [1.0, 2, 3], "region": pd.Series(["e", None, "w"], dtype=object)})
    source = Source({"W": dd.from_pandas(rows, 2)})
    (block,) = source.deal(1, seed=0)
    for W in source.in_memory()["W"], source.layout.arguments(block.compute())["W"]:
        assert make_column_selector(dtype_include=object)(W) == ["region"]
        assert list(W.region.isna()) == [False, True, False]


@pytest.mark.parametrize("keyword", ["strata", "sites"])
def test_strata_and_sites_are_refused_in_several_blocks(rows, fit, keyword):
    data = dd.from_pandas(rows, 4)
    with pytest.raises(ValueError, match=f"{keyword} cannot be used in a fit of several blocks"):
        fit(data, **{keyword: data["region"]})
