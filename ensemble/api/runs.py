"""`run` and `open`: a whole study as an xarray Dataset."""

from dataclasses import asdict, replace
from typing import Any

import dask.array
import numpy as np
import xarray as xr

from ensemble.arguments import checked
from ensemble.errors import InputError, listed, warn
from ensemble.execution import findings, memory
from ensemble.execution.driver import drive
from ensemble.execution.findings import explain
from ensemble.execution.selected_draws import with_members_draws
from ensemble.execution.workers import Watcher, connection
from ensemble.model.accuracy.audit import audit
from ensemble.model.accuracy.pilot import pilot_of
from ensemble.model.grid import dates_of
from ensemble.status import Status, incomplete
from ensemble.store import backtests, fits
from ensemble.store.arrays import StoredArray
from ensemble.store.attributes import in_memory
from ensemble.store.claims import root_attributes
from ensemble.store.layout import Layout, dates
from ensemble.store.metadata import is_backtest, is_fit, layout_from
from ensemble.store.progress import Progress, progress_of, progress_on_opening
from ensemble.store.sealing import digest
from ensemble.store.storage import storage_at
from ensemble.store.store import Store
from ensemble.study import catalogue
from ensemble.study.definition import Definition
from ensemble.study.study import PathLike, Study, definition_of


@checked
def run(
    study: Study | PathLike,
    store: PathLike | None = None,
    *,
    draws: xr.DataTree | xr.Dataset | PathLike | None = None,
    client: Any = None,
    workers: int | None = None,
    overwrite: bool = False,
) -> xr.Dataset:
    """Run every member of a study in every scenario.

    Parameters
    ----------
    store
        A folder or an `s3://` address. A run that is there already is resumed or extended. Without one, the results
        are kept in memory, and a run that would not fit is refused.
    draws
        A fit, or its path. Its draws are then the members, or as many of them as `design.members` says.
        Or the results of a run, usually from `select`, with a draw for each of their members.
    client
        A dask `Client`, to run on its workers. It needs a store.
    workers
        Or the number of local threads. By default there is one for each core.
    overwrite
        Whether to discard the store that is there.

    Returns
    -------
    xarray.Dataset
        Lazy, if it is in a store. Members that fail are NaN, with their `status` and a warning.

    Examples
    --------
    >>> runs = ensemble.run(study.update({"design.members": 8}), "small.zarr")
    >>> dict(runs["summary"].sizes)
    {'scenario': 3, 'member': 8, 'metric': 9}
    """
    connect = connection(client, workers)
    definition = definition_of(study)
    if client is not None and store is None:
        raise InputError("client needs a store that its workers can write to")
    if draws is not None:
        definition = on_draws(definition, draws)
    if store is None:
        return _in_memory(definition, workers)
    filled, progress = drive(definition, store, Watcher(), workers, connect, overwrite)
    warn(*explain(filled.layout, progress.status))
    return _dataset(filled, progress)


def opened_fit(fit: xr.DataTree | PathLike) -> xr.DataTree:
    """Return a fit, opening it if it is given as a path."""
    tree = fit if isinstance(fit, xr.DataTree) else open(fit, allow_incomplete=True)
    if not isinstance(tree, xr.DataTree):
        raise InputError(
            f"{fit}: holds a run, and not a fit; make one with tsi fit, or select some of its members (--where)"
        )
    return tree


def on_draws(study: Definition, source: xr.DataTree | xr.Dataset | PathLike) -> Definition:
    """Return the study with the draws of a fit, or of some members of a run, as its own. A path must be a fit's."""
    from ensemble.fitting.draws import with_draws

    if isinstance(source, xr.Dataset):
        return with_members_draws(study, source)
    return with_draws(study, opened_fit(source))


def _in_memory(study: Definition, workers: int | None) -> xr.Dataset:
    """Run a whole study without a store, with the same pilot, audit and attributes."""
    pilot = pilot_of(study)
    size = study.members
    warn(*pilot.warnings + pilot.study_warnings)
    request = memory.Request(
        study,
        pilot.plan,
        study.scenarios,
        range(size),
        catalogue.kept_series(study.spec),
        study.spec.output.cubes_of(size),
    )
    request.check_fits()
    draws = study.sampler.draws(0, size)
    values = {name: study.sampler.complete(draws, name) for name in study.scenarios}
    results = memory.solved(request, values, workers)
    memory.warn_of(request, results)
    metrics = results.arrays["summary"]  # with the members of one scenario after those of another
    audited = audit(study.spec, study.sampler, pilot.plan, lambda scenario: metrics[scenario * size :][:size])
    layout = replace(Layout.new(study, pilot.plan), findings={"audit": audited and asdict(audited)})
    warn(*findings.audit_warnings(layout))
    return memory.dataset(request, values, results).assign_attrs(in_memory(layout.attributes()))


@checked
def open(store: PathLike, *, allow_incomplete: bool = False) -> Any:
    """Open a run, a fit or a backtest, and check that it is whole.

    Parameters
    ----------
    store
        A folder or an `s3://` address.
    allow_incomplete
        Whether to open one that has members still to run, or has lost files.

    Returns
    -------
    xarray.Dataset or xarray.DataTree
        A fit is in memory. The others are lazy, and raise `InputError` if they are read after being overwritten.

    Examples
    --------
    >>> ensemble.open("wave.zarr")["density"].dims
    ('scenario', 'member', 'time', 'group', 'tau')
    """
    storage = storage_at(store)
    attrs = root_attributes(storage)
    if is_fit(attrs):
        return fits.read(storage, attrs)
    if is_backtest(attrs):
        return backtests.read(storage, attrs, allow_incomplete)
    opened = Store(storage, layout_from(attrs, storage.name))
    progress = progress_of(opened) if allow_incomplete else progress_on_opening(opened)
    if None in progress.lost.values():
        raise InputError(
            f"{storage.name}: {next(iter(progress.lost))} is missing or damaged; run the study again to mend it"
        )
    if progress.missing and not allow_incomplete:
        lost = (
            f"{listed(progress.lost, 3)} {'is' if len(progress.lost) == 1 else 'are'} missing or damaged, so it "
            if progress.lost
            else ""
        )
        raise InputError(f"{storage.name}: {lost}is {incomplete(progress.missing, progress.status.size)}")
    return _dataset(opened, progress)


def _dataset(store: Store, progress: Progress) -> xr.Dataset:
    """Return a run's store as a lazy Dataset, in which members whose files are lost have the status of not run."""
    layout = store.layout
    results = xr.open_zarr(store.view, zarr_format=3, chunks=None)
    is_done = progress.status != Status.NOT_RUN
    for name in layout.variables.keys() - {"status"}:
        stored = StoredArray.of(store.storage, layout, name, is_done)
        label = (
            f"{name}-{digest(f'{layout.identity} {store.storage.address} {digest(stored.is_written.tobytes())}')[:32]}"
        )
        blocks = dask.array.from_array(
            stored,
            stored.block_shape,
            label,
            asarray=False,
            fancy=False,
            meta=np.empty((0,) * stored.ndim, stored.dtype),
        )
        results[name] = results[name].copy(deep=False, data=blocks)
    results.attrs = in_memory(results.attrs)
    if start := layout.study.spec.time.start:  # an earlier format has only some of them
        lacking = {name: days for name, days in dates(layout.study.spec).items() if name not in layout.dates}
        results = results.assign_coords({name: ("time", dates_of(start, days)) for name, days in lacking.items()})
    return results.assign(status=results["status"].copy(deep=False, data=progress.status))
