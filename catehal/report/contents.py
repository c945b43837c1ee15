"""The sections of the page, in order: those that all designs share, and the design's own."""

from collections.abc import Iterator
from dataclasses import replace

from catehal.effects.average import average_effect
from catehal.effects.heterogeneity import HeterogeneityTest
from catehal.report.account import Account
from catehal.report.blocks import Abreast, Block, Headline, Numbers, Points, Section, Text
from catehal.report.finding import Finding
from catehal.report.findings import diagnose
from catehal.report.sections.conditional import conditional
from catehal.report.sections.methods import methods
from catehal.report.sections.subgroups import exploratory, named, ranked_modifiers
from catehal.results.diagnostics import shown_clusters, shown_learners, shown_rows
from catehal.results.naming import notice_text
from catehal.results.summary import Summary
from catehal.results.tables import effect_table
from catehal.runtime.notices import collected_notices
from catehal.runtime.wording import capital

ORDER = (
    *("summary", "participants", "average", "any other", "confounding", "named_subgroups"),
    *("subgroups", "conditional", "decisions", "diagnostics", "assumptions", "methods"),
)


def contents(account: Account, summary: Summary) -> list[Section]:
    with collected_notices():  # the summary has told them
        findings, checks = list(account.findings()), list(account.checks())
    shared = [
        Section("average", "Average effect", _average(account)),
        *(Section(each.name, each.title, _finding(each, account.level)) for each in findings),
        Section("named_subgroups", "Subgroups named in the protocol", named(account)),
        *_by_modifiers(account),
        Section("diagnostics", "Diagnostics", _diagnostics(account, checks)),
        Section("assumptions", "Assumptions", _assumptions(account)),
    ]
    by_name = {section.name: section for section in (*shared, *account.sections())}
    body = sorted(by_name.values(), key=_place)
    more = {heading: text for section in body for heading, text in section.sentences.items()}
    headline = Headline(replace(summary, findings=summary.findings | more))
    sections = [
        Section("summary", "Summary", [headline]),
        *body,
        Section("methods", "Methods", methods(account, [section.methods for section in body])),
    ]
    told = set(summary.notices)
    filled = (replace(section, blocks=_with_warnings(section, told)) for section in sections)
    return [section for section in filled if section.blocks]


def _by_modifiers(account: Account) -> Iterator[Section]:
    """A panel without covariates has neither of these."""
    if account.analysis.positions:
        test = HeterogeneityTest(account.analysis, account.level)
        ranked = ranked_modifiers(account.analysis, test)
        yield Section("subgroups", "Exploratory subgroups", exploratory(account, test, ranked))
        yield Section("conditional", "Conditional effects", conditional(account, ranked))


def _place(section: Section) -> int:
    return ORDER.index(section.name if section.name in ORDER else "any other")


def _with_warnings(section: Section, told: set[str]) -> list[Block]:
    """A warning that arises on the way follows the block that raised it, unless already `told`."""
    blocks: list[Block] = []
    with collected_notices() as notices:
        for block in section.blocks:
            new = [text for text in map(notice_text, notices) if text not in told]
            told.update(new)
            blocks += [block, *(Text(notice, "warning") for notice in new)]
    return blocks


def _average(account: Account) -> Iterator[Block]:
    frame = average_effect(account.analysis, account.target, account.level, account.scale)
    table = effect_table(frame, "Population", account.level, account.scale)
    yield Numbers("average_effect", replace(table, title=capital(account.estimand())), frame)


def _finding(finding: Finding, level: float) -> Iterator[Block]:
    """One with a sentence alone stands only in the summary."""
    if blocks := list(finding.blocks(level)):
        yield from (Text(line) for line in finding.sentence.splitlines())
        yield from blocks


def _diagnostics(account: Account, checks: list[Finding]) -> Iterator[Block]:
    for check in checks:
        yield from check.blocks(account.level)
    result = diagnose(account, [])
    by_role = result.influential_rows.rename(columns={"arm": "role"})  # `arm` names the comparison
    tables = [
        Numbers(
            "influential_rows",
            shown_rows(result.influential_rows, account.analysis.rows.noun),
            by_role,
        )
    ]
    if (clusters := result.influential_clusters) is not None:
        shown = shown_clusters(account.analysis, clusters)
        tables.append(Numbers("influential_clusters", shown, clusters))
    if len(result.learners):
        tables.append(Numbers("learners", shown_learners(result.learners), result.learners))
    yield Abreast(tables)


def _assumptions(account: Account) -> Iterator[Block]:
    rows = account.analysis.rows
    enough = {
        f"Independent {'cluster' if rows.is_clustered else rows.noun}s, and enough of them": (
            "The intervals are large-sample approximations. Those of conditional effects can also "
            "miss a sharp feature that the data are too few to show."
        )
    }
    yield Text("The intervals allow for chance alone. The effects are causal only if these hold.")
    yield Points({**account.assumptions(), **enough})
