"""The sections that say how long to run, how to solve and what to keep: `[time]`, `[solver]` and `[output]`."""

import datetime
from typing import Annotated, Any, Literal, Self

from pydantic import Field, StrictInt, StrictStr, model_validator

from ensemble import limits
from ensemble.errors import InputError, KeyProblem, brief
from ensemble.section import Finite, Positive, Section
from ensemble.study.values.context import Reading, as_date
from ensemble.study.values.fields import (
    CertainDay,
    Reads,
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
