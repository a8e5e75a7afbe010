"""A backtest's vintages, as runs that the writer of a hub's files can take."""

import datetime
import json
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import xarray as xr

from ensemble.analysis.backtests.forecasts import ends_early, forecasts_in, spec_of, vintages_of
from ensemble.analysis.backtests.rivals import round_of
from ensemble.errors import InputError
from ensemble.model.grid import dates_of
from ensemble.status import Status
from ensemble.store.sealing import intact
from ensemble.study import catalogue
from ensemble.study.values.walking import plain


def by_origin(backtest: xr.DataTree, origins: list[datetime.date]) -> Iterator[tuple[datetime.date, xr.DataTree]]:
    """Yield the origin date of each of a hub's rounds that a vintage was in time for, with the latest such one."""
    start = spec_of(backtest).time.start
    assert start
    tasks = forecasts_in(backtest).tasks
    vintages = vintages_of(backtest)
    for origin in sorted(origins):
        if (day := round_of((origin - start).days, tasks)) in vintages:
            yield origin, vintages.pop(day)


def _study_of_vintage(backtest: xr.DataTree, vintage: xr.DataTree, days: float) -> str:
    """Return the JSON of a backtest's study with only what one of its dates knew, and lasting so many days."""
    spec = spec_of(backtest).as_fitted()
    known = {name: seen.known_on(float(vintage.attrs["as_of"])) for name, seen in spec.observations.items()}
    observations = {name: seen.with_data(seen.data) for name, seen in known.items() if seen.data}
    sections = plain(replace(spec, observations=observations)) | {"output": {}}
    sections["time"]["days"] = days
    sections.get("fit", {}).pop("as_of", None)
    return json.dumps(sections, default=str)


def as_run(backtest: xr.DataTree, vintage: xr.DataTree) -> xr.Dataset:
    """Return a vintage's trajectories with the dimensions of a run. The days between its counts are NaN."""
    spec = spec_of(backtest)
    assert spec.time.start
    series = {}
    for name, group in vintage.children.items():
        observation = spec.observations[name]
        with intact():
            trajectories = group.to_dataset()["trajectories"].load().drop_vars("date", errors="ignore")
        is_dated = bool(observation.published and observation.published.dated)
        times = trajectories["day"].values + (is_dated and catalogue.counts_events(observation.series, spec))
        if (times % 1).any():
            raise InputError(f"observations.{name}: its counts do not end with a day, so they make up no hub's weeks")
        trajectories = trajectories.assign_coords(day=times).rename(day="time", group=f"{name}_group")
        if observation.is_summed or not spec.regions:
            trajectories = trajectories.isel(region=0, drop=True)
        else:
            trajectories = trajectories.reindex(region=spec.regions)
        series[name] = trajectories if observation.bands else trajectories.isel({f"{name}_group": 0}, drop=True)
    days = max(float(array["time"].max()) for array in series.values())
    run = xr.Dataset({name: array.reindex(time=np.arange(days + 1)) for name, array in series.items()})
    fails = [_fails(array) for array in series.values()]
    status = np.where(np.any(fails, axis=0), Status.NO_CONVERGENCE, Status.SOLVED).astype(np.int8)
    run = run.assign(status=("member", status)).expand_dims(scenario=[spec.fitted_scenario])
    run = run.assign_coords(member=np.arange(len(status)), date=("time", dates_of(spec.time.start, run["time"].values)))
    attrs = {key: backtest.attrs[key] for key in ("format_version", "versions")}
    return run.assign_attrs(
        attrs, study=_study_of_vintage(backtest, vintage, days), is_forecast=True, ends_early=ends_early(vintage, spec)
    )


def _fails(trajectories: xr.DataArray) -> np.ndarray:
    """Return which members of some trajectories (member, ...) lack a count that other members have."""
    is_missing = trajectories.isnull().values.reshape(trajectories.sizes["member"], -1)
    return (is_missing & ~is_missing.all(axis=0)).any(axis=1)
