"""What every scheme is given. Shapes leave out the leading bundle axis.

Transmission is a sum over terms j (parts of the infectiousness) and channels c (parts of the contact matrix):

    force_g(t) = imports(t) + susceptibility_g * b * sum of u_jc(t) * C_cgh / N_h(t) * (A_jh * incidence_h)(t)

A part that the study does not have is None, and Numba then leaves its code out of the kernel.
"""

from typing import NamedTuple

from kernels.parts.absence import Absence
from kernels.parts.contacts import Contacts, load_factors
from kernels.parts.demography import Demography
from kernels.parts.doses import Doses, protect
from kernels.parts.finding.arrays import Finding
from kernels.parts.given_r import GivenR
from kernels.parts.immunity.paths import AnyImmunity, begin_classes, count_at_risk
from kernels.parts.infectiousness import Infectiousness
from kernels.parts.linear import reciprocal
from kernels.parts.noise import Noise, begin_noise
from kernels.parts.start import Start, begin, susceptible
from kernels.parts.state import INFECTIONS, TAKEN, State, Work
from kernels.parts.strains import Strains, count_of
from kernels.parts.timed import Timed, share_out
from kernels.parts.triggers import Triggers, apply_switched, look, switch
from kernels.vectors.jit import inline
from kernels.vectors.lanes import Lanes, Mask, where
from kernels.vectors.packed import Packed

MOST_TURNS = 200  # the most iterations of an implicit step


class Clock(NamedTuple):
    step: float  # h, in days
    steps: int
    past: int  # the number of cohorts before time 0
    tolerance: float  # of the iteration within a step


class Problem(NamedTuple):
    clock: Clock
    start: Start
    infectiousness: Infectiousness
    contacts: Contacts
    imports: Packed  # (step, strain, 2), as a force of infection
    doses: Doses | None
    absence: Absence | None
    given_r: GivenR | None
    triggers: Triggers | None
    immunity: AnyImmunity | None
    demography: Demography | None
    strains: Strains | None
    timed: Timed | None
    finding: Finding | None
    noise: Noise | None
    diverged: Packed  # (1): filled in, with 1 where a step failed


@inline
def begin_run(problem: Problem, state: State, work: Work) -> None:
    """Fill in the state up to time 0, and reset the scratch that the bundle before may have left."""
    begin(problem.start, state)
    begin_classes(problem.immunity)
    begin_noise(problem.noise)
    share_out(problem.timed, state, 0, problem.clock.past)
    for g in range(work.per_head.shape[0]):
        work.per_head[g, 0], work.per_head[g, 1] = reciprocal(problem.contacts.population[g]), 0.0
        work.cohort[g, 0], work.cohort[g, 1] = 0.0, 0.0


@inline
def apply_measures(problem: Problem, work: Work, n: int) -> None:
    """Set the factors and the imports of step n, once the triggers have looked at their series."""
    step = problem.clock.step
    load_factors(problem.contacts, work, n)
    for strain in range(count_of(problem.strains)):
        for part in range(2):
            work.imports[strain, part] = step * problem.imports[n, strain, part]
    switch(problem.triggers, n)
    apply_switched(problem.triggers, work, n, step)


@inline
def begin_step(problem: Problem, state: State, work: Work, n: int) -> None:
    """Have the triggers look at their series, and set the factors and the imports of step n."""
    look(problem.triggers, state, n, problem.clock.past + n)
    apply_measures(problem, work, n)


@inline
def end_run(problem: Problem, state: State) -> None:
    """Record the switches and the people open to infection at the last time, as each step does at its start."""
    look(problem.triggers, state, problem.clock.steps, problem.clock.past + problem.clock.steps)
    switch(problem.triggers, problem.clock.steps)
    count_at_risk(problem.immunity, problem.noise, state, problem.clock.steps)


@inline
def record(problem: Problem, state: State, work: Work, n: int, g: int, j0: Lanes, j1: Lanes) -> None:
    """Enter group g's cohort for step n. Its infections would have mean j0 and slope j1 without the step's doses."""
    work.cohort[g, 0], work.cohort[g, 1] = j0, j1
    state.stocks[TAKEN, n + 1, g] = state.stocks[TAKEN, n, g] + j0
    cohort = state.cohorts[INFECTIONS, g, problem.clock.past + n]
    cohort[0], cohort[1] = protect(problem.doses, state, n, g, susceptible(problem.start, state, n, g), j0, j1)


@inline
def mark_diverged(problem: Problem, members: Mask) -> None:
    problem.diverged[0] = where(members, 1.0, problem.diverged[0])
