"""A fit on the disk: a zarr tree in ArviZ's layout, and until it has converged a checkpoint."""

import json
import warnings
from typing import Any

import xarray as xr
from zarr.core.buffer import default_buffer_prototype
from zarr.storage import MemoryStore

from ensemble.errors import InputError
from ensemble.store.checksums import CHECKSUM_BYTES, checked, checksum
from ensemble.store.metadata import ROOT, study_from
from ensemble.store.place import Place

GROUPS = ("posterior", "prior", "observed_data", "posterior_predictive", "log_likelihood", "sample_stats")
GROUPS += ("held_out_data", "predictions", "fitted")  # type: ignore[assignment]
_CHECKPOINT = "checkpoint.npz"


def _write_root(place: Place, data: bytes) -> None:
    place.write(ROOT, data)
    place.sync([ROOT])


def begin(place: Place, attrs: dict[str, Any]) -> None:
    """Mark the place as holding this fit, unfinished."""
    _write_root(place, json.dumps({"zarr_format": 3, "node_type": "group", "attributes": attrs}).encode())


def clear(place: Place, checkpoint_too: bool) -> None:
    for key in [*[_CHECKPOINT] * checkpoint_too, *GROUPS]:
        place.remove(key)


def save_checkpoint(place: Place, data: bytes) -> None:
    place.write(_CHECKPOINT, data, checksum(data))


def load_checkpoint(place: Place) -> bytes | None:
    """None if there is none, or it is damaged."""
    data = place.read(_CHECKPOINT)
    return data[:-CHECKSUM_BYTES] if data and checked(data) else None


def write(place: Place, tree: xr.DataTree) -> None:
    """The root comes last, and holds every file's checksum, so a fit is whole once it says so."""
    files: dict[str, Any] = {}
    with warnings.catch_warnings(action="ignore"):  # that consolidation is not yet in the v3 specification
        tree.to_zarr(MemoryStore(files), zarr_format=3)
    contents = {key: value.to_bytes() for key, value in files.items()}
    root = json.loads(contents.pop(ROOT))
    root["attributes"]["checksums"] = {key: checksum(data).hex() for key, data in contents.items() if "/c" in key}
    clear(place, checkpoint_too=False)
    for key, data in contents.items():
        place.write(key, data)
    place.sync(contents)
    _write_root(place, json.dumps(root).encode())
    if tree.attrs["converged"]:
        place.remove(_CHECKPOINT)


def read(place: Place, attrs: dict[str, Any]) -> xr.DataTree:
    """Into memory."""
    spec = study_from(attrs, place.name).spec
    if "converged" not in attrs:
        raise InputError(f"{place.name}: the fit is unfinished; run tsi fit again to go on")
    files = {key: place.read(key) or b"" for key in place.sizes() if key == ROOT or key.partition("/")[0] in GROUPS}
    for key in (
        key
        for key, own in attrs.get("checksums", {}).items()
        if checksum(files.get(key, b"")).hex() != own and not key.endswith(ROOT)
    ):
        raise InputError(f"{place.name}: {key} is missing or damaged; fit the study again, with --overwrite")
    store = MemoryStore({key: default_buffer_prototype().buffer.from_bytes(data) for key, data in files.items()})
    tree = xr.open_datatree(store, engine="zarr", zarr_format=3).load()  # type: ignore[arg-type]
    tree.attrs.pop("checksums", None)
    order = [*spec.parameters, *spec.observations]
    for group, own in list(tree.children.items()):  # zarr keeps no order
        tree[group] = own.to_dataset()[
            [*(n for n in order if n in own.data_vars), *(n for n in own.data_vars if n not in order)]
        ]
    return tree
