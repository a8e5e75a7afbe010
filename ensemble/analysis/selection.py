"""Which members an analysis may use, and the quantity that it asks of each."""

import datetime
import os
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from ensemble.errors import InputError, check_known, unknown, warn
from ensemble.model.grid import output_times
from ensemble.status import Status, incomplete
from ensemble.store import layout
from ensemble.store.attributes import in_memory
from ensemble.store.metadata import MARKER, study_from
from ensemble.store.sealing import intact
from ensemble.store.storage import storage_at
from ensemble.store.view import check_origin
from ensemble.study import catalogue
from ensemble.study.definition import Definition
from ensemble.study.spec import Spec
from ensemble.study.values.fields import SAME_TIME

Names = str | Sequence[str] | None
_SATURDAY = 5
_WEEK = 7  # days


def study_of(results: xr.Dataset) -> Definition:
    return study_from(results.attrs, "the Dataset")


def rounding(results: xr.Dataset) -> float:
    """Return the relative difference that two equal numbers of a run may have, if different sums reached them."""
    return 1e-5 if results.attrs.get("precision") == "float32" else 1e-11


def as_list(given: Names) -> list[str]:
    """Return one name, several or none as a list without repeats."""
    return [given] if isinstance(given, str) else list(dict.fromkeys(given or ()))


def _check_source(results: xr.Dataset) -> None:
    """Refuse a Dataset from plain `xarray.open_zarr` if another run has since taken the place of its store."""
    source = results.encoding.get("source")
    run = results.attrs.get("run")
    is_store = isinstance(source, str) and not os.path.isfile(source)
    # xarray has no public way to ask whether a variable without dask chunks has been loaded.
    if is_store and run and not all(values._in_memory for values in results.values()):  # noqa: SLF001
        check_origin(storage_at(str(source)), MARKER, run.get("origin", run["identity"]))


def _restore_regions_and_groups(results: xr.Dataset) -> xr.Dataset:
    """Put back the dimension that selecting one region or group drops, in the variables that had it."""
    dropped = {
        dim: [results[dim].item()] for dim in ("region", "group") if dim in results.coords and dim not in results.dims
    }
    if not dropped:
        return results
    study = study_of(results)
    results = results.drop_vars(list(dropped))
    for name, (dims, _, _) in layout.variables(study, list(catalogue.series(study.spec)), True).items():
        if name in results:
            expanded = results[name].expand_dims({dim: label for dim, label in dropped.items() if dim in dims})
            results = results.assign({name: expanded.transpose(*dims, missing_dims="ignore")})
    return results


def with_all_dimensions(results: xr.Dataset) -> xr.Dataset:
    """Check a user's Dataset, and put back the dimensions that selecting one label of them drops."""
    if not isinstance(results, xr.Dataset) or "status" not in results:
        raise InputError("expected a Dataset from ensemble.open, run or solve, with its status")
    if joined := [str(dim) for dim in results["status"].dims if dim not in ("scenario", "member")]:
        cure = f"ask each run by itself, or select one, as with .isel({joined[0]}=0)"
        raise InputError(f"the Dataset joins several runs along {joined[0]}, and an answer is of one; {cure}")
    results = results.assign_attrs(in_memory(results.attrs))  # it may have been opened by plain xarray
    _check_source(results)
    if layout.EVENT_DATE in results.coords:  # tables have `date` alone
        results = results.drop_vars(layout.EVENT_DATE)
    results = results.expand_dims([dim for dim in ("scenario", "member") if dim not in results.dims])
    results = _restore_regions_and_groups(results)
    dimensions = dict.fromkeys(("draw", "replicate"), "member")
    if "study" in results.attrs:
        dimensions |= dict.fromkeys(study_of(results).spec.swept, "scenario")
    for name, dim in dimensions.items():
        if name in results.coords and results[name].ndim == 0:
            results = results.assign_coords({name: (dim, [results[name].item()])})
    return results


def scoped(results: xr.Dataset, region: Names, by_region: bool) -> xr.Dataset:
    """Return the results of the regions named in `region`, or of all, with any dropped dimensions put back.

    If regions are to be kept apart, the variable `summary` is by region, and the attribute `by_region` says so.
    """
    results = with_all_dimensions(results)
    chosen = as_list(region)
    if not (chosen or by_region):
        return _with_metrics_of_its_regions(results, by_region=False) if _lacks_regions(results) else results
    if "region" not in results.dims:
        raise InputError("these results have no regions; leave out region and by_region")
    check_known("region", chosen, results["region"].values)
    observations = study_of(results).spec.observations
    summed = [name for name, observation in observations.items() if observation.is_summed]
    results = results.drop_vars(summed, errors="ignore").sel(region=chosen or slice(None))
    return _with_metrics_of_its_regions(results, by_region).assign_attrs(by_region=by_region)


