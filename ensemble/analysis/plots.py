"""The report's plots. Each draws on the matplotlib axes that it is given, or on new ones, and returns them."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.ticker import EngFormatter

from ensemble.analysis.blocks import across_members
from ensemble.analysis.cubes import cube
from ensemble.analysis.selection import check_scenario, series_of, solved, study_of, whole
from ensemble.analysis.uncertainty import summary
from ensemble.arguments import checked
from ensemble.errors import InputError
from ensemble.study import names
from ensemble.study.designs import evaluate
from ensemble.study.values import Points

__all__ = ["by_age", "fan", "indices", "indices_over_time", "lexis"]

COLOURS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000"]  # Okabe and Ito's palette
_INDEX_NAMES = {
    "S1": "first-order Sobol index",
    "ST": "total Sobol index",
    "mu_star": "mu*",
    "PRCC": "partial rank correlation",
}


def _text(label: object) -> str:
    return str(label).replace("$", r"\$")  # or matplotlib would read it as mathematics


def _style(i: int) -> dict[str, Any]:
    return {"color": COLOURS[i % len(COLOURS)], "linestyle": ["-", "--", ":", "-."][i // len(COLOURS) % 4]}


def _axes(ax: Axes | None) -> Axes:
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def _legend(ax: Axes, handles: list[Any], labels: Any) -> None:
    texts = [_text(label) for label in labels]
    columns = max(1, min(4, 48 // (max(map(len, texts)) + 6)))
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


def _time_axis(ax: Axes, table: Any) -> np.ndarray:
    """Label the x axis with dates or days, and return the table's positions on it."""
    if "date" not in table:
        ax.set_xlabel("day")
        return np.asarray(table["time"])
    locator = dates.AutoDateLocator(minticks=3, maxticks=7)
    ax.xaxis.set_major_locator(locator)
    ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
    return dates.date2num(np.asarray(table["date"]))


def _count_axis(axis: Any, highest: float) -> None:
    if highest >= 10_000:
        axis.set_major_formatter(EngFormatter(sep=""))


@checked
def fan(results: xr.Dataset, series: str, *, ax: Axes | None = None, allow_incomplete: bool = False) -> Axes:
    """A series over all groups in each scenario: its median, 50% and 90% bands, and when interventions act.

    Parameters
    ----------
    results
        From `run`, `open` or `solve`, or a selection of that.
    series
        Its name.
    ax
        The matplotlib axes to draw on. By default they are new.
    allow_incomplete
        Whether to use the members that are done so far.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> ensemble.plots.fan(results, "hospital").get_ylabel()
    'hospital (people)'
    """
    results, ax = whole(results), _axes(ax)
    spec, table = study_of(results).spec, summary(results, series=series, allow_incomplete=allow_incomplete)
    lines, scenarios = [], list(dict.fromkeys(table["scenario"]))
    is_flow = names.is_flow(series, spec)
    for scenario in scenarios:
        rows = table[(table["scenario"] == scenario) & ((table["time"] > 0) | (not is_flow))]
        at = dict(list(rows.groupby("statistic")))
        x, style = _time_axis(ax, at["median"]), _style(list(spec.scenarios).index(scenario))
        days = np.diff(at["median"]["time"], prepend=0) if is_flow else 1
        for low, high, alpha in (("5%", "95%", 0.12), ("25%", "75%", 0.2)):
            ax.fill_between(
                x, at[low]["value"] / days, at[high]["value"] / days, color=style["color"], alpha=alpha, linewidth=0
            )
        lines += ax.plot(x, at["median"]["value"] / days, **style)
    if series == "r_effective":
        ax.axhline(1, color="0.4", linewidth=0.8, linestyle=":")
    ax.set_ylabel(
        "R(t)"
        if series == "r_effective"
        else _text(series) + (" (people per day)" if is_flow else " (people)" * (series in names.group_series(spec)))
    )
    ax.margins(x=0)
    ax.set_ylim(bottom=0)
    _count_axis(ax.yaxis, ax.get_ylim()[1])
    _mark_interventions(ax, results)
    _legend(ax, lines, scenarios)
    return ax


