"""Age labels, and the bands that a list of them describes."""

import math
import re
import unicodedata
from collections.abc import Sequence
from functools import lru_cache
from itertools import pairwise
from typing import Any, NamedTuple

from ensemble.errors import InputError, brief
from ensemble.readers.notation import infants

# The wording of the statistical offices, in lower case and without accents. Languages are in the order English, German,
# French, Spanish, Italian, Portuguese, Dutch, the Nordic ones, and Polish and Czech.
_FILLER = re.compile(
    r"\b(?:age[sd]?(?: ?group| class)?|years?|yrs?|y|x|old|of age|from|between|persons|people"
    r"|alter(?:sgruppe)?|jahr(?:e|en)?|jahriger?|j|von|ans?|anos?|edad(?:es)?|entre|desde|ann[oi]|eta|da|dai|idade"
    r"|jaar|jaren|jarigen?|leeftijd(?:sgroep|sklasse)?|van|a?ar|vuotta|vuotiaat|v|lat|lata|roku?|roky|let)\b\.?"
)
_OLDER = (
    r"over|older|above|up|upwards?|more|plus|mehr|alter|daruber|mas"
    r"|piu|oltre|mais|ouder|plussers?|meer|aldre|derover|eldre|wiecej|vice"
)
_YOUNGER = r"under|younger|less|below|junger|weniger|moins|menos|meno|jonger|yngre|derunder|mniej|mene"
_AND = r"and|or|&|und|oder|u\.?|et|ou|o|y|e|en|of|och|og|eller|i|a"
_AGE = r"(\d{1,3})"
_TO = r"-+|to|\.\.|through|bis|a|al|ai|and|et|e|ate|hasta|t/m|tot en met|til|till|do|az"
_BELOW = (
    r"<|lt|under|below|less than|younger than|unter|junger als|moins de"
    r"|menos de|menor(?:es)? de|meno di|jonger dan|minder dan|onder(?: de)?|alle|ponizej|mene nez"
)
_ABOVE = (
    r">|gt|over|above|more than|older than|uber|plus de|mas de|mayor(?:es)? de"
    r"|oltre|piu di|mais de|ouder dan|meer dan|boven(?: de)?|yli|powyzej|nad|vice nez"
)
_INTERVAL = re.compile(rf"([\[(]){_AGE} ?[,;] ?(\d{{1,3}}|inf(?:inity)?) ?([\])])")
_INCLUSIVE = re.compile(rf"(?:de )?{_AGE} ?(?:{_TO}) ?{_AGE}")
_EXCLUSIVE = re.compile(rf"(?:de )?{_AGE} ?(?:tot(?: jonger dan)?|(?:{_TO}) ?(?:{_BELOW}|u\.?)) ?{_AGE}")
_OPEN = re.compile(
    rf"(?:de )?{_AGE} ?(?:(?:{_AND}) ?)?(?:\+|-|w|{_OLDER})|(?:>=|\u2265|ge|ab|vanaf|a partir de) ?{_AGE}"
)
_OVER = re.compile(rf"(?:{_ABOVE}) ?{_AGE}")
_UNDER = re.compile(rf"(?:de |bis )?(?:{_BELOW}|tot) ?{_AGE}")
_UP_TO = re.compile(
    rf"{_AGE} ?(?:{_AND}) (?:{_YOUNGER})|(?:<=|\u2264|le|up to|bis|jusqu'a|hasta|fino a|ate|do|t/m|tot en met) ?{_AGE}"
)
_LAST = re.compile(r"open(?:[ -]ended)?")
_UNKNOWN = -1  # the lower limit of Eurostat's "open-ended age class"
MAX_AGE = 150  # a larger number is a code or a year
_FEWEST_FOR_A_PATTERN = 3  # bands, which have two joins to compare
_SAME_AGE = 1e-6  # years
_LONGEST_LABEL = 60  # characters. Longer text is prose, and slow to match.


