import pytest

from catehal.runtime.wording import (
    p_clause,
    percent,
    probability,
    rounded,
    shortened,
    told_apart,
    wrapped,
)


@pytest.mark.parametrize(
    ("value", "std_error", "text"),
    [
        (3.4271, 0.485, "3.43"),
        (7712.78, 1134.9, "7,713"),
        (0.004321, 0.00052, "0.00432"),
        (-1.234e-9, 1.5e-10, "-1.23e-09"),
        (-0.0001, 0.05, "0.000"),
        (float("inf"), 0.3, "infinity"),
        (2.0, 0.0, "2"),
        (float("nan"), 1.0, "n/a"),
    ],
)
def test_a_number_has_the_digits_that_its_standard_error_supports(value, std_error, text):
    assert rounded(value, std_error) == text


def test_rounding_never_makes_a_probability_certain():
    assert [probability(p) for p in (0.00004, 0.75, 0.99996)] == ["0.00004", "0.750", "0.99996"]
    assert [p_clause(p) for p in (0.0, 0.0123, 0.5)] == ["p < 0.001", "p = 0.012", "p = 0.500"]
    assert percent(0.999) == "99.9%"


def test_a_long_name_is_wrapped_and_loses_only_its_end():
    assert wrapped("systolic pressure at visit 12", 18) == "systolic pressure\nat visit 12"
    assert shortened("systolic pressure at visit 12", 24) == "systolic pressure at…"
    assert shortened("年" * 20, 11) == "年年年年年…"


def test_labels_that_differ_only_in_the_middle_stay_distinct():
    labels = [f"the clinic number {k} of the northern district" for k in range(30)]
    short = told_apart([*labels, "other"], 14)
    assert len(set(short)) == 31
    assert max(map(len, short)) <= 14
    assert short[-1] == "other"
