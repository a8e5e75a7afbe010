"""The record of each series and each metric that a study can give: what it is, its dimensions, and how it adds up."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import wraps
from typing import TypeVar
from weakref import WeakKeyDictionary

from ensemble.study import names
from ensemble.study.sections.observations import Observation
from ensemble.study.sections.settings import Metric
from ensemble.study.spec import SUSCEPTIBLE, Spec
from ensemble.study.values.expressions import Expression

T = TypeVar("T")
_COORDINATES = ("scenario", "member", "time", "date", "group", "tau", "parameter", "metric")
BASIC_SERIES = ("susceptible", "infected", "removed", "protected", "infections")
_ARRAYS = (*BASIC_SERIES, "density", "parameters", "summary", "status")


class Kind(Enum):
    """What the values of a series or a metric are."""

    PEOPLE = auto()  # those who are somewhere at one time
    EVENTS = auto()  # what happened during some days
    SHARE = auto()  # a part of a whole, so that of several regions it is a weighted mean
    LEVEL = auto()  # such as R, which cannot be had for several regions from that of each
    DAY = auto()  # of the study
    DURATION = auto()  # in days


@dataclass(frozen=True)
class SeriesRecord:
    """What a series is."""

    kind: Kind
    dims: tuple[str, ...]  # that come after time
    spans_days: bool = False  # whether a value is of the days up to its time, and so is dated by the last of them
    counted: str | None = None  # the compartment or class whose people or entries it counts, or else its own name
    source: str | None = None  # where it counts only those who were infected from one class
    strain: str | None = None  # where it counts only those of one strain
    is_default: bool = True  # whether a run has it without being asked
    observation: Observation | None = None  # where it is one
    meaning: str | None = None
    is_signal: bool = False  # whether each person counts for a curve's value, in a unit that only the user knows

    @property
    def adds_up(self) -> bool:
        """Whether the series' value for several groups or regions is the sum of theirs."""
        return self.kind in (Kind.PEOPLE, Kind.EVENTS)

    @property
    def unit(self) -> str | None:
        return "people" if self.adds_up and not self.is_signal else None

    @property
    def is_since_previous_output(self) -> bool:
        """Whether the series counts the events between outputs, and so adds up over time. An observation does not."""
        return self.kind is Kind.EVENTS and self.observation is None


@dataclass(frozen=True)
class MetricRecord:
    """What a metric is."""

    kind: Kind
    take: str | None = None  # what is taken from a series, as a user's metric would say it
    adds_over_regions: bool = False
    is_built_in: bool = True


def _once_for_each_spec(work_out: Callable[[Spec], T]) -> Callable[[Spec], T]:
    """Have a function of a study remember its result for as long as that study's `Spec` lives."""
    known: WeakKeyDictionary[Spec, T] = WeakKeyDictionary()

    @wraps(work_out)
    def remembered(spec: Spec) -> T:
        if spec not in known:
            known[spec] = work_out(spec)
        return known[spec]

    return remembered