def _lacks_regions(results: xr.Dataset) -> bool:
    """Say whether a user has selected some of a Dataset's regions, which leaves its `summary` that of them all."""
    is_as_given = "region" in results.dims and "by_region" not in results.attrs
    return is_as_given and results.sizes["region"] < len(study_of(results).spec.regions or ())


def _with_metrics_of_its_regions(results: xr.Dataset, by_region: bool) -> xr.Dataset:
    """Return results whose `summary` is of the regions that they hold: of each if `by_region`, or else of their sum."""
    is_sum = not by_region and results.sizes["region"] > 1
    if "metric" in results.dims and is_sum:  # the peak of a sum cannot be had from those of its parts
        records = catalogue.metrics(study_of(results).spec)
        results = results.sel(metric=[name for name in results["metric"].values if records[name].adds_over_regions])
    if "summary_by_region" not in results:  # a backtest's vintage has no metrics
        return results
    metrics = results["summary_by_region"]
    if not by_region:
        metrics = metrics.sum("region", skipna=False)
    return results.assign(summary=metrics)


def solved(results: xr.Dataset, allow_incomplete: bool, quiet: bool = False) -> xr.DataArray:
    """Return which runs (scenario, member) are solved. Refuse any not yet run, and warn of the rest unless `quiet`."""
    with intact():
        status = results["status"].transpose("scenario", "member").compute()
    missing = int((status == Status.NOT_RUN).sum())
    failed = int((status > Status.SOLVED).sum())
    if missing and not allow_incomplete:
        raise InputError(f"the results are {incomplete(missing, status.size)}")
    if missing + failed == status.size:
        raise InputError("no member is solved; see tsi status")
    if (missing or failed) and not quiet:
        causes = [f"{count:,} {cause}" for count, cause in ((failed, "failed"), (missing, "not yet run")) if count]
        warn(f"left out of {status.size:,} runs: {' and '.join(causes)}")
    return status == Status.SOLVED


def with_members(results: xr.Dataset, chosen: NDArray[np.bool_]) -> xr.Dataset:
    """Return the results of the `chosen` members. A lazy variable keeps its blocks, which `isel` would shuffle."""
    lazy = {name: values for name, values in results.data_vars.items() if values.chunks and "member" in values.dims}
    kept = results.drop_vars(list(lazy)).isel(member=chosen)
    for name, values in lazy.items():
        blocks = _without_members(values.data, values.get_axis_num("member"), chosen)
        kept[name] = xr.Variable(values.dims, blocks, values.attrs)
    return kept[list(results.data_vars)].assign_coords(kept.coords)


def _without_members(blocks: Any, axis: int, chosen: NDArray[np.bool_]) -> Any:
    """Return a dask array with only the `chosen` places along an axis, and without the blocks that leaves empty."""
    import dask.array

    sizes = blocks.chunks[axis]
    counts = np.add.reduceat(chosen.astype(int), np.cumsum(sizes) - sizes)
    axes, mask = tuple(range(blocks.ndim)), dask.array.from_array(chosen, (sizes,))
    options = {
        "axis": axis,
        "adjust_chunks": {axis: tuple(counts.tolist())},
        "meta": np.empty((0,) * blocks.ndim, blocks.dtype),
    }
    compressed = dask.array.blockwise(np.compress, axes, mask, (axis,), blocks, axes, **options)
    return compressed.blocks[(slice(None),) * axis + (np.flatnonzero(counts).tolist(),)]


def solved_in(results: xr.Dataset, scenario: str) -> np.ndarray:
    """Return the positions of the members that are solved so far in a scenario, with no warning of the others."""
    return np.flatnonzero(solved(results.sel(scenario=[scenario]), allow_incomplete=True, quiet=True)[0])


def people_of(results: xr.Dataset, scenario: str) -> xr.DataArray:
    """Return the population (group, region) at the parameters' medians. A study without regions counts as one."""
    study = study_of(results)
    people = xr.DataArray(study.people(scenario), {"group": study.groups, "region": study.spec.regions or [""]})
    return people.sel(region=results["region"].values) if study.spec.regions else people


def check_scenario(results: xr.Dataset, scenario: str) -> str:
    """Return a scenario's name, and refuse it if the results do not have it."""
    check_known("scenario", [scenario], results["scenario"].values.tolist())
    return scenario


def scenario_or_first(results: xr.Dataset, scenario: str | None) -> str:
    return results["scenario"].values[0] if scenario is None else check_scenario(results, scenario)


def draws_of(results: xr.Dataset) -> np.ndarray:
    """Return each member's draw of the parameters. Without replicates, that is the member's number."""
    return results["draw" if "draw" in results.coords else "member"].values


def stored_series(results: xr.Dataset) -> list[str]:
    """Return the names of those of the study's series that the results hold."""
    return [name for name in catalogue.series(study_of(results).spec) if name in results]


