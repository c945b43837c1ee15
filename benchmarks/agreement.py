"""Average and group effects beside DoubleML's, from the same nuisance predictions."""

import numpy as np
import pandas as pd
from doubleml import DoubleMLData, DoubleMLIRM
from doubleml.utils import DMLDummyClassifier, DMLDummyRegressor

from benchmarks.study import markdown
from catehal import CATEEstimator
from catehal.simulation import CATE_DESIGNS


def main() -> None:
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
    table[["DoubleML estimate", "DoubleML std_error"]] = theirs[["coef", "std err"]].to_numpy()
    print(markdown(table.reset_index(names="population or group"), digits=6))
    np.testing.assert_allclose(table.estimate, theirs["coef"], rtol=1e-9)
    # Ours has the small-sample factor n / (n - 1), and DoubleML's has none.
    np.testing.assert_allclose(table.std_error, theirs["std err"], rtol=2e-3)


if __name__ == "__main__":
    main()
