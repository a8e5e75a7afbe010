"""What the report of a fit shows."""

import math
from functools import cached_property, partial
from itertools import combinations

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ensemble.analysis.plots.drawing import COLOURS, abbreviate_counts, add_legend, axes, plain_text, time_axis
from ensemble.analysis.plots.strains import draw_shares
from ensemble.analysis.reports.pages import MOST_REGIONS, Image, RegionPanel, draw_bands, image_of, percent, plot_image
from ensemble.analysis.selection import Names, as_list
from ensemble.analysis.slabs import Array
from ensemble.analysis.statistics.posterior import (
    checked_fit,
    columns_of,
    held_out_scores,
    in_regions,
    parameter_table,
    predictions_table,
)
from ensemble.analysis.statistics.quantiles import QUANTILE_LABELS
from ensemble.model.grid import dates_of
from ensemble.store.metadata import study_from
from ensemble.study.overview import facts
from ensemble.text import error_text, figure

_MAX_PRIOR_REGIONS = 3
_MAX_PRIORS = 48
_MAX_PAIRS = 8
_PANELS_PER_ROW = 4
_CROWDED = 100  # more data than this are drawn as smaller dots
_RUN_FACTS = ("Members", "Scenarios", "Chance")  # which say nothing of a fit


def _draw_data(rows: pd.DataFrame, ax: Axes) -> None:
    """Draw one observation's data, in one region and group, over the bands of its predictions."""
    rows = rows.sort_values("day").rename(columns={"day": "time"})
    ax = axes(ax)
    if "trials" in rows and rows["trials"].notna().all():  # counts out of changing numbers show no trend, and shares do
        trials = rows["trials"].clip(1)
        rows = rows.assign(**{column: rows[column] / trials for column in ("seen", *QUANTILE_LABELS)})
        ax.set_ylabel("share of the trials")
    positions = time_axis(ax, rows)
    held_out = rows["held_out"].to_numpy()
    dot_size = 2.5 if len(rows) > _CROWDED else 5
    handles = {"fitted": draw_bands(ax, positions, rows[QUANTILE_LABELS].to_numpy().T)}
    for label, shown, colour in (("data", ~held_out, "black"), ("held out", held_out, COLOURS[1])):
        if shown.any():
            handles[label] = ax.plot(positions[shown], rows["seen"][shown], ".", color=colour, markersize=dot_size)[0]
    ax.set_ylim(bottom=min(0, rows["seen"].min()))
    abbreviate_counts(ax)
    add_legend(ax, list(handles.values()), handles)


def _draw_prior(ax: Axes, label: str, prior: Array, posterior: Array) -> None:
    """Draw a posterior over its prior, which is cut off at twice the posterior's width to either side."""
    bulk = np.quantile(posterior, [0.001, 0.999])
    widest = bulk + np.array([-2, 2]) * np.ptp(bulk)
    low, high = np.quantile(prior, [0.01, 0.97]).clip(*widest)
    edges = np.linspace(min(low, bulk[0]), max(high, bulk[1]) + 1e-12, 50)
    for draws, colour in ((prior, "0.7"), (posterior, COLOURS[0])):
        ax.hist(draws, edges, color=colour, alpha=0.75, histtype="stepfilled")  # type: ignore[arg-type]
    ax.set(xlabel=label, yticks=[])
    ax.spines["left"].set_visible(False)


def _panels(count: int, row_height: float) -> tuple[Figure, list[Axes]]:
    """Return a figure as wide as the page, with so many small axes in rows."""
    rows = math.ceil(count / _PANELS_PER_ROW)
    canvas = Figure((10.5, row_height * rows), layout="constrained")
    panels = [axes(canvas.add_subplot(rows, _PANELS_PER_ROW, i + 1)) for i in range(count)]
    for ax in panels:
        ax.xaxis.set_major_locator(MaxNLocator(3))
    return canvas, panels


