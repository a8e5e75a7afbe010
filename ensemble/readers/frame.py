"""Find the table among a file's rows: its header and its data, without titles, units and notes."""

import re
from collections import Counter

from ensemble.errors import InputError
from ensemble.readers import dates, numbers
from ensemble.readers.ages import parse_band
from ensemble.readers.cells import Row

_HEADING = re.compile(r"$|age|alter|band|group|region|name|label|area|class|country")


def fold(text: str) -> str:
    return " ".join(text.casefold().split())


def kind_of(cell: str) -> str:
    if numbers.is_missing(cell):
        return "missing"
    if numbers.is_number(cell):
        return "number"
    return "age" if parse_band(cell) else "date" if dates.readings(cell) else "text"


def _filled(row: Row) -> int:
    return sum(map(bool, row.cells))


def frame(rows: list[Row], has_header: bool | None) -> tuple[list[str] | None, list[Row], list[str]]:
    """The header, if there is one; the rows of data, all of one width; and notes on what was found."""
    data = [row for row in rows[:300] if any(map(numbers.is_number, row.cells))]
    if not data:
        raise InputError("has no rows of numbers; check the file, or give its separator")
    length = Counter(len(row.cells) for row in reversed(data)).most_common(1)[0][0]
    data = [row for row in data if len(row.cells) == length]
    kinds = [Counter(kind_of(row.cells[i]) for row in reversed(data[-20:])) for i in range(length)]
    typical = [max(count, key=lambda kind: (kind != "missing", count[kind])) for count in kinds]
    first = next((i for i, row in enumerate(rows) if _is_data(row, typical)), 0)
    if first > 1 and _filled(rows[first - 1]) == 1 < length == _filled(rows[first - 2]) == len(rows[first - 1].cells):
        first -= 1  # under the header, a label without values is no title
    if has_header and (first == 0 or _filled(rows[first - 1]) < length - 1):
        first += 1
    above, body = [row for row in rows[:first] if not _is_units(row)], rows[first:]
    while body and _is_note(body[-1], typical):
        body = body[:-1]
    if not body:
        raise InputError("has a header and no rows of data")
    header = None
    if above and has_header is not False and _is_header(above[-1], typical):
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
    notes = [f"{len(above)} title rows skipped"] * bool(above) + ["a header" if header else "no header"]
    body = padded if len(padded[0].cells) == len(used) else [Row(r.line, [r.cells[i] for i in used]) for r in padded]
    return [names[i] for i in used] if header else None, body, notes


def _is_data(row: Row, typical: list[str]) -> bool:
    """Whether a row near the top looks like those further down. A damaged one counts, so that it is reported."""
    pairs = [(kind_of(cell), kind) for cell, kind in zip(row.cells, typical, strict=False) if kind != "missing"]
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
    return not heading and all(kind_of(cell) != "text" or _is_damaged(cell) for cell in cells)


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
    kinds = [kind_of(cell) for cell in row.cells if cell]
    if re.match(r"(source|notes?|generated|exported|data)\b.*[: ]", fold(row.cells[0])) and (
        "number" not in kinds or ":" in row.cells[0]
    ):
        return True
    return set(kinds) == {"text"} and typical[0] != "text" and not _is_damaged(row.cells[0])
