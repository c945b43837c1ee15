"""The questions of whom to treat, which a comparison of arms answers."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from catehal.estimators.questions import Questions

if TYPE_CHECKING:  # the report's modules load matplotlib, so they wait until they are needed
    from catehal.results.ranking import Ranking
    from catehal.results.treatment_rule import RuleValue, TreatmentRule


class DecisionQuestions(Questions):
    def treatment_rule(
        self,
        *,
        cost: float | str | Mapping[Any, float] | ArrayLike = 0.0,
        budget: float | None = None,
        max_depth: int | None = None,
        min_leaf: int | None = None,
        higher_is_better: bool = True,
        level: float = 0.95,
    ) -> "TreatmentRule":
        """Whom to treat: the best arm for each covariate profile, and what that gains.

        Parameters
        ----------
        cost : float, {arm: float}, or the name of a column of W
            What treating one row costs, in the outcome's units. It always counts against the arm,
            whichever way the outcome runs. A number or a column is the cost of every arm but the
            control.
        budget : float, optional
            The largest share of the population that may get an arm other than the control. If
            `cost` is a column, it limits the sum of the costs, as a share of treating everyone's.
        max_depth : int, optional
            Make the rule a tree on the effect modifiers. Up to depth 2 the search is exhaustive.
        min_leaf : int, optional
            The fewest training rows in a leaf of the tree.
        higher_is_better : bool, default True
            Set it to False for an outcome such as death, pain or spending.

        Returns
        -------
        TreatmentRule
            `.assign(new)` gives the arms, and `.value` and `.gain` what they are worth. No row is
            judged by a rule that it helped to learn. Print it to see the rule.

        Examples
        --------
        >>> from catehal import CATEEstimator
        >>> rng = np.random.default_rng(0)
        >>> age, A = rng.integers(20, 80, 600), rng.binomial(1, 0.5, 600)
        >>> Y = A * np.where(age > 50, 2, -2) + rng.normal(size=600)
        >>> model = CATEEstimator(random_state=0).fit({"age": age}, A, Y, propensity=0.5)
        >>> rule = model.treatment_rule(cost=0.5, max_depth=1)
        >>> rule.assign({"age": [30, 70]})
        array([0, 1])
        >>> bool((rule.gain["lower"] > 0).all())
        True
        """
        from catehal.results.treatment_rule import treatment_rule

        return treatment_rule(
            self._fitted(level),
            cost=cost,
            budget=budget,
            max_depth=max_depth,
            min_leaf=min_leaf,
            higher_is_better=higher_is_better,
            level=level,
        )

    def evaluate_rule(
        self,
        assignment: str | ArrayLike,
        *,
        cost: float | str | Mapping[Any, float] | ArrayLike = 0.0,
        higher_is_better: bool = True,
        level: float = 0.95,
    ) -> "RuleValue":
        """What a rule of your own is worth, such as today's guideline.

        Parameters
        ----------
        assignment : an arm for each training row, or a column of W
            With two arms, True and False will do. The rule must use only the covariates, and must
            not have been chosen by looking at these rows' outcomes.
        cost, higher_is_better
            As in `treatment_rule`.

        Returns
        -------
        RuleValue
            `.value` and `.gain`, as for a learned rule.

        Examples
        --------
        >>> from catehal import CATEEstimator
        >>> rng = np.random.default_rng(0)
        >>> age, A = rng.integers(20, 80, 600), rng.binomial(1, 0.5, 600)
        >>> Y = A * np.where(age > 50, 2, -2) + rng.normal(size=600)
        >>> model = CATEEstimator(random_state=0).fit({"age": age}, A, Y, propensity=0.5)
        >>> bool(model.evaluate_rule(age >= 65).gain.loc["random", "lower"] > 0)
        True
        """
        from catehal.results.treatment_rule import evaluate_rule

        self._check_rows_can_be_matched("assignment", assignment)
        return evaluate_rule(
            self._fitted(level),
            assignment,
            cost=cost,
            higher_is_better=higher_is_better,
            level=level,
        )

    def ranking(
        self,
        priority: str | int | ArrayLike | None = None,
        *,
        higher_is_better: bool = True,
        level: float = 0.95,
    ) -> "Ranking":
        """Whether a priority order finds those who benefit most.

        Parameters
        ----------
        priority : a column of W, or a number for each training row, optional
            The highest is treated first. It must not have been learned from these rows' outcomes.
            By default, each row's benefit as predicted from other rows.
        higher_is_better : bool, default True
            The outcome's direction. If False, a benefit is a fall in the outcome.

        Returns
        -------
        Ranking
            `.areas` has the rows "autoc" and "qini", which are positive for a good order. `.curve`
            is the targeting curve by the share treated, with a simultaneous band.

        Examples
        --------
        >>> from catehal import CATEEstimator
        >>> rng = np.random.default_rng(0)
        >>> risk, A = rng.uniform(size=600), rng.binomial(1, 0.5, 600)
        >>> Y = 4 * A * risk + rng.normal(size=600)
        >>> model = CATEEstimator(random_state=0).fit({"risk": risk}, A, Y, propensity=0.5)
        >>> bool(model.ranking("risk").areas.loc["autoc", "lower"] > 0)
        True
        """
        from catehal.results.ranking import ranking

        self._check_rows_can_be_matched("priority", priority)
        return ranking(self._fitted(level), priority, higher_is_better, level)

    def _check_rows_can_be_matched(self, what: str, given: Any) -> None:
        is_by_row = given is not None and not np.isscalar(given)
        if is_by_row and self._whole().elsewhere is not None:
            raise ValueError(
                f"After a fit in blocks, {what} must name a column of W: this question is asked of "
                "one random block, with whose rows a value for each row cannot be matched. Add the "
                "column to W and fit again, or fit a sample of the rows in memory."
            )
