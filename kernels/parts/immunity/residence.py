"""The people of each class of immunity, by their time in it.

That time is cut into cells, which widen with it, and each cell holds a cubic by its four Gauss nodes. The nodes count
those who would still be there if nobody waned. Waning is in the weights of the sums that turn the nodes into people and
flows. So the cost of a step does not grow with the length of the run.

A class whose exits are all Erlang needs no such cells. It has one for each exit, whose nodes are that exit's phases.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kernels.parts.linear import EDGE, MEAN, SLOPE, Line, infected_share
from kernels.vectors.jit import helper, inline
from kernels.vectors.lanes import Lanes, at_least, splat
from kernels.vectors.packed import Indices, Packed

NODES = 4  # in a cell
AT_STEP_END = 2  # after MEAN and SLOPE, in `enter` and `phases`: the row for people who enter as the step ends
MOVED_ON = 3  # the last row of `phases`: the chances of moving on by 0 to 3 phases in a step
Nodes = tuple[Lanes, Lanes, Lanes, Lanes]


class Residence(NamedTuple):
    first_cell: Indices  # (class + 1): where each one's cells start
    first_sum: Indices  # (class + 1): where its weighted sums start
    powers: Indices  # (class): how many `moment`s of each sum are taken, which is 1 unless its protection fades
    stay: NDArray[np.floating]  # (cell, 4, 4): what a step adds to a cell's nodes, from those same nodes
    move: NDArray[np.floating]  # (cell, 4, 4): what it adds to the next cell's nodes
    enter: NDArray[np.floating]  # (class, 3, 4): what entries add to the first cell's nodes
    in_phases: NDArray[np.bool_]  # (class)
    phases: Packed  # (group, cell, 4, 4): the rows of `enter`, and then MOVED_ON
    weights: Packed  # (group, row, 3, 4): of a cell's nodes, with a row for each class, sum, power and cell in turn
    entry_weights: Packed  # (sum, group, power, 2, 2): of the mean and the slope of the step's entries
    protection: Packed  # (strain, group, cell, 4): p, as its mean over the times that a node's people pass in a step
    start: Packed  # (group, cell, 4): the nodes at time 0
    nodes: Packed  # (group, cell, 4): scratch
    spared: Packed  # (strain): scratch for fading times H, in the class and group that are being moved
    sums: Packed  # (sum, group, power, 3): scratch for the sums' lines, and their values as the step starts


@helper
def begin_residence(residence: Residence) -> None:
    for g in range(residence.nodes.shape[0]):
        for cell in range(residence.nodes.shape[1]):
            for i in range(NODES):
                residence.nodes[g, cell, i] = residence.start[g, cell, i]


@inline
def fades(residence: Residence, k: int) -> bool:
    """Say whether the protection of class k changes with the time in it."""
    return residence.powers[k] > 1


@inline
def first_moment(strain: int) -> int:
    """Return which moment of a sum is the one weighted by a strain's fading protection p. The plain sum is at 0."""
    return 1 + strain


@inline
def second_moment(strains: int, one: int, other: int) -> int:
    """Return which moment of a sum is the one weighted by the product of two strains' p, of so many `strains`."""
    later = max(one, other)
    return 1 + strains + later * (later + 1) // 2 + min(one, other)


@inline
def _nodes_in(cell: Packed) -> Nodes:
    return cell[0], cell[1], cell[2], cell[3]


@inline
def _dot(weights: Packed, nodes: Nodes) -> Lanes:
    return (weights[0] * nodes[0] + weights[1] * nodes[1]) + (weights[2] * nodes[2] + weights[3] * nodes[3])


@helper
def take_sums(residence: Residence) -> None:
    """Set `residence.sums` to every weighted sum in (7), of the people who are in each class k as the step starts."""
    first_row = 0
    for k in range(len(residence.powers)):
        first_cell = residence.first_cell[k]
        cells = residence.first_cell[k + 1] - first_cell
        for number in range(residence.first_sum[k], residence.first_sum[k + 1]):
            for moment in range(residence.powers[k]):
                sums = residence.sums[number]
                for cell in range(cells):
                    for g in range(sums.shape[0]):
                        nodes = _nodes_in(residence.nodes[g, first_cell + cell])
                        weights, total = residence.weights[g, first_row + cell], sums[g, moment]
                        for i in range(EDGE + 1):
                            part = _dot(weights[i], nodes)
                            total[i] = total[i] + part if cell > 0 else part
                first_row += cells


@inline
def sum_with_entries(residence: Residence, number: int, g: int, moment: int, entries: Line) -> Line:
    """Return a moment of sum `number` in (7), in group g, with the step's entries, were nobody infected or dosed."""
    total = residence.sums[number, g, moment]
    weights = residence.entry_weights[number, g, moment]
    mean = total[MEAN] + weights[MEAN, MEAN] * entries.mean + weights[MEAN, SLOPE] * entries.slope
    slope = total[SLOPE] + weights[SLOPE, MEAN] * entries.mean + weights[SLOPE, SLOPE] * entries.slope
    return Line(mean, slope)


