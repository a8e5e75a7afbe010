"""A store's metadata: written from its layout, read back into one, and compared with what it should be.

The root `zarr.json` holds everything needed to rebuild the rest.
"""

import json
import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import zarr
from zarr.codecs import BytesCodec, Crc32cCodec
from zarr.storage import MemoryStore

from ensemble.errors import InputError
from ensemble.model.grid import Plan
from ensemble.store.attributes import in_memory
from ensemble.store.layout import FORMAT_VERSION, LAST_UNSHARDED_FORMAT, Layout, member_labels, run_digest, swept_values
from ensemble.store.sealing import COMPRESSED, MALFORMED, ROOT, copies_in, damaged_root, digest, essence
from ensemble.store.storage import Storage
from ensemble.study.definition import Definition, from_json

MARKER = f"status/{ROOT}"  # small, and the first to go when the store is overwritten
COMPLETION = "status/receipts/all"  # the status of every member, which is there only while all are done
FINDINGS = ("audit", "writers")
CURE = "restore that file, or run the study into a new store"  # for a damaged root


def check_format(attrs: dict[str, Any], name: str) -> None:
    """Refuse a store that a later release has written."""
    if attrs["format_version"] > FORMAT_VERSION:
        newest = f"this version of tsi-ensemble reads up to {FORMAT_VERSION}"
        raise InputError(f"{name}: has format version {attrs['format_version']}, and {newest}; upgrade it")


def study_from(attrs: Any, name: str) -> Definition:
    """Return the study that the attributes of a store, or of a Dataset, record."""
    with _undamaged(name):
        attrs = in_memory(attrs) if isinstance(attrs, dict) else {}
    if "study" not in attrs or type(attrs.get("format_version")) is not int:
        raise InputError(f"{name}: is not a tsi-ensemble store")
    check_format(attrs, name)
    with _undamaged(name):
        if "run" in attrs and digest(attrs["study"]) != attrs["run"]["study_sha256"]:
            raise ValueError
        return from_json(attrs["study"])


def plan_from(attrs: Any, name: str) -> Plan:
    """Return the plan that a run's attributes record, after checking their digest."""
    with _undamaged(name):
        attrs = in_memory(attrs)
        run = attrs["run"]
        if attrs["format_version"] > 1 and run_digest(attrs) != run["sha256"]:
            raise ValueError
        error = run.get("pilot_error", attrs["error_estimate"])
        settled = {key: run[key] for key in Plan.__dataclass_fields__ if key in run}
        settled["ages"] = tuple(map(tuple, run.get("ages", ())))
        return Plan(attrs["step"], error=math.nan if error is None else error, **settled)


def is_fit(attrs: Any) -> bool:
    return isinstance(attrs, dict) and attrs.get("kind") == "fit"


def is_backtest(attrs: Any) -> bool:
    return isinstance(attrs, dict) and attrs.get("kind") == "backtest"


def layout_from(attrs: Any, name: str) -> Layout:
    """Return the layout that a run's root attributes record. `name` is what messages call the store."""
    if is_backtest(attrs):
        raise InputError(f"{name}: holds a backtest, and not a run; choose another path")
    if is_fit(attrs):
        cure = f"to run scenarios on it, use tsi run STUDY --draws {name}"
        raise InputError(f"{name}: holds a fit, and not a run; {cure}")
    study = study_from(attrs, name)
    plan = plan_from(attrs, name)
    with _undamaged(name):
        run = attrs["run"]
        return Layout(
            study,
            plan,
            batch=run["batch"],
            cube_batch=run["cube_batch"],
            origin=run.get("origin", run["identity"]),  # format 1 has none
            identity=run["identity"],
            first_draws=run["first_draws"],
            versions=attrs["versions"],
            findings={key: attrs[key] for key in FINDINGS if key in attrs},
            format_version=attrs["format_version"],
            chunks=run["chunks"] if attrs["format_version"] > LAST_UNSHARDED_FORMAT else {},
        )


