"""Births, ageing and deaths: equations (17) to (19) of docs/method.md.

The classes age on their own paths, with the functions here. This file also keeps the removed, and the headcount.
The *exposed* are all who age and die: everyone alive who is not infected.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kernels.parts.linear import (
    MEAN,
    SLOPE,
    Line,
    across_step,
    line_in,
    no_line,
    plus,
    reciprocal,
    scaled,
    store,
    times,
)
from kernels.parts.recoveries import Recoveries, recover, sum_older_recoveries
from kernels.parts.state import State, Work, record_if_read
from kernels.vectors.jit import helper, inline
from kernels.vectors.lanes import Lanes, every_lane, splat
from kernels.vectors.packed import Indices, Packed

LOST, PASSED_ON = range(2)  # in `Demography.half_step`


class Removed(NamedTuple):
    """Those who are removed for good: a stock for each final stage, and one for all others."""

    planes: Indices  # (stock): of `State.stocks`
    is_alive: NDArray[np.bool_]  # (stock): whether its people age and die, as all do who mix
    recoveries: Recoveries
    targets: Indices  # (recovery): the stock that it leads to
    flows: Packed  # (recovery, group, 2): scratch


class Demography(NamedTuple):
    """Rates and births are those of a whole step. The arrays from `loss` on are scratch."""

    births: Packed  # (step, birth, 2): B, with a row for each class that the newborn join
    ageing: Packed  # (group): alpha, the rate of moving up
    death_rows: Indices  # (group): its row of `deaths`
    deaths: Packed  # (step, row, 2): mu
    removed: Removed
    class_planes: Indices  # of `State.stocks`
    headcount_plane: int  # of `State.stocks`, for all who have not died of other causes
    births_plane: int  # of `State.cohorts`
    deaths_plane: int  # likewise
    loss: Packed  # (group, 2): alpha + mu
    exposed: Packed  # (group, 2): the sum over all stocks of the line that alpha and mu have acted on
    last_exposed: Packed  # (group): the exposed as the step before started
    headcount: Packed  # (group, 2): as it is foreseen when the step starts
    lines: Packed  # (group, 2): the step's births, and then its deaths
    half_step: Packed  # (group, 2): LOST and PASSED_ON, the factors of (18)


@inline
def _newborn(demography: Demography, n: int) -> Line:
    """Return the line of the births in step n, into all classes together."""
    total = no_line(demography.loss)
    for birth in range(demography.births.shape[1]):
        total = plus(total, line_in(demography.births[n, birth]))
    return total


@inline
def _exposed_at(demography: Demography, stocks: Packed, n: int, g: int) -> Lanes:
    """Return those of group g who age and die, as step n starts: all who are alive and not infected."""
    removed = demography.removed
    total = splat(0.0, stocks)
    for plane in demography.class_planes:
        total += stocks[plane, n, g]
    for i in range(len(removed.planes)):
        if removed.is_alive[i]:
            total += stocks[removed.planes[i], n, g]
    return total


@inline
def _dead_at(removed: Removed, stocks: Packed, n: int, g: int) -> Lanes:
    """Return those of group g who are in the stocks of the dead as step n starts."""
    total = splat(0.0, stocks)
    for i in range(len(removed.planes)):
        if not removed.is_alive[i]:
            total += stocks[removed.planes[i], n, g]
    return total


@helper
def open_demography(demography: Demography | None, population: Packed, state: State, work: Work, n: int) -> None:
    """Set the rates of step n, foresee the headcount and 1 / N by (19), and share the imports among those alive."""
    if demography is None:
        return
    arriving = _newborn(demography, n)
    alive = no_line(population)
    alive_on_day_0 = splat(0.0, population)
    for g in range(population.shape[0]):
        deaths = line_in(demography.deaths[n, demography.death_rows[g]])
        loss = Line(deaths.mean + demography.ageing[g], deaths.slope)
        store(demography.loss[g], loss)
        store(demography.exposed[g], no_line(population))

        at_start = _exposed_at(demography, state.stocks, n, g)
        half_rise = 0.5 * (at_start - demography.last_exposed[g]) if n > 0 else splat(0.0, population)
        demography.last_exposed[g] = at_start
        exposed = Line(at_start + half_rise, half_rise)
        leaving = times(loss, exposed)
        half_gain = 0.5 * (arriving.mean - leaving.mean)
        mean = state.stocks[demography.headcount_plane, n, g] + half_gain - (arriving.slope - leaving.slope) * (1 / 6)
        store(demography.headcount[g], Line(mean, half_gain))
        arriving = scaled(demography.ageing[g], exposed)

        inverse = reciprocal(mean)
        store(work.per_head[g], Line(inverse, -half_gain * inverse * inverse))
        alive = plus(alive, Line(mean - _dead_at(demography.removed, state.stocks, n, g), half_gain))
        alive_on_day_0 += population[g]
    inverse = reciprocal(alive.mean)
    dilution = scaled(alive_on_day_0 * inverse, Line(splat(1.0, inverse), -alive.slope * inverse))
    for strain in range(work.imports.shape[0]):
        store(work.imports[strain], times(line_in(work.imports[strain]), dilution))


@inline
def headcount_across(demography: Demography | None, population: Packed, g: int) -> Line:
    """Return the line of group g's people across the current step, with those who do not mix."""
    if demography is None:
        return Line(population[g], splat(0.0, population))
    return line_in(demography.headcount[g])


