"""The `[interventions]` section."""

from functools import partial
from typing import Annotated, Any, Self

from pydantic import Field, StrictBool, StrictStr, model_validator

from ensemble import limits
from ensemble.errors import InputError, KeyProblem, brief
from ensemble.readers.shapes.series import PeriodSource, read_periods
from ensemble.section import Names, Positive, Section
from ensemble.study.values.context import Reading, as_file, at, read_each, section
from ensemble.study.values.delays import Delay, Distribution
from ensemble.study.values.expressions import Value
from ensemble.study.values.fields import Curve, Day, Number, PerGroup, Reads, TimeCurve, curve, day, is_list_of_pairs
from ensemble.study.values.group_curves import Coverage, GroupAgeCurve, PerStrainAndGroup, curves_by_group, curves_in
from ensemble.study.values.regional import entries_of, in_region, is_regional, joined

TIMING = ("start", "end", "periods")
WAYS_TO_FIND = ("isolate", "screen", "trace")
_KEYS_BY_EFFECT = {
    **{way: {"factor", "ramp", "when", *TIMING} for way in WAYS_TO_FIND},
    "factor": {"layers", "groups", "stages", "tau", "ramp", "when", *TIMING},
    "imports": {"strain", "ramp", "when", *TIMING},
    "travel": {"ramp", "when", *TIMING},
    "coverage": {"efficacy", "groups", "into", "sources", "again_every"},
    "at_birth": {"into", *TIMING},
}


class When(Section):
    """A trigger, which switches an intervention on and off as a series crosses thresholds."""

    series: StrictStr | None = None
    above: Number | None = None
    below: Number | None = None
    over: Positive | None = None
    cumulative: StrictBool | None = None
    groups: Names | None = None
    per: Positive | None = None
    together: StrictBool | None = None
    lasts: Number | None = None
    delay: Number | None = None
    leader: StrictStr | None = Field(None, alias="with")

    @model_validator(mode="after")
    def _check_form(self) -> Self:
        if self.leader is not None:
            for key in self.given(*type(self).model_fields):
                if key != "leader":
                    raise KeyProblem(key, "does not go with `with`, which takes everything from the other intervention")
            return self
        for key in ("series", "above"):
            if not self.given(key):
                raise KeyProblem(key, "is missing; add it")
        if self.cumulative and self.over:
            raise KeyProblem("over", "does not go with cumulative, which counts from day 0")
        return self


class Isolate(Section):
    """People are found at a delay after infection, as on symptoms."""

    after: Delay
    probability: PerGroup = 1.0


class Screen(Section):
    """People test regularly, and are found after their first positive."""

    every: Number
    sensitivity: GroupAgeCurve
    share: PerGroup = 1.0
    delay: Number = 0.0


class Trace(Section):
    """People are found because whoever infected them was."""

    of: Names
    share: PerGroup = 1.0
    delay: Number = 0.0
    window: Number | None = None
    capacity: Number | None = None


def _names(raw: Any) -> list[str]:
    if isinstance(raw, list) and raw and all(isinstance(name, str) for name in raw):
        return raw
    raise InputError(f"must list 1 or more names, or be a table of factors by name, not {brief(raw)}")


def _layers(raw: Any, reading: Reading) -> list[str] | dict[str, Curve]:
    """Read an intervention's `layers`: a list of names, or a table with a factor in t for each."""
    return read_each(curve, raw, reading, variables=("t",)) if isinstance(raw, dict) and raw else _names(raw)


def _groups(raw: Any, reading: Reading) -> list[str] | dict[str, Curve]:
    """Read an intervention's `groups`: a list of labels, or a table or file with a factor in t for each."""
    return curves_by_group(raw, reading) if isinstance(raw, dict) and raw else _names(raw)


def _regional_periods(raw: dict[str, Any], reading: Reading) -> list[list[Value]]:
    """Read each region's periods, and pad the shorter lists with periods of no length."""
    entries = entries_of(raw, reading)
    by_region = []
    for label in reading.regions.groups:
        if label not in entries and "others" not in raw:
            raise InputError(f"has nothing for {label}; give every region, or `others`")
        written, rows = entries.get(label, (raw.get("others"), None))
        with in_region(reading, label, rows):
            by_region.append(_periods(written, reading) if written else [])
    longest = max(map(len, by_region))
    return joined([periods + [[0.0, 0.0]] * (longest - len(periods)) for periods in by_region], reading)


def _periods(raw: Any, reading: Reading) -> list[list[Value]]:
    """Read a list of [start, end], as written or from a file."""
    if is_regional(raw) and reading.regions.groups:
        return _regional_periods(raw, reading)
    if options := as_file(raw):
        source = section(PeriodSource, options, reading)
        with reading.table(source) as table:
            raw = read_periods(table, source, reading.start)
    if not is_list_of_pairs(raw):
        raise InputError("must be a file, or a list of [start, end], like [[10, 20], [50, 60]]")
    limits.within(len(raw), limits.KNOTS, "periods")
    return [[day(end, reading) for end in pair] for pair in raw]


