"""The short path, for classes whose exits are all Erlang and in which nothing else depends on the time spent there.

Their people are a small linear system of phases, which the hazard's line drives. Equations (14) to (16) of
docs/method.md take it through a step, in place of (6) to (13).
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kernels.parts.demography import Demography, note_exposed, set_births, with_ageing_and_deaths, with_those_who_age_in
from kernels.parts.immunity.arrays import CHANGED, GIVEN, Classes, Courses, Doses, Strata, add_up_entries
from kernels.parts.linear import (
    EDGE,
    MEAN,
    SLOPE,
    THIRD,
    Line,
    across_step,
    line_in,
    no_line,
    plus,
    realisable,
    scaled,
    store,
    store_where,
    times,
)
from kernels.parts.noise import Noise
from kernels.parts.recoveries import Recoveries, recover, sum_older_recoveries
from kernels.parts.state import INFECTIONS, State, record_if_read
from kernels.parts.strains import Strains, count_of, strain_at
from kernels.vectors.jit import helper, inline
from kernels.vectors.lanes import Lanes, Mask, at_least, at_most, every_lane, where
from kernels.vectors.packed import Indices, Packed

NOWHERE = -1  # the transition of the one chain of a class that has no exit
_LEAST_UNDOSED = 1e-6


class Chains(NamedTuple):
    """A class has a chain of phases for each of its exits."""

    first_chain: Indices  # (class + 1)
    first_phase: Indices  # (chain + 1)
    transitions: Indices  # (chain): that of its exit
    shares: Packed  # (chain, group): of those who enter the class
    rates: Packed  # (chain, group): of leaving a phase, per step
    start: Packed  # (phase, group): the people at time 0


class PhaseScratch(NamedTuple):
    hazard: Packed  # (strain, group, 2): H
    flows: Packed  # (transition, group, 2)
    at_risk: Packed  # (course, group, 2): the people open to infection, weighted by infectiousness, for a given R(t)
    doses: Packed  # (2): at GIVEN the doses of this turn, and at CHANGED how far they differ from the last turn's
    at_start: Packed  # (phase, group): x
    at_end: Packed  # (phase, group): x as the step ends
    entered: Packed  # (class, group): the entries that `at_end` has taken in
    younger: Packed  # (phase, 2): X in the group before
    exposed: Packed  # (group, 2): the sum of X over the classes, where they age
    infected: Packed  # (stratum, group, 2): J
    entries: Packed  # (group, 2): E, for the class that is being taken, as are the rest
    loss: Packed  # (group, 2): the hazard that its people meet, of all strains
    people: Packed  # (group, 2): the sum of X
    dosed: Packed  # (group, 2): the flow of all its doses


class PhasedImmunity(NamedTuple):
    classes: Classes
    chains: Chains
    strata: Strata
    courses: Courses
    recoveries: Recoveries
    doses: Doses
    is_dosed: NDArray[np.bool_]  # (class, step): whether any member's people are. Skipping the others changes no bit.
    has_given_r: bool
    strains: Strains | None
    scratch: PhaseScratch


@helper
def begin_classes(immunity: PhasedImmunity) -> None:
    """Put the people of time 0 in their phases, and clear the flows."""
    scratch = immunity.scratch
    for g in range(scratch.hazard.shape[1]):
        for phase in range(scratch.at_start.shape[0]):
            scratch.at_start[phase, g] = immunity.chains.start[phase, g]
        for transition in range(scratch.flows.shape[0]):
            store(scratch.flows[transition, g], no_line(scratch.flows))


@helper
def count_at_risk(immunity: PhasedImmunity, noise: Noise | None, state: State, n: int) -> None:
    """Record for R(t) how many people are open to infection as step n starts."""
    classes, strata = immunity.classes, immunity.strata
    for plane in immunity.courses.at_risk_planes:
        total = state.stocks[plane, n]
        for g in range(total.shape[0]):
            total[g] = 0.0
    for k in range(len(classes.stock_planes)):
        sizes = state.stocks[classes.stock_planes[k], n]
        for stratum in range(classes.first_stratum[k], classes.first_stratum[k + 1]):
            total = state.stocks[immunity.courses.at_risk_planes[strata.courses[stratum]], n]
            rows = classes.protection_rows[k, strain_at(immunity.strains, strata.strains, stratum)]
            open_, infectiousness = classes.open, strata.infectiousness[stratum]
            for g in range(total.shape[0]):
                total[g] += infectiousness[g] * open_[rows[g], n, EDGE] * at_least(sizes[g], 0.0)


@inline
def open_classes(
    immunity: PhasedImmunity, noise: Noise | None, demography: Demography | None, state: State, n: int, now: int
) -> None:
    """Work out all that the classes need in step n, whose cohort is `now`, that depends only on earlier steps."""
    set_births(demography, immunity.classes.births, immunity.scratch.flows, n)
    if state.is_read_stock[immunity.courses.at_risk_planes[0]]:
        count_at_risk(immunity, noise, state, n)
    sum_older_recoveries(immunity.recoveries, state.cohorts, n, now)
    if immunity.has_given_r:
        at_risk = immunity.scratch.at_risk
        for course in range(at_risk.shape[0]):
            for g in range(at_risk.shape[1]):
                at_risk[course, g, MEAN] = state.stocks[immunity.courses.at_risk_planes[course], n, g]
                at_risk[course, g, SLOPE] = 0.0


@inline
def _met(immunity: PhasedImmunity, k: int, strain: int, g: int, n: int) -> Line:
    """Return the part of a strain's hazard that the people of class k meet, in group g and step n."""
    open_ = line_in(immunity.classes.open[immunity.classes.protection_rows[k, strain, g], n])
    return times(open_, line_in(immunity.scratch.hazard[strain, g]))


