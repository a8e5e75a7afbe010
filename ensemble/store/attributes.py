"""Attributes that read as dicts and booleans in Python, and that netCDF can hold too.

netCDF takes only numbers, text and lists of them. So a dict goes there as JSON, and a boolean as 0 or 1.
"""

import json
import math
import numbers
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

_DICTS = ("versions", "run", "audit", "fitted", "checksums", "selection")
_FLAGS = ("converged", "by_region")


@numbers.Number.register  # xarray lets a number through to netCDF, whose libraries then ask NumPy for its array
class Record(dict[str, Any]):
    """A dict that netCDF writes as JSON."""

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.array(json.dumps(self).encode())


class Flag(int):
    """A boolean that netCDF writes as 0 or 1."""

    def __repr__(self) -> str:
        return repr(bool(self))


def _record(value: Any) -> Any:
    """Return a dict, or its JSON, as a `Record`. None gives an empty one, and what is damaged stays as it is."""
    with suppress(ValueError, TypeError):
        return Record(json.loads(value) if isinstance(value, str | bytes) else value or {})
    return value


def in_memory(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    """Return attributes in the types that users get, whether they come from a store, from netCDF or from memory."""
    attrs = {key: value.item() if isinstance(value, np.generic) else value for key, value in attrs.items()}
    attrs |= {key: _record(attrs[key]) for key in _DICTS if key in attrs}
    attrs |= {key: Flag(bool(attrs[key])) for key in _FLAGS if key in attrs}
    for key in attrs.keys() & {"warnings", "writers", "rounds"}:
        attrs[key] = [attrs[key]] if isinstance(attrs[key], str) else list(attrs[key])  # netCDF unwraps a list of one
    if "writers" in attrs:
        attrs["writers"] = list(map(_record, attrs["writers"]))
    if attrs.get("error_estimate", 0) is None:
        attrs["error_estimate"] = math.nan
    return attrs


def in_a_trees_root(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    """Return attributes as a tree stores them, which plain xarray can pass to netCDF. None and NaN are left out."""
    stored = {key: value for key, value in attrs.items() if value is not None and value == value}
    stored |= {key: json.dumps(stored[key]) for key in _DICTS if key in stored}
    return stored | {key: int(stored[key]) for key in _FLAGS if key in stored}
