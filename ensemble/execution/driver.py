"""Start, resume or extend a run."""

import os
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any

from ensemble.errors import InputError, RunError, StudyWarning, in_bytes
from ensemble.execution.changes import continued
from ensemble.execution.workers import WAIT, Watcher, on_client, on_threads
from ensemble.model.pilot import pilot_of
from ensemble.store.layout import Layout
from ensemble.store.place import Place
from ensemble.store.progress import Progress, progress_of
from ensemble.store.store import ROOT, Store
from ensemble.study.study import Study

RESUME = "Finished batches are kept: run the same command again to go on."


def drive(
    study: Study,
    address: str | os.PathLike[str],
    watcher: Watcher,
    workers: int | None = None,
    client: Callable[[], AbstractContextManager[Any]] | None = None,
    overwrite: bool = False,
    wait: float = WAIT,
) -> tuple[Store, Progress]:
    """Bring a store to completion. `client` is opened only if there is work for it."""
    place = Place(address)
    with _resumable():
        # Refuse what can be refused before the folder is made, and then again once no other driver can change it.
        _prepare(study, place, overwrite)
        with place.locked():
            store, old = _prepare(study, place, overwrite)
            for message in pilot_of(study).warnings if old is None or overwrite else ():
                warnings.warn(message, StudyWarning, stacklevel=3)
            if old and overwrite:
                old.clear()
            store.write_metadata(root=old is None or store.layout is not old.layout)
            if not client:  # remove what killed writers left; a scheduler may still have live ones
                for key in (key for key in place.sizes() if key.endswith(".partial")):
                    place.remove(key)
            progress, runs = progress_of(store), study.members * len(study.scenarios)
            todo = sum(task.stop - task.start for task in progress.pending)
            watcher.planned(runs, runs - todo, store.layout.bytes_for(progress.pending))
            if not progress.pending:
                return store, progress
            if client:
                with client() as connected:
                    on_client(store, progress.pending, connected, watcher, wait)
            else:
                on_threads(store, progress.pending, workers, watcher)
            if (progress := progress_of(store)).pending:
                raise RunError(
                    f"{progress.missing:,} runs that workers finished are not in the store; check its file system"
                )
            return store, progress


def _prepare(study: Study, place: Place, overwrite: bool) -> tuple[Store, Store | None]:
    """The store to fill, and the one that is there now. Nothing is written."""
    old = None
    if not place.is_vacant():
        if place.read(ROOT) is None:
            raise InputError(
                f"{place.name}: exists and is not a store, so it is never overwritten; choose another path"
            )
        old = Store.open(place)
    if old and not overwrite:
        layout = continued(old.layout, study, place.name)
    else:
        layout = Layout.new(study, pilot_of(study).plan)
    needed, free = layout.bytes_for(layout.tasks()) - sum(place.sizes().values()), place.free_bytes()
    if needed > free:
        cure = "free some, or keep less: see output.cube and output.series"
        raise InputError(
            f"{place.name}: the run would write {in_bytes(needed)}, and the disk has {in_bytes(free)} of space; {cure}"
        )
    return Store(place, layout), old


@contextmanager
def _resumable() -> Iterator[None]:
    try:
        yield
    except (RunError, OSError, MemoryError) as error:
        cause = "out of memory; use fewer workers" if isinstance(error, MemoryError) else str(error)
        raise RunError(f"the run stopped: {cause}. {RESUME}") from error
