"""Plots of a series through time."""

import math
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import EngFormatter

from ensemble.analysis.answers import answer
from ensemble.analysis.plots.drawing import (
    abbreviate_counts,
    add_legend,
    axes,
    draw_bands,
    for_each_region,
    plain_text,
    scenario_style,
    time_axis,
)
from ensemble.analysis.plots.interventions import mark_interventions
from ensemble.analysis.selection import Names, scenario_or_first, scoped, series_of, solved, solved_in, study_of
from ensemble.analysis.slabs import member_values, members_at
from ensemble.analysis.statistics.centrality import most_central_first
from ensemble.analysis.statistics.uncertainty import summary
from ensemble.errors import InputError
from ensemble.study import catalogue
from ensemble.study.catalogue import Kind, SeriesRecord
from ensemble.study.spec import Spec

_MOST_RANKED = 2048  # members, chosen at random, among which the most central are found


@answer
def fan(
    results: xr.Dataset,
    series: str,
    *,
    ax: Axes | None = None,
    region: Names = None,
    by_region: bool = False,
    allow_incomplete: bool = False,
) -> Axes:
    """Draw a series over all groups in each scenario: its median, 50% and 90% bands, and when interventions act.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> ensemble.plots.fan(results, "hospital").get_ylabel()
    'hospital (people)'
    """
    results = scoped(results, region, by_region=False)
    if by_region:
        return for_each_region(partial(fan, results, series, allow_incomplete=allow_incomplete), results, ax)
    return fan_of_table(summary(results, series=series, allow_incomplete=allow_incomplete), results, ax)


def fan_of_table(table: pd.DataFrame, results: xr.Dataset, ax: Axes | None) -> Axes:
    """Draw the plot of `fan` from a table that `summary` has already made of one series of the results."""
    spec, series = study_of(results).spec, table["output"].iloc[0]
    _check_single(series, {dim: table[dim].nunique() for dim in ("region", "group") if dim in table})
    record = catalogue.series(spec)[series]
    if record.is_since_previous_output:
        table = table[table["time"] > 0]

    ax = axes(ax)
    lines = {}
    for scenario, rows in table.groupby("scenario", sort=False):
        style = scenario_style(results, scenario)
        lines[scenario] = _draw_fan(ax, rows, record, style)
    if series in catalogue.reproduction_numbers(spec):
        ax.axhline(1, color="0.4", linewidth=0.8, linestyle=":")
    ax.set_ylabel(_axis_label(series, spec))
    ax.margins(x=0)
    ax.set_ylim(bottom=0)
    abbreviate_counts(ax)
    mark_interventions(ax, results)
    add_legend(ax, list(lines.values()), lines)
    return ax


def _draw_fan(ax: Axes, rows: pd.DataFrame, record: SeriesRecord, style: dict[str, Any]) -> Line2D:
    """Draw the bands and median in one scenario's rows of `summary`, a flow per day, and return the median's line."""
    medians = rows[rows["statistic"] == "median"]
    positions = time_axis(ax, medians, record.spans_days)
    days = np.diff(medians["time"], prepend=0) if record.is_since_previous_output else 1
    curves = {statistic: values / days for statistic, values in rows.groupby("statistic")["value"]}
    draw_bands(ax, positions, curves, style["color"])
    return ax.plot(positions, curves["median"], **style)[0]


def _axis_label(series: str, spec: Spec) -> str:
    """Return the name of a series, with its unit, for the y axis of a plot that draws flows per day."""
    record = catalogue.series(spec)[series]
    if record.kind is Kind.LEVEL:
        return plain_text(series.replace("r_effective", "R(t)", 1))
    if record.kind is not Kind.EVENTS:
        return plain_text(series) + (f" ({record.unit})" if record.unit else "")
    period = (record.observation and record.observation.period) or 1
    return f"{plain_text(series)} (people {'per day' if period == 1 else f'in {period:g} days'})"


def _check_single(series: str, sizes: Mapping[Any, int]) -> None:
    """Refuse to draw a series as one curve if its dimensions' `sizes` still show several regions or age bands."""
    if sizes.get("region", 1) > 1:
        raise InputError(f"{series} cannot be summed over regions; give one as region, or by_region=True")
    if sizes.get("group", 1) > 1:
        raise InputError(f"{series} cannot be summed over its bands; select one along {series}_group")


