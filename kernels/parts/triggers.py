"""Measures that a series switches on and off."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kernels.parts.history import weigh
from kernels.parts.linear import MEAN, SLOPE, Line, line_in, reciprocal, store, times
from kernels.parts.state import State, Work
from kernels.vectors.jit import helper, inline
from kernels.vectors.lanes import Lanes, at_most, splat, where
from kernels.vectors.packed import Indices, Packed


class Watch(NamedTuple):
    """Each measure's series, as an offset plus filters of the cohorts, running totals of them, and stocks.

    A source is one plane of the cohorts, as one measure sees it.
    """

    offset: Packed  # (measure)
    measures: Indices  # (source)
    planes: Indices  # (source)
    cells: Indices  # (source): the length of its filter
    weights: Packed  # (source, group, cell, 2): that filter
    accrual: Packed  # (source, group): what each person in a cohort since time 0 adds for good
    earlier: Indices  # (source): how many cohorts before time 0 add as much
    stock_signs: Packed  # (measure, plane, group): 1, -1 or 0
    from_zero: NDArray[np.bool_]  # (measure): whether the filters' value at time 0 is taken off
    head_signs: Packed  # (measure, plane, group): likewise, for the people to whom its levels are in proportion
    running: Packed  # (measure): scratch for all that does not have to be summed again each day


class Triggers(NamedTuple):
    watch: Watch
    steps_per_day: int
    together: NDArray[np.bool_]  # (measure): whether it sees the sum of the regions
    watched: Packed  # (measure): 1 if this region is in that sum
    follows_people: NDArray[np.bool_]  # (measure): whether its levels are per head, of people who are born and die
    above: Packed  # (measure)
    below: Packed  # (measure)
    lasts: Packed  # (measure), in days
    delay: Packed  # (measure), in whole days
    longest_delay: int
    ramp: Packed  # (measure), in steps
    owners: Indices  # (effect): its measure
    is_import: NDArray[np.bool_]  # (effect)
    strains: Indices  # (effect): the one that it imports
    applies: NDArray[np.bool_]  # (effect, term, channel)
    effect: Packed  # (step, effect, 2): the factor, or the imported force, when fully on
    value: Packed  # (measure): scratch for the series today
    people: Packed  # (measure): scratch for those people today
    days_called: Packed  # (measure): scratch for the days since it was called for
    is_spent: Packed  # (measure): scratch, 1 if it has been called for since the series last went above
    called: Packed  # (day, measure): scratch, 1 where it is called for, before the delay
    fade: Packed  # (measure, 2): scratch for its strength across the step
    on: Packed  # (step + 1, measure): filled in, 0 or 1, just after each edge
    strength: Packed  # (step + 1, measure): filled in, as `on` but faded by the ramp


@inline
def _with_stocks(total: Lanes, signs: Packed, state: State, n: int) -> Lanes:
    """Return `total` plus the stocks at the start of step n, each times its entry in `signs` (plane, group)."""
    for plane in range(signs.shape[0]):
        for g in range(signs.shape[1]):
            sign = signs[plane, g]  # a stock that is not watched may not have been written yet
            total += sign * where(sign != 0.0, state.stocks[plane, n, g], 0.0)
    return total


@helper
def look(triggers: Triggers | None, state: State, n: int, now: int) -> None:
    """Bring each measure's series up to step n, whose cohort is `now`. `triggers.value` holds it at whole days."""
    if triggers is None:
        return
    watch, value = triggers.watch, triggers.value
    is_whole_day = n % triggers.steps_per_day == 0
    for i in range(value.shape[0]):
        value[i] = 0.0
        if n == 0:
            watch.running[i] = watch.offset[i]
    for source in range(len(watch.measures)):
        i = watch.measures[source]
        cohorts = state.cohorts[watch.planes[source]]
        for g in range(cohorts.shape[0]):
            for cohort in range(now - (1 if n else watch.earlier[source]), now):
                watch.running[i] += watch.accrual[source, g] * cohorts[g, cohort, MEAN]
            if is_whole_day:
                value[i] += weigh(watch.weights[source, g], cohorts[g], now, 0, watch.cells[source])
    if not is_whole_day:
        return
    for i in range(value.shape[0]):
        if n == 0 and watch.from_zero[i]:
            watch.running[i] -= value[i]
        value[i] = _with_stocks(value[i] + watch.running[i], watch.stock_signs[i], state, n)
        if triggers.follows_people[i]:
            triggers.people[i] = _with_stocks(splat(0.0, value), watch.head_signs[i], state, n)


