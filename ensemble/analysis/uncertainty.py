"""How bad, how sure, and which measure helps. Every figure comes with its Monte Carlo error."""

import warnings
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from ensemble.analysis.blocks import Array, across_members, tidy
from ensemble.analysis.selection import Names, check_scenario, quantities, rounding, solved, study_of, whole
from ensemble.arguments import checked
from ensemble.errors import InputError, StudyWarning

QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.95)


def levels_of(quantiles: Sequence[float] | float | float) -> Array:
    levels = np.atleast_1d(np.asarray(quantiles, float))
    if not (levels.size and np.all((levels >= 0) & (levels <= 1))):
        raise InputError("quantiles must lie between 0 and 1, like 0.05")
    return levels


def sorted_quantiles(ordered: Array, levels: Array) -> Array:
    """(cell, level), as NumPy's default, from sorted (cell, member)."""
    position = np.clip(levels, 0, 1) * (ordered.shape[1] - 1)
    low, high = ordered[:, np.floor(position).astype(int)], ordered[:, np.ceil(position).astype(int)]
    return low + (high - low) * (position % 1)


def _describe(values: Array, levels: Array, block: int) -> Array:
    """(cell, statistic, 2): the mean and the quantiles, each with its standard error."""
    independent = values.shape[1] / block
    values.sort(axis=1)
    spread = np.sqrt(levels * (1 - levels) / independent)  # of the share of members below a true quantile
    with np.errstate(invalid="ignore"):
        width = (sorted_quantiles(values, levels + spread) - sorted_quantiles(values, levels - spread)) / 2
        errors = np.c_[values.std(axis=1) / np.sqrt(independent - 1 if independent > 1 else np.nan), width]
        found = np.stack([np.c_[values.mean(axis=1), sorted_quantiles(values, levels)], errors], axis=-1)
    found[:, 1:, 1][:, (independent <= 1) | (spread == 0)] = np.nan
    return np.where(np.isfinite(found), found, np.nan)


def _chance(happens: NDArray[np.bool_], block: int) -> Array:
    """(cell, 1, 2). The error adds a success and a failure, so that 0 of n is not called certain."""
    share, independent = happens.mean(axis=1), happens.shape[1] / block
    hedged = (share * independent + 1) / (independent + 2)
    return np.stack([share, np.sqrt(hedged * (1 - hedged) / (independent if independent > 1 else np.nan))], axis=-1)[
        :, None
    ]


def _statistics(levels: Array) -> list[str]:
    return ["mean", *("median" if level == 0.5 else f"{100 * level:g}%" for level in levels)]


def _block(results: xr.Dataset) -> int:
    """How many members make one independent draw."""
    study = study_of(results)
    if caveat := study.sampler.caveat:
        warnings.warn(caveat, StudyWarning, stacklevel=3)
    return study.sampler.block


def _each(arrays: list[xr.DataArray], usable: xr.DataArray) -> Iterator[tuple[xr.DataArray, NDArray[np.bool_]]]:
    for scenario, keep in zip(usable["scenario"].values, usable.values, strict=True):
        yield from ((array.sel(scenario=scenario), keep) for array in arrays if keep.any())


def _table(array: xr.DataArray, inner: dict[str, list], found: Array, keep: NDArray[np.bool_]) -> pd.DataFrame:
    return tidy(array, inner, {"value": found[..., 0], "mc_error": found[..., 1], "members": int(keep.sum())})


@checked
def summary(
    results: xr.Dataset,
    *,
    metric: Names = None,
    series: Names = None,
    quantiles: Sequence[float] | float = QUANTILES,
    by_group: bool = False,
    weekly: bool = False,
    allow_incomplete: bool = False,
) -> pd.DataFrame:
    """The mean and quantiles of metrics, or of series through time, in each scenario.

    Parameters
    ----------
    results
        From `run`, `open` or `solve`, or a selection of that.
    metric
        One or more metrics. By default it is all.
    series
        Or one or more series, through time.
    quantiles
        Between 0 and 1.
    by_group
        Whether to keep groups apart, instead of summing them within each member.
    weekly
        Whether to take whole weeks, from Sunday to Saturday if there are dates.
    allow_incomplete
        Whether to use the members that are done so far.

    Returns
    -------
    pandas.DataFrame
        A row for each `statistic`, with its `value`, its Monte Carlo error and the number of `members` behind it.

    Examples
    --------
    >>> table = ensemble.summary(results, metric="deaths_total", quantiles=[0.5])
    >>> list(table)
    ['scenario', 'output', 'statistic', 'value', 'mc_error', 'members']
    """
    results, levels = whole(results), levels_of(quantiles)
    describe = partial(_describe, levels=levels, block=_block(results))
    each = _each(quantities(results, metric, series, by_group, weekly), solved(results, allow_incomplete))
    tables = [
        _table(array, {"statistic": _statistics(levels)}, across_members(array, keep, describe), keep)
        for array, keep in each
    ]
    return pd.concat(tables, ignore_index=True)


