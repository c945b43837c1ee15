"""A data frame's index as plain values."""

from typing import Any

import numpy as np
import pandas as pd

from catehal.inputs.columns import plain_label


def index_to_document(index: pd.Index) -> dict[str, Any]:
    name = None if index.name is None else plain_label(index.name)
    if isinstance(index, pd.MultiIndex):
        levels = [index_to_document(index.get_level_values(i)) for i in range(index.nlevels)]
        return {"kind": "levels", "name": None, "values": levels}
    if isinstance(index, pd.RangeIndex):
        return {"kind": "range", "name": name, "values": [index.start, index.stop, index.step]}
    if isinstance(index, pd.DatetimeIndex) and index.tz is not None:
        utc = index.tz_convert(None).to_numpy()
        return {"kind": "zoned", "name": name, "values": utc, "zone": str(index.tz)}
    if isinstance(index, pd.PeriodIndex):
        labels = index.astype(str).tolist()
        return {"kind": "periods", "name": name, "values": labels, "frequency": index.freqstr}
    if isinstance(index.dtype, np.dtype) and index.dtype != object:
        return {"kind": "array", "name": name, "values": index.to_numpy()}
    values = [None if label is pd.NA else plain_label(label) for label in index]
    return {"kind": "labels", "name": name, "values": values}


def index_from_document(document: dict[str, Any]) -> pd.Index:
    kind, name, values = document["kind"], document["name"], document["values"]
    if kind == "levels":
        return pd.MultiIndex.from_arrays([index_from_document(level) for level in values])
    if kind == "range":
        return pd.RangeIndex(*values, name=name)
    if kind == "zoned":
        return pd.DatetimeIndex(values, name=name).tz_localize("UTC").tz_convert(document["zone"])
    if kind == "periods":
        return pd.PeriodIndex(values, freq=document["frequency"], name=name)
    return pd.Index(values, name=name)
