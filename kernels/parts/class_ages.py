"""The people of each class of immunity, by their time in it.

That time is cut into cells, which widen with age, and each cell holds a cubic by its four Gauss nodes. The nodes count
those who would still be there if nobody waned. Waning is in the weights of the *tallies*, which turn the nodes into
people and flows. So the cost of a step does not grow with the length of the run.

A class whose exits are all Erlang needs no ages. It has a cell for each exit, whose nodes are that exit's phases.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kernels.parts.linear import Pair, infected_share
from kernels.vectors.jit import helper, inline
from kernels.vectors.lanes import Lanes, at_least, splat
from kernels.vectors.packed import Packed

Indices = NDArray[np.int64]
MEAN, SLOPE, EDGE = range(3)  # of a tally: its line across the step, and its value as the step starts


class Ages(NamedTuple):
    cells: Indices  # (class + 1): where each one's cells start
    tallies: Indices  # (class + 1): and its tallies
    powers: Indices  # (class): 3 if protection changes with age, and a tally is then also taken times P and P^2; or 1
    stay: NDArray[np.floating]  # (cell, 4, 4): what a step adds to a cell's nodes, from its own
    move: NDArray[np.floating]  # (cell, 4, 4): and to the next cell's
    enter: NDArray[np.floating]  # (class, 3, 4): the first cell's nodes, from entries' mean and slope, or at age 0
    in_phases: NDArray[np.bool_]  # (class)
    phases: Packed  # (group, cell, 4, 4): as `enter`, and then the chances of moving on by 0 to 3 phases in a step
    weights: Packed  # (group, entry, 3, 4): of a cell's nodes, by class, tally, power and cell
    newcomers: Packed  # (tally, group, power, 2, 2): of the mean and the slope of a step's own entries
    shape: Packed  # (group, cell, 4): P, the part of protection that changes with age, across a step
    start: Packed  # (group, cell, 4)
    nodes: Packed  # (group, cell, 4): room
    sums: Packed  # (tally, group, power, 3): room for the tallies of the nodes


@helper
def begin_ages(ages: Ages) -> None:
    for g in range(ages.nodes.shape[0]):
        for cell in range(ages.nodes.shape[1]):
            for i in range(4):
                ages.nodes[g, cell, i] = ages.start[g, cell, i]


@inline
def _dot(w: Packed, a: Lanes, b: Lanes, c: Lanes, d: Lanes) -> Lanes:
    return (w[0] * a + w[1] * b) + (w[2] * c + w[3] * d)


@helper
def take_tallies(ages: Ages) -> None:
    entry = 0
    for k in range(len(ages.powers)):
        first, cells = ages.cells[k], ages.cells[k + 1] - ages.cells[k]
        for tally in range(ages.tallies[k], ages.tallies[k + 1]):
            for power in range(ages.powers[k]):
                for g in range(ages.nodes.shape[0]):
                    mean = slope = edge = splat(0.0, ages.nodes)
                    for cell in range(cells):
                        own, w = ages.nodes[g, first + cell], ages.weights[g, entry + cell]
                        a, b, c, d = own[0], own[1], own[2], own[3]
                        mean, slope = mean + _dot(w[MEAN], a, b, c, d), slope + _dot(w[SLOPE], a, b, c, d)
                        edge += _dot(w[EDGE], a, b, c, d)
                    sums = ages.sums[tally, g, power]
                    sums[MEAN], sums[SLOPE], sums[EDGE] = mean, slope, edge
                entry += cells


@inline
def line_of(ages: Ages, tally: int, g: int, power: int, e0: Lanes, e1: Lanes) -> Pair:
    """A tally across the step, with the step's own entries, were nobody infected or vaccinated during it."""
    sums, w = ages.sums[tally, g, power], ages.newcomers[tally, g, power]
    return sums[MEAN] + w[MEAN, 0] * e0 + w[MEAN, 1] * e1, sums[SLOPE] + w[SLOPE, 0] * e0 + w[SLOPE, 1] * e1


@inline
def _row(w: NDArray[np.floating], cell: int, j: int, a: Lanes, b: Lanes, c: Lanes, d: Lanes) -> Lanes:
    return (w[cell, j, 0] * a + w[cell, j, 1] * b) + (w[cell, j, 2] * c + w[cell, j, 3] * d)


@inline
def grow_older(ages: Ages, k: int, g: int, hazard: Lanes, spared: Lanes, undosed: Lanes, e: Pair, lost: Lanes) -> None:
    """Take class k through a step at the hazard `hazard - spared * P`. `lost` people, from rounding, enter at age 0."""
    nodes, first, is_aged = ages.nodes[g], ages.cells[k], ages.powers[k] > 1
    kept = undosed * (1.0 - infected_share(at_least(hazard - spared * ages.shape[g, first, 0], 0.0)))
    e0, e1, w = kept * e[0], kept * e[1], ages.enter
    p, q = w[k, 0, 0] * e0 + w[k, 1, 0] * e1 + w[k, 2, 0] * lost, w[k, 0, 1] * e0 + w[k, 1, 1] * e1 + w[k, 2, 1] * lost
    r, s = w[k, 0, 2] * e0 + w[k, 1, 2] * e1 + w[k, 2, 2] * lost, w[k, 0, 3] * e0 + w[k, 1, 3] * e1 + w[k, 2, 3] * lost
    for cell in range(first, ages.cells[k + 1]):
        own = nodes[cell]
        for i in range(4 * is_aged):
            own[i] *= undosed * (1.0 - infected_share(at_least(hazard - spared * ages.shape[g, cell, i], 0.0)))
        scale = splat(1.0, own) if is_aged else kept
        a, b, c, d = own[0] * scale, own[1] * scale, own[2] * scale, own[3] * scale
        own[0], own[1] = a + (p + _row(ages.stay, cell, 0, a, b, c, d)), b + (q + _row(ages.stay, cell, 1, a, b, c, d))
        own[2], own[3] = c + (r + _row(ages.stay, cell, 2, a, b, c, d)), d + (s + _row(ages.stay, cell, 3, a, b, c, d))
        p, q = _row(ages.move, cell, 0, a, b, c, d), _row(ages.move, cell, 1, a, b, c, d)
        r, s = _row(ages.move, cell, 2, a, b, c, d), _row(ages.move, cell, 3, a, b, c, d)


@inline
def pass_phases(ages: Ages, k: int, g: int, hazard: Lanes, undosed: Lanes, e: Pair, lost: Lanes) -> None:
    """As `grow_older`, for a class in phases."""
    kept = undosed * (1.0 - infected_share(at_least(hazard, 0.0)))
    for cell in range(ages.cells[k], ages.cells[k + 1]):
        own, w = ages.nodes[g, cell], ages.phases[g, cell]
        a, b, c, d = own[0], own[1], own[2], own[3]
        own[0] = kept * (w[0, 0] * e[0] + w[1, 0] * e[1] + w[3, 0] * a) + w[2, 0] * lost
        own[1] = kept * (w[0, 1] * e[0] + w[1, 1] * e[1] + w[3, 1] * a + w[3, 0] * b)
        own[2] = kept * (w[0, 2] * e[0] + w[1, 2] * e[1] + w[3, 2] * a + w[3, 1] * b + w[3, 0] * c)
        own[3] = kept * (w[0, 3] * e[0] + w[1, 3] * e[1] + _dot(w[3], d, c, b, a))
