"""Start or resume a backtest, and hand its tasks to workers."""

import json
import os
from collections.abc import Iterator
from contextlib import ExitStack
from typing import Any

import xarray as xr
from threadpoolctl import threadpool_limits

from ensemble.backtesting.rounds import Round, dates_of_backtest
from ensemble.backtesting.tasks import Task, gathered, tasks_of
from ensemble.errors import InputError, listed
from ensemble.execution.changes import differences
from ensemble.execution.driver import Connect, resumable
from ensemble.execution.workers import WAIT, Watcher
from ensemble.fitting.dispatch import Dispatch, workplace
from ensemble.fitting.fit_warnings import APPROXIMATE
from ensemble.fitting.forecasts import Forecast, forecast
from ensemble.fitting.saving import from_bytes, to_bytes
from ensemble.store import backtests
from ensemble.store.attributes import in_memory
from ensemble.store.layout import FORMAT_VERSION, digest, versions
from ensemble.store.metadata import is_backtest, study_from
from ensemble.store.nodes import ROOT
from ensemble.store.place import Place, place_at
from ensemble.store.store import root_attributes
from ensemble.study.definition import Definition
from ensemble.study.sections.releases import as_text

_ELSEWHERE = "choose another path, or pass --overwrite to discard it"
_TASKS_AT_ONCE = 20_000  # whose studies are held in memory


def _essence(study: Definition) -> dict[str, Any]:
    """Return the sections that decide every round. Data, dates and the study's end may grow with each release."""
    sections = json.loads(study.json)
    for key in ("title", "design", "output", "noise", "metrics", "sweep"):
        sections.pop(key, None)
    del sections["time"]["days"]
    sections["population"].pop("names", None)
    for observation in sections.get("observations", {}).values():
        observation.pop("data", None)
    sections["backtest"] = {"ahead": study.spec.backtest_settings.ahead}
    return sections | {"fit": study.spec.fit_settings.model_dump(exclude={"as_of", "until"})}


def _cautions(study: Definition, empty: list[Round]) -> Iterator[str]:
    """Yield what the reader of any of the backtest's scores should know."""
    spec = study.spec
    if unreleased := [name for name, seen in spec.observations.items() if seen.published and not seen.releases]:
        cause = "has no releases, so its rows up to each date are used and revisions are ignored"
        yield f"observations.{listed(unreleased)}: {cause}; give data.as_of if the file has them"
    if empty:
        dates = listed((as_text(round_.day, spec.time.start) for round_ in empty), 4)
        yield f"backtest.dates: no count within the study was known on {dates}, so there is no forecast from then"
    if spec.noise:
        yield "noise: a fit follows the expected epidemic, so the forecasts have only the noise of the counts"
    if spec.fit_settings.is_approximate:
        yield APPROXIMATE


def _rounds_of(study: Definition) -> tuple[dict[str, Round], list[str]]:
    """Return the rounds by their labels in a store, and warnings about all of them."""
    if study.sampler.columns:
        raise study.error("design: a table of draws cannot be fitted; give priors, and remove the section")
    rounds = [Round(study, day) for day in dates_of_backtest(study)]
    with_data = {
        f"as_of_{as_text(round_.day, study.spec.time.start).replace(' ', '_')}": round_
        for round_ in rounds
        if round_.has_data
    }
    if not with_data:
        raise study.error("backtest.dates: no count within the study was known on any of them; give later ones")
    return with_data, list(_cautions(study, [round_ for round_ in rounds if not round_.has_data]))


def _check_place(study: Definition, place: Place, overwrite: bool) -> None:
    """Refuse a place that holds anything but a backtest, or one of another study unless `overwrite`."""
    if place.is_vacant():
        return
    if place.read(ROOT) is None or not is_backtest(attrs := root_attributes(place)):
        raise InputError(f"{place.name}: exists and is not a backtest, so it is never overwritten; choose another path")
    if not overwrite and (changes := list(differences(_essence(study_from(attrs, place.name)), _essence(study), ""))):
        raise InputError(
            f"{place.name}: holds a backtest of another study, which differs in {listed(changes, 6)}; {_ELSEWHERE}"
        )


def _rounds_to_do(place: Place, rounds: dict[str, Round]) -> dict[str, Round]:
    """Return the rounds that are not whole in a store. Refuse one that was made from other data."""
    stored = {label: backtests.round_attributes(place, label) for label in rounds}
    if changed := [
        label for label, attrs in stored.items() if attrs and attrs["data_sha256"] != rounds[label].data_digest
    ]:
        dates = listed((label.removeprefix("as_of_") for label in changed), 3)
        raise InputError(f"{place.name}: was made from other data than were known on {dates}; {_ELSEWHERE}")
    return {label: round_ for label, round_ in rounds.items() if stored[label] is None}