def _spans(results: xr.Dataset) -> dict[str, list[tuple[float, float]]]:
    """When each intervention acts, at the parameters' medians. A triggered one: when half the members have it."""
    study, found = study_of(results), {}
    spec, times = study.spec, results["time"].values
    for scenario in results["scenario"].values:
        values = study.sampler.typical(scenario)
        for name in (name for name in spec.scenarios[scenario].interventions if name not in found):
            each = spec.interventions[name]
            ends = [each.start or 0.0, spec.time.days if each.end is None else each.end]
            if isinstance(each.coverage, Points):
                ends = [each.coverage.points[0][0], each.coverage.points[-1][0]]
            if each.when is None:
                start, end = (float(evaluate(day, values)[0]) for day in ends)
                found[name] = [(start, end)]
            elif f"{name}_active" in results:
                active = results[f"{name}_active"].sel(scenario=scenario).mean("member").values >= 0.5
                switches = np.append(times, times[-1])[np.flatnonzero(np.diff(active, prepend=False, append=False))]
                label = f"{name}, in {scenario}" if results.sizes["scenario"] > 1 else name
                found[label] = list(zip(switches[::2], switches[1::2], strict=True))
    return {
        name: shown
        for name, spans in found.items()
        if (shown := [(max(a, 0), min(b, times[-1])) for a, b in spans if a < times[-1] and b > 0])
    }


def _mark_interventions(ax: Axes, results: xr.Dataset) -> None:
    spans, start = list(_spans(results).items())[:6], study_of(results).spec.time.start
    origin, days = dates.date2num(start) if start else 0, float(results["time"][-1])
    ax.set_ylim(top=ax.get_ylim()[1] / (1 - 0.07 * len(spans)))
    for row, (name, periods) in enumerate(spans):
        top, late = 1 - 0.07 * row, periods[0][0] > 0.7 * days
        for first, last in periods:
            ax.axvspan(origin + first, origin + last, top - 0.06, top, color="0.88", linewidth=0, zorder=0)
        x = origin + (periods[0][1] - 0.005 * days if late else periods[0][0] + 0.005 * days)
        ax.text(
            x,
            top - 0.032,
            _text(name),
            transform=ax.get_xaxis_transform(),
            va="center",
            ha="right" if late else "left",
            size="x-small",
            clip_on=True,
        )


