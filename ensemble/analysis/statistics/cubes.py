"""Statistics of the i(t, tau) cubes across members."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from ensemble.analysis.selection import Names, scoped, solved, study_of, with_all_dimensions
from ensemble.analysis.slabs import slabs
from ensemble.analysis.statistics.quantiles import checked_probabilities, member_quantiles
from ensemble.arguments import checked
from ensemble.errors import InputError
from ensemble.study.values.fields import SAME_TIME


@checked
def cube(
    results: xr.Dataset,
    quantiles: Sequence[float] | float | None = None,
    *,
    by_group: bool = False,
    region: Names = None,
    by_region: bool = False,
    allow_incomplete: bool = False,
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
    results = scoped(results, region, by_region)
    if "density" not in results:
        raise InputError("no cube was kept; set output.cube, or get one member's from ensemble.replay")
    cubes_kept = study_of(results).spec.output.cube
    if cubes_kept is not True and results.sizes["member"] > 1:  # a replayed member has a cube whatever the store kept
        results = results.isel(member=np.flatnonzero(results["member"].values < cubes_kept))
    usable = solved(results, allow_incomplete)
    density = results["density"]
    if not by_group:
        density = density.sum("group", skipna=False, dtype=float)
    if "region" in density.dims and not by_region:
        density = density.sum("region", skipna=False, dtype=float)

    template = density.isel(member=0, drop=True)
    probabilities = None if quantiles is None else checked_probabilities(quantiles)
    per_entry = 1 if probabilities is None else len(probabilities)
    statistics = np.full((len(usable), template[0].size, per_entry), np.nan)
    for scenario, keep in enumerate(usable.values):
        if not keep.any():
            continue
        if probabilities is None:
            statistics[scenario, :, 0] = (
                sum(values.sum(axis=0) for values in slabs(density[scenario], keep)) / keep.sum()
            )
        else:
            statistics[scenario] = member_quantiles(density[scenario], keep, probabilities)
    attrs = {"units": "people per day", "members": int(usable.sum("member").min())}
    dims = (*template.dims, "quantile")
    labelled = xr.DataArray(statistics.reshape(*template.shape, -1), template.coords, dims, "density", attrs)
    return labelled.isel(quantile=0) if probabilities is None else labelled.assign_coords(quantile=probabilities)


@checked
def age_profile(
    results: xr.Dataset,
    time: float,
    quantiles: Sequence[float] | float | None = None,
    *,
    by_group: bool = False,
    region: Names = None,
    by_region: bool = False,
    allow_incomplete: bool = False,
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
    times = with_all_dimensions(results)["time"].values
    nearest = int(abs(times - time).argmin())
    if not abs(times[nearest] - time) < SAME_TIME:
        raise InputError(f"day {time:g} is not an output time; the nearest is {times[nearest]:g}")
    return cube(
        results.isel(time=nearest),
        quantiles,
        by_group=by_group,
        region=region,
        by_region=by_region,
        allow_incomplete=allow_incomplete,
    )
