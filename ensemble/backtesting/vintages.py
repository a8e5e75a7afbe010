"""One day of a backtest: the study as it stood then, and the counts that it is to forecast."""

import json
import math
import re
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ensemble.errors import InputError
from ensemble.fitting.likelihood.target import rows_of
from ensemble.model.batch import Array
from ensemble.model.grid import common_divisor
from ensemble.readers.shapes.counts import RowKey
from ensemble.store.sealing import digest
from ensemble.study import catalogue
from ensemble.study.definition import Definition
from ensemble.study.sections.observations import Data, Observation
from ensemble.study.sections.releases import release_days
from ensemble.study.spec import Spec
from ensemble.study.values.context import Points
from ensemble.study.values.expressions import parse
from ensemble.study.values.fields import SAME_TIME, Curve, varies_in
from ensemble.study.values.walking import plain

_FINEST_SPACING = 1.0  # days between forecasts, unless the counts cover less


def dates_of_backtest(study: Definition) -> list[float]:
    """Return the days on which a backtest forecasts, and refuse a study that has none."""
    spec = study.spec
    if not any(observation.published for observation in spec.observations.values()):
        raise study.error("there are no data to forecast; give an [observations.NAME] its `data`")
    if spec.backtest_days:
        return spec.backtest_days
    if release_days(spec.observations):
        raise study.error("backtest.dates: no release of the data lies within the study; check time.start")
    raise study.error("backtest.dates: is missing, and the data have no releases; give it, or data.as_of")


@dataclass(frozen=True)
class Outlook:
    """The counts of one observation that are drawn: one for each day, region and band."""

    days: Array  # as the data have them, from the study's start
    regions: list[str]  # empty where the counts are not by region
    bands: list[str]  # likewise
    period: float | None  # the days that each covers, if they are events
    known: Data
    trials: Array | None  # of each known count, if they have any
    own_periods: dict[RowKey, float] = field(default_factory=dict)  # of the counts that do not cover `period`

    @property
    def last_known(self) -> float:
        return max(self.known.x)

    @property
    def shape(self) -> tuple[int, int, int]:
        """The numbers of days, regions and bands. Counts that are not by region or by band have one."""
        return len(self.days), len(self.regions) or 1, len(self.bands) or 1

    @property
    def rows(self) -> list[RowKey]:
        """The day, band and region of each count, for each region, day and band in turn."""
        regions, bands = self.regions or [None], self.bands or [None]  # type: ignore[list-item]
        return [(day, band, region) for region in regions for day in self.days.tolist() for band in bands]

    @property
    def periods(self) -> Array:
        """The days (day, region, band) that each count covers. A count of people covers none."""
        periods = [self.own_periods.get(row, self.period or 0.0) for row in self.rows]
        days, regions, bands = self.shape
        return np.reshape(periods, (regions, days, bands)).swapaxes(0, 1)

    def as_data(self) -> Data:
        """Return a row of data for each count, with a stand-in value. Trials are those of its series' latest count."""
        rows = self.rows
        latest_trials = {}
        if self.trials is not None:
            latest_trials = {key[1:]: n for key, n in zip(self.known.keys(), self.trials.tolist(), strict=True) if n}
        return Data.model_construct(
            x=[day for day, _, _ in rows],
            y=[1.0 if self.trials is None else 0.0] * len(rows),
            trials=None if self.trials is None else [latest_trials.get(row[1:], 0.0) for row in rows],
            group=[band for _, band, _ in rows] if self.bands else None,  # type: ignore[misc]
            region=[region for _, _, region in rows] if self.regions else None,  # type: ignore[misc]
            dated=self.known.dated,
            periods=None if self.period is None else [self.own_periods.get(row, self.period) for row in rows],
        )


def _outlook(observation: Observation, spec: Spec, end: float) -> Outlook:
    """Continue an observation's days at their spacing, back to the study's start and on to the day `end`."""
    known = observation.data
    assert known
    of_events = catalogue.counts_events(observation.series, spec)
    period = float(np.median(observation.periods(of_events))) if of_events else None
    days = np.unique(known.x)
    spacing = float(common_divisor(*np.diff(days), period or days[-1] - days[0] or _FINEST_SPACING))
    spacing = max(spacing, min(period or _FINEST_SPACING, _FINEST_SPACING))
    first = (period or 0) - (known.dated and of_events)  # whose count lies wholly within the study
    earlier = math.floor((days[-1] - first) / spacing + SAME_TIME)
    later = math.floor((end - days[-1]) / spacing + SAME_TIME)
    with_data = set(known.region or ())
    regions = [label for label in spec.regions if label in with_data]
    trials = observation.trials_by_row() if observation.family.has_trials else None
    days = days[-1] + spacing * np.arange(-earlier, later + 1)
    return Outlook(days, regions, observation.bands, period, known, trials)