class Band(NamedTuple):
    """The range of ages that a label names."""

    low: float  # in years
    high: float | None  # the first age outside it; None where the label gives only its lower limit
    is_loose: bool = False  # "over 64" may start at 64 or at 65, so the band before it decides
    unit: float = 1.0  # the years in the last age that it names

    def ends_at(self, age: float) -> bool:
        """Say whether the next band may start at an age in years. Infants' bands are often written to share an end."""
        if self.high is None or self.unit == 1:
            return self.high == age
        slack = self.unit if self.unit < infants.MONTH else _SAME_AGE  # as weeks do not end with a month
        return self.high - self.unit - _SAME_AGE < age < self.high + slack


def _plain(label: str) -> str:
    """Return a label without its accents, its indentation and the words that only say that it is an age."""
    if code := re.fullmatch(r"(?:k_)?(\d+[A-Z][A-Za-z\d]+)_\d+", label):  # as Statistics Netherlands names a column
        label = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", code[1])
    decomposed = unicodedata.normalize("NFKD", label.casefold())
    text = "".join(character for character in decomposed if not unicodedata.combining(character))
    text = re.sub(r"[\u2010-\u2015\u2212]", "-", text).replace("\u2019", "'")
    text = re.sub(r"(?<=\d)_(?=\d)", "-", text).replace("_", " ")
    text = re.sub(r"^x(\d+)\.$", r"\1+", text)  # R turns 75+ into X75.
    text = re.sub(r"^x(\d+)\.(\d+)$", r"\1-\2", text)  # and 5-9 into X5.9
    text = re.sub(r"^\.+(?=.*[a-z])|(?:^|(?<=\d-))a(?=\d)", "", text)  # dots that indent, and the As of A20-A24
    text = re.sub(r"(?<=\d)(?=[a-z])|(?<=[a-z])(?=\d)", " ", text)  # part digits from letters
    text = re.sub(r"(?<=\d)-(?=jahrig|jarig|vuotia|plus| ?tot\b| t/m| bis\b)", " ", text)  # a hyphen, not a range
    text = re.sub(r"\b(und|oder|u\.?) alter\b", "+", text)  # here "alter" means older, and elsewhere age
    return " ".join(_FILLER.sub(" ", text).replace(":", " ").split())


@lru_cache(maxsize=4096)
def parse_band(label: str) -> Band | None:
    """Return the band that a label such as `0-4`, `[0,5)`, `5 bis unter 10 Jahre` or `75 and over` names, if any."""
    if len(label) > _LONGEST_LABEL:
        return None
    text = _plain(label)
    if ages := infants.fine_ages(label):
        band = Band(ages.low, ages.high, unit=ages.unit)
    elif match := re.fullmatch(rf"{_AGE}(?:\.0+)?", text):
        band = Band(int(match[1]), None)
    elif match := _EXCLUSIVE.fullmatch(text):
        band = Band(int(match[1]), int(match[2]))
    elif match := _INCLUSIVE.fullmatch(text):
        band = Band(int(match[1]), int(match[2]) + 1)
    elif match := _INTERVAL.fullmatch(text):
        opening, low, high, closing = match.groups()
        band = Band(int(low) + 1 if opening == "(" else int(low), float(high) + 1 if closing == "]" else float(high))
    elif match := _OPEN.fullmatch(text):
        band = Band(int(match[1] or match[2]), math.inf)
    elif match := _OVER.fullmatch(text):
        band = Band(int(match[1]), math.inf, is_loose=True)
    elif match := _UNDER.fullmatch(text):
        band = Band(0, int(match[1]))
    elif match := _UP_TO.fullmatch(text):
        band = Band(0, int(match[1] or match[2]) + 1)
    elif _LAST.fullmatch(text) and label.casefold().strip() != "open":
        band = Band(_UNKNOWN, math.inf, is_loose=True)
    else:
        return None
    is_empty = band.high is not None and band.high <= band.low
    return None if is_empty or band.low > MAX_AGE else band


