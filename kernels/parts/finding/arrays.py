"""The arrays of the ways of being found. Shapes leave out the leading bundle axis.

A *row* is one way's chance of finding the people of one kind of cohort, in one group or in all that share it.
A *kind* of cohort is those of one strain who are infected as time passes, or else the cases of day 0.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kernels.vectors.packed import Indices, Packed


class Screens(NamedTuple):
    """The regular tests. A *screen* is a row of those."""

    ways: Indices  # (screen)
    rows: Indices  # (screen)
    lags: Indices  # (screen): within which a test can be positive
    sensitivity: Packed  # (screen, lag, 4)
    per_step: Packed  # (screen): each person's tests in a step
    every: Packed  # (screen, lag, 4): the time between tests, as a fixed delay
    delay: Packed  # (screen, lag, 4): likewise, from a positive test to being found
    positive: Packed  # (screen, slot, lag, 4): scratch for the share of those who test now who are or were positive
    first_positive: Packed  # (screen, slot, lag, 4): scratch for the density of the first positive


class Tracing(NamedTuple):
    """The last of the ways. The arrays from `first_found` on are scratch, and a slot holds one of the latest steps."""

    rows: Indices  # (strain, group)
    starts_it: NDArray[np.bool_]  # (way): whether it is among `of`
    window: Packed  # (lag, 4): 1 for the contacts who were infected within it
    delay: Packed  # (lag, 4): as a fixed delay
    capacity: Packed  # (1): in index cases a step
    lags: Packed  # (slot): at how many an infector counts, if it is found so many steps after it has infected
    first_found: Packed  # (kind, group, lag, 4): g, the density of being first found by any of `of`
    reached: Packed  # (2): the strength times what the capacity allows, at the step's points
    transmitted: Packed  # (slot, term, group, lag, 4): a line of j A M / N for each point of the infectors' cohort
    factors: Packed  # (slot, term, channel, 2): b u
    shares: Packed  # (slot, strain, group, 4): what the mean and the slope of a hazard are of all, at each point
    pressure: Packed  # (2, term, group, 2): F / N of those who are first found at each point of this step
    weighted: Packed  # (group, 2)
    hazard: Packed  # (padded group, 2)
    named: Packed  # (strain, group, slot, lag, 4): the density of a contact's infector being found


class Finding(NamedTuple):
    """The arrays from `strength_now` on are scratch."""

    early_steps: int  # that are taken before time 0
    strength: Packed  # (early step + step, way, 2): c, but for any trigger
    switches: Indices  # (way): its trigger, or -1
    share: Packed  # (way, group)
    lowering: Packed  # (way, group): that share times 1 less its factor
    rows: Indices  # (kind, way, group)
    lags: Indices  # (way): within which it finds people
    found_planes: Indices  # (way): of the cohorts, in which it counts them
    planes: Indices  # of the cohorts: those that together hold all the infected
    plane_kinds: Indices  # of each of those
    term_kinds: Indices  # (term)
    spread: NDArray[np.float64]  # (term): 1, or 0 for the cases of day 0
    isolating_ways: Indices  # (row): of each of the first rows, which are those of isolation
    symptoms: Packed  # (row, lag, 4): f, for those rows
    screens: Screens
    tracing: Tracing | None
    outputs: Indices  # (step + 1): the number of the output time at each edge, or -1
    edge_weights: Packed  # (time, term, group, cell, 2): of A
    kept: Packed  # (time, term, group): filled in with the integral of A M, over the step's length
    is_read: NDArray[np.bool_]  # (1): whether anything reads that
    strength_now: Packed  # (way, 2): at the step's points
    density: Packed  # (row, lag, 4): of being found, for a share of 1
    found: Packed  # (row, lag, 4): G, its integral so far
    found_by_end: Packed  # (row, lag, 2): the same as the step ends, for each point of the cohort
    mean_factor: Packed  # (lag, 4): M
    square: Packed  # (4)
    newest: Packed  # (term, group, 4): A M at lag 0
