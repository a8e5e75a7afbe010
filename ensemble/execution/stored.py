"""`run` and `open`: a store as an xarray Dataset."""

import os
import warnings
from contextlib import nullcontext
from typing import Any

import xarray as xr

from ensemble.errors import InputError, StudyWarning
from ensemble.execution.driver import drive
from ensemble.execution.failures import explain
from ensemble.execution.workers import Cluster, Watcher
from ensemble.store.progress import Progress, progress_of
from ensemble.store.store import Store
from ensemble.study.study import Study, as_study


def run(
    study: Study | str | os.PathLike[str],
    store: str | os.PathLike[str],
    *,
    client: Any = None,
    workers: int | None = None,
    overwrite: bool = False,
) -> xr.Dataset:
    """Run a study into a store, or resume or extend the run that is there, and open it.

    It uses `workers` local threads (one for each core), or any dask `client`. Failed members get a warning.
    """
    if workers is not None and (client is not None or workers < 1):
        raise InputError("workers must be 1 or more, and cannot go with a client, which has its own")
    connect = None if client is None else lambda: nullcontext(Cluster(client))
    found, progress = drive(as_study(study), store, Watcher(), workers, connect, overwrite)
    for line in explain(found.layout, progress.status):
        warnings.warn(line, StudyWarning, stacklevel=2)
    return _dataset(found, progress)


def open(store: str | os.PathLike[str], *, allow_incomplete: bool = False) -> xr.Dataset:
    """A store as a lazy Dataset. One with members still to run, or with chunks lost, is refused unless allowed."""
    found = Store.open(store)
    progress = progress_of(found)
    if None in progress.lost.values():
        raise InputError(
            f"{found.place.name}: {next(iter(progress.lost))} is missing or damaged; run the study again to mend it"
        )
    if progress.missing and not allow_incomplete:
        state = f"is incomplete: {progress.missing:,} of {progress.status.size:,} runs are missing"
        raise InputError(
            f"{found.place.name}: {state}; run the study again, or pass --allow-incomplete (allow_incomplete=True)"
        )
    return _dataset(found, progress)


def _dataset(store: Store, progress: Progress) -> xr.Dataset:
    results = xr.open_zarr(store.view, zarr_format=3)
    return results.assign(status=results["status"].copy(data=progress.status))
