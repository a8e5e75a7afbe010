"""The kinds of zarr node that this package writes, which are the only ones that it reads.

Metadata names the code that decodes an array, and some codecs run whatever they are given.
"""

import json
from collections.abc import Iterator
from typing import Any

from ensemble.errors import InputError

ROOT = "zarr.json"
MALFORMED = (ValueError, KeyError, TypeError, AttributeError)  # what reading damaged metadata may raise
_CODECS = {"bytes", "vlen-utf8", "zstd", "crc32c"}
_TYPES = {"bool", "int8", "int32", "int64", "float32", "float64", "string"}
_ESSENTIAL = ("zarr_format", "shape", "data_type", "chunk_grid", "chunk_key_encoding", "fill_value", "codecs")


def _foreign_parts(node: Any) -> Iterator[str]:
    """Describe whatever a node, or any node under it, declares that this package never writes."""
    if node["zarr_format"] != 3:
        yield f"a node of zarr's format {node['zarr_format']}"
    elif node["node_type"] == "array":
        yield from (f"the codec {codec['name']}" for codec in node["codecs"] if codec["name"] not in _CODECS)
        if (
            not isinstance(node["data_type"], str)
            or node["data_type"] not in _TYPES
            or node.get("storage_transformers")
        ):
            yield f"an array of {node['data_type']}"
    for child in ((node.get("consolidated_metadata") or {}).get("metadata") or {}).values():
        yield from _foreign_parts(child)


def check_node(data: bytes, name: str, key: str) -> None:
    """Refuse the metadata at `key` of the store `name`, unless it declares only what this package would."""
    try:
        foreign = next(_foreign_parts(json.loads(data)), None)
    except (*MALFORMED, RecursionError):
        raise InputError(f"{name}: {key} is damaged; tsi status --verify says how to mend it") from None
    if foreign:
        cause = f"{key} declares {foreign[:80]}, which tsi-ensemble never writes and so does not read"
        raise InputError(f"{name}: {cause}; restore that file, or run the study again")


def damaged_root(name: str, cure: str) -> InputError:
    return InputError(f"{name}: its {ROOT} is damaged; {cure}")


def copies_in(root: Any) -> dict[str, Any]:
    """Return a root's copy of the metadata of every node under it, by the key of that node's own file."""
    return {f"{path}/{ROOT}": node for path, node in root["consolidated_metadata"]["metadata"].items()}


def essence(node: Any) -> list[Any]:
    """Return the parts of a node's metadata that decide the numbers read. zarr's versions and users vary the rest."""
    attrs = node.get("attributes", {})
    decoding = [attrs.get(key) for key in ("units", "calendar", "identity")]
    return [node["node_type"], node.get("dimension_names"), *(node.get(key) for key in _ESSENTIAL), *decoding]
