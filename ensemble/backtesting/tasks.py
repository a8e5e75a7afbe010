"""A vintage's tasks, which are fits that do not depend on each other, and how their draws become its forecast."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from ensemble.analysis.backtests.forecasts import LEVELS
from ensemble.backtesting.vintages import Outlook, Vintage
from ensemble.fitting.forecasts import Forecast
from ensemble.fitting.parts import Part, parts_of
from ensemble.model.batch import Array
from ensemble.model.grid import dates_of
from ensemble.study import catalogue
from ensemble.study.definition import Definition
from ensemble.study.sections.observations import Observation
from ensemble.study.spec import Spec
from ensemble.study.values.fields import SAME_TIME

_KEYS_IN_A_DAY = 2**20  # so that the random numbers of each day and region differ
_PATHS = 4_000


@dataclass(frozen=True)
class ForecastTask:
    """One fit of a vintage, with the counts that are to be drawn from it."""

    part: Part
    asked: list[Definition]  # the same study, each with a row of data for each count to draw
    region: str | None  # where it is one region's
    key: int  # which sets its random numbers apart


def tasks_of(vintage: Vintage) -> list[ForecastTask]:
    """Return a vintage's one task, or a task for each region if its regions are fitted apart."""
    fitted, asked = vintage.fitted_study(), [vintage.asking_study(outlooks) for outlooks in vintage.asked]
    parts = parts_of(fitted)
    key = round(vintage.day * _KEYS_IN_A_DAY) % 2**62
    if parts[0].study is fitted:
        return [ForecastTask(parts[0], asked, None, key)]
    regions = [part.study.spec.regions[0] for part in parts]
    numbers = {label: number for number, label in enumerate(fitted.spec.regions)}
    return [
        ForecastTask(part, of_region, label, key + numbers[label])
        for part, label, *of_region in zip(parts, regions, *(study.of_regions(regions) for study in asked), strict=True)
    ]


def _put_draws(draws: Array, observation: Observation, outlook: Outlook, trajectories: Array) -> None:
    """Put the draws (member, row) of an observation's rows into trajectories (member, day, region, band)."""
    rows = observation.data
    assert rows
    regions = {label: number for number, label in enumerate(outlook.regions)}
    days = np.searchsorted(outlook.days, np.array(rows.x) - SAME_TIME)
    in_regions = [regions[label] for label in rows.region] if rows.region else 0
    in_bands = [outlook.bands.index(label) for label in rows.group] if rows.group else 0
    trajectories[:, days, in_regions, in_bands] = draws


def _baseline(outlook: Outlook, adds_up: bool) -> Array:
    """Return the flat baseline's quantiles (level, day, region, band). Counts that add up scale with their period."""
    known, ahead = outlook.known, outlook.days
    values = np.array(known.y) / (1 if outlook.trials is None else np.maximum(outlook.trials, 1))
    lengths = np.ones(1)
    if outlook.period and adds_up and outlook.trials is None:
        values = values * (outlook.period / np.array(known.periods or outlook.period))
        lengths = outlook.periods / outlook.period
    rows_by_series = defaultdict(list)
    for row, (_, band, region) in enumerate(known.keys()):
        rows_by_series[region, band].append(row)
    quantiles = np.full((len(LEVELS), *outlook.shape), np.nan, np.float32)
    for region_index, region in enumerate(outlook.regions or [None]):  # type: ignore[list-item]
        for band_index, band in enumerate(outlook.bands or [None]):  # type: ignore[list-item]
            if (rows := rows_by_series[region, band]) and len(ahead):
                days = np.array([known.x[row] for row in rows])
                spacing = ahead[0] - outlook.last_known
                quantiles[:, :, region_index, band_index] = flat_quantiles(days, values[rows], ahead, spacing, LEVELS)
    return (quantiles * lengths).astype(np.float32)


def _quantiles(trajectories: Array) -> Array:
    """Return the quantiles (level, day, region, band) of the solved members' trajectories, or NaN if none is."""
    ordered = np.sort(trajectories, axis=0)
    positions = LEVELS.reshape(-1, 1, 1, 1) * np.maximum(np.isfinite(ordered).sum(axis=0) - 1, 0)
    below = np.take_along_axis(ordered, np.floor(positions).astype(int), axis=0)
    above = np.take_along_axis(ordered, np.ceil(positions).astype(int), axis=0)
    return (below + (above - below) * (positions % 1)).astype(np.float32)