class _Counts:
    """The records of the series that count people by group."""

    def __init__(self, spec: Spec) -> None:
        self._spec = spec
        self._dims = (*_region_dim(spec), "group")

    def _people(self, name: str) -> dict[str, SeriesRecord]:
        """Return the record, by its name, of the series of the people who are in a compartment or class."""
        return {name: SeriesRecord(Kind.PEOPLE, self._dims, counted=name)}

    def _events(self, name: str, counted: str, meaning: str | None = None) -> dict[str, SeriesRecord]:
        """Return the record, by its name, of a series of the entries into `counted` since the previous output."""
        return {name: SeriesRecord(Kind.EVENTS, self._dims, spans_days=True, counted=counted, meaning=meaning)}

    def _infections(self) -> dict[str, SeriesRecord]:
        return self._events("infections", "infections", "new infections since the previous output time")

    def _of_compartments(self) -> dict[str, SeriesRecord]:
        records: dict[str, SeriesRecord] = {}
        for name in names.compartments(self._spec):
            records |= self._people(name) | self._events(f"{name}_new", name)
        for name in names.signals(self._spec):
            records[name] = SeriesRecord(Kind.PEOPLE, self._dims, counted=name, is_signal=True)
        return records

    def parts(self) -> dict[str, SeriesRecord]:
        """Return the series that count only those infected from one class, or by one strain, or both."""
        spec = self._spec
        wholes = self._infections() | self._people("infected") | self._of_compartments()
        if spec.demography:  # the removed age together, wherever they came from
            together = [name for name in names.final_stages(spec) if spec.stages[name].mixes]
            wholes = {name: record for name, record in wholes.items() if name not in together}
        by_class = {
            f"{name}_from_{source}": replace(record, source=source)
            for source in ([SUSCEPTIBLE, *spec.immunity] if spec.immunity else [])
            for name, record in wholes.items()
        }
        for name in spec.immunity:
            wholes |= self._events(f"{name}_new", name)
        if not spec.demography:
            wholes |= self._people("removed")
        by_strain = {
            f"{name}_of_{strain}": replace(record, strain=strain)
            for strain in spec.strains
            for name, record in (wholes | by_class).items()
        }
        return {name: replace(part, is_default=False, meaning=None) for name, part in (by_class | by_strain).items()}

    def all(self) -> dict[str, SeriesRecord]:
        """Return the record of every series by group: first a run's default ones, then those to be asked for."""
        spec, parts = self._spec, self.parts()

        def by_default(name: str) -> dict[str, SeriesRecord]:
            return {name: replace(parts.pop(name), is_default=True)}

        records = self._people(SUSCEPTIBLE) | self._people("infected") | self._people("removed")
        if any(measure.protects_outright for measure in spec.interventions.values()):
            records |= self._people("protected")
        records |= self._infections() | self._of_compartments()
        for name in spec.immunity:
            records |= self._people(name) | self._events(f"{name}_new", name) | by_default(f"infections_from_{name}")
        for name in names.finders(spec):
            records |= self._events(f"{name}_new", name, "the infected who were found since the previous output time")
        for name in spec.strains:
            records |= by_default(f"infections_of_{name}")
        if spec.demography:
            records |= self._people(names.POPULATION)
            records |= self._events(names.BIRTHS, names.BIRTHS) | self._events(names.OTHER_DEATHS, names.OTHER_DEATHS)
        return records | parts


def _region_dim(spec: Spec) -> tuple[str, ...]:
    return ("region",) if spec.regions else ()


def _of_observation(name: str, observed: SeriesRecord | None, spec: Spec) -> SeriesRecord:
    """Return an observation's record. `observed` is that of the series that it observes, or None if that is unknown."""
    observation = spec.observations[name]
    kind = observed.kind if observed else Kind.PEOPLE
    if observation.among and not observation.family.has_trials:
        kind = Kind.SHARE
    regions = () if observation.is_summed else _region_dim(spec)
    bands = (f"{name}_group",) if observation.bands else ()
    return SeriesRecord(kind, regions + bands, bool(observed and observed.spans_days), observation=observation)


@_once_for_each_spec
def series(spec: Spec) -> dict[str, SeriesRecord]:
    """Return the record of every series that `output.series` may name."""
    records = _Counts(spec).all()
    regions = _region_dim(spec)
    records["r_effective"] = SeriesRecord(Kind.LEVEL, regions, meaning="instantaneous reproduction number")
    records |= {f"r_effective_of_{name}": SeriesRecord(Kind.LEVEL, regions, strain=name) for name in spec.strains}
    records |= {f"{name}_active": SeriesRecord(Kind.SHARE, regions) for name in names.triggered(spec)}
    return records | {
        name: _of_observation(name, records.get(observation.series), spec)
        for name, observation in spec.observations.items()
    }


def parts(spec: Spec) -> set[str]:
    """Return the names of the series that count only those infected from one class, or by one strain, or both."""
    return set(_Counts(spec).parts())


def counts_events(name: str, spec: Spec) -> bool:
    """Return whether a series of the model counts events since the previous output, and not people at a time."""
    return name in series(spec) and series(spec)[name].is_since_previous_output


def countable(spec: Spec) -> list[str]:
    """Return every series that counts people by group, including those that must be asked for."""
    return [name for name, record in series(spec).items() if record.counted]


