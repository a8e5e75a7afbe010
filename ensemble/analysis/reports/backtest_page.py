"""What the report of a backtest shows."""

import os
from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from ensemble.analysis.backtests.forecasts import (
    LEVELS,
    NO_SCORES,
    OURS,
    SERIES,
    Forecasts,
    cautions_of,
    forecasts_in,
    truth_of,
)
from ensemble.analysis.backtests.rivals import with_rivals
from ensemble.analysis.backtests.scores import WIDTHS, coverage_by_width, score_table
from ensemble.analysis.plots.drawing import COLOURS, abbreviate_counts, add_legend, axes, line_style, time_axis
from ensemble.analysis.reports.pages import MOST_REGIONS, Image, RegionPanel, draw_bands, percent, plot_image
from ensemble.analysis.selection import Names, as_list
from ensemble.model.grid import dates_of
from ensemble.store.attributes import in_memory
from ensemble.study.sections.releases import as_text
from ensemble.text import figure

_DRAWN_LEVELS = [int(np.abs(LEVELS - level).argmin()) for level in (0.025, 0.25, 0.5, 0.75, 0.975)]
_TOO_NARROW = 0.9  # the share of counts in the 95% intervals, below which they are called so
_TOO_WIDE = 0.7  # and that in the 50% intervals, above which
_FEW_DATES = 5
_MOST_MODELS = 7  # that are drawn
_HEADINGS = {
    "forecasts": "Forecasts",
    "wis": "WIS",
    "relative_wis": "Relative WIS",
    "relative_log_wis": "On log(1 + count)",
    "dispersion": "Spread",
    "overprediction": "Too high",
    "underprediction": "Too low",
    "coverage_50": "In the 50%",
    "coverage_95": "In the 95%",
}


def _verdict(row: pd.Series, dates: int) -> Iterator[str]:
    """Say in words how one observation's forecasts did, from its row of scores over so many dates."""
    relative = row["relative_wis"]
    comparison = f"{abs(1 - relative):.0%} {'better' if relative < 1 else 'worse'} than a flat baseline"
    extent = f"{row['forecasts']:,} forecasts of {row['observation']}, made on {dates:,} dates"
    yield f"Over {extent}, the study scored {comparison}."
    held = f"{row['coverage_95']:.0%} of the counts fell in their 95% intervals"
    held += f", and {row['coverage_50']:.0%} in their 50%."
    if row["coverage_95"] < _TOO_NARROW:
        yield f"The intervals are too narrow: only {held}"
    elif row["coverage_50"] > _TOO_WIDE:
        yield f"The intervals are wider than they need be: {held}"
    else:
        yield f"The intervals held about as often as they promised: {held}"
    high, low = row["overprediction"], row["underprediction"]
    if max(high, low) > max(2 * min(high, low), row["dispersion"]):
        yield f"Where the forecasts missed, they were mostly too {'high' if high > low else 'low'}."
    if dates < _FEW_DATES:
        yield "Forecasts of one date tend to miss together, so this many dates say little."


