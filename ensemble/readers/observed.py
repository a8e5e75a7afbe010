"""Observed counts from a file: long or wide by group, in any order, with gaps."""

import datetime
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace

from ensemble.errors import InputError, unknown
from ensemble.readers import numbers
from ensemble.readers.kinds import fold
from ensemble.readers.series import GroupCurveSource, check_in_days, day_of, days_in
from ensemble.readers.source import Column
from ensemble.readers.table import Table


class ObservedSource(GroupCurveSource):
    trials: Column | dict[str, Column] | None = None
    region: Column | None = None
    merge: dict[str, list[str]] = {}  # bands of the study, each from some of the file's

    def value_columns(self) -> list[Column | None]:
        return [*super().value_columns(), *(self.trials.values() if isinstance(self.trials, dict) else [self.trials])]

    def label_columns(self) -> list[Column | None]:
        return [self.x, self.group, self.region]


@dataclass(frozen=True)
class Datum:
    place: str  # such as "row 6"
    x: float  # a day of the study
    y: float
    trials: float | None = None
    group: str | None = None
    region: str | None = None


def _time_column(table: Table, source: ObservedSource, free: list[int]) -> int | None:
    if source.x is not None:
        return table.find(source.x)
    if source.start is not None:
        return None
    dated = [i for i in free if table.kind(i) == "date"]
    named = [i for i in free if table.header and re.fullmatch(r"days?|time|t|date", fold(table.header[i]))]
    if len(dated or named) != 1:
        raise InputError(f"give `x`, the column of dates or days: one of {table.names(free)}; or else `start`")
    return (dated or named)[0]


def _count_columns(table: Table, source: ObservedSource, free: list[int]) -> dict[str | None, int]:
    if isinstance(source.y, dict):
        if source.group is not None:
            raise InputError("give `group`, or a table of columns as `y`, and not both")
        return {label: table.find(column) for label, column in source.y.items()}
    numeric = [i for i in free if table.kind(i) == "number" and not table.is_index(i)]
    if source.y is None and len(numeric) != 1:
        raise InputError(f"give `y`, the column of counts: one of {table.names(numeric or free)}")
    return {None: numeric[0] if source.y is None else table.find(source.y)}


def read_observed(table: Table, source: ObservedSource, origin: datetime.date | None) -> tuple[list[Datum], bool]:
    """The values that are there, and whether they are dated."""
    if source.group is source.region is None:
        table.drop_totals()
    named = [each for each in [*source.value_columns(), *source.label_columns()] if each is not None]
    free = [i for i in range(table.width) if i not in table.filtered and i not in map(table.find, named)]
    x = _time_column(table, source, free)
    columns = _count_columns(table, source, [i for i in free if i != x])
    if x is None:
        dated = isinstance(source.start, datetime.date)
        first = day_of(source.start, origin) if isinstance(source.start, datetime.date) else source.start or 0.0
        days = [first + row.line - table.rows[0].line for row in table.rows]
    else:
        check_in_days(table, x)
        days, dated = days_in(table, x, origin, source.day_first)
    found = list(_data(table, source, days, columns))
    if not found:
        raise InputError(f"column {table.names(list(columns.values()))} is empty")
    seen: set[tuple[float, str | None, str | None]] = set()
    for datum in found:
        if (key := (datum.x, datum.group, datum.region)) in seen:
            cure = table.varying([*columns.values(), *map(table.find, named), *([] if x is None else [x])])
            raise InputError(f"{datum.place} repeats a date; {cure}, or name the column as `group` or `region`")
        seen.add(key)
    table.heading = table.name(next(iter(columns.values())))
    missing = len(table.rows) * len(columns) - len(found)
    table.notes.append(
        f"{len(found)} values in {table.names(list(columns.values()))}" + f", {missing} missing" * bool(missing)
    )
    return _merged(found, source.merge), dated


def _merged(data: list[Datum], merge: dict[str, list[str]]) -> list[Datum]:
    """A sum is missing wherever one of its parts is."""
    found = [datum for datum in data if not any(datum.group in parts for parts in merge.values())]
    known = list(dict.fromkeys(datum.group for datum in data if datum.group is not None))
    for band, parts in merge.items():
        for part in (part for part in parts if part not in known):
            raise InputError(f"merge: {unknown('band', part, known)}")
        if band in known and band not in parts:
            raise InputError(f"merge: the file has {band!r} itself; leave out either that or its parts")
        together: dict[tuple[float, str | None], list[Datum]] = {}
        for datum in (datum for datum in data if datum.group in parts):
            together.setdefault((datum.x, datum.region), []).append(datum)
        for own in (own for own in together.values() if len(own) == len(set(parts))):
            trials = own[0].trials and sum(datum.trials or 0 for datum in own)
            found.append(replace(own[0], group=band, y=sum(datum.y for datum in own), trials=trials))
    return found


def _data(table: Table, source: ObservedSource, days: list[float], columns: dict[str | None, int]) -> Iterator[Datum]:
    group, region = (None if column is None else table.find(column) for column in (source.group, source.region))
    for label, column in columns.items():
        named = source.trials.get(label or "") if isinstance(source.trials, dict) else source.trials
        trials = None if named is None else table.find(named)
        for row, day in zip(table.rows, days, strict=True):
            if not any(numbers.is_missing(row.cells[i]) for i in (column, trials) if i is not None):
                yield Datum(
                    place=f"row {row.line}",
                    x=day,
                    y=table.value(row, column, signed=True, counts=row.cells[column].count(",") > 0),
                    trials=None if trials is None else table.number(row, trials, counts=True),
                    group=label if group is None else row.cells[group],
                    region=None if region is None else row.cells[region],
                )
