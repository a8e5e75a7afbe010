"""A backtest on the disk: a zarr tree with a group for each round, and the tasks of any round that is not whole.

A round's metadata is written last, and holds the checksum of each of its other files. So a round is whole or absent.
"""

import json
import warnings
from collections.abc import Iterator
from typing import Any

import xarray as xr
from zarr.codecs import Crc32cCodec, ZstdCodec
from zarr.storage import MemoryStore

from ensemble.errors import InputError, listed
from ensemble.store.attributes import in_a_fits_root, in_memory
from ensemble.store.checksums import CHECKSUM_BYTES, checked, checksum
from ensemble.store.layout import digest
from ensemble.store.metadata import study_from
from ensemble.store.nodes import ROOT
from ensemble.store.place import Place
from ensemble.store.view import View

_TASKS = "tasks"  # the folder of those that are done, in rounds that are not


def write_root(place: Place, attrs: dict[str, Any]) -> None:
    """Mark the place as holding a backtest. The attribute `rounds` names those that it is to have."""
    sealed = in_a_fits_root(attrs) | {"study_sha256": digest(attrs["study"])}
    place.write(ROOT, json.dumps({"zarr_format": 3, "node_type": "group", "attributes": sealed}).encode())
    place.sync([ROOT])


def save_task(place: Place, label: str, name: str, data: bytes) -> None:
    key = f"{_TASKS}/{label}/{name}"
    place.write(key, data, checksum(data))


def load_task(place: Place, label: str, name: str) -> bytes | None:
    """Return what was saved of a task, unless it is missing or damaged."""
    data = place.read(f"{_TASKS}/{label}/{name}")
    return data[:-CHECKSUM_BYTES] if data and checked(data) else None


def discard(place: Place, labels: list[str]) -> None:
    """Remove some rounds, and all tasks."""
    for label in labels:
        place.remove(f"{label}/{ROOT}")
    for key in (*labels, _TASKS):
        place.remove(key)


def labels_in(place: Place) -> list[str]:
    """Return the label of each round that has any file."""
    return sorted({key.partition("/")[0] for key in place.sizes() if key.startswith("as_of_")})


def write_round(place: Place, label: str, tree: xr.DataTree) -> None:
    files: dict[str, Any] = {}
    codecs = {"compressors": [ZstdCodec(level=1), Crc32cCodec()]}
    encoding = {
        f"/{name}": {
            key: codecs | {"chunks": [max(size, 1) for size in array.shape]} for key, array in group.data_vars.items()
        }
        for name, group in tree.children.items()
    }
    with warnings.catch_warnings(action="ignore"):  # that consolidation is not yet in the v3 specification
        tree.to_zarr(MemoryStore(files), zarr_format=3, encoding=encoding)
    contents = {f"{label}/{key}": value.to_bytes() for key, value in files.items()}
    root = json.loads(contents.pop(f"{label}/{ROOT}"))
    root["attributes"]["checksums"] = json.dumps({key: _digest_of(data) for key, data in contents.items()})
    root["attributes"]["sha256"] = digest(json.dumps(root, sort_keys=True))
    place.remove(label)
    for key, data in contents.items():
        place.write(key, data)
    place.sync(contents)
    place.write(f"{label}/{ROOT}", json.dumps(root).encode())
    place.sync([f"{label}/{ROOT}"])
    place.remove(f"{_TASKS}/{label}")


def _digest_of(data: bytes) -> str:
    """Return a file's checksum. That of a chunk with its own at the end would be a constant, so a byte goes first."""
    return checksum(data[1:] + data[:1]).hex()


def round_attributes(place: Place, label: str) -> dict[str, Any] | None:
    """Return a round's attributes, after checking all its files, or None unless it is whole."""
    try:
        root = json.loads(place.read(f"{label}/{ROOT}") or b"")
        attrs = root["attributes"]
        if attrs.pop("sha256") != digest(json.dumps(root, sort_keys=True)):
            return None
        checksums = json.loads(attrs["checksums"])
    except (ValueError, KeyError, TypeError, AttributeError):
        return None
    is_whole = all(_digest_of(place.read(key) or b"") == wanted for key, wanted in checksums.items())
    return attrs if is_whole else None


def unfinished_rounds(place: Place, attrs: dict[str, Any]) -> Iterator[str]:
    """Yield the label of each round that is missing or damaged."""
    study_from(attrs, place.name)  # which refuses a newer format
    if attrs.get("study_sha256") != digest(attrs["study"]) or not isinstance(attrs.get("rounds"), list):
        raise InputError(f"{place.name}: its {ROOT} is damaged; run tsi backtest again to mend it")
    return (label for label in attrs["rounds"] if round_attributes(place, label) is None)


def read(place: Place, attrs: dict[str, Any], allow_incomplete: bool) -> xr.DataTree:
    """Open a backtest, after checking all of it. Its arrays are read when they are first used."""
    lacking = list(unfinished_rounds(place, attrs))
    if lacking and (not allow_incomplete or len(lacking) == len(attrs["rounds"])):
        cause = f"is incomplete: {listed(lacking, 3)} is missing or damaged"
        raise InputError(
            f"{place.name}: {cause}; run tsi backtest again, or pass --allow-incomplete (allow_incomplete=True)"
        )
    tree = xr.DataTree(xr.Dataset(attrs=in_memory(attrs)))
    for label in (label for label in attrs["rounds"] if label not in lacking):
        marker = f"{label}/{ROOT}"
        seal = json.loads(place.read(marker) or b"")["attributes"]["sha256"]
        view: Any = View(place, marker, seal)
        groups = xr.open_groups(view, group=label, engine="zarr", zarr_format=3, consolidated=False)
        of_round = xr.DataTree.from_dict(groups)
        of_round.attrs = {key: value for key, value in of_round.attrs.items() if key not in ("checksums", "sha256")}
        tree[label] = of_round
    return tree