class BacktestPage:
    """The contents of the template `backtest.html`."""

    def __init__(
        self, backtest: xr.DataTree, against: str | os.PathLike[str] | None, region: Names, every_region: bool
    ) -> None:
        self.attrs = in_memory(backtest.attrs)
        self.cautions = cautions_of(backtest)
        self.forecasts = forecasts_in(backtest).in_regions(as_list(region))
        self.spec = self.forecasts.spec
        self.scored = self.forecasts if against is None else with_rivals(self.forecasts, [against], {}, None)
        self.has_truth = bool(self.scored.tasks["truth"].notna().any())
        self.truth = truth_of(self.spec)
        regions = [label for label in self.spec.regions if label in set(self.forecasts.tasks["region"])]
        self.drawn_regions = regions if every_region or region else regions[:MOST_REGIONS]
        self.regions_left_out = len(regions) - len(self.drawn_regions)

    def answer(self) -> list[str]:
        """Return the sentences that open the page, on how the study's forecasts of each observation did."""
        if not self.has_truth:
            return [NO_SCORES]
        table = score_table(self.scored, [])
        dates = self.scored.tasks.dropna()["as_of"].nunique()
        return [sentence for _, row in table[table["model"] == OURS].iterrows() for sentence in _verdict(row, dates)]

    def scores(self, by: str | None = None) -> tuple[list[str], list[list[str]]]:
        """Return the headings and the rows of every model's scores, or of ours by a column of the tasks."""
        table = score_table(self.scored, [by] if by else [])
        if by:
            table = table[table["model"] == OURS]
        labels = table[by or "model"].map(self.spec.population.name_of if by == "region" else _label)
        if table["observation"].nunique() > 1:
            labels = table["observation"] + ", " + labels
        shown = [table[key].map(percent if key.startswith("coverage") else figure) for key in _HEADINGS]
        heading = {None: "Model", "horizon": "Days ahead", "as_of": "Made on", "region": "Region"}[by]
        return [heading, *_HEADINGS.values()], [list(row) for row in zip(labels, *shown, strict=True)]

    def coverage(self) -> Image:
        """Return the plot of how often each model's intervals held the truth, against how often they promised to."""

        def draw(ax: Axes) -> None:
            axes(ax).plot([0, 1], [0, 1], color="0.6", linewidth=0.8, linestyle=":")
            models = list(self.scored.quantiles)[:_MOST_MODELS]
            lines = [
                ax.plot(WIDTHS, coverage_by_width(self.scored, model), marker=".", **line_style(i))[0]
                for i, model in enumerate(models)
            ]
            ax.set(xlabel="promised", ylabel="counts in the interval", xlim=(0, 1), ylim=(0, 1))
            for axis in (ax.xaxis, ax.yaxis):
                axis.set_major_formatter(PercentFormatter(1))
            add_legend(ax, lines, models)

        return plot_image("Coverage. Below the dotted line, intervals are too narrow", draw)

    def _positions(self, ax: Axes, days: pd.Series) -> np.ndarray:
        """Label the x axis with dates or days, and return where some days of the study lie on it."""
        start = self.spec.time.start
        return time_axis(ax, {"date": dates_of(start, days.to_numpy())} if start else {"time": days})

    def _draw_series(self, forecasts: Forecasts, ax: Axes) -> None:
        """Draw one series' latest counts, under forecasts that are far enough apart not to hide each other."""
        tasks, truth = forecasts.tasks, self.truth
        truth = truth[(truth[SERIES] == tasks.loc[0, SERIES]).all(axis=1) & truth["day"].between(0, tasks["day"].max())]
        reached = -np.inf
        for _, of_vintage in tasks.groupby("as_of"):
            if of_vintage["day"].min() <= reached:
                continue
            reached = of_vintage["day"].max()
            quantiles = forecasts.quantiles[OURS][of_vintage.index][:, _DRAWN_LEVELS].T
            positions = self._positions(axes(ax), of_vintage["day"])
            if len(positions) == 1:
                low, *_, high = quantiles
                ax.vlines(positions, low, high, color=COLOURS[0], alpha=0.4)
            line = draw_bands(ax, positions, quantiles, marker="_", markersize=3)
        (dots,) = ax.plot(self._positions(ax, truth["day"]), truth["truth"], ".", color="black", markersize=4)
        ax.set_ylim(bottom=min(0, truth["truth"].min()))
        abbreviate_counts(ax)
        add_legend(ax, [line, dots], ["forecast", "what happened"])

    def plots(self, region: str = "all") -> list[Image]:
        """Return the plots of one region's series, or of those that are not by region."""
        forecasts = self.forecasts.selected(self.forecasts.tasks["region"] == region)
        images = []
        for (name, group), tasks in forecasts.tasks.groupby(["observation", "group"], sort=False):
            parts = [name, group, self.spec.population.name_of(region)]
            caption = ", ".join(str(part) for part in parts if part != "all")
            draw = partial(self._draw_series, forecasts.selected(forecasts.tasks.index.isin(tasks.index)))
            images.append(plot_image(caption, draw, is_regional=region != "all"))
        return images

    def region_panels(self) -> list[RegionPanel]:
        return [RegionPanel(self.spec.population.name_of(region), self.plots(region)) for region in self.drawn_regions]

    def span(self) -> str:
        """Return the first and the last date on which a forecast was made, as text."""
        days = self.forecasts.tasks["as_of"]
        return " to ".join(as_text(float(day), self.spec.time.start) for day in (days.min(), days.max()))


def _label(value: object) -> str:
    return f"{value:g}" if isinstance(value, float) else str(value)
