"""What the plots share: colours, axes, legends and panels."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.ticker import EngFormatter

from ensemble import limits
from ensemble.analysis.selection import study_of
from ensemble.errors import InputError
from ensemble.model.grid import event_days

COLOURS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000"]  # Okabe and Ito's palette
_DASHES = ["-", "--", ":", "-."]
_MAX_PANELS = 64
_LEGEND_WIDTH = 48  # characters that fit above a plot
_KEY_WIDTH = 6  # characters that a legend's key takes beside its label
_MAX_LEGEND_COLUMNS = 4
ABBREVIATED_FROM = 10_000  # counts from here on are written like 10k


def plain_text(label: object) -> str:
    """Return a label with its dollar signs escaped, which matplotlib would read as mathematics."""
    return str(label).replace("$", r"\$")


def line_style(number: int) -> dict[str, Any]:
    """Return the style of a plot's line, by its number from 0. Once the colours run out, the dashes change."""
    cycle, colour = divmod(number, len(COLOURS))
    return {"color": COLOURS[colour], "linestyle": _DASHES[cycle % len(_DASHES)]}


def scenario_style(results: xr.Dataset, scenario: Any) -> dict[str, Any]:
    """Return a scenario's style. It is the same in any selection, except of a sweep, whose scenarios are too many."""
    study = study_of(results)
    labels = np.atleast_1d(results["scenario"].values).tolist() if study.spec.sweep else study.scenarios
    return line_style(labels.index(scenario))


def axes(ax: Axes | None) -> Axes:
    """Return the given axes, or new ones, without their top and right borders."""
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def for_each_region(draw: Callable[..., Axes], source: xr.Dataset | pd.DataFrame, ax: Axes | None) -> Axes:
    """Call `draw(ax=, region=)` for each region of some results or a table, in a new figure. Return the first panel."""
    from matplotlib import pyplot

    if ax is not None or "region" not in source:
        raise InputError("by_region needs results by region, and makes its own figure, so it cannot take ax")
    regions = list(dict.fromkeys(np.asarray(source["region"])))
    limits.within(len(regions), _MAX_PANELS, "plots", "choose some with region")
    columns = math.ceil(len(regions) ** 0.5)
    rows = math.ceil(len(regions) / columns)
    figure = pyplot.figure(figsize=(4 * columns, 2.9 * rows), layout="constrained")
    panels = [draw(ax=figure.add_subplot(rows, columns, i + 1), region=label) for i, label in enumerate(regions)]
    for i, (panel, label) in enumerate(zip(panels, regions, strict=True)):
        legend = panel.get_legend()
        if legend and i > 0:
            legend.remove()
        panel.set_title(plain_text(label), loc="right", size="medium")
    return panels[0]


def add_legend(ax: Axes, handles: list[Any], labels: Any) -> None:
    """Put a legend above the axes, in as many columns as fit."""
    texts = [plain_text(label) for label in labels]
    column_width = max(map(len, texts)) + _KEY_WIDTH
    columns = max(1, min(_MAX_LEGEND_COLUMNS, _LEGEND_WIDTH // column_width))
    ax.legend(
        handles,
        texts,
        loc="lower left",
        bbox_to_anchor=(0, 1),
        ncols=columns,
        frameon=False,
        fontsize="small",
        borderaxespad=0.2,
    )


def tick_by_dates(axis: Axis) -> None:
    locator = dates.AutoDateLocator(minticks=3, maxticks=7)
    axis.set_major_locator(locator)
    axis.set_major_formatter(dates.ConciseDateFormatter(locator))


def time_axis(ax: Axes, table: Any, of_events: bool = False) -> np.ndarray:
    """Label the x axis with dates or days, and return the positions on it of a table's or some coordinates' times.

    If the values are `of_events`, each stands at its `event_date`, the last day that it covers, as data do.
    """
    if "date" not in table:
        ax.set_xlabel("day")
        return np.asarray(table["time"])
    tick_by_dates(ax.xaxis)
    positions = dates.date2num(np.asarray(table["date"]))
    return event_days(positions) if of_events else positions


def draw_bands(ax: Axes, positions: np.ndarray, curves: Mapping[Any, Any], colour: Any) -> None:
    """Shade the 90% and the 50% band at some positions on the x axis, from quantiles' curves by labels like "5%"."""
    for low, high, alpha in (("5%", "95%", 0.12), ("25%", "75%", 0.2)):
        ax.fill_between(positions, curves[low], curves[high], color=colour, alpha=alpha, linewidth=0)


def abbreviate_counts(ax: Axes) -> None:
    """Write the y axis's numbers like 20k and 3M, if they are large."""
    if ax.get_ylim()[1] >= ABBREVIATED_FROM:
        ax.yaxis.set_major_formatter(EngFormatter(sep=""))
