"""Counts through time from a file: long or wide, in any order, and in any of the ways that agencies publish them."""

import datetime
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

from ensemble.errors import InputError, listed
from ensemble.readers.notation import numbers
from ensemble.readers.notation.weeks import WEEK
from ensemble.readers.shapes import counts, releases, suggestions, times
from ensemble.readers.shapes.count_columns import CountColumns, find_columns
from ensemble.readers.shapes.counts import HIDDEN, Datum, RowKey, row_key
from ensemble.readers.tables.cell_types import MARKED, is_total, type_of
from ensemble.readers.tables.rows import Row
from ensemble.readers.tables.source import ObservedSource
from ensemble.readers.tables.table import Table

_FEWEST_WEEKS = 4  # dates a whole number of weeks apart, which are then unlikely to be so by chance


@dataclass(frozen=True)
class Timing:
    """What the study says of the counts' times."""

    origin: datetime.date | None
    last_day: float
    of_events: bool  # or else of people at a time, or of a curve's values
    period: float | None = None
    since_last: bool = False


@dataclass(frozen=True)
class Observed:
    """A file's counts, each at its day of the study."""

    data: list[Datum]  # only those that are known
    are_dated: bool
    period: float | None  # the study's, or that which the file's weeks imply
    revisions: list[Datum] | None = None  # every release's changes, if there are releases. `data` are the latest.


def _leave_out_totals(table: Table, source: ObservedSource, columns: CountColumns) -> None:
    """Leave out a total over time, and any over a column that is to be summed, which would count everyone twice."""
    adds_up = source.sum or source.count
    table.drop_totals(columns.time if columns.labels or adds_up else None)
    if not adds_up:
        return
    summed_over = [i for i in table.free_columns if i not in columns.used]
    for column in summed_over:
        spellings = set(table.texts(column))
        totals = {cell for cell in spellings if is_total(cell)}
        if source.totals and totals and totals != spellings:
            table.rows = [row for row in table.rows if row.cells[column] not in totals]
            table.notes.append(f"rows whose {table.name(column)} is {listed(sorted(totals))} skipped, as totals")
        elif source.sum and len(spellings) > 1 and _could_be_releases(table, columns, column):
            table.warn(f"sum: also adds up the dates in column {table.name(column)}; if they are releases, give as_of")


def _could_be_releases(table: Table, columns: CountColumns, column: int) -> bool:
    """Say whether a column holds dates, and has more than one for some time of the counts."""
    if table.column_type(column) != "date":
        return False
    pairs = {(*(row.cells[i] for i in columns.time), row.cells[column]) for row in table.rows}
    return len(pairs) > len({pair[:-1] for pair in pairs})


def _leave_out_undated_events(table: Table, columns: CountColumns) -> None:
    undated = {row.line for row in table.rows if any(numbers.is_missing(row.cells[i]) for i in columns.time)}
    if len(undated) == len(table.rows):
        raise InputError(f"column {table.names(columns.time)} is empty")
    if undated:
        table.warn(
            f"rows {listed(sorted(undated), 4)} have no date, so they are not counted; `exclude` them to confirm"
        )
        table.drop_lines(undated)


def _count_and_trials(
    table: Table, row: Row, column: int | None, trials: list[int]
) -> tuple[float | None, float | None]:
    """Return a row's count, and the sum of its `trials` columns. Without a column of counts, the row is one event."""
    if column is None:
        return table.source.scale, None
    cells = [row.cells[i] for i in (column, *trials)]
    if any(map(numbers.is_missing, cells)):
        count = HIDDEN if MARKED in cells else None
        return count, 0.0 if trials else None
    if not numbers.is_number(cells[0]):
        cure = f'put a number there, or give missing = ["{cells[0][:20]}"] if it marks a missing value'
        raise InputError(f"row {row.line}, column {table.name(column)}: {cells[0][:40]!r} is not a number; {cure}")
    count = table.value(row, column, signed=True, of_people="," in cells[0])
    return count, sum(table.number(row, i, of_people=True) for i in trials) if trials else None


