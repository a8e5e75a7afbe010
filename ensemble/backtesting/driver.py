"""Start or resume a backtest, and hand its tasks to workers."""

import json
import os
from collections.abc import Iterator
from contextlib import ExitStack
from itertools import chain
from typing import Any

import xarray as xr
from threadpoolctl import threadpool_limits

from ensemble.analysis.statistics.posterior import APPROXIMATE
from ensemble.backtesting.tasks import ForecastTask, gathered, tasks_of
from ensemble.backtesting.vintages import Vintage, dates_of_backtest
from ensemble.errors import InputError, listed
from ensemble.execution.driver import resumable
from ensemble.execution.workers import WAIT, Connect, Watcher
from ensemble.fitting.dispatch import Dispatch, workplace
from ensemble.fitting.fit_warnings import OUT_OF_BUDGET
from ensemble.fitting.forecasts import Forecast, forecast
from ensemble.fitting.saving import from_bytes, to_bytes
from ensemble.store import backtests
from ensemble.store.attributes import in_memory
from ensemble.store.claims import BACKTEST, ELSEWHERE, Claim, claimed, root_attributes
from ensemble.store.layout import identity_of, versions
from ensemble.store.sealing import ROOT, digest, load_checked, save_checked
from ensemble.store.storage import Storage, storage_at
from ensemble.study.comparing import essence_of_backtest
from ensemble.study.definition import Definition
from ensemble.study.draws.parameters import evaluate
from ensemble.study.roles import OF_THE_EPIDEMIC
from ensemble.study.sections.interventions import Intervention
from ensemble.study.sections.releases import as_text
from ensemble.study.values.context import DatedPoints
from ensemble.study.values.expressions import Value
from ensemble.study.values.walking import contents_of

Finished = Iterator[tuple[str, xr.DataTree]]  # each vintage's label and forecast, as soon as that is whole
_TASKS_AT_ONCE = 20_000  # whose studies are held in memory


def _dated_after(study: Definition, day: float) -> Iterator[str]:
    """Yield the key of each curve and each intervention of the fitted scenario that has a date after `day`."""
    spec = study.spec
    acting = {name: spec.measures[name] for name in spec.scenario(spec.fitted_scenario).interventions}
    medians = study.sampler.typical(spec.fitted_scenario)
    observations = {name: observation.with_data(None) for name, observation in spec.observations.items()}
    model = spec.sections_of(*OF_THE_EPIDEMIC) | {"interventions": acting, "observations": observations}
    for key, part in contents_of(model):
        days: list[Value | None] = []
        if isinstance(part, DatedPoints):
            days = [dated for dated, _ in part.points]
        elif isinstance(part, Intervention):
            days = [end for spell in part.spells() for end in spell]
        if any(dated is not None and evaluate(dated, medians).max() > day for dated in days):
            yield ".".join(key)


def _cautions(study: Definition, first_day: float, empty: list[Vintage]) -> Iterator[str]:
    """Yield what the reader of a backtest's scores should know. `empty` are the vintages that knew no count."""
    spec = study.spec
    if unreleased := [name for name, seen in spec.observations.items() if seen.published and not seen.releases]:
        cause = "has no releases, so its rows up to each date are used and revisions are ignored"
        yield f"observations.{listed(unreleased)}: {cause}; give data.as_of if the file has them"
    if later := list(dict.fromkeys(_dated_after(study, first_day))):
        cause = f"has days after {as_text(first_day, spec.time.start)}, which the forecasts from before them use too"
        yield f"{listed(later, 4)}: {cause}; unless that was known in advance, the scores are too good"
    if empty:
        dates = listed((as_text(vintage.day, spec.time.start) for vintage in empty), 4)
        yield f"backtest.dates: no count within the study was known on {dates}, so there is no forecast from then"
    if spec.noise:
        yield "noise: a fit follows the expected epidemic, so the forecasts have only the noise of the counts"
    if spec.fit_settings.is_approximate:
        yield APPROXIMATE


