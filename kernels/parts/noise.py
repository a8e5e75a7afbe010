"""Whole infections, drawn at the step's hazard.

Each turn of a step's iteration is one generation. It adds the infections that the hazard of the turn before has
caused, so chains within a step are whole, and the chance that one dies out is exact.
"""

from typing import NamedTuple

from kernels.parts.histories import Histories, open_histories, relative_total
from kernels.parts.linear import MEAN, SLOPE, Line, line_in, no_line, reciprocal, store
from kernels.parts.state import INFECTIONS, State, Work
from kernels.parts.triggers import Triggers
from kernels.vectors.jit import helper, inline
from kernels.vectors.lanes import Lanes, Mask, any_lane, at_least, at_most, floor, splat, where
from kernels.vectors.packed import Indices, Packed
from kernels.vectors.sampling import COUNTERS, binomial, gamma, uniform

_SHORT_OF_WHOLE = 1e-6  # how far rounding may leave a number of people below a whole one
_TURN_BITS, _GROUP_BITS, _STRATUM_BITS = 8, 8, 11  # of the counter that picks a random number
_DAY_0 = 2**_TURN_BITS - 1  # stands for a turn, in the counters of the cases of day 0
MOST_STRATA = 2**_STRATUM_BITS  # with one more for each strain


class Noise(NamedTuple):
    """The arrays from `expected` on are scratch. A study without classes has one stratum."""

    key: Packed
    dispersion: Packed  # k, the shape of the gamma variate that is each case's infectiousness
    is_dispersed: bool
    histories: Histories | None
    plane: int  # of the cohorts, for their infectiousness, in a study without classes
    reach: int  # the steps for which a cohort can infect
    expected: Packed  # (stratum, group, 2): the step's infections, as the turns so far have expected them
    drawn: Packed  # (stratum, group, 2): as they were drawn
    infectious: Packed  # (stratum, group, 2): the sum of those cases' gamma variates
    people: Packed  # (stratum, group): those who could be infected in the step
    chance: Packed  # (stratum, group): that this turn infects one of those who are left
    tilt: Packed  # (stratum, group): the slope of this turn's infections, over their mean
    in_turn: Packed  # (1): the infections of this turn
    last_step: Packed  # (1): the latest that had any infection


@inline
def begin_noise(noise: Noise | None) -> None:
    if noise is not None:
        noise.in_turn[0] = 0.0
        noise.last_step[0] = 0.0


@inline
def is_dormant(noise: Noise | None, work: Work, n: int) -> bool:
    """Say whether, in step n, nobody in the bundle is infectious and nobody is imported."""
    if noise is None:
        return False
    return not any_lane((noise.last_step[0] + noise.reach > n) | (work.imports[0, MEAN] > 0.0))


@inline
def _counter(n: int, turn: int, g: int, stratum: int) -> int:
    """Return the first random counter of one draw in step n and group g: a count's, then its gamma variate's."""
    number = (n << _TURN_BITS) + turn
    number = (number << _GROUP_BITS) + g
    number = (number << _STRATUM_BITS) + stratum
    return number * 2 * COUNTERS


@inline
def _tilt(expected: Packed, slope: Lanes, added: Lanes) -> Lanes:
    """Return the slope over the mean of the infections `added` to the line `expected`, whose new slope is `slope`.

    It is held within 1, which keeps every later hazard at 0 or above.
    """
    return at_most(at_least((slope - expected[SLOPE]) * reciprocal(added), -1.0), 1.0)


@inline
def _add_expected(expected: Packed, slope: Lanes, added: Lanes) -> None:
    """Raise the mean of the line `expected` by a turn's `added` infections and, if there are any, set its slope."""
    expected[MEAN] += added
    expected[SLOPE] = where(added > 0.0, slope, expected[SLOPE])