@inline
def _begin_class(immunity: PhasedImmunity, k: int, n: int, active: Mask) -> None:
    """Set the scratch's entries and loss for class k in step n, from this turn's flows and hazard."""
    classes, scratch = immunity.classes, immunity.scratch
    add_up_entries(classes, scratch.flows, k, scratch.entries)
    entered = scratch.entered[k]
    for g in range(entered.shape[0]):
        entered[g] = where(active, scratch.entries[g, MEAN], entered[g])
        loss = _met(immunity, k, 0, g, n)
        for strain in range(1, count_of(immunity.strains)):
            loss = plus(loss, _met(immunity, k, strain, g, n))
        store(scratch.loss[g], loss)
        store(scratch.people[g], no_line(entered))


@inline
def _across_dosed_step(people: Lanes, inflow: Line, loss: Line, undosed: Packed, dosed: Packed) -> tuple[Line, Lanes]:
    """Return by (15) the line X and the last size of a phase that starts with `people`. Add its doses to `dosed`.

    `loss` is a rate. `undosed` (3) is D, the line of the share that no dose has reached, with its value at the end.
    """
    share, last_share = line_in(undosed), undosed[EDGE]
    per_share = 1.0 / at_least(share.mean, _LEAST_UNDOSED)
    tilt = at_most(at_least(share.slope * per_share, -1.0), 1.0)
    raised = times(inflow, Line(per_share * (1.0 + tilt * tilt * THIRD), -per_share * tilt))
    were_none_dosed = across_step(people, raised, loss)
    across = times(were_none_dosed, share)
    at_end = people + 2.0 * were_none_dosed.slope
    # The doses are what the other flows leave, so nobody is lost. Each term is exactly 0 for a member without doses.
    spared = times(loss, Line(were_none_dosed.mean - across.mean, were_none_dosed.slope - across.slope))
    dosed[MEAN] += (1.0 - last_share) * at_end + (inflow.mean - raised.mean) + spared.mean
    fall = Line(1.0 - last_share, 3.0 * ((share.mean - 1.0) + (share.mean - last_share)))
    dosed[SLOPE] += times(fall, were_none_dosed).slope
    return across, last_share * at_end


@inline
def _take_chain(
    immunity: PhasedImmunity, demography: Demography | None, k: int, chain: int, n: int, is_dosed: bool, active: Mask
) -> None:
    """Take a chain of class k through step n, add its phases to `scratch.people`, and set the flow of its exit."""
    chains, scratch, doses = immunity.chains, immunity.scratch, immunity.doses
    first, last = chains.first_phase[chain], chains.first_phase[chain + 1]
    transition = chains.transitions[chain]
    shares, rates = chains.shares[chain], chains.rates[chain]
    for g in range(shares.shape[0]):
        loss = with_ageing_and_deaths(demography, Line(scratch.loss[g, MEAN] + rates[g], scratch.loss[g, SLOPE]), g)
        flow = scaled(shares[g], line_in(scratch.entries[g]))
        people = line_in(scratch.people[g])
        for phase in range(first, last):
            at_start = scratch.at_start[phase, g]
            flow = with_those_who_age_in(demography, flow, scratch.younger[phase], g)
            if is_dosed:
                undosed = doses.undosed[doses.undosed_rows[k, g], n]
                across, at_end = _across_dosed_step(at_start, flow, loss, undosed, scratch.dosed[g])
            else:
                across = across_step(at_start, flow, loss)
                at_end = at_start + 2.0 * across.slope
            scratch.at_end[phase, g] = where(active, at_end, scratch.at_end[phase, g])
            if demography is not None:
                store(scratch.younger[phase], across)
            people = plus(people, across)
            flow = scaled(rates[g], across)
        store(scratch.people[g], people)
        if transition != NOWHERE:
            store_where(active, scratch.flows[transition, g], flow)


