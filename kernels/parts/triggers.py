"""Measures that a series switches on and off."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kernels.parts.history import weigh
from kernels.parts.linear import product
from kernels.parts.state import State, Work
from kernels.vectors.jit import helper, inline
from kernels.vectors.lanes import Lanes, at_most, splat, where
from kernels.vectors.packed import Packed


class Watch(NamedTuple):
    """Each measure's series: an offset, filters of the cohorts, running totals of them, and levels."""

    offset: Packed  # (measure)
    weights: Packed  # (source, group, cell, 2)
    accrual: Packed  # (source, group): what each person in a cohort since time 0 adds for good
    sources: NDArray[np.int64]  # (source, 3): its measure, its layer of the cohorts and its number of cells
    of_levels: Packed  # (measure, layer, group)
    from_zero: NDArray[np.bool_]  # (measure): whether the filters' value at time 0 is taken off
    running: Packed  # (measure): room for all that does not have to be summed again each day


class Triggers(NamedTuple):
    watch: Watch
    steps_per_day: int
    together: NDArray[np.bool_]  # (measure): whether it sees the sum of the regions
    watched: Packed  # (measure): 1 if this region is in that sum
    above: Packed  # (measure)
    below: Packed  # (measure)
    lasts: Packed  # (measure), in days
    delay: Packed  # (measure), in whole days
    longest_delay: int
    ramp: Packed  # (measure), in steps
    owners: NDArray[np.int64]  # (effect): its measure
    is_import: NDArray[np.bool_]  # (effect)
    applies: NDArray[np.bool_]  # (effect, term, channel)
    effect: Packed  # (step, effect, 2): the factor, or the imported force, when fully on
    value: Packed  # (measure): room for the series today
    memory: Packed  # (measure, 2): room for the days since it was called for, and whether the series has stayed above
    called: Packed  # (day, measure): room for 0 or 1, before the delay
    fade: Packed  # (measure, 2): room for how far it is on across the step
    on: Packed  # (step + 1, measure): filled in, 0 or 1, just after each edge
    level: Packed  # (step + 1, measure): filled in, as `on` but faded by the ramp


@helper
def look(triggers: Triggers | None, state: State, n: int, now: int) -> None:
    """Bring the series up to the start of step n. Their values are needed only at whole days."""
    if triggers is None:
        return
    watch, value, is_day = triggers.watch, triggers.value, n % triggers.steps_per_day == 0
    for i in range(value.shape[0]):
        value[i] = 0.0
    for source in range(len(watch.sources)):
        i, cohorts = watch.sources[source, 0], state.cohorts[watch.sources[source, 1]]
        for g in range(cohorts.shape[0]):
            if n:
                watch.running[i] += watch.accrual[source, g] * cohorts[g, now - 1, 0]
            if is_day:
                value[i] += weigh(watch.weights[source, g], cohorts[g], now, 0, watch.sources[source, 2])
    for i in range(value.shape[0] if is_day else 0):
        if n == 0:
            watch.running[i] = watch.offset[i] - (value[i] if watch.from_zero[i] else splat(0.0, value))
        value[i] += watch.running[i]
        for layer in range(watch.of_levels.shape[1]):
            for g in range(watch.of_levels.shape[2]):
                sign = watch.of_levels[i, layer, g]  # a level that is not watched may not have been written yet
                value[i] += sign * where(sign != 0.0, state.levels[layer, n, g], 0.0)


@inline
def _decide(triggers: Triggers, i: int, n: int) -> Lanes:
    if n % triggers.steps_per_day:
        return triggers.on[n - 1, i]
    day, value, memory = n // triggers.steps_per_day, triggers.value[i], triggers.memory[i]
    was_called, is_above = (triggers.called[day - 1, i] if day else splat(0.0, value)) > 0.0, value > triggers.above[i]
    memory[0] = where(was_called, memory[0] + 1.0, 0.0)
    ends = (value < triggers.below[i]) & (memory[0] >= triggers.lasts[i])
    called = where(was_called, where(ends, 0.0, 1.0), where(is_above, 1.0 - memory[1], 0.0))
    memory[1] = where(is_above, at_most(memory[1] + called, 1.0), 0.0)  # only a new crossing calls for it again
    triggers.called[day, i], on = called, splat(0.0, value)
    for delay in range(min(triggers.longest_delay, day) + 1):
        on = where(triggers.delay[i] == delay, triggers.called[day - delay, i], on)
    return on


@helper
def switch(triggers: Triggers | None, n: int) -> None:
    """Set each measure at the start of step n, and project its fade on that step."""
    if triggers is None:
        return
    for i in range(triggers.value.shape[0]):
        on, ramp = _decide(triggers, i, n), triggers.ramp[i]
        level = where(ramp > 0.0, triggers.level[n, i], on)
        triggers.on[n, i], triggers.level[n, i] = on, level
        # The level moves towards `on` at 1 / ramp per step, and gets there after the share `moving` of this step.
        moving = at_most(abs(on - level) * ramp, 1.0)
        change = where(moving < 1.0, on - level, (2.0 * on - 1.0) / ramp)
        triggers.fade[i, 0] = level + change * (1.0 - 0.5 * moving)
        triggers.fade[i, 1] = change * moving * (1.5 - moving)
        if n + 1 < triggers.level.shape[0]:
            triggers.level[n + 1, i] = where(moving < 1.0, on, level + change)


@helper
def apply_switched(triggers: Triggers | None, work: Work, n: int, step: float) -> None:
    """Bring the measures that are on into `work.factors` and `work.imports`."""
    if triggers is None:
        return
    for i in range(len(triggers.owners)):
        fade, effect = triggers.fade[triggers.owners[i]], triggers.effect[n, i]
        if triggers.is_import[i]:
            mean, slope = product(fade[0], fade[1], effect[0], effect[1])
            work.imports[0], work.imports[1] = work.imports[0] + step * mean, work.imports[1] + step * slope
        mean, slope = product(fade[0], fade[1], effect[0] - 1.0, effect[1])
        for j in range(work.factors.shape[0]):
            for c in range(work.factors.shape[1]):
                if triggers.applies[i, j, c]:
                    factor = work.factors[j, c]
                    factor[0], factor[1] = product(factor[0], factor[1], 1.0 + mean, slope)
