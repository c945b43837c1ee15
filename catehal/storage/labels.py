"""A data frame's index as plain values."""

import datetime
import re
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
        return {"kind": "zoned", "name": name, "values": utc, "zone": _zone_name(index.tz)}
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
        utc = pd.DatetimeIndex(values, name=name).tz_localize("UTC")
        try:
            return utc.tz_convert(_zone(document["zone"]))
        except (LookupError, ValueError, TypeError, OSError):
            return utc  # the same moments, where this computer does not know the zone
    if kind == "periods":
        return pd.PeriodIndex(values, freq=document["frequency"], name=name)
    return pd.Index(values, name=name)


def _zone_name(zone: datetime.tzinfo) -> str:
    """A fixed offset goes by its size, since its name may be anything."""
    is_listed = getattr(zone, "key", None) or getattr(zone, "zone", None)  # zoneinfo's, pytz's
    offset = None if is_listed else zone.utcoffset(None)
    return str(zone if offset is None else datetime.timezone(offset))


def _zone(name: str) -> datetime.tzinfo | str:
    """The zone that prints as `name`, in Python, pytz or dateutil."""
    if match := re.fullmatch(r"pytz\.FixedOffset\((-?\d+)\)", name):
        return datetime.timezone(datetime.timedelta(minutes=int(match[1])))
    if match := re.fullmatch(r"tzoffset\(.*, (-?[\d.]+)\)", name):
        return datetime.timezone(datetime.timedelta(seconds=float(match[1])))
    if match := re.fullmatch(r"UTC([+-][\d:.]+)", name):
        return datetime.time.fromisoformat(f"00:00{match[1]}").tzinfo or datetime.UTC
    if match := re.fullmatch(r"tzfile\('(?:.*zoneinfo/)?(.*)'\)", name):
        return match[1]
    return "UTC" if name == "tzutc()" else name
