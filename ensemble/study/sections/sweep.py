"""The `[sweep]` section, and the scenarios that it makes of those that are written."""

import datetime
import math
from collections.abc import Iterator
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from pydantic import Field

from ensemble import limits
from ensemble.errors import InputError, KeyProblem, brief, unknown
from ensemble.readers.shapes.times import as_day
from ensemble.section import Count, Section
from ensemble.study.values.context import Reading, as_date, at, section
from ensemble.study.values.fields import CertainDay, certain_day

SCENARIOS = "scenarios"  # the one key of the section that is no parameter
Setting = float | datetime.date  # a date stays one, so that labels show it
Sweep = dict[str, list[Any]]  # each parameter's settings and, under SCENARIOS, any choice of scenarios

_DIGITS = 12  # to which the settings of a range are rounded, so that 0.1 + 0.2 reads 0.3
_MOST_CORNER_PARAMETERS = 3  # with more, a pilot takes only two corners of the grid
_SCATTERED = 4  # combinations that a pilot takes from inside the grid


class Range(Section):
    first: CertainDay = Field(alias="from")
    last: CertainDay = Field(alias="to")
    count: Count


class Combination(NamedTuple):
    """One written scenario at one setting of each swept parameter. Dates are days here."""

    scenario: str
    values: dict[str, float]


def _from_range(raw: dict[str, Any], reading: Reading) -> list[Setting]:
    """Read `{ from, to, count }` as evenly spaced settings, which are dates if `from` is one and all are whole days."""
    span = section(Range, raw, reading)
    limits.within(span.count, limits.SWEPT, "settings", "lower count")
    if span.count == 1 and span.first != span.last:
        raise KeyProblem("count", "must be 2 or more, to reach both `from` and `to`")
    days = [float(f"{value:.{_DIGITS}g}") for value in np.linspace(span.first, span.last, span.count)]
    if reading.start and as_date(raw["from"]) and all(day.is_integer() for day in days):
        return [reading.start + datetime.timedelta(day) for day in days]
    return list(days)


def _settings(raw: Any, reading: Reading) -> list[Setting]:
    """Read one swept parameter's settings, from a list or a range. Dates stay dates."""
    if isinstance(raw, dict):
        raw = _from_range(raw, reading)
    if not isinstance(raw, list) or not raw:
        raise InputError(f"must be a list of numbers or dates, or {{ from, to, count }}, not {brief(raw)}")
    limits.within(len(raw), limits.SWEPT, "settings")
    days = [certain_day(written, reading) for written in raw]
    if len({_shown(day) for day in days}) < len(days):
        raise InputError("has the same setting twice; remove one")
    return [as_date(written) or day for written, day in zip(raw, days, strict=True)]


def read_sweep(raw: Any, reading: Reading, scenarios: list[str]) -> Sweep:
    """Read `[sweep]`: each parameter's settings, and any choice among the `scenarios` that are written."""
    if not isinstance(raw, dict):
        raise InputError(f"must be a table of parameters, not {brief(raw)}")
    sweep: Sweep = {}
    for name, written in raw.items():
        with at(name):
            if name == SCENARIOS:
                if not isinstance(written, list) or not written:
                    raise InputError(f"must list 1 or more scenarios, not {brief(written)}")
                for scenario in written:
                    if scenario not in scenarios:
                        raise InputError(unknown("scenario", scenario, scenarios))
                sweep[name] = written
            elif name not in reading.parameters:
                raise InputError(unknown("parameter", name, reading.parameters))
            else:
                sweep[name] = _settings(written, reading)
    if sweep and not settings_in(sweep):
        raise InputError("names no parameter; add one with its settings, like cut = [0.1, 0.5]")
    swept = set(sweep.get(SCENARIOS, scenarios))
    count = len(swept) * math.prod(map(len, settings_in(sweep).values())) + len(scenarios) - len(swept)
    limits.within(count, limits.SWEPT, "scenarios in all", "sweep fewer settings, or choose with sweep.scenarios")
    return sweep


def settings_in(sweep: Sweep) -> dict[str, list[Setting]]:
    """Return each swept parameter's settings, without the sweep's choice of scenarios."""
    return {name: settings for name, settings in sweep.items() if name != SCENARIOS}


def _shown(setting: Setting) -> str:
    return str(setting) if isinstance(setting, datetime.date) else f"{setting:.{_DIGITS}g}"


def _label(scenario: str, chosen: dict[str, Setting]) -> str:
    return ", ".join([scenario, *(f"{name}={_shown(setting)}" for name, setting in chosen.items())])


def _is_swept(scenario: str, sweep: Sweep) -> bool:
    return bool(sweep) and scenario in sweep.get(SCENARIOS, [scenario])


def combinations(scenarios: list[str], sweep: Sweep, start: datetime.date | None) -> dict[str, Combination]:
    """Return what is run, by label. A scenario that is not swept keeps its name, and has no values."""
    settings = settings_in(sweep)

    by_label = {}
    for scenario in scenarios:
        for row in product(*settings.values()) if _is_swept(scenario, sweep) else [()]:
            chosen = dict(zip(settings, row, strict=False))
            values = {name: as_day(setting, start) for name, setting in chosen.items()}
            by_label[_label(scenario, chosen)] = Combination(scenario, values)
    return by_label


def _telling_rows(settings: list[list[Setting]]) -> Iterator[tuple[Setting, ...]]:
    """Yield a few combinations of the parameters' settings that stand for all: extremes, and some from a fixed seed."""
    ordered = [sorted(choices, key=lambda setting: (type(setting).__name__, setting)) for choices in settings]
    ends = [(choices[0], choices[-1]) for choices in ordered]
    middles = [choices[len(choices) // 2] for choices in ordered]
    if len(ends) <= _MOST_CORNER_PARAMETERS:
        yield from product(*ends)
    else:
        yield from zip(*ends, strict=True)
        yield from ((*middles[:i], end, *middles[i + 1 :]) for i, pair in enumerate(ends) for end in pair)
    random = np.random.default_rng(0)
    for _ in range(_SCATTERED):
        yield tuple(choices[random.integers(len(choices))] for choices in ordered)


def representatives(scenarios: list[str], sweep: Sweep) -> list[str]:
    """Return the labels that stand for all in a pilot: each parameter's extremes, and a few in between."""
    settings = settings_in(sweep)
    labels = []
    for scenario in scenarios:
        rows = _telling_rows(list(settings.values())) if _is_swept(scenario, sweep) else [()]
        labels += [_label(scenario, dict(zip(settings, row, strict=False))) for row in rows]
    return list(dict.fromkeys(labels))
