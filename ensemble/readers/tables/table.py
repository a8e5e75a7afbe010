"""A file's table: row filters, totals, and columns of numbers or dates."""

import copy
import datetime
import math
import re
from collections import Counter
from collections.abc import Collection, Sequence
from functools import cached_property
from pathlib import Path

from ensemble.errors import InputError, brief, listed, unknown
from ensemble.readers.notation import dates, numbers
from ensemble.readers.tables.cell_types import (
    CellType,
    are_ordinals,
    commonest_type,
    fold,
    is_total,
    sex_of,
    type_of,
    with_marks_hidden,
)
from ensemble.readers.tables.cells import read_cells
from ensemble.readers.tables.frame import find_frame
from ensemble.readers.tables.rows import Row
from ensemble.readers.tables.source import Column, Source, Wanted, as_list

_TYPE_SAMPLE = 200  # rows, spread over the table, that tell what a column holds
_PER_CENT = 0.01
_ROUND_OFF = 1e-12  # how far below 0 `scale` and `offset` may take a value that should be 0


def _matches(cell: str, wanted: Wanted) -> bool:
    """Say whether a cell can be read as some text, date or number."""
    if isinstance(wanted, str):
        return fold(cell) == fold(wanted)
    if isinstance(wanted, datetime.date):
        return wanted in dates.readings(cell).values()
    return wanted in numbers.readings(cell).values()


