"""How any kind of store is kept safe to read: a checksum on each chunk, a root that vouches for the rest, known codecs.

Metadata names the code that decodes an array, and some codecs run whatever they are given. So only the kinds of node
that this package writes are read.
"""

import hashlib
import json
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import google_crc32c
from zarr.codecs import Crc32cCodec, ZstdCodec
from zarr.storage import MemoryStore

from ensemble.errors import InputError, RunError
from ensemble.store.attributes import in_a_trees_root
from ensemble.store.storage import Storage

if TYPE_CHECKING:
    import xarray as xr

CHECKSUM_BYTES = 4
COMPRESSED = [ZstdCodec(level=1), Crc32cCodec()]  # the codecs of coordinates and of forecasts
ROOT = "zarr.json"
MALFORMED = (ValueError, KeyError, TypeError, AttributeError)  # what reading damaged metadata may raise
_SHARDING = "sharding_indexed"
_CODECS = {"bytes", "vlen-utf8", "zstd", "crc32c", _SHARDING}
_TYPES = {"bool", "int8", "int32", "int64", "float32", "float64", "string"}
_ESSENTIAL = ("zarr_format", "shape", "data_type", "chunk_grid", "chunk_key_encoding", "fill_value", "codecs")


def _codec_names(codecs: Any) -> Iterator[str]:
    """Yield the name of each codec in a list, and of those that any shard uses for its chunks and its index."""
    for codec in codecs:
        yield codec["name"]
        if codec["name"] == _SHARDING:
            yield from _codec_names([*codec["configuration"]["codecs"], *codec["configuration"]["index_codecs"]])


def _foreign_parts(node: Any) -> Iterator[str]:
    """Describe whatever a node, or any node under it, declares that this package never writes."""
    if node["zarr_format"] != 3:
        yield f"a node of zarr's format {node['zarr_format']}"
    elif node["node_type"] == "array":
        yield from (f"the codec {name}" for name in _codec_names(node["codecs"]) if name not in _CODECS)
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


def digest(content: str | bytes) -> str:
    return hashlib.sha256(content.encode() if isinstance(content, str) else content).hexdigest()


def checksum(data: Any) -> bytes:
    """Return the CRC-32C of some bytes, as zarr puts it at the end of a chunk."""
    return google_crc32c.value(data).to_bytes(CHECKSUM_BYTES, "little")


def checked(chunk: bytes | None) -> str | None:
    """Return a chunk's checksum in hexadecimal, or None if the chunk is missing or does not match it."""
    if chunk is None or checksum(chunk[:-CHECKSUM_BYTES]) != chunk[-CHECKSUM_BYTES:]:
        return None
    return chunk[-CHECKSUM_BYTES:].hex()


@contextmanager
def intact() -> Iterator[None]:
    """Turn zarr's complaint of a damaged chunk into an error that says what to do."""
    try:
        yield
    except ValueError as error:
        if isinstance(error, RunError) or "checksum" not in str(error).lower():
            raise
        cure = "run tsi status --verify, and then the study, to mend it"
        raise RunError(f"a chunk of the store is damaged; {cure}") from error


def save_checked(storage: Storage, key: str, data: bytes) -> None:
    """Write some work in progress with its checksum, and wait until it is on the disk."""
    storage.write(key, data, checksum(data))
    storage.sync([key])


def load_checked(storage: Storage, key: str) -> bytes | None:
    """Return what `save_checked` wrote, unless it is missing or damaged."""
    data = storage.read(key)
    return data[:-CHECKSUM_BYTES] if data and checked(data) else None


def files_of_tree(tree: "xr.DataTree", **options: Any) -> tuple[dict[str, Any], dict[str, bytes]]:
    """Return a tree as zarr stores it: the metadata of its root, and its other files by key."""
    files: dict[str, Any] = {}
    with warnings.catch_warnings(action="ignore"):  # that consolidation is not yet in the v3 specification
        tree.to_zarr(MemoryStore(files), zarr_format=3, **options)
    contents = {key: value.to_bytes() for key, value in sorted(files.items())}
    return json.loads(contents.pop(ROOT)), contents


def bare_root(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    """Return the metadata of a group that has only attributes."""
    return {"zarr_format": 3, "node_type": "group", "attributes": in_a_trees_root(attrs)}


def publish(storage: Storage, root: dict[str, Any], contents: Mapping[str, bytes] = {}, key: str = ROOT) -> None:
    """Write some files, and once they are on the disk the root that vouches for them."""
    storage.write_and_sync(contents)
    storage.write_and_sync({key: json.dumps(root).encode()})
