"""The `[fit]` and `[backtest]` sections: how the model is fitted to its data, and on which days it forecasts."""

import math
from typing import Annotated, Any, Literal

from pydantic import Field, StrictInt, StrictStr

from ensemble import limits
from ensemble.errors import InputError, KeyProblem, brief
from ensemble.section import Count, Positive, Section
from ensemble.study.values.context import Reading, read_each, section
from ensemble.study.values.fields import DAYS_IN_WEEK, SAME_TIME, CertainDay, Reads, certain_day


class Fit(Section):
    scenario: StrictStr | None = None
    draws: Annotated[StrictInt, Field(ge=100, le=100_000)] = 2000
    chains: Annotated[StrictInt, Field(ge=2, le=64)] = 4
    seed: Annotated[StrictInt, Field(ge=0)] = 0
    since: CertainDay | None = None
    until: CertainDay | None = None
    budget: Count | None = None
    as_of: CertainDay | None = None
    method: Literal["exact", "approximate"] | None = None

    @property
    def is_approximate(self) -> bool:
        return self.method == "approximate"


class DateRange(Section):
    first: CertainDay = Field(alias="from")
    to: CertainDay
    every: Positive = float(DAYS_IN_WEEK)


def _dates(raw: Any, reading: Reading) -> list[float]:
    """Read a list of dates, or a range of them, as days in order."""
    if isinstance(raw, dict):
        span = section(DateRange, raw, reading)
        if span.to < span.first:
            raise KeyProblem("to", "is before `from`; make it later")
        count = (span.to - span.first) / span.every + SAME_TIME
        limits.within(math.floor(min(count, 1e18)) + 1, limits.BACKTEST_DATES, "dates", "raise `every`")
        return [span.first + number * span.every for number in range(math.floor(count) + 1)]
    if not isinstance(raw, list) or not raw:
        raise InputError(f"must be a list of dates, or {{ from = ..., to = ..., every = 7 }}, not {brief(raw)}")
    limits.within(len(raw), limits.BACKTEST_DATES, "dates")
    return sorted(set(read_each(certain_day, raw, reading)))


class Backtest(Section):
    dates: Annotated[list[float] | None, Reads("dates", _dates)] = None
    ahead: Annotated[Positive, Field(le=limits.DAYS)] = 28.0
