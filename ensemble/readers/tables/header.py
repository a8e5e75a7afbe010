"""Find a table's header, and its first row of data, under any titles."""

import re
from collections.abc import Collection
from typing import NamedTuple

from ensemble.errors import brief
from ensemble.readers.notation import numbers
from ensemble.readers.tables.cell_types import fold, is_damaged, type_of
from ensemble.readers.tables.layout import Layout, is_units
from ensemble.readers.tables.rows import Cells, Row
from ensemble.readers.tables.source import Source

_HEADING_OF_LABELS = re.compile(
    r"|(?:(?:age|alter|band|group|gruppe|region|name|label|area|class|country|county|district|state|place|location"
    r"|province|city|municipality|code|geo|land|kreis|gemeinde|pays|edad)(?:s|e|n)?[ _./]?)+"
)
_SEARCHED_ROWS = 2000  # for a header that has the study's columns
_FEWEST_AGES = 3  # that make a header of a row with a label, since two small numbers often rise by chance
_LIKE_YEARS = (500, 8000)  # among values in this range, one such as 2020 need not be a year


class Top(NamedTuple):
    """The top of a table: its header, where its data begin, and a warning if either is a guess."""

    header: Row | None
    first: int  # the index of the first row of data
    warning: str | None = None


def find_top(cells: Cells, rows: list[Row], layout: Layout, source: Source, hints: Collection[str]) -> Top:
    """Find the top of the table in `rows`, which are those of `cells` that the option `rows` takes."""
    if source.header is False:
        return Top(None, _first_like_data(rows, layout))
    if header := _header_with_names(cells, rows, layout, source):
        later = (i for i, row in enumerate(rows) if row.line > header.line and not is_units(row))
        return Top(header, next(later, len(rows)))
    first, warning = _first_under_header(rows, layout, header_is_certain=bool(source.header))
    above = [row for row in rows[:first] if not is_units(row)]
    if not above and source.rows:  # the range may be of the data alone
        above = [row for row in cells.rows if row.line < rows[0].line and _looks_like_header(row, layout)]
    if above and layout.could_be_header(above[-1]):
        return Top(above[-1], first, warning)
    if first < len(rows):  # numpy.savetxt writes its header as a comment
        comments = [row for row in cells.comments if row.line < rows[first].line and row.filled == layout.width]
        if comments and (source.header or set(map(fold, hints)) & set(map(fold, comments[-1].cells))):
            return Top(comments[-1], first, warning)
    return Top(None, first, warning)


def _header_with_names(cells: Cells, rows: list[Row], layout: Layout, source: Source) -> Row | None:
    """Return the row that has every column that the study names: the first in `rows`, or else the last above them."""
    names = {fold(name) for name in source.column_names()}
    if not names:
        return None
    named = [row for row in [*cells.rows[:_SEARCHED_ROWS], *cells.comments] if names <= set(map(fold, row.cells))]
    candidates = [row for row in named if layout.could_be_header(row)] or [row for row in named if row.filled > 1]
    if not candidates:
        return None
    for row in candidates:
        if row in rows[:_SEARCHED_ROWS]:
            return row
    earlier = [row for row in candidates if row.line < rows[0].line]
    return earlier[-1] if earlier else candidates[0]


def _looks_like_header(row: Row, layout: Layout) -> bool:
    """Say whether a row has enough cells for a header, and is neither units nor data, unless its numbers are years."""
    return layout.could_be_header(row) and not is_units(row) and (not layout.is_data(row) or _has_years(row, layout))


def _first_like_data(rows: list[Row], layout: Layout) -> int:
    """Return the index of the first row that looks like data, counting those that have a label and no values."""
    first = next((i for i, row in enumerate(rows) if layout.is_data(row)), 0)
    if first > 1 and layout.width > 1:
        header, previous = rows[first - 2 : first]
        is_lone_label = previous.filled == 1 and not is_units(previous)
        if is_lone_label and len(previous.cells) == header.filled == layout.width:
            first -= 1  # under the header, a label without values is no title
    for i in reversed(range(first)):
        row = rows[i]
        if len(row.cells) != layout.width or row.filled <= 1:
            break
        if any(layout.value_cells(row)):
            return i + 1 if all(row.cells[1:]) else first  # the rows under a whole header are data
    return first