@contextmanager
def _undamaged(name: str) -> Iterator[None]:
    """Report any failure to make sense of a store's attributes as damage to its root."""
    try:
        yield
    except MALFORMED:
        raise damaged_root(name, CURE) from None


def files_of(layout: Layout) -> dict[str, bytes]:
    """Return every file of a store but those of its results, by key."""
    files: dict[str, Any] = {}
    group = zarr.create_group(MemoryStore(files), attributes=layout.attributes())
    on_member = member_labels(layout.study, np.arange(layout.study.members))
    start = layout.study.spec.time.start
    on_scenario = swept_values(layout.study.spec, layout.study.scenarios)
    coordinates = layout.labels | on_member | on_scenario
    dimensions = dict.fromkeys(on_member, "member") | dict.fromkeys(on_scenario, "scenario")
    keys: Any = {"name": "default", "separator": layout.separator}
    options: dict[str, Any] = {
        "config": {"write_empty_chunks": True},
        "compressors": COMPRESSED,
        "chunk_key_encoding": keys,
    }
    for name, values in coordinates.items():
        dtype = str if values.dtype == object else values.dtype
        chunks = (max(len(values), 1),)
        array = group.create_array(
            name,
            shape=values.shape,
            chunks=chunks,
            dtype=dtype,
            dimension_names=[dimensions.get(name, name)],
            **options,
        )
        array[:] = values
    for name, days in layout.dates.items():
        seconds = np.rint(days * 86400).astype(np.int64)
        attrs: dict[str, Any] = {"units": f"seconds since {start}", "calendar": "proleptic_gregorian"}
        group.create_array(
            name, data=seconds, chunks=seconds.shape, dimension_names=["time"], attributes=attrs, **options
        )
    for name, variable in layout.variables.items():
        attrs, file_format = dict(variable.attrs), layout.file_formats[name]
        dates = layout.dates if "time" in variable.dims else {}
        if auxiliary := [*dates, *(label for label in on_member if label != "member"), *on_scenario]:
            attrs["coordinates"] = " ".join(auxiliary)
        if name == "status":  # whose metadata is the `MARKER`
            attrs["identity"] = layout.identity
            if layout.format_version > 1:
                attrs["origin"] = layout.origin
        group.create_array(
            name,
            shape=layout.shape(name),
            chunks=(1, *file_format.chunk_shape),
            shards=(1, *file_format.shape) if file_format.is_sharded else None,
            chunk_key_encoding=keys,
            dtype=variable.dtype,
            fill_value=file_format.fill_value,
            serializer=BytesCodec(endian="little"),
            compressors=[Crc32cCodec()],
            dimension_names=variable.dims,
            attributes=attrs,
        )
    if start and not any("time" in variable.dims for variable in layout.variables.values()):
        group.attrs["coordinates"] = " ".join(layout.dates)
    with warnings.catch_warnings(action="ignore"):  # that consolidation is not yet in the v3 specification
        zarr.consolidate_metadata(group.store)
    return {key: value.to_bytes() for key, value in files.items()}


def _declares(stored: bytes | None, wanted: bytes) -> bool:
    """Say whether an array's stored metadata means the same as the wanted one."""
    try:
        return essence(json.loads(stored or b"")) == essence(json.loads(wanted))
    except MALFORMED:
        return False


def _has_copies(root: Any, arrays: dict[str, bytes]) -> bool:
    """Say whether the root holds a true copy of every array's metadata, which `arrays` gives by key."""
    try:
        copies = copies_in(root)
        return all(essence(copies[key]) == essence(json.loads(wanted)) for key, wanted in arrays.items())
    except MALFORMED:
        return False


def damaged_metadata(storage: Storage, files: dict[str, bytes]) -> list[str]:
    """Return the keys of the metadata that is missing, or does not say what `files` do."""
    root = json.loads(storage.read(ROOT) or b"{}")
    arrays = {key: data for key, data in files.items() if key.endswith(f"/{ROOT}")}
    damaged = [key for key, wanted in arrays.items() if not _declares(storage.read(key), wanted)]
    return damaged if _has_copies(root, arrays) else [ROOT, *damaged]