def _rows_as_data(table: Table, columns: CountColumns, when: times.Times) -> Iterator[Datum]:
    """Yield a datum for each row, with the rows of one column of counts before those of the next."""
    lengths: Sequence[int | None] = when.lengths or [None] * len(when.days)
    for label, column in columns.values.items():
        for row, day, length in zip(table.rows, when.days, lengths, strict=True):
            count, trials = _count_and_trials(table, row, column, columns.trials[label])
            group = label if columns.group is None else row.cells[columns.group]
            region = None if columns.region is None else row.cells[columns.region]
            yield Datum(f"row {row.line}", day, count, trials, group, region, length)


def _without_repeats(table: Table, columns: CountColumns, data: list[Datum]) -> list[Datum]:
    """Return one datum for each date, group and region. Refuse two that are known; an unknown one gives way."""
    kept: dict[RowKey, Datum] = {}
    for datum in data:
        key = row_key(datum)
        if key in kept and kept[key].is_known and datum.is_known:
            cure = "name the column as `group` or `region`, or add the rows up with sum = true"
            raise InputError(f"{datum.citation} repeats a date; {table.cure_for_repeats(columns.used)}, {cure}")
        if key not in kept or datum.is_known:
            kept[key] = datum
    return list(kept.values())


def _days_of(
    table: Table, rows: list[Row], columns: CountColumns, source: ObservedSource, timing: Timing
) -> list[float]:
    """Return the days of `rows` that a table has left out, or none if they cannot be read beside its own rows."""
    wider = table.copy(source)
    wider.rows = table.rows + [row for row in rows if type_of(row.cells[columns.time[0]]) in ("date", "number")]
    with suppress(InputError):
        return times.times_in(wider, columns.time, source, timing.origin).days[len(table.rows) :]
    return []


def _with_absent_as_zero(
    table: Table, source: ObservedSource, columns: CountColumns, timing: Timing, data: list[Datum]
) -> list[Datum]:
    """Give every date without a row a count of 0. A date whose row was excluded stays missing."""
    days = [datum.x for datum in data]
    step = timing.period or 1
    if timing.period is None and len(set(days)) >= _FEWEST_WEEKS and all((day - days[0]) % WEEK == 0 for day in days):
        return data  # they are weekly, which the study has yet to say
    unknown: set[float] = set()
    if columns.time:
        is_one_release = source.as_of is not None or "date" in map(table.column_type, table.filtered)
        if not is_one_release:  # which ends where its rows do
            days += _days_of(table, table.all_rows, columns, source, timing)
        excluded = [row for column, row in table.excluded if column in columns.used and column not in columns.labels]
        unknown = set(_days_of(table, excluded, columns, source, timing))
    if source.start is not None and columns.time:
        days.append(times.as_day(source.start, timing.origin))
    filled = []
    for series in counts.by_series(data).values():
        absent = [day for day in counts.absent_days(series, min(days), max(days), step) if day not in unknown]
        filled += counts.with_zeros(series, absent, bool(source.cumulative))
    table.notes.append(f"{len(filled) - len(data):,} absent dates taken as 0")
    return filled


def _with_period(timing: Timing, when: times.Times, source: ObservedSource) -> Timing:
    """Return the timing with the period that numbered weeks imply. Refuse options that do not go with the times."""
    if source.dated == "start" and not timing.of_events and not when.lengths:
        raise InputError('dated = "start" needs counts of events, which have a period; remove it')
    if source.absent == 0 and (timing.since_last or set(when.lengths or [WEEK]) != {WEEK}):
        raise InputError("absent = 0 needs periods of one length; remove it")
    if not when.lengths or not timing.of_events:
        return timing
    if set(when.lengths) != {WEEK}:
        return replace(timing, since_last=False)
    if timing.period not in (None, WEEK):
        raise InputError(f"has numbered weeks, so its period is 7 and not {timing.period:g}; remove `period`")
    return replace(timing, period=float(WEEK))