def group_series(spec: Spec) -> list[str]:
    """Return the series by group that a run has: the default ones, and those that `output.series` adds."""
    records = series(spec)
    by_default = [name for name, record in records.items() if record.counted and record.is_default]
    return [*by_default, *(name for name in spec.output.series or () if not records[name].is_default)]


def reproduction_numbers(spec: Spec) -> list[str]:
    """Return the name of R(t), and then those of each strain's."""
    return [name for name, record in series(spec).items() if record.kind is Kind.LEVEL]


def switches(spec: Spec) -> list[str]:
    """Return the series that say whether a trigger has its intervention in force."""
    return [name for name, record in series(spec).items() if record.kind is Kind.SHARE and not record.observation]


def all_series(spec: Spec) -> list[str]:
    """Return every series that a run can give as the study stands."""
    return [*group_series(spec), *(name for name, record in series(spec).items() if not record.counted)]


def kept_series(spec: Spec) -> list[str]:
    """Return the series that a run keeps in its results."""
    return [name for name in all_series(spec) if spec.output.series is None or name in spec.output.series]


def summed_up(spec: Spec) -> dict[str, str | None]:
    """Return each series whose peak is a metric, with that of its entries, if it has any, whose total is one."""
    entries = {name: f"{name}_new" for name in names.compartments(spec)}
    return {"infected": "infections", **entries, **dict.fromkeys(names.signals(spec))}


def metric_series(spec: Spec) -> list[str]:
    """Return the series whose totals and peaks are the metrics, and those that show whether a strain died out."""
    of_compartments = [series for name in names.compartments(spec) for series in (name, f"{name}_new")]
    of_strains = [f"infected_of_{name}" for name in spec.strains]
    return ["infections", "infected", *of_compartments, *names.signals(spec), *of_strains]


def _of_users_metric(metric: Metric | Expression, spec: Spec) -> MetricRecord:
    """Return the record of an entry of `[metrics]`. An expression, or a metric of an unknown series, is a level."""
    if isinstance(metric, Expression) or metric.series not in series(spec):
        return MetricRecord(Kind.LEVEL, is_built_in=False)
    taken_from = series(spec)[metric.series]
    kind = {"peak_day": Kind.DAY, "first_above": Kind.DAY, "days_above": Kind.DURATION}.get(metric.take)
    adds = taken_from.adds_up and metric.take in ("total", "last")
    return MetricRecord(kind or taken_from.kind, metric.take, adds, is_built_in=False)


@_once_for_each_spec
def metrics(spec: Spec) -> dict[str, MetricRecord]:
    """Return the record of each number that sums up a member, in the order in which they are stored."""
    records = {}
    for people, entries in summed_up(spec).items():
        if entries:
            records[f"{entries.removesuffix('_new')}_total"] = MetricRecord(
                Kind.EVENTS, "total", adds_over_regions=True
            )
        records[f"{people}_peak"] = MetricRecord(Kind.PEOPLE, "peak")
        records[f"{people}_peak_day"] = MetricRecord(Kind.DAY, "peak_day")
    records |= {f"{name}_days": MetricRecord(Kind.DURATION) for name in names.triggered(spec)}
    if spec.noise:
        records["last_infection_day"] = MetricRecord(Kind.DAY)
    return records | {
        name: _of_users_metric(metric, spec) for name, metric in spec.metrics.items() if name not in records
    }


def built_in_metrics(spec: Spec) -> list[str]:
    return [name for name, record in metrics(spec).items() if record.is_built_in]


def day_metrics(spec: Spec) -> list[str]:
    """Return the metrics whose value is a day of the study."""
    return [name for name, record in metrics(spec).items() if record.kind is Kind.DAY]


def reserved(spec: Spec) -> set[str]:
    """Return the names that a store uses itself, and that a study therefore cannot give to anything."""
    taken = {*_COORDINATES, *_ARRAYS, "r_effective", *(f"r_effective_of_{name}".casefold() for name in spec.strains)}
    if spec.regions:
        taken |= {"region", "summary_by_region"}
    if spec.noise:
        taken |= {"draw", "replicate"}
    if spec.demography:
        taken |= set(names.OF_DEMOGRAPHY)
    return taken
