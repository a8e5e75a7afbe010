"""Start or resume a fit, and hand its jobs to workers."""

import os
from collections.abc import Iterator
from contextlib import ExitStack
from typing import Any

import xarray as xr
from threadpoolctl import threadpool_limits

from ensemble.execution.driver import resumable
from ensemble.execution.workers import WAIT, Connect, Watcher
from ensemble.fitting.checkpoints import Checkpoints
from ensemble.fitting.dispatch import Dispatch, workplace
from ensemble.fitting.parts import Part, description, parts_of
from ensemble.fitting.sampling import stages
from ensemble.fitting.sampling.state import Fitted, Job, State
from ensemble.fitting.tree import tree_of
from ensemble.store import fits
from ensemble.store.claims import FIT, claimed
from ensemble.store.layout import identity_of
from ensemble.store.storage import storage_at
from ensemble.study.definition import Definition

_SECONDS_ALONE = 4  # after which a region's fit reports back, to be saved


def _progress(parts: list[Part], states: list[State]) -> str:
    solves = f"{sum(state.solves for state in states):,} solves"
    if len(parts) == 1:
        return f"{states[0].phase}: {solves}"
    over = sum(stages.is_over(part.sites, state) for part, state in zip(parts, states, strict=True))
    return f"{over} of {len(parts)} regions done: {solves}"


def _advancing(parts: list[Part], states: list[State], dispatch: Dispatch) -> Iterator[None]:
    """Bring each part's state to its end, in place, and yield after each change.

    The workers share the jobs of a single part. Where there are several parts, each is a job.
    """

    def run_jobs(job: Job, argument_lists: list[tuple[Any, ...]]) -> list[Any]:
        results = dict(dispatch(job, [(parts[0], arguments) for arguments in argument_lists]))
        return [results[position] for position in range(len(results))]

    while unfinished := [i for i, part in enumerate(parts) if not stages.is_over(part.sites, states[i])]:
        if len(parts) == 1:
            states[0] = stages.advance(parts[0].sites, states[0], run_jobs)
            yield
            continue
        calls = [(parts[i], (states[i], _SECONDS_ALONE)) for i in unfinished]
        for position, state in dispatch(stages.advance_alone, calls):
            states[unfinished[position]] = state
            yield


def drive(
    study: Definition,
    address: str | os.PathLike[str] | None,
    watcher: Watcher,
    workers: int | None = None,
    client: Connect | None = None,
    overwrite: bool = False,
    wait: float = WAIT,
) -> xr.DataTree:
    """Bring a fit to its end, and return it. Without an address it is kept in memory."""
    storage = None if address is None else storage_at(address)
    attrs = {"kind": FIT.name} | identity_of(study)
    # Each thread has its own small matrices, and sums that are split among threads would round differently.
    with resumable(), threadpool_limits(1), ExitStack() as stack:
        parts = parts_of(study)
        states = [State()] * len(parts)
        checkpoints = None
        if storage:
            earlier = stack.enter_context(claimed(storage, FIT, study, overwrite)).earlier or {}
            if earlier.get("converged") and not overwrite:
                watcher.announce("The fit is already done.")
                return fits.read(storage, earlier)
            checkpoints = Checkpoints(study, storage, attrs, fits.is_finished(earlier))
            states = checkpoints.resumed(overwrite) or states
        watcher.announce(f"{'Resuming' if any(state.stage for state in states) else 'Fitting'} {description(parts)}.")
        with workplace(workers, client, watcher, wait) as dispatch:
            for _ in _advancing(parts, states, dispatch):
                watcher.show_progress(_progress(parts, states))
                if checkpoints:
                    checkpoints.save(states, only_if_due=True)
            if checkpoints:
                checkpoints.save(states)
        fitted = [Fitted(part.sites, state) for part, state in zip(parts, states, strict=True)]
        tree = tree_of(study, fitted, attrs)
        if storage:
            fits.write(storage, tree)
    return tree
