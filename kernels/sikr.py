"""The multi-stage SIkR model (Peterson and Adhikari, section 2.5), stepped by the classical Runge-Kutta method."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kernels.jit import helper, kernel
from kernels.lanes import splat, where
from kernels.linear import NEGLIGIBLE
from kernels.mixing import prepare, record, shield_at
from kernels.packed import Packed, block
from kernels.pointwise import copy, force
from kernels.problem import Mixing, Problem, State, Triggers
from kernels.spectrum import Perron

_NODES, _WEIGHTS = (0.0, 0.5, 0.5, 1.0, 0.0), (1 / 6, 1 / 3, 1 / 3, 1 / 6)


class Chain(NamedTuple):
    rate: float  # of leaving each stage: 1 / its width
    infectiousness: Packed  # (term, group, stage), per person
    edges: NDArray[np.int64]  # the steps at whose start `kept` is filled
    kept: Packed  # (time, group, stage): people in each stage; the first time is given
    room: Packed  # (3, group, stage): the state, a trial state, and the state being summed
    flows: Packed  # (group, 4): infections per step at each trial state


@helper
def _advance(p: Problem, s: State, w: Mixing, e: Perron, c: Chain, n: int) -> None:
    groups, stages = c.room.shape[1], c.room.shape[2]
    for i in range(4):
        people, x = c.room[1 if i else 0], 2 * _NODES[i] - 1
        for g in range(groups):
            w.escaping[g, 0] = s.escaped[n, g] - _NODES[i] * c.flows[g, max(i - 1, 0)]
            for j in range(p.lags.size):
                pressure = splat(0.0)
                for k in range(stages):
                    pressure += c.infectiousness[j, g, k] * people[g, k]
                w.pressure[j, g, 0] = pressure
        force(p, s, w, e, n, x, splat(0.0) == 0.0)
        for g in range(groups):
            c.flows[g, i] = p.step * w.escaping[g, 0] * w.hazard[g, 0]
            arriving = c.flows[g, i] * shield_at(p, g, n, x)
            for k in range(stages):
                leaving = p.step * c.rate * people[g, k]
                total = c.room[2 if i else 0, g, k] + _WEIGHTS[i] * (arriving - leaving)
                c.room[1, g, k] = c.room[0, g, k] + _NODES[i + 1] * (arriving - leaving)
                c.room[2 if i < 3 else 0, g, k] = where(abs(total) < NEGLIGIBLE, 0.0, total)
                arriving = leaving
    for g in range(groups):
        f = c.flows[g]
        record(p, s, n, g, (f[0] + 2.0 * (f[1] + f[2]) + f[3]) * (1 / 6), 0.5 * (f[3] - f[0]))
        s.diverged[0] = where(s.escaped[n + 1, g] < 0.0, 1.0, s.diverged[0])


@kernel
def solve(problem: Problem, triggers: Triggers, state: State, mixing: Mixing, perron: Perron, chain: Chain) -> None:
    for b in range(state.cohorts.shape[0]):
        p, s, w, e, c = block(problem, b), block(state, b), block(mixing, b), block(perron, b), block(chain, b)
        copy(c.kept[0], c.room[0])
        for time in range(1, len(c.edges)):
            for n in range(c.edges[time - 1], c.edges[time]):
                prepare(p, block(triggers, b), s, w, n)
                _advance(p, s, w, e, c, n)
            copy(c.room[0], c.kept[time])
