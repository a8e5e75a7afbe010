"""Plots of sensitivity indices."""

from functools import partial

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from ensemble.analysis.plots.drawing import (
    COLOURS,
    add_legend,
    axes,
    for_each_region,
    plain_text,
    time_axis,
)
from ensemble.analysis.statistics.sensitivity import CHANCE
from ensemble.arguments import checked
from ensemble.errors import InputError
from ensemble.store.layout import EVENT_DATE

_MAX_BARS = 15
_INDEX_LABELS = {
    "S1": "first-order Sobol index",
    "ST": "total Sobol index",
    "mu_star": "mu*",
    "PRCC": "partial rank correlation",
    "alone": "share of the variance, alone",
    "shapley": "Shapley effect",
}


@checked
def indices(
    table: pd.DataFrame,
    output: str | None = None,
    scenario: str | None = None,
    *,
    ax: Axes | None = None,
    region: str | None = None,
    by_region: bool = False,
) -> Axes:
    """Draw bars of the sensitivity indices of one metric in one scenario.

    Parameters
    ----------
    table
        From `sensitivity`.
    output
        The metric. By default it is the first.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> ax = ensemble.plots.indices(ensemble.sensitivity(results), "hospital_peak", "lockdown")
    """
    if by_region:
        return for_each_region(partial(indices, table, output, scenario), table, ax)
    rows = _select(table, output=output, scenario=scenario, region=region)
    strengths = rows["value"].abs().groupby(rows["parameter"]).max()
    parameters = strengths.sort_values(na_position="first").index[-_MAX_BARS:]
    index_names = list(dict.fromkeys(rows["index"]))

    ax = axes(ax)
    bars = []
    for i, index in enumerate(index_names):
        estimates = rows[rows["index"] == index].set_index("parameter").reindex(parameters)
        positions = np.arange(len(parameters)) - 0.8 * ((i + 0.5) / len(index_names) - 0.5)
        bars.append(ax.barh(positions, estimates["value"], 0.75 / len(index_names), color=COLOURS[i]))
        ax.hlines(positions, estimates["low"], estimates["high"], color="black", linewidth=1)
    ax.axvline(0, color="0.4", linewidth=0.8)
    ax.set_yticks(range(len(parameters)), [plain_text(name) for name in parameters])
    ax.set_xlabel(f"effect on {plain_text(rows['output'].iloc[0])}")
    add_legend(ax, bars, [_INDEX_LABELS.get(index, index) for index in index_names])
    return ax


@checked
def indices_over_time(
    table: pd.DataFrame,
    index: str | None = None,
    scenario: str | None = None,
    *,
    ax: Axes | None = None,
    region: str | None = None,
    by_region: bool = False,
) -> Axes:
    """Draw one sensitivity index of a series through time, for the seven main parameters.

    Parameters
    ----------
    table
        From `sensitivity`, with `series`.
    index
        By default it is ST or shapley, if there is one.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> ax = ensemble.plots.indices_over_time(ensemble.sensitivity(results, series="hospital"))
    """
    if by_region:
        return for_each_region(partial(indices_over_time, table, index, scenario), table, ax)
    rows = _select(table, output=None, scenario=scenario, region=region)
    if not index:
        index = next((name for name in ("ST", "shapley") if name in set(rows["index"])), rows["index"].iloc[0])
    rows = _select(rows, index=index)
    if "time" not in rows:
        raise InputError(
            "this table is of metrics; get one through time with ensemble.sensitivity(results, series=...)"
        )
    strengths = rows["value"].abs().groupby(rows["parameter"]).mean()
    parameters = strengths.sort_values(ascending=False).index[: len(COLOURS)]
    series = rows["output"].iloc[0]

    ax = axes(ax)
    lines = []
    for parameter, colour in zip(parameters, COLOURS, strict=False):
        estimates = rows[rows["parameter"] == parameter]
        positions = time_axis(ax, estimates, of_events=EVENT_DATE in rows and rows[EVENT_DATE].notna().all())
        ax.fill_between(positions, estimates["low"], estimates["high"], color=colour, alpha=0.15, linewidth=0)
        lines += ax.plot(positions, estimates["value"], color=colour)
    ax.axhline(0, color="0.4", linewidth=0.8)
    ax.margins(x=0)
    ax.set_ylabel(f"{_INDEX_LABELS.get(index, index)}\nof {plain_text(series)}")
    add_legend(ax, lines, parameters)
    return ax


def _select(table: pd.DataFrame, **labels: str | None) -> pd.DataFrame:
    """Return the rows of a `sensitivity` table with the given label in each column, where None means its first."""
    if not {"scenario", "output", "parameter", "index"} <= set(table):
        raise InputError("the table must be one from ensemble.sensitivity")
    table = table[table["parameter"] != CHANCE]
    for column, label in labels.items():
        if column in table:
            wanted = table[column].iloc[0] if label is None else label
            table = table[table[column] == wanted]
        elif label is None:
            continue
        if column not in table or table.empty:
            raise InputError(f"the table of indices has no {column} {label!r}")
    return table
