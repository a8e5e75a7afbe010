"""The infected whose infection ends in a step."""

from typing import NamedTuple

from kernels.parts.history import AHEAD, convolve, sum_older
from kernels.parts.linear import MEAN, SLOPE, Line, store_where
from kernels.vectors.jit import helper, inline
from kernels.vectors.lanes import Mask
from kernels.vectors.packed import Indices, Packed


class Recoveries(NamedTuple):
    """The transitions by which the infected of one plane leave for one class, or one stock of the removed."""

    planes: Indices  # (recovery): of the cohorts
    transitions: Indices  # (recovery)
    lags: Indices  # (recovery): how many of its weights are in use
    weights: Packed  # (recovery, group, lag, 3)
    older: Packed  # (recovery, group, 2): scratch for the convolution from lag 1 on
    distant: Packed  # (recovery, group, AHEAD, 2): scratch for the part of that which is summed ahead


@inline
def sum_older_recoveries(recoveries: Recoveries, cohorts: Packed, n: int, now: int) -> None:
    """Set `recoveries.older` to the recoveries in step n of those in the cohorts before number `now`."""
    for i in range(len(recoveries.planes)):
        infected = cohorts[recoveries.planes[i]]
        weights, lags = recoveries.weights[i], recoveries.lags[i]
        sum_older(weights, lags, infected, now, n % AHEAD, recoveries.distant[i], recoveries.older[i])


@helper
def recover(recoveries: Recoveries, cohorts: Packed, flows: Packed, now: int, active: Mask) -> None:
    """Set each recovery's row of `flows` (transition, group, 2), by adding cohort `now` to `recoveries.older`."""
    for i in range(len(recoveries.planes)):
        infected = cohorts[recoveries.planes[i]]
        flow = flows[recoveries.transitions[i]]
        weights, older = recoveries.weights[i], recoveries.older[i]
        for g in range(flow.shape[0]):
            mean, slope = convolve(weights[g], 0, 1, infected[g], now, older[g, MEAN], older[g, SLOPE])
            store_where(active, flow[g], Line(mean, slope))
