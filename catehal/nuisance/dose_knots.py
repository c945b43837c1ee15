"""The doses at which each row's models are kept. Between these knots, they are straight lines.

The *hat* h_k(a) is one at knot k and falls to zero at its neighbours, so a function that is kept
as the values f_k is Σ_k f_k h_k(a). Every knot is a dose that some row had.
"""

import numpy as np
from scipy import sparse

from catehal.inputs.dose import DoseStudy
from catehal.runtime.arrays import Floats, Ints

_TAIL_ROWS, _LEAST_TAIL = 10, 0.01  # beyond the outermost knots but one
_MOST_STEPS = 24


def choose_knots(study: DoseStudy) -> Floats:
    """About n^(1/3) even steps in the mean of a dose's rank and its value, and the two ends.

    Ranks alone would stride over a long tail or a gap, and values alone over the bulk of a skewed
    dose. Where the outcome may jump, the doses on either side are knots too.
    """
    doses = study.ordinary_doses
    n_tail = min(max(_TAIL_ROWS, int(_LEAST_TAIL * len(doses))), len(doses) // 10)
    central = doses[n_tail : len(doses) - n_tail]
    position = np.linspace(0, 1, len(central)) + (central - central[0]) / (np.ptp(central) or 1)
    n_steps = min(round(1.2 * len(doses) ** (1 / 3)), _MOST_STEPS)
    steps = np.linspace(0, position[-1], n_steps + 1)
    chosen = np.rint(np.interp(steps, position, np.arange(len(central)))).astype(np.int64)
    knots = [*central[chosen], *study.dose_range]
    in_use = np.unique(study.A[study.counted])
    for place in np.searchsorted(in_use, study.jumps):
        knots += [*in_use[max(place - 1, 0) : place + 2]]
    return np.unique(knots)


def locate(knots: Floats, doses: Floats) -> tuple[Ints, Floats]:
    """The knot below each dose, and how far it lies towards the next, from 0 to 1."""
    below = np.clip(np.searchsorted(knots, doses, side="right") - 1, 0, len(knots) - 2)
    return below, np.clip((doses - knots[below]) / np.diff(knots)[below], 0, 1)


def hats(knots: Floats, doses: Floats) -> sparse.csr_array:
    """h_k(a), (doses, knots). Beyond the knots it stays as it is at the nearest."""
    (below, onward), rows = locate(knots, doses), np.arange(len(doses))
    cells = np.tile(rows, 2), np.append(below, below + 1)
    return sparse.csr_array((np.append(1 - onward, onward), cells), shape=(len(doses), len(knots)))


def at_doses(knots: Floats, values: Floats, doses: Floats) -> Floats:
    """Each row's function, kept as `values`, (rows, knots), at that row's entry in `doses`."""
    (below, onward), rows = locate(knots, doses), np.arange(len(doses))
    return (1 - onward) * values[rows, below] + onward * values[rows, below + 1]
