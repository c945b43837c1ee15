"""Effects and arms' means beside DoubleML's, from the same nuisance predictions or learners."""

import numpy as np
import pandas as pd
from doubleml import DoubleMLAPOS, DoubleMLData, DoubleMLIIVM, DoubleMLIRM
from doubleml.utils import DMLDummyClassifier, DMLDummyRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression

from benchmarks.study import markdown
from catehal import CATEEstimator, IVEstimator
from catehal.inputs.options import child_seed
from catehal.nuisance.cross_fit import _folds
from catehal.simulation import CATE_DESIGNS


def two_arms() -> None:
    W, A, Y = CATE_DESIGNS["corner"].sample(2000, 0)
    model, thirds = CATEEstimator(random_state=0).fit(W, A, Y), (3 * W[:, 0]).astype(int)
    control, treated = model.outcome_predictions_.T[:, :, None]
    given = {"d": {"ml_g0": control, "ml_g1": treated, "ml_m": model.propensity_[:, None]}}

    def peer(score: str) -> DoubleMLIRM:
        learners = DMLDummyRegressor(), DMLDummyClassifier()
        found = DoubleMLIRM(DoubleMLData.from_arrays(W, Y, A), *learners, score=score)
        return found.fit(external_predictions=given)

    groups = peer("ATE").gate(pd.get_dummies(thirds)).summary
    theirs = pd.concat([peer("ATE").summary, peer("ATTE").summary, groups])
    table = pd.concat([model.ate(), model.ate("treated"), model.group_effects(thirds)]).iloc[:, :2]
    compare(table, theirs)


def three_arms() -> None:
    W, A, Y = CATE_DESIGNS["corner"].sample(2000, 0)
    A = A * (1 + np.random.default_rng(1).binomial(1, 0.3 + 0.4 * W[:, 2]))
    model = CATEEstimator(random_state=0).fit(W, A, Y + (A == 2), control=0)
    given = {
        arm: {"ml_g_d_lvl0": 0 * Y[:, None], "ml_g_d_lvl1": outcome[:, None], "ml_m": g[:, None]}
        for arm, outcome, g in zip(
            model.arms_, model.outcome_predictions_.T, model.propensity_.T, strict=True
        )
    }
    data = DoubleMLData.from_arrays(W, Y + (A == 2), A)
    peer = DoubleMLAPOS(data, DMLDummyRegressor(), DMLDummyClassifier(), treatment_levels=[0, 1, 2])
    peer.fit(external_predictions=given)
    theirs = pd.concat([peer.summary, peer.causal_contrast(reference_levels=0).summary])
    table = pd.concat([model.arm_means(), model.ate().droplevel(1)]).iloc[:, :2]
    compare(table.set_axis(theirs.index), theirs)


def instrument() -> None:
    """DoubleML fits its own nuisance models, with our learners on our folds."""
    rng, n = np.random.default_rng(0), 2000
    W, keenness = rng.uniform(-1, 1, (n, 3)), rng.normal(size=n)
    Z = rng.binomial(1, 0.5 + 0.2 * W[:, 0])
    A = 1 * (keenness + W[:, 1] + 1.5 * Z > 1)
    Y = A * (1 + W[:, 2]) + W[:, 0] + keenness + rng.normal(size=n)
    regressor, classifier = LinearRegression(), LogisticRegression()
    model = IVEstimator(outcome_learner=regressor, propensity_learner=classifier, random_state=0)
    analysis = model.fit(W, A, Y, instrument=Z)._analysis
    folds = _folds(analysis.rows, model.cv, child_seed(child_seed(analysis.seed, 0), 0))
    splits = [(np.flatnonzero(folds != k), np.flatnonzero(folds == k)) for k in range(model.cv)]
    peer = DoubleMLIIVM(DoubleMLData.from_arrays(W, Y, A, Z), regressor, classifier, classifier)
    peer.set_sample_splitting(splits).fit()
    compare(model.ate().iloc[:, :2], peer.summary)
    (theirs,) = peer.robust_confset()
    ours = model.ate().iloc[0][["lower", "upper"]].to_numpy()
    print(f"\nAnderson-Rubin limits: {ours.round(6)}; DoubleML's: {np.round(theirs, 6)}")
    np.testing.assert_allclose(ours, theirs, rtol=2e-3)


def compare(table: pd.DataFrame, theirs: pd.DataFrame) -> None:
    table[["DoubleML estimate", "DoubleML std_error"]] = theirs[["coef", "std err"]].to_numpy()
    print(markdown(table.reset_index(names="quantity"), digits=6))
    np.testing.assert_allclose(table.estimate, theirs["coef"], rtol=1e-9)
    # Ours has the small-sample factor n / (n - 1), and DoubleML's has none.
    np.testing.assert_allclose(table.std_error, theirs["std err"], rtol=2e-3)


if __name__ == "__main__":
    two_arms()
    three_arms()
    instrument()
