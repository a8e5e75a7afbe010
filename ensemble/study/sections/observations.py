"""The `[observations]` section: how a series is observed, and what was seen of it."""

import math
from collections.abc import Iterable
from functools import cached_property
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, PrivateAttr, StrictBool, StrictStr, model_validator

from ensemble.errors import InputError, KeyProblem, brief
from ensemble.readers.shapes.counts import RowKey
from ensemble.section import Finite, Names, OneOf, Positive, Section
from ensemble.study.values.context import Reading
from ensemble.study.values.fields import DAYS_IN_WEEK, SAME_TIME, AgeCurve, Number, Reads, TimeCurve, number
from ensemble.study.values.noise_families import NOISE_FAMILIES, NoiseFamily

SINCE_LAST = "since_last"
_LONGEST_PERIOD = 1e9  # days; the bound is there to refuse infinity and overflow


class Data(Section):
    """An observation's data as columns, with a row for each value that is not missing."""

    x: list[Finite]  # the model's time or, if `dated`, the day of the date
    y: list[Finite]
    trials: list[Finite] | None = None
    group: list[StrictStr] | None = None
    region: list[StrictStr] | None = None
    dated: StrictBool = False
    periods: list[Positive] | None = None  # the days that each count covers, where they are not all the same

    def times(self, of_events: bool) -> np.ndarray:
        """Return the time at which each count ends. A count of events that is dated D includes all of day D."""
        return np.array(self.x) + (self.dated and of_events)

    def keys(self) -> list[RowKey]:
        """Return each row's time, group and region, which tell it from the others."""
        absent = [None] * len(self.x)
        return list(zip(self.x, self.group or absent, self.region or absent, strict=True))

    def selected(self, rows: Iterable[int]) -> "Data | None":
        """Return the data of the rows with some indices, or None if there are none."""
        rows = list(rows)
        columns = {key: getattr(self, key) for key in self.given("x", "y", "trials", "group", "region", "periods")}
        chosen: dict[str, Any] = {key: [column[row] for row in rows] for key, column in columns.items()}
        return Data.model_construct(dated=self.dated, **chosen) if rows else None


class Releases(Data):
    """Every version of an observation's counts, in the order of their releases. A count that was withdrawn is None."""

    y: list[Finite | None]  # type: ignore[assignment]
    as_of: list[Finite]

    def known_on(self, day: float) -> Data | None:
        """Return each row's latest value that was released by a day."""
        latest = {key: row for row, key in enumerate(self.keys()) if self.as_of[row] <= day}
        rows = sorted((row for row in latest.values() if self.y[row] is not None), key=self.x.__getitem__)
        return self.selected(rows)


def read_period(raw: Any, _: Reading) -> float | None:
    """Read a number of days. With `since_last` there is none, because each row of the data gets a period."""
    if raw == SINCE_LAST or raw is None:
        return None
    if type(raw) not in (int, float) or not 0 < raw < _LONGEST_PERIOD:
        raise InputError(f'must be a number of days above 0, or "{SINCE_LAST}", not {brief(raw)}')
    return float(raw)


def _weekday(raw: Any, reading: Reading) -> Any:
    """Read seven multipliers from Monday, or True for a pattern that is to be fitted. False gives None."""
    if isinstance(raw, bool):
        return raw or None
    if not isinstance(raw, list) or len(raw) != DAYS_IN_WEEK:
        raise InputError(f"must be true, or seven multipliers from Monday, not {brief(raw)}")
    return [number(multiplier, reading) for multiplier in raw]


