"""From rows of cells to a table: titles, header, notes, totals, row filters, and typed columns."""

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
from ensemble.readers.ages import parse_band
from ensemble.readers.cells import Row, read_cells
from ensemble.section import Finite, Section

TOTAL = re.compile(
    r"(grand |pop\w* ?)?(totals?|sum|all|both|overall|persons|gesamt|insgesamt)([ _](ages?|sexes|groups|population))?:?"
)
_SEXES = {
    "male": re.compile(r"(pop\w*?[ _]?)?(m|males?|men|männlich|männer)([ _]pop\w*)?"),
    "female": re.compile(r"(pop\w*?[ _]?)?(f|w|females?|women|weiblich|frauen)([ _]pop\w*)?"),
}
_HEADING = re.compile(r"$|age|alter|band|group|region|name|label|area|class|country")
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


def fold(text: str) -> str:
    return " ".join(text.casefold().split())


def sex_of(text: str) -> str | None:
    return next((sex for sex, pattern in _SEXES.items() if pattern.fullmatch(fold(text))), None)


def _kind(cell: str) -> str:
    if numbers.is_missing(cell):
        return "missing"
    if numbers.is_number(cell):
        return "number"
    return "age" if parse_band(cell) else "date" if dates.readings(cell) else "text"


def _filled(row: Row) -> int:
    return sum(map(bool, row.cells))


class Table:
    def __init__(self, folder: Path, source: Source) -> None:
        cells = read_cells(folder / source.file, source.sheet, source.encoding, source.separator, source.decimal)
        self.source, self.separator, self.notes = source, cells.separator, [cells.description]
        self.warnings: list[str] = []
        self.header, self.rows = self._frame(cells.rows)
        self.width = len(self.rows[0].cells)
        self._all_rows = self.rows
        self.filtered = {self._keep(name, wanted) for name, wanted in source.where.items()}

    def _frame(self, rows: list[Row]) -> tuple[list[str] | None, list[Row]]:
        """The header, if there is one, and the rows of data, all of one width."""
        data = [row for row in rows[:300] if any(map(numbers.is_number, row.cells))]
        if not data:
            raise InputError("has no rows of numbers; check the file, or give its separator")
        length = Counter(len(row.cells) for row in reversed(data)).most_common(1)[0][0]
        data = [row for row in data if len(row.cells) == length]
        kinds = [Counter(_kind(row.cells[i]) for row in reversed(data[-20:])) for i in range(length)]
        typical = [max(count, key=lambda kind: (kind != "missing", count[kind])) for count in kinds]
        first = next((i for i, row in enumerate(rows) if _is_data(row, typical)), 0)
        if first > 1 and _filled(rows[first - 1]) == 1 < length == _filled(rows[first - 2]) == len(
            rows[first - 1].cells
        ):
            first -= 1  # under the header, a label without values is no title
        if self.source.header and (first == 0 or _filled(rows[first - 1]) < length - 1):
            first += 1
        above, body = [row for row in rows[:first] if not _is_units(row)], rows[first:]
        while body and _is_note(body[-1], typical):
            body = body[:-1]
        if not body:
            raise InputError("has a header and no rows of data")
        header = None
        if above and self.source.header is not False and _is_header(above[-1], typical):
            header = above.pop().cells
            body = [row for row in body if row.cells != header]
            length = max(length, max(i + 1 for i, name in enumerate(header) if name))
            if len(header) == length - 1 and typical[-1] != "missing":
                header = ["", *header]  # as R writes a table with row names
        for row in body:
            if any(row.cells[length:]):
                raise InputError(
                    f"row {row.line} has {len(row.cells)} cells where others have {length}; check its separators"
                )
        padded = [Row(row.line, row.cells + [""] * (length - len(row.cells))) for row in body]
        names = [*(header or []), *[""] * length]
        used = [i for i in range(length) if names[i] or any(row.cells[i] for row in padded)]
        self.notes += [f"{len(above)} title rows skipped"] * bool(above) + ["a header" if header else "no header"]
        body = (
            padded if len(padded[0].cells) == len(used) else [Row(r.line, [r.cells[i] for i in used]) for r in padded]
        )
        return [names[i] for i in used] if header else None, body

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
        line, start = self.rows[-1].line, int(_kind(first[0]) in ("text", "missing"))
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
        count = Counter(_kind(row.cells[column]) for row in sample)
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


def _is_data(row: Row, typical: list[str]) -> bool:
    """Whether a row near the top looks like those further down. A damaged one counts, so that it is reported."""
    pairs = [(_kind(cell), kind) for cell, kind in zip(row.cells, typical, strict=False) if kind != "missing"]
    if not pairs or _is_units(row):
        return False
    (found, expected), values = pairs[0], [found for found, kind in pairs[1:] if kind == "number"]
    if len(pairs) < 2 or _filled(row) < 2:
        alike = found == expected != "text" or (len(typical) == 1 and (found == "missing" or _is_damaged(row.cells[0])))
        return alike and len(row.cells) >= len(typical)
    if found == expected != "text" or (expected, found) in (("age", "number"), ("date", "number")):
        return "age" not in values
    cells = [cell for cell, kind in list(zip(row.cells, typical, strict=False))[1:] if kind == "number"]
    heading = "age" in values or "date" in values or not any(cells) or _heads_with_numbers(row)
    return not heading and all(_kind(cell) != "text" or _is_damaged(cell) for cell in cells)


def _is_damaged(cell: str) -> bool:
    """Text that was meant to be a number: a slip of the finger, or a spreadsheet's error."""
    return bool(re.fullmatch(r"\W*\d[\d.,]*\S{0,3}|#.*[!?]|[+-]?inf(inity)?", cell, re.IGNORECASE))


def _is_units(row: Row) -> bool:
    return len(row.cells) > 1 and all(re.fullmatch(r"|-+|\(\D*\)|\[\D*\]", cell) for cell in row.cells)


def _heads_with_numbers(row: Row) -> bool:
    """Whether the cells after the first are ages such as 0, 5, 10, or years."""
    rest = [cell for cell in row.cells[1:] if cell]
    if not rest or not all(cell.isdecimal() and len(cell) < 5 for cell in rest):
        return False
    values = [int(cell) for cell in rest]
    ages = values[0] < 2 and len(values) > (2 if row.cells[0] else 0)
    years = 1900 <= values[0] <= values[-1] <= 2100 and bool(_HEADING.match(fold(row.cells[0])))
    return (ages or years) and values == sorted(set(values))


def _is_header(row: Row, typical: list[str]) -> bool:
    columns = sum(kind != "missing" for kind in typical)
    return _filled(row) >= max(columns - 1, min(columns, 2)) or (_filled(row) == columns - 1 and not row.cells[0])


def _is_note(row: Row, typical: list[str]) -> bool:
    """A line of prose under the table."""
    kinds = [_kind(cell) for cell in row.cells if cell]
    if re.match(r"(source|notes?|generated|exported|data)\b.*[: ]", fold(row.cells[0])) and (
        "number" not in kinds or ":" in row.cells[0]
    ):
        return True
    return set(kinds) == {"text"} and typical[0] != "text" and not _is_damaged(row.cells[0])
