"""The rows of a planned submission. Groups, regions and weeks are summed within each member, before any quantile."""

import string
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import pyarrow
import xarray as xr

from ensemble.analysis.hubs.bands import groups_in
from ensemble.analysis.hubs.calendar import as_date
from ensemble.analysis.hubs.plan import PROBABILITY_TYPES, PlannedTarget, SubmissionPlan
from ensemble.analysis.hubs.reported import latest_trials, settled_weeks
from ensemble.analysis.hubs.targets import BASELINE_WEEK, CATEGORIES, Form
from ensemble.analysis.hubs.tasks import INTEGER_LIMIT, Label, OutputType
from ensemble.analysis.selection import draws_of, people_of
from ensemble.analysis.slabs import BUDGET, VALUE_BYTES, Array, slabs
from ensemble.errors import InputError

_DTYPES = {"character": "string", "double": "Float64", "integer": "Int32", "Date": pd.ArrowDtype(pyarrow.date32())}
TaskIds = dict[Any, Label | None]  # the labels of one quantity that is forecast, by the hub's columns
_NOBODY = 1e-200  # divides in place of the people of an empty band
_CLIPPED_SHARE = 1e-5  # a value may pass the hub's bounds by this share of the largest, and is then clipped


def _in_form(weekly: Array, planned: PlannedTarget, first_horizon: int) -> Array:
    """Return what a target takes from values (member, week, band): its weeks, their running sums or their peak.

    The values start at `first_horizon`. A peak's size or horizon is (member, band).
    """
    if planned.form == Form.CUMULATIVE:
        is_ahead = first_horizon + np.arange(weekly.shape[1]) > 0
        weekly = np.cumsum(weekly * is_ahead[:, None], axis=1)
    weekly = weekly[:, np.array(planned.weeks) - first_horizon]
    if planned.form == Form.PEAK_SIZE:
        return weekly.max(axis=1)
    if planned.form == Form.PEAK_TIME:
        return np.array(planned.weeks, float)[weekly.argmax(axis=1)]
    return weekly


