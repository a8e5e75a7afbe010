"""How far a store has got, judged from the store alone."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ensemble.status import Status
from ensemble.store.layout import Task
from ensemble.store.store import ROOT, Store


@dataclass(frozen=True)
class Progress:
    status: NDArray[np.int8]  # (scenario, member); NOT_RUN also where a chunk is lost
    pending: list[Task]
    lost: dict[str, Task | None]  # chunks of finished tasks, and files of the coordinates, that are missing or damaged

    @property
    def missing(self) -> int:
        return int((self.status == Status.NOT_RUN).sum())

    @property
    def failed(self) -> int:
        return int((self.status > Status.SOLVED).sum())


def _readable(store: Store, key: str) -> bool:
    name, _, *position = key.split("/")
    index: list[int | slice] = []
    if name in store.layout.variables:
        members = store.layout.chunks(name)[1]
        index = [int(position[0]), slice(int(position[1]) * members, (int(position[1]) + 1) * members)]
    try:
        store.read(name, *index)
    except (ValueError, RuntimeError):  # a checksum that does not match, or a decoder's complaint
        return False
    return True


def progress_of(store: Store, verify: bool = False) -> Progress:
    """Every chunk must be there at its exact size. To `verify`, each is also read against its checksum."""
    layout, lost = store.layout, dict[str, Task | None]()
    status = np.full(layout.shape("status"), Status.NOT_RUN, np.int8)
    # List the marks first: a worker that finishes during the listing must not seem to have lost its chunks.
    marked, pending = store.place.sizes("status"), []
    sizes = store.place.sizes()
    coordinates = [name for name, values in layout.labels.items() if len(values)] + ["member"]
    for name in coordinates + ["date"] * bool(layout.study._spec.time.start):
        if f"{name}/c/0" not in sizes or not _readable(store, f"{name}/c/0"):
            lost[f"{name}/c/0"] = None
    lost |= {key: None for name in layout.variables if (key := f"{name}/{ROOT}") not in sizes}
    for task in layout.tasks():
        files, members = layout.files(task), slice(task.start, task.stop)
        *chunks, mark = files
        if mark in marked and not (marked[mark] == files[mark] and _readable(store, mark)):
            lost[mark] = task
        elif mark in marked:
            marks = store.read("status", task.scenario, members)
            # After an extension, the last task may be done only for its earlier members.
            done = layout.files(task._replace(stop=task.start + int((marks != Status.NOT_RUN).sum())))
            bad = [
                key
                for key in chunks
                if key in done and (sizes.get(key) != files[key] or (verify and not _readable(store, key)))
            ]
            lost |= dict.fromkeys(bad, task)
            status[task.scenario, members] = Status.NOT_RUN if bad else marks
        if (status[task.scenario, members] == Status.NOT_RUN).any():
            pending.append(task)
    return Progress(status, pending, lost)
