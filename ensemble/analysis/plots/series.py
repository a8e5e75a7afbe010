"""Plots of a series through time."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import EngFormatter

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
from ensemble.analysis.selection import Names, scenario_or_first, scoped, series_of, solved_in, study_of
from ensemble.analysis.statistics.uncertainty import summary
from ensemble.arguments import checked
from ensemble.errors import InputError
from ensemble.study import catalogue
from ensemble.study.catalogue import Kind, SeriesRecord
from ensemble.study.spec import Spec


@checked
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


@checked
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
    curves = values.isel(member=members).values.reshape(len(members), -1)

    ax = axes(ax)
    positions = time_axis(ax, values.coords, catalogue.series(study.spec)[series].spans_days)
    colour = scenario_style(results, scenario)["color"]
    ax.plot(positions, curves.T, color=colour, alpha=0.45, linewidth=0.7)
    ax.set_yscale("symlog", linthresh=1)
    ax.yaxis.set_major_formatter(EngFormatter(sep=""))
    ax.set(ylabel=plain_text(series), ylim=(0, None))
    ax.margins(x=0)
    return ax