class Rows:
    """The tables of a submission, one for each target, scenario, location and output type."""

    def __init__(self, plan: SubmissionPlan, paired: np.ndarray) -> None:
        """Prepare to write the members that `paired` marks as solved in every scenario."""
        self.plan = plan
        self.paired = paired
        results = plan.results
        self.draws = draws_of(results)[paired]
        self.replicates = results["replicate"].values[paired] if "replicate" in results.coords else 0 * self.draws
        self.sample_order = np.argsort(self.replicates, kind="stable")  # so that few samples still have many draws
        self._compound_numbers: dict[tuple[Any, ...], int] = {}  # by the labels in the hub's compound columns
        self._written: set[tuple[Any, ...]] = set()  # since two tasks may ask for the same rows

    def __iter__(self) -> Iterator[pd.DataFrame]:
        for (name, at_origin), series in self.plan.series.items():
            of_series = [
                planned
                for planned in self.plan.targets
                if planned.target.series == name and (planned.form == Form.AT_ORIGIN) == at_origin
            ]
            targets = [planned for planned in of_series if planned.bands and planned.weeks]
            for scenario_id, scenario in self.plan.scenarios.items():
                for code, values in self._by_location(series.sel(scenario=scenario), targets):
                    for planned in targets:
                        if scenario_id in planned.scenarios and code in planned.locations:
                            yield from self._frames(planned, scenario_id, code, values, int(series["time"][0]))

    def _by_location(self, series: xr.DataArray, targets: list[PlannedTarget]) -> Iterator[tuple[Label | None, Array]]:
        """Yield each location's code and values (member, week, group), reading as many regions at a time as fit."""

        def read(part: xr.DataArray) -> Array:
            return np.concatenate(list(slabs(part, self.paired))).reshape(-1, *part.shape[1:])

        if "group" not in series.dims:
            series = series.expand_dims("group", -1)
        wanted = {code for planned in targets for code in planned.locations}
        regions = {code: region for code, region in self.plan.locations.items() if code in wanted}
        for code, region in regions.items():
            if region is None:
                yield code, read(series.sum("region", skipna=False) if "region" in series.dims else series)
        codes = [code for code, region in regions.items() if region is not None]
        step = max(BUDGET * series.sizes.get("region", 1) // (VALUE_BYTES * series.size), 1)
        for first in range(0, len(codes), step):
            batch = codes[first : first + step]
            values = read(series.sel(region=[regions[code] for code in batch]))
            for i, code in enumerate(batch):
                yield code, values[:, :, i]

    def _people(self, planned: PlannedTarget, scenario: Label | None, code: Label | None) -> Array:
        """Return the people in each of a target's bands, in the scenario and location that the hub's labels name."""
        people = people_of(self.plan.results, self.plan.scenarios[scenario])
        region = self.plan.locations[code]
        by_group = people.sum("region") if region is None else people.sel(region=region)
        labels = by_group["group"].values.tolist()
        return np.array(
            [by_group.sel(group=sorted(groups_in(str(band or "all"), labels))).sum() for band in planned.bands]
        )

    def _trials(self, planned: PlannedTarget, code: Label | None) -> Array:
        """Return the trials in each of a target's bands at a location, or ones for a backtest, which holds shares."""
        plan, region = self.plan, self.plan.locations[code]
        if plan.results.attrs.get("is_forecast"):
            is_sum = region is None and "region" in plan.series[planned.target.series, False].dims
            if is_sum or any(len(groups) > 1 for groups in planned.bands.values()):
                raise InputError(
                    f"{planned.target.name} is a share, and a backtest's cannot be summed; observe the sum"
                )
            return np.ones(len(planned.bands))
        trials = latest_trials(plan.spec, planned.target.series, region)
        return np.array([trials[groups].sum() for groups in planned.bands.values()])

    def _in_units(
        self, planned: PlannedTarget, scenario: Label | None, code: Label | None, counts: Array, first_horizon: int
    ) -> Array:
        """Return a target's values (member, ...) in its form and units, from counts (member, week, band).

        The counts start at `first_horizon`. The values of a change are indices of `CATEGORIES`.
        """
        worth_of_one = np.ones(1)
        if planned.per_people:
            worth_of_one = planned.per_people / np.maximum(self._people(planned, scenario, code), _NOBODY)
        elif planned.is_of_trials:
            worth_of_one = 1 / np.maximum(self._trials(planned, code), _NOBODY)
        if planned.form != Form.CHANGE:
            return _in_form(counts * worth_of_one, planned, first_horizon)
        changes = _in_form(counts, planned, first_horizon) - counts[:, [BASELINE_WEEK - first_horizon]]
        return self.plan.choices.change_limits.categories(changes, planned.weeks, worth_of_one)

    def _task_ids(
        self, planned: PlannedTarget, scenario: Label | None, code: Label | None, week: int | None, band: Label | None
    ) -> TaskIds:
        """Return the task ids of a target's rows in one scenario, location, horizon and age band."""
        plan = self.plan
        last_day = None if week is None else plan.hub.calendar.last_day(week)
        task_ids: TaskIds = dict(planned.constants)
        for column, labels in planned.end_dates.items():
            task_ids[column] = labels.get(last_day) if last_day else None
        horizon = week if planned.has_horizons else None
        return task_ids | {plan.scenario_column: scenario, "location": code, plan.age_column: band, "horizon": horizon}

    def _frames(
        self, planned: PlannedTarget, scenario: Label | None, code: Label | None, by_group: Array, first_horizon: int
    ) -> Iterator[pd.DataFrame]:
        """Yield a target's rows for each output type, from one location's series (member, week, group).

        The series starts at `first_horizon`. The peak of an observation takes the weeks that are in as reported.
        """
        hub = self.plan.hub
        if planned.form.is_peak and planned.target.series in self.plan.spec.observations and not planned.is_of_trials:
            horizons = range(first_horizon, first_horizon + by_group.shape[1])
            region = self.plan.locations[code]
            settled = settled_weeks(self.plan.spec, planned.target.series, hub.calendar, region, horizons)
            by_group = np.where(np.isnan(settled), by_group, settled)
        by_band = np.stack([by_group[..., groups].sum(axis=-1) for groups in planned.bands.values()], axis=-1)
        values = self._in_units(planned, scenario, code, by_band, first_horizon).reshape(len(by_band), -1)
        has_weeks = planned.form in (Form.WEEKLY, Form.CUMULATIVE, Form.CHANGE)
        weeks: list[int | None] = list(planned.weeks) if has_weeks else [None]
        task_ids = [self._task_ids(planned, scenario, code, week, band) for week in weeks for band in planned.bands]
        table = pd.DataFrame({name: _typed([row[name] for row in task_ids], hub.types[name]) for name in hub.columns})
        for name, output in planned.output_types.items():
            ids, statistics = self._statistics(name, output, planned.form, values)
            count = len(statistics)
            frame = table.iloc[np.tile(np.arange(len(task_ids)), count)].reset_index(drop=True)
            frame["output_type"] = pd.array([name], "string").repeat(len(frame))
            row_ids = self._sample_ids(output, task_ids, count) if name == "sample" else np.repeat(ids, len(task_ids))
            frame["output_type_id"] = _typed(row_ids, hub.types["output_type_id"])
            frame["value"] = self._values(statistics.ravel(), name, output, planned)
            if self.plan.choices.run_columns:
                for column, numbers in (("run_grouping", self.draws), ("stochastic_run", self.replicates)):
                    chosen = numbers[self.sample_order[:count]] + 1 if name == "sample" else np.full(count, None)
                    frame[column] = pd.array(chosen, "Int32").repeat(len(task_ids))
            yield frame[self._are_new(name, ids, task_ids, count)]

    def _are_new(self, name: str, ids: Any, task_ids: list[TaskIds], count: int) -> np.ndarray:
        """Return which rows (id, quantity) of the output type `name` no other task has written, and remember them.

        The result is flat, for `count` ids or samples. A quantity's samples are all new, or none is.
        """
        quantities = [tuple(row[column] for column in self.plan.hub.columns) for row in task_ids]
        keys = [(name, output_id, quantity) for output_id in ids for quantity in quantities]
        are_new = np.array([key not in self._written for key in keys])
        self._written.update(keys)
        return np.tile(are_new, count // len(ids))

    def _statistics(self, name: str, output: OutputType, form: Form, values: Array) -> tuple[np.ndarray, Array]:
        """Return the ids of the output type `name` and its values (id, quantity), from values (member, quantity).

        Samples have a row of values each, but share one empty id.
        """
        no_id = np.array([None])
        if name == "sample":
            return no_id, values[self.sample_order[: self.plan.sample_count(output)]]
        if name == "mean":
            return no_id, np.mean(values, axis=0, keepdims=True)
        if name == "median":
            return no_id, np.median(values, axis=0, keepdims=True)
        ids = np.array(output.output_type_id.allowed, object)
        if name == "quantile":
            return ids, np.quantile(values, ids.astype(float), axis=0)
        if form == Form.PEAK_TIME:
            points = self.plan.hub.calendar.horizons(list(map(as_date, ids)))
        else:
            points = np.array(list(map(CATEGORIES.index, ids))) if form == Form.CHANGE else ids.astype(float)
        compare = np.less_equal if name == "cdf" else np.equal
        return ids, np.array([compare(values, point).mean(axis=0) for point in points])

    def _sample_ids(self, output: OutputType, task_ids: list[TaskIds], count: int) -> np.ndarray:
        """Return the ids (sample, quantity), flat, of `count` samples of the quantities with these task ids.

        A member's rows share an id if they agree in the columns of the hub's `compound_taskid_set`.
        """
        if self.plan.choices.empty_sample_id:
            return np.full(count * len(task_ids), None)
        if listed_ids := output.output_type_id.allowed:
            return np.array(listed_ids[:count], object).repeat(len(task_ids))
        compound_columns = output.output_type_id_params.compound_taskid_set or ()
        compounds = []
        for row in task_ids:
            labels = tuple(map(row.get, compound_columns))
            compounds.append(self._compound_numbers.setdefault(labels, len(self._compound_numbers)))
        sampled = [planned.output_types["sample"] for planned in self.plan.targets if "sample" in planned.output_types]
        ids_per_compound = max(map(self.plan.sample_count, sampled))
        numbers = (np.arange(1, count + 1)[:, None] + ids_per_compound * np.array(compounds)).ravel()
        length = output.output_type_id_params.max_length
        if length and len(str(numbers.max())) > length:
            return np.array([_short_id(number, length) for number in numbers.tolist()], object)
        return numbers

    def _values(self, values: Array, name: str, output: OutputType, planned: PlannedTarget) -> Any:
        """Return values of the output type `name` as the hub takes them: within its bounds, rounded and of its type."""
        bounds = output.value
        clipped = values.clip(bounds.minimum, bounds.maximum)
        if abs(clipped - values).max() > _CLIPPED_SHARE * abs(values).max():
            span = f"from {bounds.minimum:g} to {bounds.maximum:g}, and {planned.target.series} is not"
            raise InputError(f"{self.plan.hub.file}: {planned.target.name} must be {span}; name another series")
        is_count = (
            name not in PROBABILITY_TYPES and bounds.maximum > 1 and not (planned.target.is_ratio or planned.per_people)
        )
        rounded = clipped
        if bounds.type == "integer":
            rounded = clipped.round()
        elif is_count and self.plan.choices.decimals is not None:
            rounded = clipped.round(self.plan.choices.decimals)
        rounded = rounded + 0.0  # turns -0 into 0
        if self.plan.hub.types["value"] != "integer":
            return rounded
        if abs(rounded).max() >= INTEGER_LIMIT:
            raise InputError(f"{self.plan.hub.file}: {planned.target.name} does not fit the hub's 32-bit integers")
        return rounded.astype(np.int32)


def _short_id(number: int, length: int) -> str:
    """Write a sample's number in at most `length` characters, if it can be: in digits, or else from a letter on."""
    if number < 10**length:
        return str(number)
    symbols = string.digits + string.ascii_letters
    rest = number - 10**length
    text = ""
    for _ in range(length - 1):
        rest, symbol = divmod(rest, len(symbols))
        text = symbols[symbol] + text
    return (string.ascii_letters[rest] if rest < len(string.ascii_letters) else f"z{rest}") + text


def _typed(values: Any, hub_type: str) -> Any:
    """Return labels as a column of one of the hubs' types, converting each distinct label once."""
    if hub_type == "Date":
        return pd.array([as_date(value) for value in values], _DTYPES["Date"])
    codes, distinct = pd.factorize(np.asarray(values, object if isinstance(values, list) else None))
    labels = list(distinct)
    if hub_type not in ("double", "integer"):
        labels = [str(label).lower() if isinstance(label, bool) else str(label) for label in labels]
    return pd.array(labels, _DTYPES.get(hub_type, "string")).take(codes, allow_fill=True)
