"""The summary and the diagnostics of a fit of any design."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from catehal.diagnostics.influence import influential_clusters, influential_rows
from catehal.effects.arms import stack
from catehal.effects.average import average_effect
from catehal.effects.heterogeneity import HeterogeneityTest
from catehal.effects.subgroups import named_tables, wald_tests
from catehal.report.account import Account
from catehal.report.cautions import AVERAGE, DATA, VARIATION, with_cautions
from catehal.report.finding import Finding
from catehal.results import naming
from catehal.results.diagnostics import Diagnostics
from catehal.results.summary import Summary
from catehal.results.tables import estimate_format, interval_text
from catehal.runtime.notices import collected_notices, count
from catehal.runtime.wording import capital, joined, p_clause, percent, printable, rounded

EVIDENCE = 0.05  # whatever the intervals' level: a 50% interval must not make p = 0.4 a finding


def summarise(account: Account) -> Summary:
    with collected_notices() as met:
        sentences = {
            **account.lead(),
            AVERAGE: _average(account),
            **{finding.title: finding.sentence for finding in account.findings()},
            "Named subgroups": _named_subgroups(account),
            VARIATION: _variation(account) if account.analysis.positions else "",
            DATA: _data(account),
            **{check.title: check.sentence for check in account.checks()},
            "Assumes": account.assumes(),
        }
    findings = {
        printable(heading): "\n".join(map(printable, text.split("\n")))
        for heading, text in sentences.items()
        if text
    }
    places = {notice: account.heading_of(notice) for notice in account.analysis.notices + met}
    places = {notice: place if place in findings else AVERAGE for notice, place in places.items()}
    return with_cautions(findings, places)


def diagnose(account: Account, checks: Iterable[Finding]) -> Diagnostics:
    """The checks that all designs share, after these."""
    analysis, target = account.analysis, account.target
    checks = [check for check in checks if check.table is not None]
    clusters = None
    if analysis.rows.is_clustered:
        clusters = stack(analysis, lambda pair: influential_clusters(pair, target))
    return Diagnostics(
        tables={check.name: check.table for check in checks},
        learners=analysis.learners.copy(),
        influential_rows=stack(
            analysis, lambda pair: influential_rows(pair, target, account.row_details(pair))
        ),
        influential_clusters=clusters,
        notices=tuple(printable(n) for n in analysis.notices if n.kind in account.check_notices),
        _analysis=analysis,
        _shown=[check.rounded(account.level) for check in checks],
    )


def _average(account: Account) -> str:
    analysis, scale = account.analysis, account.scale
    table = average_effect(analysis, account.target, account.level, scale)
    show, rows = estimate_format(table, scale), list(table.itertuples())
    interval = f"{percent(account.level)} confidence interval"
    texts = [f"{show(row.estimate)} ({interval} {interval_text(row, show)}" for row in rows]
    if len(rows) > 1:
        each = zip(naming.arm_names(analysis)[1:], texts, rows, strict=True)
        lines = [f"{name}: {text}; {p_clause(row.p_value)})" for name, text, row in each]
        among = "" if account.target == "all" else " in the whole study population"
        test = f"Joint test that no arm differs{among}: {p_clause(rows[0].p_equal)}."
        return "\n".join([*lines, f"{test} Each interval and p holds for its own arm."])
    (row,), (text,), null = rows, texts, naming.no_effect(scale)
    if scale == "difference":
        text += f"; standard error {show(row.std_error)}; {p_clause(row.p_value)})."
    else:
        text = f"{capital(account.words.effect)} {text}; {p_clause(row.p_value)})."
    if account.words.is_risk_difference:
        text += f" That is {rounded(100 * row.estimate, 100 * row.std_error)} percentage points."
    if row.lower <= null <= row.upper:
        text += f" The interval includes {null}, so the direction is not established."
    return text


def _named_subgroups(account: Account) -> str:
    if not account.subgroups:
        return ""
    analysis = account.analysis
    tables = named_tables(analysis, account.subgroups, account.level, account.scale, account.target)
    tests, lines = wald_tests(analysis, tables), []
    for arm, of_arm in naming.by_pair(analysis, tests):
        for name, test in zip(of_arm.index, of_arm.itertuples(), strict=True):
            result = "too few data for a test" if pd.isna(test.p_value) else p_clause(test.p_value)
            if len(tests) > 1 and not pd.isna(test.p_value):
                result += f" (adjusted {p_clause(test.adjusted_p_value)})"
            whose = f", for {arm}" if len(analysis.arms) > 2 else ""
            lines.append(f"{printable(analysis.rows.label(name))}{whose}: {result}.")
    return "\n".join(["The protocol's tests of interaction:", *lines])


def differing_modifiers(account: Account, test: HeterogeneityTest) -> pd.Series:
    """Return, by label, the adjusted p-values of the modifiers with which some arm's effect clearly
    varies.

    The least comes first. Those that the protocol named have a test of their own, and are left out.
    """
    p_values = test.by_modifier["adjusted_p_value"].groupby(level="modifier", sort=False).min()
    p_values = p_values.drop([each.labels.name for each in account.subgroups], errors="ignore")
    return (
        p_values[p_values < EVIDENCE].sort_values(kind="stable").rename(account.analysis.rows.label)
    )


def _variation(account: Account) -> str:
    if told := account.variation():
        return told
    test = HeterogeneityTest(account.analysis, account.level)
    result, differing = (
        f"heterogeneity test, {p_clause(test.p_value)}",
        differing_modifiers(account, test),
    )
    named = joined((f"{name} (adjusted {p_clause(p)})" for name, p in differing.items()), 3)
    if test.p_value < EVIDENCE:
        text = f"There is evidence that it does ({result}). "
        if named:
            text += f"It varies with {named}{', an exploratory finding' * bool(account.subgroups)}."
        else:
            text += f"No {'other' if account.subgroups else 'one'} modifier stands out."
    elif named:
        text = (
            f"Possibly. The overall test finds no clear evidence ({result}), but a test of "
            f"interaction does for {named}."
        )
    else:
        text = (
            f"No clear evidence that it does ({result}). That does not show that the effect is "
            "the same for all: the test can miss real variation."
        )
    if (named or test.p_value < EVIDENCE) and account.lacks_overlap("all"):
        text += " Where overlap is poor, such variation may be the outcome model's alone."
    if account.scale != "difference":
        text += " The test is of the difference, which can vary where the ratio does not."
    return text


def _data(account: Account) -> str:
    analysis, sentences = account.analysis, [account.data()]
    if n_uncounted := int(np.count_nonzero(~analysis.rows.counted)):
        sentences.append(f"Not counted: {count(n_uncounted, 'row')} of zero weight.")
    if analysis.positions:
        sentences.append(f"Effect modifiers: {naming.modifier_names(analysis, 5)}.")
    return " ".join(sentences)
