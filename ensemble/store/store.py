"""A store on its way from empty to complete.

The root `zarr.json` is written first, so a store is either absent or can be resumed. A task's `status` chunk is
written last, once its other chunks and its receipt are on the disk, so it vouches for them.
"""

import json
import os
import zlib
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ensemble.errors import RunError
from ensemble.store.arrays import StoredArray
from ensemble.store.claims import root_attributes
from ensemble.store.layout import LAST_UNSHARDED_FORMAT, Layout, RunTask, versions
from ensemble.store.metadata import COMPLETION, MARKER, damaged_metadata, files_of, layout_from
from ensemble.store.sealing import ROOT, load_checked, save_checked
from ensemble.store.storage import Storage, storage_at
from ensemble.store.view import View


@dataclass(frozen=True)
class Receipt:
    """What a finished task records: the run that it is of, the software that wrote it, and its files' checksums."""

    origin: str
    versions: dict[str, str]
    checksums: dict[str, str]  # by key. A task that was finished under format 1 has none.
    regrown: int = 0  # how many members have an epidemic that comes back from below one person
    first_regrown: int | None = None

    def to_bytes(self) -> bytes:
        return json.dumps(asdict(self)).encode()

    @classmethod
    def read(cls, storage: Storage, layout: Layout, task: RunTask) -> "Receipt | None":
        """Return a task's receipt, or None unless it has one from this run."""
        if layout.format_version == 1:
            return cls(layout.origin, layout.versions, {})
        try:
            receipt = cls(**json.loads(storage.read(layout.receipt_key(task)) or b""))
        except (ValueError, TypeError):
            return None
        return receipt if receipt.origin == layout.origin else None


class Store:
    """A run's layout, and the storage that holds its files."""

    def __init__(self, storage: Storage, layout: Layout) -> None:
        self.storage, self.layout = storage, layout

    @classmethod
    def open(cls, address: str | os.PathLike[str] | Storage) -> "Store":
        storage = address if isinstance(address, Storage) else storage_at(address)
        return cls(storage, layout_from(root_attributes(storage), storage.name))

    def write_metadata(self, root: bool) -> None:
        """Create, extend or mend the metadata and the coordinates. A sound root is written again only if `root`."""
        files = files_of(self.layout)
        if root or ROOT in damaged_metadata(self.storage, files):
            self.storage.write_and_sync({ROOT: files[ROOT]})
        changed = {key: data for key, data in files.items() if key != ROOT and self.storage.read(key) != data}
        self.storage.write_and_sync(changed)

    def with_findings(self, findings: dict[str, Any]) -> "Store":
        """Return the store after writing into its attributes what is known only of the complete run."""
        if findings == self.layout.findings:
            return self
        store = Store(self.storage, replace(self.layout, findings=findings))
        self.check_current()
        store.write_metadata(root=True)
        return store

    def migrated(self) -> Layout:
        """Return an old layout in the last format that has its chunks, after giving receipts to tasks of format 1."""
        layout = self.layout
        if layout.format_version == 1:
            marked = self.storage.sizes("status")
            keys = [layout.receipt_key(task) for task in layout.tasks() if layout.status_key(task) in marked]
            self.storage.write_and_sync(dict.fromkeys(keys, Receipt(layout.origin, layout.versions, {}).to_bytes()))
        return replace(layout, format_version=LAST_UNSHARDED_FORMAT)

    def clear(self) -> None:
        """Remove the results, starting with the marks of completion. Files that users have added stay."""
        for key in [MARKER, "status", *self.layout.variables, *self.layout.coordinates]:
            self.storage.remove(key)
        self.storage.sync([])

    def check_current(self) -> None:
        """Stop unless the store is still the one that this layout describes."""
        if not self.storage.mentions(MARKER, self.layout.identity):
            raise RunError(f"{self.storage.name} was replaced or extended by another run")

    @cached_property
    def view(self) -> View:
        return View(self.storage, MARKER, self.layout.origin)

    def read(self, name: str, *index: int | slice) -> NDArray[Any]:
        """Return part of an array, whose members must be done."""
        return StoredArray.of(self.storage, self.layout, name, np.broadcast_to(True, self.layout.shape("status")))[
            index
        ]

    def mark_complete(self, status: NDArray[np.int8]) -> None:
        """Record every member's `status` (scenario, member) in one file, so that a large store opens quickly."""
        if self.completed_status() is None:
            self.check_current()
            save_checked(self.storage, COMPLETION, self.layout.identity.encode() + zlib.compress(status.tobytes(), 1))

    def completed_status(self) -> NDArray[np.int8] | None:
        """Return every member's status (scenario, member), or None unless this very run is recorded as complete."""
        record, identity = load_checked(self.storage, COMPLETION) or b"", self.layout.identity.encode()
        if not record.startswith(identity):
            return None
        status = np.frombuffer(zlib.decompress(record.removeprefix(identity)), np.int8)
        return status.reshape(self.layout.shape("status")).copy()

    def mark_incomplete(self) -> None:
        self.storage.remove(COMPLETION)

    def mark_undone(self, task: RunTask) -> None:
        self.mark_incomplete()
        self.storage.remove(self.layout.status_key(task))


class Delivery:
    """A task's files on their way into the store."""

    def __init__(self, store: Store, task: RunTask) -> None:
        self._store = store
        self._task = task
        self._checksums: dict[str, str] = {}

    def write(self, name: str, values: NDArray[Any], first: int = 0) -> None:
        """Write one file, which starts at the task's member `first`."""
        if not values.size:
            return
        layout = self._store.layout
        key, file_format = layout.key(name, self._task.scenario, self._task.start + first), layout.file_formats[name]
        checksums: list[bytes] = []
        self._store.check_current()
        self._store.storage.stream(key, file_format.encoded(values, checksums))
        self._checksums[key] = file_format.joint_checksum(checksums)

    def commit(self, status: NDArray[np.int8], regrown: list[int]) -> None:
        """Write the receipt, wait until it and the files are on the disk, and then mark the task as done.

        `regrown` has the members, counted within the task, whose epidemic comes back from below one person.
        """
        store = self._store
        written = list(self._checksums)
        status_key, status_format = store.layout.status_key(self._task), store.layout.file_formats["status"]
        checksums: list[bytes] = []
        status_parts = list(status_format.encoded(status, checksums))
        self._checksums[status_key] = status_format.joint_checksum(checksums)
        receipt_key = store.layout.receipt_key(self._task)
        first = self._task.start + min(regrown) if regrown else None
        receipt = Receipt(store.layout.origin, versions(), self._checksums, len(regrown), first)
        store.check_current()
        store.storage.write(receipt_key, receipt.to_bytes())
        store.storage.sync([*written, receipt_key])
        store.check_current()
        store.storage.write(status_key, *status_parts)
