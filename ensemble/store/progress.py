"""How far a store has got, judged from the store alone."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ensemble.status import Status
from ensemble.store.layout import RunTask
from ensemble.store.metadata import MARKER, damaged_metadata, files_of
from ensemble.store.sealing import ROOT, checked
from ensemble.store.storage import Bucket
from ensemble.store.store import Receipt, Store

_S3_READERS = 8  # threads, which hide the wait for each answer


@dataclass(frozen=True)
class Progress:
    """The members of a store that are done, the tasks still to run, and the files that are lost."""

    status: NDArray[np.int8]  # (scenario, member); NOT_RUN also where a chunk is lost
    pending: list[RunTask]
    lost: dict[str, RunTask | None]  # chunks of finished tasks, and files of the metadata, that are missing or damaged
    receipts: dict[RunTask, Receipt]  # of what is done. After an extension, that may be only a task's first members.

    @property
    def missing(self) -> int:
        return int((self.status == Status.NOT_RUN).sum())

    @property
    def failed(self) -> int:
        return int((self.status > Status.SOLVED).sum())


class _TaskProgress(NamedTuple):
    status: NDArray[np.int8] = np.empty(0, np.int8)  # of the members that are done
    receipt: Receipt | None = None
    lost: tuple[str, ...] = ()


def _is_sound(key: str, chunk: bytes | None, receipt: Receipt | None) -> bool:
    """Say whether a chunk matches its checksum, and is the one that its task's receipt records."""
    checksum = checked(chunk)
    if checksum is None or receipt is None:
        return False
    return receipt.checksums.get(key, checksum) == checksum


def _task_progress(
    store: Store, status_keys: dict[str, int], sizes: dict[str, int], verify: bool, task: RunTask
) -> _TaskProgress:
    """Find which of a task's members are done. If any of its chunks is lost, none is.

    `sizes` has the bytes in each file of the store, by key, and `status_keys` is an earlier listing of `status`.
    """
    layout, storage = store.layout, store.storage
    status_key = layout.status_key(task)
    status_chunk = storage.read(status_key) if status_key in status_keys else None
    if status_chunk is None:
        return _TaskProgress()
    receipt = Receipt.read(storage, layout, task)
    if len(status_chunk) != layout.files(task)[status_key] or not _is_sound(status_key, status_chunk, receipt):
        return _TaskProgress(lost=(status_key,))
    status = np.frombuffer(status_chunk, np.int8, task.size)
    status = status[status != Status.NOT_RUN]
    done = task._replace(stop=task.start + len(status))
    lost = tuple(
        key
        for key, size in layout.files(done).items()
        if sizes.get(key) != size or (verify and not _is_sound(key, storage.read(key), receipt))
    )
    return _TaskProgress(lost=lost) if lost else _TaskProgress(status, receipt)


def _lost_metadata(store: Store, sizes: dict[str, int], verify: bool) -> list[str]:
    """Return the keys of the coordinates and the metadata that are missing or damaged."""
    layout, storage = store.layout, store.storage
    empty = [name for name, values in layout.labels.items() if not len(values)]
    coordinate_keys = [f"{name}/c/0" for name in layout.coordinates if name not in empty]
    lost = [key for key in coordinate_keys if not checked(storage.read(key))]
    lost += [f"{name}/{ROOT}" for name in layout.variables if f"{name}/{ROOT}" not in sizes]
    if not storage.mentions(MARKER, layout.origin):
        lost.append(MARKER)
    if verify:
        lost += damaged_metadata(storage, files_of(layout))
    return lost


def progress_of(store: Store, verify: bool = False) -> Progress:
    """Find what is done. Every chunk must be there at its exact size, and every task have a receipt from this run.

    To `verify`, each chunk is read against its checksum and its receipt, and the metadata against the study.
    """
    # List `status` first: a worker that finishes during the listing must not seem to have lost its chunks.
    status_keys = store.storage.sizes("status/c")
    sizes = store.storage.sizes()
    tasks = store.layout.tasks()
    none_run = np.full(store.layout.shape("status"), Status.NOT_RUN, np.int8)
    progress = Progress(none_run, pending=[], lost=dict.fromkeys(_lost_metadata(store, sizes, verify)), receipts={})
    inspect = partial(_task_progress, store, status_keys, sizes, verify)
    with ThreadPoolExecutor(_S3_READERS) as pool:
        inspected = pool.map(inspect, tasks) if isinstance(store.storage, Bucket) else map(inspect, tasks)
        for task, (status, receipt, lost) in zip(tasks, inspected, strict=True):
            done = task._replace(stop=task.start + len(status))
            progress.status[task.scenario, done.start : done.stop] = status
            progress.lost.update(dict.fromkeys(lost, task))
            if receipt:
                progress.receipts[done] = receipt
            if done != task:
                progress.pending.append(task)
    return progress