def _dataset(vintage: Vintage, name: str, drawn: list[dict[str, Array]], spec: Spec) -> xr.Dataset:
    """Return one observation's forecast and baseline in a vintage.

    `drawn` has the trajectories (member, day, region, band) by observation, for each entry of `vintage.asked`.
    """
    outlook, scored = vintage.outlooks[name], vintage.scored[name]
    trajectories, with_own_periods = drawn[0][name], drawn[-1][name]
    ahead = with_own_periods if scored.own_periods else trajectories[:, np.isin(outlook.days, scored.days)]
    coords: dict[str, Any] = {"day": outlook.days, "horizon": scored.days - outlook.last_known, "quantile": LEVELS}
    if spec.time.start:
        coords["date"] = "day", dates_of(spec.time.start, outlook.days)
    coords |= {"region": np.array(outlook.regions or ["all"], object)}
    coords |= {"group": np.array(outlook.bands or ["all"], object)}
    of_quantiles = ("quantile", "horizon", "region", "group")
    variables: dict[str, Any] = {
        "trajectories": (("member", "day", "region", "group"), trajectories),
        "forecast": (of_quantiles, _quantiles(ahead)),
        "baseline": (of_quantiles, _baseline(scored, catalogue.series(spec)[name].adds_up)),
    }
    if scored.own_periods:
        variables["periods"] = of_quantiles[1:], scored.periods
    return xr.Dataset(variables, coords, {"last_known": outlook.last_known, "period": outlook.period or 0.0})


def _warnings(tasks: list[ForecastTask], forecasts: list[Forecast]) -> Iterator[str]:
    """Yield the warnings of each task's forecast, after its region if it has one."""
    for task, (_, messages) in zip(tasks, forecasts, strict=True):
        yield from (f"{task.region}: {message}" if task.region else message for message in messages)


def gathered(vintage: Vintage, study: Definition, tasks: list[ForecastTask], forecasts: list[Forecast]) -> xr.DataTree:
    """Return a vintage's forecast, with a group for each observation. It is NaN where a task gave no draws."""
    members = max((len(draws[0]) for draws, _ in forecasts if draws), default=1)
    drawn = [
        {name: np.full((members, *outlook.shape), np.nan, np.float32) for name, outlook in outlooks.items()}
        for outlooks in vintage.asked
    ]
    for task, (draws, _) in zip(tasks, forecasts, strict=True):
        destinations = [
            (observation, outlooks[name], trajectories[name])
            for asked, outlooks, trajectories in zip(task.asked, vintage.asked, drawn, strict=True)
            for name, observation in asked.spec.observations.items()
        ]
        for of_rows, destination in zip(draws, destinations, strict=False):  # a fit that was refused has no draws
            _put_draws(of_rows, *destination)
    groups = {name: _dataset(vintage, name, drawn, study.spec) for name in vintage.outlooks}
    attrs = {"as_of": vintage.day, "data_sha256": vintage.data_digest, "warnings": list(_warnings(tasks, forecasts))}
    return xr.DataTree.from_dict({"/": xr.Dataset(attrs=attrs), **groups})


def flat_quantiles(days: Array, counts: Array, ahead: Array, spacing: float, levels: Array) -> Array:
    """Return quantiles (level, day ahead) of a random walk from a series' last count, cut off at 0.

    That is the flat baseline of the US forecast hubs. It takes a step every `spacing` days, to the days `ahead`.
    Its steps are drawn from the series' changes from one count to the next, upwards and downwards alike.
    """
    changes = np.diff(counts) / np.sqrt(np.diff(days) / spacing)
    changes = np.sort(np.r_[changes, -changes]) if len(changes) else np.zeros(1)
    steps = np.quantile(changes, (np.arange(_PATHS) + 0.5) / _PATHS)
    taken = np.maximum(np.rint((ahead - days[-1]) / spacing).astype(int), 1)
    random = np.random.default_rng(0)
    paths = np.cumsum([random.permutation(steps) for _ in range(taken.max())], axis=0)[taken - 1]
    moves = np.quantile(paths, levels, axis=1)
    return np.maximum(counts[-1] + (moves - moves[::-1]) / 2, min(counts.min(), 0))
