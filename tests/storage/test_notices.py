import json

import numpy as np
import pytest

from catehal.runtime.notices import Notice, Option
from catehal.storage.notices import notice_from_document, notice_to_document


def test_a_saved_notice_keeps_its_kind_template_and_facts():
    remedy = Notice("remedy", "Use {a} or {b}.", a=Option("groups"), b=Option("n_knots", (5, 4)))
    notice = Notice(
        "few", "{n:,} in {name}. {remedy}", "data", n=np.int64(1000), name="{x}", remedy=remedy
    )
    text = json.dumps(notice_to_document(notice), default=np.generic.item)
    opened = notice_from_document(json.loads(text), {})
    assert vars(opened) == vars(notice)
    assert vars(dict(opened.facts)["remedy"]) == vars(remedy)


@pytest.mark.parametrize(
    ("text", "kind", "about"),
    [
        ("Poor overlap: {x}", "poor_overlap", "average"),
        ("The lasso stopped short", "text", "variation"),
        ("Read the sheet", "reading", "data"),
        ("Anything else", "text", "average"),
    ],
)
def test_an_older_model_s_warning_keeps_its_words_and_its_place(text, kind, about):
    notice = notice_from_document(text, {"reading_notices": ["Read the sheet"]})
    assert (str(notice), notice.kind, notice.about) == (text, kind, about)
