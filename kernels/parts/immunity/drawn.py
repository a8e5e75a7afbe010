"""What the classes of immunity do differently when infections are drawn. Without noise, each function does nothing."""

from kernels.parts.immunity.arrays import Classes, Immunity
from kernels.parts.immunity.residence import NODES
from kernels.parts.linear import EDGE, MEAN, line_in, reciprocal, store
from kernels.parts.noise import Noise, draw_among_strata, expect
from kernels.parts.state import State
from kernels.parts.strains import count_of
from kernels.vectors.jit import helper, inline
from kernels.vectors.lanes import Lanes, Mask, at_least, splat, where
from kernels.vectors.packed import Packed

_NOBODY = 1e-9


@inline
def match_sizes(noise: Noise | None, immunity: Immunity, state: State, n: int) -> None:
    """Scale each class's nodes and sums to its size at step n, which lost drawn infections and not expected ones."""
    if noise is None:
        return
    residence, classes = immunity.residence, immunity.classes
    for k in range(len(classes.stock_planes)):
        for g in range(residence.nodes.shape[0]):
            in_nodes = splat(0.0, residence.nodes)
            for stratum in range(classes.first_stratum[k], classes.first_stratum[k + 1]):
                if immunity.strata.strains[stratum] == 0:
                    in_nodes += residence.sums[immunity.strata.sums[stratum], g, 0, EDGE]
            size = at_least(state.stocks[classes.stock_planes[k], n, g], 0.0)
            ratio = where(in_nodes > _NOBODY, size / in_nodes, 1.0)
            for cell in range(residence.first_cell[k], residence.first_cell[k + 1]):
                for i in range(NODES):
                    residence.nodes[g, cell, i] *= ratio
            for number in range(residence.first_sum[k], residence.first_sum[k + 1]):
                for power in range(residence.powers[k]):
                    for i in range(EDGE + 1):
                        residence.sums[number, g, power, i] *= ratio


@inline
def _size_without_infections(immunity: Immunity, stocks: Packed, row: int, k: int, g: int) -> Lanes:
    """Return the size that class k would end the step with in group g, from `row` of the stocks, without infection."""
    classes, flows = immunity.classes, immunity.scratch.flows
    size = stocks[classes.stock_planes[k], row, g]
    for transition in range(classes.first_inflow[k], classes.first_inflow[k + 1]):
        size += flows[transition, g, MEAN]
    for exit_ in range(classes.first_exit[k], classes.first_exit[k + 1]):
        size -= flows[immunity.exits.transitions[exit_], g, MEAN]
    for dose in range(classes.first_dose[k], classes.first_dose[k + 1]):
        size -= flows[immunity.doses.transitions[dose], g, MEAN]
    return size


@inline
def _expect_in_class(noise: Noise, immunity: Immunity, size: Lanes, k: int, strain: int, g: int, active: Mask) -> None:
    """Have a strain's strata `expect` infections in class k and group g, among the `size` that other strains leave."""
    strains, lines = immunity.strata.strains, immunity.scratch.of_strata
    strata = range(immunity.classes.first_stratum[k], immunity.classes.first_stratum[k + 1])
    in_strata = splat(0.0, size)
    left = expected_left = size
    for stratum in strata:
        if strains[stratum] == strain:
            in_strata += lines.people[stratum, g]
        else:
            left -= noise.drawn[stratum, g, MEAN]
            expected_left -= noise.expected[stratum, g, MEAN]
    for stratum in strata:
        if strains[stratum] == strain:
            people = left * lines.people[stratum, g] * reciprocal(in_strata)
            expected_people = expected_left * lines.people[stratum, g] * reciprocal(in_strata)
            expect(noise, stratum, g, people, expected_people, line_in(lines.infectious[stratum, g]), active)


@helper
def draw_strata(
    noise: Noise | None, immunity: Immunity, stocks: Packed, row: int, n: int, turn: int, active: Mask
) -> None:
    """Replace each stratum's expected infections in step n by drawn ones. Class sizes are in `row` of the stocks."""
    if noise is None:
        return
    classes, strata, lines = immunity.classes, immunity.strata, immunity.scratch.of_strata
    for g in range(lines.people.shape[1]):
        for strain in range(count_of(immunity.strains)):
            for k in range(len(classes.stock_planes)):
                _expect_in_class(
                    noise, immunity, _size_without_infections(immunity, stocks, row, k, g), k, strain, g, active
                )
            draw_among_strata(noise, strata.strains, strain, g, n, turn)
        for stratum in range(len(strata.planes)):
            store(lines.infected[stratum, g], line_in(noise.drawn[stratum, g]))
            store(lines.infectious[stratum, g], line_in(noise.infectious[stratum, g]))


@inline
def share_overdrafts(noise: Noise | None, classes: Classes, stocks: Packed, n: int) -> None:
    """Raise any class that is below 0 as step n starts to 0, at the cost of the others.

    That happens where a later turn lessens a flow into a class whose people had all been drawn.
    """
    if noise is None:
        return
    for g in range(stocks.shape[2]):
        total = positive = splat(0.0, stocks)
        for plane in classes.stock_planes:
            total += stocks[plane, n, g]
            positive += at_least(stocks[plane, n, g], 0.0)
        kept = where(positive > total, at_least(total, 0.0) * reciprocal(positive), 1.0)
        for plane in classes.stock_planes:
            stocks[plane, n, g] = at_least(stocks[plane, n, g], 0.0) * kept
