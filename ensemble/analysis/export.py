"""Results as tidy tables, in CSV or Parquet."""

import math
import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ensemble.analysis.answers import answer
from ensemble.analysis.backtests.scores import quantile_table
from ensemble.analysis.metrics import dated_series
from ensemble.analysis.selection import Names, as_list, check_metric_options, scoped, solved, study_of
from ensemble.analysis.slabs import in_slabs
from ensemble.errors import InputError
from ensemble.files import replacing
from ensemble.status import Status
from ensemble.store.layout import EVENT_DATE
from ensemble.text import as_text_cell, csv_quoting

ROWS = 500_000  # written at a time
_LABEL_COLUMNS = ["member", "draw", "replicate", "time", "date", EVENT_DATE, "region", "group"]


@answer
def export(
    results: xr.Dataset | xr.DataTree,
    path: str | os.PathLike[str],
    *,
    series: Names = None,
    by_group: bool = False,
    weekly: bool = False,
    overwrite: bool = False,
    region: Names = None,
    by_region: bool = False,
    allow_incomplete: bool = False,
    client: Any = None,
    workers: int | None = None,
) -> None:
    """Write a tidy table: each run's parameters and metrics, or its series at each time.

    Every row has its member's status. Members that are not solved keep their rows, with empty values.
    A backtest gives a row for each of the hubs' 23 quantiles of each forecast.

    Parameters
    ----------
    results
        From `run`, `open`, `solve` or `backtest`, or a selection of that.
    path
        A file that ends in `.csv` or `.parquet`.
    series
        One or more series, in place of the parameters and metrics.

    Examples
    --------
    >>> ensemble.export(results, "weeks.csv", series="deaths_new", weekly=True)
    """
    if isinstance(results, xr.DataTree):
        if weekly:
            raise InputError("a backtest's counts have the periods of its data; for weeks, write a hub's files")
        write_tables([quantile_table(results, as_list(series), as_list(region))], path, overwrite)
        return
    results = scoped(results, region, by_region)
    solved(results, allow_incomplete, quiet=True)  # refuses incomplete results
    swept = study_of(results).spec.swept
    if names := as_list(series):
        columns = {name: dated_series(results, name, by_group, weekly) for name in names}
        groupings = {tuple(column["group"].values) for column in columns.values() if "group" in column.dims}
        if len(groupings) > 1:
            raise InputError(
                "these series are split in different ways, so they cannot share a table; export each alone"
            )
        if not by_region and len({"region" in column.dims for column in columns.values()}) > 1:
            raise InputError("R(t) and switches cannot be summed over regions; pass --by-region, or export them alone")
    else:
        check_metric_options(by_group, weekly)
        results = results.drop_vars(swept, errors="ignore")  # the parameters have columns already
        columns = {name: results["summary"].sel(metric=name, drop=True) for name in results["metric"].values}
        taken = {"scenario", "member", "status", *columns}
        parameters = dict(_parameters(results, by_region))
        columns = {
            f"parameter_{name}" if name in taken else name: values for name, values in parameters.items()
        } | columns
    table = xr.Dataset({"status": results["status"]} | columns)
    write_tables(_tidy_pieces(table, swept), path, overwrite)


def _parameters(results: xr.Dataset, by_region: bool) -> Iterator[tuple[str, xr.DataArray]]:
    """Yield each parameter's heading and draws. A regional one has a column for each region, unless they have rows."""
    regional = study_of(results).sampler.regional
    for label in results["parameter"].values:
        draws = results["parameters"].sel(parameter=label, drop=True)
        name, bracket, rest = label.partition("[")
        if by_region or "region" not in draws.dims:
            yield label, draws
        elif name not in regional:
            yield label, draws.isel(region=0, drop=True)
        else:
            for region in draws["region"].values:
                yield f"{name}[{region}]{bracket}{rest}", draws.sel(region=region, drop=True)


def _in_memory(table: xr.Dataset, most: int) -> Iterator[xr.Dataset]:
    """Yield a Dataset's members in order, at `most` so many at a time, once the workers have read them."""
    names = sorted(table.data_vars, key=lambda name: -table[name].size)  # whose first says how members are read
    arrays = [table[name].transpose("member", ...) for name in names]
    labels = table.drop_vars(names)
    for members, values in in_slabs(arrays, np.ones(table.sizes["member"], bool)):
        read = {array.name: (array.dims, of_array) for array, of_array in zip(arrays, values, strict=True)}
        slab = labels.isel(member=members).assign(read)
        for first in range(0, slab.sizes["member"], most):
            yield slab.isel(member=slice(first, first + most))


def _tidy_pieces(table: xr.Dataset, swept: list[str]) -> Iterator[pd.DataFrame]:
    """Yield a Dataset's rows, with the `swept` parameters as labels, for a few members of one scenario at a time."""
    inner_dims = [dim for dim in ("time", "region", "group") if dim in table.dims]
    rows_per_member = math.prod(table.sizes[dim] for dim in inner_dims)
    labels = [column for column in ["scenario", *swept, *_LABEL_COLUMNS] if column in table.coords]
    values = [name for name in table.data_vars if name != "status"]
    status_names = {status.value: status.name.lower() for status in Status}
    for scenario in range(table.sizes["scenario"]):
        for piece in _in_memory(table.isel(scenario=[scenario]), max(ROWS // rows_per_member, 1)):
            frame = piece.to_dataframe(["scenario", "member", *inner_dims]).reset_index()
            frame["status"] = frame["status"].map(status_names)
            yield frame[[*labels, "status", *values]]


def _write_csv(pieces: Iterable[pd.DataFrame], path: Path) -> None:
    """Write a CSV file in which a spreadsheet takes no text for a formula."""
    with path.open("w", encoding="utf-8", newline="") as file:
        for number, frame in enumerate(pieces):
            texts = list(frame)
            text_columns = [column for column in frame if pd.api.types.is_string_dtype(frame[column])]
            for column in text_columns:
                distinct = list(frame[column].dropna().unique())
                texts += distinct
                frame = frame.assign(**{column: frame[column].map({text: as_text_cell(text) for text in distinct})})
            options = {"header": number == 0, "index": False, "lineterminator": "\n", "quoting": csv_quoting(texts)}
            frame.rename(columns=as_text_cell).to_csv(file, **options)


def _write_parquet(pieces: Iterable[pd.DataFrame], path: Path) -> None:
    """Write the pieces of one table as a Parquet file, with the column types of the first piece."""
    import pyarrow.parquet

    with ExitStack() as stack:
        writer = None
        for frame in pieces:
            table = pyarrow.Table.from_pandas(frame, preserve_index=False)
            if writer is None:  # pandas's long strings are not the hubs' plain ones
                dtypes = [
                    pyarrow.string() if dtype == pyarrow.large_string() else dtype for dtype in table.schema.types
                ]
                schema = pyarrow.schema(zip(table.column_names, dtypes, strict=True), table.schema.metadata)
                writer = stack.enter_context(pyarrow.parquet.ParquetWriter(path, schema))
            writer.write_table(table.cast(schema))


def write_tables(
    pieces: Iterable[pd.DataFrame],
    path: str | os.PathLike[str],
    overwrite: bool,
    check: Callable[[Path], None] = lambda _: None,
) -> None:
    """Write the pieces of one table. `check` sees the whole file before it takes its name, and may refuse it."""
    write = {".csv": _write_csv, ".parquet": _write_parquet}.get(Path(path).suffix.lower())
    if write is None:
        raise InputError(f"{path}: end the name with .csv or .parquet")
    with replacing(path, overwrite) as partial:
        write(pieces, partial)
        check(partial)
