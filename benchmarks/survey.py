"""Means and their difference in NHANES, beside those of R's survey package. It needs Rscript."""

import io
import subprocess

import numpy as np
import pandas as pd

from catehal import CATEEstimator

LOAD = "library(survey); data(nhanes); rows <- na.omit(nhanes);"
ESTIMATE = """
design <- svydesign(~SDMVPSU, strata = ~SDMVSTRA, weights = ~WTMEC2YR, nest = TRUE, data = rows)
means <- svyglm(HI_CHOL ~ 0 + factor(RIAGENDR), design)
difference <- svyglm(HI_CHOL ~ RIAGENDR, design)
table <- rbind(coef(summary(means)), coef(summary(difference))[2, ])[, 1:2]
"""


def from_r(code: str, table: str) -> pd.DataFrame:
    command = ["Rscript", "-e", f"{code} write.csv({table}, row.names = FALSE)"]
    printed = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    return pd.read_csv(io.StringIO(printed))


def main() -> None:
    rows, theirs = from_r(LOAD, "rows"), from_r(LOAD + ESTIMATE, "table").to_numpy()
    design = {"sample_weight": rows.WTMEC2YR, "groups": rows.SDMVPSU, "strata": rows.SDMVSTRA}
    model = CATEEstimator(random_state=0)
    model.fit(np.ones(len(rows)), rows.RIAGENDR == 2, rows.HI_CHOL, **design)
    ours = pd.concat([model.arm_means(), model.ate()])[["estimate", "std_error"]]
    ours.index = pd.Index(["men", "women", "difference"])
    print(pd.concat({"catehal": ours, "over R's": ours / theirs}, axis=1).round(4))


if __name__ == "__main__":
    main()
