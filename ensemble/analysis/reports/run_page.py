"""What the report of a run shows."""

import math
from collections.abc import Callable
from functools import cached_property, partial

import numpy as np
import pandas as pd
import xarray as xr

from ensemble.analysis import plots
from ensemble.analysis.answers import selection_in_words
from ensemble.analysis.plots.series import fan_of_table
from ensemble.analysis.reports.answer import Answer
from ensemble.analysis.reports.pages import MOST_REGIONS, Image, RegionPanel, percent, plot_image
from ensemble.analysis.selection import people_of, rounding, scoped, stored_series, study_of
from ensemble.analysis.slabs import member_values, members_at
from ensemble.analysis.statistics.monte_carlo import unseen_chance
from ensemble.analysis.statistics.uncertainty import contrast, exceedance, summary, too_few_members
from ensemble.errors import InputError
from ensemble.status import REASONS, Status
from ensemble.study import catalogue, names
from ensemble.study.overview import facts
from ensemble.text import as_date, rounded

Estimate = tuple[str, str]  # a cell of a table: a value, and the interval or error below it
_MAX_HEADLINE_FANS = 5
_MAX_STAND_IN_FANS = 3  # of other series, when no headline series was kept
_MAX_PLOTS = 4  # of any other sort
_MAX_LINES = 20  # about members that are left out
_MEMBERS_LOOKED_AT = 64  # to see whether a series ever changes
_FEWEST_RANKED = 20  # members, for a plot of the most central
_LEXIS_MEMBERS = 256  # enough for a plot of the mean, and it spares reading every cube
_MIN_LARGE_OUTBREAK = 20  # infections. Chance alone often gives fewer, however small the population.


def _median_and_interval(
    rows: pd.DataFrame, show: Callable[[float], str] = rounded, solved_members: int = 0
) -> Estimate:
    """Return the median and the 90% interval in some rows of a summary. A single member has no interval.

    If fewer than the `solved_members` have a value, the interval says how many do.
    """
    statistics = dict(zip(rows["statistic"], rows["value"], strict=True))
    members = rows["members"].iloc[0]
    interval = f"{show(statistics['5%'])} to {show(statistics['95%'])}" if members > 1 else ""
    if members < solved_members:
        interval += f" in the {members:,} members that have one"
    return show(statistics["median"]), interval


def _chance(share: float, error: float, members: float) -> Estimate:
    """Return a chance with its error or, if no member or every one has the event, with how far from that it may be."""
    if 0 < share < 1:
        return percent(share), f"± {100 * error:.2g}%"
    bound = f"{100 * unseen_chance(members):.2g}%"
    return (
        f"{'all' if share else 'none'} of {members:,.0f}",
        f"{'within' if share else 'below'} {bound}" + " of certain" * int(share),
    )


def _solved_count(results: xr.Dataset, scenario: str) -> int:
    return int((results["status"].sel(scenario=scenario) == Status.SOLVED).sum())


