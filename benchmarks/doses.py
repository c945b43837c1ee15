"""Coverage and error of `DoseEstimator`, beside EconML's DML with a cubic in the dose.

    python -m benchmarks.doses --rows 1000 --runs 100 [--wrong outcome|dose] [--econml] [--time]

Each run draws its own kind of dose, curve and outcome, in turn. There are five covariates, which
confound through bends, and the first also modifies the curve. The table goes to
`benchmarks/results`.
"""

import argparse
import time
import warnings
from itertools import product

import numpy as np
import pandas as pd
from scipy.special import expit
from sklearn.dummy import DummyRegressor

from benchmarks.study import RESULTS
from catehal import CATEEstimator, DoseEstimator

POPULATION = 100_000
DOSES = "normal", "skewed", "bounded", "heaped"
CURVES = {  # of the dose over 10
    "line": lambda x: x,
    "saturating": lambda x: 2 * (1 - np.exp(-2.5 * np.maximum(x, 0))),
    "threshold": lambda x: 1.5 * expit(8 * (x - 1)),
    "hump": lambda x: 1.5 * np.exp(-4 * (x - 0.8) ** 2),
}


def draw_doses(kind, W, rng):
    """Doses of about 0 to 25."""
    index, noise = (
        0.4 * W[:, 0] + 0.4 * np.sin(2 * W[:, 1]) + 0.2 * W[:, 2],
        rng.normal(size=len(W)),
    )
    if kind == "normal":
        return 10 + 4 * (index + noise)
    if kind == "skewed":  # and its spread depends on a covariate
        return 8 * np.exp(0.5 * (index + noise * np.exp(0.25 * W[:, 2])))
    if kind == "bounded":
        return np.clip(10 + 7 * (index + noise), 0, 20)
    amount = np.ceil(10 * np.exp(0.4 * (index + noise)))  # "heaped": often zero, or a round number
    amount = np.where(rng.random(len(W)) < 0.6, np.maximum(5 * np.round(amount / 5), 5), amount)
    return amount * (rng.random(len(W)) < expit(0.6 + 0.8 * W[:, 0] - 0.5 * W[:, 3]))


def mean_outcome(curve, is_binary, A, W):
    base = 0.7 * W[:, 0] + 0.6 * np.sin(2 * W[:, 1]) + 0.3 * W[:, 2] ** 2 + 0.4 * W[:, 3]
    mean = base + CURVES[curve](A / 10) * (1 + 0.3 * W[:, 0])
    return expit(mean - 1.3) if is_binary else mean


