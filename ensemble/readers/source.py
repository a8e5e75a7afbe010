"""The options that every data file takes."""

import datetime
import re
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, StrictBool

from ensemble.errors import InputError, brief
from ensemble.section import Finite, Section

Column = str | int  # a name, or a position from 1
Wanted = str | Finite | datetime.date  # what a cell is compared with


def _row_range(raw: Any) -> list[int]:
    if isinstance(raw, str) and (match := re.fullmatch(r" *(\d{1,9}) *[-:] *(\d{0,9}) *", raw)):
        raw = [int(end) for end in match.groups() if end]
    if isinstance(raw, list) and len(raw) in (1, 2) and all(type(end) is int for end in raw) and 1 <= raw[0] <= raw[-1]:
        return raw
    raise InputError(f"must be [first, last] or [first], counting the file's rows from 1, not {brief(raw)}")


def _listed(raw: Any) -> Any:
    return raw if isinstance(raw, list | dict) else [raw]


class Source(Section):
    file: str
    sheet: str | None = None
    rows: Annotated[list[int], BeforeValidator(_row_range)] | None = None
    where: dict[str, Wanted | list[Wanted]] = {}
    exclude: Annotated[dict[str, Wanted | list[Wanted]] | list[Wanted], BeforeValidator(_listed)] = []
    totals: StrictBool = True
    scale: Finite = 1.0
    offset: Finite = 0.0
    header: StrictBool | None = None
    encoding: str | None = None
    separator: Literal[",", ";", "\t", "|", " "] | None = None
    decimal: Literal[".", ","] | None = None

    def value_columns(self) -> list[Column | None]:
        """The columns of numbers that the study names."""
        return []

    def label_columns(self) -> list[Column | None]:
        """The other columns that it names."""
        return []

    def column_names(self) -> list[str]:
        filters = [*self.where, *(self.exclude if isinstance(self.exclude, dict) else ())]
        return [each for each in [*self.value_columns(), *self.label_columns(), *filters] if isinstance(each, str)]

    def takes_row(self, line: int) -> bool:
        return self.rows is None or (self.rows[0] <= line and (len(self.rows) == 1 or line <= self.rows[1]))


class RegionSource(Source):
    region: Column

    def label_columns(self) -> list[Column | None]:
        return [self.region]
