"""The sections on the infection: `[disease]`, `[stages]`, `[outcomes]`, `[initial]`, `[immunity]` and `[strains]`."""

from typing import Annotated, Any, Self

from pydantic import Field, StrictBool, StrictStr, model_validator

from ensemble.errors import InputError, KeyProblem
from ensemble.section import Names, Section
from ensemble.study.values.context import Reading, as_file
from ensemble.study.values.delays import Delay
from ensemble.study.values.expressions import Value
from ensemble.study.values.fields import (
    AgeCurve,
    Curve,
    Number,
    PastCurve,
    PerGroup,
    Reads,
    Surface,
    TimeCurve,
    curve,
    per_group,
    varies_in,
)
from ensemble.study.values.group_curves import (
    GroupAgeCurve,
    GroupTimeCurve,
    PerStrainAndGroup,
    StrainAgeCurve,
    StrainSurface,
    curves_in,
)
from ensemble.study.values.regional import by_region


class Disease(Section):
    r0: Number | None = None
    doubling_time: Number | None = None
    transmissibility: Number | None = None
    r_effective: TimeCurve | None = None
    generation_interval: Delay | None = None
    infectiousness: Surface | None = None
    removal: Delay | None = None
    modulation: TimeCurve = 1.0
    recovery: StrictStr | None = None

    @model_validator(mode="after")
    def _check_transmission(self) -> Self:
        self.one_of("r0", "doubling_time", "transmissibility", "r_effective")
        return self


@by_region
def _by_group_or_age(raw: Any, reading: Reading) -> Curve | list[Value]:
    """Read a stage's infectiousness, which is either a curve in tau or a value for each group."""
    options = as_file(raw) or raw
    if isinstance(options, dict):
        is_curve = any(key in options for key in ("points", "x", "y", "start")) and not reading.is_by_label(raw)
    else:
        is_curve = isinstance(raw, str)
    return curve(raw, reading, ("tau",)) if is_curve else per_group(raw, reading)


class Exit(Section):
    """One way out of a stage or a class of immunity. The exit without a probability takes the rest."""

    after: Delay
    probability: PerGroup | None = None


class Stage(Section):
    infectiousness: Annotated[Curve | list[Value], Reads("per_group_or_curve", _by_group_or_age)] = 0.0
    mixes: StrictBool = True
    to: dict[str, Exit] = {}


class Outcome(Section):
    probability: GroupTimeCurve = 1.0
    follows: StrictStr | None = None
    enter: Delay | None = None
    stay: Delay | None = None
    leave: Delay | None = None
    flow_in: Surface | None = None
    flow_out: Surface | None = None
    quasi_static: StrictBool = False
    signal: GroupAgeCurve | None = None

    @model_validator(mode="after")
    def _check_form(self) -> Self:
        form = self.one_of("enter", "flow_in", "signal")
        if form == "signal":
            if misplaced := self.given("stay", "leave", "follows", "flow_out") + ["quasi_static"] * self.quasi_static:
                raise KeyProblem(misplaced[0], "does not go with signal, whose curve is in the time since infection")
        elif form == "flow_in":
            if misplaced := self.given("stay", "leave", "follows"):
                raise KeyProblem(misplaced[0], "goes with enter; with flow_in, give flow_out")
        elif self.flow_out is not None or self.quasi_static:
            raise InputError("flow_out and quasi_static go with flow_in; with enter, give stay or leave")
        elif self.follows is not None and self.leave is not None:
            raise KeyProblem("leave", "does not go with follows; give stay")
        elif self.given("stay", "leave"):
            self.one_of("stay", "leave")
        return self


class Initial(Section):
    incidence: Number | None = None
    infected: Number | None = None
    density: AgeCurve | None = None
    history: PastCurve | None = None
    cases: Number | None = None
    groups: Names | None = None
    sources: Names | None = Field(None, alias="from")
    strains: dict[str, Number] | None = None

    @model_validator(mode="after")
    def _check_form(self) -> Self:
        self.one_of("incidence", "infected", "density", "history", "cases")
        return self


class Immunity(Section):
    """One class of immunity: how it protects those in it, and what it wanes into."""

    protection: StrainSurface = 0.0
    risk: dict[str, StrainAgeCurve] = {}
    infectiousness: PerStrainAndGroup = 1.0
    to: dict[str, Exit] = {}
    initial: PerGroup = 0.0
    since: PerGroup = 0.0

    @property
    def depends_on_its_time(self) -> bool:
        """Whether the class's protection, or a risk, changes with the time that people have spent in it."""
        values = [self.protection, *self.risk.values()]
        return any(varies_in("tau", curve) for value in values for curve in curves_in(value))


class Strain(Section):
    r0_ratio: Number = 1.0
    generation_interval: Delay | None = None
    removal: Delay | None = None
    recovery: StrictStr | None = None
    pace: Number | None = None
    risk: dict[str, PerGroup] = {}
