"""Counts for each year or month, as a rate per day that is level through each."""

import calendar
import datetime

from ensemble.errors import InputError
from ensemble.readers.notation import weeks
from ensemble.readers.notation.infants import DAYS_IN_YEAR
from ensemble.readers.shapes import times
from ensemble.readers.tables.rows import Row
from ensemble.readers.tables.source import CurveSource
from ensemble.readers.tables.table import Table

_MEAN_DAYS = {"year": DAYS_IN_YEAR, "month": DAYS_IN_YEAR / 12}
_DAYS_OF_SLACK = 1.5  # days by which a period that is given by its first day may miss the one before

Period = tuple[float, float]  # its first day of the study, and its length


def _period_around(date: datetime.date, per: str, origin: datetime.date | None) -> Period:
    """Return the first day of the study, and the length, of the year or month (as `per` says) that holds a date."""
    if per == "year":
        return times.day_of(date.replace(month=1, day=1), origin), 365 + calendar.isleap(date.year)
    return times.day_of(date.replace(day=1), origin), calendar.monthrange(date.year, date.month)[1]


def _time_columns(table: Table, source: CurveSource, y: int | None) -> list[int]:
    """Return the columns that date the counts in column `y`: those named, one of dates, or those headed as times."""
    if source.x is not None:
        return [table.find(column) for column in source.time_columns()]
    free = [i for i in table.free_columns if i != y]
    dated = [i for i in free if table.column_type(i) == "date" or weeks.month_of(table.rows[0].cells[i])]
    named = table.headed_by(r"^(year|month|date|day|time|t)$", free)
    return dated[:1] or sorted(named, key=lambda i: "year" not in table.name(i).casefold())


def _periods(table: Table, columns: list[int], source: CurveSource, origin: datetime.date | None) -> list[Period]:
    """Return the first day and the length of each row's year or month, from the `columns` that give its time."""
    per, column = str(source.per), columns[0]

    def whole(row: Row, column: int) -> int:
        return int(table.number(row, column))

    if months := list(filter(None, map(weeks.month_of, table.texts(column)))):
        if per != "month" or len(months) < len(table.rows):
            raise InputError(f'column {table.name(column)} has months; give each row one, and per = "month"')
        return [_period_around(span.first, per, origin) for span in months]
    if times.has_dates(table, column):
        return [_period_around(date, per, origin) for date in table.dates(column, source.day_first)]
    if not all(whole(row, column) in weeks.YEARS for row in table.rows):
        return [(day, _MEAN_DAYS[per]) for day in table.numbers(column)]
    if (len(columns) > 1) != (per == "month"):
        raise InputError('give a column of years for per = "year", and x = ["YEAR", "MONTH"] for per = "month"')
    periods = []
    for row in table.rows:
        month = whole(row, columns[1]) if per == "month" else 1
        if month not in range(1, 13):
            raise InputError(f"row {row.line}: {month} is not a month, from 1 to 12")
        periods.append(_period_around(datetime.date(whole(row, column), month, 1), per, origin))
    return periods


def read_rates(table: Table, source: CurveSource, origin: datetime.date | None) -> list[tuple[float, float]]:
    """Return the points (day, count per day) of a curve in steps. A count without a time holds for all periods."""
    table.drop_totals()
    y = None if source.y is None else table.find(source.y)
    columns = _time_columns(table, source, y)
    if y is None:
        numeric = table.numeric_columns([i for i in table.free_columns if i not in columns])
        if len(numeric) != 1:
            raise InputError(f"give `y`, the column of counts: one of {table.names(numeric or table.free_columns)}")
        y = numeric[0]
    counts = table.values(y, of_people=True)
    table.notes.append(f"counts in column {table.name(y)}, each spread over its {source.per}")
    if len(set(counts)) == 1 and (not columns or source.x is None):
        return [(0.0, counts[0] / _MEAN_DAYS[str(source.per)])]
    if not columns:
        raise InputError(f"give `x`, the column that says which {source.per} each count is of")
    points: list[tuple[float, float]] = []
    end = None
    for (first, days), count, row in sorted(
        zip(_periods(table, columns, source, origin), counts, table.rows, strict=True)
    ):
        if end is not None and first < end - _DAYS_OF_SLACK:
            raise InputError(f"row {row.line} repeats a {source.per}; {table.cure_for_repeats([*columns, y])}")
        if end is not None and first > end + _DAYS_OF_SLACK and not source.gaps:
            raise InputError(f"row {row.line}: the {source.per} before it is missing; fill it, or give gaps = true")
        points.append((first, count / days))
        end = first + days
    return [*points, (float(end or 0), points[-1][1])]
