"""A backtest on the disk: a zarr tree with a group for each vintage, and the tasks of any vintage that is not whole.

A vintage's metadata is written last, and holds the checksum of each of its other files. So it is whole or absent.
"""

import json
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from ensemble.errors import InputError, listed
from ensemble.store.attributes import in_memory
from ensemble.store.metadata import check_format, study_from
from ensemble.store.sealing import (
    CHECKSUM_BYTES,
    COMPRESSED,
    MALFORMED,
    ROOT,
    bare_root,
    checksum,
    damaged_root,
    digest,
    files_of_tree,
    publish,
)
from ensemble.store.storage import Storage
from ensemble.store.view import View
from ensemble.study.sections.releases import as_text
from ensemble.study.spec import Spec

if TYPE_CHECKING:
    import xarray as xr

_PREFIX = "as_of_"
_SEALED = ("kind", "format_version", "title", "study_sha256", "versions", "rounds", "warnings")
TASKS = "tasks"  # the folder of those that are done, in vintages that are not
CURE = "run tsi backtest again to mend it"  # for a damaged root


def _seal_of(attrs: dict[str, Any]) -> str:
    return digest(json.dumps([attrs.get(key) for key in _SEALED]))


def write_root(storage: Storage, attrs: dict[str, Any]) -> None:
    """Mark the folder as holding a backtest. The attribute `rounds` names the dates that it is to have."""
    root = bare_root(attrs | {"study_sha256": digest(attrs["study"])})
    root["attributes"]["sha256"] = _seal_of(root["attributes"])
    publish(storage, root)


def vouches_for_study(root: dict[str, Any]) -> bool:
    """Say whether the study in a backtest's root matches the digest beside it."""
    return root["attributes"].get("study_sha256") == digest(root["attributes"]["study"])


def _is_sealed(storage: Storage, attrs: dict[str, Any]) -> bool:
    """Say whether a root is as it was written. An early one has no digest of its dates, so those on the disk tell."""
    if "sha256" in attrs:
        return attrs["sha256"] == _seal_of(attrs) and vouches_for_study({"attributes": attrs})
    if not (vouches_for_study({"attributes": attrs}) and isinstance(attrs.get("rounds"), list)):
        return False
    spec = study_from(attrs, storage.name).spec
    wanted = {label_of(day, spec) for day in spec.backtest_days}
    return wanted.intersection(labels_in(storage)) <= set(attrs["rounds"])


def label_of(day: float, spec: Spec) -> str:
    """Return the name of the group that holds the forecast from a day."""
    return _PREFIX + as_text(day, spec.time.start).replace(" ", "_")


def task_key(label: str, name: str) -> str:
    """Return the key under which a task's result is kept until its vintage, `label`, is whole."""
    return f"{TASKS}/{label}/{name}"


def discard_vintages(storage: Storage) -> None:
    """Remove every vintage. Their metadata goes first, so that a kill leaves none that seems whole and is not."""
    labels = labels_in(storage)
    for key in (*(f"{label}/{ROOT}" for label in labels), *labels):
        storage.remove(key)


def labels_in(storage: Storage) -> list[str]:
    """Return the label of each vintage that has any file."""
    return sorted(name for name in storage.names() if name.startswith(_PREFIX))


def write_vintage(storage: Storage, label: str, tree: "xr.DataTree") -> None:
    """Write one vintage's forecast, in place of any that is there, and remove its saved tasks."""
    codecs = {"compressors": COMPRESSED}
    encoding = {
        f"/{name}": {
            key: codecs | {"chunks": [max(size, 1) for size in array.shape]} for key, array in group.data_vars.items()
        }
        for name, group in tree.children.items()
    }
    root, files = files_of_tree(tree, encoding=encoding)
    contents = {f"{label}/{key}": data for key, data in files.items()}
    # A CRC would not do, as every chunk that ends in its own has the same one.
    root["attributes"]["checksums"] = json.dumps({key: digest(data) for key, data in contents.items()})
    root["attributes"]["sha256"] = digest(json.dumps(root, sort_keys=True))
    storage.remove(f"{label}/{ROOT}")
    storage.remove(label)
    publish(storage, root, contents, key=f"{label}/{ROOT}")
    storage.remove(f"{TASKS}/{label}")


def _matches(data: bytes, wanted: str) -> bool:
    """Say whether a file has the digest that its vintage lists. An early one lists a CRC, with the first byte last."""
    if len(wanted) == 2 * CHECKSUM_BYTES:
        return checksum(data[1:] + data[:1]).hex() == wanted
    return digest(data) == wanted


def vintage_attributes(storage: Storage, label: str) -> dict[str, Any] | None:
    """Return a vintage's attributes, after checking all its files, or None unless it is whole."""
    try:
        root = json.loads(storage.read(f"{label}/{ROOT}") or b"")
        attrs = root["attributes"]
        if attrs.pop("sha256") != digest(json.dumps(root, sort_keys=True)):
            return None
        checksums = json.loads(attrs["checksums"])
    except MALFORMED:
        return None
    is_whole = all(_matches(storage.read(key) or b"", wanted) for key, wanted in checksums.items())
    return attrs if is_whole else None


def unfinished_vintages(storage: Storage, attrs: dict[str, Any]) -> Iterator[str]:
    """Yield the label of each vintage that is missing or damaged."""
    check_format(attrs, storage.name)
    if not _is_sealed(storage, attrs):
        raise damaged_root(storage.name, CURE)
    return (label for label in attrs["rounds"] if vintage_attributes(storage, label) is None)


def read(storage: Storage, attrs: dict[str, Any], allow_incomplete: bool) -> "xr.DataTree":
    """Open a backtest, after checking all of it. Its arrays are read when they are first used."""
    import xarray as xr  # slow to import, and a run does without it

    lacking = list(unfinished_vintages(storage, attrs))
    if lacking and (not allow_incomplete or len(lacking) == len(attrs["rounds"])):
        cause = f"is incomplete: {listed(lacking, 3)} is missing or damaged"
        cure = "run tsi backtest again, or pass --allow-incomplete (allow_incomplete=True)"
        raise InputError(f"{storage.name}: {cause}; {cure}")
    tree = xr.DataTree(xr.Dataset(attrs=in_memory({key: attrs[key] for key in attrs if key != "sha256"})))
    for label in (label for label in attrs["rounds"] if label not in lacking):
        marker = f"{label}/{ROOT}"
        seal = json.loads(storage.read(marker) or b"")["attributes"]["sha256"]
        view: Any = View(storage, marker, seal)
        groups = xr.open_groups(view, group=label, engine="zarr", zarr_format=3, consolidated=False)
        of_vintage = xr.DataTree.from_dict(groups)
        of_vintage.attrs = {key: value for key, value in of_vintage.attrs.items() if key not in ("checksums", "sha256")}
        tree[label] = of_vintage
    return tree
