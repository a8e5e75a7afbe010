"""Statistics of the i(t, tau) cubes across members."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from ensemble.analysis.answers import answer
from ensemble.analysis.selection import Names, scoped, solved, study_of, with_all_dimensions, with_members
from ensemble.analysis.slabs import Array, across_members
from ensemble.analysis.statistics.quantiles import checked_probabilities, sorted_quantiles
from ensemble.analysis.statistics.uncertainty import too_few_members
from ensemble.errors import InputError, warn
from ensemble.study.values.fields import SAME_TIME


@answer
def cube(
    results: xr.Dataset,
    quantiles: Sequence[float] | float | None = None,
    *,
    by_group: bool = False,
    region: Names = None,
    by_region: bool = False,
    allow_incomplete: bool = False,
    client: Any = None,
    workers: int | None = None,
) -> xr.DataArray:
    """Return the mean of i(t, tau), or quantiles of it, over the members that have a cube.

    Returns
    -------
    xarray.DataArray
        People per day of infection age.

    Examples
    --------
    >>> ensemble.cube(results).dims
    ('scenario', 'time', 'tau')
    """
    probabilities = np.empty(0) if quantiles is None else checked_probabilities(quantiles)
    mean, by_quantile = mean_and_quantiles(results, probabilities, by_group, region, by_region, allow_incomplete)
    return mean if quantiles is None else by_quantile


def _mean_and_quantiles(values: Array, probabilities: Array) -> Array:
    """Return (entry, 1 + probability) of values (entry, member), which it may sort."""
    mean = values.mean(axis=1, dtype=float)
    if len(probabilities):
        values.sort(axis=1)
    return np.c_[mean, sorted_quantiles(values, probabilities)]


def mean_and_quantiles(
    results: xr.Dataset, probabilities: Array, by_group: bool, region: Names, by_region: bool, allow_incomplete: bool
) -> tuple[xr.DataArray, xr.DataArray]:
    """Return the mean of the cubes and some quantiles of them, from one reading. The arguments are those of `cube`."""
    results = scoped(results, region, by_region)
    if "density" not in results:
        raise InputError("no cube was kept; set output.cube, or get one member's from ensemble.replay")
    cubes_kept = study_of(results).spec.output.cube
    if cubes_kept is not True and results.sizes["member"] > 1:  # a replayed member has a cube whatever the store kept
        has_cube = results["member"].values < cubes_kept
        if not has_cube.any():
            raise InputError(f"only the first {cubes_kept:,} members have a cube, and none of these; raise output.cube")
        results = with_members(results, has_cube)
    usable = solved(results, allow_incomplete)
    density = results["density"]
    if not by_group:
        density = density.sum("group", skipna=False, dtype=float)
    if "region" in density.dims and not by_region:
        density = density.sum("region", skipna=False, dtype=float)

    template = density.isel(member=0, drop=True)
    statistics = np.full((len(usable), template[0].size, 1 + len(probabilities)), np.nan)
    for scenario, keep in enumerate(usable.values):
        if keep.any():
            reduce = partial(_mean_and_quantiles, probabilities=probabilities)
            statistics[scenario] = across_members(density[scenario], keep, reduce)
    attrs: dict[str, Any] = {"units": "people per day", "members": int(usable.sum("member").min())}
    if message := too_few_members(results, attrs["members"], probabilities):
        warn(message)
    dims = (*template.dims, "quantile")
    labelled = xr.DataArray(statistics.reshape(*template.shape, -1), template.coords, dims, "density", attrs)
    return labelled.isel(quantile=0), labelled.isel(quantile=slice(1, None)).assign_coords(quantile=probabilities)


def on_day(results: xr.Dataset, time: float) -> xr.Dataset:
    """Return the results at one output time."""
    times = with_all_dimensions(results)["time"].values
    nearest = int(abs(times - time).argmin())
    if not abs(times[nearest] - time) < SAME_TIME:
        raise InputError(f"day {time:g} is not an output time; the nearest is {times[nearest]:g}")
    return results.isel(time=nearest)


@answer
def age_profile(
    results: xr.Dataset,
    time: float,
    quantiles: Sequence[float] | float | None = None,
    *,
    by_group: bool = False,
    region: Names = None,
    by_region: bool = False,
    allow_incomplete: bool = False,
    client: Any = None,
    workers: int | None = None,
) -> xr.DataArray:
    """Return the infected by their age of infection, at one output time.

    Parameters
    ----------
    time
        The day.

    Returns
    -------
    xarray.DataArray
        People per day of infection age.

    Examples
    --------
    >>> ensemble.age_profile(results, 60, [0.05, 0.95]).dims
    ('scenario', 'tau', 'quantile')
    """
    return cube(
        on_day(results, time),
        quantiles,
        by_group=by_group,
        region=region,
        by_region=by_region,
        allow_incomplete=allow_incomplete,
    )
