"""The plot of a sweep."""

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.ticker import EngFormatter, PercentFormatter

from ensemble.analysis.answers import answer
from ensemble.analysis.plots.drawing import (
    ABBREVIATED_FROM,
    abbreviate_counts,
    add_legend,
    axes,
    line_style,
    plain_text,
    tick_by_dates,
)
from ensemble.analysis.selection import Names, scoped, study_of
from ensemble.analysis.statistics.uncertainty import exceedance, summary
from ensemble.errors import InputError, unknown
from ensemble.study import names
from ensemble.study.spec import Spec
from ensemble.text import figure


@answer
def sweep(
    results: xr.Dataset,
    metric: str,
    scenario: str | None = None,
    *,
    above: float | None = None,
    ax: Axes | None = None,
    region: Names = None,
    allow_incomplete: bool = False,
) -> Axes:
    """Draw a metric's mean over a sweep: a line with its 90% band for one parameter, and a heat map for two.

    Further parameters are held at their middle settings, unless the results are a selection in which they do not vary.

    Parameters
    ----------
    metric
        A metric, or an expression of metrics and parameters. For a metric that is a condition, its chance is drawn.
    scenario
        A scenario as it is written. By default each has a line, and a heat map is of the first.
    above
        A level, to draw the chance that the metric passes it.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> swept = study.replace(sweep={"response_day": [20, 30], "scenarios": ["lockdown"]}, design={"members": 8})
    >>> ensemble.plots.sweep(ensemble.run(swept), "deaths_total").get_xlabel()
    'response_day'
    """
    results = scoped(results, region, by_region=False)
    spec = study_of(results).spec
    grid, varying, held = _grid(results, spec, scenario)
    chosen = results.sel(scenario=grid["scenario"].tolist())
    if above is None and metric in names.conditions(spec):
        above, chance_of = 0, metric
    else:
        chance_of = f"{metric} above {figure(above or 0)}"
    if above is None:
        table = summary(chosen, metric=metric, quantiles=[0.05, 0.95], allow_incomplete=allow_incomplete)
        statistics = table.pivot(index="scenario", columns="statistic", values="value")
        label = f"mean of {metric}"
    else:
        table = exceedance(chosen, metric, above, allow_incomplete=allow_incomplete)
        statistics = table.set_index("scenario")[["chance"]].rename(columns={"chance": "mean"})
        label = f"chance of {chance_of}"
    grid = grid.join(statistics, on="scenario")
    ax = axes(ax)
    if len(varying) == 1:
        _draw_lines(ax, grid, varying[0], plain_text(label), spec)
    else:
        _draw_heat_map(ax, grid, varying, plain_text(label), spec)
        held = [grid["written"].iloc[0], *held]
    ax.set_title(plain_text(", ".join(held)), size="small", loc="right")
    return ax


def _grid(results: xr.Dataset, spec: Spec, scenario: str | None) -> tuple[pd.DataFrame, list[str], list[str]]:
    """Return a table of the swept scenarios to draw, the one or two parameters that vary, and any held, as "a=1".

    The table has each one's label as `scenario`, the scenario that it came from as `written`, and its settings.
    """
    combinations = {label: spec.combinations[label] for label in results["scenario"].values}
    rows = [{"scenario": label, "written": name} | values for label, (name, values) in combinations.items() if values]
    if not rows:
        raise InputError("these results have no sweep; add a [sweep] to the study")
    grid = pd.DataFrame(rows)
    written = list(dict.fromkeys(grid["written"]))
    if scenario is not None and scenario not in written:
        raise InputError(unknown("swept scenario", scenario, written))
    varying = [name for name in spec.swept if grid[name].nunique() > 1] or spec.swept[:1]
    if scenario is not None or len(varying) > 1:
        grid = grid[grid["written"] == (scenario or written[0])]
    held = []
    for name in varying[2:]:
        middle = np.unique(grid[name])[grid[name].nunique() // 2]
        grid = grid[grid[name] == middle]
        held.append(f"{name}={middle:g}")
    return grid, varying[:2], held


def _positions(axis: Axis, settings: np.ndarray, name: str, spec: Spec) -> np.ndarray:
    """Label an axis with the swept parameter `name`, by dates if it is one, and return its settings' positions."""
    axis.set_label_text(plain_text(name))
    if isinstance(spec.sweep[name][0], float):
        return settings
    tick_by_dates(axis)
    return dates.date2num(spec.time.start) + settings


def _draw_lines(ax: Axes, grid: pd.DataFrame, name: str, label: str, spec: Spec) -> None:
    """Draw the `mean` in a table of swept scenarios against the parameter `name`, with a line for each `written` one.

    A table with the columns `5%` and `95%` is of a metric, and has a band. One without them is of a chance.
    """
    lines = {}
    for written, rows in grid.sort_values(name, kind="stable").groupby("written", sort=False):
        style = line_style(list(spec.scenarios).index(written))
        positions = _positions(ax.xaxis, rows[name].to_numpy(), name, spec)
        if "5%" in rows:
            ax.fill_between(positions, rows["5%"], rows["95%"], color=style["color"], alpha=0.15, linewidth=0)
        lines[written] = ax.plot(positions, rows["mean"], marker="o", markersize=3, **style)[0]
    ax.set_ylabel(label)
    abbreviate_counts(ax)
    if "5%" not in grid:
        ax.set_ylim(-0.02, 1.02)
        ax.yaxis.set_major_formatter(PercentFormatter(1))
    add_legend(ax, list(lines.values()), lines)


def _draw_heat_map(ax: Axes, grid: pd.DataFrame, varying: list[str], label: str, spec: Spec) -> None:
    """Draw the `mean` in a table of swept scenarios over two parameters. Without a column `5%`, it is a chance."""
    across, up = varying
    means = grid.pivot(index=up, columns=across, values="mean")
    x = _positions(ax.xaxis, means.columns.to_numpy(), across, spec)
    y = _positions(ax.yaxis, means.index.to_numpy(), up, spec)
    is_chance = "5%" not in grid
    mesh = ax.pcolormesh(x, y, means.to_numpy(float), shading="nearest", cmap="viridis")
    if is_chance:
        mesh.set_clim(0, 1)
    is_large = np.nanmax(abs(means.to_numpy(float)), initial=0) >= ABBREVIATED_FROM
    ticks = PercentFormatter(1) if is_chance else EngFormatter(sep="") if is_large else None
    ax.figure.colorbar(mesh, ax=ax, label=label, format=ticks)