@inline
def set_births(demography: Demography | None, transitions: Indices, flows: Packed, n: int) -> None:
    """Set the births of step n in `flows` (transition, group, 2). Those of every group but the first stay 0."""
    if demography is not None:
        for birth in range(len(transitions)):
            store(flows[transitions[birth], 0], line_in(demography.births[n, birth]))


@inline
def with_ageing_and_deaths(demography: Demography | None, loss: Line, g: int) -> Line:
    """Return a rate of loss per step, plus the rates at which people of group g age out of it and die."""
    if demography is None:
        return loss
    return plus(loss, line_in(demography.loss[g]))


@inline
def with_those_who_age_in(demography: Demography | None, inflow: Line, younger: Packed, g: int) -> Line:
    """Return a phase's inflow in group g by (17). `younger` is the line of that phase's people in group g - 1."""
    if demography is None:
        return inflow
    return plus(inflow, scaled(demography.ageing[g - 1], line_in(younger))) if g > 0 else inflow


@inline
def note_exposed(demography: Demography | None, people: Packed) -> None:
    """Add the lines `people` (group, 2) to `demography.exposed`, the sum of all who age and die in the step."""
    if demography is not None:
        for g in range(people.shape[0]):
            store(demography.exposed[g], plus(line_in(demography.exposed[g]), line_in(people[g])))


@inline
def prepare_half_step(demography: Demography, side: float) -> None:
    """Set the factors of (18), for the first half of the step if `side` is -1 and for the second if it is 1."""
    for g in range(demography.ageing.shape[0]):
        loss = demography.loss[g, MEAN] + (0.5 * side) * demography.loss[g, SLOPE]
        demography.half_step[g, LOST] = loss / (4.0 + loss)  # the share kept is too near 1 for float32
        demography.half_step[g, PASSED_ON] = 0.25 * demography.ageing[g]


@inline
def through_half_step(demography: Demography, g: int, people: Lanes, arriving: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """Return by (18) the mean of group g's `people` over half a step, their last number, and half who move up.

    `arriving` is the third of these for group g - 1.
    """
    half_gain = arriving - (people + arriving) * demography.half_step[g, LOST]
    mean = people + half_gain
    return mean, people + 2.0 * half_gain, mean * demography.half_step[g, PASSED_ON]


@inline
def _pass_removed(demography: Demography, state: State, stock: int, n: int) -> None:
    """Take one stock of the removed through step n by (14) and (17), and add any living to `demography.exposed`."""
    removed = demography.removed
    sizes = state.stocks[removed.planes[stock]]
    arriving = no_line(sizes)
    for g in range(sizes.shape[1]):
        inflow = arriving
        for i in range(len(removed.targets)):
            if removed.targets[i] == stock:
                inflow = plus(inflow, line_in(removed.flows[i, g]))
        if removed.is_alive[stock]:
            across = across_step(sizes[n, g], inflow, line_in(demography.loss[g]))
            sizes[n + 1, g] = sizes[n, g] + 2.0 * across.slope
            store(demography.exposed[g], plus(line_in(demography.exposed[g]), across))
            arriving = scaled(demography.ageing[g], across)
        else:
            sizes[n + 1, g] = sizes[n, g] + inflow.mean


@helper
def close_demography(demography: Demography | None, state: State, n: int, now: int) -> None:
    """Move the removed through step n, after the classes, and record its births and deaths as cohort `now`."""
    if demography is None:
        return
    removed, lines = demography.removed, demography.lines
    sum_older_recoveries(removed.recoveries, state.cohorts, n, now)
    recover(removed.recoveries, state.cohorts, removed.flows, now, every_lane(lines))
    for stock in range(len(removed.planes)):
        _pass_removed(demography, state, stock, n)

    newborn = _newborn(demography, n)
    for g in range(lines.shape[0]):
        store(lines[g], newborn if g == 0 else no_line(lines))
    record_if_read(state, demography.births_plane, now, lines)
    headcount = state.stocks[demography.headcount_plane]
    arriving = newborn.mean
    for g in range(lines.shape[0]):
        exposed = line_in(demography.exposed[g])
        store(lines[g], times(line_in(demography.deaths[n, demography.death_rows[g]]), exposed))
        moving_up = demography.ageing[g] * exposed.mean
        headcount[n + 1, g] = headcount[n, g] + ((arriving - moving_up) - lines[g, MEAN])
        arriving = moving_up
    record_if_read(state, demography.deaths_plane, now, lines)
