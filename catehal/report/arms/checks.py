"""The diagnostics that a design calls for, and the assumptions that none can check."""

from collections.abc import Iterator
from functools import partial

from catehal.analysis import Analysis
from catehal.diagnostics.influence import influential_clusters, influential_rows
from catehal.diagnostics.weighting import balance_table, is_flat, overlap_table
from catehal.effects.arms import stack
from catehal.report import diagnostics
from catehal.report.arms.adjustment import follow_up_assumption
from catehal.report.blocks import Abreast, Block, Numbers, Picture, Points, Text
from catehal.report.figures.balance import balance_labels, draw_balance
from catehal.report.figures.look import rows_height
from catehal.report.figures.overlap import draw_overlap
from catehal.report.figures.svg import as_svg
from catehal.runtime.wording import capital


def checks(analysis: Analysis, target: str) -> Iterator[Block]:
    study = analysis.study
    if not is_flat(analysis):  # or weighting changes nothing, and the baseline table says it all
        yield from _weighting(analysis, target)
    rows = stack(analysis, partial(influential_rows, target=target))
    by_role = rows.rename(columns={"arm": "role"})  # in a file, `arm` names the comparison
    tables = [Numbers("influential_rows", diagnostics.shown_rows(rows), by_role)]
    if study.clusters is not None:
        clusters = stack(analysis, partial(influential_clusters, target=target))
        shown = diagnostics.shown_clusters(analysis, clusters)
        tables.append(Numbers("influential_clusters", shown, clusters))
    if len(learners := analysis.learners.copy()):
        tables.append(Numbers("learners", diagnostics.shown_learners(learners), learners))
    yield Abreast(tables)


def _weighting(analysis: Analysis, target: str) -> Iterator[Block]:
    overlap, balance = overlap_table(analysis, target), balance_table(analysis, target)
    height = max(150, rows_height(analysis.labels, 3))
    svg = as_svg(partial(draw_overlap, analysis=analysis), height)
    table = diagnostics.shown_overlap(analysis, overlap, target)
    picture = Picture("overlap", svg, "The propensity score in each arm")
    yield Abreast([picture, Numbers("overlap", table, overlap)])
    if len(balance):
        svg = as_svg(
            partial(draw_balance, balance=balance), rows_height(balance_labels(balance)), 210
        )
        picture = Picture("balance", svg, "Balance before and after weighting")
        table = diagnostics.shown_balance(balance, target)
        yield Abreast([picture, Numbers("balance", table, balance)])


def assumptions(analysis: Analysis) -> Iterator[Block]:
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
    if assumption := follow_up_assumption(analysis):
        name, meaning = assumption
        items[capital(name)] = f"{capital(meaning)}; and all had a real chance of being observed."
    items["Covariates come first"] = "None of them was affected by the treatment."
    others, units = "another's treatment.", "rows"
    if study.clusters is not None:
        units = "clusters"
        others = (
            "treatment outside their cluster. With spillover inside clusters, the effect holds "
            "only under this study's way of assigning treatment."
        )
    items["Consistency and no interference"] = (
        f"Each arm means the same for everyone, and nobody's outcome depends on {others}"
    )
    items[f"Independent {units}, and enough of them"] = (
        "The intervals are large-sample approximations. Those of conditional effects can also miss "
        "a sharp feature that the data are too few to show."
    )
    yield Text("The intervals allow for chance alone. The effects are causal only if these hold.")
    yield Points(items)
