"""Tables that are compressed, or are not delimited text: gzip, zip, Parquet and JSON. Their content tells which."""

import bz2
import datetime
import gzip
import io
import json
import lzma
import math
import zipfile
import zlib
from collections.abc import Iterator
from typing import Any

from ensemble import limits
from ensemble.errors import InputError, listed, unknown

ZIP, PARQUET = b"PK\x03\x04", b"PAR1"
_STREAMS: dict[bytes, tuple[str, Any]] = {
    b"\x1f\x8b": ("gzip", gzip.open),
    b"BZh91AY": ("bzip2", bz2.open),
    b"\xfd7zXZ": ("xz", lzma.open),
}
_UNPACKING_ERRORS = (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, RuntimeError, ValueError)
SIZE_CURE = "keep only the rows and columns that the study needs"
Columns = dict[str, list[str]]  # cells as text, by heading


def as_text(value: object) -> str:
    """Write a typed value as a cell that can be read in only one way."""
    if isinstance(value, datetime.date):
        return value.isoformat()
    if isinstance(value, float):
        if math.isnan(value):
            return ""
        return str(int(value)) if value.is_integer() else f"{value:.16e}"  # which holds no thousands separator
    return "" if value is None else str(value).strip()


def _read_within_limit(file: Any) -> bytes:
    data = file.read(limits.FILE_BYTES + 1)
    if len(data) > limits.FILE_BYTES:
        raise InputError(f"unpacks to more than the limit of {limits.FILE_BYTES:,} bytes; {SIZE_CURE}")
    return data


def _member_of(archive: zipfile.ZipFile, chosen: str | None) -> str:
    """Return the name of the chosen file in an archive, or else of its only file."""
    names = [name for name in archive.namelist() if not name.endswith("/") and not name.startswith("__MACOSX/")]
    matching = [name for name in names if chosen in (None, name, name.rpartition("/")[2])]
    if len(matching) == 1:
        return matching[0]
    if chosen is None:
        raise InputError(f"holds {len(names)} files; give `sheet`, one of {listed(names, 5)}")
    raise InputError(unknown("file in the archive", chosen, names))


def unpacked(data: bytes, sheet: str | None) -> tuple[bytes, str | None, str]:
    """Return a file's bytes uncompressed, `sheet` unless it chose a file in a zip, and a note of what was done."""
    packing = "zip"
    try:
        for signature, (packing, opener) in _STREAMS.items():
            if data.startswith(signature):
                return _read_within_limit(opener(io.BytesIO(data))), sheet, f"{packing}, "
        packing = "zip or xlsx"
        if data.startswith(ZIP):
            archive = zipfile.ZipFile(io.BytesIO(data))
            if "[Content_Types].xml" not in archive.namelist():  # or it is a spreadsheet
                name = _member_of(archive, sheet)
                return _read_within_limit(archive.open(name)), None, f"{name} in a zip, "
    except InputError:
        raise
    except _UNPACKING_ERRORS:
        raise InputError(f"is not a readable {packing} file; download or save it again") from None
    return data, sheet, ""


def parquet_columns(data: bytes) -> Columns:
    """Return a Parquet file's columns as text, without nested ones or pandas's unnamed index."""
    import pyarrow
    import pyarrow.parquet

    try:
        file = pyarrow.parquet.ParquetFile(pyarrow.BufferReader(data))
        metadata = file.metadata
        limits.within(metadata.num_rows * metadata.num_columns, limits.CELLS, "cells", SIZE_CURE)
        size = sum(metadata.row_group(group).total_byte_size for group in range(metadata.num_row_groups))
        limits.within(size, limits.FILE_BYTES, "unpacked bytes", SIZE_CURE)
        table = file.read()
        columns = {}
        for name, column in zip(table.column_names, table.columns, strict=True):
            if not pyarrow.types.is_nested(column.type) and not name.startswith("__index_level_"):
                columns[name] = _texts_of(column.combine_chunks())
    except (pyarrow.ArrowException, OSError, OverflowError) as error:
        raise InputError(f"is not a readable Parquet file ({str(error)[:80]}); download it again") from None
    return columns


def _texts_of(column: Any) -> list[str]:
    """Return an Arrow array as cells of text, converting each distinct value only once."""
    coded = column.dictionary_encode()
    values = coded.dictionary.to_pylist()
    if str(coded.dictionary.type) == "float":  # the decimal that a float32 stands for
        values = [float(f"{value:.7g}") for value in values]
    texts = [*map(as_text, values), ""]
    return [texts[code] for code in coded.indices.cast("int64").fill_null(-1).to_pylist()]


def looks_like_json(text: str) -> bool:
    start = "".join(text[:200].split())
    return start.startswith(("[{", '{"', "[]"))


def _flattened(record: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Yield the keys and values of a record, with nested keys joined by dots."""
    for key, value in record.items():
        if isinstance(value, dict):
            yield from _flattened(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value


def _is_records(value: Any) -> bool:
    return isinstance(value, list) and bool(value) and all(isinstance(record, dict) for record in value)


def _records_in(text: str, chosen: str | None) -> list[dict[str, Any]]:
    """Return the records in JSON: the whole document, its only or `chosen` list of them, or one from each line."""
    try:
        document = json.loads(text)
    except json.JSONDecodeError as error:
        if error.msg != "Extra data":
            raise
        document = [json.loads(line) for line in text.splitlines() if line.strip()]
    lists = dict(_flattened(document)) if isinstance(document, dict) else {"": document}
    lists = {key: value for key, value in lists.items() if _is_records(value)}
    if not lists:
        raise InputError('is JSON, but has no list of records like [{"date": ..., "count": ...}]; save it as CSV')
    if chosen is None and len(lists) > 1:
        raise InputError(f"has {len(lists)} lists of records; give `sheet`, one of {listed(lists, 5)}")
    if chosen is not None and chosen not in lists:
        raise InputError(unknown("list of records", chosen, lists))
    return lists[chosen or next(iter(lists))]


def json_columns(text: str, chosen: str | None) -> Columns:
    """Return JSON records as columns of text. `chosen` is the key of their list, in a document that has several."""
    try:
        records = [dict(_flattened(record)) for record in _records_in(text, chosen)]
    except InputError:
        raise
    except (ValueError, RecursionError) as error:
        raise InputError(f"is not valid JSON ({str(error)[:80]}); download it again") from None
    headings = dict.fromkeys(key for record in records for key in record)
    limits.within(len(headings) * len(records), limits.CELLS, "cells", SIZE_CURE)
    return {heading: [as_text(record.get(heading)) for record in records] for heading in headings}
