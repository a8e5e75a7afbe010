"""Peterson and Adhikari's Legendre expansion of i(t, tau) over the whole infectious period (section 2.7).

The boundary condition sets the highest mode from the incidence j, so the others obey x' = M x + e j. A Runge-Kutta
method then gives each stage as a fixed matrix times x plus fixed vectors times the stages' j, which leaves only j to
solve for. The two treatments of the boundary differ in their tableau alone.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from kernels.jit import helper, kernel
from kernels.lanes import Mask, any_lane, splat, where
from kernels.mixing import prepare, record, shield_at
from kernels.packed import Packed, block
from kernels.pointwise import copy, force
from kernels.problem import ROUNDS, Mixing, Problem, State, Triggers
from kernels.spectrum import Perron

Array = NDArray[Any]
_OFFSET = 3**0.5 / 6
# Each tableau ends with the end of the step, as one more stage.
TABLEAUX = {
    "explicit": [
        [0, 0, 0, 0, 0],
        [0.5, 0, 0, 0, 0],
        [0, 0.5, 0, 0, 0],
        [0, 0, 1, 0, 0],
        [1 / 6, 1 / 3, 1 / 3, 1 / 6, 0],
    ],
    "implicit": [[0.25, 0.25 - _OFFSET, 0], [0.25 + _OFFSET, 0.25, 0], [0.5, 0.5, 0]],
}


class Modes(NamedTuple):
    tableau: Array  # (stage, stage)
    carry: Array  # (stage, mode, mode): each stage's modes from those at the start of the step
    feed: Array  # (stage, mode, stage): and from each stage's incidence
    infectiousness: Packed  # (term, group, mode): the integral of A times each polynomial
    edges: NDArray[np.int64]  # the steps at whose start `kept` is filled
    kept: Packed  # (time, group, mode); the first time is given
    modes: Packed  # (group, mode)
    carried: Packed  # (stage, group, mode)
    flows: Packed  # (group, stage): infections per day, were nobody vaccinated


def transport(modes: int, period: float) -> tuple[Array, Array]:
    """M and e, for all modes but the highest (eqs. 46 to 49)."""
    n, k = np.ogrid[: modes - 1, :modes]
    derivative = -2 / period * np.where((k > n) & ((n + k) % 2 == 1), 2 * n + 1, 0)
    feed = derivative[:, -1] * (-1.0) ** (modes - 1)
    return derivative[:, :-1] - np.outer(feed, (-1.0) ** np.arange(modes - 1)), feed


def stage_maps(modes: int, period: float, step: float, boundary: str) -> tuple[Array, Array, Array]:
    """`tableau`, `carry` and `feed`."""
    tableau, (matrix, inflow), free = np.array(TABLEAUX[boundary]), transport(modes, period), modes - 1
    stages = len(tableau)
    given = np.hstack([np.tile(np.eye(free, modes), (stages, 1)), step * np.kron(tableau, inflow[:, None])])
    maps = np.linalg.solve(np.eye(stages * free) - step * np.kron(tableau, matrix), given).reshape(stages, free, -1)
    highest = np.eye(stages, modes + stages, modes) - (-1.0) ** np.arange(free) @ maps
    maps = np.concatenate([maps, (-1.0) ** free * highest[:, None]], axis=1)
    return tableau, maps[..., :modes].copy(), maps[..., modes:].copy()


@helper
def _stage(p: Problem, s: State, w: Mixing, m: Modes, n: int, i: int) -> None:
    """Put stage i's modes in `m.modes`, its pressure in `w.pressure` and its escaped in `w.escaping`."""
    for g in range(p.gain.shape[0]):
        w.escaping[g, 0] = s.escaped[n, g]
        for k in range(m.modes.shape[1]):
            m.modes[g, k] = m.carried[i, g, k]
        for other in range(len(m.tableau)):
            w.escaping[g, 0] -= p.step * m.tableau[i, other] * m.flows[g, other]
            incidence = m.flows[g, other] * shield_at(p, g, n, _position(m.tableau, other))
            for k in range(m.modes.shape[1]):
                m.modes[g, k] += m.feed[i, k, other] * incidence
        for j in range(p.lags.size):
            pressure = splat(0.0)
            for k in range(m.modes.shape[1]):
                pressure += m.infectiousness[j, g, k] * m.modes[g, k]
            w.pressure[j, g, 0] = pressure


@helper
def _position(tableau: Array, i: int) -> float:
    x = -1.0
    for other in range(len(tableau)):
        x += 2 * tableau[i, other]
    return x


@helper
def advance(p: Problem, s: State, w: Mixing, e: Perron, m: Modes, n: int, active: Mask) -> None:
    groups, modes, stages = m.modes.shape[0], m.modes.shape[1], len(m.tableau)
    for i in range(stages):
        for g in range(groups):
            m.flows[g, i] = s.cohorts[g, p.past + n - 1, 0] / p.step
            for k in range(modes):
                total = splat(0.0)
                for other in range(modes):
                    total += m.carry[i, k, other] * m.modes[g, other]
                m.carried[i, g, k] = total
    for turn in range(ROUNDS):
        moved = size = splat(0.0)
        pace = 1.0 if turn < 20 else 0.3  # with very few modes the highest feeds back so strongly that j overshoots
        for i in range(stages):
            _stage(p, s, w, m, n, i)
            force(p, s, w, e, n, _position(m.tableau, i), active)
            for g in range(groups):
                change = where(active, w.escaping[g, 0] * w.hazard[g, 0] - m.flows[g, i], 0.0)
                moved, size = moved + abs(change), size + abs(m.flows[g, i]) + abs(m.modes[g, 0])
                m.flows[g, i] += pace * change
        active = active & ~(moved <= 1e-11 * size)
        if not any_lane(active):
            break
    s.diverged[0] = where(active, 1.0, s.diverged[0])
    _stage(p, s, w, m, n, stages - 1)
    for g in range(groups):
        j0 = j1 = splat(0.0)
        for i in range(stages):
            share = p.step * m.tableau[stages - 1, i] * m.flows[g, i]
            j0, j1 = j0 + share, j1 + 3 * _position(m.tableau, i) * share
        record(p, s, n, g, j0, j1)


@kernel
def solve(problem: Problem, triggers: Triggers, state: State, mixing: Mixing, perron: Perron, modes: Modes) -> None:
    for b in range(state.cohorts.shape[0]):
        p, s, w, e, m = block(problem, b), block(state, b), block(mixing, b), block(perron, b), block(modes, b)
        copy(m.kept[0], m.modes)
        for time in range(1, len(m.edges)):
            for n in range(m.edges[time - 1], m.edges[time]):
                prepare(p, block(triggers, b), s, w, n)
                advance(p, s, w, e, m, n, splat(0.0) == 0.0)
            copy(m.modes, m.kept[time])
