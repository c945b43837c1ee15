import pickle

import cheap
import numpy as np
import pytest

from catehal import CatehalWarning
from catehal.runtime.notices import Notice, Option


def test_the_argument_of_an_error_or_a_warning_is_its_text():
    W, A = np.linspace(-1, 1, 200)[:, None], np.arange(200) % 2
    model = cheap.estimator().fit(W, A, np.sin(50 * W[:, 0]))
    with pytest.raises(ValueError) as caught:
        model.survival_curves()
    assert "no survival curves" in caught.value.args[0]
    with pytest.warns(CatehalWarning) as record:
        cheap.estimator().fit(W, W[:, 0] > 0, np.sin(50 * W[:, 0]))
    assert any(warning.message.args[0].startswith("Poor overlap") for warning in record)


def test_a_notice_keeps_its_parts_through_a_pickle():
    remedy = Notice("remedy", "Use {cv}", cv=Option("cv", 2))
    copy = pickle.loads(pickle.dumps(Notice("few", "{n:,}. {how}.", "data", n=1000, how=remedy)))
    assert (copy, copy.kind, copy.about) == ("1,000. Use cv=2.", "few", "data")
    assert copy.worded(lambda option: "--folds") == "1,000. Use --folds."
