"""Who enters a class: the infected who recover into it, and the sum of all the flows that lead there."""

from kernels.parts.history import AHEAD, convolve, sum_older
from kernels.parts.immunity.arrays import Classes, Recoveries
from kernels.parts.linear import MEAN, SLOPE, Line, line_in, no_line, plus, store, store_where
from kernels.vectors.jit import helper, inline
from kernels.vectors.lanes import Mask
from kernels.vectors.packed import Packed


@inline
def sum_older_recoveries(recoveries: Recoveries, cohorts: Packed, n: int, now: int) -> None:
    """Sum the recoveries in step n of those who were infected in earlier steps."""
    for i in range(len(recoveries.layers)):
        infected = cohorts[recoveries.layers[i]]
        weights, lags = recoveries.weights[i], recoveries.lags[i]
        sum_older(weights, lags, infected, now, n % AHEAD, recoveries.distant[i], recoveries.older[i])


@helper
def recover(recoveries: Recoveries, cohorts: Packed, flows: Packed, now: int, active: Mask) -> None:
    """Set the flow of each recovery, by adding those of the step's cohort to the older ones."""
    for i in range(len(recoveries.layers)):
        infected = cohorts[recoveries.layers[i]]
        flow = flows[recoveries.transitions[i]]
        weights, older = recoveries.weights[i], recoveries.older[i]
        for g in range(flow.shape[0]):
            mean, slope = convolve(weights[g], 0, 1, infected[g], now, older[g, MEAN], older[g, SLOPE])
            store_where(active, flow[g], Line(mean, slope))


@inline
def add_up_entries(classes: Classes, flows: Packed, k: int, entries: Packed) -> None:
    """Set entries (group, 2) to E in (6): the sum of the flows into class k."""
    first, last = classes.first_inflow[k], classes.first_inflow[k + 1]
    for g in range(entries.shape[0]):
        store(entries[g], line_in(flows[first, g]) if first < last else no_line(entries))
    for transition in range(first + 1, last):
        flow = flows[transition]
        for g in range(entries.shape[0]):
            store(entries[g], plus(line_in(entries[g]), line_in(flow[g])))
