"""Hubverse output in the usual columns, with the study's labels, for when there is no `tasks.json`."""

import datetime
import math
from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd
import xarray as xr

from ensemble.analysis.backtests.forecasts import LEVELS
from ensemble.analysis.export import ROWS
from ensemble.analysis.hubs.calendar import Calendar
from ensemble.analysis.hubs.targets import Form, HubTarget
from ensemble.analysis.selection import series_of, study_of
from ensemble.analysis.slabs import slabs, tidy
from ensemble.analysis.statistics.quantiles import member_quantiles
from ensemble.errors import InputError, warn
from ensemble.study import catalogue

_COLUMNS = "origin_date scenario_id target horizon location age_group output_type output_type_id value"


def pieces(
    results: xr.Dataset,
    usable: xr.DataArray,
    targets: Mapping[str, str],
    origin: datetime.date,
    location: str | None,
    samples: int | None,
) -> Iterator[pd.DataFrame]:
    """Return a table of weekly quantiles, or of so many `samples`, in pieces.

    `usable` (scenario, member) marks the solved runs, and `targets` has the series for each target.
    `location` names the sum of the regions, and any that are kept apart are locations too.
    """
    if samples is not None:
        paired = usable.all("scenario").values
        if not 0 < samples <= paired.sum():
            raise InputError(
                f"samples must be from 1 to {paired.sum():,}, the members that are solved in every scenario"
            )
        first_paired = paired & (paired.cumsum() <= samples)
        usable = usable & first_paired
    frames_of = _quantiles if samples is None else _samples
    arrays = [_weekly_array(results, target, name, origin, location) for target, name in targets.items()]
    return (
        frame.assign(origin_date=origin).rename(columns={"scenario": "scenario_id"})[_COLUMNS.split()]
        for array in arrays
        for in_scenario, keep in zip(array, usable.values, strict=True)
        if keep.any()
        for frame in frames_of(in_scenario, keep)
    )


def _weekly_array(
    results: xr.Dataset, target: str, name: str, origin: datetime.date, location: str | None
) -> xr.DataArray:
    """Return a series as (scenario, member, target, horizon, location, age_group), with `all` as the groups' sum."""
    weeks = series_of(results, name, by_group=True, weekly=True)
    spec = study_of(results).spec
    adds_up = catalogue.series(spec)[name].adds_up
    form = HubTarget(target, name).form
    if form != Form.WEEKLY and target != name:
        warn(f"{target} reads as a {form} target, but without --hub it gets the weekly values of {name}")
    if not adds_up and "region" in weeks.dims and (location or not results.attrs.get("by_region")):
        raise InputError(f"{name} cannot be summed over regions; pass --by-region, and no --location")
    if "group" not in weeks.dims:
        observed_groups = spec.observations[name].groups if name in spec.observations else None
        weeks = weeks.expand_dims(group=[" and ".join(observed_groups or ["all"])], axis=-1)
    elif adds_up and "all" not in weeks["group"].values and weeks["group"].values.tolist() == study_of(results).groups:
        everyone = weeks.sum("group", skipna=False).expand_dims(group=["all"], axis=-1)
        weeks = xr.concat([weeks, everyone], "group")
    if "region" not in weeks.dims:
        weeks = weeks.expand_dims(region=[location], axis=3)
    elif location:
        everywhere = weeks.sum("region", skipna=False).expand_dims(region=[location], axis=3)
        weeks = xr.concat([weeks, everywhere], "region")
    horizon = Calendar.from_sunday(origin).horizons(weeks["date"].values)
    if horizon[-1] < 1:
        raise InputError(f"no whole week of the study follows the origin date {origin}; give an earlier one")
    weeks = weeks.drop_vars("date").assign_coords(time=horizon).isel(time=horizon >= 1)
    return weeks.rename(time="horizon", region="location", group="age_group").expand_dims(target=[target], axis=2)


def _quantiles(array: xr.DataArray, keep: np.ndarray) -> Iterator[pd.DataFrame]:
    """Yield the rows of the hubs' quantiles of one scenario's array (member, ...), over the members to `keep`."""
    ids = [f"{probability:g}" for probability in LEVELS]
    quantiles = member_quantiles(array, keep, LEVELS)
    yield tidy(array, {"output_type_id": ids}, {"output_type": "quantile", "value": quantiles})


def _samples(array: xr.DataArray, keep: np.ndarray) -> Iterator[pd.DataFrame]:
    """Yield the rows of one scenario's array (member, ...), with each member to `keep` as one sample."""
    numbers = iter(array["member"].values[keep] + 1)  # a sample index is positive
    for slab in slabs(array, keep):
        for values in np.array_split(slab, math.ceil(slab.size / ROWS)):
            ids = [str(next(numbers)) for _ in values]
            yield tidy(array, {"output_type_id": ids}, {"output_type": "sample", "value": values.T})
