"""Results as files for other tools: tidy tables, and hubverse model output."""

import datetime
import os
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from ensemble.analysis.blocks import across_members, slabs, tidy
from ensemble.analysis.selection import (
    Names,
    as_list,
    check_metric_options,
    scoped,
    series_of,
    solved,
    stored_series,
    study_of,
    whole,
)
from ensemble.analysis.uncertainty import sorted_quantiles
from ensemble.arguments import checked
from ensemble.errors import InputError
from ensemble.files import replacing
from ensemble.status import Status
from ensemble.store.checksums import intact
from ensemble.study import names
from ensemble.text import as_text_cell, csv_quoting

HUB_QUANTILES = np.array([0.01, 0.025, *(np.arange(1, 20) / 20), 0.975, 0.99])
_HUB_COLUMNS = [
    "origin_date",
    "scenario_id",
    "target",
    "horizon",
    "location",
    "age_group",
    "output_type",
    "output_type_id",
    "value",
]
_ROWS = 500_000  # written at a time


@checked
def export(
    results: xr.Dataset,
    path: str | os.PathLike[str],
    *,
    series: Names = None,
    by_group: bool = False,
    weekly: bool = False,
    overwrite: bool = False,
    region: Names = None,
    by_region: bool = False,
    allow_incomplete: bool = False,
) -> None:
    """Write a tidy table: each run's parameters and metrics, or its series at each time.

    Every row has its member's status. Members that are not solved keep their rows, with empty values.

    Parameters
    ----------
    results
        From `run`, `open` or `solve`, or a selection of that.
    path
        A file that ends in `.csv` or `.parquet`.
    series
        One or more series, in place of the parameters and metrics.
    by_group
        Whether to keep groups apart, instead of summing them within each member.
    weekly
        Whether to take whole weeks, from Sunday to Saturday if there are dates.
    overwrite
        Whether to replace a file that is there.
    region
        One or more regions, in place of all.
    by_region
        Whether to keep regions apart, instead of summing them within each member.
    allow_incomplete
        Whether to use the members that are done so far.

    Examples
    --------
    >>> ensemble.export(results, "weeks.csv", series="deaths_new", weekly=True)
    """
    results = scoped(results, region, by_region)
    solved(results, allow_incomplete, quiet=True)
    if as_list(series):
        columns = {name: series_of(results, name, by_group, weekly) for name in as_list(series)}
        if len({tuple(own["group"].values) for own in columns.values() if "group" in own.dims}) > 1:
            raise InputError(
                "these series are split in different ways, so they cannot share a table; export each alone"
            )
        if not by_region and len({"region" in own.dims for own in columns.values()}) > 1:
            raise InputError("R(t) and switches cannot be summed over regions; pass --by-region, or export them alone")
    else:
        check_metric_options(by_group, weekly)
        columns = {name: results["summary"].sel(metric=name, drop=True) for name in results["metric"].values}
        taken = {"scenario", "member", "status", *columns}
        drawn = dict(_parameters(results, by_region))
        columns = {f"parameter_{name}" if name in taken else name: values for name, values in drawn.items()} | columns
    write_tables(_tidy_pieces(xr.Dataset({"status": results["status"]} | columns)), path, overwrite)


def _parameters(results: xr.Dataset, by_region: bool) -> Iterator[tuple[str, xr.DataArray]]:
    """Unless regions have their own rows, one that differs by region has a column for each."""
    regional = study_of(results).sampler.regional
    for label in results["parameter"].values:
        own, (name, bracket, rest) = results["parameters"].sel(parameter=label, drop=True), label.partition("[")
        if by_region or "region" not in own.dims:
            yield label, own
        elif name not in regional:
            yield label, own.isel(region=0, drop=True)
        else:
            yield from ((f"{name}[{r}]{bracket}{rest}", own.sel(region=r, drop=True)) for r in own["region"].values)