class Intervention(Section):
    isolate: Isolate | None = None
    screen: Screen | None = None
    trace: Trace | None = None
    factor: Annotated[Curve, Reads("per_group_or_curve", partial(curve, variables=("t",)))] | None = None
    imports: TimeCurve | None = None
    travel: TimeCurve | None = None
    coverage: Coverage | None = None
    at_birth: TimeCurve | None = None
    again_every: Positive | None = None
    efficacy: PerStrainAndGroup | None = None
    strain: StrictStr | None = None
    into: StrictStr | None = None
    sources: Names | None = Field(None, alias="from")
    layers: Annotated[list[str] | dict[str, Curve], Reads("names_or_curves", _layers)] | None = None
    groups: Annotated[list[str] | dict[str, Curve], Reads("names_or_curves", _groups)] | None = None
    regions: Names | None = None
    stages: Names | None = None
    tau: Annotated[list[Number], Field(min_length=2, max_length=2)] | None = None
    start: Day | None = None
    end: Day | None = None
    periods: Annotated[list[list[Value]], Reads("periods", _periods)] | None = None
    ramp: Number | None = None
    when: When | None = None

    @property
    def effect(self) -> str:
        """The key that holds the intervention's effect, such as `factor`, `imports`, `coverage` or `screen`."""
        return next(iter(self.given(*_KEYS_BY_EFFECT)), "factor")

    @property
    def is_dose(self) -> bool:
        return self.effect in ("coverage", "at_birth")

    @property
    def protects_outright(self) -> bool:
        """Whether the intervention is a campaign of all-or-nothing doses."""
        return self.coverage is not None and self.into is None

    def spells(self) -> list[tuple[Value, Value | None]]:
        """Return the first day of each spell for which the intervention is dated, with its end if it has one."""
        return [(start, end) for start, end in self.periods] if self.periods else [(self.start or 0.0, self.end)]

    def curves(self) -> list[Curve]:
        """Return every curve in time of the intervention's effect, including those by layer or by group."""
        tables = [table for table in (self.layers, self.groups) if isinstance(table, dict)]
        return [curve for effect in [getattr(self, self.effect), *tables] for curve in curves_in(effect)]

    def _check_effect(self) -> None:
        """Refuse an intervention that has no effect, or several."""
        tables = [key for key in ("layers", "groups") if isinstance(getattr(self, key), dict)]
        if not tables:
            self.one_of(*_KEYS_BY_EFFECT)
        elif others := [*self.given(*_KEYS_BY_EFFECT), *tables[1:]]:
            cause = f"does not go with a table of {tables[0]}, which has the factors"
            raise KeyProblem(others[0], f"{cause}; split it in two")

    @model_validator(mode="after")
    def _check_form(self) -> Self:
        self._check_effect()
        for key in self.given(*type(self).model_fields):
            if key not in (self.effect, "regions", *_KEYS_BY_EFFECT[self.effect]):
                raise KeyProblem("from" if key == "sources" else key, f"does not go with {self.effect}; remove it")
        if self.periods and self.given("start", "end"):
            raise KeyProblem("periods", "takes the place of start and end; remove those")
        if self.effect == "coverage" and not self.given("efficacy", "into"):
            raise KeyProblem("efficacy", "is missing; give the share of the vaccinated who are protected, or `into`")
        if self.effect == "at_birth" and self.into is None:
            raise KeyProblem("into", "is missing; name the class that the newborn who are dosed join")
        return self


class Finder(Intervention):
    """An intervention that finds infected people, whose infectiousness is from then on multiplied by `factor`."""

    factor: PerGroup | None = None  # type: ignore[assignment]

    def curves(self) -> list[Curve]:
        return []

    def _check_effect(self) -> None:
        self.one_of(*WAYS_TO_FIND)
        if self.factor is None:
            raise KeyProblem("factor", "is missing; give what is left of their infectiousness once people are found")
        if self.groups:
            share = "probability" if self.isolate else "share"
            raise KeyProblem("groups", f"does not go with {self.effect}; give {self.effect}.{share} for each group")


def read_intervention(raw: Any, reading: Reading) -> Intervention:
    is_finder = isinstance(raw, dict) and any(raw.get(way) is not None for way in WAYS_TO_FIND)
    return section(Finder if is_finder else Intervention, raw, reading)


# What stands for a finder where it does not act, so that its series is still there, and can be observed.
FINDS_NOBODY = Finder.model_construct(
    isolate=Isolate.model_construct(after=Distribution.model_construct(dist="fixed", value=1.0), probability=0.0),
    factor=1.0,
)


def _leader_of(name: str, interventions: dict[str, Intervention]) -> str:
    """Return the intervention at the end of the chain of `with` from `name`, or `name` itself if it follows none."""
    chain = [name]
    cure = "name one that has its own `when` or dates"
    while True:
        when = interventions[chain[-1]].when
        if when is None or when.leader is None:
            return chain[-1]
        if when.leader in chain:
            raise InputError(f"leads back to itself; {cure}")
        if when.leader not in interventions:
            raise InputError(f"there is no intervention {when.leader!r}; {cure}")
        chain.append(when.leader)


def following(interventions: dict[str, Intervention]) -> dict[str, Intervention]:
    """Return the interventions, each with the trigger and the dates of the one that it is `with`."""
    measures = dict(interventions)
    for name, follower in interventions.items():
        with at("interventions", name, "when", "with"):
            leader_name = _leader_of(name, interventions)
            if leader_name == name:
                continue
            leader = interventions[leader_name]
            if leader.effect == "coverage":
                raise InputError(f"{leader_name} is a campaign, which has no switch")
            if follower.given(*TIMING) and leader.given(*TIMING):
                raise InputError(f"{leader_name} has dates; remove these")
        inherited = {key: getattr(leader, key) for key in ["when", *leader.given(*TIMING)]}
        inherited["regions"] = follower.regions or leader.regions
        measures[name] = follower.model_copy(update=inherited)
    return measures
