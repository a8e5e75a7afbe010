"""How bad, how sure, and which measure helps. Every figure comes with its Monte Carlo error."""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr

from ensemble.analysis.metrics import defined, may_be_undefined, quantities, warn_of_undefined
from ensemble.analysis.selection import (
    Names,
    as_list,
    check_scenario,
    rounding,
    scoped,
    solved,
    study_of,
    warn_of_design,
    with_swept_columns,
)
from ensemble.analysis.slabs import Array, Mask, across_members, tidy
from ensemble.analysis.statistics.monte_carlo import Dependence, chance, describe
from ensemble.analysis.statistics.posterior import in_regions, parameter_table, warn_if_approximate
from ensemble.analysis.statistics.quantiles import QUANTILES, checked_probabilities, quantile_label
from ensemble.analysis.statistics.scores import scores
from ensemble.arguments import checked
from ensemble.errors import InputError
from ensemble.store.metadata import is_backtest, study_from
from ensemble.study import catalogue
from ensemble.study.values.expressions import NAME


def _statistic_labels(probabilities: Array) -> list[str]:
    return ["mean", *map(quantile_label, probabilities)]


def _dependence(results: xr.Dataset) -> Dependence:
    """Return how the members depend on each other, and warn if the design limits what they can show."""
    sampler = study_of(results).sampler
    warn_of_design(results)
    has_clusters = sampler.uncertain and sampler.replicates.count > 1 and "draw" in results.coords
    return Dependence(sampler.block, results["draw"].values // sampler.block if has_clusters else None)


def _apart_if_undefined(array: xr.DataArray, keep: Mask) -> list[xr.DataArray]:
    """Return one scenario's array whole, or region by region if some kept members lack a value in some region."""
    if "region" in array.dims and not np.array_equal(defined(array, keep), keep):
        return [array.isel(region=[region]) for region in range(array.sizes["region"])]
    return [array]


def _by_scenario(arrays: list[xr.DataArray], usable: xr.DataArray) -> Iterator[tuple[xr.DataArray, Mask]]:
    """Yield each array in each scenario, with the mask of its members that have a value and are `usable` there."""
    for scenario, keep in zip(usable["scenario"].values, usable.values, strict=True):
        if keep.any():
            for array in arrays:
                in_scenario = array.sel(scenario=scenario)
                for part in _apart_if_undefined(in_scenario, keep):
                    yield part, warn_of_undefined(part, keep)


def _averted(reference: xr.DataArray, compared: xr.DataArray, tolerance: float) -> tuple[xr.DataArray, xr.DataArray]:
    """Return the reference less the compared values, and that as a share of it. A share within `tolerance` is 0."""
    averted = -(compared - reference)
    # Equal values differ by rounding when scenarios split the contacts differently.
    is_rounding = abs(averted) <= tolerance * abs(reference)
    averted = averted.where(~is_rounding, 0.0)
    share = averted / reference.where(reference != 0)
    share_of_nothing = xr.where(averted == 0, 0.0, np.inf)
    return averted, share.where(reference != 0, share_of_nothing)


def _table(array: xr.DataArray, inner: dict[str, list], estimates: Array, keep: Mask) -> pd.DataFrame:
    """Return the rows of one scenario's array, from (entry, label in `inner`, 2): each estimate and its error."""
    return tidy(array, inner, {"value": estimates[..., 0], "mc_error": estimates[..., 1], "members": int(keep.sum())})


@checked
def summary(
    results: xr.Dataset | xr.DataTree,
    *,
    metric: Names = None,
    series: Names = None,
    quantiles: Sequence[float] | float = QUANTILES,
    by_group: bool = False,
    weekly: bool = False,
    region: Names = None,
    by_region: bool = False,
    allow_incomplete: bool = False,
) -> pd.DataFrame:
    """Return the mean and quantiles of metrics or series in each scenario, or those of a fit's parameters.

    Parameters
    ----------
    results
        From `run`, `open`, `solve` or `fit`, or a selection of that.

    Returns
    -------
    pandas.DataFrame
        A row for each `statistic`, with its `value`, its Monte Carlo error and the number of `members` behind it.
        For a fit, a row for each `parameter`, with its R-hat and effective sizes. For a backtest, its `scores`.

    Examples
    --------
    >>> table = ensemble.summary(results, metric="deaths_total", quantiles=[0.5])
    >>> list(table)
    ['scenario', 'output', 'statistic', 'value', 'mc_error', 'members']
    """
    if isinstance(results, xr.DataTree) and is_backtest(results.attrs):
        if metric or series or weekly:
            raise InputError("a backtest has only scores, and no metrics or series; see ensemble.scores")
        return scores(results, region=region, by_region=by_region, by_group=by_group)
    if isinstance(results, xr.DataTree):
        if metric or series or by_group or weekly:
            raise InputError("a fit has only parameters; for metrics and series, run the study on its draws")
        table = parameter_table(results, checked_probabilities(quantiles))
        warn_if_approximate(results)
        return in_regions(table, as_list(region), study_from(results.attrs, "the fit").spec.regions)
    results = scoped(results, region, by_region)
    probabilities = checked_probabilities(quantiles)
    dependence = _dependence(results)
    arrays = quantities(results, metric, series, by_group, weekly)
    tables = []
    for array, keep in _by_scenario(arrays, solved(results, allow_incomplete)):
        statistics = partial(describe, probabilities=probabilities, dependence=dependence.among(keep))
        estimates = across_members(array, keep, statistics)
        tables.append(_table(array, {"statistic": _statistic_labels(probabilities)}, estimates, keep))
    return with_swept_columns(pd.concat(tables, ignore_index=True), results)


@checked
def exceedance(
    results: xr.Dataset,
    name: str,
    threshold: float,
    *,
    over_time: bool = False,
    by_group: bool = False,
    weekly: bool = False,
    region: Names = None,
    by_region: bool = False,
    allow_incomplete: bool = False,
) -> pd.DataFrame:
    """Return the chance that a metric is above a threshold, or that a series ever is.

    Parameters
    ----------
    name
        A metric, an expression of metrics and parameters, or a series.
    threshold
        The value to be exceeded.
    over_time
        Whether to give the chance at each time.

    Returns
    -------
    pandas.DataFrame
        With the `chance` in each scenario, and its Monte Carlo error.

    Examples
    --------
    >>> ensemble.exceedance(results, "hospital", 1000)["chance"].tolist()
    [1.0, 1.0, 1.0]
    """
    results = scoped(results, region, by_region)
    if not np.isfinite(threshold):
        raise InputError(f"the threshold for {name} must be a finite number")
    metrics = results["metric"].values
    needs_series = over_time or by_group or weekly
    if name not in results and not needs_series and f"{name}_peak" in metrics:
        name = f"{name}_peak"  # the series was not kept, but its peak answers the question
    study = study_of(results)
    is_expression = name in study.sampler.names or not NAME.fullmatch(name)
    if name in metrics or (is_expression and name not in catalogue.series(study.spec)):
        if over_time:
            raise InputError(
                f"{name} is a metric, with one value for the whole run; name a series to follow it over time"
            )
        arrays = quantities(results, name, None, by_group, weekly)
    else:
        arrays = quantities(results, None, name, by_group, weekly)
        if not over_time:
            arrays = [array.max("time", skipna=False) for array in arrays]
    dependence = _dependence(results)

    def chance_above(values: Array, dependence: Dependence) -> Array:
        return chance(values > threshold, dependence)

    tables = []
    for array, keep in _by_scenario(arrays, solved(results, allow_incomplete)):
        estimates = across_members(array, keep, partial(chance_above, dependence=dependence.among(keep)))
        tables.append(_table(array, {"threshold": [float(threshold)]}, estimates, keep))
    return with_swept_columns(pd.concat(tables, ignore_index=True).rename(columns={"value": "chance"}), results)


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
    region: Names = None,
    by_region: bool = False,
    allow_incomplete: bool = False,
) -> pd.DataFrame:
    """Compare every other scenario against one, with each member paired with itself.

    Parameters
    ----------
    against
        The reference scenario.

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
    results = scoped(results, region, by_region)
    probabilities = checked_probabilities(quantiles)
    check_scenario(results, against)
    usable = solved(results, allow_incomplete)
    dependence = _dependence(results)
    paired = usable.drop_sel(scenario=against) & usable.sel(scenario=against, drop=True)
    if not paired.any():
        raise InputError(f"no other scenario has a solved member to pair with {against}")
    labels = _statistic_labels(probabilities)

    day_metrics = catalogue.day_metrics(study_of(results).spec)

    def chance_and_statistics(averted: Array, dependence: Dependence) -> Array:
        return np.concatenate([chance(averted > 0, dependence), describe(averted, probabilities, dependence)], axis=1)

    tables = []
    for array in quantities(results, metric, series, by_group, weekly):
        reference = array.sel(scenario=against, drop=True)
        both = array.where(reference.notnull()).assign_attrs(array.attrs) if may_be_undefined(array) else array
        for compared, keep in _by_scenario([both], paired):
            averted, share = _averted(reference, compared, rounding(results))
            among_pairs = dependence.among(keep)
            statistics = partial(describe, probabilities=probabilities, dependence=among_pairs)
            # Along the axis of statistics, the first is the chance, and the rest are the mean and the quantiles.
            of_averted = across_members(averted, keep, partial(chance_and_statistics, dependence=among_pairs))
            by_measure = {"averted": of_averted[:, 1:], "averted_share": across_members(share, keep, statistics)}
            if compared["output"].isin(day_metrics).any():
                by_measure["days_later"] = across_members(0 - averted, keep, statistics)
            for measure, estimates in by_measure.items():
                table = _table(compared, {"measure": [measure], "statistic": labels}, estimates, keep)
                tables.append(table[table["output"].isin(day_metrics) == (measure == "days_later")])
            tables.append(
                _table(compared, {"measure": ["chance_lower"], "statistic": ["mean"]}, of_averted[:, :1], keep)
            )
    return with_swept_columns(pd.concat(tables, ignore_index=True), results)
