"""Other teams' forecasts, from a hub's files, matched to a backtest's tasks."""

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow

from ensemble import limits
from ensemble.analysis.backtests.forecasts import LEVELS, SERIES, Forecasts
from ensemble.analysis.hubs.bands import groups_in
from ensemble.analysis.hubs.tasks import END_DATES, ORIGIN_COLUMNS
from ensemble.analysis.slabs import Array
from ensemble.analysis.validation.submission import read_table
from ensemble.errors import InputError, listed, unknown, warn
from ensemble.study.spec import Spec

FORMATS = (".csv", ".parquet")  # of a hub's files
PathLike = str | os.PathLike[str]
ROUND_DAYS = 7  # the most by which a hub's round may follow the day of a forecast that is taken for it
_LEAST_SHARED = 0.5  # of the tasks of the fullest rival, below which a rival would cost all the others too many
_DATED_NAME = re.compile(r"^\d{4}-\d\d-\d\d-")


def _files_in(paths: Sequence[PathLike]) -> list[tuple[Path, bool]]:
    """Return the files among some paths and the tables in their folders, each with whether the user named it."""
    files = []
    for path in map(Path, paths):
        if not path.exists():
            raise InputError(f"{path}: there is no such file or folder; give a hub's model output")
        inside = [file for file in sorted(path.rglob("*")) if file.suffix.lower() in FORMATS]
        files += [(file, False) for file in inside] if path.is_dir() else [(path, True)]
    return files


def _days(cells: pd.Series, spec: Spec) -> Array:
    """Return a column of ISO dates as days from the study's start, with NaN for any cell that is no date."""
    codes, distinct = pd.factorize(cells)
    dates = pd.to_datetime(pd.Series(distinct, dtype=object).astype(str), format="ISO8601", errors="coerce")
    days = (dates - pd.Timestamp(spec.time.start)).dt.days.to_numpy(float, na_value=np.nan)  # type: ignore[arg-type]
    return np.append(days, np.nan)[codes]


def _quantile_rows(path: Path, is_named: bool, spec: Spec) -> pd.DataFrame | None:
    """Read a file's quantiles of dated counts. Give None if it is no model output and the user did not name it."""
    try:
        limits.within(path.stat().st_size, limits.FILE_BYTES, "bytes", "give a file for each round")
        table = read_table(path)[0]
    except (InputError, OSError, pyarrow.ArrowException, UnicodeError) as error:
        raise InputError(f"{path}: cannot be read as CSV or Parquet: {str(error)[:120]}") from None
    origin = next((column for column in ORIGIN_COLUMNS if column in table.column_names), None)
    end = next((column for column in END_DATES if column in table.column_names), None)
    needed = [origin or ORIGIN_COLUMNS[1], end or END_DATES[0], "output_type", "output_type_id", "value"]
    if lacking := [column for column in needed if column not in table.column_names]:
        if is_named or "output_type" not in lacking:
            raise InputError(f"{path}: has no column {listed(lacking)}; give a forecast hub's model output")
        return None
    rows = table.to_pandas()
    rows = rows[rows["output_type"] == "quantile"]

    def labels(column: str, otherwise: str) -> pd.Series | str:
        return rows[column].astype(str) if column in rows else otherwise

    quantiles = pd.DataFrame({"origin": _days(rows[origin], spec), "day": _days(rows[end], spec)}, rows.index)
    quantiles["level"] = pd.to_numeric(rows["output_type_id"], errors="coerce").round(6)
    quantiles["value"] = pd.to_numeric(rows["value"], errors="coerce")
    quantiles["model"] = labels("model_id", _DATED_NAME.sub("", path.stem))
    quantiles = quantiles.assign(target=labels("target", ""), region=labels("location", "all"))
    return quantiles.assign(group=labels("age_group", "all")).dropna()


def _observations_by_target(rows: pd.DataFrame, known: list[str], given: Mapping[str, str]) -> Mapping[str, str]:
    """Return the observation for each target in others' rows: those `given`, or else the only one of each."""
    targets = sorted(rows["target"].unique())
    for target, name in given.items():
        if target not in targets:
            raise InputError(f"the other teams' files: {unknown('target', target, targets)}")
        if name not in known:
            raise InputError(unknown("observation", name, known))
    if not given and (len(targets) > 1 or len(known) > 1):
        example = f'--series "{targets[0]}={known[0]}" (targets=)'
        raise InputError(f"say which of the hub's targets ({listed(targets, 6)}) is which observation, like {example}")
    return given or {targets[0]: known[0]}