def _tidy_pieces(table: xr.Dataset) -> Iterator[pd.DataFrame]:
    dims = [dim for dim in ("scenario", "member", "time", "region", "group") if dim in table.dims]
    step = max(_ROWS // int(np.prod([table.sizes[dim] for dim in dims[2:]])), 1)
    values = [name for name in table.data_vars if name != "status"]
    for scenario in range(table.sizes["scenario"]):
        for first in range(0, table.sizes["member"], step):
            with intact():
                frame = (
                    table.isel(scenario=[scenario], member=slice(first, first + step))
                    .compute()
                    .to_dataframe(dims)
                    .reset_index()
                )
            frame["status"] = frame["status"].map({status.value: status.name.lower() for status in Status})
            order = ["scenario", "member", "draw", "replicate", "time", "date", "region", "group"]
            yield frame[[*(column for column in order if column in table.coords), "status", *values]]


@checked
def hubverse(
    results: xr.Dataset,
    path: str | os.PathLike[str],
    *,
    location: str | int,
    targets: Mapping[str, str] | Names = None,
    origin_date: datetime.date | None = None,
    samples: int | None = None,
    overwrite: bool = False,
    allow_incomplete: bool = False,
) -> None:
    """Write hubverse model output, by Sunday-to-Saturday week.

    Parameters
    ----------
    results
        From `run`, `open` or `solve`, or a selection of that.
    path
        A file that ends in `.csv` or `.parquet`.
    location
        The hub's code for the place.
    targets
        Series, or a dict from the hub's target names to series. By default it is every stored series of new events.
    origin_date
        Horizon 1 is the first whole week from this. By default it is the study's start.
    samples
        So many trajectories, in place of 23 quantiles. A sample's id is its member plus 1.
    overwrite
        Whether to replace a file that is there.
    allow_incomplete
        Whether to use the members that are done so far.

    Examples
    --------
    >>> ensemble.hubverse(results, "hub.csv", location="GB", targets={"inc death": "deaths_new"})
    """
    results = whole(results)
    spec = study_of(results).spec
    if spec.time.start is None:
        raise InputError("hubverse output needs dates; give the study a time.start")
    if not isinstance(targets, Mapping):
        targets = {
            name: name for name in as_list(targets) or [s for s in stored_series(results) if names.is_flow(s, spec)]
        }
    if not targets:
        raise InputError("no series of new events was kept; name a series, or add one to output.series")
    usable = solved(results, allow_incomplete)
    if samples is not None:
        paired = usable.all("scenario").values
        if not 0 < samples <= paired.sum():
            raise InputError(
                f"samples must be from 1 to {paired.sum():,}, the members that are solved in every scenario"
            )
        usable = usable & (paired & (paired.cumsum() <= samples))
    origin = origin_date or spec.time.start
    arrays = [_hub_array(results, target, name, origin) for target, name in targets.items()]
    pieces = (
        frame.assign(origin_date=origin, location=str(location)).rename(columns={"scenario": "scenario_id"})[
            _HUB_COLUMNS
        ]
        for array in arrays
        for own, keep in zip(array, usable.values, strict=True)
        if keep.any()
        for frame in (_hub_quantiles if samples is None else _hub_samples)(own, keep)
    )
    write_tables(pieces, path, overwrite)


def _hub_array(results: xr.Dataset, target: str, name: str, origin: datetime.date) -> xr.DataArray:
    """(scenario, member, target, horizon, age_group), with the sum of the groups as `all`."""
    weeks = series_of(results, name, by_group=True, weekly=True)
    if "group" not in weeks.dims:
        weeks = weeks.expand_dims(group=["all"], axis=-1)
    elif "all" not in weeks["group"].values and weeks.sizes["group"] == len(study_of(results).groups):
        weeks = xr.concat([weeks, weeks.sum("group", skipna=False).expand_dims(group=["all"], axis=-1)], "group")
    horizon = ((weeks["date"].values - np.datetime64(origin)) // np.timedelta64(1, "D") + 1) // 7
    if horizon[-1] < 1:
        raise InputError(f"no whole week of the study follows the origin date {origin}; give an earlier one")
    weeks = weeks.drop_vars("date").assign_coords(time=horizon).isel(time=horizon >= 1)
    return weeks.rename(time="horizon", group="age_group").expand_dims(target=[target], axis=2)


def _hub_quantiles(array: xr.DataArray, keep: np.ndarray) -> Iterator[pd.DataFrame]:
    found = across_members(array, keep, lambda values: sorted_quantiles(np.sort(values, axis=1), HUB_QUANTILES))
    yield tidy(
        array,
        {"output_type_id": [f"{level:g}" for level in HUB_QUANTILES]},
        {"output_type": "quantile", "value": found},
    )


def _hub_samples(array: xr.DataArray, keep: np.ndarray) -> Iterator[pd.DataFrame]:
    members = iter(array["member"].values[keep] + 1)  # a sample index is positive
    for slab in slabs(array, keep):
        for values in np.array_split(slab, -(-slab.size // _ROWS)):
            yield tidy(
                array,
                {"output_type_id": [str(next(members)) for _ in values]},
                {"output_type": "sample", "value": values.T},
            )


def write_tables(pieces: Iterable[pd.DataFrame], path: str | os.PathLike[str], overwrite: bool) -> None:
    suffix = Path(path).suffix.lower()
    if suffix not in (".csv", ".parquet"):
        raise InputError(f"{path}: end the name with .csv or .parquet")
    with replacing(path, overwrite) as partial, ExitStack() as stack:
        if suffix == ".csv":
            file = stack.enter_context(partial.open("w", encoding="utf-8", newline=""))
            for i, frame in enumerate(pieces):
                texts = list(frame)
                for column in (column for column in frame if pd.api.types.is_string_dtype(frame[column])):
                    texts += (distinct := list(frame[column].unique()))
                    frame[column] = frame[column].map({text: as_text_cell(text) for text in distinct})
                frame.rename(columns=as_text_cell).to_csv(
                    file, header=i == 0, index=False, lineterminator="\n", quoting=csv_quoting(texts)
                )
            return
        import pyarrow.parquet

        writer = None
        for table in (pyarrow.Table.from_pandas(frame, preserve_index=False) for frame in pieces):
            writer = writer or stack.enter_context(pyarrow.parquet.ParquetWriter(partial, table.schema))
            writer.write_table(table)