def _vintages_of(study: Definition) -> tuple[dict[str, Vintage], list[str]]:
    """Return the vintages by their labels in a store, and warnings about all of them."""
    if study.sampler.columns:
        raise study.error("design: a table of draws cannot be fitted; give priors, and remove the section")
    vintages = [Vintage(study, day) for day in dates_of_backtest(study)]
    with_data = {backtests.label_of(vintage.day, study.spec): vintage for vintage in vintages if vintage.has_data}
    if not with_data:
        raise study.error("backtest.dates: no count within the study was known on any of them; give later ones")
    first_day = min(vintage.day for vintage in with_data.values())
    return with_data, list(_cautions(study, first_day, [vintage for vintage in vintages if not vintage.has_data]))


def _vintages_to_do(claim: Claim, vintages: dict[str, Vintage]) -> dict[str, Vintage]:
    """Return the vintages that a store lacks, or that ran out of another budget. Refuse a store of other data."""
    storage = claim.storage
    if claim.discards or claim.earlier is None:
        return vintages
    stored = {label: attrs for label in vintages if (attrs := backtests.vintage_attributes(storage, label))}
    if not claim.earlier and any(attrs.get("study_sha256") != _digest_of(claim.study) for attrs in stored.values()):
        raise InputError(f"{storage.name}: its {ROOT} is damaged, and its dates may be of another study; {ELSEWHERE}")
    if changed := [vintages[label] for label in stored if stored[label]["data_sha256"] != vintages[label].data_digest]:
        dates = listed((as_text(vintage.day, claim.study.spec.time.start) for vintage in changed), 3)
        raise InputError(f"{storage.name}: was made from other data than were known on {dates}; {ELSEWHERE}")

    def is_done(attrs: dict[str, Any]) -> bool:
        ran_out = any(OUT_OF_BUDGET in message for message in attrs["warnings"])
        return not ran_out or attrs.get("budget") == (claim.study.spec.fit_settings.budget or 0)

    return {label: vintage for label, vintage in vintages.items() if not (label in stored and is_done(stored[label]))}


def _digest_of(study: Definition) -> str:
    """Return the digest of all in a study that every date of its backtest depends on."""
    return digest(json.dumps(essence_of_backtest(study)))


class _Progress:
    """The tasks of some vintages, with the forecasts of those that are done."""

    def __init__(self, study: Definition, storage: Storage | None) -> None:
        self._study, self._storage = study, storage
        self._made_with = {"study_sha256": _digest_of(study), "budget": study.spec.fit_settings.budget or 0}
        self._vintages: dict[str, Vintage] = {}
        self._tasks: dict[str, list[ForecastTask]] = {}
        self._forecasts: dict[str, dict[int, Forecast]] = {}

    def add(self, label: str, vintage: Vintage) -> None:
        """Take on a vintage's tasks, with the results of any that the store has from an earlier attempt."""
        self._vintages[label], self._tasks[label], self._forecasts[label] = vintage, tasks_of(vintage), {}
        for number, task in enumerate(self._tasks[label]):
            if self._storage and (data := load_checked(self._storage, _key_of(label, task))):
                self._forecasts[label][number] = from_bytes(data)

    @property
    def size(self) -> int:
        """The number of tasks in the vintages that are not yet whole."""
        return sum(map(len, self._tasks.values()))

    def finish(self, dispatch: Dispatch) -> Finished:
        """Do the tasks that are left, and yield each vintage's forecast once it is whole."""
        left = [
            (label, number, task)
            for label, tasks in self._tasks.items()
            for number, task in enumerate(tasks)
            if number not in self._forecasts[label]
        ]
        yield from self._whole_among(list(self._tasks))
        calls = [(task.part, ([asked.json for asked in task.asked], task.key)) for _, _, task in left]
        for position, result in dispatch(forecast, calls):
            label, number, task = left[position]
            self._forecasts[label][number] = result
            if self._storage and len(self._tasks[label]) > 1:
                save_checked(self._storage, _key_of(label, task), to_bytes(result))
            yield from self._whole_among([label])

    def _whole_among(self, labels: list[str]) -> Finished:
        """Yield the forecast of each of these vintages whose tasks are all done, and forget that vintage."""
        for label in labels:
            if len(self._forecasts[label]) == len(self._tasks[label]):
                tasks, forecasts = self._tasks.pop(label), self._forecasts.pop(label)
                in_order = [forecasts[number] for number in range(len(tasks))]
                tree = gathered(self._vintages.pop(label), self._study, tasks, in_order)
                tree.attrs |= self._made_with
                yield label, tree