def _first_under_header(rows: list[Row], layout: Layout, header_is_certain: bool) -> tuple[int, str | None]:
    """Return the index of the first row of data, past any header of numbers, and a warning if that is a guess."""
    first = _first_like_data(rows, layout)
    row = rows[first]
    has_header_above = first > 0 and layout.could_be_header(rows[first - 1])
    has_header_above = has_header_above and not layout.label(rows[first - 1]).endswith(":")  # as in "Units:, Persons"
    is_header, is_guess = _is_header_of_numbers(row, layout, has_header_above)
    if header_is_certain:
        return (first + 1 if is_header or not has_header_above else first), None
    if first + 1 == len(rows):
        return first, None
    warning = None
    if is_guess:
        taken_as = "data; give header = true if it is the header"
        if is_header:
            taken_as = "the header; give header = false if it is data"
        warning = f"row {row.line}, {brief(', '.join(row.cells))}, is taken as {taken_as}"
    return (first + 1 if is_header else first), warning


def _numbers_after_label(row: Row, layout: Layout) -> list[str]:
    return [cell for cell in row.cells[layout.label_column + 1 :] if type_of(cell) == "number"]


def _rising_integers(row: Row, layout: Layout) -> list[int]:
    """Return the numbers after a row's label if they are whole, no longer than years, and rise. Else return none."""
    cells = _numbers_after_label(row, layout)
    values = [int(cell) for cell in cells if cell.isdecimal() and len(cell) <= len("yyyy")]
    return values if len(values) == len(cells) and values == sorted(set(values)) else []


def _has_years(row: Row, layout: Layout) -> bool:
    """Say whether a row has numbers after its label, and all of them are years from 1900 to 2100."""
    cells = _numbers_after_label(row, layout)
    return bool(cells) and all(re.fullmatch(r"19\d\d|20\d\d|2100", cell) for cell in cells)


def _others_are_like_years(row: Row, layout: Layout) -> bool:
    """Say whether another row has a value of about the size of a year, so that this row's may be values too."""
    low, high = _LIKE_YEARS
    cells = (cell for other in layout.sample if other != row for cell in layout.value_cells(other))
    return any(low < value < high for cell in cells for value in numbers.readings(cell).values())


class _Verdict(NamedTuple):
    is_header: bool
    is_guess: bool = False


def _is_header_of_numbers(row: Row, layout: Layout, has_header_above: bool) -> _Verdict:
    """Judge whether the first row with numbers is a header of ages or years, and whether that is only a guess."""
    if layout.label_fits(row) or row.filled <= 1:
        return _Verdict(is_header=False)
    label = layout.label(row)
    without_units = re.sub(r" ?[(\[].*[)\]]", "", fold(label))
    label_is_heading = bool(_HEADING_OF_LABELS.fullmatch(without_units))
    label_stands_out = layout.label_type != "text" or label_is_heading
    rising = _rising_integers(row, layout)
    has_ages = len(rising) >= (_FEWEST_AGES if label else 1) and rising[0] <= 1  # such as 0, 5, 10
    if has_ages and (label_stands_out or not has_header_above):
        return _Verdict(is_header=True)
    has_words = any(type_of(cell) == "text" and not is_damaged(cell) for cell in layout.value_cells(row))
    if not _has_years(row, layout):
        is_header = has_words and not has_header_above
        return _Verdict(is_header, is_guess=is_header)
    if label_is_heading or (label_stands_out and not has_header_above):
        return _Verdict(is_header=True)
    could_be_values = _others_are_like_years(row, layout)
    if has_header_above:
        return _Verdict(is_header=False, is_guess=not could_be_values)
    return _Verdict(is_header=has_words or len(rising) > 1 or not could_be_values, is_guess=True)
