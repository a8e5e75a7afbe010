"""What to write for a round, checked against all that the hub requires before any number is read."""

import datetime
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from ensemble.analysis.backtests.forecasts import ENDS_EARLY
from ensemble.analysis.hubs import matching
from ensemble.analysis.hubs.bands import summands
from ensemble.analysis.hubs.calendar import as_date, dates_among
from ensemble.analysis.hubs.targets import BASELINE_WEEK, CATEGORIES, ChangeLimits, Form, HubTarget, targets_of
from ensemble.analysis.hubs.tasks import END_DATES, Label, ModelTask, OutputType, Round, TargetMetadata, as_horizons
from ensemble.analysis.selection import series_of, study_of
from ensemble.errors import InputError, listed, warn
from ensemble.study import catalogue, names

EndDates = dict[str, dict[datetime.date, Label]]  # by column: the hub's label for each last day of a week
PROBABILITY_TYPES = ("cdf", "pmf")  # the output types whose values are probabilities
_USUAL_RATE = 100_000.0  # people
_DAY = datetime.timedelta(1)


@dataclass(frozen=True)
class Choices:
    """The user's choices of what to write, and under which of the hub's labels."""

    targets: Mapping[str, str]  # the series, by the hub's target
    scenarios: Mapping[str, str]  # by the hub's id
    regions: Mapping[str, str]  # by the hub's code
    total: str | None  # the hub's code for the sum of all regions
    columns: Mapping[str, str]  # the value of each other column
    output_types: Sequence[str]  # or none, for all
    samples: int | None
    change_limits: ChangeLimits
    run_columns: bool  # this and the rest are what the US scenario hubs ask for beyond their `tasks.json`
    empty_sample_id: bool
    decimals: int | None


@dataclass(frozen=True)
class PlannedTarget:
    """One target of one task, with the labels that it is written for."""

    target: HubTarget
    form: Form
    scenarios: list[Label | None]
    locations: list[Label | None]
    bands: dict[Label | None, list[int]]  # with the groups that each sums
    weeks: list[int]  # by horizon: those that are written, or in which the peak is sought
    has_horizons: bool
    per_people: float | None  # where it is a rate or a share of those in its location and band: 100,000, say, or 1
    is_of_trials: bool  # whether it is a binomial count's share of its trials
    end_dates: EndDates
    constants: dict[str, Label | None]  # the columns that have one value
    output_types: dict[str, OutputType]


def _can_write(name: str, output: OutputType, target: HubTarget) -> bool:
    """Return whether the output type `name` can be made for a target. A pmf can only be of weeks or of changes."""
    ids = output.output_type_id.allowed
    if target.form == Form.PEAK_TIME:
        return name in PROBABILITY_TYPES and all(map(as_date, ids))
    if target.form == Form.CHANGE:
        return name == "pmf" and set(ids) == set(CATEGORIES)
    if name in ("sample", "mean", "median"):
        return True
    return name != "pmf" and not any(isinstance(label, str) for label in ids)


def _sample_limits(output: OutputType) -> tuple[int, int]:
    """Return the fewest samples that a hub takes, and the most."""
    ids = output.output_type_id
    if ids.allowed:  # before version 3, a hub listed its samples' ids
        return max(len(ids.needed), 1), len(ids.allowed)
    return output.output_type_id_params.min_samples_per_task, output.output_type_id_params.max_samples_per_task


def _end_dates(task: ModelTask) -> EndDates:
    """Return, for each column that may hold end dates, the task's label for each date that it allows there."""
    end_dates: EndDates = {column: {} for column in END_DATES}
    for column, labels in end_dates.items():
        for label in task.values(column).allowed:
            if day := as_date(label):
                labels[day] = label
    return end_dates


