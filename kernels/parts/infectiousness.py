"""How infectious the past cohorts are. A(t, tau) is a sum of terms, each with a factor in time."""

from typing import NamedTuple

from kernels.parts.history import AHEAD, convolve, sum_older
from kernels.parts.state import State, Work
from kernels.vectors.jit import inline
from kernels.vectors.lanes import splat
from kernels.vectors.packed import Indices, Packed


class Infectiousness(NamedTuple):
    weights: Packed  # (step, term, group, lag, ...), in the form that the scheme takes
    lags: Indices  # (term): how many are in use
    planes: Indices  # (term): the cohorts that it weighs
    varying: bool  # whether the weights differ from step to step


@inline
def sum_history(infectiousness: Infectiousness, state: State, work: Work, n: int, now: int) -> None:
    """Set `work.older` to each term's F from lag 1 on, for step n, whose cohort will be number `now`."""
    for term in range(len(infectiousness.lags)):
        weights, lags = infectiousness.weights[n, term], infectiousness.lags[term]
        cohorts = state.cohorts[infectiousness.planes[term]]
        older = work.older[term]
        if infectiousness.varying:
            zero = splat(0.0, older)
            for g in range(cohorts.shape[0]):
                older[g, 0], older[g, 1] = convolve(weights[g], 1, lags, cohorts[g], now, zero, zero)
        else:
            sum_older(weights, lags, cohorts, now, n % AHEAD, work.distant[term], older)
