"""What a comparison of arms assumes, and no diagnostic can check."""

from catehal.analysis import Analysis
from catehal.report.arms.adjustment import assumed_loss
from catehal.runtime.wording import capital


def assumptions(analysis: Analysis) -> dict[str, str]:
    study, items = analysis.study, {}
    if study.known_propensity is None:
        items["Exchangeability (no unmeasured confounding)"] = (
            "Among people with the same covariates, treatment was as good as random. Randomising "
            "ensures this; otherwise no diagnostic can check it."
        )
        items["Positivity (overlap)"] = "Everyone in the population had a real chance of each arm."
        items["Good enough models"] = (
            "The models of the outcome and of the propensity score are both near the truth. Errors "
            "in one are forgiven to the extent that the other is right."
        )
    else:
        items["Assignment as stated"] = (
            "Treatment was assigned at random with the given probability, and whether a row is in "
            "the data does not depend on its arm or outcome."
        )
    if loss := assumed_loss(analysis):
        items[capital(loss.assumption)] = (
            f"{capital(loss.meaning)}; and all had a real chance of being observed."
        )
    spillover = "another's treatment."
    if study.clusters is not None:
        spillover = (
            "treatment outside their cluster. With spillover inside clusters, the effect holds "
            "only under this study's way of assigning treatment."
        )
    return items | {
        "Covariates come first": "None of them was affected by the treatment.",
        "Consistency and no interference": (
            f"Each arm means the same for everyone, and nobody's outcome depends on {spillover}"
        ),
    }