@inline
def _decide(triggers: Triggers, i: int, n: int) -> Lanes:
    """Return 1 where measure i is on in step n, and else 0. At whole days, note whether its series calls for it."""
    if n % triggers.steps_per_day:
        return triggers.on[n - 1, i]
    day = n // triggers.steps_per_day
    value = triggers.value[i] * reciprocal(triggers.people[i]) if triggers.follows_people[i] else triggers.value[i]
    is_above = value > triggers.above[i]
    was_called = (triggers.called[day - 1, i] if day > 0 else splat(0.0, value)) > 0.0
    triggers.days_called[i] = where(was_called, triggers.days_called[i] + 1.0, 0.0)
    ends = (value < triggers.below[i]) & (triggers.days_called[i] >= triggers.lasts[i])
    begins = where(is_above, 1.0 - triggers.is_spent[i], 0.0)  # only a new crossing calls for it again
    called = where(was_called, where(ends, 0.0, 1.0), begins)
    triggers.is_spent[i] = where(is_above, at_most(triggers.is_spent[i] + called, 1.0), 0.0)
    triggers.called[day, i] = called
    on = splat(0.0, value)
    for delay in range(min(triggers.longest_delay, day) + 1):
        on = where(triggers.delay[i] == delay, triggers.called[day - delay, i], on)
    return on


@helper
def switch(triggers: Triggers | None, n: int) -> None:
    """Set each measure on or off at the start of step n, and `triggers.fade` to its strength across that step."""
    if triggers is None:
        return
    for i in range(triggers.value.shape[0]):
        on = _decide(triggers, i, n)
        ramp = triggers.ramp[i]
        strength = where(ramp > 0.0, triggers.strength[n, i], on)
        triggers.on[n, i] = on
        triggers.strength[n, i] = strength
        # The strength moves towards `on` at 1 / ramp per step, and gets there after the share `moving` of this step.
        moving = at_most(abs(on - strength) * ramp, 1.0)
        change = where(moving < 1.0, on - strength, (2.0 * on - 1.0) / ramp)
        triggers.fade[i, MEAN] = strength + change * (1.0 - 0.5 * moving)
        triggers.fade[i, SLOPE] = change * moving * (1.5 - moving)
        if n + 1 < triggers.strength.shape[0]:
            triggers.strength[n + 1, i] = where(moving < 1.0, on, strength + change)


@inline
def faded(factor: Line, fade: Line) -> Line:
    """Return 1 + fade * (factor - 1): a measure's factor when its strength is `fade`, from 0 for off to 1 for on."""
    change = times(fade, Line(factor.mean - 1.0, factor.slope))
    return Line(1.0 + change.mean, change.slope)


@helper
def apply_switched(triggers: Triggers | None, work: Work, n: int, step: float) -> None:
    """Bring the triggered measures that are on in step n, of `step` days, into `work.factors` and `work.imports`."""
    if triggers is None:
        return
    for i in range(len(triggers.owners)):
        fade = line_in(triggers.fade[triggers.owners[i]])
        effect = line_in(triggers.effect[n, i])
        if triggers.is_import[i]:
            imported = times(fade, effect)
            work.imports[triggers.strains[i], MEAN] += step * imported.mean
            work.imports[triggers.strains[i], SLOPE] += step * imported.slope
        factor = faded(effect, fade)
        for term in range(work.factors.shape[0]):
            for channel in range(work.factors.shape[1]):
                if triggers.applies[i, term, channel]:
                    store(work.factors[term, channel], times(line_in(work.factors[term, channel]), factor))
