"""Numbers and names as a reader sees them: the same in text, in the page and on axes."""

import math
import unicodedata
from collections.abc import Iterable
from itertools import zip_longest
from typing import Any

from catehal.inputs.study import Study

NONE = "n/a"


def printable(label: Any) -> str:
    """A label on one line, with characters that could steer a terminal or break XML spelt out."""
    return "".join(
        repr(c)[1:-1] if unicodedata.category(c) in ("Cc", "Cs") or c in "\ufffe\uffff" else c
        for c in str(label).replace("\r\n", " ").replace("\n", " ").replace("\t", " ")
    )


def shortened(label: Any, most: int) -> str:
    """At most `most` letters wide. The middle goes, since long names often differ at their ends."""
    text = printable(label)
    width = sum(2 if unicodedata.east_asian_width(c) in "WF" else 1 for c in text)
    if width <= most:
        return text
    kept = (most - 1) * len(text) // width
    return f"{text[: kept - kept // 2]}…{text[len(text) - kept // 2 :]}"


def told_apart(labels: Iterable[Any], most: int) -> list[str]:
    """Shortened labels. Those that would then look alike show the part in which they differ."""
    texts = [printable(label) for label in labels]
    short = [shortened(text, most) for text in texts]
    for name in set(short):
        alike = [k for k, text in enumerate(texts) if shortened(text, most) == name]
        if len({texts[k] for k in alike}) > 1:
            columns = zip_longest(*(texts[k] for k in alike))
            first = next(at for at, letters in enumerate(columns) if len(set(letters)) > 1)
            start = max(first - most // 4, 0)
            for k in alike:
                rest = texts[k][start:]
                cut = rest if len(rest) < most else f"{rest[: most - 2]}…"
                short[k] = shortened(f"…{cut}", most)
    return short


def rounded(value: float, std_error: float) -> str:
    """To the second digit of the standard error: further digits are noise."""
    if not math.isfinite(value):
        return NONE
    if not 0 < std_error < math.inf:
        return significant(value)
    decimals = 1 - math.floor(math.log10(std_error))
    if decimals > 7 or abs(value) >= 1e12:
        digits = decimals + math.floor(math.log10(abs(value) or std_error))
        return f"{value:.{min(max(digits, 1), 6)}e}"
    return f"{value:,.{max(decimals, 0)}f}"


def significant(value: float, digits: int = 4, padded: bool = False) -> str:
    """If `padded`, trailing zeros stay, so that a column lines up."""
    if math.isnan(value):
        return NONE
    if 10 ** (digits - 1) <= abs(value) < 1e12:
        return f"{value:,.0f}"
    return f"{value:{'#' * padded}.{digits}g}".removesuffix(".")


def probability(value: float) -> str:
    """Three decimals, or as many as keep it from reading as 0 or 1."""
    edge = min(value, 1 - value)
    return f"{value:.{max(3, math.ceil(-math.log10(edge))) if edge > 0 else 0}f}"


def p_text(p_value: float) -> str:
    if math.isnan(p_value):
        return NONE
    return "< 0.001" if p_value < 0.001 else f"{p_value:.{3 if p_value < 0.1 else 2}f}"


def p_clause(p_value: float) -> str:
    return f"p {'' if p_value < 0.001 else '= '}{p_text(p_value)}"


def percent(level: float) -> str:
    return f"{100 * level:.10g}%"


def arm_name(study: Study, arm: int) -> str:
    return printable(f"{study.arms.name} = {study.arms.labels[arm]}")


def is_risk_difference(study: Study) -> bool:
    """Two values one apart. With any other gap, the effect is a multiple of a risk difference."""
    return study.effect_limit == 1
