"""The metrics that an analysis is asked about: stored ones by name, and expressions of those and of parameters."""

from itertools import groupby

import numpy as np
import xarray as xr

from ensemble.analysis.selection import Names, as_list, check_metric_options, series_of, study_of
from ensemble.analysis.slabs import BUDGET, LOST_CHUNK, VALUE_BYTES, Array, Mask
from ensemble.errors import InputError, RunError, unknown, warn
from ensemble.model.grid import dates_of, event_days
from ensemble.status import Status
from ensemble.store.layout import EVENT_DATE, dates
from ensemble.store.sealing import intact
from ensemble.study import catalogue
from ensemble.study.rules.answers import check_expression
from ensemble.study.values.conditions import parse_metric
from ensemble.study.values.context import Reading
from ensemble.study.values.expressions import NAME, Expression
from ensemble.study.values.fields import with_dates_as_days

_MAY_BE_UNDEFINED = "may_be_undefined"  # an attribute of an array in which NaN need not mean that a chunk is lost


def _stored(results: xr.Dataset, wanted: list[str]) -> xr.DataArray:
    """Return the stored metrics of some names as (scenario, member, output, ...), in memory if they are small."""
    known = results["metric"].values.tolist()
    for name in wanted:
        if name not in known and name in catalogue.metrics(study_of(results).spec):
            cause = "is known for each region and for all, but not for some together"
            raise InputError(f"{name} {cause}; ask for a series")
        if name not in known:
            raise InputError(unknown("metric", name, known))
    array = results["summary"].sel(metric=wanted).rename(metric="output")
    if array.size * VALUE_BYTES > BUDGET:
        return array
    with intact():
        return array.compute()  # once, and not again for each of many scenarios


def _parameter(results: xr.Dataset, name: str) -> xr.DataArray:
    """Return a parameter's values (scenario, member), and by region too if the results keep regions apart."""
    draws = results["parameters"].sel(parameter=name, drop=True)
    if "region" not in draws.dims or results.attrs.get("by_region"):
        return draws
    if name in study_of(results).sampler.regional and draws.sizes["region"] > 1:
        raise InputError(f"{name} differs by region; choose one region, or keep them apart with by_region")
    return draws.isel(region=0, drop=True)


def evaluated(results: xr.Dataset, expression: Expression) -> xr.DataArray:
    """Evaluate an expression or a condition of metrics and parameters, as (scenario, member, ...)."""
    study = study_of(results)
    parameters = [name for name in study.sampler.names if name in results["parameter"].values]
    check_expression(expression, study.spec, study.sampler.names)
    if not expression.names:
        raise InputError(f"{expression} is one number; name a metric")
    inputs = {
        name: _parameter(results, name) if name in parameters else _stored(results, [name]).isel(output=0, drop=True)
        for name in sorted(expression.names)
    }

    def evaluate(*arrays: Array) -> Array:
        return expression(dict(zip(inputs, arrays, strict=True)))

    with intact():
        values = xr.apply_ufunc(evaluate, *inputs.values(), dask="parallelized", output_dtypes=[float]).compute()
    return values.broadcast_like(results["summary"].isel(metric=0, drop=True))


def _expression(results: xr.Dataset, text: str) -> xr.DataArray:
    """Evaluate a text in place of a metric's name, as (scenario, member, output, ...) with one output."""
    expression = parse_metric(with_dates_as_days(text, Reading(start=study_of(results).spec.time.start)))
    return evaluated(results, expression).expand_dims(output=[text]).transpose("scenario", "member", "output", ...)


def _marked_as_may_be_undefined(results: xr.Dataset, array: xr.DataArray) -> xr.DataArray:
    """Load a metric, and mark its NaN as undefined values. Refuse NaN where a solved member's whole summary is lost."""
    with intact():
        array = array.compute()
        has_gaps = array.isnull().any() and results["metric"].values[0] == "infections_total"
        if has_gaps and (results["summary"].isel(metric=0).isnull() & (results["status"] == Status.SOLVED)).any():
            raise RunError(LOST_CHUNK)
    return array.assign_attrs({_MAY_BE_UNDEFINED: True})


def metric_arrays(results: xr.Dataset, wanted: list[str]) -> list[xr.DataArray]:
    """Return the `wanted` metrics or expressions, in order, as arrays (scenario, member, output, ...).

    Built-in metrics in a row share an array. Any other may lack a value in some members, and has one to itself.
    """
    spec = study_of(results).spec
    built_in = catalogue.built_in_metrics(spec)
    arrays = []
    for are_built_in, texts in groupby(wanted, lambda name: name in built_in):
        if are_built_in:
            arrays.append(_stored(results, list(texts)))
            continue
        for text in texts:
            is_a_name = NAME.fullmatch(text) and text not in study_of(results).sampler.names
            array = _stored(results, [text]) if is_a_name else _expression(results, text)
            arrays.append(_marked_as_may_be_undefined(results, array))
    return arrays


def dated_series(results: xr.Dataset, name: str, by_group: bool, weekly: bool) -> xr.DataArray:
    """Return a series. If each value covers the days before its `date`, the last of those is added as `event_date`."""
    series, spec = series_of(results, name, by_group, weekly), study_of(results).spec
    if weekly or EVENT_DATE not in dates(spec) or not catalogue.series(spec)[name].spans_days:
        return series
    assert spec.time.start
    return series.assign_coords({EVENT_DATE: ("time", dates_of(spec.time.start, event_days(series["time"].values)))})


def quantities(
    results: xr.Dataset, metric: Names, series: Names, by_group: bool = False, weekly: bool = False
) -> list[xr.DataArray]:
    """Return the metrics, or else the series, that a user asks for, as arrays (scenario, member, output, ...)."""
    if as_list(series):
        if as_list(metric):
            raise InputError("ask for metrics or for series, not both at once")
        return [
            dated_series(results, name, by_group, weekly).expand_dims(output=[name], axis=2) for name in as_list(series)
        ]
    check_metric_options(by_group, weekly)
    return metric_arrays(results, as_list(metric) or results["metric"].values.tolist())


def may_be_undefined(array: xr.DataArray) -> bool:
    """Say whether an array is of a metric that a solved member may lack, such as the day that a level is passed."""
    return _MAY_BE_UNDEFINED in array.attrs


def defined(array: xr.DataArray, keep: Mask) -> Mask:
    """Return the mask `keep` of members, less those that lack a value in any entry of an array."""
    if not may_be_undefined(array):
        return keep
    return keep & np.isfinite(array.transpose("member", ...).values).reshape(len(keep), -1).all(axis=1)


def _undefined_message(array: xr.DataArray, keep: Mask) -> str:
    """Say how many of the members in the mask `keep` lack a value of a metric, or return "" if none does."""
    lacking = int(keep.sum() - defined(array, keep).sum())
    return f"{array['output'].values[0]} has no value in {lacking:,} of {keep.sum():,} members" if lacking else ""


def warn_of_undefined(array: xr.DataArray, keep: Mask) -> Mask:
    """Return the mask `keep` of members, less those that lack a value in one scenario's array, and warn of those."""
    if message := _undefined_message(array, keep):
        message += f" of {array['scenario'].item()}, so its figures are those of the rest"
        warn(message)
    return defined(array, keep)


def check_defined(array: xr.DataArray, keep: Mask) -> None:
    """Refuse a metric that has no value in some of the members that the mask `keep` holds."""
    if message := _undefined_message(array, keep):
        raise InputError(f"{message}, as where a level is never passed or 0 is divided by; take one that all have")
