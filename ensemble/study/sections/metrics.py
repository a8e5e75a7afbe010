"""The `[metrics]` section: numbers that the user defines for each member."""

from typing import Any, Literal, Self

from pydantic import StrictStr, model_validator

from ensemble.errors import InputError, KeyProblem, brief
from ensemble.section import Names, Section
from ensemble.study.values.context import Reading, section
from ensemble.study.values.expressions import Expression, parse
from ensemble.study.values.fields import CertainDay, Number, PerGroup, with_dates_as_days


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
    """Read a metric of a series, or an expression, whose names the rules check once all metrics are known."""
    if isinstance(raw, dict):
        return section(Metric, raw, reading)
    if not isinstance(raw, str):
        raise InputError(
            f'must be a table like {{ series = "infections" }}, or an expression in quotes, not {brief(raw)}'
        )
    return parse(with_dates_as_days(raw, reading))
