"""Effects and arms' means beside DoubleML's, from the same nuisance predictions."""

import numpy as np
import pandas as pd
from doubleml import DoubleMLAPOS, DoubleMLData, DoubleMLIRM
from doubleml.utils import DMLDummyClassifier, DMLDummyRegressor

from benchmarks.study import markdown
from catehal import CATEEstimator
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


def compare(table: pd.DataFrame, theirs: pd.DataFrame) -> None:
    table[["DoubleML estimate", "DoubleML std_error"]] = theirs[["coef", "std err"]].to_numpy()
    print(markdown(table.reset_index(names="quantity"), digits=6))
    np.testing.assert_allclose(table.estimate, theirs["coef"], rtol=1e-9)
    # Ours has the small-sample factor n / (n - 1), and DoubleML's has none.
    np.testing.assert_allclose(table.std_error, theirs["std err"], rtol=2e-3)


if __name__ == "__main__":
    two_arms()
    three_arms()