class Table:
    """A file's header and rows as text, after the options `where`, `exclude` and `rename`.

    A reader may leave out more rows. It adds to `notes`, which say how the file was understood, and to `warnings`.
    Columns are counted from 0, except in what a user writes or reads.
    """

    def __init__(self, folder: Path, source: Source, hints: Collection[str] = ()) -> None:
        cells = read_cells(folder / source.file, source.sheet, source.encoding, source.separator, source.decimal)
        if source.missing:
            cells = with_marks_hidden(cells, source)
        frame = find_frame(cells, source, hints)
        self.source = source
        self.separator = cells.separator
        self.comments = cells.comments
        self.notes = [cells.description, *frame.notes]
        self.warnings = [*cells.warnings, *frame.warnings]
        self.header = frame.header
        self.rows = frame.rows
        self.width = len(self.rows[0].cells)
        self.heading = ""  # of the values, once a reader has chosen them
        self.all_rows = self.rows  # before any is left out
        self.excluded: list[tuple[int, Row]] = []  # each with the column whose value it was left out for
        self.filtered: set[int] = set()  # the columns that only pick rows, or are left out
        self.is_part = False  # of a file that was split, as by region
        for name, wanted in source.where.items():
            self._keep(name, as_list(wanted))
        self._exclude()
        self._rename()

    @property
    def free_columns(self) -> list[int]:
        """The columns that are left for a reader, since they neither pick rows nor are left out."""
        return [i for i in range(self.width) if i not in self.filtered]

    def copy(self, source: Source) -> "Table":
        """Return a copy that a reader may change, and read with other options."""
        table = copy.copy(self)
        table.source = source
        table.filtered = set(self.filtered)
        table.notes = list(self.notes)
        table.warnings = list(self.warnings)
        return table

    def split(self, by: Column) -> dict[str, "Table"]:
        """Return a table for each label in a column."""
        column = self.find(by)
        rows_by_label: dict[str, list[Row]] = {}
        for row in self.rows:
            if row.cells[column] in ("", "N/A"):
                raise InputError(f"row {row.line} has no {self.name(column)}; leave it out with `exclude` or `rows`")
            rows_by_label.setdefault(row.cells[column], []).append(row)
        self.notes.append(f"{len(rows_by_label)} labels in column {self.name(column)}")
        _ = self._proven_decimal_marks  # cached here, so that every part shares them
        parts = {}
        for label, rows in rows_by_label.items():
            part = parts[label] = self.copy(self.source)
            part.rows = rows
            part.warnings = []
            part.is_part = True
            part.filtered.add(column)
        return parts

    def warn(self, message: str) -> None:
        if message not in self.warnings:
            self.warnings.append(message)

    def _spellings(self, column: int, wanted: Wanted) -> set[str]:
        """Return the cells of a column that spell a value."""
        return {cell for cell in set(self.texts(column)) if _matches(cell, wanted)}

    def _keep(self, name: str, values: list[Wanted]) -> None:
        """Keep only the rows that have one of some values in a column, as `where` asks."""
        column = self.find(name)
        kept: set[str] = set()
        for wanted in values or [""]:
            spellings = self._spellings(column, wanted)
            if not spellings:
                raise InputError(f"where: {unknown(f'{name} value', wanted, dict.fromkeys(self.texts(column)))}")
            kept |= spellings
        self.rows = [row for row in self.rows if row.cells[column] in kept]
        self.notes.append(f"{len(self.rows)} rows where {name} is {listed(values, 4)}")
        if len(values) == 1:
            self.filtered.add(column)

    def _cells_to_exclude(self, columns: Sequence[int], wanted: Wanted) -> set[tuple[int, str]]:
        """Return a value's spellings, each with its column, in the first of some columns that has it."""
        for column in columns:
            if spellings := self._spellings(column, wanted):
                return {(column, cell) for cell in spellings}
        raise InputError(f"exclude: {unknown('value', wanted, dict.fromkeys(self.texts(columns[0])))}")

    def _exclude(self) -> None:
        """Leave out rows and columns. A bare value is sought in the header, and else in the first column with it."""
        exclude = self.source.exclude
        cells: set[tuple[int, str]] = set()
        if isinstance(exclude, dict):
            for name, values in exclude.items():
                for wanted in as_list(values):
                    cells |= self._cells_to_exclude([self.find(name)], wanted)
        else:
            for wanted in exclude:
                headed = [i for i, heading in enumerate(self.header or []) if _matches(heading, wanted)]
                self.filtered.update(headed)
                if not headed:
                    cells |= self._cells_to_exclude(range(self.width), wanted)
                elif self.column_type(0) != "number":  # a square table has a row of that label too
                    cells |= {(0, cell) for cell in self._spellings(0, wanted)}
        self.excluded = [
            (column, row) for column, cell in sorted(cells) for row in self.rows if row.cells[column] == cell
        ]
        if lines := {row.line for _, row in self.excluded}:
            self.notes.append(f"rows {listed(sorted(lines), 6)} excluded")
            self.drop_lines(lines)
        if not self.rows:
            raise InputError("exclude: leaves no row; exclude less")

    def drop_lines(self, lines: set[int]) -> None:
        self.rows = [row for row in self.rows if row.line not in lines]

    def _rename(self) -> None:
        """Rename labels, in the header and in every column that holds labels. A heading that the options name stays."""
        source = self.source
        names = {fold(old): new for old, new in source.rename.items()}
        if not names:
            return
        named = {
            self.find(column) for column in source.label_columns() if column and column not in source.time_columns()
        }
        columns = named | {i for i in range(self.width) if self.column_type(i) in ("text", "age")}
        headings = set(map(fold, self.header or ())) - set(map(fold, source.column_names()))
        if headings & set(names):
            columns.add(0)  # a square's rows, whose labels may be numbers
        present = headings | {fold(cell) for i in columns for cell in {row.cells[i] for row in self.all_rows}}
        for old in source.rename:
            if fold(old) not in present:
                self.warn(f"rename: {unknown('label', old, sorted(present)[:500])}")
        if self.header:
            self.header = [names.get(fold(cell), cell) if fold(cell) in headings else cell for cell in self.header]

        def renamed(row: Row) -> Row:
            return Row(
                row.line, [names.get(fold(cell), cell) if i in columns else cell for i, cell in enumerate(row.cells)]
            )

        self.rows = list(map(renamed, self.rows))

    def melt(self, time_heading: str, value_heading: str) -> bool:
        """Turn any columns that dates head into rows, with the date and value last. Return whether there were such."""
        header = self.header or []
        dated = [i for i, cell in enumerate(header) if type_of(cell) == "date" and i not in self.filtered]
        if len(dated) <= 1:
            return False
        others = [i for i, cell in enumerate(header) if type_of(cell) != "date"]
        _ = self._proven_decimal_marks  # cached while the whole file is at hand
        self.rows = self.all_rows = [
            Row(row.line, [*(row.cells[i] for i in others), header[date], row.cells[date]])
            for row in self.rows
            for date in dated
        ]
        self.filtered = {new for new, old in enumerate(others) if old in self.filtered}
        self.header = [*(header[i] for i in others), time_heading, value_heading]
        self.width = len(self.header)
        self.excluded = []
        self.notes.append(f"{len(dated):,} dates as headings")
        return True

    def _rows_of_totals(self, column: int) -> set[int]:
        """Return the indices of the rows that a column labels as a total of its sexes, ages, times or names."""
        spellings = {fold(cell) for cell in set(self.texts(column))}
        totals = set(filter(is_total, spellings))
        parts = spellings - totals - {"t"}
        if not parts or parts == spellings:
            return set()
        labels = [fold(cell) for cell in self.texts(column)]
        names_each_row = column == 0 and len(spellings) == len(labels)
        if {sex_of(label) for label in parts} == {"male", "female"}:
            totals.add("t")  # which means a total only beside M and F
        elif not names_each_row and self.column_type(column) not in ("age", "date", "number"):
            return set()
        return {index for index, label in enumerate(labels) if label in totals}

    def drop_totals(self, columns: list[int] | None = None) -> list[Row]:
        """Leave out, and return, the rows that one of `columns`, or by default any column, labels as a total."""
        if not self.source.totals:
            return []
        totals: set[int] = set()
        for column in self.free_columns:
            if columns is None or column in columns:
                totals |= self._rows_of_totals(column)
        dropped = [self.rows[n] for n in sorted(totals)]
        if dropped and len(dropped) < len(self.rows):
            self.notes.append(f"totals skipped in rows {listed((row.line for row in dropped), 4)}")
            self.rows = [row for n, row in enumerate(self.rows) if n not in totals]
        return dropped

    def transpose(self) -> None:
        """Turn a header and one row, or two rows, into two columns."""
        times = self.header or self.rows[0].cells
        values = self.rows[-1].cells
        pairs = [[times[i], values[i]] for i in self.free_columns]
        start = next((i for i, (time, _) in enumerate(pairs) if type_of(time) not in ("text", "missing")), 0)
        self.rows = self.all_rows = [Row(self.rows[-1].line, pair) for pair in pairs[start:]]
        self.header = None
        self.width = 2
        self.filtered = set()
        self.notes.append("read across")

    def name(self, column: int) -> str:
        """Return what a message calls a column: its heading in quotes, or else its position from 1."""
        return repr(self.header[column]) if self.header and self.header[column] else str(column + 1)

    def names(self, columns: list[int]) -> str:
        return listed(map(self.name, columns))

    def find(self, column: Column) -> int:
        """Return the index of a column that the study gives by its heading, in any case, or by its position from 1."""
        names = [fold(name) for name in self.header or []]
        if isinstance(column, int):
            if not 1 <= column <= self.width:
                raise InputError(f"has no column {column}; its columns are 1 to {self.width}")
            return column - 1
        if not self.header:
            raise InputError(f"has no header to find {column!r} in; give the column's position, from 1")
        if self.header.count(column) == 1:
            return self.header.index(column)
        if names.count(fold(column)) > 1:
            raise InputError(f"has two columns named {column!r}; give the position of one, from 1")
        if fold(column) not in names:
            raise InputError(unknown("column", column, self.header))
        return names.index(fold(column))

    def headed_by(self, pattern: str, columns: list[int]) -> list[int]:
        """Return those of some columns in whose heading, in lower case, a regular expression is found."""
        return [i for i in columns if self.header and re.search(pattern, fold(self.header[i]))]

    def named_or_headed(self, named: Column | None, pattern: str, columns: list[int]) -> int | None:
        """Return the column that the study has `named`, or else the only one of `columns` headed by a pattern."""
        if named is not None:
            return self.find(named)
        candidates = self.headed_by(pattern, columns)
        return candidates[0] if len(candidates) == 1 else None

    def value_column(self, named: Column | None, besides: list[int], noun: str) -> int:
        """Return a long table's column of values: the one `named`, or else the only one of numbers `besides` some."""
        if named is not None:
            return self.find(named)
        numeric = self.numeric_columns([i for i in self.free_columns if i not in besides])
        if len(numeric) != 1:
            raise InputError(f"give `value`, the column of {noun}: one of {self.names(numeric)}")
        return numeric[0]

    def numeric_columns(self, columns: list[int]) -> list[int]:
        """Return those of some columns that hold numbers, other than row numbers."""
        return [i for i in columns if self.column_type(i) == "number" and not self.is_index(i)]

    def texts(self, column: int) -> list[str]:
        return [row.cells[column] for row in self.rows]

    def column_type(self, column: int) -> CellType:
        """Return what most of a column holds."""
        sample = self.rows[:: max(len(self.rows) // _TYPE_SAMPLE, 1)]
        frequencies = Counter(type_of(row.cells[column]) for row in sample)
        if frequencies["age"] and not frequencies["text"]:
            return "age"  # as in 0, 1, 2, ..., 84+
        return commonest_type(frequencies)

    def is_index(self, column: int) -> bool:
        """Say whether a column only numbers the rows, as pandas and R write them."""
        if column or (self.header and not re.fullmatch(r"|index|id|row|no\.?|x|unnamed: 0", fold(self.header[0]))):
            return False
        cells = [re.sub(r"\.0+$", "", row.cells[0]) for row in self.all_rows if not is_total(row.cells[0])]
        return self.width > 1 and are_ordinals(cells)

    @cached_property
    def _proven_decimal_marks(self) -> set[str]:
        """The decimal marks that the file's unambiguous numbers prove."""
        readings = (numbers.readings(cell) for row in self.all_rows[:2000] for cell in row.cells[:200])
        return {next(iter(marks)) for marks in readings if len(marks) == 1}

    def _decimal_mark(self, cell: str, citation: str, of_people: bool) -> str:
        """Return the decimal mark of a cell such as 1.234 or 1,234, or refuse it if the file does not show which."""
        if len(self._proven_decimal_marks) == 1:
            return next(iter(self._proven_decimal_marks))
        readings = numbers.readings(cell)
        choices = f"{readings['.']:g} or {readings[',']:g}"
        cure = 'give decimal = "." or decimal = ","'
        are_people = of_people and self.source.scale == 1
        if not self._proven_decimal_marks and "," in cell and are_people and self.separator == ",":
            return "."  # people are whole, and a file with decimal commas would not be separated by commas
        point_is_likely = self.separator == "," or (not of_people and self.separator != ";")
        if self._proven_decimal_marks or "." not in cell or not point_is_likely:
            raise InputError(f"{citation}: {cell} could be {choices}; {cure}")
        if are_people and not any(cure in message for message in self.warnings):
            self.warn(f"{citation}: {cell} could be {choices} people, and is taken as the first; {cure}")
        return "."

    def number(self, row: Row, column: int, of_people: bool = False) -> float:
        """Return a cell's number as it stands in the file. That it is `of_people` helps to tell its decimal mark."""
        cell = row.cells[column]
        citation = f"row {row.line}, column {self.name(column)}"
        readings = numbers.readings(cell)
        mark: str | None = self.source.decimal
        if mark is None and len(set(readings.values())) > 1:
            mark = self._decimal_mark(cell, citation, of_people)
        value = readings.get(mark) if mark else next(iter(readings.values()), None)
        if value is None or not math.isfinite(value):
            cause = "the value is missing" if numbers.is_missing(cell) else f"{brief(cell)} is not a number"
            raise InputError(f"{citation}: {cause}; put a number there, or leave the row out with `rows` or `exclude`")
        return value

    def value(self, row: Row, column: int, *, signed: bool = False, of_people: bool = False) -> float:
        """Return a cell's number after `scale` and `offset`. Refuse a negative one, unless it may be `signed`."""
        cell = row.cells[column]
        number = self.number(row, column, of_people)
        value = number * self.source.scale + self.source.offset
        if cell.endswith("%") and abs(self.source.scale) == _PER_CENT:
            self.warn(f"column {self.name(column)} has % signs, so it is read as shares already; remove the scale")
        if value < -_ROUND_OFF and not signed:
            cause = f"{cell} is negative" if value == number else f"{cell} gives {value:g} after scale and offset"
            cure = "it must be 0 or more; for a percentage change, give scale = 0.01 and offset = 1"
            raise InputError(f"row {row.line}, column {self.name(column)}: {cause}; {cure}")
        return value if signed else max(value, 0.0)

    def numbers(self, column: int) -> list[float]:
        return [self.number(row, column) for row in self.rows]

    def values(self, column: int, *, signed: bool = False, of_people: bool = False) -> list[float]:
        return [self.value(row, column, signed=signed, of_people=of_people) for row in self.rows]

    def dates(self, column: int, day_first: bool | None) -> list[datetime.date]:
        """Read a column of dates, with day and month in one order throughout. The cells tell which, or `day_first`."""
        first_rows = {row.cells[column]: row for row in reversed(self.rows)}
        readings = {cell: dates.readings(cell) for cell in sorted(first_rows, key=lambda cell: first_rows[cell].line)}
        orders = {"day", "month"} if day_first is None else {"day" if day_first else "month"}
        for cell, options in readings.items():
            orders &= set(options)
            if not orders:
                cause = "does not have day and month in the order of the others" if options else "is not a date"
                raise InputError(f"row {first_rows[cell].line}: {brief(cell)} {cause}; write it like 2020-03-25")
        for cell, options in readings.items():
            if len({options[order] for order in orders}) > 1:
                cure = "give day_first = true or day_first = false"
                raise InputError(f"row {first_rows[cell].line}: {cell} could have its day or its month first; {cure}")
        order = min(orders)
        return [readings[cell][order] for cell in self.texts(column)]

    def cure_for_repeats(self, besides: list[int]) -> str:
        """Return advice for a table whose labels repeat: a column, `besides` some, by which `where` could pick rows."""
        for i, heading in enumerate(self.header or []):
            values = list(dict.fromkeys(self.texts(i)))
            # Any other column with more distinct values than this holds measurements.
            most_values = len(self.rows) if self.column_type(i) == "text" else len(self.rows) / 2
            if i not in besides and 1 < len(values) <= most_values:
                return f'pick rows with where = {{ "{heading}" = ... }}, from {listed(values, 6)}'
        return "keep one of them"
