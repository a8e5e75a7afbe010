"""The plot of totals by group."""

import math
from functools import partial

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from ensemble.analysis.answers import answer
from ensemble.analysis.plots.drawing import (
    abbreviate_counts,
    add_legend,
    axes,
    for_each_region,
    plain_text,
    scenario_style,
)
from ensemble.analysis.selection import Names, people_of, scoped, series_of, solved, study_of
from ensemble.analysis.slabs import Array, across_members
from ensemble.errors import InputError
from ensemble.study import catalogue

_MARKERS = "osD^v"
_MAX_TICKS = 20
_MAX_UPRIGHT_TICKS = 8  # more labels than this would overlap, so they are slanted


@answer
def by_age(
    results: xr.Dataset,
    series: str = "infections",
    *,
    ax: Axes | None = None,
    region: Names = None,
    by_region: bool = False,
    allow_incomplete: bool = False,
) -> Axes:
    """Draw the total of some events per 100,000 of each group: the median and the 90% interval in each scenario.

    Parameters
    ----------
    series
        A series of new events.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> ax = ensemble.plots.by_age(results, "deaths_new")
    """
    results = scoped(results, region, by_region=False)
    if by_region:
        return for_each_region(partial(by_age, results, series, allow_incomplete=allow_incomplete), results, ax)
    ax = axes(ax)
    study = study_of(results)
    events = series_of(results, series, by_group=True)
    if not catalogue.counts_events(series, study.spec):
        raise InputError(
            f"{series} counts people at a time, so it has no total; use infections, or a series that ends in _new"
        )
    usable = solved(results, allow_incomplete)
    groups = results["group"].values
    handles = {}
    for i, (scenario, keep) in enumerate(zip(usable["scenario"].values, usable.values, strict=True)):
        if not keep.any():
            continue
        sizes = people_of(results, scenario).sum("region").sel(group=groups).values
        totals = across_members(events[i].sum("time", skipna=False), keep, _median_and_interval)
        low, median, high = 1e5 * totals.T / np.where(sizes > 0, sizes, np.nan)
        offset = 0.7 * ((i + 0.5) / len(usable) - 0.5)
        handles[scenario] = ax.errorbar(
            np.arange(len(groups)) + offset,
            median,
            [median - low, high - median],
            fmt=_MARKERS[i % len(_MARKERS)],
            color=scenario_style(results, scenario)["color"],
            markersize=3.5,
            linewidth=1,
        )

    ticks = range(0, len(groups), math.ceil(len(groups) / _MAX_TICKS))
    rotation = 60 if len(groups) > _MAX_UPRIGHT_TICKS else 0
    ax.set_xticks(ticks, [plain_text(groups[tick]) for tick in ticks], rotation=rotation, size="small")
    ax.set(xlabel="group", ylabel=f"{plain_text(series)} (per 100,000)", xlim=(-0.6, len(groups) - 0.4))
    ax.set_ylim(bottom=0)
    abbreviate_counts(ax)
    add_legend(ax, list(handles.values()), handles)
    return ax


def _median_and_interval(totals: Array) -> Array:
    """Return the 5%, 50% and 95% quantiles (group, 3) of totals (group, member)."""
    return np.quantile(totals, [0.05, 0.5, 0.95], axis=1).T