def one_run(seed, n, kind, curve, is_binary, arguments):
    rng = np.random.default_rng(seed)
    W, everyone = rng.normal(size=(n, 5)), rng.normal(size=(POPULATION, 5))
    A, doses, others = (draw_doses(kind, rows, rng) for rows in (W, everyone, everyone))
    mean = mean_outcome(curve, is_binary, A, W)
    Y = rng.binomial(1, mean) if is_binary else mean + rng.normal(size=n)

    def truth(given, rows=everyone):
        return mean_outcome(curve, is_binary, given, rows)

    wrong = {"outcome": "outcome_learner", "dose": "propensity_learner"}.get(arguments.wrong)
    started = time.process_time()
    model = DoseEstimator(random_state=seed, **({wrong: DummyRegressor()} if wrong else {}))
    model.fit(W, A, Y)
    result = {"dose": kind, "curve": curve, "outcome": "binary" if is_binary else "numeric"}
    result["seconds"] = time.process_time() - started

    at = np.unique(np.quantile(A, np.linspace(0.05, 0.95, 19), method="nearest"))
    exact = np.array([truth(dose, everyone[:30_000]).mean() for dose in at])
    table, middle = model.dose_response(at, simultaneous=False), len(at) // 2
    against = model.dose_response(at, reference=at[middle], simultaneous=False)
    result |= {
        "pointwise": covers(table, exact).mean(),
        "band": covers(model.dose_response(at), exact).all(),
        "against": np.delete(covers(against, exact - exact[middle]), middle).mean(),
        "flagged": table["thin_data"].mean(),
        "rmse": centred_rmse(table["estimate"].to_numpy(), exact),
    }
    # Two independent doses for each person give the covariance and the variance given W.
    change = doses - others
    slope = np.mean(change * (truth(doses) - truth(others))) / np.mean(change**2)
    by = 5.0 if kind == "heaped" else 2.0
    shifted = np.where(doses + by <= A.max(), doses + by, doses)
    effects = {
        "slope": (model.slope(), slope),
        "shift": (model.shift(by), np.mean(truth(shifted) - truth(doses))),
    }
    profiles = everyone[:20]
    many = np.repeat(profiles, 20_000, axis=0)
    first, second = draw_doses(kind, many, rng), draw_doses(kind, many, rng)
    moved = np.where(first + by <= A.max(), first + by, first)

    def given_profile(values):
        return values.reshape(len(profiles), -1).mean(axis=1)

    by_profile = {
        "slope": given_profile((first - second) * (truth(first, many) - truth(second, many)))
        / given_profile((first - second) ** 2),
        "shift": given_profile(truth(moved, many) - truth(first, many)),
    }
    for name, (effect, value) in effects.items():
        average = effect.ate()
        result[name] = covers(average, value)[0]
        result[f"{name}_z"] = ((average["estimate"] - value) / average["std_error"]).iloc[0]
        result[f"{name}_profile"] = covers(
            effect.predict_interval(profiles), by_profile[name]
        ).mean()
    if arguments.econml:
        result["econml_rmse"] = centred_rmse(cubic_dml(W, A, Y, at, seed), exact)
    if arguments.time:
        started = time.process_time()
        CATEEstimator(random_state=seed).fit(W, np.median(A) < A, Y)
        result["two_arm_seconds"] = time.process_time() - started
    return result


def covers(table, truth):
    return ((table["lower"] <= truth) & (truth <= table["upper"])).to_numpy()


def centred_rmse(estimate, truth):
    """DML gives a curve only up to a constant, so both methods are judged on its shape."""
    return float(np.std(estimate - truth))


def cubic_dml(W, A, Y, at, seed):
    from econml.dml import LinearDML
    from sklearn.linear_model import RidgeCV
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import PolynomialFeatures, SplineTransformer

    learner = make_pipeline(SplineTransformer(n_knots=6), RidgeCV(np.logspace(-3, 3, 7)))
    cubic = PolynomialFeatures(3, include_bias=False)
    model = LinearDML(
        model_y=learner, model_t=learner, treatment_featurizer=cubic, cv=5, random_state=seed
    )
    model.fit(Y.astype(float), A[:, None] / 10, W=W)
    return np.array([model.ate(T0=at[0] / 10, T1=dose / 10) for dose in at]).ravel()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=1000)
    parser.add_argument("--runs", type=int, default=32)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--wrong", choices=["outcome", "dose"], help="make that model a constant")
    parser.add_argument("--dose", choices=DOSES, help="draw only this kind of dose")
    parser.add_argument("--econml", action="store_true")
    parser.add_argument("--time", action="store_true", help="also time a two-arm fit")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    cases = list(product((False, True), CURVES, [arguments.dose] if arguments.dose else DOSES))
    runs = pd.DataFrame(
        one_run(seed, arguments.rows, *cases[seed % len(cases)][::-1], arguments)
        for seed in range(arguments.first_seed, arguments.first_seed + arguments.runs)
    )
    by_kind = [runs.groupby(name).mean(numeric_only=True) for name in ("dose", "curve", "outcome")]
    overall = runs.mean(numeric_only=True).rename("all").to_frame().T
    table = pd.concat([*by_kind, overall]).round(3)
    print(table.to_string())
    wrong = arguments.wrong and f"wrong-{arguments.wrong}"
    name = "-".join(filter(None, ["doses", str(arguments.rows), arguments.dose, wrong]))
    table.to_csv(RESULTS / f"{name}.csv", index_label="runs")


if __name__ == "__main__":
    main()