def _key_of(label: str, task: ForecastTask) -> str:
    """Return where a store keeps the result of a vintage's task. The key changes with all that the result needs."""
    inputs = [task.part.study.json, *(asked.json for asked in task.asked), task.key, versions()]
    return backtests.task_key(label, digest(json.dumps(inputs))[:32])


def _forecasts(
    study: Definition, storage: Storage | None, vintages: dict[str, Vintage], dispatch: Dispatch
) -> Finished:
    """Yield each vintage's label and forecast, taking on only so many tasks at a time as memory allows."""
    progress = _Progress(study, storage)
    for label, vintage in vintages.items():
        progress.add(label, vintage)
        if progress.size >= _TASKS_AT_ONCE:
            yield from progress.finish(dispatch)
    yield from progress.finish(dispatch)


def _from_first_success(forecasts: Finished, study: Definition) -> Finished:
    """Work until some vintage has a forecast, and return all, from the first. Refuse a study if none has one."""
    so_far = []
    for label, tree in forecasts:
        so_far.append((label, tree))
        if any(group["trajectories"].notnull().any() for group in tree.children.values()):
            return chain(so_far, forecasts)
    raise study.error(so_far[-1][1].attrs["warnings"][0])


def _begin(claim: Claim, attrs: dict[str, Any]) -> None:
    """Write a backtest's attributes at the root of its store, after discarding the vintages of any it replaces."""
    if claim.discards:
        backtests.discard_vintages(claim.storage)
    backtests.write_root(claim.storage, attrs)
    claim.mark_begun()


def drive(
    study: Definition,
    address: str | os.PathLike[str] | None,
    watcher: Watcher,
    workers: int | None = None,
    client: Connect | None = None,
    overwrite: bool = False,
    wait: float = WAIT,
) -> xr.DataTree:
    """Bring a backtest to its end, and return it. Without an address it is kept in memory."""
    storage = None if address is None else storage_at(address)
    vintages, cautions = _vintages_of(study)
    latest = max(vintages.values(), key=lambda vintage: vintage.day)
    tasks_of(latest)  # so that a faulty study is refused before the store is touched
    attrs = {"kind": BACKTEST.name, **identity_of(study), "rounds": list(vintages), "warnings": cautions}
    finished = {}
    with resumable(), threadpool_limits(1), ExitStack() as stack:
        claim = storage and stack.enter_context(claimed(storage, BACKTEST, study, overwrite))
        to_do = _vintages_to_do(claim, vintages) if claim else vintages
        done = len(vintages) - len(to_do)
        watcher.announce(f"Forecasting from {len(to_do):,} dates" + (f"; {done:,} are done." if done else "."))
        forecasts: Finished = iter(())
        if to_do:
            dispatch = stack.enter_context(workplace(workers, client, watcher, wait))
            forecasts = _forecasts(study, storage, to_do, dispatch)
        if claim:
            if claim.discards:  # what is there stays whole until the new study has shown that it can forecast
                forecasts = _from_first_success(forecasts, study)
            _begin(claim, attrs)
        for count, (label, tree) in enumerate(forecasts, start=done + 1):
            if storage:
                backtests.write_vintage(storage, label, tree)
            else:
                finished[label] = tree
            watcher.show_progress(f"{count:,} of {len(vintages):,} dates done")
        if storage:
            storage.remove(backtests.TASKS)
            return backtests.read(storage, root_attributes(storage), allow_incomplete=False)
    return xr.DataTree(xr.Dataset(attrs=in_memory(attrs))).assign({label: finished[label] for label in vintages})