@checked
def by_age(
    results: xr.Dataset, series: str = "infections", *, ax: Axes | None = None, allow_incomplete: bool = False
) -> Axes:
    """The total of some events per 100,000 of each group: the median and the 90% interval in each scenario.

    Parameters
    ----------
    results
        From `run`, `open` or `solve`, or a selection of that.
    series
        A series of new events.
    ax
        The matplotlib axes to draw on. By default they are new.
    allow_incomplete
        Whether to use the members that are done so far.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> ax = ensemble.plots.by_age(results, "deaths_new")
    """
    results, ax = whole(results), _axes(ax)
    study, flow = study_of(results), series_of(results, series, by_group=True)
    if not names.is_flow(series, study.spec):
        raise InputError(
            f"{series} counts people at a time, so it has no total; use infections, or a series that ends in _new"
        )
    usable, groups, handles = solved(results, allow_incomplete), results["group"].values, {}
    for i, (scenario, keep) in enumerate(zip(usable["scenario"].values, usable.values, strict=True)):
        if keep.any():
            values = study.sampler.typical(scenario)
            sizes = np.array([evaluate(study.spec.population.size[group], values)[0] or np.nan for group in groups])
            totals = across_members(
                flow[i].sum("time", skipna=False), keep, lambda v: np.quantile(v, [0.05, 0.5, 0.95], axis=1).T
            )
            low, median, high = 1e5 * totals.T / sizes
            x = np.arange(len(groups)) + 0.7 * ((i + 0.5) / len(usable) - 0.5)
            colour = _style(study.scenarios.index(scenario))["color"]
            handles[scenario] = ax.errorbar(
                x, median, [median - low, high - median], fmt="osD^v"[i % 5], color=colour, markersize=3.5, linewidth=1
            )
    shown = range(0, len(groups), -(-len(groups) // 20))
    ax.set_xticks(shown, [_text(groups[g]) for g in shown], rotation=60 if len(groups) > 8 else 0, size="small")
    ax.set(xlabel="group", ylabel=f"{_text(series)} (per 100,000)", xlim=(-0.6, len(groups) - 0.4))
    ax.set_ylim(bottom=0)
    _count_axis(ax.yaxis, ax.get_ylim()[1])
    _legend(ax, list(handles.values()), handles)
    return ax


def _first(table: pd.DataFrame, **chosen: str | None) -> pd.DataFrame:
    if not {"scenario", "output", "parameter", "index"} <= set(table):
        raise InputError("the table must be one from ensemble.sensitivity")
    for column, value in chosen.items():
        table = table[table[column] == (table[column].iloc[0] if value is None else value)]
        if table.empty:
            raise InputError(f"the table of indices has no {column} {value!r}")
    return table


@checked
def indices(
    table: pd.DataFrame, output: str | None = None, scenario: str | None = None, *, ax: Axes | None = None
) -> Axes:
    """Bars of the sensitivity indices of one metric in one scenario.

    Parameters
    ----------
    table
        From `sensitivity`.
    output
        The metric. By default it is the first.
    scenario
        By default it is the first.
    ax
        The matplotlib axes to draw on. By default they are new.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> ax = ensemble.plots.indices(ensemble.sensitivity(results), "hospital_peak", "lockdown")
    """
    rows, ax = _first(table, output=output, scenario=scenario), _axes(ax)
    kinds, bars = list(dict.fromkeys(rows["index"])), []
    order = rows["value"].abs().groupby(rows["parameter"]).max().sort_values(na_position="first").index[-15:]
    for i, kind in enumerate(kinds):
        own, y = (
            rows[rows["index"] == kind].set_index("parameter").loc[order],
            np.arange(len(order)) - 0.8 * ((i + 0.5) / len(kinds) - 0.5),
        )
        bars.append(ax.barh(y, own["value"], 0.75 / len(kinds), color=COLOURS[i]))
        ax.hlines(y, own["low"], own["high"], color="black", linewidth=1)
    ax.axvline(0, color="0.4", linewidth=0.8)
    ax.set_yticks(range(len(order)), [_text(name) for name in order])
    ax.set_xlabel(f"effect on {_text(rows['output'].iloc[0])}")
    _legend(ax, bars, [_INDEX_NAMES.get(kind, kind) for kind in kinds])
    return ax


@checked
def indices_over_time(
    table: pd.DataFrame, index: str | None = None, scenario: str | None = None, *, ax: Axes | None = None
) -> Axes:
    """One sensitivity index of a series through time, for the seven main parameters.

    Parameters
    ----------
    table
        From `sensitivity`, with `series`.
    index
        By default it is ST, if there is one.
    scenario
        By default it is the first.
    ax
        The matplotlib axes to draw on. By default they are new.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> ax = ensemble.plots.indices_over_time(ensemble.sensitivity(results, series="hospital"))
    """
    rows = _first(table, output=None, scenario=scenario)
    rows = _first(rows, index=index or ("ST" if "ST" in set(rows["index"]) else None))
    if "time" not in rows:
        raise InputError(
            "this table is of metrics; get one through time with ensemble.sensitivity(results, series=...)"
        )
    order, ax, lines = (
        rows["value"].abs().groupby(rows["parameter"]).mean().sort_values(ascending=False).index[:7],
        _axes(ax),
        [],
    )
    for i, own in enumerate(rows[rows["parameter"] == parameter] for parameter in order):
        x = _time_axis(ax, own)
        ax.fill_between(x, own["low"], own["high"], color=COLOURS[i], alpha=0.15, linewidth=0)
        lines += ax.plot(x, own["value"], color=COLOURS[i])
    ax.axhline(0, color="0.4", linewidth=0.8)
    ax.margins(x=0)
    ax.set_ylabel(f"{_INDEX_NAMES.get(kind := rows['index'].iloc[0], kind)}\nof {_text(rows['output'].iloc[0])}")
    _legend(ax, lines, order)
    return ax


@checked
def lexis(
    results: xr.Dataset, scenario: str | None = None, *, ax: Axes | None = None, allow_incomplete: bool = False
) -> Axes:
    """The mean i(t, tau) of one scenario, over all groups, on a logarithmic scale.

    Parameters
    ----------
    results
        From `run`, `open` or `solve`, or a selection of that.
    scenario
        By default it is the first.
    ax
        The matplotlib axes to draw on. By default they are new.
    allow_incomplete
        Whether to use the members that are done so far.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> ax = ensemble.plots.lexis(results, "lockdown")
    """
    results, ax = whole(results), _axes(ax)
    scenario = results["scenario"].values[0] if scenario is None else check_scenario(results, scenario)
    density, width = (
        cube(results.sel(scenario=[scenario]), allow_incomplete=allow_incomplete)[0],
        results.attrs["tau_step"],
    )
    top, x = float(density.max()) or 1.0, _time_axis(ax, density.coords)
    edges = np.r_[x[0], (x[1:] + x[:-1]) / 2, x[-1]], np.arange(density.sizes["tau"] + 1) * width
    mesh = ax.pcolormesh(
        *edges, np.maximum(density.values.T, 1e-4 * top), norm=LogNorm(1e-3 * top, top), cmap="cividis", rasterized=True
    )
    ax.figure.colorbar(mesh, ax=ax, extend="min", label="people per day of infection age")
    ax.set_ylabel("days since infection")
    return ax
