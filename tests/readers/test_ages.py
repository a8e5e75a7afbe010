import math
from itertools import pairwise

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ensemble import InputError
from ensemble.readers.ages import band_labels, lower_limits, parse_band

CLOSED = [
    "{0}-{1}",
    "{0} to {1}",
    "[{0},{2})",
    "[{0}, {1}]",
    "Age {0}\u2013{1}",
    "{0:02}_{1:02}",
    "{0} - {1} years",
    "Y{0}-{1}",
    "age{0}",
    "X{0}.{1}",
]
OPEN = ["{}+", "{} and over", "[{},Inf]", ">={}", "{} years and older", "Y_GE{}", "age {} plus"]


@given(st.sets(st.integers(1, 110), max_size=20), st.sampled_from(CLOSED), st.sampled_from(OPEN), st.randoms())
def test_any_spelling_in_any_order_gives_the_limits(cuts, closed, last, random):
    lows = [0, *sorted(cuts)]
    labels = [closed.format(low, high - 1, high) for low, high in pairwise(lows)] + [last.format(lows[-1])]
    pairs = random.sample(list(zip(labels, lows, strict=True)), len(lows))
    assert lower_limits([label for label, _ in pairs]) == [low for _, low in pairs]
    assert lower_limits(band_labels(lows)) == lows


@given(st.text("0123456789-+<>[](), toagey.", max_size=12))
def test_any_text_is_a_true_band_or_none(text):
    band = parse_band(text)
    assert band is None or 0 <= band.low < (band.high or math.inf)


@pytest.mark.parametrize(
    "labels, fault", [(["0-4", "10+"], "gap"), (["0-9", "5-14"], "overlap"), (["0+", "5-9"], "overlap")]
)
def test_bands_must_join(labels, fault):
    with pytest.raises(InputError, match=fault):
        lower_limits(labels)