def as_events(
    data: list[Datum], timing: Timing, are_dated: bool, cumulative: bool = False, dated_by_start: bool = False
) -> list[Datum]:
    """Date each count by its end, and give it the days that it covers where those are not the observation's period."""
    period = timing.period or 1
    to_end = 1 if are_dated else 0  # a date stands for a whole day, which ends 1 after its number

    def is_of_day_zero(datum: Datum) -> bool:
        return datum.x + to_end - (datum.period or period) == 0 or (are_dated and datum.x == 0)

    events = []
    for series in counts.by_series(data).values():
        if timing.since_last and (dated_by_start or not cumulative):
            series = counts.since_last(series, dated_by_start, is_of_day_zero)
        if dated_by_start:
            series = [replace(datum, x=datum.x + (datum.period or period) - to_end) for datum in series]
        if cumulative:
            series = counts.differences(series, is_of_day_zero)
        events += series
    return events


def _without_negatives(table: Table, source: ObservedSource, data: list[Datum], last_day: float) -> list[Datum]:
    """Settle negative counts as the option `negative` says.

    Without it, drop those outside days 0 to `last_day`, refuse a total's fall, and leave any other to the caller.
    """
    if source.negative is None:
        data = [datum for datum in data if not datum.count < 0 or 0 <= datum.x <= last_day]
    falls = [datum for datum in data if datum.count < 0]
    if falls and source.negative:
        citations = listed((datum.citation for datum in falls), 4)
        table.notes.append(f"negative counts in {citations} taken as {source.negative}")
        replacement = 0.0 if source.negative == "zero" else HIDDEN
        return [replace(datum, y=replacement) if datum.count < 0 else datum for datum in data]
    if falls and source.cumulative:
        cure = 'give negative = "missing" or negative = "zero" for such corrections'
        raise InputError(f"{falls[0].citation}: the running total falls by {-falls[0].count:g}; {cure}")
    return data


def _suggested_options(
    table: Table, source: ObservedSource, columns: CountColumns, timing: Timing, when: times.Times, data: list[Datum]
) -> list[str]:
    """Return a warning for each option that the fullest series seems to need, and the study does not give."""

    def fullness(series: list[Datum]) -> tuple[int, float]:
        return len(series), sum(datum.count for datum in series if datum.is_known)

    series = max(counts.by_series(data).values(), key=fullness)
    headings = table.header or [""] * table.width
    origin = timing.origin if when.are_dates else None
    period = timing.period or 1
    warnings = []
    if source.cumulative is None and not source.count:
        warnings.append(suggestions.about_running_totals(series, headings[columns.counts[0]]))
    if source.dated is None and origin and columns.time and not when.lengths:
        warnings.append(suggestions.about_dating(series, headings[columns.time[0]], period, origin))
    are_months = when.lengths and period == 1
    gaps_are_explained = source.cumulative or source.count or timing.since_last or are_months
    if source.absent is None and not gaps_are_explained:
        warnings.append(suggestions.about_absent_dates(series, period, origin))
    return [warning for warning in warnings if warning]


def _note_gaps(table: Table, columns: CountColumns, timing: Timing, data: list[Datum]) -> None:
    """Note how many counts were read, and how many are missing."""
    known = sum(datum.is_known for datum in data)
    note = f"{known:,} values in {table.names(columns.counts)}" if columns.counts else f"{len(table.rows):,} events"
    if known < len(data):
        note += f", {len(data) - known:,} missing"
    if timing.of_events and not timing.since_last and all(datum.period in (None, timing.period) for datum in data):
        step = timing.period or 1
        absent = 0
        for series in counts.by_series(data).values():
            absent += len(counts.absent_days(series, series[0].x, series[-1].x, step))
        if absent:
            note += f", and {absent:,} dates without a row taken as missing"
    table.notes.append(note)