@inline
def _by_history(noise: Noise, stratum: int, g: int, n: int, count: Lanes, counter: int) -> Lanes:
    """Draw the factor that their histories put on the transmission of `count` cases, whose draws start at `counter`."""
    key = uniform(noise.key, counter + 1)
    return relative_total(noise.histories, noise.dispersion, noise.is_dispersed, stratum, g, n, count, key)


@inline
def _infectiousness(noise: Noise, stratum: int, g: int, n: int, count: Lanes, counter: int) -> Lanes:
    """Draw the total infectiousness of `count` cases of a stratum in group g and step n. Each one's has mean 1."""
    total = count
    if noise.is_dispersed:
        total = gamma(count * noise.dispersion, noise.key, counter + COUNTERS) / noise.dispersion
    return total * _by_history(noise, stratum, g, n, count, counter)


@inline
def _vary_first_cases(histories: Histories | None, noise: Noise, state: State, last: int) -> None:
    """Draw the histories of any cases of day 0, who are cohort number `last`, into their infectiousness."""
    if histories is None:
        return
    for stratum in range(len(histories.first_planes)):
        for g in range(state.cohorts.shape[1]):
            count = state.cohorts[histories.first_planes[stratum], g, last, MEAN]
            change = _by_history(noise, stratum, g, 0, count, _counter(0, _DAY_0, g, stratum)) - 1.0
            infectious = state.cohorts[histories.first_infectious_planes[stratum], g, last]
            infectious[MEAN] = at_least(infectious[MEAN] + change * histories.first_infectiousness[stratum, g], 0.0)


@inline
def open_draws(noise: Noise | None, triggers: Triggers | None, state: State, work: Work, n: int, now: int) -> None:
    """Forget the last step's draws, and prepare those of step n, whose cohort will be number `now`."""
    if noise is None:
        return
    nobody = no_line(noise.drawn)
    for stratum in range(noise.drawn.shape[0]):
        for g in range(noise.drawn.shape[1]):
            store(noise.expected[stratum, g], nobody)
            store(noise.drawn[stratum, g], nobody)
            store(noise.infectious[stratum, g], nobody)
    open_histories(noise.histories, triggers, work)
    if n == 0:
        _vary_first_cases(noise.histories, noise, state, now - 1)


@inline
def _add_drawn(noise: Noise, stratum: int, g: int, count: Lanes, infectiousness: Lanes, tilt: Lanes, n: int) -> None:
    """Add a turn's cases to a stratum's in group g and step n. `tilt` is their slope over their mean."""
    drawn, infectious = noise.drawn[stratum, g], noise.infectious[stratum, g]
    drawn[MEAN] += count
    drawn[SLOPE] += count * tilt
    infectious[MEAN] += infectiousness
    infectious[SLOPE] += infectiousness * tilt
    noise.in_turn[0] += count
    noise.last_step[0] = where(count > 0.0, n, noise.last_step[0])


@helper
def draw_generation(noise: Noise | None, g: int, people: Lanes, cohort: Line, n: int, turn: int, active: Mask) -> Line:
    """Draw one more turn among group g's susceptible `people`, and return all that step n has drawn so far.

    This serves a study without classes. `cohort` is what the step now expects, and is simply returned without noise.
    """
    if noise is None:
        return cohort
    expected = noise.expected[0, g]
    added = where(active, at_least(cohort.mean - expected[MEAN], 0.0), 0.0)
    if any_lane(added > 0.0):
        left = people - noise.drawn[0, g, MEAN]
        # A part of a person cannot be drawn, so the rest make it up.
        trials = at_least(floor(left + _SHORT_OF_WHOLE), 0.0)
        chance = at_most(added * left * reciprocal((people - expected[MEAN]) * trials), 1.0)
        counter = _counter(n, turn, g, 0)
        count = binomial(trials, chance, uniform(noise.key, counter))
        tilt = _tilt(expected, cohort.slope, added)
        _add_expected(expected, cohort.slope, added)
        if any_lane(count > 0.0):
            _add_drawn(noise, 0, g, count, _infectiousness(noise, 0, g, n, count, counter), tilt, n)
    return line_in(noise.drawn[0, g])


