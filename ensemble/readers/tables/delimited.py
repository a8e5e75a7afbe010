"""Split delimited text into cells: find its separator, and set its comments aside."""

import csv
import re
import unicodedata
from collections import Counter
from collections.abc import Iterator
from functools import lru_cache

from ensemble import limits
from ensemble.errors import InputError
from ensemble.readers.notation import dates
from ensemble.readers.notation.numbers import is_number
from ensemble.readers.notation.weeks import names_a_week
from ensemble.readers.tables.rows import Cells, Row

_SEPARATORS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", "  ": "padded spaces", " ": "spaces"}
_INTERVAL_COMMA = re.compile(r"(?<=[\[(])(\d+),(?= ?(?:\d+|inf\w*)[\])])", re.IGNORECASE)
_COMMENT = re.compile(r'[ \t]*"?(#(?![A-Z/0]+[!?]|N/A)|//)[# ]*')
_SPACED = {"  ": re.compile(r'"[^"]*"|\S+(?: \S+)*'), " ": re.compile(r'"[^"]*"|[^ \t]+')}
_SAMPLE_LINES = 200  # that are enough to tell the separator
_LONGEST_COMMENT = 100_000  # characters, which is within the csv module's limit for a cell
# A separator that is tried later must beat an earlier one by one of these margins, since spaces also part words.
_MARGIN_OF_VALUES = 0.2
_MARGIN_OF_REGULARITY = 0.3


def split_text(text: str, separator: str | None, decimal: str | None) -> Cells:
    """Split text by the separator that is given, or that Excel's `sep=` line declares, or else that fits best."""
    limits.within(sum(map(text.count, "\n,;\t|")), limits.CELLS, "cells", "keep only those that the study needs")
    if declared := re.match(r'"?sep=(.)"?\n', text, re.IGNORECASE):
        separator = separator or declared[1]
        text = text[declared.end() - 1 :]
    lines = _INTERVAL_COMMA.sub("\\1\0", text).split("\n")  # hide the comma of [0,5), which `_clean` puts back
    comments = {i: line[opener.end() :] for i, line in enumerate(lines) if (opener := _COMMENT.match(line))}
    for i in comments:
        lines[i] = ""  # not removed, so that messages give true line numbers
    separator = separator or _sniff([line for line in lines if line.strip()][:_SAMPLE_LINES], decimal)
    try:
        rows = [row for row in _split(lines, separator) if any(row.cells)]
    except csv.Error as error:
        raise InputError(f"cannot be split into cells ({error}); check its quotes") from None
    comment_rows = []
    for i, comment in comments.items():
        unquoted = comment.replace('"', "")[:_LONGEST_COMMENT]
        cells = next(_split([unquoted], separator)).cells
        if any(cells):
            comment_rows.append(Row(i + 1, cells))
    return Cells(rows, separator, _SEPARATORS.get(separator, "one column"), tuple(comment_rows))


@lru_cache(maxsize=2**16)  # a long file repeats a few labels and dates, which then share their memory too
def _clean(cell: str) -> str:
    """Return a cell without the spaces, invisible characters and quotes around it."""
    cell = cell.replace("\0", ",").strip().strip("\u200b\ufeff")
    if not cell.isascii():
        cell = unicodedata.normalize("NFC", cell)  # macOS may save an accent as a second letter
    is_quoted = len(cell) > 1 and cell[0] == cell[-1] and cell[0] in "\"'"
    return cell[1:-1].strip() if is_quoted else cell


def _split(lines: list[str], separator: str) -> Iterator[Row]:
    """Yield the lines as rows of cells. With an empty separator, each line is one cell."""
    if separator in _SPACED or not separator:
        for number, line in enumerate(lines, 1):
            cells = _SPACED[separator].findall(line) if separator else [line]
            yield Row(number, list(map(_clean, cells)))
        return
    reader = csv.reader((line + "\n" for line in lines), delimiter=separator, skipinitialspace=True)
    for cells in reader:
        yield Row(reader.line_num, list(map(_clean, cells)))


def _is_value(cell: str) -> bool:
    return is_number(cell) or bool(dates.readings(cell)) or names_a_week(cell)


def _sniff(lines: list[str], decimal: str | None) -> str:
    """Return the separator that gives most rows the same number of cells, and most cells a number or a date."""
    best = ""
    best_regularity = best_value_share = 0.0
    for separator in _SEPARATORS:
        try:
            rows = [row.cells for row in _split(lines, separator)]
        except csv.Error:
            continue
        widths = Counter(len(cells) for cells in rows if any(map(_is_value, cells)))
        if separator == decimal or not widths:
            continue
        width, regular_rows = widths.most_common(1)[0]
        if width == 1:
            continue
        if separator in "\t;|" and regular_rows >= widths.total() / 2:
            return separator  # these never stand inside a number or a date
        regular_cells = [cell for cells in rows if len(cells) == width for cell in cells if cell]
        regularity = round(regular_rows / len(rows), 1)
        value_share = sum(map(_is_value, regular_cells)) / len(regular_cells)
        is_better = (regularity, value_share) > (best_regularity, best_value_share)
        by_a_margin = (
            value_share > best_value_share + _MARGIN_OF_VALUES or regularity > best_regularity + _MARGIN_OF_REGULARITY
        )
        if is_better and (by_a_margin or not best):
            best, best_regularity, best_value_share = separator, regularity, value_share
    return best
