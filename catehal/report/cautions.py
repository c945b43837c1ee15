"""The summary's headings, and the one under which each of a fit's warnings stands."""

from catehal.pseudo_outcome.truncation import POOR_OVERLAP
from catehal.results.naming import notice_text
from catehal.results.summary import Summary
from catehal.runtime.notices import Notice

AVERAGE, VARIATION, DATA, OVERLAP = "Average effect", "Does it vary?", "Data", "Overlap"
HEADINGS = {"average": AVERAGE, "variation": VARIATION, "data": DATA}  # by a notice's topic
SITES_LEFT_OUT = "sites_left_out"  # a kind of notice; the sites that remain may overlap well


def with_cautions(findings: dict[str, str], places: dict[Notice, str]) -> Summary:
    """A summary in which each notice follows the finding whose heading `places` gives it."""
    texts = {notice_text(notice): notice for notice in places}
    beside: dict[str, list[str]] = {}
    for text in sorted(texts, key=lambda text: texts[text].kind != POOR_OVERLAP):  # gravest first
        beside.setdefault(places[texts[text]], []).append(text)
    return Summary(findings, tuple(texts), beside)