@inline
def expect(
    noise: Noise, stratum: int, g: int, people: Lanes, expected_people: Lanes, cohort: Line, active: Mask
) -> None:
    """Set the chance that this turn infects each of a stratum's `people` in group g who is left, and its tilt.

    `cohort` is what the step now expects. Had other strains drawn what they expect, `expected_people` would be left.
    """
    expected = noise.expected[stratum, g]
    added = where(active, at_least(cohort.mean - expected[MEAN], 0.0), 0.0)
    noise.people[stratum, g] = people
    noise.tilt[stratum, g] = _tilt(expected, cohort.slope, added)
    noise.chance[stratum, g] = at_most(added * reciprocal(expected_people - expected[MEAN]), 1.0)
    _add_expected(expected, cohort.slope, added)


@inline
def _whole_and_part(noise: Noise, stratum: int, g: int) -> tuple[Lanes, Lanes]:
    """Return a stratum's whole people in group g who can still be infected, and the part of one left over."""
    uninfected = at_least(noise.people[stratum, g] - noise.drawn[stratum, g, MEAN], 0.0)
    left = where(noise.chance[stratum, g] > 0.0, uninfected, 0.0)
    whole = floor(left + _SHORT_OF_WHOLE)
    return whole, at_least(left - whole, 0.0)


@helper
def draw_among_strata(noise: Noise, strain_of_stratum: Indices, strain: int, g: int, n: int, turn: int) -> None:
    """Draw one strain's infections in group g, in a turn of step n, after `expect` for each stratum.

    Moves between classes are expected values, which cut people into parts. The parts that the strata have left over are
    put together into whole people, and one of those who is infected is taken from the strata in proportion.
    """
    strata = noise.drawn.shape[0]
    parts = expected = splat(0.0, noise.drawn)
    first = strata  # of the strain's strata, whose course of infection those who are put together take
    for stratum in range(strata):
        if strain_of_stratum[stratum] == strain:
            first = min(first, stratum)
            _, part = _whole_and_part(noise, stratum, g)
            parts += part
            expected += part * noise.chance[stratum, g]
    mixed = floor(parts + _SHORT_OF_WHOLE)
    counter = _counter(n, turn, g, strata + strain)
    mixed_count = binomial(mixed, at_most(expected * reciprocal(mixed), 1.0), uniform(noise.key, counter))
    mixed_infectiousness = mixed_count
    if any_lane(mixed_count > 0.0):
        mixed_infectiousness = _infectiousness(noise, first, g, n, mixed_count, counter)

    for stratum in range(strata):
        if strain_of_stratum[stratum] != strain:
            continue
        counter = _counter(n, turn, g, stratum)
        whole, part = _whole_and_part(noise, stratum, g)
        made_up = where(mixed > 0.0, 1.0, 1.0 + part * reciprocal(whole))  # where the parts make no whole person
        count = binomial(whole, at_most(noise.chance[stratum, g] * made_up, 1.0), uniform(noise.key, counter))
        if any_lane(count + mixed_count > 0.0):
            share = part * reciprocal(parts)
            infectiousness = _infectiousness(noise, stratum, g, n, count, counter) + share * mixed_infectiousness
            _add_drawn(noise, stratum, g, count + share * mixed_count, infectiousness, noise.tilt[stratum, g], n)


@inline
def record_infectiousness(noise: Noise | None, state: State, g: int, now: int) -> None:
    """Where cases differ and there are no classes, record the total infectiousness of group g's cohort number `now`."""
    if noise is not None:
        if noise.plane != INFECTIONS:
            store(state.cohorts[noise.plane, g, now], line_in(noise.infectious[0, g]))


@inline
def goes_on(noise: Noise | None, unsettled: Mask) -> Mask:
    """Return the members whose step needs another turn. With noise, those are where the last one infected anyone."""
    if noise is None:
        return unsettled
    infected = noise.in_turn[0]
    noise.in_turn[0] = 0.0
    return infected > 0.0