class RunPage:
    """The contents of the template `run.html`. It allows unsolved members, since `report` has checked those."""

    def __init__(self, results: xr.Dataset, against: str, cost: str | None, every_region: bool) -> None:
        self.against = against
        self.every_region = every_region
        self.attrs = results.attrs
        self.study = study_of(results)
        self.spec = self.study.spec
        self.caveat = self.study.sampler.caveat
        self.selection = selection_in_words(results)
        self.too_few = too_few_members(results, results.sizes["member"], np.array([0.05, 0.95]))
        self.all_results = self.results = results
        self.outcome_names = names.headline(self.spec)
        self.outcome_flows = [f"{name}_new" for name in self.outcome_names if name in names.compartments(self.spec)]
        self.metrics = self._kept_metrics(names.headline_counts(self.spec))
        of_outcomes = self.metrics[2:]  # the first two are of infection itself
        self.main_metric = next(
            name for name in [*of_outcomes, self.metrics[0]] if catalogue.metrics(self.spec)[name].take == "total"
        )
        has_solved = (results["status"] == Status.SOLVED).any("member").values
        with_solved = results["scenario"].values[has_solved].tolist()
        reference = against if against in with_solved else with_solved[0]
        self.answer = Answer(results.sel(scenario=with_solved), self.main_metric, cost, reference)
        self.scenarios = self._shown(with_solved)
        if self.spec.sweep:
            self.results = results.sel(scenario=self.scenarios)
        self.series = [name for name in stored_series(results) if self._changes(name)]

    def _shown(self, scenarios: list[str]) -> list[str]:
        """Return the scenarios that get a line: of a swept one only its best, the reference and any in doubt."""
        best_of: dict[str, str] = {}
        for label in self.answer.ranking["scenario"] if len(self.answer.ranking) else scenarios:
            best_of.setdefault(self.spec.combinations[label].scenario, label)
        shown = {self.against, *best_of.values(), *map(self.answer.most_in_doubt, self.answer.conditions[:1])}
        return [label for label in scenarios if label in shown]

    def _changes(self, series: str) -> bool:
        """Say whether a series changes with time in the first members, or in some from all over the run."""
        values, tolerance = self.results[series], rounding(self.results)
        highest, lowest = values.max("time", skipna=False), values.min("time", skipna=False)
        changes = (highest - lowest > tolerance * abs(highest)).any([dim for dim in highest.dims if dim != "member"])
        count = self.results.sizes["member"]
        samples = np.arange(min(_MEMBERS_LOOKED_AT, count)), np.linspace(0, count - 1, _MEMBERS_LOOKED_AT).astype(int)
        return any(member_values(changes, members_at(changes, members)).any() for members in samples)

    def main_plot(self) -> list[Image]:
        """Return the plot beside the answer: the first of a sweep's, or else the fan of the main series, if any."""
        if self.spec.sweep and self._sweep_images:
            return self._sweep_images[:1]
        series = self._main_series(*(name for name in self.outcome_names if not names.is_final(name, self.spec)))
        return [plot_image(series, partial(plots.fan, self.results, series, allow_incomplete=True))] if series else []

    def _sweep_plots(self, metric: str) -> list[Image]:
        """Return the line of a metric over a sweep of one parameter, or else a heat map for each swept scenario."""
        combinations = [self.spec.combinations[label] for label in self.answer.results["scenario"].values]
        swept = list(dict.fromkeys(scenario for scenario, values in combinations if values))
        best = self.spec.combinations[self.answer.best].scenario
        panels: list[str | None] = [*sorted(swept, key=lambda name: name != best)]
        if swept and len(self.spec.swept) == 1:
            panels = [None]
        draw = partial(plots.sweep, self.answer.results, metric, allow_incomplete=True)
        return [plot_image(metric, partial(draw, scenario)) for scenario in panels[:_MAX_PLOTS]]

    @cached_property
    def _sweep_images(self) -> list[Image]:
        """The plots of the chief metrics over the sweep, from the cost, or else from any conditions."""
        metrics = dict.fromkeys(
            [*self.answer.conditions, self.answer.criterion, self.main_metric, *self.metrics[-1:], *self.spec.metrics]
        )
        return [image for metric in list(metrics)[: 2 * _MAX_PLOTS] for image in self._sweep_plots(metric)]

    def sweeps(self) -> list[Image]:
        return self._sweep_images[1:]  # the first is the main plot

    def _kept_metrics(self, wanted: list[str]) -> list[str]:
        return [name for name in wanted if name in self.results["metric"].values]

    def _kept_series(self, wanted: list[str]) -> list[str]:
        return [name for name in wanted if name in self.series]

    def _main_series(self, *preferred: str) -> str | None:
        """Return the first of the preferred series that was kept, or else the kept one that shows an epidemic best."""
        kept = self._kept_series([*preferred, *self.outcome_flows, "infections", *catalogue.group_series(self.spec)])
        return kept[0] if kept else None

    def facts(self) -> list[tuple[str, str]]:
        """Return headings with their texts, on the study and on how it was run."""
        error = self.attrs["error_estimate"]
        accuracy = "not estimated" if math.isnan(error) else f"about {error:.0e} of each series' largest value"
        return [
            *facts(self.study, self.results.sizes["member"]),
            ("Solver", f"{self.spec.solver.method}, {self.attrs['step']:g}-day step; error estimate {accuracy}"),
            ("Failed members", "\n".join(self.unsolved()) or "none"),
        ]

    def unsolved(self) -> list[str]:
        """Return a line for each scenario and each reason for which some of its members are left out."""
        lines = []
        for scenario, statuses in zip(
            self.all_results["scenario"].values, self.all_results["status"].values, strict=True
        ):
            for status in Status:
                count = int((statuses == status).sum())
                if count and status != Status.SOLVED:
                    lines.append(f"{scenario}: {count:,} of {len(statuses):,} left out ({REASONS[status]})")
        return lines if len(lines) <= _MAX_LINES else [*lines[:_MAX_LINES], f"and {len(lines) - _MAX_LINES:,} more"]

    def _in_each_scenario(self, table: pd.DataFrame) -> list[Estimate]:
        """Return the median and the interval in each scenario that is shown, from the summary of one metric."""
        start = self.spec.time.start
        is_date = start and table["output"].iloc[0] in catalogue.day_metrics(self.spec)
        show = partial(as_date, start=start) if start and is_date else rounded
        return [
            _median_and_interval(table[table["scenario"] == scenario], show, _solved_count(self.results, scenario))
            for scenario in self.scenarios
        ]

    def outcomes(self) -> list[tuple[str, list[Estimate]]]:
        """Return each headline metric that was kept, with its estimate in each scenario."""
        metrics = self._kept_metrics(names.headline_metrics(self.spec))
        table = summary(self.results, metric=metrics, allow_incomplete=True)
        return [(metric, self._in_each_scenario(table[table["output"] == metric])) for metric in metrics]

    def contrasts(self) -> list[tuple[str, str, list[Estimate]]]:
        """Return, for each scenario and metric, the people averted, the share averted and the chance of any."""
        if self.scenarios == [self.against] or self.against not in self.scenarios:
            return []
        table = contrast(self.results, self.against, metric=self.metrics, allow_incomplete=True)
        contrasts = []
        for (scenario, metric), rows in table.groupby(["scenario", "output"], sort=False):
            measures = rows.groupby("measure")
            averted = _median_and_interval(measures.get_group("averted"))
            share = _median_and_interval(measures.get_group("averted_share"), percent)
            chance = percent(measures.get_group("chance_lower")["value"].iloc[0])
            contrasts.append((str(scenario), str(metric), [averted, share, (chance, "")]))
        return contrasts

    def fans(self) -> list[Image]:
        """Return fan charts of the headline series, or of stand-ins, and of immunity, observations and R(t)."""
        outcomes = [f"{name}_new" if names.is_final(name, self.spec) else name for name in self.outcome_names]
        shown = self._kept_series(["infections", *outcomes, "infected"])[:_MAX_HEADLINE_FANS]
        shown += self._kept_series([f"{name}_new" for name in names.finders(self.spec)])[:_MAX_PLOTS]
        if not shown:
            shown = [name for name in self.series if catalogue.series(self.spec)[name].adds_up][:_MAX_STAND_IN_FANS]
        shown += self._kept_series([*self.spec.immunity, *self.spec.observations])[:_MAX_PLOTS]
        if "r_effective" in self.series and self.results.sizes.get("region", 1) == 1:
            shown.append("r_effective")
        return [plot_image(name, partial(plots.fan, self.results, name, allow_incomplete=True)) for name in shown]

    def central_curves(self) -> list[Image]:
        """Return plots of the main series' most central members in the first scenarios, if there are enough to rank."""
        series = self._main_series(*(name for name in self.outcome_names if not names.is_final(name, self.spec)))
        if series is None or self.results.sizes["member"] < _FEWEST_RANKED:
            return []
        draw = partial(plots.curves, self.results, series, allow_incomplete=True)
        return [plot_image(f"{series} in {name}", partial(draw, name)) for name in self.scenarios[:_MAX_PLOTS]]

    def strain_shares(self) -> list[Image]:
        """Return a plot of the strains' shares in the first scenarios, if every strain's infections were kept."""
        if not {f"infections_of_{strain}" for strain in self.spec.strains} <= set(stored_series(self.results)):
            return []
        draw = partial(plots.strains, self.results)
        return [plot_image(f"strains in {name}", partial(draw, name)) for name in self.scenarios[:_MAX_PLOTS]]

    @cached_property
    def region_ranking(self) -> tuple[str, list[tuple[str, list[Estimate]]]]:
        """A metric, and each region's rate of it in each scenario. The highest in the first scenario comes first."""
        metric = self.main_metric
        table = summary(self.results, metric=metric, by_region=True, allow_incomplete=True)
        people = people_of(self.results, self.scenarios[0]).sum("group").to_pandas()
        table["value"] *= 1e5 / people[table["region"]].to_numpy()
        medians = table[(table["statistic"] == "median") & (table["scenario"] == self.scenarios[0])]
        regions = medians.sort_values("value", ascending=False)["region"]
        by_region = table.groupby("region")
        return metric, [(region, self._in_each_scenario(by_region.get_group(region))) for region in regions]

    def region_panels(self) -> list[RegionPanel]:
        """Return each region's main series, in the order of the ranking."""
        series = self._main_series()
        if series is None:
            return []
        regions = [region for region, _ in self.region_ranking[1]][: None if self.every_region else MOST_REGIONS]
        by_region = summary(self.results, series=series, region=regions, by_region=True, allow_incomplete=True)
        panels = []
        for region, table in by_region.groupby("region", sort=False):
            name = self.spec.population.name_of(str(region))
            draw = partial(fan_of_table, table, scoped(self.results, str(region), by_region=False))
            panels.append(RegionPanel(name, [plot_image(f"{series} in {name}", draw, is_regional=True)]))
        return panels

    def outbreaks(self) -> tuple[str, list[Estimate]]:
        """Return the infections past which an outbreak counts as large, and the chance of that in each scenario."""
        population = float(people_of(self.results, self.scenarios[0]).sum())
        root_to_one_digit = float(f"{population**0.5:.1g}")
        large = max(root_to_one_digit, _MIN_LARGE_OUTBREAK)
        table = exceedance(self.results, "infections_total", large, allow_incomplete=True)
        return rounded(large), [_chance(*row) for row in table[["chance", "mc_error", "members"]].to_numpy()]

    def trajectories(self) -> list[Image]:
        """Return plots of single members' infections, or of another series that was kept, in the first scenarios."""
        series = self._main_series("infections")
        if series is None:
            return []
        draw = partial(plots.trajectories, self.results, series)
        return [plot_image(f"{series} in {name}", partial(draw, name)) for name in self.scenarios[:_MAX_PLOTS]]

    def age_plots(self) -> list[Image]:
        flows = self._kept_series(["infections", *self.outcome_flows])[:_MAX_PLOTS]
        return [plot_image(name, partial(plots.by_age, self.results, name, allow_incomplete=True)) for name in flows]

    def sensitivities(self) -> tuple[str, list[Image]]:
        """Return a note and plots of the sensitivity indices.

        They are of the best scenario by a cost, or else of that in which a condition is most in doubt, or of the last.
        """
        scenario = self.answer.best if self.answer.cost else self.scenarios[-1]
        metrics = [self.answer.cost or self.metrics[0], *self.metrics[-2:]]
        if self.answer.conditions:
            scenario = self.answer.most_in_doubt(self.answer.conditions[0])
            metrics[0] = self.answer.what_decides(self.answer.conditions[0])
        indices = partial(self.answer.indices, scenario)
        try:
            table = indices(metric=metrics)
        except InputError as error:
            return f"No indices: {error}.", []
        images = [
            plot_image(f"{metric} in {scenario}", partial(plots.indices, rows))
            for metric, rows in table.groupby("output", sort=False)
            if rows["value"].notna().any()
        ]
        series = self._main_series("infections", "infected")
        if series is not None:
            draw = partial(plots.indices_over_time, indices(series=series))
            images.append(plot_image(f"{series} in {scenario}, through time", draw))

        notes = ["Black lines and bands are 95% intervals."]
        if "shapley" in set(table["index"]):
            notes.append("A share alone is what would go if only that were learnt. Shapley effects sum to 1.")
        shares = table[table["index"] == "chance_share"].dropna(subset="value")
        notes += [f"Chance is {percent(row.value)} of the variance of {row.output}." for row in shares.itertuples()]
        if self.unsolved():
            notes.append(
                "Members that were not solved are dropped, with their whole blocks, which may bias the indices."
            )
        return " ".join(notes), images

    def lexis_diagrams(self) -> list[Image]:
        """Return the Lexis diagrams of the first scenario and the last."""
        if "density" not in self.results:
            return []
        has_cube = self.results["member"].values < self.spec.output.cubes_of(self.study.members)
        members = int(has_cube.sum()) or int(self.results.sizes["member"] == 1)  # a replayed member always has one
        with_cubes = self.results.isel(member=slice(min(members, _LEXIS_MEMBERS)))
        images = []
        for scenario in dict.fromkeys([self.scenarios[0], self.scenarios[-1]]):
            count = _solved_count(with_cubes, scenario)
            if count:
                draw = partial(plots.lexis, with_cubes, scenario, allow_incomplete=True)
                images.append(plot_image(f"{scenario}: mean of {count:,} members", draw))
        return images