@checked
def exceedance(
    results: xr.Dataset,
    name: str,
    threshold: float,
    *,
    over_time: bool = False,
    by_group: bool = False,
    weekly: bool = False,
    allow_incomplete: bool = False,
) -> pd.DataFrame:
    """The chance that a metric is above a threshold, or that a series ever is.

    Parameters
    ----------
    results
        From `run`, `open` or `solve`, or a selection of that.
    name
        A metric or a series.
    threshold
        The level.
    over_time
        Whether to give the chance at each time.
    by_group
        Whether to keep groups apart, instead of summing them within each member.
    weekly
        Whether to take whole weeks, from Sunday to Saturday if there are dates.
    allow_incomplete
        Whether to use the members that are done so far.

    Returns
    -------
    pandas.DataFrame
        With the `chance` in each scenario, and its Monte Carlo error.

    Examples
    --------
    >>> ensemble.exceedance(results, "hospital", 1000)["chance"].tolist()
    [1.0, 1.0, 1.0]
    """
    results = whole(results)
    if not np.isfinite(threshold):
        raise InputError(f"the threshold for {name} must be a finite number")
    peak_only = (
        name not in results and not (over_time or by_group or weekly) and f"{name}_peak" in results["metric"].values
    )
    if name in results["metric"].values or peak_only:
        if over_time:
            raise InputError(
                f"{name} is a metric, with one value for the whole run; name a series to follow it over time"
            )
        arrays = quantities(results, f"{name}_peak" if peak_only else name, None, by_group, weekly)
    else:
        arrays = [
            array if over_time else array.max("time", skipna=False)
            for array in quantities(results, None, name, by_group, weekly)
        ]
    block = _block(results)
    tables = [
        _table(
            array,
            {"threshold": [float(threshold)]},
            across_members(array, keep, lambda v: _chance(v > threshold, block)),
            keep,
        )
        for array, keep in _each(arrays, solved(results, allow_incomplete))
    ]
    return pd.concat(tables, ignore_index=True).rename(columns={"value": "chance"})


@checked
def contrast(
    results: xr.Dataset,
    against: str,
    *,
    metric: Names = None,
    series: Names = None,
    quantiles: Sequence[float] | float = QUANTILES,
    by_group: bool = False,
    weekly: bool = False,
    allow_incomplete: bool = False,
) -> pd.DataFrame:
    """Each other scenario against one, with every member paired with itself.

    Parameters
    ----------
    results
        From `run`, `open` or `solve`, or a selection of that.
    against
        The reference scenario.
    metric
        One or more metrics. By default it is all.
    series
        Or one or more series, through time.
    quantiles
        Between 0 and 1.
    by_group
        Whether to keep groups apart, instead of summing them within each member.
    weekly
        Whether to take whole weeks, from Sunday to Saturday if there are dates.
    allow_incomplete
        Whether to use the members that are done so far.

    Returns
    -------
    pandas.DataFrame
        As from `summary`, for each `measure`: `averted` is the reference less the scenario, `averted_share` is that
        over the reference, and `chance_lower` is the share of members in which the scenario is lower.

    Examples
    --------
    >>> table = ensemble.contrast(results, "baseline", metric="deaths_total")
    >>> table.query("measure == 'chance_lower'")["value"].tolist()
    [1.0, 1.0]
    """
    results, levels = whole(results), levels_of(quantiles)
    check_scenario(results, against)
    usable, block, tables = solved(results, allow_incomplete), _block(results), []
    pairs = usable.drop_sel(scenario=against) & usable.sel(scenario=against, drop=True)
    if not pairs.any():
        raise InputError(f"no other scenario has a solved member to pair with {against}")
    describe, statistics = partial(_describe, levels=levels, block=block), _statistics(levels)
    for array in quantities(results, metric, series, by_group, weekly):
        reference = array.sel(scenario=against, drop=True)
        for own, keep in _each([array], pairs):
            averted = -(own - reference)
            # Equal values differ by rounding when scenarios split the contacts differently.
            averted = averted.where(~(abs(averted) <= rounding(results) * abs(reference)), 0.0)
            share = (averted / reference.where(reference != 0)).where(
                reference != 0, xr.where(averted == 0, 0.0, np.inf)
            )
            found = across_members(
                averted, keep, lambda v: np.concatenate([_chance(v > 0, block), describe(v)], axis=1)
            )
            tables += [
                _table(own, {"measure": ["averted"], "statistic": statistics}, found[:, 1:], keep),
                _table(
                    own,
                    {"measure": ["averted_share"], "statistic": statistics},
                    across_members(share, keep, describe),
                    keep,
                ),
                _table(own, {"measure": ["chance_lower"], "statistic": ["mean"]}, found[:, :1], keep),
            ]
    return pd.concat(tables, ignore_index=True)
