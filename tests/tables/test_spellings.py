"""Properties of the parsers of labels, numbers and dates."""

import datetime
import math
from itertools import pairwise

import pytest
from hypothesis import given
from hypothesis import strategies as st

from policyopt import InputError
from policyopt.problem.notes import Notes
from policyopt.tables.dates import parse_date
from policyopt.tables.labels import lower_ages, parse_band
from policyopt.tables.numbers import parse_number

CLOSED = ["{0}-{1}", "{0}\u2013{1}", "[{0},{2})", "{0} to {1}", "Aged {0} - {1} years", "{0}_{1}", "Y{0}-{1}"]
OPEN = ["{0}+", "{0} and over", ">={0}", "[{0},Inf)", "{0} years or older", "{0} plus"]


@given(st.sets(st.integers(1, 50), min_size=1, max_size=12), st.data())
def test_labels_in_any_spelling_and_order_give_back_their_ages(cuts, data):
    ages = [0, *sorted(2 * cut for cut in cuts)]
    labels = {ages[-1]: data.draw(st.sampled_from(OPEN)).format(ages[-1])}
    for low, high in pairwise(ages):
        labels[low] = data.draw(st.sampled_from(CLOSED + ["under {2}", "<{2}"] * (low == 0))).format(
            low, high - 1, high
        )
    order = data.draw(st.permutations(ages))
    assert lower_ages([labels[age] for age in order], lambda message, _: InputError(message), Notes()) == order


@given(st.integers(-(10**12), 10**12), st.sampled_from(["", ",", " ", "'", "\u00a0"]), st.booleans(), st.booleans())
def test_a_number_in_any_style_gives_back_its_value(hundredths, group, continental, percent):
    written = f"{hundredths / 100:,.2f}".replace(",", group)
    written = written.translate(str.maketrans(".,", ",.")) if continental else written
    value = parse_number(written + "%" * percent, "," if continental else ".")
    assert value == pytest.approx(hundredths / (10_000 if percent else 100), rel=1e-15)


@given(st.floats(allow_nan=False, allow_infinity=False))
def test_a_number_in_full_precision_is_read_exactly(value):
    assert parse_number(repr(value), ".") == parse_number(repr(value).replace(".", ","), ",") == value


@pytest.mark.parametrize("cell", ["1,23", "12,3456", "1_000", "inf", "nan", "1e999", "0x10", "1.2.3", "5-9", ""])
def test_what_is_not_a_number_is_not_read_as_one(cell):
    assert math.isnan(parse_number(cell, "."))


@given(st.dates(datetime.date(1970, 1, 1), datetime.date(2060, 1, 1)))
def test_a_date_in_any_spelling_gives_back_its_day(day):
    for spelling in ("%Y-%m-%d", "%d/%m/%Y", "%d.%m.%y", "%d %B %Y", "%a, %d %b %Y", "%Y/%m/%d 23:59"):
        assert parse_date(day.strftime(spelling), "day first") == day
    assert parse_date(day.strftime("%m/%d/%Y"), "month first") == day


@given(st.text("0123456789-+,./ []()<>=%eEtoagundrMay\u2013\u00b2\u0663", max_size=12))
def test_no_text_breaks_a_parser(cell):
    band, day = parse_band(cell), parse_date(cell, "day first")
    assert band is None or band[0] < band[1]
    assert day is None or isinstance(day, datetime.date)
    assert not math.isinf(parse_number(cell, ","))
