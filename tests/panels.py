"""Simulated panels, and a plain difference in differences to check them against."""

import numpy as np
import pandas as pd
from sklearn.linear_model import LinearRegression, LogisticRegression

from catehal import DiDEstimator, HALRegressor
from catehal.runtime.notices import collected_notices


def draw(n=300, n_periods=6, starts=(2, 3, 5, np.inf), seed=0, confounding=0.0, noise=1.0):
    """`x` brings on treatment and steepens the trend. The effect grows, and rises with `z`."""
    rng = np.random.default_rng(seed)
    x, z = rng.uniform(-1, 1, (2, n))
    lateness = np.linspace(-1, 1, len(starts))
    gumbel = rng.gumbel(size=(n, len(starts)))
    start = np.array(starts)[(gumbel - confounding * np.outer(x, lateness)).argmax(axis=1)]
    units = pd.DataFrame({"x": x, "z": z, "start": start, "level": rng.normal(size=n)})
    data = units.rename_axis("unit").reset_index()
    data = data.merge(pd.Series(range(n_periods), name="time"), how="cross")
    data["A"] = (data.time >= data.start).astype(int)
    data["effect"] = np.where(data.A, 1 + data.z + (data.time - data.start) / 2, 0)
    trend = np.sin(data.time) + confounding * data.x * data.time
    data["Y"] = data.level + trend + data.effect + noise * rng.normal(size=len(data))
    return data


def fit(data, columns=None, settings=None, **arguments):
    """A quick fit, whose warnings are left in `told`."""
    quick = {
        "outcome_learner": LinearRegression(),
        "propensity_learner": LogisticRegression(),
        "hal": HALRegressor(n_knots=3, max_degree=1, cv=3),
        "cv": 3,
        "random_state": 0,
    }
    model, W = DiDEstimator(**quick | (settings or {})), data[columns] if columns else None
    with collected_notices() as notices:
        model.fit(W, data.A, data.Y, unit=data.unit, time=data.time, **arguments)
    model.told = " ".join(map(str, notices))
    return model


def plain_cells(data, comparison="not_yet", anticipation=0):
    """By cohort and time: the difference of two mean changes, the cohort's weight, and each unit's
    influence on that difference."""
    data = data.assign(weight=data.get("weight", 1.0))
    Y = data.pivot(index="unit", columns="time", values="Y")
    start, weight = (data.groupby("unit")[name].first() for name in ("start", "weight"))
    cells = {}
    for cohort in sorted(set(start) - {np.inf}):
        base = cohort - 1 - anticipation
        for time in Y.columns.drop(base) if base >= 0 else ():
            change = (Y[time] - Y[base]).dropna()
            later = max(time, base) + anticipation if comparison == "not_yet" else Y.columns.max()
            sides = start == cohort, (start > later) & (start != cohort)
            treated, control = ((weight * side)[change.index] for side in sides)
            if treated.any() and control.any():
                a, b = (np.average(change, weights=side) for side in (treated, control))
                influence = treated * (change - a) / treated.sum()
                influence -= control * (change - b) / control.sum()
                cells[cohort, time] = a - b, treated, influence
    return cells


def plain_mean(cells, chosen):
    """The mean of the chosen cells by their cohorts' weights, and its standard error, with the term
    for those weights."""
    cells = [cell for key, cell in cells.items() if chosen(*key)]
    total = sum(treated.sum() for _, treated, _ in cells)
    mean = sum(effect * treated.sum() for effect, treated, _ in cells) / total
    terms = [treated.sum() * term + treated * (effect - mean) for effect, treated, term in cells]
    return mean, np.linalg.norm(pd.concat(terms, axis=1).sum(axis=1)) / total
