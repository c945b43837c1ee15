"""Which kind of outcome a study has."""

from catehal.inputs.study import Study
from catehal.outcomes.competing_risks import CompetingRisks
from catehal.outcomes.drop_out import DropOut
from catehal.outcomes.outcome import Outcome
from catehal.outcomes.plain import Plain
from catehal.outcomes.survival import Survival


def outcome_of(study: Study) -> Outcome:
    if study.follow_up is None:
        return Plain(study) if study.is_complete else DropOut(study)
    if study.follow_up.n_causes == 1:
        return Survival(study, study.follow_up)
    return CompetingRisks(study, study.follow_up)
