"""How bad, how sure, and which measure helps. Every figure comes with its Monte Carlo error."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ensemble.analysis.answers import answer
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
from ensemble.analysis.statistics.monte_carlo import (
    Dependence,
    chance,
    describe,
    too_few_for_chance,
    too_few_for_quantiles,
)
from ensemble.analysis.statistics.posterior import in_regions, parameter_table, warn_if_approximate
from ensemble.analysis.statistics.quantiles import QUANTILES, checked_probabilities, quantile_label
from ensemble.analysis.statistics.scores import scores
from ensemble.errors import InputError, warn
from ensemble.store.metadata import is_backtest, study_from
from ensemble.study import catalogue
from ensemble.study.values.expressions import NAME

_MEASURES = ("averted", "averted_share", "days_later")  # of a contrast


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


def _averted(reference: Array, compared: Array, tolerance: float) -> tuple[Array, Array]:
    """Return the reference less the compared values, and that as a share of it. A share within `tolerance` is 0."""
    averted = -(compared - reference)
    # Equal values differ by rounding when scenarios split the contacts differently.
    averted[abs(averted) <= tolerance * abs(reference)] = 0.0
    share_of_nothing = np.where(averted == 0, 0.0, np.inf)
    return averted, np.divide(averted, reference, out=share_of_nothing, where=reference != 0)


def _contrasted(
    reference: Array, compared: Array, probabilities: Array, dependence: Dependence, tolerance: float, has_days: bool
) -> Array:
    """Return (entry, statistic, 2) from two scenarios' values (entry, member).

    The first statistic is the chance of being lower. Then come the mean and the quantiles of each of `_MEASURES`, of
    which the last is left out unless any entry is a day, as `has_days` says.
    """
    averted, share = _averted(reference, compared, tolerance)
    measures = [averted, share, 0 - averted] if has_days else [averted, share]
    is_lower = chance(averted > 0, dependence)
    return np.concatenate([is_lower, *(describe(values, probabilities, dependence) for values in measures)], axis=1)


def _is_a_sample(results: xr.Dataset) -> bool:
    """Say whether more members would tell more: whether they differ at random, and are not a whole grid."""
    sampler = study_of(results).sampler
    is_drawn = bool(sampler.uncertain) and sampler.design.method not in ("grid", "morris")
    return results.sizes["member"] > 1 and (is_drawn or bool(sampler.spec.noise))


def too_few_members(results: xr.Dataset, members: int, probabilities: Array) -> str:
    """Say which quantiles so many of the results' members are too few for, or return "" if there is none."""
    dependence = Dependence(study_of(results).sampler.block, clusters=None)
    return too_few_for_quantiles(members, probabilities, dependence) if members and _is_a_sample(results) else ""


def _warn_of_few(results: xr.Dataset, table: pd.DataFrame, probabilities: Array) -> None:
    """Warn of quantiles that the members behind any of a table's rows are too few for."""
    counts = table["members"][table["members"] > 0]
    if len(counts) and (message := too_few_members(results, int(counts.min()), probabilities)):
        warn(message)


def _warn_of_rare(results: xr.Dataset, chances: pd.DataFrame, column: str, dependence: Dependence) -> None:
    """Warn of the chances in a `column` that the members are too few for. Over time, the nearest to a half counts."""
    if not _is_a_sample(results):
        return
    nearest_first = chances.iloc[np.argsort(abs(chances[column].to_numpy() - 0.5), kind="stable")]
    judged = nearest_first.drop_duplicates([key for key in ("scenario", "output", "region", "group") if key in chances])
    judged = judged[
        ~dependence.resolves(judged["members"].to_numpy(), judged[column].to_numpy()) & judged[column].notna()
    ]
    if len(judged):
        row = judged.iloc[0]
        others = f", and {len(judged) - 1:,} more" if len(judged) > 1 else ""
        too_few = too_few_for_chance(row["members"], row[column], dependence)
        warn(f"{row['output']} in {row['scenario']}{others}: {too_few}")


def _table(array: xr.DataArray, inner: dict[str, list], estimates: Array, keep: Mask) -> pd.DataFrame:
    """Return the rows of one scenario's array, from (entry, label in `inner`, 2): each estimate and its error."""
    return tidy(array, inner, {"value": estimates[..., 0], "mc_error": estimates[..., 1], "members": int(keep.sum())})


@answer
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
    client: Any = None,
    workers: int | None = None,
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
    table = pd.concat(tables, ignore_index=True)
    _warn_of_few(results, table, probabilities)
    return with_swept_columns(table, results)


@answer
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
    client: Any = None,
    workers: int | None = None,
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
    table = pd.concat(tables, ignore_index=True).rename(columns={"value": "chance"})
    _warn_of_rare(results, table, "chance", dependence)
    return with_swept_columns(table, results)


@answer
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
    client: Any = None,
    workers: int | None = None,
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

    tables = []
    for array in quantities(results, metric, series, by_group, weekly):
        reference = array.sel(scenario=against, drop=True)
        both = array.where(reference.notnull()).assign_attrs(array.attrs) if may_be_undefined(array) else array
        for compared, keep in _by_scenario([both], paired):
            has_days = bool(compared["output"].isin(day_metrics).any())
            options: dict[str, Any] = {
                "dependence": dependence.among(keep),
                "tolerance": rounding(results),
                "has_days": has_days,
            }
            is_apart = compared.shape != reference.shape  # as one region is, where others lack values
            pair = [reference.sel(region=compared["region"]) if is_apart else reference, compared]
            estimates = across_members(pair, keep, partial(_contrasted, probabilities=probabilities, **options))
            for measure, of_measure in zip(_MEASURES, np.split(estimates[:, 1:], 2 + has_days, axis=1), strict=False):
                table = _table(compared, {"measure": [measure], "statistic": labels}, of_measure, keep)
                tables.append(table[table["output"].isin(day_metrics) == (measure == "days_later")])
            tables.append(
                _table(compared, {"measure": ["chance_lower"], "statistic": ["mean"]}, estimates[:, :1], keep)
            )
    table = pd.concat(tables, ignore_index=True)
    _warn_of_few(results, table, probabilities)
    _warn_of_rare(results, table[table["measure"] == "chance_lower"], "value", dependence)
    return with_swept_columns(table, results)
