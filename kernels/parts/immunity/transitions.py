"""Who moves into and between the classes in a step: equations (10) to (12) of docs/method.md."""

from kernels.parts.immunity.arrays import CHANGED, GIVEN, Immunity, add_up_entries
from kernels.parts.immunity.infection import uninfected_sum
from kernels.parts.immunity.residence import fades, sum_with_entries
from kernels.parts.linear import EDGE, MEAN, Line, line_in, store_where, times
from kernels.parts.state import State, record_if_read
from kernels.parts.strains import strain_at
from kernels.vectors.jit import inline
from kernels.vectors.lanes import Mask
from kernels.vectors.packed import Packed


@inline
def wane(immunity: Immunity, k: int, exit_: int, n: int, active: Mask) -> None:
    """Set the flow of one exit from class k in step n, by (10), once `begin_class` has filled in the scratch."""
    flow = immunity.scratch.flows[immunity.exits.transitions[exit_]]
    number = immunity.exits.sums[exit_]
    lines = immunity.scratch.of_class
    if fades(immunity.residence, k):
        for g in range(flow.shape[0]):
            uninfected = uninfected_sum(immunity, k, number, g, n)
            store_where(active, flow[g], times(uninfected, line_in(lines.undosed[g])))
    else:
        for g in range(flow.shape[0]):
            whole = sum_with_entries(immunity.residence, number, g, 0, line_in(lines.entries[g]))
            store_where(active, flow[g], times(whole, line_in(lines.staying[g])))


@inline
def give_doses(immunity: Immunity, dose: int, n: int, active: Mask) -> None:
    """Set by (11) the flow of one campaign out of the current class in step n, and note how far that flow changed."""
    doses, scratch = immunity.doses, immunity.scratch
    flow = scratch.flows[doses.transitions[dose]]
    changed, given = scratch.doses[CHANGED], scratch.doses[GIVEN]
    for g in range(flow.shape[0]):
        share = doses.shares[doses.share_rows[dose, g], n]
        mean, end = scratch.of_class.undosed[g, MEAN], scratch.of_class.undosed[g, EDGE]
        fall = Line(share * (1.0 - end), share * 3.0 * ((mean - 1.0) + (mean - end)))  # of D, which starts at 1
        dosed = times(fall, line_in(scratch.of_class.people[g]))
        changed += abs(dosed.mean - flow[g, MEAN])
        given += abs(dosed.mean)
        store_where(active, flow[g], dosed)
    scratch.doses[CHANGED], scratch.doses[GIVEN] = changed, given


@inline
def _take_away(gain: Packed, flow: Packed) -> None:
    for g in range(gain.shape[0]):
        gain[g] -= flow[g, MEAN]


@inline
def count_class(immunity: Immunity, state: State, k: int, row: int, n: int, now: int) -> None:
    """Record class k's entries and infected as cohort `now`, and its size after step n, by (12).

    Its size so far is in `row` of the stocks. `scratch.shortfall` is set to how far its nodes fall short of that.
    """
    classes, scratch = immunity.classes, immunity.scratch
    sizes = state.stocks[classes.stock_planes[k]]
    gain, shortfall = scratch.gain, scratch.shortfall
    add_up_entries(classes, scratch.flows, k, scratch.of_class.entries)
    record_if_read(state, classes.entry_planes[k], now, scratch.of_class.entries)
    for g in range(gain.shape[0]):
        gain[g] = scratch.of_class.entries[g, MEAN]
        shortfall[g] = sizes[row, g]
    for stratum in range(classes.first_stratum[k], classes.first_stratum[k + 1]):
        infected = scratch.of_strata.infected[stratum]
        record_if_read(state, immunity.strata.planes[stratum], now, infected)
        people = immunity.residence.sums[immunity.strata.sums[stratum]]
        _take_away(gain, infected)
        if strain_at(immunity.strains, immunity.strata.strains, stratum) == 0:
            for g in range(gain.shape[0]):
                shortfall[g] -= people[g, 0, EDGE]
    for exit_ in range(classes.first_exit[k], classes.first_exit[k + 1]):
        _take_away(gain, scratch.flows[immunity.exits.transitions[exit_]])
    for dose in range(classes.first_dose[k], classes.first_dose[k + 1]):
        _take_away(gain, scratch.flows[immunity.doses.transitions[dose]])
    for g in range(gain.shape[0]):
        sizes[n + 1, g] = sizes[row, g] + gain[g]
