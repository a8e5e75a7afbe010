"""Start, resume or extend a run."""

import os
from collections.abc import Iterator
from contextlib import contextmanager

from ensemble.errors import InputError, RunError, in_bytes, warn
from ensemble.execution import findings
from ensemble.execution.changes import check_upgrade, continued
from ensemble.execution.workers import WAIT, Connect, Watcher, on_client, on_threads
from ensemble.model.accuracy.pilot import pilot_of
from ensemble.store.claims import RUN, Claim, claimed
from ensemble.store.layout import LAST_UNSHARDED_FORMAT, Layout, RunTask
from ensemble.store.metadata import layout_from
from ensemble.store.progress import Progress, progress_of
from ensemble.store.storage import storage_at
from ensemble.store.store import Store
from ensemble.study.definition import Definition

RESUME = "Finished batches are kept: run the same command again to go on."


def drive(
    study: Definition,
    address: str | os.PathLike[str],
    watcher: Watcher,
    workers: int | None = None,
    client: Connect | None = None,
    overwrite: bool = False,
    wait: float = WAIT,
) -> tuple[Store, Progress]:
    """Bring a run's store to completion, and return it and its progress. `client` is opened only if needed."""
    storage = storage_at(address)
    with resumable(), claimed(storage, RUN, study, overwrite, _prepare, has_other_writers=bool(client)) as claim:
        store = _set_up(claim)
        progress = progress_of(store)
        runs = study.members * len(study.scenarios)
        todo = sum(task.size for task in progress.pending)
        watcher.planned(runs, runs - todo, store.layout.bytes_for(progress.pending))
        if progress.pending:
            store.mark_incomplete()
            progress = _fill(store, progress.pending, watcher, workers, client, wait)
        if todo or (not store.layout.findings and store.layout.format_version > 1):
            store = store.with_findings(findings.of(store, progress))
        if store.layout.format_version > LAST_UNSHARDED_FORMAT:
            store.mark_complete(progress.status)
    warn(*findings.warnings(store.layout, progress))
    return store, progress


def _fill(
    store: Store, tasks: list[RunTask], watcher: Watcher, workers: int | None, client: Connect | None, wait: float
) -> Progress:
    """Run tasks on threads or on a cluster, and check that the store then has them all."""
    if client:
        with client() as cluster:
            on_client(store, tasks, cluster, watcher, wait)
    else:
        on_threads(store, tasks, workers, watcher)
    progress = progress_of(store)
    if progress.pending:
        raise RunError(f"{progress.missing:,} runs that workers finished are not in the store; check its file system")
    return progress


def _set_up(claim: Claim) -> Store:
    """Create, replace, extend or mend the store, up to the point where tasks can be written."""
    study, storage = claim.study, claim.storage
    store, old = _prepare(claim)
    if old is None or claim.discards:
        pilot = pilot_of(study)
        warn(*pilot.warnings + pilot.study_warnings)
        if old:
            old.clear()
    elif (so_far := progress_of(old)).pending or store.layout is not old.layout:
        old.write_metadata(root=False)  # mended first, as the replay that checks an upgrade reads through it
        if upgraded := check_upgrade(old, so_far):
            warn(upgraded)
        if old.layout.format_version < LAST_UNSHARDED_FORMAT:
            store = Store(storage, continued(old.migrated(), study, storage.name))
    has_new_layout = old is None or store.layout is not old.layout
    store.write_metadata(root=has_new_layout)
    claim.mark_begun()
    return store


def _prepare(claim: Claim) -> tuple[Store, Store | None]:
    """Return the store to fill, and any that is there now, without writing. Refuse a run too large for the disk."""
    study, storage = claim.study, claim.storage
    old = None if claim.earlier is None else Store(storage, layout_from(claim.earlier, storage.name))
    if old and not claim.discards:
        layout = continued(old.layout, study, storage.name)
    else:
        layout = Layout.new(study, pilot_of(study).plan)
    needed = layout.bytes_for(layout.tasks()) - sum(storage.sizes().values())
    free = storage.free_bytes()
    if needed > free:
        cure = "free some, or keep less: see output.cube and output.series"
        cause = f"the run would write {in_bytes(needed)}, and the disk has {in_bytes(free)} of space"
        raise InputError(f"{storage.name}: {cause}; {cure}")
    return Store(storage, layout), old


@contextmanager
def resumable() -> Iterator[None]:
    """Report a failure of the machine or the cluster as a `RunError` that says how to resume."""
    try:
        yield
    except (RunError, OSError, MemoryError) as error:
        cause = "out of memory; use fewer workers" if isinstance(error, MemoryError) else str(error)
        raise RunError(f"the run stopped: {cause}. {RESUME}") from error
