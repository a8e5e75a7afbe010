"""Peterson and Adhikari's Legendre expansion of i(t, tau) over the whole infectious period (section 2.7).

The boundary condition sets the highest mode from the incidence j, so the others obey x' = M x + e j. A Runge-Kutta
method then gives each stage as a fixed matrix times x plus fixed vectors times the stages' j, which leaves only j to
solve for. The two treatments of the boundary differ in their tableau alone.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from kernels.parts.doses import unprotected_at
from kernels.parts.problem import MOST_TURNS, Problem, begin_run, begin_step, mark_diverged, record
from kernels.parts.start import susceptible
from kernels.parts.state import INFECTIONS, State, Work
from kernels.published.pointwise import copy, force, set_pressure, set_susceptible
from kernels.vectors.jit import helper, kernel
from kernels.vectors.lanes import Mask, any_lane, every_lane, splat, where
from kernels.vectors.packed import Packed
from kernels.vectors.processor import flush_subnormals, restore
from kernels.vectors.records import bundle

Array = NDArray[Any]
_OFFSET = 3**0.5 / 6  # of the two Gauss points from the middle of a step
_TOLERANCE = 1e-11  # of the iteration for j, which must not hide the spectral convergence
# With very few modes the highest feeds back so strongly that j overshoots, so a slow iteration is damped.
_UNDAMPED_TURNS = 20
_DAMPING = 0.3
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
    """The Runge-Kutta maps, the Legendre coefficients of the infected, and the scratch for one step."""

    tableau: Array  # (stage, stage)
    carry: Array  # (stage, mode, mode): each stage's modes from those at the start of the step
    feed: Array  # (stage, mode, stage): and from each stage's incidence
    infectiousness: Packed  # (term, group, mode): the integral of A times each polynomial
    edges: NDArray[np.int64]  # the steps at whose start `at_outputs` is filled
    at_outputs: Packed  # (time, group, mode); the first time is given
    modes: Packed  # (group, mode)
    carried: Packed  # (stage, group, mode)
    flows: Packed  # (group, stage): infections per day, were nobody vaccinated during the step
    left: Packed  # (group): the susceptible at a stage, likewise


def transport(modes: int, period: float) -> tuple[Array, Array]:
    """Return M and e in x' = M x + e j, by which the incidence j drives all modes but the highest (eqs. 46 to 49)."""
    n, k = np.ogrid[: modes - 1, :modes]
    derivative = -2 / period * np.where((k > n) & ((n + k) % 2 == 1), 2 * n + 1, 0)
    feed = derivative[:, -1] * (-1.0) ** (modes - 1)
    return derivative[:, :-1] - np.outer(feed, (-1.0) ** np.arange(modes - 1)), feed


def stage_maps(modes: int, period: float, step: float, boundary: str) -> tuple[Array, Array, Array]:
    """Return the `tableau`, `carry` and `feed` of `Modes`, for an "explicit" or "implicit" `boundary`."""
    tableau = np.array(TABLEAUX[boundary])
    matrix, inflow = transport(modes, period)
    free = modes - 1
    stages = len(tableau)
    given = np.hstack([np.tile(np.eye(free, modes), (stages, 1)), step * np.kron(tableau, inflow[:, None])])
    maps = np.linalg.solve(np.eye(stages * free) - step * np.kron(tableau, matrix), given).reshape(stages, free, -1)
    highest = np.eye(stages, modes + stages, modes) - (-1.0) ** np.arange(free) @ maps
    maps = np.concatenate([maps, (-1.0) ** free * highest[:, None]], axis=1)
    return tableau, maps[..., :modes].copy(), maps[..., modes:].copy()


@helper
def _position(tableau: Array, i: int) -> float:
    """Return the time of Runge-Kutta stage i within its step, from -1 to 1."""
    x = -1.0
    for other in range(len(tableau)):
        x += 2 * tableau[i, other]
    return x


@helper
def _load_stage(problem: Problem, state: State, work: Work, expansion: Modes, n: int, i: int) -> None:
    """Set `expansion.modes` and `expansion.left` to those of Runge-Kutta stage i of step n, and prepare `force`."""
    for g in range(expansion.modes.shape[0]):
        modes = expansion.modes[g]
        left = susceptible(problem.start, state, n, g)
        for mode in range(modes.shape[0]):
            modes[mode] = expansion.carried[i, g, mode]
        for other in range(len(expansion.tableau)):
            flow = expansion.flows[g, other]
            left -= problem.clock.step * expansion.tableau[i, other] * flow
            incidence = flow * unprotected_at(problem.doses, n, g, _position(expansion.tableau, other), flow)
            for mode in range(modes.shape[0]):
                modes[mode] += expansion.feed[i, mode, other] * incidence
        expansion.left[g] = left
        set_susceptible(work, g, left)
        set_pressure(work, g, expansion.infectiousness, modes)


@helper
def advance(problem: Problem, state: State, work: Work, expansion: Modes, n: int, active: Mask) -> None:
    """Take step n for the active members, iterating until the incidence at every stage settles."""
    groups, modes = expansion.modes.shape[0], expansion.modes.shape[1]
    stages = len(expansion.tableau)
    step = problem.clock.step
    zero = splat(0.0, expansion.modes)
    for i in range(stages):
        for g in range(groups):
            expansion.flows[g, i] = state.cohorts[INFECTIONS, g, problem.clock.past + n - 1, 0] / step
            for k in range(modes):
                total = zero
                for other in range(modes):
                    total += expansion.carry[i, k, other] * expansion.modes[g, other]
                expansion.carried[i, g, k] = total
    for turn in range(MOST_TURNS):
        moved = size = zero
        pace = 1.0 if turn < _UNDAMPED_TURNS else _DAMPING
        for i in range(stages):
            _load_stage(problem, state, work, expansion, n, i)
            force(problem, state, work, n, _position(expansion.tableau, i), active)
            for g in range(groups):
                change = where(active, expansion.left[g] * work.hazard[g, 0] - expansion.flows[g, i], 0.0)
                moved = moved + abs(change)
                size = size + abs(expansion.flows[g, i]) + abs(expansion.modes[g, 0])
                expansion.flows[g, i] += pace * change
        active = active & ~(moved <= _TOLERANCE * size)
        if not any_lane(active):
            break
    mark_diverged(problem, active)
    _load_stage(problem, state, work, expansion, n, stages - 1)
    for g in range(groups):
        j0 = j1 = zero
        for i in range(stages):
            share = step * expansion.tableau[stages - 1, i] * expansion.flows[g, i]
            j0, j1 = j0 + share, j1 + 3 * _position(expansion.tableau, i) * share
        record(problem, state, work, n, g, j0, j1)


@kernel
def solve(problems: Problem, states: State, works: Work, expansions: Modes, first: int, bundles: int) -> None:
    """Solve so many `bundles` from `first` on, and keep their modes at each output in `expansions.at_outputs`."""
    setting = flush_subnormals()
    for i in range(bundles):
        problem, state, work = bundle(problems, first + i), bundle(states, i), bundle(works, i)
        expansion = bundle(expansions, i)
        begin_run(problem, state, work)
        copy(expansion.at_outputs[0], expansion.modes)
        for time in range(1, len(expansion.edges)):
            for n in range(expansion.edges[time - 1], expansion.edges[time]):
                begin_step(problem, state, work, n)
                advance(problem, state, work, expansion, n, every_lane(work.hazard))
            copy(expansion.modes, expansion.at_outputs[time])
    restore(setting)
