"""How far a store has got, judged from the store alone."""

from collections.abc import Callable, Iterable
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
from ensemble.store.shards import FileFormat
from ensemble.store.storage import Bucket, Storage
from ensemble.store.store import Receipt, Store

_MOST_LISTED = 2048  # files of a complete store that opening it looks at. Any more are checked as they are read.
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


def _is_as_recorded(key: str, checksum: str | None, receipt: Receipt | None) -> bool:
    """Say whether a file is sound, with this `checksum`, and is the one that its task's receipt records."""
    return checksum is not None and receipt is not None and receipt.checksums.get(key, checksum) == checksum


def damaged_files(storage: Storage, files: dict[str, FileFormat], receipt: Receipt) -> list[str]:
    """Read all of a task's files, and return the keys of those that fail their checksums or its receipt's."""
    checksums = {key: file_format.verified_checksum(storage, key) for key, file_format in files.items()}
    return [key for key, checksum in checksums.items() if not _is_as_recorded(key, checksum, receipt)]


def _task_progress(store: Store, status_keys: dict[str, int], sizes: dict[str, int], task: RunTask) -> _TaskProgress:
    """Find which of a task's members are done. If any of its files is lost, none is.

    `sizes` has the bytes in each file of the store, by key, and `status_keys` is an earlier listing of `status`.
    """
    layout, storage = store.layout, store.storage
    status_key = layout.status_key(task)
    status_chunk = storage.read(status_key) if status_key in status_keys else None
    if status_chunk is None:
        return _TaskProgress()
    receipt = Receipt.read(storage, layout, task)
    if len(status_chunk) != layout.file_formats["status"].size or not _is_as_recorded(
        status_key, checked(status_chunk), receipt
    ):
        return _TaskProgress(lost=(status_key,))
    status = np.frombuffer(status_chunk, np.int8, task.size)
    status = status[status != Status.NOT_RUN]
    done = task._replace(stop=task.start + len(status))
    lost = tuple(key for key, file_format in layout.files(done).items() if sizes.get(key) != file_format.size)
    return _TaskProgress(lost=lost) if lost else _TaskProgress(status, receipt)


def _lost_metadata(store: Store, verify: bool) -> list[str]:
    """Return the keys of the coordinates and the metadata that are missing or damaged."""
    layout, storage = store.layout, store.storage
    empty = [name for name, values in layout.labels.items() if not len(values)]
    coordinate_keys = [f"{name}/c{layout.separator}0" for name in layout.coordinates if name not in empty]
    lost = [key for key in coordinate_keys if not checked(storage.read(key))]
    lost += [f"{name}/{ROOT}" for name in layout.variables if storage.read(f"{name}/{ROOT}") is None]
    if not storage.mentions(MARKER, layout.origin):
        lost.append(MARKER)
    if verify:
        lost += damaged_metadata(storage, files_of(layout))
    return lost


Jobs = list[Callable[[], list[str]]]


def _in_turn(jobs: Jobs) -> Iterable[list[str]]:
    return (job() for job in jobs)


def _verified(
    store: Store, found: dict[RunTask, _TaskProgress], do: Callable[[Jobs], Iterable[list[str]]]
) -> dict[RunTask, _TaskProgress]:
    """Return those of the tasks that are `found` to be done which have damaged files. `do` runs a job for each."""
    jobs: dict[RunTask, Callable[[], list[str]]] = {}
    for task, (status, receipt, _) in found.items():
        if receipt:
            files = store.layout.files(task._replace(stop=task.start + len(status)))
            jobs[task] = partial(damaged_files, store.storage, files, receipt)
    damaged = zip(jobs, do(list(jobs.values())), strict=True)
    return {task: _TaskProgress(lost=tuple(keys)) for task, keys in damaged if keys}


def progress_of(store: Store, verify: bool = False, do: Callable[[Jobs], Iterable[list[str]]] = _in_turn) -> Progress:
    """Find what is done. Every file must be there at its exact size, and every task have a receipt from this run.

    To `verify`, the metadata is read against the study, and each file against its checksums and its receipt. `do` is
    given the jobs that read the files, and returns their results in order.
    """
    # List `status` first: a worker that finishes during the listing must not seem to have lost its files.
    status_keys = store.storage.sizes("status")
    inspect = partial(_task_progress, store, status_keys, store.storage.sizes())
    tasks = store.layout.tasks()
    with ThreadPoolExecutor(_S3_READERS) as pool:
        inspected = pool.map(inspect, tasks) if isinstance(store.storage, Bucket) else map(inspect, tasks)
        found = dict(zip(tasks, inspected, strict=True))
    if verify:
        found |= _verified(store, found, do)
    none_run = np.full(store.layout.shape("status"), Status.NOT_RUN, np.int8)
    progress = Progress(none_run, pending=[], lost=dict.fromkeys(_lost_metadata(store, verify)), receipts={})
    for task, (status, receipt, lost) in found.items():
        done = task._replace(stop=task.start + len(status))
        progress.status[task.scenario, done.start : done.stop] = status
        progress.lost.update(dict.fromkeys(lost, task))
        if receipt:
            progress.receipts[done] = receipt
        if done != task:
            progress.pending.append(task)
    return progress


def progress_on_opening(store: Store) -> Progress:
    """Find what is done, from the record of its completion if the store has one and is large. It has no receipts."""
    status = store.completed_status() if store.layout.file_count > _MOST_LISTED else None
    if status is None:
        return progress_of(store)
    return Progress(status, pending=[], lost=dict.fromkeys(_lost_metadata(store, verify=False)), receipts={})