@dataclass(frozen=True)
class _Reshaping:
    """The steps from a table's rows, as data, to the counts that the model is compared with."""

    source: ObservedSource
    columns: CountColumns
    timing: Timing
    when: times.Times
    band_of: Callable[[str], str]

    def counts_from(self, table: Table, data: list[Datum], is_latest: bool = True) -> list[Datum]:
        """Return the known counts that rows give. Only the latest release gets notes, and hints of missing options."""
        source, columns, timing, when = self.source, self.columns, self.timing, self.when
        if source.sum or source.count:
            if not source.merge:
                data = [datum if datum.group is None else self._in_band(datum) for datum in data]
            data = counts.summed(data)
        data = _without_repeats(table, columns, data)
        if timing.of_events and is_latest:
            table.warnings += _suggested_options(table, source, columns, timing, when, data)
        if source.absent == 0 or (source.count and source.absent is None):
            data = _with_absent_as_zero(table, source, columns, timing, data)
        if is_latest:
            _note_gaps(table, columns, timing, data)
        data = counts.merged(data, source.merge)
        if when.lengths and not timing.of_events and source.dated == "start":
            data = [replace(datum, x=datum.x + 1 - (datum.period or 1), period=None) for datum in data]
        by_start = source.dated == "start" and not when.lengths
        data = as_events(data, timing, when.are_dates, bool(source.cumulative), by_start)
        last_day = timing.last_day
        if when.are_dates and timing.of_events:
            last_day -= 1  # the events of the last date would come after the study's end
        return [datum for datum in _without_negatives(table, source, data, last_day) if datum.is_known]

    def _in_band(self, datum: Datum) -> Datum:
        return replace(datum, group=self.band_of(str(datum.group)))


def _keep_changes(
    table: Table, source: ObservedSource, columns: CountColumns, timing: Timing
) -> tuple[list[releases.Change], list[float]]:
    """Cut a table of releases down to the rows that say something new. Return those, and each release's day."""
    assert source.as_of is not None
    column = table.find(source.as_of)
    if column in columns.used:
        raise InputError(f"as_of: column {table.name(column)} has another use; name the column that dates the releases")
    releases.refuse_undated(table, column)
    released = times.days_in(table, column, timing.origin, source.day_first)
    changes = releases.changes_in(table, columns, column, released)
    table.rows = [change.row for change in changes]
    days = sorted(set(released.days))
    table.notes.append(f"{len(days):,} releases in column {table.name(column)}")
    return changes, days


def read_observed(
    table: Table, source: ObservedSource, timing: Timing, band_of: Callable[[str], str] = str
) -> Observed:
    """Read counts. `band_of` gives the band into which a group's label is added, where rows are added up."""
    columns = find_columns(table, source)
    if source.as_of is not None:
        table.filtered.add(table.find(source.as_of))
    _leave_out_totals(table, source, columns)
    if source.count:
        _leave_out_undated_events(table, columns)
    changes, release_days = ([], []) if source.as_of is None else _keep_changes(table, source, columns, timing)
    if columns.time:
        when = times.times_in(table, columns.time, source, timing.origin)
    else:
        assert source.start is not None
        when = times.times_from_start(table, source.start, timing.period or 1, columns.labels, timing.origin)
    timing = _with_period(timing, when, source)
    data = list(_rows_as_data(table, columns, when))
    if not any(datum.is_known for datum in data):
        raise InputError(f"column {table.names(columns.counts)} is empty")
    table.heading = table.header[columns.counts[0]] if table.header and columns.counts else ""

    reshaping = _Reshaping(source, columns, timing, when, band_of)
    if not changes:
        return Observed(reshaping.counts_from(table, data), when.are_dates, timing.period)
    states = []
    for day, rows in releases.states_after(changes, data, release_days):
        is_latest = day == release_days[-1]
        states.append((day, reshaping.counts_from(table if is_latest else table.copy(source), rows, is_latest)))
    return Observed(states[-1][1], when.are_dates, timing.period, releases.revisions_between(states))
