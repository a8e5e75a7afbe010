"""What a hub's targets take from an observation beyond its series: its trials, and the weeks that are in already."""

import numpy as np

from ensemble.analysis.hubs.calendar import Calendar
from ensemble.analysis.slabs import Array
from ensemble.model.grid import dates_of
from ensemble.readers.notation.weeks import WEEK
from ensemble.study import catalogue, names
from ensemble.study.spec import Spec

_NEWEST_WEEK = -1  # the horizon whose count is still coming in, and is left to the model


def latest_trials(spec: Spec, name: str, region: str | None) -> Array:
    """Return the trials (band) of a binomial observation's latest counts, in one region or summed over all."""
    observation = spec.observations[name]
    data, bands = observation.data, observation.bands or [None]  # type: ignore[list-item]
    if data is None or data.trials is None:
        regions = 1 if region or observation.is_summed else len(names.observed_regions(name, spec)) or 1
        return np.full(len(bands), regions * (observation.trials if isinstance(observation.trials, float) else np.nan))
    latest = {(band, where): trials for (_, band, where), trials in zip(data.keys(), data.trials, strict=True)}
    chosen = [(band, trials) for (band, where), trials in latest.items() if region in (None, where)]
    return np.array([sum(trials for label, trials in chosen if label == band) for band in bands], float)


def settled_weeks(spec: Spec, name: str, calendar: Calendar, region: str | None, horizons: range) -> Array:
    """Return an observation's reported counts (horizon, band), in one region or summed over all.

    A week is NaN unless it is before the round's newest, and counts that lie within it cover all its days.
    """
    observation = spec.observations[name]
    data, bands = observation.data, observation.bands
    counts = np.zeros((len(horizons), len(bands) or 1))
    days_covered = np.zeros_like(counts)
    if (
        data is None
        or not data.dated
        or spec.time.start is None
        or not catalogue.counts_events(observation.series, spec)
    ):
        return counts + np.nan
    days, periods = np.array(data.x), observation.periods(of_events=True)
    weeks = calendar.horizons(dates_of(spec.time.start, days))
    is_used = (weeks == calendar.horizons(dates_of(spec.time.start, days - periods + 1))) & np.isin(weeks, horizons)
    is_used &= weeks < _NEWEST_WEEK
    if region and data.region:
        is_used &= np.array(data.region) == region
    in_bands = np.array([bands.index(label) for label in data.group] if data.group else [0] * len(days))
    positions = weeks[is_used] - horizons.start, in_bands[is_used]
    np.add.at(counts, positions, np.array(data.y)[is_used])
    np.add.at(days_covered, positions, periods[is_used])
    regions = len(spec.regions) if data.region and region is None else 1
    return np.where(days_covered == WEEK * regions, counts, np.nan)
