"""What to write for a round, checked against all that the hub requires before any number is read."""

import datetime
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import xarray as xr

from ensemble.analysis.hubs import matching
from ensemble.analysis.hubs.matching import Target
from ensemble.analysis.hubs.tasks import Label, OutputType, Round, TargetNote, Task, as_date, horizons, saturday
from ensemble.analysis.selection import series_of, study_of
from ensemble.errors import InputError, listed, unknown
from ensemble.study import names

_DAY = datetime.timedelta(1)
END_DATES = ("target_end_date", "target_date")


@dataclass(frozen=True)
class Choices:
    """The user's."""

    targets: Mapping[str, str]
    scenarios: Mapping[str, str]
    regions: Mapping[str, str]
    total: str | None
    columns: Mapping[str, str]
    output_types: Sequence[str]
    samples: int | None


@dataclass(frozen=True)
class Item:
    """One target of one task."""

    target: Target
    scenarios: list[Label | None]
    locations: list[Label | None]
    bands: dict[Label | None, list[int]]  # with the groups that each sums
    weeks: list[int]  # by horizon: those that are written, or in which the peak is sought
    fixed: dict[str, Label | None]  # the columns that have one value
    kinds: dict[str, OutputType]


class Plan:
    def __init__(self, hub: Round, results: xr.Dataset, choices: Choices, members: int) -> None:
        self.hub, self.results, self.choices, self.members = hub, results, choices, members
        self.scenario_column, self.age_column = hub.column("scenario_id", "scenario"), hub.column("age_group")
        self.scenarios = matching.scenarios(hub, results, choices.scenarios)
        self.locations = matching.locations(hub, results, choices.regions, choices.total)
        targets, offered = matching.targets(hub, choices.targets), {k for task in hub.tasks for k in task.output_type}
        for kind in (kind for kind in choices.output_types if kind not in offered):
            raise InputError(f"{hub.file}: {unknown('output type', kind, sorted(offered))}")
        for column in (column for column in choices.columns if column not in hub.columns):
            raise InputError(f"{hub.file}: {unknown('column', column, hub.columns)}")
        self.series = {name: self._weekly(name) for name in dict.fromkeys(choices.targets.values())}
        self._missing: list[str] = []
        self.items: list[Item] = []
        for task, note in ((own, note) for own in hub.tasks for note in own.target_metadata):
            if note.target_id in targets:
                self.items += self._item(task, note, targets[note.target_id])
            elif task.needs(note):
                self._missing.append(f'the target {note.target_id}: give --series "{note.target_id}=SERIES"')
        if self._missing or not self.items:
            lines = dict.fromkeys(self._missing or ['a target that can be written: give --series "TARGET=SERIES"'])
            raise InputError(f"{hub.file}: the round from {hub.origin} also needs" + "".join(f"\n- {x}" for x in lines))

    def _weekly(self, name: str) -> xr.DataArray:
        """With `time` as the horizon."""
        spec, apart = study_of(self.results).spec, any(self.locations.values())
        weeks = series_of(self.results.assign_attrs(by_region=True) if apart else self.results, name, True, True)
        if name in names.ungrouped(spec):
            raise InputError(f"{name} counts no people, so it cannot be summed for a hub")
        return weeks.assign_coords(time=horizons(weeks["date"].values, self.hub.origin)).drop_vars("date").rename(name)

    def samples(self, kind: OutputType) -> int:
        return self.choices.samples or min(self.members, kind.output_type_id_params.max_samples_per_task)

    def _kept(self, task: Task, column: str | None, have: Sequence[Label | None], cure: str) -> list[Label | None]:
        values = task.values(column)
        if lacking := [str(value) for value in values.needed if value not in have]:
            self._missing.append(f"{column} {listed(lacking, 8)}: {cure}")
        kept: list[Label | None] = [value for value in have if value in values.allowed] if values.allowed else [None]
        if not kept and not lacking and any(kind.needed for kind in task.output_type.values()):
            self._missing.append(f"some {column} of {listed(map(str, values.allowed), 8)}: {cure}")
        return kept

    def _item(self, task: Task, note: TargetNote, target: Target) -> Iterator[Item]:
        kinds, series = dict(self._kinds(task, target)), self.series[target.series]
        if not kinds:
            return
        if note.time_unit not in (None, "week"):
            raise InputError(f"{self.hub.file}: {target.name} is by the {note.time_unit}, and only weeks are written")
        spec = study_of(self.results).spec
        counted = spec.observations[target.series].series if target.series in spec.observations else target.series
        if target.counts_events and not names.is_flow(counted, spec):
            raise InputError(
                f"{target.name} counts new events, and {target.series} counts people; name a series of those"
            )
        ours = listed(self.results["scenario"].values, 6)
        scenarios = self._kept(
            task, self.scenario_column, list(self.scenarios), f"give --scenario-id ID=NAME, of {ours}"
        )
        regions = series["region"].values.tolist() if "region" in series.dims else []
        if target.series in spec.observations:
            regions = [label for label in regions if label in names.observed_regions(target.series, spec)]
        there = [code for code, region in self.locations.items() if region is None or region in regions]
        if target.series in spec.observations and names.observed_regions(target.series, spec) != spec.regions:
            there = [code for code in there if self.locations[code]]
        places = self._kept(task, "location", there, "add regions, or give --location CODE or CODE=REGION")
        offered: Sequence[Label | None] = task.values(self.age_column).allowed
        sums = {band: matching.columns_of(band, series, self.results) for band in offered or [None]}
        groups = listed(series["group"].values, 12) if "group" in series.dims else "one total"
        owner = "an observation `bands`" if target.series in spec.observations else "the study groups"
        cure = f"{target.series} has {groups}; give {owner} that sum to these"
        bands = self._kept(task, self.age_column, [band for band in sums if sums[band]], cure)
        if bands == [None] and not sums[None]:
            raise InputError(
                f"{target.name} is of everyone, and {target.series} is of some groups; name another series"
            )
        weeks = self._weeks(task, target, series["time"].values.tolist())
        fixed = dict(self._fixed(task, note))
        yield Item(target, scenarios, places, {b: sums[b] or [] for b in bands}, weeks, fixed, kinds)

    def _kinds(self, task: Task, target: Target) -> Iterator[tuple[str, OutputType]]:
        for name, kind in task.output_type.items():
            ids, limits = kind.output_type_id.allowed, kind.output_type_id_params
            can = name in ("sample", "mean", "median") or (name != "pmf" and str not in map(type, ids))
            if target.form == "peak time":
                can = name in ("cdf", "pmf") and all(map(as_date, ids))
            asked = not self.choices.output_types or name in self.choices.output_types
            if kind.needed and not (can and asked):
                cure = "add it to --output-type" if can else "that is not among the forms that can be written"
                self._missing.append(f"{target.name} as {name}: {cure}")
            low, high = limits.min_samples_per_task, limits.max_samples_per_task
            if name == "sample" and not low <= self.samples(kind) <= min(high, self.members):
                if asked and (kind.needed or self.choices.samples):
                    cure = f"{self.members:,} members are solved; see tsi status, design.members and --samples"
                    self._missing.append(f"{low:,} to {high:,} samples: {cure}")
            elif can and asked:
                yield name, kind

    def _weeks(self, task: Task, target: Target, have: list[int]) -> list[int]:
        origin, values = self.hub.origin, task.values("horizon")
        if target.form.startswith("peak"):
            ids = [
                label
                for own in self.hub.tasks
                for kind in own.output_type.values()
                for label in kind.output_type_id.allowed
            ]
            season = horizons([date for label in ids if (date := as_date(label))], origin).tolist()
            weeks = needed = sorted(set(season)) or [int(h) for h in self.hub.allowed("horizon") if int(h) > 0] or have
        else:
            weeks, needed = [int(h) for h in values.allowed if int(h) in have], [int(h) for h in values.needed]
            needed = needed or [int(h) for h in values.allowed[:1] * (not weeks)]
            needed += [1] * (target.form == "cumulative")
            if not values.allowed:
                raise InputError(f"{self.hub.file}: {target.name} has no horizons, and only weeks are written")
        if lacking := sorted(set(needed) - set(have)):
            span = f"from {saturday(min(needed) - 1, origin) + _DAY} to {saturday(max(needed), origin) + _DAY}"
            self._missing.append(f"horizon {listed(map(str, lacking), 6)}: the study must run {span}")
        return weeks

    def _fixed(self, task: Task, note: TargetNote) -> Iterator[tuple[str, Label | None]]:
        varying = (self.scenario_column, self.age_column, "location", "horizon", *END_DATES)
        settled: dict[str | None, Label] = {
            self.hub.origin_column: str(self.hub.origin),
        }
        settled.update((note.target_keys or {}).items())
        for column in (column for column in self.hub.columns if column not in varying):
            values, given = task.values(column), self.choices.columns.get(column)
            fitting = [value for value in values.allowed if given in (None, str(value))]
            if column in settled or not values.allowed:
                yield column, settled.get(column)
            elif len(values.needed) > 1:
                self._missing.append(f"{column} {listed(map(str, values.needed), 6)}: a study has no such dimension")
            elif len(fitting) == 1 or (values.needed and given is None):
                yield column, (values.needed or fitting)[0]
            else:
                self._missing.append(
                    f"{column}: give --column {column}=VALUE, of {listed(map(str, values.allowed), 6)}"
                )
