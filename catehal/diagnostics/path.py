"""The lasso path on the paper's basis, and which of its fits each selector uses."""

import numpy as np
import pandas as pd

from catehal.hal.fit import HALFit
from catehal.runtime.arrays import Ints
from catehal.runtime.parallel import one_thread


def path_table(fit: HALFit) -> pd.DataFrame:
    """`global` depends on the points asked for; here they are the training rows."""
    path = fit.path
    steps = np.arange(len(path.lambdas))
    with one_thread():
        undersmoothed = fit.estimators.choose(fit.sample.x, "global").steps[0]
    chosen = {"cv": path.cv_index, "global": undersmoothed}
    columns = {
        "penalty": path.lambdas,
        "n_terms": path.sizes,
        "cv_risk": pd.Series(path.cv_risk).reindex(steps).to_numpy(),
        "chosen_by": [", ".join(name for name in chosen if k == chosen[name]) for k in steps],
    }
    return pd.DataFrame(columns, pd.Index(steps, name="path_index"))


def steps_chosen(path: pd.DataFrame, selector: str) -> Ints:
    """The positions of the fits that a selector uses."""
    return np.flatnonzero(path["chosen_by"].str.contains(selector))
