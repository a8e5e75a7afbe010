"""When each row of a table of counts is: by a column of days, dates, weeks or months, or by its place after `start`."""

import datetime
import re
from collections import defaultdict
from dataclasses import dataclass
from itertools import pairwise

from ensemble.errors import InputError
from ensemble.readers.notation import dates, weeks
from ensemble.readers.tables.rows import Row
from ensemble.readers.tables.source import DATE_PARTS, CurveSource
from ensemble.readers.tables.table import Table


@dataclass(frozen=True)
class Times:
    """The day of the study that each of a table's rows belongs to."""

    days: list[float]  # a week or a month is at its last day.
    are_dates: bool
    lengths: list[int] | None = None  # in days, of each row's week or month


def day_of(date: datetime.date, origin: datetime.date | None) -> float:
    """Return a date as a day of the study, whose day 0 is `origin`."""
    if origin is None:
        raise InputError(f"the date {date} needs a day 0; set time.start")
    return float(date.toordinal() - origin.toordinal())


def as_day(time: float | datetime.date, origin: datetime.date | None) -> float:
    return day_of(time, origin) if isinstance(time, datetime.date) else time


def has_dates(table: Table, column: int) -> bool:
    """Say whether a column is to be read as dates, as even numbers like 20240131 are."""
    return table.column_type(column) != "number" or all(map(dates.readings, set(table.texts(column))))


def check_in_days(table: Table, column: int) -> None:
    """Refuse a column of numbers whose heading says that they are weeks, months, years or hours."""
    name = table.name(column)
    if not has_dates(table, column) and re.search("week|month|year|hour", name, re.IGNORECASE):
        cure = "give days or dates"
        if re.search("week", name, re.IGNORECASE):
            cure += ', or for numbered weeks x = ["YEAR", "WEEK"] with weeks = "mmwr" or "iso"'
        raise InputError(f"column {name} is not in days; {cure}")


def days_in(table: Table, column: int, origin: datetime.date | None, day_first: bool | None) -> Times:
    """Read a column of days or dates."""
    if has_dates(table, column):
        return Times([day_of(date, origin) for date in table.dates(column, day_first)], are_dates=True)
    return Times(table.numbers(column), are_dates=False)


def _days_since(epoch: datetime.date, table: Table, column: int, origin: datetime.date | None) -> Times:
    """Read dates that are written as whole days from an epoch, as R and Excel hold them."""
    if table.column_type(column) != "number":
        raise InputError(f"epoch: column {table.name(column)} does not hold numbers of days; remove `epoch`")
    first = day_of(epoch, origin)
    numbers = table.numbers(column)
    for row, number in zip(table.rows, numbers, strict=True):
        if number % 1 or not 1 <= epoch.toordinal() + number <= datetime.date.max.toordinal():
            raise InputError(f"row {row.line}: {number:g} days from {epoch} is not a date; check `x` and `epoch`")
    return Times([first + number for number in numbers], are_dates=True)


def time_columns(table: Table, source: CurveSource, free: list[int]) -> list[int]:
    """Return the columns that give the time: those named, the only one of `free` that can, or none beside `start`."""
    if source.x is not None:
        return [table.find(column) for column in source.time_columns()]
    if source.start is not None:
        return []
    dated = [i for i in free if table.column_type(i) == "date"]
    named = table.headed_by(r"^(days?|time|t|date)$", free)
    if len(dated or named) != 1:
        raise InputError(f"give `x`, the column of dates or days: one of {table.names(free)}; or else `start`")
    return dated or named


def _span_of(table: Table, row: Row, columns: list[int], system: weeks.WeekSystem | None) -> weeks.Span:
    """Return the days that a row's week, month or date in three columns covers."""
    cell = row.cells[columns[0]]
    if len(columns) == 1:
        month = None if system else weeks.month_of(cell)
        return month or weeks.week_of(cell, system)
    parts = [re.fullmatch(r"[A-Za-z ]*(\d{1,4})(?:\.0*)?", row.cells[column]) for column in columns]
    numbers = [int(part[1]) for part in parts if part]
    if len(numbers) < len(columns):
        raise InputError(f"the columns {table.names(columns)} must be whole numbers")
    if system:
        return weeks.numbered_week(numbers[0], numbers[1], system)
    try:
        return weeks.Span(datetime.date(*numbers), 1)
    except ValueError:
        raise InputError(f"{'-'.join(map(str, numbers))} is not a date; give the year, the month and the day") from None


def are_spans(table: Table, columns: list[int], source: CurveSource) -> bool:
    """Say whether the time is written as numbered weeks, months, or a date in three columns."""
    cell = table.rows[len(table.rows) // 2].cells[columns[0]]
    return len(columns) > 1 or bool(source.weeks or weeks.names_a_week(cell) or weeks.month_of(cell))


def times_in(table: Table, columns: list[int], source: CurveSource, origin: datetime.date | None) -> Times:
    """Read each row's time from its columns, in whichever notation they have."""
    if source.epoch:
        return _days_since(source.epoch, table, columns[0], origin)
    if not are_spans(table, columns, source):
        check_in_days(table, columns[0])
        return days_in(table, columns[0], origin, source.day_first)
    if 1 < len(columns) < DATE_PARTS and not source.weeks:
        raise InputError('numbered weeks differ by country; give weeks = "mmwr" (from Sunday) or "iso" (from Monday)')
    known: dict[tuple[str, ...], weeks.Span] = {}
    spans = []
    for row in table.rows:
        cells = tuple(row.cells[column] for column in columns)
        if cells not in known:
            try:
                known[cells] = _span_of(table, row, columns, source.weeks)
            except InputError as error:
                raise InputError(f"row {row.line}: {error}") from None
        spans.append(known[cells])
    lengths = None if len(columns) == DATE_PARTS else [span.days for span in spans]
    return Times([day_of(span.last, origin) for span in spans], are_dates=True, lengths=lengths)


def empty_lines(table: Table) -> list[int]:
    """Return the empty lines among the data, unless they only space the rows out. Each may be a missing value."""
    first, last = table.all_rows[0].line, table.all_rows[-1].line
    lines = sorted({row.line for row in [*table.all_rows, *table.comments] if first <= row.line <= last})
    spacings = {after - before for before, after in pairwise(lines)}
    if len(spacings) <= 1:
        return []
    return [line for before, after in pairwise(lines) for line in range(before + 1, after)]


def times_from_start(
    table: Table, start: float | datetime.date, period: float, label_columns: list[int], origin: datetime.date | None
) -> Times:
    """Put the first row that is kept at `start`, and each later one with the same labels a period on.

    A row that was excluded for its value keeps its place, and so does an empty line in a file of one series.
    """
    first = as_day(start, origin)
    gaps = [
        row for column, row in table.excluded if table.column_type(column) == "number" and column not in label_columns
    ]
    positions = [(row.line, tuple(row.cells[column] for column in label_columns)) for row in [*table.rows, *gaps]]
    if not label_columns and len(positions) == len(table.all_rows):
        positions += [(line, ()) for line in empty_lines(table)]
    periods_passed: dict[tuple[str, ...], int] = defaultdict(int)
    days = {}
    for line, series in sorted(position for position in positions if position[0] >= table.rows[0].line):
        days[line] = first + period * periods_passed[series]
        periods_passed[series] += 1
    return Times([days[row.line] for row in table.rows], are_dates=isinstance(start, datetime.date))
