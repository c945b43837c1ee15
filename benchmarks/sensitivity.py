"""Sensitivity bounds beside DoubleML's from the same nuisance predictions, and on the 401(k) study.

DoubleML 0.11 gives each bound the other's standard error, so the confidence limits' margins are
compared crosswise. For the ATT it also takes the share treated as known, so only bounds are.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
from doubleml import DoubleMLData, DoubleMLIRM
from doubleml.utils import DMLDummyClassifier, DMLDummyRegressor

from benchmarks.study import markdown
from catehal import CATEEstimator
from catehal.simulation import CATE_DESIGNS

SIPP = ["age", "inc", "educ", "fsize", "marr", "twoearn", "pira", "hown"]


def agreement() -> None:
    W, A, Y = CATE_DESIGNS["weak"].sample(2000, 0)
    model, rows = CATEEstimator(random_state=0).fit(W, A, Y), []
    control, treated = model.outcome_predictions_.T[:, :, None]
    given = {"d": {"ml_g0": control, "ml_g1": treated, "ml_m": model.propensity_[:, None]}}
    for target, score in (("all", "ATE"), ("treated", "ATTE")):
        learners = DMLDummyRegressor(), DMLDummyClassifier()
        peer = DoubleMLIRM(DoubleMLData.from_arrays(W, Y, A), *learners, score=score)
        peer.fit(external_predictions=given).sensitivity_analysis(cf_y=0.1, cf_d=0.2)
        theta, limits, rv = (peer.sensitivity_params[name] for name in ("theta", "ci", "rv"))
        found = model.sensitivity(outcome_r2=0.1, treatment_r2=0.2, target=target)
        ours = found.bounds.iloc[0]
        rows += [
            (target, "lower bound", ours.lower_bound, theta["lower"][0], 1e-9),
            (target, "upper bound", ours.upper_bound, theta["upper"][0], 1e-9),
            (target, "robustness value", found.robustness_value, rv[0], 1e-3),  # theirs is a search
        ]
        if target == "all":  # ours has the small-sample factor n / (n - 1)
            below, above = (abs(limits[side][0] - theta[side][0]) for side in ("lower", "upper"))
            rows.append((target, "lower margin", ours.lower_bound - ours.lower, above, 2e-3))
            rows.append((target, "upper margin", ours.upper - ours.upper_bound, below, 2e-3))
    table = pd.DataFrame(rows, columns=["population", "", "ours", "DoubleML", "tolerance"])
    print(markdown(table.drop(columns="tolerance"), digits=6))
    assert (np.abs(table.ours / table.DoubleML - 1) <= table.tolerance).all()


def pensions(folder: Path) -> None:
    data = pd.read_stata(folder / "sipp1991.dta")
    model = CATEEstimator(random_state=0).fit(data[SIPP], data.e401, data.net_tfa)
    print(model.sensitivity(benchmark="inc"))
    print("\ndml.sensemakr reports a robustness value of 6.2% with these covariates.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="the folder with sipp1991.dta")
    folder = parser.parse_args().data
    agreement()
    if folder:
        pensions(folder)


if __name__ == "__main__":
    main()
