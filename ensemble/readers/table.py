"""A file's table: row filters, totals, and columns of numbers or dates."""

import datetime
import math
import re
from collections import Counter
from functools import cached_property
from pathlib import Path
from typing import Literal

from pydantic import StrictBool

from ensemble.errors import InputError, brief, listed, unknown
from ensemble.readers import dates, numbers
from ensemble.readers.cells import Row, read_cells
from ensemble.readers.frame import fold, frame, kind_of
from ensemble.section import Finite, Section

TOTAL = re.compile(
    r"(grand |pop\w* ?)?(totals?|sum|all|both|overall|persons|gesamt|insgesamt)([ _](ages?|sexes|groups|population))?:?"
)
_SEXES = {
    "male": re.compile(r"(pop\w*?[ _]?)?(m|males?|men|männlich|männer)([ _]pop\w*)?"),
    "female": re.compile(r"(pop\w*?[ _]?)?(f|w|females?|women|weiblich|frauen)([ _]pop\w*)?"),
}
Column = str | int  # a name, or a position from 1


class Source(Section):
    """The options that every file takes."""

    file: str
    sheet: str | None = None
    where: dict[str, str | Finite | datetime.date] = {}
    scale: Finite = 1.0
    header: StrictBool | None = None
    encoding: str | None = None
    separator: Literal[",", ";", "\t", "|", " "] | None = None
    decimal: Literal[".", ","] | None = None


def sex_of(text: str) -> str | None:
    return next((sex for sex, pattern in _SEXES.items() if pattern.fullmatch(fold(text))), None)


