"""Find the table among a file's rows: its header and its data, without titles, units and notes.

No row that could be data is dropped, and no doubtful row is kept, without a warning that names it.
"""

import re
from collections.abc import Collection
from typing import NamedTuple

from ensemble.errors import InputError, listed
from ensemble.readers.notation import numbers
from ensemble.readers.tables.cell_types import fold, is_damaged, type_of
from ensemble.readers.tables.header import find_top
from ensemble.readers.tables.layout import SAMPLE_ROWS, Layout, is_units
from ensemble.readers.tables.rows import Cells, Row
from ensemble.readers.tables.source import Source

_NOTE = re.compile(r"(sources?|notes?|generated|exported|data|quelle|stand|fuente|fonte|bron|champ)\b.*[: ]")
_RULE = re.compile(r"[_=*~-]{3,}")
_NO_DATA = "has a header and no rows of data"
_LONGEST_LABEL = 4  # words. More are a sentence.


class Frame(NamedTuple):
    """A table's headings and rows, all of one width, with what a user should be told of how they were chosen."""

    header: list[str] | None
    rows: list[Row]
    notes: list[str]
    warnings: list[str]


def find_frame(cells: Cells, source: Source, hints: Collection[str] = ()) -> Frame:
    """Return the table among a file's rows. `hints` are names that a header in a comment might have."""
    rows = [row for row in cells.rows if source.takes_row(row.line)] if source.rows else cells.rows
    if cells.is_typed:
        records = [row for row in rows if row.line > 1]
        if not records:
            raise InputError(_NO_DATA)
        return Frame(cells.rows[0].cells, records, [], [])
    if source.rows and not any(numbers.is_number(cell) for row in rows[:SAMPLE_ROWS] for cell in row.cells):
        raise InputError(f"rows: there are no numbers in {source.rows}; count the file's rows from 1, titles included")

    layout = Layout.of(rows, [column for column in source.value_columns() if isinstance(column, int)])
    header, first, header_warning = find_top(cells, rows, layout, source, hints)
    titles = [row for row in rows[:first] if row != header and not is_units(row)]
    body, footnotes = _split_off_notes(rows[first:], layout)
    if header:
        body = [row for row in body if row.cells != header.cells]  # files that were joined repeat it
    if not body:
        raise InputError(_NO_DATA)

    notes = []
    if titles:
        notes.append(f"{len(titles)} title rows skipped")
    if footnotes:
        notes.append(f"{len(footnotes)} notes skipped")
    notes.append(f"a header in row {header.line}" if header else "no header")

    warnings = [header_warning] if header_warning else []
    commented = [row for row in cells.comments if len(row.cells) == layout.width and row != header]
    for citation, skipped in (("above the table", titles), ("under the table", footnotes), ("in comments", commented)):
        like_data = [row for row in skipped if layout.has_values(row)]
        if like_data and not source.rows:
            cure = f"give rows = [{body[0].line}, {body[-1].line}] to confirm that, or another range"
            warnings.append(f"left out {_rows_named(like_data)}, {citation}, which could be data; {cure}")
    headings, body = _squared_off(header, body, layout)
    return Frame(headings, body, notes, warnings)


def _rows_named(rows: list[Row]) -> str:
    noun = "rows" if len(rows) > 1 else "row"
    return f"{noun} {listed((row.line for row in rows), 6)}"


def _closing_rule(body: list[Row], layout: Layout) -> int:
    """Return the index of the first ruled line with few values under it, or the number of rows if there is none."""
    for i, row in enumerate(body):
        if i and _RULE.fullmatch(row.cells[0]) and not layout.has_values(row):
            rows_of_values = sum(map(layout.has_values, body[i:]))
            if rows_of_values <= 1 or rows_of_values < i / 2:
                return i
    return len(body)


def _split_off_notes(body: list[Row], layout: Layout) -> tuple[list[Row], list[Row]]:
    """Return a table's data, and the notes under them: all from a ruled line on, and the last lines of prose."""
    end = _closing_rule(body, layout)
    while end and _is_note(body[end - 1], layout):
        end -= 1
    data = [row for row in body[:end] if not all(_RULE.fullmatch(cell) for cell in row.cells if cell)]
    return data, body[end:]


def _is_note(row: Row, layout: Layout) -> bool:
    """Say whether a row at the foot of a table is prose, such as `Source: census`."""
    cells = [cell for cell in row.cells if cell]
    types = set(map(type_of, cells))
    text = fold(cells[0])
    if _NOTE.match(text) and ("number" not in types or ":" in text):
        return True
    if types != {"text"} or is_damaged(text):
        return False
    if layout.label_type != "text":
        return True
    return len(cells) == 1 and (len(text.split()) > _LONGEST_LABEL or not layout.label(row))


def _squared_off(header: Row | None, rows: list[Row], layout: Layout) -> tuple[list[str] | None, list[Row]]:
    """Return the headings and rows padded to one width, without the columns that are wholly empty."""
    headings = list(header.cells) if header else []
    width = layout.width
    if headings:
        width = max(width, max(i + 1 for i, heading in enumerate(headings) if heading))
        if len(headings) == width - 1 and layout.types[-1] != "missing":
            headings = ["", *headings]  # as R writes a table with row names
    headings += [""] * width
    padded = []
    for row in rows:
        if any(row.cells[width:]):
            cure = "check its separators, or leave it out with `rows`"
            raise InputError(f"row {row.line} has {len(row.cells)} cells where others have {width}; {cure}")
        shortfall = width - len(row.cells)
        padded.append(Row(row.line, row.cells + [""] * shortfall) if shortfall > 0 else row)
    used = [i for i in range(width) if headings[i] or any(row.cells[i] for row in padded)]
    if any(len(row.cells) != len(used) for row in padded):
        padded = [Row(row.line, [row.cells[i] for i in used]) for row in padded]
    return ([headings[i] for i in used] if header else None), padded
