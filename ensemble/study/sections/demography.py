"""The `[demography]` section: births, ageing and deaths."""

from itertools import pairwise
from typing import Annotated, Any

from ensemble.errors import InputError, KeyProblem, brief
from ensemble.readers.notation.infants import DAYS_IN_YEAR
from ensemble.section import Section
from ensemble.study.values.context import Reading, read_each, section
from ensemble.study.values.fields import Curve, Number, Reads, TimeCurve, curve
from ensemble.study.values.group_curves import GroupTimeCurve


def _born_into(raw: Any, reading: Reading) -> dict[str, Curve]:
    """Read the share of the newborn who join each class, as a curve in t. A class that is named alone takes all."""
    if isinstance(raw, str):
        return {raw: 1.0}
    if not isinstance(raw, dict):
        raise InputError(f"must be a class, or a table of shares like {{ maternal = 0.6 }}, not {brief(raw)}")
    return read_each(curve, raw, reading, variables=("t",))


class Demography(Section):
    births: TimeCurve = 0.0
    widths: list[Number] | None = None
    deaths: GroupTimeCurve | None = None
    born_into: Annotated[dict[str, Curve], Reads("classes", _born_into)] = {}


def read_demography(raw: Any, reading: Reading) -> Demography:
    """Read `[demography]`, and check that the groups follow each other in age."""
    demography = section(Demography, raw, reading)
    lows, groups = reading.groups.lows, len(reading.groups.labels)
    if lows and lows != sorted(lows):
        raise InputError("people move up through the groups as they are listed; list population.size from the youngest")
    if demography.widths is None and groups > 1:
        if lows is None:
            raise KeyProblem(
                "widths", "is missing, and the groups' labels are not ages; give the days in each but the last"
            )
        if lows[0] != 0:
            raise KeyProblem("widths", "is missing, and the first group does not start at birth; give the days in each")
    if demography.widths is not None and len(demography.widths) != groups - 1:
        raise KeyProblem(
            "widths", f"has {len(demography.widths)} values; give {groups - 1}, one for each group but the last"
        )
    return demography


def widths_of(lows: list[float]) -> list[float]:
    """Return the days that people spend in each group but the last, from the groups' lowest ages."""
    return [(high - low) * DAYS_IN_YEAR for low, high in pairwise(lows)]
