"""Which column of a table of counts holds what."""

from dataclasses import dataclass
from itertools import chain

from ensemble.errors import InputError
from ensemble.readers.shapes.times import time_columns
from ensemble.readers.tables.source import ObservedSource
from ensemble.readers.tables.table import Table


@dataclass(frozen=True)
class CountColumns:
    """The columns that give a count its time, value, trials, group and region."""

    time: list[int]
    values: dict[str | None, int | None]  # by group, if each has a column. A line list has no column of values.
    trials: dict[str | None, list[int]]  # by group: the columns to add up
    group: int | None
    region: int | None

    @property
    def labels(self) -> list[int]:
        """The columns of groups and of regions, where the table has them."""
        return [column for column in (self.group, self.region) if column is not None]

    @property
    def counts(self) -> list[int]:
        return [column for column in self.values.values() if column is not None]

    @property
    def trial_columns(self) -> list[int]:
        return list(chain.from_iterable(self.trials.values()))

    @property
    def used(self) -> list[int]:
        return [*self.time, *self.counts, *self.trial_columns, *self.labels]


def _value_columns(table: Table, source: ObservedSource, free: list[int]) -> dict[str | None, int | None]:
    """Return the columns of counts by group or None: those that `y` names, or else the one of `free` with numbers."""
    if source.count:
        return {None: None}
    if isinstance(source.y, dict):
        if source.group is not None:
            raise InputError("give `group`, or a table of columns as `y`, and not both")
        return {label: table.find(column) for label, column in source.y.items()}
    numeric = table.numeric_columns(free)
    if source.y is None and len(numeric) != 1:
        cure = "or give count = true if each row is one event"
        if all(table.column_type(i) == "missing" for i in free):
            raise InputError(f"has no counts beside its times; add them, {cure}")
        raise InputError(f"give `y`, the column of counts: one of {table.names(numeric or free)}; {cure}")
    return {None: numeric[0] if source.y is None else table.find(source.y)}


def find_columns(table: Table, source: ObservedSource) -> CountColumns:
    """Return the columns that the study names, and infer the rest. A table with dates as headings is made long."""
    if source.x is None and source.y is None and source.start is None and table.melt("date in the heading", "value"):
        source = source.model_copy(update={"x": table.width - 1, "y": table.width})
    named = [table.find(column) for column in [*source.value_columns(), *source.label_columns()]]
    free = [i for i in table.free_columns if i not in named]
    time = time_columns(table, source, free)
    values = _value_columns(table, source, [i for i in free if i not in time])
    trials = {label: list(map(table.find, source.trial_columns(label))) for label in values}
    group = None if source.group is None else table.find(source.group)
    region = None if source.region is None else table.find(source.region)
    return CountColumns(time, values, trials, group, region)
