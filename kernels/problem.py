"""What every scheme is given, and what it fills in. Shapes leave out the leading block axis.

Transmission is a sum over terms j (parts of the infectiousness) and channels c (parts of the contact matrix):

    force_g(t) = imports(t) + gain_g * sum of factors_jc(t) * contacts_cgh / N_h(t) * (A_jh * incidence_h)(t)

A last axis of length 2 holds a mean and a slope across the step.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kernels.history import AHEAD
from kernels.linear import padded
from kernels.packed import Packed, zeros

ROUNDS = 200  # the most iterations of an implicit step


class Problem(NamedTuple):
    step: float
    past: int  # the number of cohorts before time 0
    varying: bool  # whether the weights differ from step to step
    tolerance: float  # of the iteration within a step
    population: Packed  # (group)
    gain: Packed  # (group): b times susceptibility
    contacts: Packed  # (channel, group, group)
    factors: Packed  # (step, term, channel, 2)
    weights: Packed  # (step, term, group, lag, ...): the infectiousness, in the scheme's own form
    lags: NDArray[np.int64]  # (term): how many of each term's lags are in use
    imports: Packed  # (step, 2), as a force
    shield: Packed  # (schedule, step, 2): the share that vaccination leaves susceptible; no schedules without it
    schedule: NDArray[np.int64]  # (group): the shield that each group follows
    leaving: Packed  # (group, lag, 3): net flow into stages that do not mix, by infection age; no lags without them
    mass: Packed  # (step, group, 2): the integral of A, when b(t) follows a given R(t); no steps otherwise


class State(NamedTuple):
    cohorts: Packed  # (group, past + step, 2): infections in each step
    escaped: Packed  # (step + 1, group): those who would be susceptible but for vaccination
    absent: Packed  # (step + 1, group): people who do not mix; one row if there are none
    diverged: Packed  # (1): 1 where an iteration failed


class Triggers(NamedTuple):
    """Measures that a series switches. The series is `offset` + a filter of the cohorts + a running total."""

    steps_per_day: int
    is_import: NDArray[np.bool_]  # (measure)
    applies: NDArray[np.bool_]  # (measure, term, channel)
    effect: Packed  # (step, measure, 2): the factor, or the imported force, when fully on
    weights: Packed  # (measure, group, cell, 2)
    accrual: Packed  # (measure, group): what each infection since time 0 adds for good
    of_susceptible: Packed  # (measure): the weight of the susceptible
    shield: Packed  # (day + 1, group): the shield on each whole day
    offset: Packed  # (measure)
    above: Packed  # (measure)
    below: Packed  # (measure)
    ramp: Packed  # (measure), in steps
    accrued: Packed  # (measure)
    on: Packed  # (step + 1, measure): filled in, 0 or 1, just after each edge
    level: Packed  # (step + 1, measure): filled in, as `on` but faded by the ramp


@lru_cache(maxsize=16)
def no_triggers(members: int) -> Triggers:
    flags, (_, one, two, three, four) = np.zeros(0, bool), (zeros(members, *[0] * rank) for rank in range(5))
    applies = np.zeros((0, 0, 0), bool)
    return Triggers(1, flags, applies, three, four, two, one, two, one, one, one, one, one, two, two)


class Mixing(NamedTuple):
    """The matrices of the current step, and room to apply them."""

    factors: Packed  # (term, channel, 2)
    matrix: Packed  # (term, 2, padded group, group): gain times contacts
    imports: Packed  # (2)
    fade: Packed  # (measure, 2): how far each triggered measure is on
    older: Packed  # (term + 1, group, 2): sums over earlier steps; the last row is for `leaving`
    distant: Packed  # (term + 1, group, AHEAD, 2): the part of them that is summed for several steps at once
    pressure: Packed  # (term, group, 2)
    pair: Packed  # (group, 2)
    inverse: Packed  # (group, 2): 1 / N
    hazard: Packed  # (padded group, 2)
    escaping: Packed  # (group, 2): the step's infections, were nobody vaccinated


def mixing_for(members: int, groups: int, terms: int, channels: int, measures: int) -> Mixing:
    rows = padded(groups)
    shapes = [(terms, channels, 2), (terms, 2, rows, groups), (2,), (measures, 2), (terms + 1, groups, 2)]
    shapes += [(terms + 1, groups, AHEAD, 2), (terms, groups, 2), (groups, 2), (groups, 2), (rows, 2), (groups, 2)]
    return Mixing(*(zeros(members, *shape) for shape in shapes))
