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
    if model.horizon is not None:
        tables |= {
            "arm means": model.arm_means(),
            "ratio": model.ate(scale="ratio"),
            "curves": model.survival_curves(simultaneous=False).iloc[::20],
        }
    return {name: table.iloc[:, :4].to_numpy().tolist() for name, table in tables.items()}


if __name__ == "__main__":
    rng, n = np.random.default_rng(1), 300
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
    A = rng.choice(["drug", "placebo", "diet"], n)
    T = np.exp((A == "drug") * (W.age.fillna(45) - 45) / 10 + W.smoker + rng.normal(0, 0.5, n))
    C = rng.exponential(10, n)
    design = {"sample_weight": rng.uniform(1, 2, n), "groups": np.arange(n) // 4}
    with warnings.catch_warnings(action="ignore"):
        model = CATEEstimator(effect_modifiers=["age", "site"], horizon=3, random_state=1)
        model.fit(W, A, np.minimum(T, C), control="placebo", event=T <= C, **design)
    model.save(path)
    path.with_suffix(".json").write_text(json.dumps(answers(model), indent=1) + "\n")
