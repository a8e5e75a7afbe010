import math
from itertools import pairwise

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ensemble import InputError
from ensemble.readers.notation.ages import band_labels, lower_limits, nest, parse_band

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


@pytest.mark.parametrize(
    "labels",
    [
        "Less than 5 years|From 5 to 9 years|10 years or over",
        "Y_LT5|Y5-9|Y_OPEN",
        "Aged 4 years and under|Aged 5 to 9 years|Aged 10 years and over",
        ".Under 5 years|.5 to 9 years|.10 years and over",
        "unter 5 Jahre|5 bis unter 10 Jahre|10 Jahre und älter",
        "0 - 4 Jahre|5 - unter 10|10 u. mehr",
        "Moins de 5 ans|De 5 à 9 ans|10 ans ou plus",
        "De 0 a 4 años|De 5 a 9 años|10 y más años",
        "fino a 4 anni|da 5 a 9 anni|10 anni e più",
        "Menos de 5 anos|5 - 9 anos|10 ou mais anos",
        "Jonger dan 5 jaar|5 tot 10 jaar|10 jaar of ouder",
        "0-4 år|5-9 år|10+ år",
        "0 - 4|5 - 9|10 -",
        "0-4 lata|5-9 lat|10 lat i więcej",
        "<=4|5-9|>9",
        "0-4|5-9|over 10",
    ],
)
def test_the_wording_of_statistical_offices(labels):
    assert lower_limits(labels.split("|")) == [0, 5, 10]


@pytest.mark.parametrize("label", ["District 5", "0-5 miles", "open", "Zone A", "Q1", "1.5", "2020", "999", ".5"])
def test_other_labels_are_not_ages(label):
    assert parse_band(label) is None


@pytest.mark.parametrize(
    "labels, low, high",
    [
        ("65-plussers|65-plus|65 jaar of ouder|65JaarOfOuder_12|boven de 65|65 jaar en meer|nad 65 let", 65, math.inf),
        ("tot 15 jaar|t/m 14 jaar|tot en met 14 jaar|minder dan 15 jaar|onder de 15|k_0Tot15Jaar_8", 0, 15),
        ("20- tot 25-jarigen|20 tot jonger dan 25 jaar|20- t/m 24-jarigen|20- bis unter 25-Jährige|A20-A24", 20, 25),
        ("bis unter 5 Jahre|méně než 5 let", 0, 5),
    ],
)
def test_dutch_and_other_european_wordings(labels, low, high):
    for label in labels.split("|"):
        assert parse_band(label)[:2] == (low, high), label


@pytest.mark.parametrize("labels", ["0-5|5-10|10-15|15+", "under 5|5-10|10-15|15+"])
def test_bands_may_all_share_their_ends(labels):
    assert lower_limits(labels.split("|")) == [0, 5, 10, 15]


def test_fine_bands_nest_in_coarse_ones_of_any_order():
    assert nest([10, 0, 5, 65], [10, 0], "the population") == [0, 1, 1, 0]
