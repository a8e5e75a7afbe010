"""Ageing and deaths on the general path: half a step of (18) before the rest of a step, and half after it."""

from kernels.parts.demography import Demography, prepare_half_step, through_half_step
from kernels.parts.immunity.arrays import Immunity
from kernels.parts.immunity.residence import NODES
from kernels.parts.linear import MEAN, SLOPE
from kernels.parts.state import State
from kernels.vectors.jit import helper, inline
from kernels.vectors.lanes import splat
from kernels.vectors.packed import Packed

FIRST_HALF, SECOND_HALF = -1.0, 1.0


@inline
def row_of_sizes(demography: Demography | None, n: int) -> int:
    """Return the row of the stocks with the class sizes that step n starts from. Ageing moves them to row n + 1."""
    if demography is None:
        return n
    return n + 1


@inline
def _age_cell(demography: Demography, nodes: Packed, cell: int) -> None:
    """Age one cell of `nodes` (group, cell, 4) by half a step, from the youngest group up."""
    a = b = c = d = splat(0.0, nodes)  # those who arrive at each of its nodes
    for g in range(nodes.shape[0]):
        held = nodes[g, cell]
        _, held[0], a = through_half_step(demography, g, held[0], a)
        _, held[1], b = through_half_step(demography, g, held[1], b)
        _, held[2], c = through_half_step(demography, g, held[2], c)
        _, held[NODES - 1], d = through_half_step(demography, g, held[NODES - 1], d)


@helper
def age_classes(demography: Demography | None, immunity: Immunity, state: State, n: int, half: float) -> None:
    """Age every class's size and nodes by FIRST_HALF or SECOND_HALF of step n. People keep their time in a class."""
    if demography is None:
        return
    prepare_half_step(demography, half)
    for plane in immunity.classes.stock_planes:
        before, after = state.stocks[plane, n if half == FIRST_HALF else n + 1], state.stocks[plane, n + 1]
        arriving = splat(0.0, before)
        for g in range(before.shape[0]):
            mean, after[g], arriving = through_half_step(demography, g, before[g], arriving)
            # This line gives the deaths of both halves, each at its own rate.
            demography.exposed[g, MEAN] += 0.5 * mean
            demography.exposed[g, SLOPE] += (0.75 * half) * mean
    for cell in range(immunity.residence.nodes.shape[1]):
        _age_cell(demography, immunity.residence.nodes, cell)
