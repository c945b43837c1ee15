"""A fit's warnings as plain documents: each one's kind, topic, template and facts."""

from typing import Any, get_args

from catehal.runtime.notices import Fact, Notice, Option, Topic
from catehal.storage.fields import Document

# Before version 4 a warning was its text alone. These are the openings that those releases wrote.
_OLD_OPENINGS: dict[tuple[str, ...], tuple[str, Topic]] = {
    ("Poor overlap:",): ("poor_overlap", "average"),
    ("Poor overlap within sites",): ("sites_left_out", "average"),
    ("Tiny chances",): ("tiny_chances", "average"),
    ("Missing values in", "Extreme values:", "Outliers:"): ("text", "data"),
    ("The lasso", "The cross-validated risk"): ("text", "variation"),
}


def notice_to_document(notice: Notice) -> Document:
    facts = {name: _fact_to_document(fact) for name, fact in notice.facts}
    return {"kind": notice.kind, "about": notice.about, "template": notice.template, "facts": facts}


def _fact_to_document(fact: Fact) -> Any:
    if isinstance(fact, Option):
        return {"option": fact.name} | ({} if fact.value is ... else {"value": fact.value})
    return notice_to_document(fact) if isinstance(fact, Notice) else fact


def notice_from_document(stored: Document | str, record: Document) -> Notice:
    if isinstance(stored, str):
        return _from_text(stored, record)
    facts = {name: _fact_from_document(fact, record) for name, fact in stored["facts"].items()}
    notice = Notice(stored["kind"], stored["template"], stored["about"], **facts)
    if notice.about not in get_args(Topic) or not str(notice):  # wording it shows any damage now
        raise ValueError("a warning in it cannot be read")
    return notice


def _fact_from_document(stored: Any, record: Document) -> Fact:
    if not isinstance(stored, dict):
        return stored
    if "option" not in stored:
        return notice_from_document(stored, record)
    value = stored.get("value", ...)
    return Option(stored["option"], tuple(value) if isinstance(value, list) else value)


def _from_text(text: str, record: Document) -> Notice:
    """Return a notice for a saved sentence, which keeps its words and its place in the summary and
    the report.
    """
    if text in record.get("reading_notices", ()):
        return Notice("reading", "{text}", "data", text=text)
    known = (meaning for openings, meaning in _OLD_OPENINGS.items() if text.startswith(openings))
    kind, about = next(known, ("text", "average"))
    return Notice(kind, "{text}", about, text=text)
