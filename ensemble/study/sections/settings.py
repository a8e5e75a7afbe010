"""The sections on how long to run, how to solve and what to keep: `[time]`, `[solver]`, `[output]`, `[metrics]`."""

import datetime
from typing import Annotated, Any, Literal, Self

from pydantic import Field, StrictInt, StrictStr, model_validator

from ensemble import limits
from ensemble.errors import InputError, KeyProblem, brief
from ensemble.section import Finite, Names, Positive, Section
from ensemble.study.values.conditions import parse_metric
from ensemble.study.values.context import Reading, as_date, section
from ensemble.study.values.expressions import Expression
from ensemble.study.values.fields import (
    CertainDay,
    Number,
    PerGroup,
    Reads,
    with_dates_as_days,
)


def _date(raw: Any, _: Reading) -> datetime.date:
    if date := as_date(raw):
        return date
    raise InputError(f"must be a date like 2020-09-01, not {brief(raw)}")


class Time(Section):
    days: Annotated[Positive, Field(le=limits.DAYS)]
    start: Annotated[datetime.date, Reads("date", _date)] | None = None


class Solver(Section):
    method: Literal["cohort", "characteristics", "predictor-corrector", "sikr", "galerkin", "hybrid", "nonstandard"] = (
        "cohort"
    )
    step: Positive | None = None
    tolerance: Annotated[Finite, Field(ge=1e-9, lt=1)] = 1e-3
    max_age: Annotated[Positive, Field(le=limits.AGE)] | None = None
    modes: Annotated[StrictInt, Field(ge=2, le=limits.MODES)] | None = None
    boundary: Literal["explicit", "implicit"] | None = None

    @model_validator(mode="after")
    def _check_spectral_keys(self) -> Self:
        spectral_keys = self.given("modes", "boundary")
        if spectral_keys and self.method not in ("galerkin", "hybrid"):
            message = f"belongs to the galerkin and hybrid methods, not to {self.method}; remove it"
            raise KeyProblem(spectral_keys[0], message)
        return self


def _cube(raw: Any, _: Reading) -> bool | int:
    """Read `output.cube`: whether to keep cubes, or for how many members."""
    if isinstance(raw, int) and raw >= 0:
        return raw
    raise InputError(f"must be true, false or a number of members, not {brief(raw)}")


class Output(Section):
    every: Positive = 1.0
    start: CertainDay | None = None
    series: list[StrictStr] | None = None
    cube: Annotated[bool | int, Reads("cube", _cube)] = True
    tau_step: Positive | None = None
    tau_max: Annotated[Positive, Field(le=limits.AGE)] | None = None
    precision: Literal["float32", "float64"] = "float32"

    def cubes_of(self, members: int) -> int:
        """Return how many of so many members have a cube."""
        return members if self.cube is True else min(int(self.cube), members)


class Metric(Section):
    """A number that is taken from a series."""

    series: StrictStr
    groups: Names | None = None
    regions: Names | None = None
    weights: PerGroup = 1.0
    start: CertainDay | None = None
    end: CertainDay | None = None
    take: Literal["total", "peak", "peak_day", "last", "days_above", "first_above"] = "total"
    above: Number | None = None
    discount: Number | None = None

    @model_validator(mode="after")
    def _check_take(self) -> Self:
        needs_level = self.take in ("days_above", "first_above")
        if needs_level and self.above is None:
            raise KeyProblem("above", f"is missing; {self.take} needs it")
        if self.above is not None and not needs_level:
            raise KeyProblem("above", f'does not go with {self.take}; give take = "days_above" or "first_above"')
        if self.discount is not None and self.take != "total":
            raise KeyProblem("discount", f"does not go with {self.take}, as only a total is discounted; remove it")
        return self


def read_metric(raw: Any, reading: Reading) -> Metric | Expression:
    """Read a metric of a series, an expression or a condition. The rules check its names once all are known."""
    if isinstance(raw, dict):
        return section(Metric, raw, reading)
    if not isinstance(raw, str):
        raise InputError(
            f'must be a table like {{ series = "infections" }}, or an expression in quotes, not {brief(raw)}'
        )
    return parse_metric(with_dates_as_days(raw, reading))