@answer
def trajectories(
    results: xr.Dataset,
    series: str,
    scenario: str | None = None,
    *,
    count: int = 60,
    ax: Axes | None = None,
    region: Names = None,
    by_region: bool = False,
) -> Axes:
    """Draw a series in single members. With noise, a median and its bands can hide that some outbreaks die out.

    Parameters
    ----------
    count
        How many members, from evenly spaced ones.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> len(ensemble.plots.trajectories(results, "hospital", count=5).lines)
    5
    """
    results = scoped(results, region, by_region=False)
    if by_region:
        return for_each_region(partial(trajectories, results, series, scenario, count=count), results, ax)
    study = study_of(results)
    scenario = scenario_or_first(results, scenario)
    values = series_of(results, series).sel(scenario=scenario)
    _check_single(series, values.sizes)
    usable = solved_in(results, scenario)
    evenly_spaced = np.linspace(0, len(usable) - 1, max(count, 1)).astype(int)
    members = usable[np.unique(evenly_spaced)]
    curves = member_values(values, members_at(values, members))

    ax = axes(ax)
    positions = time_axis(ax, values.coords, catalogue.series(study.spec)[series].spans_days)
    colour = scenario_style(results, scenario)["color"]
    ax.plot(positions, curves.T, color=colour, alpha=0.45, linewidth=0.7)
    ax.set_yscale("symlog", linthresh=1)
    ax.yaxis.set_major_formatter(EngFormatter(sep=""))
    ax.set(ylabel=plain_text(series), ylim=(0, None))
    ax.margins(x=0)
    return ax


@answer
def curves(
    results: xr.Dataset,
    series: str,
    scenario: str | None = None,
    *,
    count: int = 5,
    ax: Axes | None = None,
    region: Names = None,
    by_region: bool = False,
    allow_incomplete: bool = False,
) -> Axes:
    """Draw the most central whole trajectories of a series, and the envelopes of the central 50% and 90%.

    A fan takes each day by itself, so where members peak on different days its median is lower than their peaks.
    Here each member is ranked as a whole curve, as by Juul et al. (2021). At most 2,048 members are ranked.

    Parameters
    ----------
    count
        How many of the most central to draw.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> len(ensemble.plots.curves(results, "hospital", count=3).lines)
    3
    """
    results = scoped(results, region, by_region=False)
    if by_region:
        draw = partial(curves, results, series, scenario, count=count, allow_incomplete=allow_incomplete)
        return for_each_region(draw, results, ax)
    spec, scenario = study_of(results).spec, scenario_or_first(results, scenario)
    values = series_of(results, series).sel(scenario=scenario)
    _check_single(series, values.sizes)
    usable = np.flatnonzero(solved(results.sel(scenario=[scenario]), allow_incomplete)[0])
    ranked = np.random.default_rng(0).choice(usable, min(len(usable), _MOST_RANKED), replace=False)
    by_member, record = member_values(values, members_at(values, ranked)), catalogue.series(spec)[series]
    if record.is_since_previous_output:  # which is drawn per day, and has nothing at its first time
        by_member, values = by_member[:, 1:] / np.diff(values["time"]), values.isel(time=slice(1, None))
    by_member = by_member[most_central_first(by_member)]

    ax = axes(ax)
    positions = time_axis(ax, values.coords, record.spans_days)
    colour = scenario_style(results, scenario)["color"]
    handles: dict[str, Any] = {}
    for share, alpha in ((0.9, 0.12), (0.5, 0.2)):
        central = by_member[: math.ceil(share * len(by_member))]
        envelope = central.min(axis=0), central.max(axis=0)
        handles[f"central {share:.0%}"] = ax.fill_between(positions, *envelope, color=colour, alpha=alpha, linewidth=0)
    lines = ax.plot(positions, by_member[: max(count, 1)].T, color=colour, linewidth=0.7)
    lines[0].set_linewidth(1.8)
    handles["most central"] = lines[0]
    ax.set(ylabel=_axis_label(series, spec), ylim=(0, None))
    ax.margins(x=0)
    abbreviate_counts(ax)
    add_legend(ax, list(handles.values()), handles)
    return ax
