"""A store's metadata and chunks.

The root `zarr.json` is written first and holds everything needed to rebuild the other metadata, so a store is either
absent or can be resumed. A task's `status` chunk is written last, so it vouches for the task's other chunks.
"""

import json
import math
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import google_crc32c
import numpy as np
import zarr
from numpy.typing import NDArray
from zarr.codecs import BytesCodec, Crc32cCodec, ZstdCodec
from zarr.storage import MemoryStore

from ensemble.errors import InputError
from ensemble.model.grid import Plan
from ensemble.status import Status
from ensemble.store.layout import FORMAT_VERSION, Layout, Task, digest
from ensemble.store.place import Place
from ensemble.study.study import Study, from_json

ROOT = "zarr.json"


def study_from(attrs: Any, name: str) -> Study:
    """The study that the attributes of a store, or of a Dataset, record."""
    if not isinstance(attrs, dict) or "study" not in attrs or type(attrs.get("format_version")) is not int:
        raise InputError(f"{name}: is not a tsi-ensemble store")
    if attrs["format_version"] > FORMAT_VERSION:
        newest = f"this version of tsi-ensemble reads up to {FORMAT_VERSION}"
        raise InputError(f"{name}: has format version {attrs['format_version']}, and {newest}; upgrade it")
    with _undamaged(name):
        if "run" in attrs and digest(attrs["study"]) != attrs["run"]["study_sha256"]:
            raise ValueError
        return from_json(attrs["study"])


def layout_from(attrs: Any, name: str) -> Layout:
    study = study_from(attrs, name)
    with _undamaged(name):
        run, error = attrs["run"], attrs["error_estimate"]
        plan = Plan(attrs["step"], run["bins"], run["period"], run["cells"], math.nan if error is None else error)
        return Layout(study, plan, run["batch"], run["cube_batch"], run["identity"], run["first_draws"])


@contextmanager
def _undamaged(name: str) -> Iterator[None]:
    try:
        yield
    except (KeyError, TypeError, ValueError, AttributeError):
        cure = "restore that file, or run the study into a new store"
        raise InputError(f"{name}: its {ROOT} is damaged; {cure}") from None


def _fill(name: str) -> float:
    return int(Status.NOT_RUN) if name == "status" else np.nan


def _metadata(layout: Layout) -> dict[str, bytes]:
    """Every file of a store but the chunks of its results."""
    files: dict[str, Any] = {}
    group = zarr.create_group(MemoryStore(files), attributes=layout.attributes())
    start, coordinates = layout.study._spec.time.start, layout.labels | {"member": np.arange(layout.study.members)}
    options: dict[str, Any] = {
        "config": {"write_empty_chunks": True},
        "compressors": [ZstdCodec(level=1), Crc32cCodec()],
    }
    for name, values in coordinates.items():
        dtype = str if values.dtype == object else values.dtype
        chunks = (max(len(values), 1),)
        group.create_array(name, shape=values.shape, chunks=chunks, dtype=dtype, dimension_names=[name], **options)[
            :
        ] = values
    if start:
        seconds = np.rint(coordinates["time"] * 86400).astype(np.int64)
        attrs: dict[str, Any] = {"units": f"seconds since {start}", "calendar": "proleptic_gregorian"}
        group.create_array(
            "date", data=seconds, chunks=seconds.shape, dimension_names=["time"], attributes=attrs, **options
        )
    for name, variable in layout.variables.items():
        group.create_array(
            name,
            shape=layout.shape(name),
            chunks=layout.chunks(name),
            dtype=variable.dtype,
            fill_value=_fill(name),
            serializer=BytesCodec(endian="little"),
            compressors=[Crc32cCodec()],
            dimension_names=variable.dims,
            attributes=variable.attrs
            | ({"coordinates": "date"} if start and "time" in variable.dims else {})
            | ({"identity": layout.identity} if name == "status" else {}),
        )
    if start and not any("time" in variable.dims for variable in layout.variables.values()):
        group.attrs["coordinates"] = "date"
    with warnings.catch_warnings(action="ignore"):  # that consolidation is not yet in the v3 specification
        zarr.consolidate_metadata(group.store)
    return {key: value.to_bytes() for key, value in files.items()}


class Store:
    def __init__(self, place: Place, layout: Layout) -> None:
        self.place, self.layout = place, layout

    @classmethod
    def open(cls, address: str | os.PathLike[str] | Place) -> "Store":
        place = address if isinstance(address, Place) else Place(address)
        root = place.read(ROOT)
        if root is None:
            raise InputError(
                f"{place.name}: "
                + ("there is no store here; check the path" if place.is_vacant() else "is not a tsi-ensemble store")
            )
        try:
            attrs = json.loads(root)["attributes"]
        except (ValueError, KeyError, TypeError):
            attrs = None
        return cls(place, layout_from(attrs, place.name))

    def write_metadata(self, root: bool) -> None:
        """Create, extend or mend the metadata and the coordinates."""
        files = _metadata(self.layout)
        for key in sorted(files, key=lambda key: key != ROOT):
            if root if key == ROOT else self.place.read(key) != files[key]:
                self.place.write(key, files[key], durable=key == ROOT)

    def clear(self) -> None:
        """Remove the results, the marks of completion first. Files that are not the store's own stay."""
        for name in ["status", *self.layout.variables, *self.layout.labels, "member", "date"]:
            self.place.remove(name)

    def is_current(self) -> bool:
        """Whether the store is still the one that this layout describes."""
        return f'"{self.layout.identity}"'.encode() in (self.place.read(f"status/{ROOT}") or b"")

    @cached_property
    def _arrays(self) -> dict[str, Any]:
        return dict(zarr.open_group(self.place.address, mode="r").arrays())

    def write(self, name: str, scenario: int, start: int, values: NDArray[Any]) -> None:
        """One chunk, from its first members; the rest get the fill value.

        A chunk is its array's bytes and their checksum. Writing them here spares the two copies that zarr would make,
        on a thread that all workers share.
        """
        shape = self.layout.chunks(name)[1:]
        if len(values) < shape[0]:
            values = np.concatenate(
                [values, np.full((shape[0] - len(values), *values.shape[1:]), _fill(name), values.dtype)]
            )
        data = np.ascontiguousarray(values, values.dtype.newbyteorder("<")).reshape(-1).view(np.uint8)
        if data.size:
            checksum = google_crc32c.value(data).to_bytes(4, "little")
            self.place.write(self.layout.key(name, scenario, start), data.data, checksum, durable=False)

    def read(self, name: str, *index: int | slice) -> NDArray[Any]:
        return np.asarray(self._arrays[name][index or ...])

    def mark_undone(self, task: Task) -> None:
        self.place.remove(self.layout.key("status", task.scenario, task.start))
