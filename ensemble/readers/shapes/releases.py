"""A file that holds several releases of the same counts: what each release changed, and what was known after it."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from operator import itemgetter

from ensemble.errors import InputError
from ensemble.readers.notation import numbers
from ensemble.readers.shapes.count_columns import CountColumns
from ensemble.readers.shapes.counts import Datum, RowKey, row_key
from ensemble.readers.shapes.times import Times
from ensemble.readers.tables.rows import Row
from ensemble.readers.tables.table import Table

Identity = tuple[str, ...]  # the cells that are the same in every release of a row


@dataclass(frozen=True)
class Change:
    """A row that is new in its release, or differs from the release before."""

    release: float  # the day
    identity: Identity
    row: Row


def refuse_undated(table: Table, column: int) -> None:
    """Refuse a row that does not say when it was released."""
    if any(map(numbers.is_missing, set(table.texts(column)))):
        line = next(row.line for row in table.rows if numbers.is_missing(row.cells[column]))
        raise InputError(f"row {line} has no {table.name(column)}; give its release, or leave it out with `rows`")


def _identifying_columns(table: Table, columns: CountColumns, release_column: int) -> list[int]:
    """Return the columns that tell a release's rows apart.

    Rows that are to be summed need more than their time and labels. Columns of numbers are tried last, as any of them
    may be another count, which is revised too.
    """
    chosen = [*columns.time, *columns.labels]
    others = [i for i in table.free_columns if i not in columns.used]
    candidates = sorted(others, key=lambda i: table.column_type(i) == "number")

    def count_distinct(by: list[int]) -> int:
        return len(set(map(itemgetter(release_column, *by), (row.cells for row in table.rows))))

    distinct = count_distinct(chosen)
    for candidate in candidates if table.source.sum else []:  # type: ignore[attr-defined]
        if distinct < len(table.rows) and (more := count_distinct([*chosen, candidate])) > distinct:
            chosen.append(candidate)
            distinct = more
    return chosen


def changes_in(table: Table, columns: CountColumns, release_column: int, releases: Times) -> list[Change]:
    """Return the rows that are new or changed, in order of release. `releases` has the day of each row's release."""
    identifying = _identifying_columns(table, columns, release_column)
    values_of = itemgetter(*columns.counts, *columns.trial_columns)
    latest: dict[Identity, tuple[float, object]] = {}
    changes = []
    for release, row in sorted(zip(releases.days, table.rows, strict=True), key=itemgetter(0)):
        identity = tuple([row.cells[i] for i in identifying])
        values = values_of(row.cells)
        last_release, last_values = latest.get(identity, (None, None))
        if last_release == release:
            cure = (
                f"{table.cure_for_repeats([*columns.used, release_column])}, or name the column as `group` or `region`"
            )
            raise InputError(f"row {row.line} repeats a date within its release; {cure}")
        if values != last_values:
            changes.append(Change(release, identity, row))
        latest[identity] = release, values
    return changes


def states_after(changes: list[Change], data: list[Datum], days: list[float]) -> Iterator[tuple[float, list[Datum]]]:
    """Yield each release's day, with every row as it then stood. `data` are the changes' counts, column by column."""
    by_release = defaultdict(list)
    for i, datum in enumerate(data):
        change = changes[i % len(changes)]
        by_release[change.release].append(((change.identity, datum.group), datum))
    known: dict[tuple[Identity, str | None], Datum] = {}
    for day in days:
        known.update(by_release[day])
        yield day, list(known.values())


def revisions_between(states: list[tuple[float, list[Datum]]]) -> list[Datum]:
    """Return the counts that each release adds, changes or withdraws. `states` are each one's day and all its counts.

    A release that does none of these repeats one count, so that it is not forgotten.
    """
    revisions: list[Datum] = []
    before: dict[RowKey, Datum] = {}
    for day, data in states:
        now = {row_key(datum): datum for datum in data}
        changed = [datum for key, datum in now.items() if not _is_same(datum, before.get(key))]
        changed += [replace(datum, y=None) for key, datum in before.items() if key not in now]
        revisions += [replace(datum, release=day) for datum in changed or data[-1:]]
        before = now
    return revisions


def _is_same(datum: Datum, earlier: Datum | None) -> bool:
    if earlier is None or earlier is datum:
        return earlier is datum
    return (datum.y, datum.trials, datum.period) == (earlier.y, earlier.trials, earlier.period)