@helper
def _take_chains_dosed(immunity: PhasedImmunity, demography: Demography | None, k: int, n: int, active: Mask) -> None:
    """Take every chain of class k through step n, in which it is dosed, and sum its doses in `scratch.dosed`."""
    dosed = immunity.scratch.dosed
    for g in range(dosed.shape[0]):
        store(dosed[g], no_line(dosed))
    for chain in range(immunity.chains.first_chain[k], immunity.chains.first_chain[k + 1]):
        _take_chain(immunity, demography, k, chain, n, True, active)


@inline
def _share_doses(immunity: PhasedImmunity, k: int, n: int, active: Mask) -> None:
    """Share the doses out of class k in step n among its campaigns' flows, and note how far those changed."""
    doses, scratch = immunity.doses, immunity.scratch
    for dose in range(immunity.classes.first_dose[k], immunity.classes.first_dose[k + 1]):
        flow = scratch.flows[doses.transitions[dose]]
        changed, given = scratch.doses[CHANGED], scratch.doses[GIVEN]
        for g in range(flow.shape[0]):
            dosed = no_line(flow)
            if immunity.is_dosed[k, n]:
                dosed = scaled(doses.shares[doses.share_rows[dose, g], n], line_in(scratch.dosed[g]))
            changed += abs(dosed.mean - flow[g, MEAN])
            given += abs(dosed.mean)
            store_where(active, flow[g], dosed)
        scratch.doses[CHANGED], scratch.doses[GIVEN] = changed, given


@inline
def _infect_stratum(
    immunity: PhasedImmunity, strains: Strains | None, k: int, stratum: int, n: int, active: Mask
) -> None:
    """Work out by (16) the infections J of a stratum of class k in step n and, for a given R(t), those at risk."""
    scratch = immunity.scratch
    infected = scratch.infected[stratum]
    for g in range(infected.shape[0]):
        met = line_in(scratch.loss[g]) if strains is None else _met(immunity, k, immunity.strata.strains[stratum], g, n)
        unclipped = times(line_in(scratch.people[g]), met)
        count = at_least(unclipped.mean, 0.0)
        store_where(active, infected[g], Line(count, realisable(count, unclipped.slope)))
    if immunity.has_given_r:
        at_risk = scratch.at_risk[immunity.strata.courses[stratum]]
        for g in range(infected.shape[0]):
            open_ = line_in(immunity.classes.open[immunity.classes.protection_rows[k, 0, g], n])
            added = scaled(immunity.strata.infectiousness[stratum, g], times(line_in(scratch.people[g]), open_))
            store_where(active, at_risk[g], plus(line_in(at_risk[g]), added))


@inline
def _add_to_exposed(demography: Demography | None, scratch: PhaseScratch, is_first_class: bool, active: Mask) -> None:
    """Add the current class's people to `scratch.exposed`, the sum of those who age and die."""
    if demography is not None:
        for g in range(scratch.people.shape[0]):
            so_far = no_line(scratch.people) if is_first_class else line_in(scratch.exposed[g])
            store_where(active, scratch.exposed[g], plus(so_far, line_in(scratch.people[g])))


@inline
def _add_to(cohorts: Packed, now: int, lines: Packed, is_first: bool) -> None:
    """Add lines (group, 2) to number `now` of cohorts (group, step, 2), or overwrite it if they are the first."""
    for g in range(lines.shape[0]):
        store(cohorts[g, now], line_in(lines[g]) if is_first else plus(line_in(cohorts[g, now]), line_in(lines[g])))