@inline
def _kept(hazard: Lanes, undosed: Lanes) -> Lanes:
    """Return the share of people who are neither infected nor dosed in a step."""
    return undosed * (1.0 - infected_share(at_least(hazard, 0.0)))


@inline
def _met_at(residence: Residence, strains: int, hazard: Lanes, g: int, cell: int, node: int) -> Lanes:
    """Return the hazard met at one node in group g: `hazard`, less what fading protection spares of each strain's."""
    for strain in range(strains):
        hazard = hazard - residence.spared[strain] * residence.protection[strain, g, cell, node]
    return hazard


@inline
def _entering(enter: NDArray[np.floating], k: int, i: int, entries: Line, shortfall: Lanes) -> Lanes:
    """Return what node i of class k's first cell gains from a step's entries, and from a `shortfall` at its end."""
    return enter[k, MEAN, i] * entries.mean + enter[k, SLOPE, i] * entries.slope + enter[k, AT_STEP_END, i] * shortfall


@inline
def _row(matrix: NDArray[np.floating], cell: int, i: int, nodes: Nodes) -> Lanes:
    """Return row i of one cell's matrix, from `matrix` (cell, 4, 4), times that cell's nodes."""
    first_half = matrix[cell, i, 0] * nodes[0] + matrix[cell, i, 1] * nodes[1]
    second_half = matrix[cell, i, 2] * nodes[2] + matrix[cell, i, 3] * nodes[3]
    return first_half + second_half


@inline
def pass_cells(
    residence: Residence, strains: int, k: int, g: int, hazard: Lanes, undosed: Lanes, entries: Line, shortfall: Lanes
) -> None:
    """Take the nodes of class k in group g through a step, by (13). The share `undosed` gets no dose in it.

    Their people meet `hazard`, less what fading protection spares them. The nodes' `shortfall` enters as the step ends.
    """
    first_cell = residence.first_cell[k]
    enter, stay, move = residence.enter, residence.stay, residence.move
    kept = _kept(_met_at(residence, strains, hazard, g, first_cell, 0), undosed)
    entries = Line(kept * entries.mean, kept * entries.slope)
    arriving = (
        _entering(enter, k, 0, entries, shortfall),
        _entering(enter, k, 1, entries, shortfall),
        _entering(enter, k, 2, entries, shortfall),
        _entering(enter, k, 3, entries, shortfall),
    )
    for cell in range(first_cell, residence.first_cell[k + 1]):
        held = residence.nodes[g, cell]
        scale = kept
        if fades(residence, k):
            scale = splat(1.0, held)
            for i in range(NODES):
                held[i] *= _kept(_met_at(residence, strains, hazard, g, cell, i), undosed)
        nodes = held[0] * scale, held[1] * scale, held[2] * scale, held[3] * scale
        held[0] = nodes[0] + (arriving[0] + _row(stay, cell, 0, nodes))
        held[1] = nodes[1] + (arriving[1] + _row(stay, cell, 1, nodes))
        held[2] = nodes[2] + (arriving[2] + _row(stay, cell, 2, nodes))
        held[3] = nodes[3] + (arriving[3] + _row(stay, cell, 3, nodes))
        arriving = (
            _row(move, cell, 0, nodes),
            _row(move, cell, 1, nodes),
            _row(move, cell, 2, nodes),
            _row(move, cell, 3, nodes),
        )


@inline
def pass_phases(residence: Residence, k: int, g: int, kept: Lanes, entries: Line, shortfall: Lanes) -> None:
    """Take the phases of class k in group g through a step, by (13). Infection and doses leave the share `kept`.

    `shortfall` is people whom the phases lack, who enter as the step ends.
    """
    for cell in range(residence.first_cell[k], residence.first_cell[k + 1]):
        held, rows = residence.nodes[g, cell], residence.phases[g, cell]
        by_mean, by_slope, moved = rows[MEAN], rows[SLOPE], rows[MOVED_ON]
        a, b, c, d = _nodes_in(held)
        first = by_mean[0] * entries.mean + by_slope[0] * entries.slope + moved[0] * a
        second = by_mean[1] * entries.mean + by_slope[1] * entries.slope + moved[1] * a + moved[0] * b
        third = by_mean[2] * entries.mean + by_slope[2] * entries.slope + moved[2] * a + moved[1] * b + moved[0] * c
        fourth = by_mean[3] * entries.mean + by_slope[3] * entries.slope + _dot(moved, (d, c, b, a))
        held[0] = kept * first + rows[AT_STEP_END, 0] * shortfall
        held[1] = kept * second
        held[2] = kept * third
        held[3] = kept * fourth
