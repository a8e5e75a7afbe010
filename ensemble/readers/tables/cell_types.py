"""What a cell holds: a number, an age, a date, other text, or nothing, for which `missing` gives more marks."""

import re
from collections import Counter
from typing import Literal

from ensemble.readers.notation import dates, numbers, weeks
from ensemble.readers.notation.ages import parse_band
from ensemble.readers.tables.rows import Cells, Row
from ensemble.readers.tables.source import Source

CellType = Literal["missing", "number", "age", "date", "text"]
_TOTAL = re.compile(
    r"\.*(grand |pop\w* ?)?(totals?|sum|all|both|overall|persons|gesamt|insgesamt|zusammen|ensemble|totale|totaal"
    r"|totalt|i alt|ogółem|razem|celkem|yhteensä)([ _](ages?|sexes|groups|population|persons))?:?"
)
_SEXES = {
    "male": re.compile(
        r"(pop\w*?[ _]?)?(m|males?|men|männlich|männer|hommes|hombres|maschi|homens|mannen)([ _]pop\w*)?"
    ),
    "female": re.compile(
        r"(pop\w*?[ _]?)?(f|w|females?|women|weiblich|frauen|femmes|mujeres|femmine|mulheres|vrouwen)([ _]pop\w*)?"
    ),
}
MARKED = "?"  # what stands in a cell for a mark of `missing`. It is missing, but unlike an empty cell it was counted.
_SAMPLE = 2000  # rows, by which a column of numbers is told from one of labels
_TOP = 20  # rows, among which a header may stand under titles that hold numbers


def fold(text: str) -> str:
    """Return text as it is compared: in lower case, with single spaces."""
    return " ".join(text.casefold().split())


def type_of(cell: str) -> CellType:
    """Return what a cell holds. A bare age is a number, and a week or a month is a date."""
    if numbers.is_missing(cell):
        return "missing"
    if numbers.is_number(cell):
        return "number"
    if parse_band(cell):
        return "age"
    return "date" if dates.readings(cell) or weeks.names_a_week(cell) or weeks.month_of(cell) else "text"


def commonest_type(frequencies: Counter[CellType]) -> CellType:
    """Return the commonest type among cells that are not missing, or `missing` if all are."""
    return max(frequencies, key=lambda cell_type: (cell_type != "missing", frequencies[cell_type]))


def is_damaged(cell: str) -> bool:
    """Say whether text was meant to be a number: a slip of the finger, or a spreadsheet's error."""
    return bool(re.fullmatch(r"\W*\d[\d.,]*\S{0,3}|#.*[!?]|[+-]?inf(inity)?", cell, re.IGNORECASE))


def is_total(label: str) -> bool:
    """Say whether a label is a word for a total, such as `All ages` or `Insgesamt`."""
    return bool(_TOTAL.fullmatch(fold(label)))


def are_ordinals(cells: list[str]) -> bool:
    """Say whether cells only count upwards, from 0 or from 1."""
    return any(cells == [str(i + base) for i in range(len(cells))] for base in (0, 1))


def sex_of(label: str) -> str | None:
    """Return `male` or `female` if a label names one of them."""
    return next((sex for sex, pattern in _SEXES.items() if pattern.fullmatch(fold(label))), None)


def with_marks_hidden(cells: Cells, source: Source) -> Cells:
    """Return cells with `MARKED` for each mark of the option `missing` that stands in a column of numbers.

    In a header, or among labels, a mark like `<5` is an age and stays.
    """
    texts = {fold(mark) for mark in source.missing if isinstance(mark, str)}
    values = {mark for mark in source.missing if not isinstance(mark, str)}
    names = {fold(name) for name in source.column_names()}

    def is_mark(cell: str) -> bool:
        return fold(cell) in texts or (bool(values) and numbers.readings(cell).get(".") in values)

    def has_names(row: Row) -> bool:
        return bool(names) and names <= set(map(fold, row.cells))

    def is_heading(row: Row) -> bool:
        return has_names(row) or (len(row.cells) > 1 and {"number", "date"}.isdisjoint(map(type_of, row.cells)))

    first = next((i for i, row in enumerate(cells.rows) if not is_heading(row)), 0)
    heading_lines = {row.line for row in cells.rows[:first]}
    heading_lines |= {row.line for row in cells.rows[:_TOP] if has_names(row)}
    sample = cells.rows[first :: max(len(cells.rows) // _SAMPLE, 1)]
    types = Counter((i, type_of(cell)) for row in sample for i, cell in enumerate(row.cells) if not is_mark(cell))
    marks = set(filter(is_mark, {cell for row in cells.rows for cell in row.cells}))

    def holds_numbers(column: int) -> bool:
        return types[column, "number"] >= types[column, "age"] + types[column, "text"]

    def hidden(row: Row) -> Row:
        if row.line in heading_lines or marks.isdisjoint(row.cells):
            return row
        replaced = [MARKED if cell in marks and holds_numbers(i) else cell for i, cell in enumerate(row.cells)]
        return Row(row.line, replaced)

    return cells._replace(rows=list(map(hidden, cells.rows)))
