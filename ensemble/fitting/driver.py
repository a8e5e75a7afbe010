"""Start or resume a fit, and hand its stages to workers."""

import json
import os
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

from ensemble.errors import InputError, listed
from ensemble.execution.changes import differences
from ensemble.execution.driver import Connect, resumable
from ensemble.execution.workers import WAIT, Watcher, results_of
from ensemble.fitting import jobs, result, stages
from ensemble.fitting.chains import Chain
from ensemble.fitting.saving import from_bytes, to_bytes
from ensemble.fitting.stages import Order, State
from ensemble.fitting.target import Target, rows_of, settings_of
from ensemble.model.solving.threads import cores
from ensemble.store import fits
from ensemble.store.layout import FORMAT_VERSION, versions
from ensemble.store.metadata import ROOT, is_fit, study_from
from ensemble.store.place import Place, place_at
from ensemble.store.store import root_attributes
from ensemble.study.definition import Definition

_SAVE_SECONDS = 2
_PHASES = {"search": "searching", "temper": "tempering", "adapt": "adapting", "sample": "sampling", "done": "done"}
Each = Callable[[list[tuple[int, Any]]], Iterator[tuple[int, Any]]]  # from parts with jobs, to their places and results


@dataclass(frozen=True)
class Part:
    """A fit that depends on no other: a whole study's, or one region's."""

    study: Definition
    target: Target


def parts_of(study: Definition) -> list[Part]:
    whole = Target(study)
    if len(study.spec.regions) < 2 or whole.joiners:
        whole.check_size()
        return [Part(study, whole)]
    alone = [own for own in map(study.of_region, study.spec.regions) if rows_of(own.spec, held_out=False)]
    parts = [Part(own, Target(own)) for own in alone]
    for part in parts:
        part.target.check_size()
    return parts


def _essence(study: Definition) -> dict[str, Any]:
    """What decides a fit."""
    sections = json.loads(study.json)
    settings = settings_of(study.spec).model_dump(exclude={"budget"})
    return {key: own for key, own in sections.items() if key not in ("title", "design", "output", "noise")} | {
        "fit": settings
    }


def _earlier(study: Definition, place: Place, overwrite: bool) -> dict[str, Any] | None:
    """The attributes of the same fit, if that is what is there. Anything else is refused, or is to be overwritten."""
    if place.is_vacant():
        return None
    if place.read(ROOT) is None or not is_fit(attrs := root_attributes(place)):
        raise InputError(f"{place.name}: exists and is not a fit, so it is never overwritten; choose another path")
    if overwrite:
        return None
    if changes := list(differences(_essence(study_from(attrs, place.name)), _essence(study), "")):
        cure = "choose another path, or pass --overwrite to discard it"
        raise InputError(f"{place.name}: holds a fit of another study, which differs in {listed(changes, 6)}; {cure}")
    return attrs


@contextmanager
def _workers(parts: list[Part], threads: int, client: Connect | None, watcher: Watcher, wait: float) -> Iterator[Each]:
    def on_threads(items: list[tuple[int, Any]]) -> Iterator[tuple[int, Any]]:
        if len(items) == 1:
            return iter([(0, jobs.work(parts[items[0][0]].target, items[0][1]))])
        futures = {pool.submit(jobs.work, parts[part].target, job): i for i, (part, job) in enumerate(items)}
        return ((futures[future], future.result()) for future in as_completed(futures))

    def on_cluster(items: list[tuple[int, Any]]) -> Iterator[tuple[int, Any]]:
        sent = [(parts[part].study.json, to_bytes(job)) for part, job in items]
        return (
            (i, from_bytes(data))
            for i, data in results_of(jobs.work_remotely, sent, cluster, watcher, wait, fetch=True)
        )

    with ExitStack() as stack:
        if client:
            cluster = stack.enter_context(client())
        else:
            stack.callback((pool := ThreadPoolExecutor(threads)).shutdown, cancel_futures=True)
        yield on_cluster if client else on_threads


def _progress(parts: list[Part], states: list[State]) -> str:
    solves = f"{sum(state.solves for state in states):,} solves"
    if len(parts) == 1:
        return f"{_PHASES[states[0].phase]}: {solves}"
    over = sum(stages.is_over(part.target, state) for part, state in zip(parts, states, strict=True))
    return f"{over} of {len(parts)} regions done: {solves}"


def _sampled(parts: list[Part], states: list[State], each: Each, hands: int) -> Iterator[None]:
    """Bring the states to their ends, in place. It yields after each change."""

    def over_chains(order: Order, chains: list[Chain]) -> list[Chain]:
        count = settings_of(parts[0].target.spec).chains
        groups = [own.tolist() for own in np.array_split(np.arange(count), min(hands, count))]
        done = dict(each([(0, [order, own, chains[own[0] : own[-1] + 1]]) for own in groups]))
        return [chain for i in range(len(groups)) for chain in done[i]]

    while left := [i for i, part in enumerate(parts) if not stages.is_over(part.target, states[i])]:
        if len(parts) == 1:
            states[0] = stages.advance(parts[0].target, states[0], over_chains)
            yield
            continue
        for i, state in each([(part, states[part]) for part in left]):
            states[left[i]] = state
            yield


def _resumed(place: Place, attrs: dict[str, Any] | None, count: int) -> list[State]:
    if attrs is None or not (data := fits.load_checkpoint(place)):
        return [State()] * count
    try:
        states = from_bytes(data)
    except (KeyError, TypeError):  # another version's
        return [State()] * count
    if attrs["versions"] == versions():
        return states
    return [
        state if state.phase in ("search", "done") else replace(stages.with_plan(state, state.plan), phase="adapt")
        for state in states
    ]


def drive(
    study: Definition,
    address: str | os.PathLike[str] | None,
    watcher: Watcher,
    workers: int | None = None,
    client: Connect | None = None,
    overwrite: bool = False,
    wait: float = WAIT,
) -> xr.DataTree:
    place = None if address is None else place_at(address)
    attrs = {
        "kind": "fit",
        "format_version": FORMAT_VERSION,
        "title": study.spec.title,
        "study": study.json,
        "versions": versions(),
    }
    # Each thread has its own small matrices, and sums that are split among threads would round differently.
    with resumable(), threadpool_limits(1), ExitStack() as stack:
        parts = parts_of(study)
        states = [State()] * len(parts)
        if place:
            _earlier(study, place, overwrite)
            place.sweep(stack.enter_context(place.locked()))
            if (earlier := _earlier(study, place, overwrite)) and earlier.get("converged"):
                watcher.says("The fit is already done.")
                return fits.read(place, earlier)
            states = _resumed(place, earlier, len(parts))
            if earlier is None:
                fits.clear(place, checkpoint_too=True)
            fits.begin(place, attrs)
        sizes = f"{parts[0].target.size} numbers" + f" in each of {len(parts)} regions" * (len(parts) > 1)
        watcher.says(f"{'Resuming' if any(state.stage for state in states) else 'Fitting'} {sizes}.")
        threads, saved = workers or cores(), time.monotonic()
        each = stack.enter_context(_workers(parts, threads, client, watcher, wait))
        for _ in _sampled(parts, states, each, 64 if client else threads):
            watcher.goes(_progress(parts, states))
            if place and time.monotonic() - saved > _SAVE_SECONDS:
                fits.save_checkpoint(place, to_bytes(states))
                saved = time.monotonic()
        if place:
            fits.save_checkpoint(place, to_bytes(states))
        tree = result.tree_of(study, [(part.target, state) for part, state in zip(parts, states, strict=True)], attrs)
        if place:
            fits.write(place, tree)
    return tree