@inline
def _add_up_strata(immunity: PhasedImmunity, cohorts: Packed, now: int) -> None:
    """Set cohort `now` of everyone from the strata's, and then that of each course which has planes of its own."""
    strata, courses, by_stratum = immunity.strata, immunity.courses, immunity.scratch.infected
    for stratum in range(len(strata.planes)):
        _add_to(cohorts[INFECTIONS], now, by_stratum[stratum], stratum == 0)
    for course in range(len(courses.infected_planes)):
        if courses.infectious_planes[course] == INFECTIONS:
            continue
        for g in range(cohorts.shape[1]):
            infected = infectious = no_line(cohorts)
            for position in range(courses.first_stratum[course], courses.first_stratum[course + 1]):
                stratum = courses.strata[position]
                cohort = line_in(by_stratum[stratum, g])
                infected = plus(infected, cohort)
                infectious = plus(infectious, scaled(strata.infectiousness[stratum, g], cohort))
            store(cohorts[courses.infected_planes[course], g, now], infected)
            store(cohorts[courses.infectious_planes[course], g, now], infectious)


@helper
def infect_classes(
    immunity: PhasedImmunity,
    noise: Noise | None,
    demography: Demography | None,
    state: State,
    n: int,
    now: int,
    turn: int,
    active: Mask,
) -> None:
    """Take one turn of step n: work out from the hazard the cohorts number `now`, and every flow between classes."""
    classes, chains, scratch = immunity.classes, immunity.chains, immunity.scratch
    recover(immunity.recoveries, state.cohorts, scratch.flows, now, active)
    scratch.doses[CHANGED] = 0.0
    scratch.doses[GIVEN] = 0.0
    if immunity.has_given_r:
        for course in range(scratch.at_risk.shape[0]):
            for g in range(scratch.at_risk.shape[1]):
                store_where(active, scratch.at_risk[course, g], no_line(scratch.at_risk))
    for k in range(len(classes.stock_planes)):
        _begin_class(immunity, k, n, active)
        if immunity.is_dosed[k, n]:
            _take_chains_dosed(immunity, demography, k, n, active)  # (15)
        else:
            for chain in range(chains.first_chain[k], chains.first_chain[k + 1]):
                _take_chain(immunity, demography, k, chain, n, False, active)  # (14)
        if immunity.is_dosed[k, n] or immunity.is_dosed[k, max(n - 1, 0)]:
            _share_doses(immunity, k, n, active)
        for stratum in range(classes.first_stratum[k], classes.first_stratum[k + 1]):
            _infect_stratum(immunity, immunity.strains, k, stratum, n, active)  # (16)
        _add_to_exposed(demography, scratch, k == 0, active)
    _add_up_strata(immunity, state.cohorts, now)


@inline
def _close_class(immunity: PhasedImmunity, state: State, k: int, n: int, now: int) -> None:
    """Record class k's entries and its size after step n. Entries that the last turn missed join its first phases."""
    classes, chains, scratch = immunity.classes, immunity.chains, immunity.scratch
    sizes = state.stocks[classes.stock_planes[k], n + 1]
    add_up_entries(classes, scratch.flows, k, scratch.entries)
    record_if_read(state, classes.entry_planes[k], now, scratch.entries)
    entered = scratch.entered[k]
    for chain in range(chains.first_chain[k], chains.first_chain[k + 1]):
        first, shares = chains.first_phase[chain], chains.shares[chain]
        at_start, at_end = scratch.at_start[first], scratch.at_end[first]
        is_first_chain = chain == chains.first_chain[k]
        for g in range(sizes.shape[0]):
            people = at_end[g] + shares[g] * (scratch.entries[g, MEAN] - entered[g])
            at_start[g] = people
            sizes[g] = people if is_first_chain else sizes[g] + people
        for phase in range(first + 1, chains.first_phase[chain + 1]):
            at_start, at_end = scratch.at_start[phase], scratch.at_end[phase]
            for g in range(sizes.shape[0]):
                at_start[g] = at_end[g]
                sizes[g] += at_end[g]


@helper
def close_classes(
    immunity: PhasedImmunity, noise: Noise | None, demography: Demography | None, state: State, n: int, now: int
) -> None:
    """Move the people through step n, and record its cohorts as number `now`, once they and the flows have settled."""
    recover(immunity.recoveries, state.cohorts, immunity.scratch.flows, now, every_lane(state.stocks))
    for k in range(len(immunity.classes.stock_planes)):
        _close_class(immunity, state, k, n, now)
    note_exposed(demography, immunity.scratch.exposed)
    for stratum in range(len(immunity.strata.planes)):
        record_if_read(state, immunity.strata.planes[stratum], now, immunity.scratch.infected[stratum])
