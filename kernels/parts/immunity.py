"""Classes of immunity, `susceptible` among them: who is infected from each, and who moves between them.

A class meets the share `open - fading * P(age)` of the hazard. Its infected are of one or more *kinds*, each with its
own risks, and kinds with the same course of infection form a *branch*. People move along *routes*.
"""

from typing import NamedTuple

from kernels.parts.class_ages import EDGE, Ages, Indices, begin_ages, grow_older, line_of, take_tallies
from kernels.parts.history import AHEAD, convolve, sum_older
from kernels.parts.linear import Pair, infected_share, product, realisable, reciprocal
from kernels.parts.noise import Noise, draw_generation
from kernels.parts.state import INFECTIONS, State
from kernels.vectors.jit import helper, inline
from kernels.vectors.lanes import Lanes, Mask, at_least, at_most, splat, where
from kernels.vectors.packed import Packed


class Classes(NamedTuple):
    levels: Indices  # (class): its layer of the levels
    entries: Indices  # (class): and of the cohorts
    routes: Indices  # (class + 1): where the routes into each start
    targets: Indices  # (tally, 2): its kind, or else -1 and its route
    protection: Indices  # (class, group): its row of `lines`
    lines: Packed  # (row, step + 1, 2, 3): `open` and `fading`, each as a mean, a slope and the value at the start
    flows: Packed  # (route, group, 2): room
    hazard: Packed  # (group, 2): room


class Kinds(NamedTuple):
    layers: Indices  # (kind, 2): its layer of the cohorts, and its branch
    infectiousness: Packed  # (kind, group)
    branches: Indices  # (branch, 3): its layers of the cohorts, plain and by infectiousness, and of the levels
    exposed: Packed  # (branch, group, 2): room for those open to infection, times their infectiousness if infected


class Recoveries(NamedTuple):
    sources: Indices  # (source, 3): its layer of the cohorts, its route and its lags
    weights: Packed  # (source, group, lag, 3)
    older: Packed  # (source, group, 2), and
    distant: Packed  # (source, group, AHEAD, 2): room for the sums over earlier steps


class Campaigns(NamedTuple):
    schedule: Indices  # (class, group): its row of `undosed`
    undosed: Packed  # (row, step, 3): of those there as a step starts, the share that no dose has reached
    first: Indices  # (class + 1): where the doses out of each start
    routes: Indices  # (dose)
    split: Indices  # (dose, group): its row of `shares`
    shares: Packed  # (row, step): of all the doses out of its class


class Immunity(NamedTuple):
    ages: Ages
    classes: Classes
    kinds: Kinds
    recoveries: Recoveries
    campaigns: Campaigns


@inline
def begin_classes(immunity: Immunity | None) -> None:
    if immunity is not None:
        flows, hazard = immunity.classes.flows, immunity.classes.hazard
        begin_ages(immunity.ages)
        for g in range(hazard.shape[0]):
            hazard[g, 0], hazard[g, 1] = 0.0, 0.0
            for route in range(flows.shape[0]):
                flows[route, g, 0], flows[route, g, 1] = 0.0, 0.0


@helper
def count_exposed(immunity: Immunity | None, state: State, n: int) -> None:
    """Take the tallies at the start of step n, and keep what R(t) needs of them."""
    if immunity is None:
        return
    ages, classes, kinds = immunity.ages, immunity.classes, immunity.kinds
    take_tallies(ages)
    for g in range(classes.hazard.shape[0]):
        for branch in range(len(kinds.branches)):
            state.levels[kinds.branches[branch, 2], n, g] = 0.0
        for k in range(len(classes.levels)):
            lines = classes.lines[classes.protection[k, g], n]
            for tally in range(ages.tallies[k], ages.tallies[k + 1]):
                kind = classes.targets[tally, 0]
                if kind >= 0:
                    exposed = lines[0, EDGE] * ages.sums[tally, g, 0, EDGE]
                    if ages.powers[k] > 1:
                        exposed -= lines[1, EDGE] * ages.sums[tally, g, 1, EDGE]
                    layer = kinds.branches[kinds.layers[kind, 1], 2]
                    state.levels[layer, n, g] += kinds.infectiousness[kind, g] * at_least(exposed, 0.0)


