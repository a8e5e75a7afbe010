"""Curves and tabulated delays from a file."""

import datetime
import math
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray
from pydantic import StrictBool

from ensemble.errors import InputError
from ensemble.readers.notation import dates, numbers
from ensemble.readers.shapes.observed import Timing, read_observed
from ensemble.readers.shapes.rates import read_rates
from ensemble.readers.shapes.times import are_spans, as_day, check_in_days, days_in, empty_lines
from ensemble.readers.tables.cell_types import fold
from ensemble.readers.tables.source import Column, CurveSource, ObservedSource, Source
from ensemble.readers.tables.table import Table
from ensemble.readers.tables.totals import adds_up
from ensemble.section import Finite

_TIME = r"^(days?|time|t|tau|lag|age|delay)$"
_POINT_COLUMNS = 2  # a time and a value
_FEWEST_ACROSS = 4  # columns. Two rows of fewer may be two points, each with a row number.
_FEWEST_WITH_TOTAL = 6  # values. Among fewer, one may well be the sum of the others by chance.
_FEWEST_REGULAR = 5  # times, that can show a usual spacing
_REGULAR_SHARE = 0.75  # of the spacings, which are the usual one in a regular table
_SHORTEST_MONTH = 28  # days
_SUM_TOLERANCE = 0.01  # within which rounded probabilities add up to 1


class PeriodSource(Source):
    start: Column = "start"
    end: Column = "end"
    day_first: StrictBool | None = None

    label_keys = ("start", "end")


class DelaySource(Source):
    x: Column | None = None
    y: Column | None = None
    first_lag: Finite | None = None

    value_keys = ("y",)
    label_keys = ("x",)


def _turn_upright(table: Table) -> None:
    """Transpose a table that has its times along one row and its values along the next."""
    dates_head_columns = sum(bool(dates.readings(heading)) for heading in table.header or []) > 1
    if dates_head_columns and len(table.rows) > 1:
        raise InputError(f"has {len(table.rows)} rows of values by date; {table.cure_for_repeats([])}")
    has_two_rows = len(table.rows) == (1 if table.header else 2)
    if dates_head_columns or (has_two_rows and table.width >= _FEWEST_ACROSS):
        table.transpose()


def _x_and_y(table: Table, source: CurveSource | DelaySource) -> tuple[int | None, int]:
    """Return the column of times, if there is one, and the column of values."""
    x = table.find(source.x) if isinstance(source.x, str | int) else None
    y = None if source.y is None else table.find(source.y)
    free = [i for i in table.free_columns if table.column_type(i) != "text"]
    if len(free) > _POINT_COLUMNS and table.is_index(0) and 0 not in (x, y):
        free = free[1:]
    if x is None:
        times = [i for i in free if table.column_type(i) == "date"] or table.headed_by(_TIME, free)
        if len(times) == 1 or (len(free) == _POINT_COLUMNS and free[0] != y):
            x = (times or free)[0]
        elif len(free) > 1:
            raise InputError(f"give `x` and `y`, from the columns {table.names(free)}")
        elif y is None and len(table.free_columns) > 1:
            x = 0  # unreadable times, which are reported by row
    if y is None:
        rest = [i for i in free if i != x]
        if len(rest) != 1:
            raise InputError(f"give `y`, one of {table.names(rest)}" if rest else "has no column of values")
        y = rest[0]
    return x, y


def _refuse_shifted_days(table: Table, value_column: int) -> None:
    """Refuse an empty or excluded row among values that only their order dates."""
    inside = range(table.rows[0].line + 1, table.rows[-1].line)
    for line in empty_lines(table):
        if line in inside:
            raise InputError(f"row {line} is empty, which would shift every later day; fill it or remove it")
    for column, row in table.excluded:
        if column == value_column and row.line in inside:
            raise InputError(f"row {row.line} is excluded, which would shift every later day; give the file its dates")


def _drop_rows_without_values(table: Table, source: CurveSource | DelaySource, value_column: int) -> None:
    """Leave out the rows without a value at either end. Refuse any between, unless the source allows gaps."""
    present = [i for i, cell in enumerate(table.texts(value_column)) if not numbers.is_missing(cell)]
    is_curve = isinstance(source, CurveSource)
    allows_gaps = isinstance(source, CurveSource) and source.gaps
    for before, after in pairwise(present):
        if after > before + 1 and not allows_gaps:
            cure = "fill it, or give gaps = true to bridge it" if is_curve else "put 0 there"
            raise InputError(
                f"row {table.rows[before + 1].line}, column {table.name(value_column)}: the value is missing; {cure}"
            )
    if len(present) < len(table.rows):
        table.notes.append(f"{len(table.rows) - len(present)} rows without a value skipped")
        table.rows = [table.rows[i] for i in present]


