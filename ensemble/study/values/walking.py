"""Walks through any part of a study: to write it as plain data, and to find what it depends on."""

import os
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from ensemble import limits
from ensemble.section import Section
from ensemble.study.values.expressions import Expression

_DEEPEST = 20  # levels of nesting: more than any study has, and a stop to data that contain themselves


def plain(value: Any, depth: int = 0, keep_none: bool = False) -> Any:
    """Return sections, NumPy and pandas objects, paths and tuples as the tables, lists and numbers of a TOML file.

    A key whose value is None is left out, unless `keep_none`. `depth` is how far `value` is nested already.
    """
    if type(value) in (float, str, int, bool):
        return value
    if isinstance(value, Expression):
        return str(value)
    limits.within(depth, _DEEPEST, "levels of nesting")
    if hasattr(type(value), "as_written"):  # a section, or all of them
        value = value.as_written()
    elif hasattr(value, "to_pandas") and value.ndim:
        value = value.to_pandas()
    if hasattr(value, "iloc") and any(axis.dtype.kind not in "iu" for axis in value.axes):  # pandas labels are kept
        has_row_labels = value.ndim > 1 and value.index.dtype.kind not in "iu"
        value = dict(value.iterrows() if has_row_labels else value.items())
    if isinstance(value, Mapping):
        kept = ((key, entry) for key, entry in value.items() if keep_none or entry is not None)
        return {str(key): plain(entry, depth + 1, keep_none) for key, entry in kept}
    if isinstance(value, list | tuple | range):
        return [entry if type(entry) is float else plain(entry, depth + 1) for entry in value]
    if hasattr(value, "__array__"):
        return plain(np.asarray(value).tolist(), depth)
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def contents_of(value: Any, key: tuple[str, ...] = ()) -> Iterator[tuple[tuple[str, ...], Any]]:
    """Yield every section, expression and text within a value, each with the keys that lead to it."""
    if isinstance(value, Section | Expression | str):
        yield key, value
    if hasattr(type(value), "as_written"):
        value = value.as_written()
    if isinstance(value, dict):
        for name, entry in value.items():
            yield from contents_of(entry, (*key, name))
    elif isinstance(value, list | tuple):
        for entry in value:
            if type(entry) is not float:
                yield from contents_of(entry, key)


def names_in(*values: Any) -> set[str]:
    """Return the names that the expressions within some values use."""
    return {name for _, part in contents_of(values) if isinstance(part, Expression) for name in part.names}