def _settled(band: Band, others: list[Band]) -> Band:
    """Return a band like "over 64", whose start is in doubt, as starting where the others end if its label allows."""
    ends = [
        infants.rounded(other.low + other.unit) if other.high is None else other.high
        for other in others
        if not other.is_loose
    ]
    end = max(ends, default=0)
    if math.isfinite(end) and (band.low == _UNKNOWN or end - band.low in (0, 1)):
        return Band(infants.rounded(end), math.inf)
    return band


def _share_their_ends(ordered: list[Band]) -> bool:
    """Say whether every band ends on the age that starts the next, as in 0-5, 5-10, so that ends are left out."""
    if len(ordered) > _FEWEST_FOR_A_PATTERN and ordered[0].high == ordered[1].low:
        ordered = ordered[1:]  # a first band such as "under 5" does not name its end twice
    return all(band.high == following.low + 1 for band, following in pairwise(ordered))


def lower_limits(labels: Sequence[str]) -> list[float] | None:
    """Return each label's lowest age, or None unless all are ages. Refuse bands with a gap or an overlap."""
    bands = [band for label in labels if (band := parse_band(label))]
    if not bands or len(bands) < len(labels):
        return None
    bands = [_settled(band, bands) if band.is_loose else band for band in bands]
    ordered = sorted(zip(bands, labels, strict=True), key=lambda pair: pair[0].low)
    ends_are_shared = _share_their_ends([band for band, _ in ordered])
    for (band, label), (following, next_label) in pairwise(ordered):
        is_joined = ends_are_shared or band.high is None or band.ends_at(following.low)
        if band.low == following.low or not is_joined:
            fault = "leave a gap" if band.high is not None and band.high < following.low else "overlap"
            cure = "each age must be in one band, so leave any extra rows out with `exclude` or `rows`"
            raise InputError(f"the age bands {label!r} and {next_label!r} {fault}; {cure}")
    return [band.low for band in bands]


def band_labels(lows: Sequence[float]) -> list[str]:
    """Return labels like 0-4, 5 and 6+ for rising lower limits, or like 3-5 months where they are not birthdays."""
    labels = []
    for low, high in pairwise([*lows, math.inf]):
        if low % 1 or (high % 1 and high < math.inf):
            labels.append(infants.fine_label(low, high))
        elif high == math.inf:
            labels.append(f"{low:g}+")
        else:
            labels.append(f"{low:g}-{high - 1:g}" if high > low + 1 else f"{low:g}")
    return labels


def age_limits(raw: object) -> list[float]:
    """Read rising lower limits of age, in years or like `"3 months"`."""
    ages: list[Any] = (
        [infants.age_of(age) if isinstance(age, str) else age for age in raw] if isinstance(raw, list) else []
    )
    years = [infants.rounded(age) for age in ages if type(age) in (int, float) and 0 <= age <= MAX_AGE]
    if (
        not years
        or len(years) < len(ages)
        or years != sorted(set(years))
        or not all(map(infants.is_expressible, years))
    ):
        raise InputError(f'must be rising whole ages, like [0, 20, 65] or [0, "3 months", 1], not {brief(raw)}')
    return years


def nest(fine: Sequence[float], coarse: Sequence[float], owner: str, can_split: bool = False) -> list[int]:
    """Return the index of the coarse band that holds each fine band. Both are lower limits, in any order.

    An error names the `owner` of the fine bands, and suggests the option `split` if the caller `can_split`.
    """
    ordered = sorted(fine)
    if min(coarse) != ordered[0]:
        raise InputError(
            f"the ages of {owner} start at {ordered[0]}, not at {min(coarse)}; both must cover the same ages"
        )
    for low in coarse:
        if low not in fine:
            band = band_labels(ordered)[sum(start < low for start in ordered) - 1]
            cure = "use limits that it has"
            if can_split:
                cure += ", or give split = true"
            age = infants.as_text(low) if low % 1 else low
            raise InputError(f"a limit at age {age} would split the band {band} of {owner}; {cure}")
    return [coarse.index(max(low for low in coarse if low <= start)) for start in fine]
