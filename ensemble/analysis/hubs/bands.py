"""Which of a study's groups make up each of a hub's age bands.

Hubs write ages as no data file does, with fractions and with closed ends for open bands, and their labels must match
to the letter. So the readers' `Groups.covered_by`, which takes whole years and ignores case, cannot serve here.
"""

import math
import re

import xarray as xr

from ensemble.analysis.hubs.tasks import Label
from ensemble.analysis.selection import study_of
from ensemble.errors import InputError
from ensemble.readers.notation.ages import lower_limits, parse_band

Ages = tuple[float, float]  # the first age in a band, and the first outside it
_ALL_AGES = (0, math.inf)
_EVERYONE = ("all", "overall", "total")
_BEYOND_LIFE = 120  # years. A band that reaches this is open.


def _ages(label: str) -> Ages | None:
    """Return the ages that a label names, if any. Hubs write `0-0.99` for infants and `65-130` for an open band."""
    if label.lower() in _EVERYONE:
        return _ALL_AGES
    if match := re.fullmatch(r"(?P<first>\d+(?:\.\d+)?)-(?P<last>\d+(?P<fraction>\.\d+)?)", label):
        first, last = float(match["first"]), float(match["last"])
        resolution = 0.01 if match["fraction"] else 1
        return first, math.inf if last >= _BEYOND_LIFE else round(last + resolution, 2)
    if band := parse_band(label):
        return band.low, band.high or band.low + 1
    return None


def _ages_of_groups(groups: list[str]) -> list[Ages] | None:
    """Return the ages of each group, or None unless all are age bands. The oldest takes in everyone older."""
    try:
        first_ages: list[float] | None = list(lower_limits(groups) or ()) or None
    except InputError:  # they leave a gap or overlap, so each stands for just what its label says
        labelled = [ages for ages in map(_ages, groups) if ages]
        return labelled if len(labelled) == len(groups) else None
    first_ages = first_ages or [ages[0] for ages in map(_ages, groups) if ages]
    if len(first_ages) < len(groups):
        return None
    return [(first, min((age for age in first_ages if age > first), default=math.inf)) for first in first_ages]


def groups_in(label: str, groups: list[str]) -> set[str]:
    """Return those of a study's groups that make up exactly the age band of a label, or none if no set does."""
    if label in groups:
        return {label}
    ages = _ages(label)
    if ages == _ALL_AGES:
        return set(groups)
    by_group = _ages_of_groups(groups)
    if ages is None or by_group is None:
        return set()
    low, high = ages
    inside = sorted((band, group) for band, group in zip(by_group, groups, strict=True) if low <= band[0] < high)
    starts = [first for (first, _), _ in inside]
    ends = [end for (_, end), _ in inside]
    return {group for _, group in inside} if [low, *ends] == [*starts, high] else set()


def summands(band: Label | None, series: xr.DataArray, results: xr.Dataset) -> list[int]:
    """Return the indices of the groups of a series that sum to a hub's band, if some do. No band means everyone."""
    study = study_of(results)
    wanted = groups_in(str(band or "all"), study.groups)
    observation = study.spec.observations.get(str(series.name))
    if observation and observation.groups:
        groups_by_index = [set(observation.groups)]
    else:
        labels = series["group"].values.tolist() if "group" in series.dims else ["all"]
        groups_by_index = [groups_in(label, study.groups) for label in labels]
    inside = [i for i, cover in enumerate(groups_by_index) if cover <= wanted]
    covered = sorted(group for i in inside for group in groups_by_index[i])
    return inside if wanted and covered == sorted(wanted) else []
