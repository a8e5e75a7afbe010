"""The multi-stage SIkR model (Peterson and Adhikari, section 2.5), stepped by the classical Runge-Kutta method."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kernels.parts.doses import unprotected_at
from kernels.parts.problem import Problem, begin_run, begin_step, mark_diverged, record
from kernels.parts.start import susceptible
from kernels.parts.state import State, Work
from kernels.published.pointwise import copy, force, set_pressure, set_susceptible
from kernels.vectors.jit import helper, kernel
from kernels.vectors.lanes import Mask, every_lane
from kernels.vectors.packed import Packed
from kernels.vectors.processor import flush_subnormals, restore
from kernels.vectors.records import bundle

_NODES = (0.0, 0.5, 0.5, 1.0, 0.0)  # the fifth is padding, so that the last slope needs no special case
_WEIGHTS = (1 / 6, 1 / 3, 1 / 3, 1 / 6)
_CURRENT, _TRIAL, _SUMMED = range(3)  # the rows of `Chain.people`


class Chain(NamedTuple):
    """The people in a chain of stages, and the scratch for one Runge-Kutta step."""

    rate: float  # of leaving each stage: 1 / its width
    infectiousness: Packed  # (term, group, stage), per person
    edges: NDArray[np.int64]  # the steps at whose start `at_outputs` is filled
    at_outputs: Packed  # (time, group, stage): people in each stage; the first time is given
    people: Packed  # (3, group, stage): the state, a trial state, and the state being summed
    flows: Packed  # (group, 4): infections per step at each trial state
    left: Packed  # (group): the susceptible at a trial state, were nobody vaccinated during the step


@helper
def advance(problem: Problem, state: State, work: Work, chain: Chain, n: int, active: Mask) -> None:
    """Take step n by four Runge-Kutta trials i, and mark the members in whom it infects more than are susceptible."""
    groups, stages = chain.people.shape[1], chain.people.shape[2]
    step = problem.clock.step
    for i in range(4):
        people = chain.people[_TRIAL if i else _CURRENT]
        x = 2 * _NODES[i] - 1
        for g in range(groups):
            chain.left[g] = susceptible(problem.start, state, n, g) - _NODES[i] * chain.flows[g, max(i - 1, 0)]
            set_susceptible(work, g, chain.left[g])
            set_pressure(work, g, chain.infectiousness, people[g])
        force(problem, state, work, n, x, active)
        for g in range(groups):
            flow = chain.flows[g, i] = step * chain.left[g] * work.hazard[g, 0]
            arriving = flow * unprotected_at(problem.doses, n, g, x, flow)
            for stage in range(stages):
                leaving = step * chain.rate * people[g, stage]
                total = chain.people[_SUMMED if i else _CURRENT, g, stage] + _WEIGHTS[i] * (arriving - leaving)
                chain.people[_TRIAL, g, stage] = chain.people[_CURRENT, g, stage] + _NODES[i + 1] * (arriving - leaving)
                chain.people[_SUMMED if i < 3 else _CURRENT, g, stage] = total
                arriving = leaving
    for g in range(groups):
        flows = chain.flows[g]
        j0 = (flows[0] + 2.0 * (flows[1] + flows[2]) + flows[3]) * (1 / 6)
        j1 = 0.5 * (flows[3] - flows[0])
        record(problem, state, work, n, g, j0, j1)
        mark_diverged(problem, work.cohort[g, 0] > susceptible(problem.start, state, n, g))


@kernel
def solve(problems: Problem, states: State, works: Work, chains: Chain, first: int, bundles: int) -> None:
    """Solve so many `bundles` from `first` on, and keep their stages' people at each output in `chains.at_outputs`."""
    setting = flush_subnormals()
    for i in range(bundles):
        problem, state, work = bundle(problems, first + i), bundle(states, i), bundle(works, i)
        chain = bundle(chains, i)
        begin_run(problem, state, work)
        copy(chain.at_outputs[0], chain.people[_CURRENT])
        for time in range(1, len(chain.edges)):
            for n in range(chain.edges[time - 1], chain.edges[time]):
                begin_step(problem, state, work, n)
                advance(problem, state, work, chain, n, every_lane(work.hazard))
            copy(chain.people[_CURRENT], chain.at_outputs[time])
    restore(setting)
