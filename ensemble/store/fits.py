"""A fit on the disk: a zarr tree in ArviZ's layout, and until it has converged a checkpoint."""

import json
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import TYPE_CHECKING, Any

from zarr.core.buffer import default_buffer_prototype
from zarr.storage import MemoryStore

from ensemble.errors import InputError, listed, warn
from ensemble.store.attributes import in_a_trees_root, in_memory
from ensemble.store.metadata import study_from
from ensemble.store.sealing import (
    MALFORMED,
    ROOT,
    bare_root,
    check_node,
    checksum,
    copies_in,
    digest,
    essence,
    files_of_tree,
    load_checked,
    publish,
)
from ensemble.store.storage import Storage

if TYPE_CHECKING:
    import xarray as xr

GROUPS = (
    *("posterior", "prior", "observed_data", "posterior_predictive", "log_likelihood", "sample_stats"),
    *("held_out_data", "predictions", "fitted"),
)
CHECKPOINT = "checkpoint.npz"
CURE = "restore it, or fit the study again with --overwrite"  # for a damaged file
_SEALED = (  # the attributes that the root's digest covers. Users may add others.
    *("kind", "format_version", "title", "study", "versions", "fitted", "by_region", "step", "error_estimate"),
    *("solves", "proposals", "failed", "converged", "warnings", "checksums"),
)
_SEAL = "sha256"  # the attribute that holds that digest
_FIRST_SEALED_FORMAT = 3


def is_finished(attrs: dict[str, Any]) -> bool:
    """Say whether a fit has draws, converged or not."""
    return "converged" in attrs or "checksums" in attrs


def has_traces(storage: Storage) -> bool:
    """Say whether a folder holds files that only a fit has."""
    return load_checked(storage, CHECKPOINT) is not None or {"posterior", "fitted"} <= set(storage.names())


def begin(storage: Storage, attrs: Mapping[Any, Any]) -> None:
    """Mark the folder as holding this fit, unfinished."""
    publish(storage, bare_root({key: value for key, value in attrs.items() if key != "converged"}))


def load_checkpoint(storage: Storage) -> tuple[bytes | None, bool]:
    """Return the checkpoint if there is a sound one, and whether there is a damaged one."""
    data = load_checked(storage, CHECKPOINT)
    return data, data is None and CHECKPOINT in storage.names()


def _seal_of(root: dict[str, Any]) -> str:
    """Return the digest of a fit's root, which covers its attributes and the metadata of every array."""
    nodes = {path: essence(node) for path, node in root["consolidated_metadata"]["metadata"].items()}
    return digest(json.dumps([[root["attributes"].get(key) for key in _SEALED], nodes], sort_keys=True))


def is_sealed(root: dict[str, Any]) -> bool:
    """Say whether a fit's root matches its digest. An unfinished or early one has none, and passes."""
    attrs = root["attributes"]
    if not is_finished(attrs) or attrs["format_version"] < _FIRST_SEALED_FORMAT:
        return True
    with suppress(KeyError, TypeError, AttributeError):
        return attrs[_SEAL] == _seal_of(root)
    return False


def write(storage: Storage, tree: "xr.DataTree") -> None:
    """Replace the fit at an address. The root, with every chunk's checksum, comes last, so a finished fit is whole."""
    stored = tree.copy()
    stored.attrs = in_a_trees_root(tree.attrs)
    root, contents = files_of_tree(stored)
    checksums = {key: checksum(data).hex() for key, data in contents.items() if not key.endswith(ROOT)}
    root["attributes"]["checksums"] = json.dumps(checksums)
    root["attributes"][_SEAL] = _seal_of(root)
    begin(storage, tree.attrs)
    for group in GROUPS:
        storage.remove(group)
    publish(storage, root, contents)
    if tree.attrs["converged"]:
        try:
            storage.remove(CHECKPOINT)
        except OSError as error:
            warn(f"the fit is whole, but its {CHECKPOINT} is left over: {error}")


def _files_of(storage: Storage) -> dict[str, bytes]:
    """Return the contents of a fit's root and of every file in its groups, by key."""
    return {key: storage.read(key) or b"" for key in storage.sizes() if key == ROOT or key.partition("/")[0] in GROUPS}


def _damaged(files: dict[str, bytes]) -> Iterator[str]:
    """Yield the keys of a finished fit that are missing or changed. The root has a copy of all other metadata."""
    try:
        root = json.loads(files[ROOT])
        copies = copies_in(root)
        checksums = dict(in_memory(root["attributes"])["checksums"])
        if not is_sealed(root):
            raise ValueError
        if copies.keys() < {key for key in files if key.endswith(f"/{ROOT}")}:
            raise ValueError
    except MALFORMED:
        yield ROOT
        return
    for key, wanted in checksums.items():
        if not key.endswith(ROOT) and checksum(files.get(key, b"")).hex() != wanted:
            yield key
    for key, copy in copies.items():
        try:
            node = json.loads(files[key])
            is_sound = essence(node) == essence(copy) and node.get("attributes") == copy.get("attributes")
        except MALFORMED:
            is_sound = False
        if not is_sound:
            yield key


def damaged(storage: Storage) -> list[str]:
    """Return the keys of a finished fit's files that are missing or changed."""
    return list(_damaged(_files_of(storage)))


def read(storage: Storage, attrs: dict[str, Any]) -> "xr.DataTree":
    """Read a finished fit into memory, after checking all of it."""
    import xarray as xr  # slow to import, and a run does without it

    spec = study_from(attrs, storage.name).spec
    if not is_finished(attrs):
        raise InputError(f"{storage.name}: the fit is unfinished; run tsi fit again to go on")
    files = _files_of(storage)
    for key, data in files.items():
        if key.endswith(ROOT) and data.startswith(b"{"):
            check_node(data, storage.name, key)
    if keys := list(_damaged(files)):
        raise InputError(f"{storage.name}: {listed(keys, 3)} is missing or damaged; {CURE}")
    store = MemoryStore({key: default_buffer_prototype().buffer.from_bytes(data) for key, data in files.items()})
    try:
        tree = xr.open_datatree(store, engine="zarr", zarr_format=3).load()  # type: ignore[arg-type]
    except (ValueError, KeyError, TypeError):
        raise InputError(f"{storage.name}: {ROOT} is damaged; {CURE}") from None
    kept = {key: value for key, value in tree.attrs.items() if key not in ("checksums", _SEAL)}
    tree.attrs = in_memory({"error_estimate": None} | kept)
    order = [*spec.parameters, *spec.observations]
    for name, group in list(tree.children.items()):
        tree[name] = _as_written(group.to_dataset(), order)
    return tree


def _as_written(group: "xr.Dataset", order: list[str]) -> "xr.Dataset":
    """Return a group with its variables in `order`, and its rows' labels as coordinates again.

    zarr keeps neither the order, nor a coordinate whose name has a space.
    """
    labels = [name for name, variable in group.data_vars.items() if f"{name}_row" not in variable.dims]
    group = group.set_coords([name for name in labels if any(str(dim).endswith("_row") for dim in group[name].dims)])
    names = [name for name in order if name in group.data_vars]
    return group[[*names, *(name for name in group.data_vars if name not in names)]]
