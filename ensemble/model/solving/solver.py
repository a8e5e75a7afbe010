"""Hand an epidemic to its scheme, a few bundles of members at a time."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ensemble.model.batch import Batch, MembersFail
from ensemble.model.packing import transmission, travel
from ensemble.model.packing.problem import problem_of
from ensemble.model.parts.epidemic import Epidemic
from ensemble.model.parts.start import Start, start_of
from ensemble.model.solving.discretisations import AgeDiscretisation
from ensemble.model.solving.schemes import SCHEMES
from ensemble.status import Status
from kernels.cohort import together
from kernels.parts.contacts import padded
from kernels.parts.history import AHEAD
from kernels.parts.problem import Problem
from kernels.parts.state import State, Work
from kernels.vectors.jit import over_bundles
from kernels.vectors.packed import bundles_for, empty, unpack, width
from kernels.vectors.processor import VECTOR_BYTES

Pass = Callable[[int, int], None]  # a kernel with its arrays bound, which takes a first bundle and a number of bundles
_STATE_BYTES = 2**20  # measured: a smaller state pays more for calls, and a larger one for leaving the cache


@dataclass(frozen=True)
class Solver:
    """An epidemic with the arrays and the kernel that solve it."""

    epidemic: Epidemic
    start: Start
    problem: Problem
    state: State
    discretisation: AgeDiscretisation | None
    take_steps: Pass | None  # None once the state holds the whole batch, solved
    at_a_time: int  # the most bundles that a reader is given

    def run(self, readers: Sequence[Pass]) -> None:
        """Solve, and let each reader see every bundle while it is in the state."""
        bundles = self.problem.diverged.shape[0]
        held = self.state.cohorts.shape[0]
        for first in range(0, bundles, held):
            end = min(first + held, bundles)
            if self.take_steps:
                self.take_steps(first, end - first)
            for first_read in range(first, end, self.at_a_time):
                for read in readers:
                    read(first_read, min(self.at_a_time, end - first_read))

    def failures(self) -> Iterator[MembersFail]:
        """Yield the failures of a solved batch. A member may be in two, and the first gives the true reason."""
        batch = self.epidemic.batch
        converged = unpack(self.problem.diverged, batch.size)[:, 0] == 0
        if self.problem.given_r:
            yield from transmission.exhausted(batch, self.problem.given_r, converged)
        if not converged.all():
            cure = f"the scheme did not converge at a step of {batch.grid.plan.step:g}; make it smaller"
            yield batch.failure(~converged, Status.NO_CONVERGENCE, f"solver.step: {cure}")


def solver_for(epidemic: Epidemic) -> Solver:
    """Return the solver of an epidemic.

    Stages, modes and outcomes with flows are read from the whole batch at once. A batch with those is solved here.
    """
    batch = epidemic.batch
    scheme = SCHEMES[batch.spec.solver.method]
    discretisation = scheme.discretisation(batch) if scheme.discretisation else None
    initial = _start(epidemic, discretisation)
    problem = problem_of(epidemic, initial)
    whole_batch = bool(scheme.extra_arrays or epidemic.flows)
    state, bundles_in_cache = _state(batch, problem, whole_batch)
    work = _scratch(batch, problem)

    if batch.spec.joins_regions:
        links = travel.for_kernel(epidemic) if batch.spec.mobility else None
        take_steps = over_bundles(together.solve, problem, state, work, links)
    elif scheme.extra_arrays:
        take_steps = over_bundles(scheme.kernel, problem, state, work, scheme.extra_arrays(epidemic, discretisation))
    else:
        take_steps = over_bundles(scheme.kernel, problem, state, work)
    solver = Solver(epidemic, initial, problem, state, discretisation, take_steps, bundles_in_cache)
    if not whole_batch:
        return solver

    bundles = state.cohorts.shape[0]
    bundles_in_a_call = len(batch.spec.regions) if batch.spec.joins_regions else bundles
    for first in range(0, bundles, bundles_in_a_call):
        take_steps(first, bundles_in_a_call)
    failure = next(solver.failures(), None)
    if failure:
        raise failure
    return replace(solver, take_steps=None)


def _start(epidemic: Epidemic, discretisation: AgeDiscretisation | None) -> Start:
    """Return the state at time 0. A scheme with a discretisation counts its infected by that, and starts from it."""
    if discretisation is None:
        return start_of(epidemic, None)
    initial = start_of(epidemic, lambda past: discretisation.at_start(past, epidemic.onset().removal))
    discretisation.begin(initial.past)
    return initial


def _state(batch: Batch, problem: Problem, whole_batch: bool) -> tuple[State, int]:
    """Return an empty state, for the `whole_batch` or a few bundles, and how many fit in the processor's cache."""
    clock = problem.clock
    cohorts_shape = problem.start.size.shape[2], batch.groups, clock.past + clock.steps, 2
    stocks_shape = problem.start.stocks.shape[1], clock.steps + 1, batch.groups
    bundle_bytes = VECTOR_BYTES * int(np.prod(cohorts_shape) + np.prod(stocks_shape))
    bundles_in_cache = min(max(_STATE_BYTES // bundle_bytes, 1), bundles_for(batch.size, batch.dtype))
    if whole_batch:
        members = batch.size
    elif batch.spec.joins_regions:
        members = len(batch.spec.regions) * width(batch.dtype)
    else:
        members = bundles_in_cache * width(batch.dtype)
    cohorts = empty(members, *cohorts_shape, dtype=batch.dtype)
    stocks = empty(members, *stocks_shape, dtype=batch.dtype)
    is_read = np.full(cohorts_shape[0], whole_batch)  # each reader adds its planes before the steps are taken
    if problem.triggers:
        is_read[problem.triggers.watch.planes] = True
    if problem.timed:
        is_read[problem.timed.sources] = True
    is_read_stock = np.full(stocks_shape[0], whole_batch or bool(problem.given_r))
    return State(cohorts, stocks, is_read, is_read_stock), bundles_in_cache


def _scratch(batch: Batch, problem: Problem) -> Work:
    """Return the arrays that a scheme works in during one step."""
    groups = batch.groups
    terms, channels = problem.contacts.factors.shape[2:4]
    return Work(
        factors=batch.step_scratch(terms, channels, 2),
        imports=batch.step_scratch(problem.imports.shape[2], 2),
        older=batch.step_scratch(terms, groups, 2),
        distant=batch.step_scratch(terms, groups, AHEAD, 2),
        per_head=batch.step_scratch(groups, 2),
        pressure=batch.step_scratch(terms, groups, 2),
        weighted=batch.step_scratch(groups, 2),
        hazard=batch.step_scratch(padded(groups), 2),
        cohort=batch.step_scratch(groups, 2),
    )