def _from_later_delay(complete: Curve, lag: float) -> Curve:
    """Return the curve `complete(tau + lag)`: how complete a count is `lag` days after each delay `tau`."""
    if isinstance(complete, Points):
        points = [
            (age - lag if isinstance(age, float) else parse(f"({age}) - {lag}"), share)
            for age, share in complete.points
        ]
        return Points(points=points, hold=complete.hold)
    return parse(re.sub(r"\btau\b", f"(tau + {lag})", str(complete))) if varies_in("tau", complete) else complete


def _as_known(observation: Observation, day: float) -> Observation:
    """Return an observation with only the data that were known on a day.

    Without releases its counts are as they stood later, on the day of the last one, and are more complete by so much.
    """
    known = observation.known_on(day)
    known = known.with_data(known.data)
    lag, complete = observation.last_written - day, observation.complete
    if lag <= 0 or complete is None:
        return known
    return known.model_copy(update={"complete": _from_later_delay(complete, lag)})


class Vintage:
    """A study on one day. It is fitted only to what had been released by then, so no later count reaches it."""

    def __init__(self, study: Definition, day: float) -> None:
        spec = study.spec
        self.day = day
        self.ahead = spec.backtest_settings.ahead
        self._origin = study.origin
        known = {name: _as_known(observation, day) for name, observation in spec.observations.items()}
        observations = {name: seen for name, seen in known.items() if seen.data}
        self.last_known = max((max(seen.data.x) for seen in observations.values() if seen.data), default=-math.inf)
        self._spec = replace(
            spec.as_fitted(),
            time=spec.time.model_copy(update={"days": max(spec.time.days, self.last_known + self.ahead + 1)}),
            observations=observations,
            fit=spec.fit_settings.model_copy(update={"as_of": day, "until": None, "scenario": spec.fitted_scenario}),
        )
        self._published = {name: seen.published for name, seen in spec.observations.items()}
        self._rows = rows_of(self._spec, held_out=None)

    @property
    def has_data(self) -> bool:
        """Whether any count within the study was known."""
        return bool(self._rows)

    @cached_property
    def data_digest(self) -> str:
        return digest(json.dumps({name: plain(seen.data) for name, seen in self._spec.observations.items()}))

    @cached_property
    def outlooks(self) -> dict[str, Outlook]:
        """What is drawn of each observation that has begun. It goes on to the study's end, for a season's peak."""
        end = self._spec.time.days - 1
        return {name: _outlook(self._spec.observations[name], self._spec, end) for name in self._rows}

    @cached_property
    def scored(self) -> dict[str, Outlook]:
        """The counts of each outlook that are scored. Each covers the same days as any that is published."""
        scored = {}
        for name, outlook in self.outlooks.items():
            is_ahead = (outlook.days > outlook.last_known) & (outlook.days <= self.last_known + self.ahead + SAME_TIME)
            ahead, published = replace(outlook, days=outlook.days[is_ahead]), self._published[name]
            assert published
            periods = dict(zip(published.keys(), published.periods or (), strict=False))
            own = {row: periods[row] for row in ahead.rows if periods.get(row, ahead.period) != ahead.period}
            scored[name] = replace(ahead, own_periods=own)
        return scored

    @cached_property
    def asked(self) -> list[dict[str, Outlook]]:
        """The outlooks that are drawn. The scored counts are drawn again by themselves if any has its own period."""
        uneven = {name: outlook for name, outlook in self.scored.items() if outlook.own_periods}
        return [self.outlooks, self.outlooks | uneven] if uneven else [self.outlooks]

    def fitted_study(self) -> Definition:
        """Return the study with the data that are fitted."""
        observations = self._spec.observations
        data = {name: self.outlooks[name].known.selected(np.flatnonzero(rows)) for name, rows in self._rows.items()}
        return self._read({name: observations[name].with_data(data[name]) for name in data})

    def asking_study(self, outlooks: dict[str, Outlook]) -> Definition:
        """Return the study with a row of data for each count that is to be drawn, as it will be once complete."""
        observations = {
            name: self._spec.observations[name].with_data(outlook.as_data()).model_copy(update={"complete": None})
            for name, outlook in outlooks.items()
        }
        return self._read(observations, as_of=None, since=None)

    def _read(self, observations: dict[str, Observation], **settings: None) -> Definition:
        """Return the vintage's study, checked anew, with other observations and without the fit's named `settings`."""
        fit = self._spec.fit_settings.model_copy(update=settings)
        sections = plain(replace(self._spec, observations=observations, fit=fit))
        try:
            return replace(Definition.read(sections), origin=self._origin)
        except InputError as error:
            raise InputError(f"{self._origin}: {error}" if self._origin else str(error)) from None