def _warn_of_total(table: Table, values: list[float]) -> None:
    """Warn if the first or last value is the sum of the others."""
    if not table.source.totals or len(values) < _FEWEST_WITH_TOTAL:
        return
    for end, others in ((-1, values[:-1]), (0, values[1:])):
        if values[end] > 2 * max(others) and adds_up(values[end], sum(others), len(others)):
            cure = "leave it out with `rows` if it is their total, or give totals = false if not"
            table.warn(f"row {table.rows[end].line} is the sum of the others, and is kept; {cure}")


def _read_values(table: Table, source: CurveSource | DelaySource) -> tuple[int | None, list[float]]:
    """Return the column of times, if there is one, and the values. The table is left with the rows that have them."""
    table.drop_totals()
    if len(table.rows) == 1 and table.header is None and source.y is None:
        table.notes.append("one row")
        return None, [table.value(table.rows[0], i) for i in range(table.width)]
    if source.x is None and source.y is None:
        _turn_upright(table)
    x, y = _x_and_y(table, source)
    if x is not None:
        check_in_days(table, x)
    if all(map(numbers.is_missing, table.texts(y))):
        raise InputError(f"column {table.name(y)} is empty")
    if x is None:
        _refuse_shifted_days(table, y)
    else:
        _drop_rows_without_values(table, source, y)
    table.notes.append(f"values in column {table.name(y)}" + ("" if x is None else f" by column {table.name(x)}"))
    values = table.values(y)
    _warn_of_total(table, values)
    table.heading = table.header[y] if table.header else ""
    return x, values


def _refuse_gaps(times: list[float], citations: list[str], labels: list[str]) -> None:
    """Refuse a gap in rising times that are otherwise regular, and closer than months. `labels` spell the times."""
    if len(times) < _FEWEST_REGULAR:
        return
    spacing = np.diff(times)
    usual = float(np.median(spacing))
    if np.mean(spacing == usual) >= _REGULAR_SHARE and usual < _SHORTEST_MONTH and spacing.max() > usual:
        after = int(np.argmax(spacing > usual)) + 1
        between = f"between {labels[after - 1]} and {labels[after]}"
        raise InputError(f"{citations[after]}: there is a gap {between}; fill it, or give gaps = true to bridge it")


def _ordered(
    table: Table, time_column: int, times: list[float], values: list[float], regular: bool
) -> list[tuple[float, float]]:
    """Return the rows' points in order of time. Refuse a repeated time, and a gap if they must be `regular`."""
    order = sorted(range(len(times)), key=times.__getitem__)
    for before, after in pairwise(order):
        if times[before] == times[after]:
            row = table.rows[after]
            raise InputError(
                f"row {row.line} repeats {row.cells[time_column]}; {table.cure_for_repeats([time_column])}"
            )
    if regular:
        rows = [table.rows[i] for i in order]
        _refuse_gaps(sorted(times), [f"row {row.line}" for row in rows], [row.cells[time_column] for row in rows])
    return [(times[i], values[i]) for i in order]


def _counted_curve(table: Table, source: CurveSource, origin: datetime.date | None) -> list[tuple[float, float]]:
    """Return the points of a file that is laid out as counts are. A difference of running totals is given per day."""
    timing = Timing(origin, last_day=math.inf, of_events=False)
    observed = read_observed(table, ObservedSource.model_construct(**source.curve_options()), timing)
    data = sorted(observed.data, key=lambda datum: datum.x)
    for datum in data:
        if datum.count < 0:
            raise InputError(f'{datum.citation}: {datum.count:g} is negative; give negative = "missing" or "zero"')
    if not data:
        raise InputError("has too few running totals to give a count")
    if not (source.gaps or source.hold or source.cumulative):
        days = [datum.x for datum in data]
        _refuse_gaps(days, [datum.citation for datum in data], [f"day {day:g}" for day in days])
    if source.cumulative:
        return [(datum.x, datum.count / (datum.period or 1)) for datum in data]
    return [(datum.x, datum.count) for datum in data]


def _has_spans(table: Table, source: CurveSource) -> bool:
    """Say whether the times are, or could be, weeks or months."""
    columns = [table.find(column) for column in source.time_columns()] or table.free_columns
    return any(are_spans(table, [column], source) for column in columns)


