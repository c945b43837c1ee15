"""Write a model in today's format, and its answers. Run it once for each new format version: the
point of the files is that an earlier release wrote them."""

import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from catehal import CATEEstimator
from catehal.storage.archive import VERSION


def answers(model):
    new = {"age": [30, 60], "site": ["north", "west"]}
    tables = {
        "auto": model.predict_interval(new),
        "local": model.predict_interval(new, selector="local", method="targeted"),
        "treated": model.ate("treated"),
        "groups": model.group_effects("smoker"),
        "projection": model.linear_projection(["age"]),
    }
    return {name: table.iloc[:, :4].to_numpy().tolist() for name, table in tables.items()}


if __name__ == "__main__":
    rng, n = np.random.default_rng(1), 200
    path = Path(__file__).with_name(f"version-{VERSION}.catehal")
    if path.exists():
        raise SystemExit(f"{path.name} exists, and must stay as it is.")
    W = pd.DataFrame(
        {
            "age": np.where(rng.random(n) < 0.05, np.nan, rng.integers(20, 70, n)),
            "site": rng.choice(["north", "south", "west"], n),
            "seen": pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(0, 700, n), unit="D"),
            "smoker": rng.random(n) < 0.3,
        },
        index=pd.Index([f"p{i}" for i in range(n)], name="person"),
    )
    A = rng.choice(["drug", "placebo"], n)
    Y = (A == "drug") * W.age.fillna(45) / 15 + W.smoker + rng.normal(size=n)
    with warnings.catch_warnings(action="ignore"):
        model = CATEEstimator(effect_modifiers=["age", "site"], random_state=1).fit(
            W, A, Y, treated="drug", sample_weight=rng.uniform(1, 2, n), groups=np.arange(n) // 4
        )
    model.save(path)
    path.with_suffix(".json").write_text(json.dumps(answers(model), indent=1) + "\n")
