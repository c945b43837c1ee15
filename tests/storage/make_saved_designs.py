"""Write a model of each other design in today's format, and its answers. Run it once for each new
format version: the point of the files is that an earlier release wrote them."""

import json
import warnings
from pathlib import Path

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd

from catehal import CATEEstimator, DiDEstimator, DoseEstimator, IVEstimator
from catehal.storage.archive import VERSION

NEW = {"x": [-0.5, 0.5]}
FURTHER = {
    "instrument": lambda model: model.compliers(),
    "panel": lambda model: model.event_study(simultaneous=False).dropna(),
    "shift": lambda model: model.linear_projection(),
    "causes": lambda model: model.survival_difference(simultaneous=False).iloc[::20],
    "blocks": lambda model: model.group_effects("x"),
}


def answers(name, model):
    if name == "dose":
        tables = [model.slope().ate(), model.shift(0.5).ate(), model.slope().predict_interval(NEW)]
    else:
        tables = [model.ate(), model.predict_interval(NEW), FURTHER[name](model)]
    return np.vstack([table.iloc[:, :4] for table in tables]).tolist()


def models():
    rng, n = np.random.default_rng(1), 240
    W, Z = pd.DataFrame({"x": rng.uniform(-1, 1, n)}), rng.binomial(1, 0.5, n)
    noise, took = rng.normal(size=n), Z * (rng.random(n) < 0.7)
    yield "instrument", IVEstimator(random_state=1).fit(W, took, took * W.x + noise, instrument=Z)
    unit, time = np.divmod(np.arange(n), 3)
    A = (time >= 1 + unit % 3).astype(int)
    panel = DiDEstimator(random_state=1)
    yield "panel", panel.fit({"x": W.x.to_numpy()[unit]}, A, A + time + noise, unit=unit, time=time)
    amount = W.x + rng.normal(size=n)
    yield "dose", (dose := DoseEstimator(random_state=1).fit(W, amount, amount + noise))
    yield "shift", dose.shift(0.5)
    survey = {"strata": np.arange(n) // 40, "groups": np.arange(n) % 8, "propensity": 0.5}
    causes = CATEEstimator(horizon=1, survival="risk", random_state=1)
    event = rng.integers(0, 3, n)
    yield "causes", causes.fit(W, Z, np.exp(noise - Z / 2), event=event, cause=1, **survey)
    rows = dd.from_pandas(W.assign(a=Z, y=Z * W.x + noise), npartitions=2)
    with dask.config.set({"catehal.block_rows": 120}):
        yield "blocks", CATEEstimator(random_state=1).fit(rows[["x"]], rows["a"], rows["y"])


if __name__ == "__main__":
    folder = Path(__file__).with_name(f"designs-{VERSION}")
    if folder.exists():
        raise SystemExit(f"{folder.name} exists, and must stay as it is.")
    folder.mkdir()
    stored = {}
    with warnings.catch_warnings(action="ignore"):
        for name, model in models():
            model.save(folder / f"{name}.catehal")
            stored[name] = answers(name, model)
    (folder / "answers.json").write_text(json.dumps(stored, indent=1) + "\n")