def read_curve(
    table: Table, source: CurveSource, origin: datetime.date | None, past: bool
) -> list[tuple[float, float]]:
    """Return a curve's points. Values without times are daily: from `start`, or up to day -1 if of the `past`."""
    if source.per:
        return read_rates(table, source, origin)
    if source.reshapes_counts or _has_spans(table, source):
        return _counted_curve(table, source, origin)
    x, ys = _read_values(table, source)
    if x is not None and source.x is None and table.is_index(x) and table.header and not fold(table.header[x]):
        x = None  # row numbers, not days
    if x is None:
        if source.start is None and not past:
            raise InputError("has values but no days; give `start`, the day or date of the first, or name `x`")
        first = -len(ys) if source.start is None else as_day(source.start, origin)
        return [(first + i, y) for i, y in enumerate(ys)]
    if source.start is not None:
        raise InputError(f"has its own days, in column {table.name(x)}; remove `start`")
    xs = days_in(table, x, origin, source.day_first).days
    return _ordered(table, x, xs, ys, regular=not (source.gaps or source.hold))


def read_periods(table: Table, source: PeriodSource, origin: datetime.date | None) -> list[list[float]]:
    """Return each row's first day, and the day after its last."""
    starts = days_in(table, table.find(source.start), origin, source.day_first).days
    ends = days_in(table, table.find(source.end), origin, source.day_first).days
    for row, start, end in zip(table.rows, starts, ends, strict=True):
        if end <= start:
            raise InputError(f"row {row.line} does not end after it starts; an end is the first day after the period")
    table.notes.append(f"{len(starts)} periods")
    return [list(pair) for pair in zip(starts, ends, strict=True)]


def _refuse_skipped_lag(lags: NDArray[np.float64], mass: NDArray[np.float64]) -> None:
    """Refuse uneven lags that look like a daily table with a row left out, and not like the points of a density."""
    spacing = np.diff(lags)
    are_probabilities = abs(mass.sum() - 1) < _SUM_TOLERANCE and not np.any(lags % 1)
    are_mostly_daily = len(lags) >= _FEWEST_REGULAR and np.mean(spacing == 1) >= _REGULAR_SHARE
    if spacing.max() > 1 and (are_probabilities or are_mostly_daily):
        skipped = lags[np.argmax(spacing > 1)] + 1
        raise InputError(f"has no row for lag {skipped:g}; add it, with 0 if need be")


def _line_with_mean(lags: NDArray[np.float64], mass: NDArray[np.float64], mean: float) -> list[tuple[float, float]]:
    """Return the points of a density through each daily lag's `mass`, to 0 a day beyond, stretched to have `mean`."""
    ages = np.r_[lags, lags[-1] + 1]
    density = np.r_[mass, 0]
    if lags[0] > 0:
        ages = np.r_[max(lags[0] - 1, 0), ages]
        density = np.r_[0, density]
    else:
        density[0] *= 2  # lag 0 has only half a day to stand on
    # A segment from (a, f) to (b, g) has area (b - a)(f + g) / 2 and first moment (b - a)(f(2a + b) + g(a + 2b)) / 6.
    a, b = ages[:-1], ages[1:]
    f, g = density[:-1], density[1:]
    mean_of_line = ((b - a) * (f * (2 * a + b) + g * (a + 2 * b))).sum() / (3 * ((b - a) * (f + g)).sum())
    return list(zip((ages * (mean / mean_of_line)).tolist(), density.tolist(), strict=True))


def read_delay(table: Table, source: DelaySource) -> list[tuple[float, float]]:
    """Return the points of a delay's density. A daily table becomes a line with exactly the table's mean."""
    x, ys = _read_values(table, source)
    if x is None or (source.first_lag is not None and source.x is None and table.is_index(x)):
        if source.first_lag is None:
            raise InputError("does not say which lag comes first; give first_lag = 0 or first_lag = 1")
        points = [(source.first_lag + i, y) for i, y in enumerate(ys)]
    else:
        points = _ordered(table, x, table.numbers(x), ys, regular=False)
        if source.first_lag is None and table.header and not table.header[x]:
            guess = f"its first lag is taken as {points[0][0]:g} from a nameless column, which may be row numbers"
            table.warnings.append(f"{guess}; give first_lag to confirm or change that")
        if source.first_lag not in (None, points[0][0]):
            raise InputError(f"starts at lag {points[0][0]:g}, not at first_lag = {source.first_lag:g}; remove one")
    lags, mass = np.array(points).T
    if lags[0] < 0 or not mass.sum() > 0:
        raise InputError("a delay needs lags of 0 or more, and some value above 0")
    if np.any(np.diff(lags) != 1):
        _refuse_skipped_lag(lags, mass)
        table.notes.append("a density, linear between its points")
        return points
    mean = float(lags @ mass / mass.sum())
    if mean == 0:
        raise InputError('has all its mass at lag 0; use { dist = "fixed", value = 0 }')
    table.notes.append(f"a daily table from lag {lags[0]:g}, mean {mean:.4g}")
    return _line_with_mean(lags, mass, mean)
