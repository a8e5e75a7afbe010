"""The options of data files: those that all take, and those of values through time."""

import datetime
import re
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import BeforeValidator, Field, StrictBool, StrictStr, model_validator

from ensemble.errors import InputError, KeyProblem, brief
from ensemble.section import Finite, Section

Column = str | int  # a name, or a position from 1
Wanted = str | Finite | datetime.date  # what a cell is compared with
DATE_PARTS = 3  # the columns of a year, a month and a day


def _row_range(raw: Any) -> list[int]:
    """Read the option `rows` as [first, last] or [first], from a list or from text like `5-20`."""
    if isinstance(raw, str) and (match := re.fullmatch(r" *(\d{1,9}) *[-:] *(\d{0,9}) *", raw)):
        raw = [int(end) for end in match.groups() if end]
    if isinstance(raw, list) and len(raw) in (1, 2) and all(type(end) is int for end in raw) and 1 <= raw[0] <= raw[-1]:
        return raw
    raise InputError(f"must be [first, last] or [first], counting the file's rows from 1, not {brief(raw)}")


def as_list(raw: Any) -> Any:
    """Return a single value as a list of one. A list or a table stays as it is."""
    return raw if isinstance(raw, list | dict) else [raw]


class Source(Section):
    file: str
    sheet: str | None = None
    rows: Annotated[list[int], BeforeValidator(_row_range)] | None = None
    where: dict[str, Wanted | list[Wanted]] = {}
    exclude: Annotated[dict[str, Wanted | list[Wanted]] | list[Wanted], BeforeValidator(as_list)] = []
    missing: Annotated[list[StrictStr | Finite], BeforeValidator(as_list)] = []
    rename: dict[str, StrictStr] = {}
    totals: StrictBool = True
    scale: Finite = 1.0
    offset: Finite = 0.0
    header: StrictBool | None = None
    encoding: str | None = None
    separator: Literal[",", ";", "\t", "|", " "] | None = None
    decimal: Literal[".", ","] | None = None

    # The options that name columns: of numbers, of labels, and of times.
    value_keys: ClassVar[tuple[str, ...]] = ()
    label_keys: ClassVar[tuple[str, ...]] = ()
    time_keys: ClassVar[tuple[str, ...]] = ()

    def _columns_under(self, keys: tuple[str, ...]) -> list[Column]:
        """Return the columns that some options name, whether singly, in a list or in a table by label."""
        columns: list[Column] = []
        for key in self.given(*keys):
            written = getattr(self, key)
            columns += written.values() if isinstance(written, dict) else as_list(written)
        return columns

    def value_columns(self) -> list[Column]:
        """Return the columns of numbers that the study names."""
        return self._columns_under(self.value_keys)

    def label_columns(self) -> list[Column]:
        """Return the columns of labels and times that the study names."""
        return self._columns_under(self.time_keys + self.label_keys)

    def time_columns(self) -> list[Column]:
        """Return the columns of times that the study names."""
        return self._columns_under(self.time_keys)

    def column_names(self) -> list[str]:
        """Return every column that the study gives by name, and not by position."""
        columns = [*self.value_columns(), *self.label_columns(), *self.where]
        if isinstance(self.exclude, dict):
            columns += self.exclude
        return [column for column in columns if isinstance(column, str)]

    def takes_row(self, line: int) -> bool:
        """Say whether a line of the file, counted from 1, is within the option `rows`."""
        return self.rows is None or (self.rows[0] <= line and (len(self.rows) == 1 or line <= self.rows[1]))


class RegionSource(Source):
    """What is needed to split a file by region. Its other options are read with each region's rows."""

    region: Column
    column: Any = None
    y: Any = None

    label_keys = ("region",)

    def value_columns(self) -> list[Column]:
        return [name for name in (self.column, self.y) if isinstance(name, str)]


class CurveSource(Source):
    x: Column | Annotated[list[Column], Field(min_length=2, max_length=3)] | None = None
    y: Column | None = None
    start: Finite | datetime.date | None = None
    hold: StrictBool = False
    day_first: StrictBool | None = None
    epoch: datetime.date | None = None  # from which the numbers in `x` count days
    gaps: StrictBool = False
    extend: StrictBool = False
    weeks: Literal["mmwr", "iso"] | None = None
    dated: Literal["start", "end"] | None = None
    cumulative: StrictBool | None = None
    negative: Literal["missing", "zero"] | None = None
    absent: Literal[0, "missing"] | None = None
    sum: StrictBool = False
    count: StrictBool = False
    per: Literal["year", "month"] | None = None

    value_keys: ClassVar[tuple[str, ...]] = ("y",)
    time_keys = ("x",)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        for key in ("y", "cumulative"):
            if self.count and getattr(self, key):
                raise KeyProblem(key, "does not go with count = true, where each row is one event; remove either")
        if self.per and (self.weeks or self.cumulative or self.sum or self.count or self.start is not None):
            raise KeyProblem(
                "per", "needs one row for each year or month, so no weeks, cumulative, sum, count or start"
            )
        if self.epoch and (self.weeks or len(self.time_columns()) != 1):
            raise KeyProblem("epoch", "goes with one column of days; name it as `x`")
        if self.weeks and len(self.time_columns()) == DATE_PARTS:
            raise KeyProblem("weeks", "does not go with a date in three columns; remove it")
        return self

    @property
    def is_in_steps(self) -> bool:
        return self.hold or self.per is not None

    @property
    def reshapes_counts(self) -> bool:
        """Whether an option says that the rows are counts to be dated, summed or differenced, and not plain points."""
        options = self.weeks, self.dated, self.cumulative, self.negative, self.absent == 0, self.sum, self.count
        return any(options) or bool(self.epoch) or isinstance(self.x, list)

    def curve_options(self) -> dict[str, Any]:
        """Return the options that any curve's file has, from which to make another kind of source."""
        return {key: getattr(self, key) for key in CurveSource.model_fields}


class GroupCurveSource(CurveSource):
    y: Column | dict[str, Column] | None = None  # type: ignore[assignment]
    group: Column | None = None
    split: StrictBool = False

    label_keys: ClassVar[tuple[str, ...]] = ("group",)


class ObservedSource(GroupCurveSource):
    trials: Column | Annotated[list[Column], Field(min_length=1)] | dict[str, Column] | None = None
    region: Column | None = None
    merge: dict[str, list[str]] = {}  # bands of the study, each from some of the file's
    as_of: Column | None = None

    value_keys = ("y", "trials")
    label_keys = ("group", "region", "as_of")

    @model_validator(mode="after")
    def _fit_for_counts(self) -> Self:
        if self.per:
            raise KeyProblem(
                "per", "goes with a curve; data that are dated by month are counts of their months already"
            )
        if self.as_of is not None and (self.count or (self.start is not None and self.x is None)):
            other = "count = true" if self.count else "`start` without `x`"
            raise KeyProblem("as_of", f"does not go with {other}, where a revised row looks like a new one; remove it")
        return self

    def trial_columns(self, group: str | None) -> list[Column]:
        """Return the columns that add up to a group's trials."""
        written = self.trials.get(str(group)) if isinstance(self.trials, dict) else self.trials
        return [] if written is None else as_list(written)