class Table:
    def __init__(self, folder: Path, source: Source) -> None:
        cells = read_cells(folder / source.file, source.sheet, source.encoding, source.separator, source.decimal)
        self.source, self.separator, self.notes = source, cells.separator, [cells.description]
        self.warnings: list[str] = []
        self.header, self.rows, notes = frame(cells.rows, source.header)
        self.notes += notes
        self.width = len(self.rows[0].cells)
        self._all_rows = self.rows
        self.filtered = {self._keep(name, wanted) for name, wanted in source.where.items()}

    def _keep(self, name: str, wanted: str | float | datetime.date) -> int:
        column = self.find(name)

        def matches(cell: str) -> bool:
            if isinstance(wanted, str):
                return fold(cell) == fold(wanted)
            return wanted in (dates if isinstance(wanted, datetime.date) else numbers).readings(cell).values()

        kept = [row for row in self.rows if matches(row.cells[column])]
        if not kept:
            raise InputError(f"where: {unknown(f'{name} value', wanted, dict.fromkeys(self.texts(column)))}")
        self.rows = kept
        self.notes.append(f"{len(kept)} rows where {name} is {wanted}")
        return column

    def drop_totals(self) -> None:
        """Leave out rows labelled as a total, which must never be added to their parts. Only labels are looked at."""
        totals: set[int] = set()
        for i in (i for i in range(self.width) if i not in self.filtered):
            cells = [fold(cell) for cell in self.texts(i)]
            parts = [cell for cell in cells if not (TOTAL.fullmatch(cell) or cell == "t")]
            if not parts or len(parts) == len(cells):
                continue
            by_sex = {sex_of(cell) for cell in parts} == {"male", "female"}
            if by_sex or self.kind(i) in ("age", "date", "number") or (i == 0 and len(set(cells)) == len(cells)):
                totals |= {n for n, cell in enumerate(cells) if TOTAL.fullmatch(cell) or (by_sex and cell == "t")}
        if totals:
            self.notes.append(f"{len(totals)} total rows skipped")
            self.rows = [row for n, row in enumerate(self.rows) if n not in totals]

    def transpose(self) -> None:
        """Turn a header and one row, or two rows, into two columns."""
        first, second = ([self.header] if self.header else []) + [row.cells for row in self.rows]
        line, start = self.rows[-1].line, int(kind_of(first[0]) in ("text", "missing"))
        self.rows = self._all_rows = [Row(line, list(pair)) for pair in zip(first, second, strict=True)][start:]
        self.header, self.width, self.filtered = None, 2, set()
        self.notes.append("read across")

    def name(self, column: int) -> str:
        return repr(self.header[column]) if self.header and self.header[column] else str(column + 1)

    def names(self, columns: list[int]) -> str:
        return listed(map(self.name, columns))

    def find(self, column: Column) -> int:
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

    def texts(self, column: int) -> list[str]:
        return [row.cells[column] for row in self.rows]

    def kind(self, column: int) -> str:
        """What most of the column holds: `number`, `age`, `date`, `text` or `missing`."""
        sample = self.rows[:: max(len(self.rows) // 200, 1)]
        count = Counter(kind_of(row.cells[column]) for row in sample)
        if count["age"] and not count["text"]:
            return "age"  # as in 0, 1, 2, ..., 84+
        return max(count, key=lambda kind: (kind != "missing", count[kind]))

    def is_index(self, column: int) -> bool:
        """Whether the column only numbers the rows, as pandas and R write them."""
        if column or (self.header and not re.fullmatch(r"|index|id|row|no\.?|x|unnamed: 0", fold(self.header[0]))):
            return False
        cells = [row.cells[0] for row in self._all_rows if not TOTAL.fullmatch(fold(row.cells[0]))]
        return self.width > 1 and any(cells == [str(i + base) for i in range(len(cells))] for base in (0, 1))

    @cached_property
    def _marks(self) -> set[str]:
        """The decimal marks that the file's unambiguous numbers prove."""
        found = (numbers.readings(cell) for row in self._all_rows[:2000] for cell in row.cells[:200])
        return {next(iter(marks)) for marks in found if len(marks) == 1}

    def number(self, row: Row, column: int, *, signed: bool = False, counts: bool = False) -> float:
        cell = row.cells[column]
        found = numbers.readings(cell)
        mark: str | None = self.source.decimal
        place = f"row {row.line}, column {self.name(column)}"
        if mark is None and len(set(found.values())) > 1:
            if len(self._marks) == 1:
                (mark,) = self._marks
            elif "." in cell and not self._marks and (self.separator == "," or not (counts or self.separator == ";")):
                mark = "."
            else:
                choices = f"{found['.']:g} or {found[',']:g}"
                raise InputError(f'{place}: {cell} could be {choices}; give decimal = "." or decimal = ","')
        value = found.get(mark) if mark else next(iter(found.values()), None)
        if value is None or not math.isfinite(value):
            cause = "the value is missing" if numbers.is_missing(cell) else f"{brief(cell)} is not a number"
            raise InputError(f"{place}: {cause}; put a number there")
        if value < 0 and not signed:
            raise InputError(f"{place}: {cell} is negative; it must be 0 or more")
        return value

    def numbers(self, column: int, *, signed: bool = False, counts: bool = False) -> list[float]:
        return [self.number(row, column, signed=signed, counts=counts) for row in self.rows]

    def dates(self, column: int, day_first: bool | None) -> list[datetime.date]:
        found = [dates.readings(cell) for cell in self.texts(column)]
        orders = {"day", "month"} if day_first is None else {"day" if day_first else "month"}
        for row, options in zip(self.rows, found, strict=True):
            if options and day_first is not None and len(set(options.values())) == 1 and len(options) == 2:
                continue
            orders &= set(options)
            if not orders:
                cause = "does not have day and month in the order of the others" if options else "is not a date"
                raise InputError(f"row {row.line}: {brief(row.cells[column])} {cause}; write it like 2020-03-25")
        for row, options in zip(self.rows, found, strict=True):
            if len({options[order] for order in orders}) > 1:
                cure = "give day_first = true or day_first = false"
                raise InputError(f"row {row.line}: {row.cells[column]} could have its day or its month first; {cure}")
        return [options[min(orders)] for options in found]

    def varying(self, besides: list[int]) -> str:
        """Advice for a table whose labels repeat: the columns that a filter could use."""
        for i in range(self.width):
            values = list(dict.fromkeys(self.texts(i)))
            if (
                self.header
                and i not in besides
                and 1 < len(values) <= len(self.rows) / (1 if self.kind(i) == "text" else 2)
            ):
                return f'pick rows with where = {{ "{self.header[i]}" = ... }}, from {listed(values, 6)}'
        return "keep one of them"