@inline
def open_classes(immunity: Immunity | None, state: State, n: int, now: int) -> None:
    if immunity is not None:
        own, kinds = immunity.recoveries, immunity.kinds
        count_exposed(immunity, state, n)
        for i in range(len(own.sources)):
            cohorts = state.cohorts[own.sources[i, 0]]
            sum_older(own.weights[i], own.sources[i, 2], cohorts, now, n % AHEAD, own.distant[i], own.older[i])
        for branch in range(len(kinds.branches)):
            for g in range(kinds.exposed.shape[1]):
                kinds.exposed[branch, g, 0] = state.levels[kinds.branches[branch, 2], n, g]
                kinds.exposed[branch, g, 1] = 0.0


@inline
def _set(line: Packed, active: Mask, mean: Lanes, slope: Lanes) -> None:
    line[0], line[1] = where(active, mean, line[0]), where(active, slope, line[1])


@inline
def _add(line: Packed, active: Mask, mean: Lanes, slope: Lanes) -> None:
    _set(line, active, line[0] + mean, line[1] + slope)


@inline
def _recover(immunity: Immunity, state: State, g: int, now: int, active: Mask) -> None:
    own = immunity.recoveries
    for i in range(len(own.sources)):
        cohorts, older = state.cohorts[own.sources[i, 0], g], own.older[i, g]
        mean, slope = convolve(own.weights[i, g], 0, 1, cohorts, now, older[0], older[1])
        _set(immunity.classes.flows[own.sources[i, 1], g], active, mean, slope)


@inline
def _entries(classes: Classes, k: int, g: int) -> Pair:
    e0 = e1 = splat(0.0, classes.flows)
    for route in range(classes.routes[k], classes.routes[k + 1]):
        e0, e1 = e0 + classes.flows[route, g, 0], e1 + classes.flows[route, g, 1]
    return e0, e1


@inline
def _as_if_from_the_start(e0: Lanes, e1: Lanes, hazard: Lanes, undosed: Packed) -> Pair:
    """Entries, raised by the losses that they missed, so that the whole step's losses can then act on everyone."""
    half, inverse = 0.5 * at_most(at_least(hazard, 0.0), 1.0), 1.0 / at_least(undosed[0], 0.2)
    growth = (1.0 + half * (1.0 + half * (2 / 3))) * inverse
    return product(e0, e1, growth, growth * (half - undosed[1] * inverse))


@inline
def _uninfected(share: Lanes, h0: Lanes, h1: Lanes) -> Pair:
    """Of those who meet a share of the hazard from the start of the step."""
    own = at_least(share * h0, 1e-30)
    infected = infected_share(own)
    return infected / own * (1.0 + share * h1 * (1 / 6)), -0.5 * infected


@inline
def _ratio(part: Lanes, whole: Lanes) -> Lanes:
    return at_most(at_least(part * reciprocal(whole), 0.0), 1.0)


@inline
def _take_class(
    immunity: Immunity, noise: Noise | None, state: State, k: int, g: int, n: int, now: int, turn: int, active: Mask
) -> None:
    """The step's infections from class k, and its flows to others."""
    ages, classes, kinds, campaigns = immunity.ages, immunity.classes, immunity.kinds, immunity.campaigns
    h0, h1, lines = classes.hazard[g, 0], classes.hazard[g, 1], classes.lines[classes.protection[k, g], n]
    undosed, (e0, e1) = campaigns.undosed[campaigns.schedule[k, g], n], _entries(classes, k, g)
    open_, fading = lines[0, 0], lines[1, 0]
    e0, e1 = _as_if_from_the_start(e0, e1, (open_ - fading * ages.shape[g, ages.cells[k], 0]) * h0, undosed)
    left = exposed_left = _uninfected(open_, h0, h1)
    people0 = people1 = splat(0.0, h0)
    for tally in range(ages.tallies[k], ages.tallies[k + 1]):
        all0, all1 = line_of(ages, tally, g, 0, e0, e1)
        q0, q1 = product(all0, all1, open_, lines[0, 1])  # those of them who are open to infection
        if ages.powers[k] > 1:
            p0, p1 = line_of(ages, tally, g, 1, e0, e1)
            shielded0, shielded1 = product(p0, p1, fading, lines[1, 1])
            q0, q1 = q0 - shielded0, q1 - shielded1
            # Those who are the most open are infected first, so their mean openness is that of the squares.
            squares = open_ * q0 - fading * (open_ * p0 - fading * line_of(ages, tally, g, 2, e0, e1)[0])
            left, exposed_left = _uninfected(_ratio(q0, all0), h0, h1), _uninfected(_ratio(squares, q0), h0, h1)
        l0, l1 = product(all0, all1, left[0], left[1])
        kind = classes.targets[tally, 0]
        if kind < 0:
            f0, f1 = product(l0, l1, undosed[0], undosed[1])
            _set(classes.flows[classes.targets[tally, 1], g], active, f0, f1)
            continue
        people0, people1 = people0 + l0, people1 + l1
        q0, q1 = product(q0, q1, exposed_left[0], exposed_left[1])
        q0, q1 = product(q0, q1, undosed[0], undosed[1])
        j0, j1 = product(q0, q1, h0, h1)
        j0, fewest = at_least(j0, 0.0), (all0 - abs(all1)) * undosed[2]
        j0, j1, w0, w1 = draw_generation(noise, kind, g, fewest, j0, realisable(j0, j1), n, turn, active)
        branch, infectiousness = kinds.layers[kind, 1], kinds.infectiousness[kind, g]
        _set(state.cohorts[kinds.layers[kind, 0], g, now], active, j0, j1)
        _add(state.cohorts[INFECTIONS, g, now], active, j0, j1)
        if kinds.branches[branch, 0] != INFECTIONS:
            _add(state.cohorts[kinds.branches[branch, 0], g, now], active, j0, j1)
        _add(state.cohorts[kinds.branches[branch, 1], g, now], active, infectiousness * w0, infectiousness * w1)
        _add(kinds.exposed[branch, g], active, infectiousness * q0, infectiousness * q1)
    for dose in range(campaigns.first[k], campaigns.first[k + 1]):
        d0, d1 = product(people0, people1, 1.0 - undosed[2], 3.0 * ((undosed[0] - 1.0) + (undosed[0] - undosed[2])))
        share = campaigns.shares[campaigns.split[dose, g], n]
        _set(classes.flows[campaigns.routes[dose], g], active, share * d0, share * d1)