def _in_our_labels(rows: pd.DataFrame, forecasts: Forecasts, location: str | None) -> pd.DataFrame:
    """Give others' rows the backtest's labels for regions and age bands. `location` is their code for the whole."""
    tasks, groups = forecasts.tasks, list(forecasts.spec.population.size)
    covers = {frozenset(groups_in(band, groups)): band for band in tasks["group"].unique()}
    bands = {label: covers.get(frozenset(groups_in(label, groups))) for label in rows["group"].unique()}
    codes = sorted(rows["region"].unique())
    if location is not None and location not in codes:
        raise InputError(f"the other teams' files: {unknown('location', location, codes)}")
    if set(tasks["region"]) == {"all"} and location is None:
        if len(codes) > 1:
            raise InputError(f"the other teams' files have the locations {listed(codes, 6)}; give ours as --location")
        location = codes[0]
    return rows.assign(group=rows["group"].map(bands), region=rows["region"].replace({location: "all"}))


def round_of(origin: float, tasks: pd.DataFrame) -> float:
    """Return the day of the latest forecast that could have gone to a hub's round on the day `origin`, or NaN."""
    last_known = tasks["day"] - tasks["horizon"]
    return tasks["as_of"][tasks["as_of"].between(origin - ROUND_DAYS, origin) & (last_known < origin)].max()


def _on_tasks(rows: pd.DataFrame, tasks: pd.DataFrame, model: str) -> Array:
    """Return a model's quantiles (task, level), or NaN where it has none, from its first round for each vintage."""
    keys = ["as_of", *SERIES, "day"]
    rows = rows[rows["level"].isin(LEVELS)].merge(tasks[keys].reset_index(), on=keys)
    rows = rows[rows["origin"] == rows.groupby("as_of")["origin"].transform("min")]
    if rows.drop_duplicates(["index", "level", "value"]).duplicated(["index", "level"]).any():
        raise InputError(f"{model}: has two values for one quantile of one count; give each round's file once")
    quantiles = np.full((len(tasks), len(LEVELS)), np.nan)
    quantiles[rows["index"], np.searchsorted(LEVELS, rows["level"])] = rows["value"]
    return quantiles


def with_rivals(
    forecasts: Forecasts, paths: Sequence[PathLike], targets: Mapping[str, str], location: str | None
) -> Forecasts:
    """Add the models in some files and folders, and keep only the tasks that all of them have forecast."""
    spec, tasks = forecasts.spec, forecasts.tasks
    if spec.time.start is None:
        raise InputError("a hub's files have dates, and the study has none; give it a time.start")
    tables = [rows for path, is_named in _files_in(paths) if (rows := _quantile_rows(path, is_named, spec)) is not None]
    if not sum(map(len, tables)):
        raise InputError(f"{listed(map(str, paths), 3)}: has no quantiles of dated counts; give a hub's model output")
    rows = pd.concat(tables, ignore_index=True)
    observations = _observations_by_target(rows, list(tasks["observation"].unique()), targets)
    rows = _in_our_labels(rows.assign(observation=rows["target"].map(observations)), forecasts, location)
    rows["as_of"] = rows["origin"].map({origin: round_of(origin, tasks) for origin in rows["origin"].unique()})

    rivals = {str(model): _on_tasks(of_model.dropna(), tasks, str(model)) for model, of_model in rows.groupby("model")}
    has_task = {model: np.isfinite(quantiles).all(axis=1) for model, quantiles in rivals.items()}
    most = max(has.sum() for has in has_task.values())
    if not most:
        cause = "no other team's forecast has the round, location, end date and 23 quantiles of one of the backtest's"
        raise InputError(f"{listed(map(str, paths), 3)}: {cause}; give the files of the same season")
    if sparse := [model for model, has in has_task.items() if has.sum() < _LEAST_SHARED * most]:
        warn(f"{listed(sparse, 6)} is left out, with under half the tasks of the others; give it by itself")
    kept = {
        f"{model} (theirs)" if model in forecasts.quantiles else model: rivals[model]
        for model in rivals
        if model not in sparse
    }
    is_shared = np.all([has for model, has in has_task.items() if model not in sparse], axis=0)
    return replace(forecasts, quantiles=forecasts.quantiles | kept).selected(is_shared)
