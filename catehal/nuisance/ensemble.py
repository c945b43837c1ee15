"""Super Learning: measure each learner on held-out rows, then mix the best."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from catehal.inputs.covariates import Covariates
from catehal.inputs.options import child_seed
from catehal.nuisance.composite import is_in_library
from catehal.nuisance.learner import Fitted, Training, fit_learner
from catehal.nuisance.stacking import log_loss_weights, squared_loss_weights
from catehal.runtime.arrays import Floats, Split
from catehal.runtime.parallel import run_tasks

LEAST_LIKELIHOOD = 1e-6  # one confident mistake must not make a learner's risk infinite


@dataclass(frozen=True)
class Ensemble:
    members: dict[str, list[Fitted]]  # those with weight: one fit, or several to be averaged
    weights: pd.Series
    risk: pd.Series  # NaN for a learner that failed
    failures: dict[str, str]
    n_classes: int  # 0 for regression

    def predict(self, X: Covariates) -> Floats:
        parts = [
            self.weights[name] * np.mean([_predict(fit, X, self.n_classes) for fit in fits], axis=0)
            for name, fits in self.members.items()
        ]
        return np.sum(parts, axis=0)


@dataclass(frozen=True)
class Problem:
    training: Training
    n_classes: int  # 0 for regression; otherwise y holds class numbers
    splits: list[Split]
    refit: bool  # on all rows; otherwise the fit to the only split is kept
    averages: bool  # a learner that `is_averaged` keeps its fits to the splits, and is not refitted
    discrete: bool  # choose the single best learner
    seed: int


def is_averaged(learner: Any) -> bool:
    """Whether the mean of its fits to the folds takes the place of a fit to all the rows."""
    return is_in_library(learner) and getattr(learner, "is_averaged", False)


def _predict(fitted: Fitted, X: Covariates, n_classes: int) -> Floats:
    return fitted.probabilities(X, n_classes) if n_classes else fitted.mean(X)


def _validate(problem: Problem, learner: Any) -> tuple[Floats, list[Fitted]] | Exception:
    """Held-out residuals, or likelihoods of the true class."""
    training, results, fits = problem.training, [], []
    try:
        for number, (train, test) in enumerate(problem.splits):
            fitted = fit_learner(learner, training.take(train), child_seed(problem.seed, number))
            predicted = _predict(fitted, training.X.take(test), problem.n_classes)
            if not problem.refit or (problem.averages and is_averaged(learner)):
                fits.append(fitted)
            results.append(errors_of(predicted, training.y[test]))
    except Exception as error:
        return error
    return np.concatenate(results), fits


def _refit(problem: Problem, learner: Any) -> Fitted | Exception:
    try:
        return fit_learner(learner, problem.training, problem.seed)
    except Exception as error:
        return error


def best_mix(held_out: dict[str, Floats], weights: Floats, classifies: bool) -> pd.Series:
    """Each learner's weight in the mix of least risk, from `errors_of` its held-out predictions."""
    table = np.column_stack(list(held_out.values()))
    solver = log_loss_weights if classifies else squared_loss_weights
    mix = solver(table, weights)
    kept = mix >= 1e-6
    if mix[~kept].any():  # a speck of a wild learner can act as an intercept
        mix[kept], mix[~kept] = solver(table[:, kept], weights), 0
    return pd.Series(mix / mix.sum(), list(held_out))


def errors_of(predicted: Floats, y: Floats) -> Floats:
    """Residuals; or, if `predicted` has a column for each class, likelihoods of the true one."""
    if predicted.ndim == 1:
        return y - predicted
    return np.maximum(predicted[np.arange(len(y)), y], LEAST_LIKELIHOOD)


def risk_of(errors: Floats, weights: Floats, classifies: bool) -> float:
    """The mean log loss, or the mean squared error."""
    return float(weights @ (-np.log(errors) if classifies else errors**2) / weights.sum())


def _mix(problem: Problem, held_out: dict[str, Floats]) -> tuple[pd.Series, pd.Series]:
    """Return each learner's weight in the ensemble, and its held-out risk."""
    weights = np.concatenate([problem.training.weights[test] for _, test in problem.splits])
    classifies = problem.n_classes > 0
    risk = pd.Series({name: risk_of(each, weights, classifies) for name, each in held_out.items()})
    if problem.discrete:
        return pd.Series(np.eye(len(risk))[risk.argmin()], risk.index), risk
    return best_mix(held_out, weights, classifies), risk


def fit_ensemble(learners: dict[str, Any], problem: Problem, n_jobs: int | None) -> Ensemble:
    """Validate every learner, and refit those with weight. One that fails is left out."""
    held_out: dict[str, Floats] = {}
    fitted: dict[str, list[Fitted]] = {}
    errors: dict[str, Exception] = {}
    results = run_tasks(_validate, problem, list(learners.values()), n_jobs)
    for name, result in zip(learners, results, strict=True):
        if isinstance(result, Exception):
            errors[name] = result
        else:
            held_out[name] = result[0]
            fitted |= {name: result[1]} if result[1] else {}
    while held_out:
        weights, risk = _mix(problem, held_out)
        chosen = list(weights.index[weights > 0])
        unfitted = [name for name in chosen if name not in fitted]
        if not unfitted:
            names = pd.Index(list(learners), name="learner")
            return Ensemble(
                {name: fitted[name] for name in chosen},
                weights.reindex(names, fill_value=0.0).rename("weight"),
                risk.reindex(names).rename("cv_risk"),
                {name: describe(error) for name, error in errors.items()},
                problem.n_classes,
            )
        results = run_tasks(_refit, problem, [learners[name] for name in unfitted], n_jobs)
        for name, result in zip(unfitted, results, strict=True):
            if isinstance(result, Exception):
                errors[name] = result
                del held_out[name]
            else:
                fitted[name] = [result]
    reasons = "; ".join(f"{name!r} with {describe(error)}" for name, error in errors.items())
    raise ValueError(f"Every learner failed: {reasons}") from next(iter(errors.values()))


def describe(error: Exception) -> str:
    return f"{type(error).__name__}: {str(error).strip().partition(chr(10))[0]:.200}"