class SubmissionPlan:
    """The targets to write for a round. All that the hub requires and the results lack is refused in one message."""

    def __init__(self, hub: Round, results: xr.Dataset, choices: Choices, members: int) -> None:
        self.hub = hub
        self.results = results
        self.spec = study_of(results).spec
        self._records = catalogue.series(self.spec)  # of what each series is
        self.choices = choices
        self.members = members
        self.scenario_column = hub.column("scenario_id", "scenario")
        self.age_column = hub.column("age_group")
        self.scenarios = matching.scenarios(hub, results, choices.scenarios)
        self.locations = matching.locations(hub, results, choices.regions, choices.total)
        self.series: dict[tuple[str, bool], xr.DataArray] = {}  # by name, and whether it is taken at the origin
        self.targets: list[PlannedTarget] = []
        self._missing: list[str] = []  # each need of the hub that is not met, with its cure

        targets = targets_of(hub, choices.targets)
        offered_types = sorted({name for task in hub.tasks for name in task.output_type})
        hub.check_known("output type", choices.output_types, offered_types)
        hub.check_known("column", [column for column in choices.columns if column != "round_id"], hub.columns)
        for task in hub.tasks:
            for metadata in task.target_metadata:
                name = metadata.target_id
                if name in targets:
                    self._add(task, metadata, targets[name])
                elif task.needs(metadata):
                    self._missing.append(f'the target {name}: give --series "{name}=SERIES"')
        if not self._missing and not self.targets:
            self._missing.append('a target that can be written: give --series "TARGET=SERIES"')
        if self._missing:
            lines = "".join(f"\n- {need}" for need in dict.fromkeys(self._missing))
            raise InputError(f"{hub.file}: the round from {hub.origin} also needs{lines}")

    def sample_count(self, output: OutputType) -> int:
        """Return the number of samples that the user asks for, or else as many as can be written."""
        _, most = _sample_limits(output)
        return self.choices.samples or min(self.members, most)

    def _add(self, task: ModelTask, metadata: TargetMetadata, target: HubTarget) -> None:
        """Plan one target of a task. One that is optional, and that nobody named, is left out if it cannot be made."""
        missing_before = len(self._missing)
        planned = self._plan(task, metadata, target)
        needs = self._missing[missing_before:]
        if needs and not target.is_named and not task.needs(metadata):
            warn(f"{self.hub.file}: the optional {target.name} is left out, as it needs {needs[0]}")
            del self._missing[missing_before:]
        elif planned:
            self.targets.append(planned)

    def _plan(self, task: ModelTask, metadata: TargetMetadata, target: HubTarget) -> PlannedTarget | None:
        """Return what can be written of a task's target, if anything, and record the hub's needs that are not met."""
        output_types = self._output_types(task, target)
        if not output_types:
            return None
        if metadata.time_unit not in (None, "week"):
            raise InputError(
                f"{self.hub.file}: {target.name} is by the {metadata.time_unit}, and only weeks are written"
            )
        observation = self.spec.observations.get(target.series)
        of_events = target.series in self._records and self._records[target.series].spans_days
        if target.counts_events and not of_events:
            raise InputError(
                f"{target.name} counts new events, and {target.series} counts people; name a series of those"
            )
        end_dates = _end_dates(task)
        has_horizons = bool(task.values("horizon").allowed)
        has_weeks = has_horizons or any(end_dates.values())
        form = target.form if has_weeks or target.form.is_peak else Form.AT_ORIGIN
        if form == Form.AT_ORIGIN and of_events:
            self._missing.append(f"{target.name}, which has no horizons: name a series of people at a time for it")
            return None

        series = self._series(target.series, at_origin=form == Form.AT_ORIGIN)
        maxima = {output.value.maximum for name, output in output_types.items() if name not in PROBABILITY_TYPES}
        family = observation and observation.family
        per_people = None
        if not (family and (family.is_measurement or family.has_trials)):  # which are in the units that they have
            per_people = 1.0 if maxima == {1} else metadata.people_in_rate
        if form == Form.CHANGE:
            per_people = per_people or _USUAL_RATE
            if not self.choices.change_limits.by_horizon:
                self._missing.append("the limits of its categories: give --change-limits HORIZON=STABLE,LARGE for each")
                return None
        return PlannedTarget(
            target=target,
            form=form,
            scenarios=self._scenarios(task),
            locations=self._locations(task, target, series),
            bands=self._bands(task, target, series),
            weeks=self._weeks(task, form, end_dates, self._weeks_in(series)),
            has_horizons=has_horizons,
            per_people=per_people,
            is_of_trials=bool(family and family.has_trials) and maxima == {1},
            end_dates=end_dates,
            constants=self._constants(task, metadata),
            output_types=output_types,
        )

    def _output_types(self, task: ModelTask, target: HubTarget) -> dict[str, OutputType]:
        """Return the task's output types that are asked for and can be written, and record any other that it needs."""
        written = {}
        for name, output in task.output_type.items():
            is_possible = _can_write(name, output, target)
            is_asked = not self.choices.output_types or name in self.choices.output_types
            if output.needed and not (is_possible and is_asked):
                cure = "add it to --output-type" if is_possible else "that is not among the forms that can be written"
                self._missing.append(f"{target.name} as {name}: {cure}")
            fewest, most = _sample_limits(output)
            if name == "sample" and not fewest <= self.sample_count(output) <= min(most, self.members):
                if is_asked and (output.needed or self.choices.samples):
                    cure = f"{self.members:,} members are solved; see tsi status, design.members and --samples"
                    self._missing.append(f"{fewest:,} to {most:,} samples: {cure}")
            elif is_possible and is_asked:
                written[name] = output
        return written

    def _series(self, name: str, at_origin: bool) -> xr.DataArray:
        """Return a series by week, with the horizon as `time`. With `at_origin` it is only that date's, at time 0."""
        if (name, at_origin) in self.series:
            return self.series[name, at_origin]
        calendar = self.hub.calendar
        results = self.results.assign_attrs(by_region=True) if any(self.locations.values()) else self.results
        series = series_of(results, name, by_group=True, weekly=not at_origin, last_weekday=calendar.zero.weekday())
        record = self._records[name]
        if not (record.adds_up or record.observation):
            raise InputError(f"{name} counts no people, so it cannot be summed for a hub")
        if at_origin:
            series = series.isel(time=series["date"].values == np.datetime64(self.hub.origin))
        horizons = [0] * series.sizes["time"] if at_origin else calendar.horizons(series["date"].values)
        self.series[name, at_origin] = series.drop_vars("date").assign_coords(time=horizons).rename(name)
        return self.series[name, at_origin]

    def _weeks_in(self, series: xr.DataArray) -> list[int]:
        """Return the horizons that a series has. A backtest's vintage lacks those that its counts do not fill."""
        if self.results.attrs.get("is_forecast"):
            series = series.dropna("time", how="all")
        return series["time"].values.tolist()

    def _labels(
        self, task: ModelTask, column: str | None, available: Sequence[Label | None], cure: str
    ) -> list[Label | None]:
        """Return the available labels that a task takes in a column. Record any it needs besides, with the `cure`."""
        values = task.values(column)
        if not values.allowed:
            return [None]
        taken: list[Label | None] = [label for label in available if label in values.allowed]
        lacking = [str(label) for label in values.needed if label not in available]
        if lacking:
            self._missing.append(f"{column} {listed(lacking, 8)}: {cure}")
        elif not taken and any(output.needed for output in task.output_type.values()):
            self._missing.append(f"some {column} of {listed(map(str, values.allowed), 8)}: {cure}")
        return taken

    def _scenarios(self, task: ModelTask) -> list[Label | None]:
        """Return the hub's ids of the scenarios to write for a task, or only None if it has no scenarios."""
        cure = f"give --scenario-id ID=NAME, of {listed(self.results['scenario'].values, 6)}"
        return self._labels(task, self.scenario_column, list(self.scenarios), cure)

    def _locations(self, task: ModelTask, target: HubTarget, series: xr.DataArray) -> list[Label | None]:
        """Return the location codes to write. An observation has only the regions it observes, and a sum needs all."""
        regions = series["region"].values.tolist() if "region" in series.dims else []
        causes: dict[str | None, str] = {}  # for which a region, or the sum of all, cannot be written
        if target.series in self.spec.observations:
            observed = names.observed_regions(target.series, self.spec)
            if self.results.attrs.get("is_forecast") and regions:
                with_forecast = series.dropna("region", how="all")["region"].values.tolist()
                causes = {region: "has no forecast" for region in observed if region not in with_forecast}
                observed = with_forecast
            regions = [region for region in regions if region in observed]
            if lacking := [region for region in self.spec.regions if region not in observed]:
                causes[None] = f"would lack {listed(lacking, 4)}"
            elif len(regions) > 1 and not self._records[target.series].adds_up:
                causes[None] = "would be a sum of shares"
        offered = task.values("location").allowed
        if left_out := [
            f"{code} {causes[region]}"
            for code, region in self.locations.items()
            if region in causes and code in offered
        ]:
            message = f"{self.hub.file}: in the round from {self.hub.origin}, {target.name} leaves out some locations"
            warn(f"{message}: {listed(left_out, 6)}")
        codes = [code for code, region in self.locations.items() if region in (*regions, None) and region not in causes]
        return self._labels(task, "location", codes, "add regions, or give --location CODE or CODE=REGION")

    def _bands(self, task: ModelTask, target: HubTarget, series: xr.DataArray) -> dict[Label | None, list[int]]:
        """Return the age bands to write, each with the indices of the groups that sum to it."""
        offered: Sequence[Label | None] = task.values(self.age_column).allowed
        indices = {band: summands(band, series, self.results) for band in offered or [None]}
        if not self._records[target.series].adds_up:
            indices = {band: groups if len(groups) == 1 else [] for band, groups in indices.items()}
        if not offered and not indices[None]:
            raise InputError(
                f"{target.name} is of everyone, and {target.series} is of some groups; name another series"
            )
        groups = listed(series["group"].values, 12) if "group" in series.dims else "one total"
        to_change = "an observation `bands`" if target.series in self.spec.observations else "the study groups"
        cure = f"{target.series} has {groups}; give {to_change} that sum to these"
        bands = self._labels(task, self.age_column, [band for band in indices if indices[band]], cure)
        return {band: indices[band] for band in bands}

    def _weeks(self, task: ModelTask, form: Form, end_dates: EndDates, available: list[int]) -> list[int]:
        """Return the horizons to write, or to seek a peak in, and record those that the study does not reach."""
        if form == Form.AT_ORIGIN:
            if not available:
                self._missing.append(f"the origin date: the study must have an output on {self.hub.origin}")
            return available
        if form.is_peak:
            weeks = needed = self._season() or available
        else:
            allowed, needed = self._horizons(task, end_dates)
            weeks = [week for week in allowed if week in available]
            if not (needed or weeks):
                needed = allowed[:1]
            if form == Form.CUMULATIVE:  # which is summed from horizon 1
                needed = [*needed, 1]
            if form == Form.CHANGE:
                weeks, needed = self._weeks_of_change(allowed, weeks, needed)
        lacking = sorted(set(needed) - set(available))
        if lacking:
            calendar = self.hub.calendar
            span = f"from {calendar.first_day(min(needed))} to {calendar.last_day(max(needed)) + _DAY}"
            cure = ENDS_EARLY if self.results.attrs.get("ends_early") else f"the study must run {span}"
            self._missing.append(f"horizon {listed(map(str, lacking), 6)}: {cure}")
        return weeks

    def _weeks_of_change(self, allowed: list[int], weeks: list[int], needed: list[int]) -> tuple[list[int], list[int]]:
        """Return those of `weeks` that have limits for a change's categories, and the horizons that are then needed.

        `allowed` and `needed` are the task's horizons. A change also needs the week from which it is measured.
        """
        with_limits = list(self.choices.change_limits.by_horizon)
        if extra := [str(week) for week in with_limits if week not in allowed]:
            raise InputError(f"{self.hub.file}: has no change at horizon {listed(extra)}; remove its --change-limits")
        if lacking := [str(week) for week in needed if week not in with_limits]:
            self._missing.append(f"the limits of the categories at horizon {listed(lacking)}: give --change-limits")
        return [week for week in weeks if week in with_limits], [*needed, BASELINE_WEEK]

    def _season(self) -> list[int]:
        """Return the horizons in which a peak is sought: the weeks that the hub has as ids, or else all ahead."""
        outputs = [output for task in self.hub.tasks for output in task.output_type.values()]
        dates = dates_among(label for output in outputs for label in output.output_type_id.allowed)
        if dates:
            return sorted(set(self.hub.calendar.horizons(dates).tolist()))
        return [horizon for horizon in as_horizons(self.hub.allowed("horizon")) if horizon > 0]

    def _horizons(self, task: ModelTask, end_dates: EndDates) -> tuple[list[int], list[int]]:
        """Return the horizons that a task allows, and those that it requires. Each must end on one of its dates."""
        calendar = self.hub.calendar
        horizons = task.values("horizon")
        allowed = as_horizons(horizons.allowed)
        needed = as_horizons(horizons.needed)
        for column, labels in end_dates.items():
            if not labels:
                continue
            if not horizons.allowed:  # the dates alone name the weeks
                needed = calendar.horizons(list(map(as_date, task.values(column).needed))).tolist()
                allowed = [week for week in calendar.horizons(list(labels)).tolist() if week >= 0 or week in needed]
            allowed = [week for week in allowed if calendar.last_day(week) in labels]
        off_the_dates = [week for week in needed if week not in allowed]
        if not needed and not allowed:
            off_the_dates = [0]  # as an example, since no week fits
        if off_the_dates:
            last_days = listed([calendar.last_day(week) for week in off_the_dates], 3)
            self._missing.append(f"weeks that end on its dates, as {last_days} does not: see --week-ending")
        return allowed, needed

    def _constants(self, task: ModelTask, metadata: TargetMetadata) -> dict[str, Label | None]:
        """Return the label of each column that is the same in all of a target's rows, and record any left open."""
        varying = (self.scenario_column, self.age_column, "location", "horizon", *END_DATES)
        origins = task.values(self.hub.origin_column).allowed
        origin = next((label for label in origins if as_date(label) == self.hub.origin), None)
        settled = {self.hub.origin_column: origin}
        settled.update((metadata.target_keys or {}).items())
        constants = {}
        for column in self.hub.columns:
            if column in varying:
                continue
            values = task.values(column)
            given = self.choices.columns.get(column)
            fitting = [label for label in values.allowed if given is None or given.lower() == str(label).lower()]
            if column in settled or not values.allowed:
                constants[column] = settled.get(column)
            elif len(values.needed) > 1:
                self._missing.append(f"{column} {listed(map(str, values.needed), 6)}: a study has no such dimension")
            elif len(fitting) == 1 or (values.needed and given is None):
                constants[column] = (values.needed or fitting)[0]
            else:
                options = listed(map(str, values.allowed), 6)
                self._missing.append(f"{column}: give --column {column}=VALUE, of {options}")
        return constants