@inline
def infect_classes(
    immunity: Immunity,
    noise: Noise | None,
    state: State,
    g: int,
    hazard: Pair,
    n: int,
    now: int,
    turn: int,
    active: Mask,
) -> None:
    """A group's cohorts for step n. Classes come after those that wane into them."""
    kinds, zero = immunity.kinds, splat(0.0, hazard[0])
    _set(immunity.classes.hazard[g], active, hazard[0], hazard[1])
    _recover(immunity, state, g, now, active)
    _set(state.cohorts[INFECTIONS, g, now], active, zero, zero)
    for branch in range(len(kinds.branches)):
        _set(state.cohorts[kinds.branches[branch, 0], g, now], active, zero, zero)
        _set(state.cohorts[kinds.branches[branch, 1], g, now], active, zero, zero)
        _set(kinds.exposed[branch, g], active, zero, zero)
    for k in range(len(immunity.classes.levels)):
        _take_class(immunity, noise, state, k, g, n, now, turn, active)


@helper
def close_classes(immunity: Immunity | None, state: State, n: int, now: int, everyone: Mask) -> None:
    """Move the people. A class's size is kept by adding up its flows, so nobody is lost."""
    if immunity is None:
        return
    ages, classes, kinds, campaigns = immunity.ages, immunity.classes, immunity.kinds, immunity.campaigns
    for g in range(classes.hazard.shape[0]):
        _recover(immunity, state, g, now, everyone)
        for k in range(len(classes.levels)):
            people, (e0, e1) = state.levels[classes.levels[k], n, g], _entries(classes, k, g)
            gain, lost = e0, people
            for tally in range(ages.tallies[k], ages.tallies[k + 1]):
                kind = classes.targets[tally, 0]
                if kind < 0:
                    gain -= classes.flows[classes.targets[tally, 1], g, 0]
                else:
                    gain -= state.cohorts[kinds.layers[kind, 0], g, now, 0]
                    lost -= ages.sums[tally, g, 0, EDGE]
            for dose in range(campaigns.first[k], campaigns.first[k + 1]):
                gain -= classes.flows[campaigns.routes[dose], g, 0]
            state.levels[classes.levels[k], n + 1, g] = people + gain
            _set(state.cohorts[classes.entries[k], g, now], everyone, e0, e1)
            lines, undosed = classes.lines[classes.protection[k, g], n], campaigns.undosed[campaigns.schedule[k, g], n]
            hazard = product(lines[0, 0], lines[0, 1], classes.hazard[g, 0], classes.hazard[g, 1])[0]
            spared = product(lines[1, 0], lines[1, 1], classes.hazard[g, 0], classes.hazard[g, 1])[0]
            entries = _as_if_from_the_start(e0, e1, hazard - spared * ages.shape[g, ages.cells[k], 0], undosed)
            grow_older(ages, k, g, hazard, spared, undosed[2], entries, lost)
