"""What a file's rows of data look like, by which any row is told from a title, a header or a note."""

import re
from collections import Counter
from dataclasses import dataclass

from ensemble.errors import InputError
from ensemble.readers.notation import dates, numbers
from ensemble.readers.tables.cell_types import CellType, commonest_type, is_damaged, type_of
from ensemble.readers.tables.rows import Row

SAMPLE_ROWS = 300  # at the top of a file, among which its data must begin
_TYPICAL_ROWS = 20  # at the end of that sample, which are the least likely to be titles


def is_units(row: Row) -> bool:
    """Say whether a row has only units in brackets, or dashes, as under a header."""
    return len(row.cells) > 1 and all(re.fullmatch(r"|-+|\(\D*\)|\[\D*\]", cell) for cell in row.cells)


@dataclass(frozen=True)
class Layout:
    """The columns of a file's data, as a sample of its rows shows them."""

    types: list[CellType]  # by column
    value_columns: list[int]  # of numbers that are in use, after the first column unless it is the only one
    sample: list[Row]

    @classmethod
    def of(cls, rows: list[Row], positions: list[int]) -> "Layout":
        """Infer the rows' layout. `positions` are the study's columns of numbers, from 1, skipping empty columns."""
        sample = [row for row in rows[:SAMPLE_ROWS] if any(map(numbers.is_number, row.cells))]
        if not sample:  # a table of periods or events has only dates
            sample = [row for row in rows[:SAMPLE_ROWS] if any(map(dates.readings, row.cells))]
        if not sample:
            raise InputError("has no rows of numbers; check the file, or give its separator")
        # Rows are counted backwards, so that a tie goes to the later ones.
        width = Counter(len(row.cells) for row in reversed(sample)).most_common(1)[0][0]
        sample = [row for row in sample if len(row.cells) == width]
        typical = sample[-_TYPICAL_ROWS:][::-1]
        types = [commonest_type(Counter(type_of(row.cells[i]) for row in typical)) for i in range(width)]
        columns = [i for i in range(width) if types[i] != "missing"]
        named = [columns[position - 1] for position in positions if 0 < position <= len(columns)]
        numeric = [i for i in columns[1:] if types[i] == "number"]
        return cls(types, named or numeric or columns[:1], sample)

    @property
    def width(self) -> int:
        return len(self.types)

    @property
    def label_column(self) -> int:
        """The first column that is not empty, which usually holds the labels."""
        return next(i for i, cell_type in enumerate(self.types) if cell_type != "missing")

    @property
    def label_type(self) -> CellType:
        return self.types[self.label_column]

    def label(self, row: Row) -> str:
        return row.cells[self.label_column] if self.label_column < len(row.cells) else ""

    def value_cells(self, row: Row) -> list[str]:
        return [row.cells[i] for i in self.value_columns if i < len(row.cells)]

    def label_fits(self, row: Row) -> bool:
        """Say whether a row starts with a number, an age or a date, as the data do."""
        actual = type_of(self.label(row))
        if actual == self.label_type:
            return actual != "text"
        return (actual, self.label_type) in (("number", "age"), ("number", "date"), ("age", "number"))

    def has_values(self, row: Row) -> bool:
        """Say whether a row has a number where the data have theirs."""
        return any(map(numbers.is_number, self.value_cells(row))) and (row.filled > 1 or self.width == 1)

    def could_be_header(self, row: Row) -> bool:
        """Say whether a row has enough cells to head the columns. One heading may be absent, as over row names."""
        columns = sum(cell_type != "missing" for cell_type in self.types)
        if row.filled == columns - 1:
            return row.filled > 1 or not row.cells[0]  # one cell at the left is a title
        return row.filled >= columns

    def is_data(self, row: Row) -> bool:
        """Say whether a row near the top looks like those further down. A damaged one does, so that it is reported."""
        if is_units(row):
            return False
        if row.filled <= 1 or self.value_columns == [self.label_column]:
            return len(row.cells) >= self.width and self._label_is_data(row)
        cells = self.value_cells(row)
        types = [type_of(cell) for cell in cells]
        heading_count = types.count("age") + types.count("date")
        number_count = types.count("number")
        if self.label_fits(row):
            heads_ages = heading_count > 0 and type_of(self.label(row)) == "age" and self.label_type != "age"
            return heading_count <= number_count and not heads_ages
        if number_count:
            return heading_count <= number_count if self.label_type == "text" else heading_count < number_count
        return any(cells) and not heading_count and all(numbers.is_missing(cell) or is_damaged(cell) for cell in cells)

    def _label_is_data(self, row: Row) -> bool:
        """Say whether a row is data by its first cell alone, where it has no other or the table's values are there."""
        label = self.label(row)
        if self.label_type != "text" and type_of(label) == self.label_type:
            return True
        is_bad_value = self.value_columns == [self.label_column] and (numbers.is_missing(label) or is_damaged(label))
        return is_bad_value and (row.filled <= 1 or bool(label))