class _Progress:
    """The tasks of some rounds, with the forecasts of those that are done."""

    def __init__(self, study: Definition, place: Place | None) -> None:
        self._study, self._place = study, place
        self._rounds: dict[str, Round] = {}
        self._tasks: dict[str, list[Task]] = {}
        self._forecasts: dict[str, dict[int, Forecast]] = {}

    def add(self, label: str, round_: Round) -> None:
        self._rounds[label], self._tasks[label], self._forecasts[label] = round_, tasks_of(round_), {}
        for number, task in enumerate(self._tasks[label]):
            if self._place and (data := backtests.load_task(self._place, label, _name_of(task))):
                self._forecasts[label][number] = from_bytes(data)

    @property
    def size(self) -> int:
        return sum(map(len, self._tasks.values()))

    def finish(self, dispatch: Dispatch) -> Iterator[tuple[str, xr.DataTree]]:
        """Do the tasks that are left, and yield each round's forecast once it is whole."""
        left = [
            (label, number, task)
            for label, tasks in self._tasks.items()
            for number, task in enumerate(tasks)
            if number not in self._forecasts[label]
        ]
        yield from self._whole_among(list(self._tasks))
        for place, result in dispatch(forecast, [(task.part, (task.asked.json, task.key)) for _, _, task in left]):
            label, number, task = left[place]
            self._forecasts[label][number] = result
            if self._place and len(self._tasks[label]) > 1:
                backtests.save_task(self._place, label, _name_of(task), to_bytes(result))
            yield from self._whole_among([label])

    def _whole_among(self, labels: list[str]) -> Iterator[tuple[str, xr.DataTree]]:
        for label in labels:
            if len(self._forecasts[label]) == len(self._tasks[label]):
                tasks, forecasts = self._tasks.pop(label), self._forecasts.pop(label)
                in_order = [forecasts[number] for number in range(len(tasks))]
                yield label, gathered(self._rounds.pop(label), self._study, tasks, in_order)


def _name_of(task: Task) -> str:
    """Return a name that changes with anything that the task's result depends on."""
    return digest(json.dumps([task.part.study.json, task.asked.json, task.key, versions()]))[:32]


def _forecasts(
    study: Definition, place: Place | None, rounds: dict[str, Round], dispatch: Dispatch
) -> Iterator[tuple[str, xr.DataTree]]:
    progress = _Progress(study, place)
    for label, round_ in rounds.items():
        progress.add(label, round_)
        if progress.size >= _TASKS_AT_ONCE:
            yield from progress.finish(dispatch)
    yield from progress.finish(dispatch)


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
    place = None if address is None else place_at(address)
    rounds, cautions = _rounds_of(study)
    latest = max(rounds.values(), key=lambda round_: round_.day)
    tasks_of(latest)  # so that a faulty study is refused before the store is touched
    attrs = {
        "kind": "backtest",
        "format_version": FORMAT_VERSION,
        "title": study.spec.title,
        "study": study.json,
        "versions": versions(),
        "rounds": list(rounds),
        "warnings": cautions,
    }
    tree = xr.DataTree(xr.Dataset(attrs=in_memory(attrs)))
    with resumable(), threadpool_limits(1), ExitStack() as stack:
        to_do = rounds
        if place:
            _check_place(study, place, overwrite)
            place.sweep(stack.enter_context(place.locked()))
            _check_place(study, place, overwrite)
            if overwrite:
                backtests.discard(place, backtests.labels_in(place))
            to_do = _rounds_to_do(place, rounds)
            backtests.write_root(place, attrs)
        done = len(rounds) - len(to_do)
        watcher.announce(f"Forecasting from {len(to_do):,} dates" + (f"; {done:,} are done." if done else "."))
        finished = {}
        if to_do:
            dispatch = stack.enter_context(workplace(workers, client, watcher, wait))
            for label, of_round in _forecasts(study, place, to_do, dispatch):
                if place:
                    backtests.write_round(place, label, of_round)
                else:
                    finished[label] = of_round
                done += 1
                watcher.show_progress(f"{done:,} of {len(rounds):,} dates done")
        if place:
            backtests.discard(place, [])
            return backtests.read(place, root_attributes(place), allow_incomplete=False)
    return tree.assign({label: finished[label] for label in rounds})