class Observation(Section):
    series: StrictStr
    among: StrictStr | None = None
    noise: Annotated[str, OneOf(NOISE_FAMILIES)] = "poisson"
    groups: Names | None = None
    split: Names | None = Field(None, alias="bands")
    regions: Names | None = None
    together: StrictBool | None = None
    scale: TimeCurve = 1.0
    period: Annotated[float | None, Reads("period", read_period)] = None
    weekday: Annotated[bool | list[Number] | None, Reads("weekday", _weekday)] = None
    dispersion: Number | None = None
    sd: Number | None = None
    trials: Number | None = None
    data: Annotated[Data | None, Reads("data", lambda raw, _: raw)] = None  # as they were known on `as_of`
    complete: AgeCurve | None = None

    _published: Data | None = PrivateAttr(None)  # all that the study was given, with every release if it has any
    _as_of: float | None = PrivateAttr(None)

    @model_validator(mode="after")
    def _check_noise(self) -> Self:
        family = NOISE_FAMILIES[self.noise]
        needed, allowed = family.spread_key, family.keys
        for key in self.given("dispersion", "sd", "trials"):
            if key not in allowed:
                raise KeyProblem(key, f"does not go with {self.noise} noise; remove it, or give another `noise`")
        if needed and not self.given(needed):
            raise KeyProblem(needed, f"is missing; {self.noise} noise needs it")
        return self

    @property
    def family(self) -> NoiseFamily:
        family = NOISE_FAMILIES[self.noise]
        return family.with_dispersion if family.with_dispersion and self.dispersion is not None else family

    def trials_by_row(self) -> np.ndarray:
        """Return the trials of each row of the data, from their column or else from the observation, or else 1."""
        assert self.data
        return np.broadcast_to(np.array(self.data.trials or self.trials or 1, float), len(self.data.x))

    def as_written(self) -> dict[str, Any]:
        return super().as_written() | {"data": self.published}

    @property
    def published(self) -> Data | None:
        """All the data that the study was given, with every release, whatever was known on the day of the fit."""
        return self._published or self.data

    @property
    def releases(self) -> Releases | None:
        return self._published if isinstance(self._published, Releases) else None

    def with_data(self, published: Data | None) -> "Observation":
        """Return the observation with other data. If those are releases, its `data` are the latest."""
        data = published.known_on(math.inf) if isinstance(published, Releases) else published
        return self._copy(data, published, self._as_of)

    def known_on(self, day: float) -> "Observation":
        """Return the observation with the data that were known on a day. Without releases, they are those up to it."""
        data = published = self.published
        if isinstance(published, Releases):
            data = published.known_on(day)
        elif published and max(published.x) > day:
            data = published.selected(row for row, x in enumerate(published.x) if x <= day)
        return self._copy(data, published, max(day, self.last_written))

    @property
    def last_written(self) -> float:
        """The earliest day on which data without releases can have been written down, which is their last."""
        return max(self.published.x) if self.published and not self.releases else -math.inf

    def _copy(self, data: Data | None, published: Data | None, as_of: float | None) -> "Observation":
        """Return a copy with all that was `published`, and with the `data` that were known on the day `as_of`."""
        copy = self.model_copy(update={"data": data})
        copy._published, copy._as_of = published, as_of  # noqa: SLF001
        vars(copy).pop("bands", None)  # which was cached for the old data
        return copy

    def delays(self) -> np.ndarray:
        """Return the days from each row of the data to the day on which they are known."""
        assert self.data and self._as_of is not None
        return np.maximum(self._as_of - np.array(self.data.x), 0)

    @cached_property
    def bands(self) -> list[str]:
        """The labels by which the counts are split, if they are."""
        data = self.data or self.published
        return list(dict.fromkeys((data.group if data else self.split) or ()))

    @property
    def is_summed(self) -> bool:
        """Whether the counts are summed over regions, in a study that has them."""
        return bool(self.together) if self.published is None else self.published.region is None

    def periods(self, of_events: bool) -> np.ndarray:
        """Return the days that each row of the data covers. A count of people covers none."""
        assert self.data
        return np.broadcast_to(self.data.periods or self.period or 1.0, len(self.data.x)) * of_events

    def inside(self, of_events: bool, days: float) -> np.ndarray:
        """Return whether each row of the data lies within the study."""
        assert self.data
        times = self.data.times(of_events)
        return (times - self.periods(of_events) > -SAME_TIME) & (times < days + SAME_TIME)
