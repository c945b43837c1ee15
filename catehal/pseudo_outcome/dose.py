"""The doubly robust scores of a dose: for its slope, for a shift, and for its response curve.

They need only each row's cross-fitted outcome Q(a, W) and chances p_k(W) at some knots (see
`nuisance.dose_density`), so a saved model can form them for any shift without its learners.

ρ(a, W) = g(a | W) / ḡ(a) says how common the dose a is among people like a row, beside everyone.
It is truncated from below at 5 / (√n log n). Where that binds, the share 1 - ρ / bound of such
people is *unreached*: no weight stands in for them, and the outcome model's word is taken.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from catehal.inputs.dose import DoseStudy
from catehal.nuisance.dose_knots import at_doses, hats
from catehal.pseudo_outcome.moment import Moment, Observed, Side, Unreached
from catehal.runtime.arrays import Bools, Floats, chunks

MUCH_UNREACHED = 0.05  # a share of the population, from which a result is flagged
_TINY = 1e-12


@dataclass(frozen=True)
class DoseScores:
    study: DoseStudy
    knots: Floats
    outcome: Floats  # Q, (rows, knots)
    chances: Floats  # p, (rows, knots); each row's sum to one

    @cached_property
    def _hats(self) -> Any:
        return hats(self.knots, self.study.A)

    @cached_property
    def _stretches(self) -> Any:
        """(knots, rows): the distribution of doses that each knot stands for."""
        weighted = self._hats.T * self.study.weights
        return (weighted / weighted.sum(axis=1)[:, None]).tocsr()

    def _expected(self, values: Any) -> Floats:
        """E[f(A) | W] for each row, from f at every row's dose; f may have several columns."""
        by_knot = self._stretches @ values
        return self.chances @ (by_knot if isinstance(by_knot, np.ndarray) else by_knot.toarray())

    @property
    def bound(self) -> float:
        n = int(self.study.counted.sum())
        return min(5 / (np.sqrt(n) * np.log(n)), 0.1)

    @cached_property
    def _mean_chances(self) -> Floats:
        return np.average(self.chances, axis=0, weights=self.study.weights)

    @property
    def unreached(self) -> Floats:
        """(rows, knots): the share of people like a row for whom no weight stands in."""
        return np.maximum(1 - self.chances / (self.bound * self._mean_chances), 0)

    @cached_property
    def stabilised_weights(self) -> Floats:
        """1 / ρ(A, W). Under these weights the dose is independent of the covariates."""
        ratio = at_doses(self.knots, self.chances / self._mean_chances, self.study.A)
        return 1 / np.maximum(ratio, self.bound)

    @cached_property
    def expected_dose(self) -> Floats:
        """Return Ā(W), each row's expected dose given its covariates."""
        return self._expected(self.study.A)

    @cached_property
    def expected_outcome(self) -> Floats:
        """Ȳ(W): the mean of Q(a, W) over the doses that people like the row receive."""
        return self.expected_product(self.study.A)

    def expected_product(self, doses: Floats, factor: Floats | float = 1.0) -> Floats:
        """E[f(A) Q(d(A), W) | W] for each row, from d and f at every row's dose."""
        terms = hats(self.knots, doses) * np.reshape(factor, (-1, 1))
        return np.sum(self._expected(terms) * self.outcome, axis=1)

    def explained(self, values: Floats) -> float:
        """The share of the variance of a function of the dose that the covariates explain."""
        weights = self.study.weights
        centres = self._expected(values), np.average(values, weights=weights)
        left, whole = (weights @ (values - centre) ** 2 for centre in centres)
        return max(float(1 - left / whole), 0.0)

    @cached_property
    def mean_outcome(self) -> Floats:
        """Q̄ at the knots: the mean of Q(a, W) over everyone's covariates."""
        return np.average(self.outcome, axis=0, weights=self.study.weights)

    @cached_property
    def observed(self) -> Observed:
        study, facts = self.study, self.study.outcome_facts
        predicted = at_doses(self.knots, self.outcome, study.A)
        return Observed(study.Y, predicted, study.Y, facts.ends, facts.is_binary)

    @property
    def noise(self) -> float:
        """σ, the root mean square of the outcome's residuals."""
        return float(np.sqrt(np.average(self.observed.residuals**2, weights=self.study.weights)))

    @cached_property
    def _variance(self) -> Floats | None:
        """Return a two-valued outcome's variance from its predicted risk, which says more than a
        few events would.

        Any other outcome gives None.
        """
        if not self.observed.is_binary:
            return None
        low, high = self.observed.ends
        return np.maximum((self.observed.predicted - low) * (high - self.observed.predicted), 0)

    def _moment(self, numerator: Floats, multiplier: Floats, *sides: Side) -> Moment:
        return Moment(
            numerator=numerator,
            denominator=np.ones(self.study.n),
            multiplier=np.abs(multiplier),
            sides=sides,
            observed=self.observed,
            prognosis=self.expected_outcome,
            is_trusted=self.study.counted,
        )

    def slope(self) -> Moment:
        """N = (A - Ā(W)) (Y - Ȳ(W)) and M = (A - Ā(W))².

        Ȳ comes from Q and from the distribution that gives Ā. So where the outcome is linear in the
        dose, with one slope, E[N] / E[M] is that slope if either Q or Ā is right.
        """
        study, deviation = self.study, self.study.A - self.expected_dose
        centres = self._stretches @ study.A
        within = np.maximum(self._stretches @ (study.A - self._hats @ centres) ** 2, 0)
        offsets = centres - self.expected_dose[:, None]
        squares = self.chances * (offsets**2 + within)
        least = _TINY * np.average(deviation**2, weights=study.weights)
        sides = []
        for word, sign in ("below", -1), ("above", 1):
            is_on_side = sign * offsets > 0
            chance = np.clip(np.sum(self.chances * is_on_side, axis=1), _TINY, 1)
            weight = np.sqrt(chance * (np.sum(squares * is_on_side, axis=1) + least))
            name = f"row with a dose {word} the expected one"
            sides.append(Side(name, sign * deviation > 0, weight, chance, self._variance))
        moment = self._moment(deviation * (study.Y - self.expected_outcome), deviation, *sides)
        variance = squares.sum(axis=1) + least
        return replace(moment, denominator=deviation**2, expected_denominator=variance)

    def is_moved(self, by: float) -> Bools:
        """Whether each row's shifted dose lies within the data. Other doses stay as they are."""
        (low, high), shifted = self.study.dose_range, self.study.A + by
        rounding = 1e-9 * (high - low)
        return (shifted >= low - rounding) & (shifted <= high + rounding)

    def shifted(self, by: float) -> Floats:
        """Return each row's dose after the shift."""
        return self.study.A + by * self.is_moved(by)

    def shift(self, by: float) -> tuple[Moment, Floats]:
        """N = Q(d, W) - Q(A, W) + (r - 1) (Y - Q(A, W)) for the shifted dose d; and r.

        r is the density of the shifted doses over that of the observed ones. A heap that is moved
        has no density, so r is taken as its projection on the knots' hats h:

            r - 1 = h(A)' E[h(A) h(A)' | W]⁻¹ E[h(d) - h(A) | W]

        which corrects any error in Q that is a straight line between knots. A dose d is unreached
        also as far as the rows near it are fewer than `bound` times those near A.
        """
        study, is_moved, doses = self.study, self.is_moved(by), self.shifted(by)
        arrivals = hats(self.knots, doses)
        excess, variance = self._representer(self._expected(arrivals - self._hats))
        change = at_doses(self.knots, self.outcome, doses) - self.observed.predicted

        here, there = (study.total_near(at, study.weights) for at in (study.A, doses))
        in_gap = np.maximum(1 - there / np.maximum(self.bound * here, _TINY), 0) * is_moved
        unreached = self.unreached
        share = self._expected(in_gap) + np.sum(
            self._expected(arrivals * (is_moved * (1 - in_gap))[:, None]) * unreached, axis=1
        )
        everyone = np.ones(study.n)
        side = Side(
            name="row",
            rows=study.counted,
            weight=np.sqrt(variance + 0.01 * np.average(variance, weights=study.weights)),
            chance=everyone,
            variance=self._variance,
            unreached=Unreached(share, np.sum(self.chances * unreached, axis=1), everyone),
        )
        moment = self._moment(change + excess * self.observed.residuals, excess, side)
        return replace(moment, is_trusted=share < MUCH_UNREACHED), 1 + excess

    def _representer(self, targets: Floats) -> tuple[Floats, Floats]:
        """h(A)' E[h h' | W]⁻¹ `targets`, with ρ truncated; and its mean square given W."""
        hat, n_knots = self._hats, len(self.knots)
        stretches = (self._stretches[[k]].toarray()[0] for k in range(n_knots))
        grams = np.array([((hat.T * stretch) @ hat).toarray() for stretch in stretches])
        coef = np.empty(targets.shape)
        for rows in chunks(len(targets), n_knots**2):
            truncated = np.maximum(self.chances[rows], self.bound * self._mean_chances)
            gram = np.tensordot(truncated, grams, axes=1)
            coef[rows] = np.linalg.solve(gram, targets[rows, :, None])[..., 0]
        return at_doses(self.knots, coef, self.study.A), np.sum(coef * targets, axis=1)

    def curve(self) -> Moment:
        """ξ = (Y - Q(A, W)) / ρ(A, W) + Q̄(A), whose mean given A = a is E[Y(a)]."""
        weights, everyone = self.stabilised_weights, np.ones(self.study.n)
        score = weights * self.observed.residuals + self._hats @ self.mean_outcome
        # E[1 / ρ² | A = a] is the mean of 1 / ρ(a, W) over everyone's covariates.
        ratio = self.chances / self._mean_chances
        squares = np.average(ratio / np.maximum(ratio, self.bound) ** 2, 0, self.study.weights)
        side = Side(
            "row", self.study.counted, np.sqrt(self._hats @ squares), everyone, self._variance
        )
        return replace(self._moment(score, weights, side), prognosis=0 * everyone)
