"""How any kind of store is sealed: a checksum at the end of each chunk, and a root that vouches for the rest."""

import hashlib
import json
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import google_crc32c
import xarray as xr
from zarr.codecs import Crc32cCodec, ZstdCodec
from zarr.storage import MemoryStore

from ensemble.errors import RunError
from ensemble.store.attributes import in_a_trees_root
from ensemble.store.nodes import ROOT
from ensemble.store.storage import Storage

CHECKSUM_BYTES = 4
COMPRESSED = [ZstdCodec(level=1), Crc32cCodec()]  # the codecs of coordinates and of forecasts


def digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()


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
        if "checksum" not in str(error).lower():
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


def files_of_tree(tree: xr.DataTree, **options: Any) -> tuple[dict[str, Any], dict[str, bytes]]:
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
