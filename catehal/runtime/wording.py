"""Numbers and labels as a reader sees them: the same in text, in the page and on axes."""

import math
import textwrap
import unicodedata
from collections.abc import Iterable
from itertools import zip_longest
from typing import Any

NONE = "n/a"


def printable(label: Any) -> str:
    """A label on one line, with characters that could steer a terminal or break XML spelt out."""
    return "".join(
        repr(c)[1:-1] if unicodedata.category(c) in ("Cc", "Cs") or c in "\ufffe\uffff" else c
        for c in str(label).replace("\r\n", " ").replace("\n", " ").replace("\t", " ")
    )


def label_text(label: Any) -> str:
    return printable(label).removesuffix(" 00:00:00")


def is_wide(letter: str) -> bool:
    return unicodedata.east_asian_width(letter) in "WF"


def _letters_in(width: int, text: str) -> int:
    """How many of this text's letters fill `width`, with wide ones counting double."""
    return max(width * len(text) // max(len(text) + sum(map(is_wide, text)), 1), 1)


def shortened(label: Any, most: int) -> str:
    """Return the label at most `most` letters wide.

    The end goes, from a space if there is one near.
    """
    text = printable(label)
    if len(text) <= _letters_in(most, text):
        return text
    kept = _letters_in(most - 1, text)
    space = text.rfind(" ", kept // 2, kept + 1)
    return f"{text[: space if space > 0 else kept]}…"


def wrapped(label: Any, width: int, most_lines: int = 3) -> str:
    """A label in lines. Only one that needs more than `most_lines` loses its end."""
    text = shortened(label, width * most_lines)
    longest_word = max((len(word) for word in text.split() if len(word) < 1.6 * width), default=1)
    return textwrap.fill(text, max(_letters_in(width, text), longest_word), break_on_hyphens=False)


def told_apart(labels: Iterable[Any], most: int) -> list[str]:
    """Shortened labels. Those that would then look alike start where they begin to differ."""
    texts = [printable(label) for label in labels]
    short = [shortened(text, most) for text in texts]
    for name in set(short):
        alike = [k for k, text in enumerate(texts) if shortened(text, most) == name]
        if len({texts[k] for k in alike}) > 1:
            columns = zip_longest(*(texts[k] for k in alike))
            first = next(at for at, letters in enumerate(columns) if len(set(letters)) > 1)
            earliest = max(first - most // 4, 0)
            start = max(texts[alike[0]].find(" ", earliest, first) + 1, earliest)
            for k in alike:
                short[k] = shortened(f"…{texts[k][start:]}", most)
    return short


def joined(items: Iterable[Any], most: int = 150, word: str = "and") -> str:
    """Such as "a, b and c"."""
    names = [printable(item) for item in items]
    if len(names) > most:
        names[most:] = [f"{len(names) - most:,} more"]
    return f" {word} ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))


def capital(text: str) -> str:
    return text[:1].upper() + text[1:]


def rounded(value: float, std_error: float) -> str:
    """Return the value as text, to the second digit of its standard error: further digits are
    noise.
    """
    if math.isnan(value):
        return NONE
    if math.isinf(value):
        return "infinity" if value > 0 else "-infinity"
    if not 0 < std_error < math.inf:
        return significant(value)
    decimals = 1 - math.floor(math.log10(std_error))
    if decimals > 7 or abs(value) >= 1e12:
        digits = decimals + math.floor(math.log10(abs(value) or std_error))
        return f"{value:z.{min(max(digits, 1), 6)}e}"
    return f"{value:z,.{max(decimals, 0)}f}"


def significant(value: float, digits: int = 4) -> str:
    if math.isnan(value):
        return NONE
    if 10 ** (digits - 1) <= abs(value) < 1e12:
        return f"{value:,.0f}"
    return f"{value:z.{digits}g}"


def probability_decimals(values: Iterable[float]) -> int:
    """Three, or as many, up to six, as keep all these from reading as 0 or 1."""
    edge = min((min(value, 1 - value) for value in values if 0 < value < 1), default=1)
    return min(max(3, math.ceil(-math.log10(edge))), 6)


def probability(value: float) -> str:
    return f"{value:.{probability_decimals([value])}f}"


def p_text(p_value: float) -> str:
    if math.isnan(p_value):
        return NONE
    return "< 0.001" if p_value < 0.001 else f"{p_value:.3f}"


def p_clause(p_value: float) -> str:
    return f"p {'' if p_value < 0.001 else '= '}{p_text(p_value)}"


def percent(level: float) -> str:
    return f"{100 * level:.10g}%"