def series_of(
    results: xr.Dataset, name: str, by_group: bool = False, weekly: bool = False, last_weekday: int = _SATURDAY
) -> xr.DataArray:
    """Return a lazy series, summed within each member over groups unless `by_group`, and regions unless kept apart.

    One that does not add up, such as a share, keeps both apart. If `weekly`, weeks end on `last_weekday` (Monday is 0).
    """
    spec = study_of(results).spec
    if name not in stored_series(results):
        if name in spec.observations and "by_region" in results.attrs and spec.observations[name].is_summed:
            raise InputError(f"{name} is of several regions together; leave out region and by_region")
        if name in catalogue.series(spec):
            raise InputError(f"the series {name} was not kept; add it to output.series, or use ensemble.replay")
        raise InputError(unknown("series", name, stored_series(results)))
    series, adds_up = results[name].astype(float), catalogue.series(spec)[name].adds_up
    if f"{name}_group" in series.dims:
        series = series.rename({f"{name}_group": "group"})
    if "region" in series.dims and not results.attrs.get("by_region") and adds_up:
        series = series.sum("region", skipna=False)
    if "group" in series.dims and not by_group and adds_up:
        series = series.sum("group", skipna=False)
    if not weekly:
        return series
    output_numbers = np.searchsorted(output_times(spec), series["time"].values)
    if np.any(np.diff(output_numbers) != 1):
        raise InputError("weekly figures need every output time; select a range of times, not some of them")
    return in_weeks(series, _is_summed_over_weeks(name, spec), spec.time.start, last_weekday)


def _is_summed_over_weeks(name: str, spec: Spec) -> bool:
    """Return whether a week's figure is the sum of a series' outputs, as against the output at the week's end."""
    record = catalogue.series(spec)[name]
    if record.observation is None or not record.spans_days or record.observation.period == _WEEK:
        return record.is_since_previous_output
    if not record.adds_up:
        raise InputError(f"{name} is a ratio, which cannot be summed; for weekly figures give it period = 7")
    if (record.observation.period or 1) != spec.output.every:
        raise InputError(f"weekly figures of {name} need period = 7, or an output.every that is its period")
    return True


def in_weeks(series: xr.DataArray, of_events: bool, start: datetime.date | None, last_weekday: int) -> xr.DataArray:
    """Return a series in whole weeks: each week's sum if it is `of_events`, or else its value as the week ends.

    If day 0 has a date, `start`, weeks end on `last_weekday`. Each keeps the `time` at which it ends, and its `date` is
    its last day.
    """
    times = series["time"].values
    first_bound = (last_weekday + 1 - start.weekday()) % _WEEK if start else 0
    weeks_skipped = np.ceil(max(times[0] - first_bound, 0) / _WEEK)
    bounds = np.arange(first_bound + _WEEK * weeks_skipped, times[-1] + SAME_TIME, _WEEK)
    edges = np.searchsorted(times, bounds - SAME_TIME)
    if len(bounds) < 2 or not np.allclose(times[edges], bounds, rtol=0, atol=SAME_TIME):
        raise InputError("weekly figures need a whole week, and an output at the end of each; use output.every = 1")
    weeks = series.isel(time=edges[1:])
    if of_events:
        weeks = weeks.copy(data=_sums_between(series, edges))
    return weeks.assign_coords(date=weeks["date"] - np.timedelta64(1, "D")) if "date" in weeks.coords else weeks


def _sums_between(series: xr.DataArray, edges: np.ndarray) -> Any:
    """Return the sums of a flow from just after each edge up to the next. Edges are evenly spaced indices of times."""
    flow, axis, in_a_week = (
        series.isel(time=slice(edges[0] + 1, edges[-1] + 1)),
        series.get_axis_num("time"),
        edges[1] - edges[0],
    )

    def add(values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(values, np.arange(0, values.shape[axis], in_a_week), axis=axis)

    if not flow.chunks:
        return add(flow.values)
    # Blocks of whole weeks are several of the store's long, so that few of those are needed by two.
    blocks = flow.chunk(time=in_a_week * max(flow.chunksizes["time"])).data
    chunks = [
        tuple(size // in_a_week for size in sizes) if dim == axis else sizes for dim, sizes in enumerate(blocks.chunks)
    ]
    return blocks.map_blocks(add, chunks=tuple(chunks), meta=np.empty((0,) * flow.ndim))


def check_metric_options(by_group: bool, weekly: bool) -> None:
    """Refuse the options that only a series can take, when metrics are asked for."""
    if by_group or weekly:
        raise InputError("metrics are over all groups and the whole run; for groups or weeks, name a series")


def warn_of_design(results: xr.Dataset) -> None:
    """Warn if the study's design is one whose members are no sample of the priors."""
    if caveat := study_of(results).sampler.caveat:
        warn(caveat)


def with_swept_columns(table: pd.DataFrame, results: xr.Dataset) -> pd.DataFrame:
    """Add a column for each swept parameter after a table's `scenario`."""
    swept = layout.swept_values(study_of(results).spec, table["scenario"].tolist())
    for position, (name, settings) in enumerate(swept.items(), start=list(table).index("scenario") + 1):
        table.insert(position, name, settings)
    return table
