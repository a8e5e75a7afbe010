"""The flows of the infected who recover into a class."""

from kernels.parts.history import AHEAD, convolve, sum_older
from kernels.parts.immunity.arrays import Recoveries
from kernels.parts.linear import MEAN, SLOPE, Line, store_where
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
