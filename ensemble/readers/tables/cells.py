"""From a file to rows of text cells: read its bytes, decode them, and hand them to the reader of their format."""

import codecs
import re
from pathlib import Path

from ensemble import limits
from ensemble.errors import InputError, unknown
from ensemble.readers.tables import containers, delimited, spreadsheets
from ensemble.readers.tables.rows import Cells, Row

# What other alphabets look like in the western code page: runs of accented letters, and signs inside words.
_GARBLED = re.compile(
    r"[^\x00-\x7f\xa0\u2013\u2014\u2026]{3,}|(?<![\w\x80-\xff])[\x80-\x9f\xa1-\u02ff]{2}(?![a-z])"
    r"|[a-z][\x80-\x9f\xa1\xa3-\xa9\xac\xaf\xb1\xb3\xb6\xb9\xbc-\xbf\xde\xf0\xfd\xfe][a-z]\w*"
    r"|[\u0192\u201a\u2020\u2021\u2030][\x80-\uffff]\w*|[\xa3\xa5\xaf\xbc][a-z\xe0-\xff]{3}\w*"
)
_COMMON_UTF8 = re.compile(rb"\xc3[\x80-\xbf]|\xe2\x80[\x80-\xbf]")  # accented letters, dashes and quotes
_OLD_EXCEL = b"\xd0\xcf\x11\xe0"
_R_DATA = (b"X\n\0", b"RDX")


def read_bytes(path: Path, limit: int) -> bytes:
    """Return the content of a file, unless it has more than `limit` bytes."""
    try:
        if not path.is_file():
            if path.exists():
                raise InputError("is not a file")
            siblings = [other.name for other in path.parent.iterdir()] if path.parent.is_dir() else []
            hint = unknown("file", path.name, siblings).rpartition("; ")[2]
            raise InputError("no such file; " + (hint if hint.startswith("did") else "check the path"))
        limits.within(path.stat().st_size, limit, "bytes", containers.SIZE_CURE)
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}") from None


def decode(data: bytes, encoding: str | None = None) -> tuple[str, str]:
    """Return the text with plain line ends, and the name of its encoding."""
    if encoding is None:
        encoding = _detect_encoding(data)
    try:
        text = data.decode(encoding)
    except (UnicodeError, LookupError):
        raise InputError(f"is not {encoding} text; save it as UTF-8, or give its encoding") from None
    if "\0" in text:
        raise InputError("is not a text file; save it as CSV or xlsx")
    return re.sub(r"\r+\n|\r", "\n", text.lstrip("\ufeff").rstrip("\x1a")), encoding


def garbled(text: str, encoding: str) -> str | None:
    """Return a warning if text that was taken to be in the western code page does not look western."""
    if encoding not in ("cp1252", "latin-1"):
        return None
    if word := _GARBLED.search(text[:1_000_000]):
        line = text.count("\n", 0, word.start()) + 1
        cure = "if that is the wrong code page, save it as UTF-8"
        return f"is not UTF-8, and line {line} reads {word[0][:20]!r} as {encoding}; {cure}"
    return None


def _detect_encoding(data: bytes) -> str:
    """Return the encoding that a byte-order mark or zero bytes show, or else the first that decodes the data."""
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "UTF-32"
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "UTF-16"
    start = data[:2000]
    for encoding, high_bytes in (("UTF-16-LE", start[1::2]), ("UTF-16-BE", start[::2])):
        if high_bytes.count(0) > len(start) // 4:  # over half of the characters are Latin
            return encoding
    for encoding in ("UTF-8", "cp1252"):
        try:
            data.decode(encoding)
        except UnicodeDecodeError as error:
            if encoding == "UTF-8" and _COMMON_UTF8.search(data):
                line = data.count(b"\n", 0, error.start) + 1
                raise InputError(f"line {line} is not in UTF-8 like the rest; type it again") from None
            continue
        return encoding
    return "latin-1"


def read_cells(
    path: Path, sheet: str | None, encoding: str | None, separator: str | None, decimal: str | None
) -> Cells:
    """Read a file in the format that its content shows, whatever its name. Options that are None are detected."""
    data, sheet, packing = containers.unpacked(read_bytes(path, limits.FILE_BYTES), sheet)
    if data.startswith(containers.ZIP):
        return spreadsheets.read_sheet(data, sheet)
    if data.startswith(_OLD_EXCEL):
        raise InputError("is an old Excel file; save it as xlsx or CSV")
    if data.startswith(_R_DATA):
        raise InputError("is in R's own format; save it from R as CSV, with write.csv")
    if data.startswith(containers.PARQUET) and b"\0" in data:
        return _from_columns(containers.parquet_columns(data), f"{packing}Parquet")
    text, used_encoding = decode(data, encoding)
    if containers.looks_like_json(text):
        return _from_columns(containers.json_columns(text, sheet), f"{packing}JSON records")
    if sheet is not None:
        raise InputError("is a text file, which has no sheets; remove `sheet`")
    cells = delimited.split_text(text, separator, decimal)
    cells = cells._replace(description=f"{packing}{used_encoding}, {cells.description}")
    warning = garbled(text, used_encoding) if encoding is None else None
    if warning:
        return cells._replace(warnings=(f'{warning}, or give it, as in encoding = "cp1251"',))
    return cells


def _from_columns(columns: containers.Columns, description: str) -> Cells:
    """Return the columns of a typed format as rows, with their headings as row 1."""
    rows = [Row(line, list(cells)) for line, cells in enumerate(zip(*columns.values(), strict=True), 2)]
    return Cells([Row(1, list(columns)), *rows], None, description, is_typed=True)