class FitPage:
    """The contents of the template `fit.html`."""

    def __init__(self, fit: xr.DataTree, region: Names, every_region: bool) -> None:
        self.fit = checked_fit(fit)
        self.attrs = self.fit.attrs
        self.study = study_from(fit.attrs, "the fit")
        self.spec = self.study.spec
        self.chosen_regions = as_list(region)
        self.parameter_table = in_regions(parameter_table(fit), self.chosen_regions, self.spec.regions)
        regions = self.chosen_regions or self.spec.regions
        self.drawn_regions = regions if every_region or self.chosen_regions else regions[:MOST_REGIONS]
        self.regions_left_out = len(regions) - len(self.drawn_regions)

    def facts(self) -> list[tuple[str, str]]:
        """Return headings with their texts, on the study and on how it was fitted."""
        attrs = self.attrs
        sizes = self.fit["posterior"].sizes
        error = error_text(attrs["error_estimate"])
        return [
            *((name, text) for name, text in facts(self.study) if name not in _RUN_FACTS),
            ("Draws", f"{sizes['chain']} chains of {sizes['draw']:,}, from {attrs['solves']:,} solves"),
            ("Solver", f"{attrs['step']:g}-day step, with a relative error of {error} at the posterior"),
            ("Failed solves", f"{attrs['failed']:,} of the last {attrs['proposals']:,}"),
        ]

    def parameters(self) -> tuple[list[str], list[list[str]]]:
        """Return the headings and the rows of the table of parameters."""
        table = self.parameter_table.round({"r_hat": 3, "ess_bulk": 0, "ess_tail": 0}).fillna({"region": "all"})
        if "region" in table:
            table["region"] = table["region"].map(self.spec.population.name_of)
        rows = [[cell if isinstance(cell, str) else figure(cell) for cell in row] for row in table.to_numpy()]
        return list(table), rows

    def scores(self) -> list[list[str]]:
        """Return a row for each observation with held-out data: its name, counts, CRPS and two coverages."""
        if "predictions" not in self.fit.children:
            return []
        rows = held_out_scores(self.fit, self.chosen_regions, by_region=False).to_numpy()
        return [[name, f"{count:,}", figure(crps), *map(percent, coverages)] for name, count, crps, *coverages in rows]

    @cached_property
    def _predictions(self) -> pd.DataFrame:
        """The data, fitted and held out, with the quantiles of their predictions. It always has a `region`."""
        tables = [predictions_table(self.fit, held_out).assign(held_out=held_out) for held_out in (False, True)]
        table = pd.concat(tables, ignore_index=True).astype({"held_out": bool})
        return table if "region" in table else table.assign(region=None)

    def data_plots(self, region: str | None = None) -> list[Image]:
        """Return the plots of one region's data, or of the data that are not by region."""
        regions = self._predictions["region"]
        table = self._predictions[regions.isna() if region is None else regions == region]
        images = []
        for labels, rows in table.groupby(
            [key for key in ("observation", "group") if key in table], sort=False, dropna=False
        ):
            parts = [*labels, region and self.spec.population.name_of(region)]  # type: ignore[misc]
            caption = ", ".join(part for part in parts if isinstance(part, str))
            images.append(plot_image(caption, partial(_draw_data, rows), is_regional=bool(region)))
        return images

    def region_panels(self) -> list[RegionPanel]:
        name_of = self.spec.population.name_of
        return [
            RegionPanel(name_of(region), [*self.data_plots(region), *self.curves(region)])
            for region in self.drawn_regions
        ]

    def curves(self, region: str | None = None) -> list[Image]:
        """Return the plots of R(t), and of the strains' shares."""
        fitted = self.fit["fitted"].to_dataset()
        if region is not None:
            fitted = fitted.sel(region=region)
        coordinates = {"time": fitted["time"].values}
        if self.spec.time.start:
            coordinates["date"] = dates_of(self.spec.time.start, coordinates["time"])

        def draw_r(ax: Axes) -> None:
            draw_bands(axes(ax), time_axis(ax, coordinates), fitted["r_effective"].values)
            ax.axhline(1, color="0.4", linewidth=0.8, linestyle=":")
            ax.set(ylabel="R(t)", ylim=(0, None))

        def draw_strains(ax: Axes) -> None:
            positions = time_axis(ax, coordinates, of_events=True)
            draw_shares(axes(ax), positions, fitted["strain_share"].values, list(self.spec.strains))

        drawings = {"R(t)": draw_r} | ({"Strains": draw_strains} if self.spec.strains else {})
        if region is None:
            return [plot_image(caption, draw) for caption, draw in drawings.items()]
        name = self.spec.population.name_of(region)
        return [plot_image(f"{caption}, {name}", draw, is_regional=True) for caption, draw in drawings.items()]

    def _scalar_draws(self, node: str, regions: list[str]) -> dict[str, Array]:
        """Return the "prior" or "posterior" draws, by label, of all that is fitted but walks and weekday patterns."""
        return {
            plain_text(f"{label}, {self.spec.population.name_of(region)}" if region else label): draws.ravel()
            for label, region, draws in columns_of(self.fit[node])  # type: ignore[arg-type]
            if label in self.attrs["fitted"] and region in (None, *regions)
        }

    def priors(self) -> list[Image]:
        """Return one image of the fitted numbers' posteriors over their priors, or none if there is no such number."""
        regions = self.drawn_regions[:_MAX_PRIOR_REGIONS]
        posterior = self._scalar_draws("posterior", regions)
        prior = self._scalar_draws("prior", regions)
        labels = list(posterior)[:_MAX_PRIORS]
        if not labels:
            return []
        canvas, panels = _panels(len(labels), row_height=1.7)
        for label, ax in zip(labels, panels, strict=True):
            _draw_prior(ax, label, prior[label], posterior[label])
        return [image_of("Priors in grey, and posteriors in blue", canvas, dpi=120)]

    def correlated_pairs(self) -> list[Image]:
        """Return one image of the most correlated pairs of fitted numbers, or none if there is no pair."""
        draws = self._scalar_draws("posterior", self.drawn_regions[:1])
        with np.errstate(all="ignore"):
            correlations = {
                (first, second): np.nan_to_num(np.corrcoef(draws[first], draws[second])[0, 1])
                for first, second in combinations(draws, 2)
            }
        pairs = sorted(correlations, key=lambda pair: -abs(correlations[pair]))[:_MAX_PAIRS]
        if not pairs:
            return []
        canvas, panels = _panels(len(pairs), row_height=2.4)
        for (first, second), ax in zip(pairs, panels, strict=True):
            ax.plot(draws[first], draws[second], ".", color=COLOURS[0], markersize=1.5, alpha=0.5)
            ax.set(xlabel=first, ylabel=second)
            ax.set_title(f"{correlations[first, second]:+.2f}", size="small", loc="right")
        return [image_of("The most closely tied pairs, with their correlations", canvas, dpi=120)]
