"""One step of the cohort scheme, piece by piece. The numbers are those of the equations in docs/method.md."""

from kernels.cohort.transmission import rate_unsettled
from kernels.parts.absence import count_mixing, over_people, sum_absence
from kernels.parts.demography import close_demography, open_demography
from kernels.parts.finding.step import close_finding, find_and_sum, with_newest
from kernels.parts.immunity.paths import AnyImmunity, close_classes, doses_unsettled, infect_classes, open_classes
from kernels.parts.linear import THIRD, Line, infected_share, realisable, reciprocal, store_where
from kernels.parts.noise import Noise, draw_generation, goes_on, is_dormant, open_draws, record_infectiousness
from kernels.parts.problem import Problem, record
from kernels.parts.start import susceptible
from kernels.parts.state import INFECTIONS, State, Work
from kernels.parts.timed import share_out
from kernels.vectors.jit import inline
from kernels.vectors.lanes import Lanes, Mask, at_least, at_most, splat, where

_MOST_GROWTH, _MOST_BEND = 3.0, 0.02  # in a step, beyond which a guess is not worth carrying on


@inline
def _infect_nobody(state: State, planes: int, now: int) -> None:
    """Set cohort number `now` to 0 in the first so many `planes`."""
    for plane in range(planes):
        for g in range(state.cohorts.shape[1]):
            state.cohorts[plane, g, now, 0], state.cohorts[plane, g, now, 1] = 0.0, 0.0


@inline
def _guess(noise: Noise | None, state: State, feeding: int, now: int) -> None:
    """Guess cohort `now` from the last, with its growth and its slope over its mean carried on as they changed.

    With noise, guess nobody. Only the first `feeding` planes act on the step. The others are filled in as it closes.
    """
    if noise is not None:
        _infect_nobody(state, feeding, now)
        return
    for plane in range(feeding):
        for g in range(state.cohorts.shape[1]):
            row = state.cohorts[plane, g]
            last = row[now - 1, 0]
            per_earlier = reciprocal(row[now - 2, 0])
            tilt = row[now - 1, 1] * reciprocal(last)
            bend = at_most(at_least(tilt - row[now - 2, 1] * per_earlier, -_MOST_BEND), _MOST_BEND)
            mean = last * at_most(last * per_earlier, _MOST_GROWTH) * (1.0 + 2.0 * bend)
            row[now, 0], row[now, 1] = mean, mean * (tilt + bend)


@inline
def open_step(problem: Problem, state: State, work: Work, n: int) -> None:
    """Work out all of step n that depends only on earlier steps, and guess its cohort."""
    now = problem.clock.past + n
    sum_absence(problem.absence, state, n, now)
    open_demography(problem.demography, problem.contacts.population, state, work, n)
    open_classes(problem.immunity, problem.noise, problem.demography, state, n, now)
    open_draws(problem.noise, problem.triggers, state, work, n, now)
    _guess(problem.noise, state, problem.start.feeding, now)
    find_and_sum(problem.finding, problem, state, work, n)


@inline
def close_step(problem: Problem, state: State, work: Work, n: int) -> None:
    """Move the people, and fill in the remaining planes of the cohorts, once the infections of step n have settled."""
    now = problem.clock.past + n
    close_finding(problem.finding, problem, state, work, n)
    close_classes(problem.immunity, problem.noise, problem.demography, state, n, now)
    close_demography(problem.demography, state, n, now)
    share_out(problem.timed, state, now, now + 1)


@inline
def slept_through(noise: Noise | None, problem: Problem, state: State, work: Work, n: int) -> bool:
    """Record that nobody was infected in step n, and return True, if every chain in the bundle has died out."""
    if noise is None:
        return False
    if not is_dormant(noise, work, n):
        return False
    _infect_nobody(state, problem.start.feeding, problem.clock.past + n)
    for plane in range(state.stocks.shape[0]):
        for g in range(state.stocks.shape[2]):
            state.stocks[plane, n + 1, g] = state.stocks[plane, n, g]
    return True


@inline
def update_pressure(problem: Problem, state: State, work: Work, n: int) -> Mask:
    """Set `work.pressure` to F / N in step n by (1) and (2). Return the members for whom it has not settled."""
    infectiousness = problem.infectiousness
    now = problem.clock.past + n
    count_mixing(problem.absence, problem.demography, problem.contacts.population, state, work, n, now)
    moved = size = splat(0.0, work.pressure)
    for term in range(work.pressure.shape[0]):
        weights = infectiousness.weights[n, term]
        cohorts = state.cohorts[infectiousness.planes[term]]
        older, pressure = work.older[term], work.pressure[term]
        for g in range(pressure.shape[0]):
            f0, f1 = with_newest(problem.finding, weights[g], cohorts[g], older[g], term, g, now)
            p0, p1 = over_people(problem.absence, problem.demography, work, g, f0, f1)
            moved += abs(p0 - pressure[g, 0]) + abs(p1 - pressure[g, 1]) * THIRD
            size += abs(p0)
            pressure[g, 0], pressure[g, 1] = p0, p1
    return moved > problem.clock.tolerance * size


@inline
def _hazard_of(problem: Problem, work: Work, strain: int, g: int) -> Line:
    """Return a strain's hazard H in group g by (3), once `work.hazard` has its sum over the contacts."""
    susceptibility = problem.contacts.susceptibility[g]
    mean = at_least(work.imports[strain, 0] + susceptibility * work.hazard[g, 0], 0.0)
    return Line(mean, work.imports[strain, 1] + susceptibility * work.hazard[g, 1])


@inline
def expose_classes(immunity: AnyImmunity | None, problem: Problem, work: Work, strain: int, active: Mask) -> None:
    """Copy a strain's hazard H to the classes' scratch, which keeps each strain's until all infect at once."""
    if immunity is not None:
        for g in range(work.cohort.shape[0]):
            store_where(active, immunity.scratch.hazard[strain, g], _hazard_of(problem, work, strain, g))


@inline
def _infect_group(problem: Problem, state: State, work: Work, g: int, n: int, turn: int, active: Mask) -> None:
    """Work out and record the infections of group g in step n, by (4) and (5), in a study without classes."""
    h = _hazard_of(problem, work, 0, g)  # (3)
    s = susceptible(problem.start, state, n, g)
    j0 = s * infected_share(h.mean)  # (4)
    j1 = realisable(j0, (s - 0.5 * j0) * (h.slope - 0.5 * h.mean * h.mean))  # (5)
    expected = Line(where(active, j0, work.cohort[g, 0]), where(active, j1, work.cohort[g, 1]))
    cohort = draw_generation(problem.noise, g, s, expected, n, turn, active)
    record(problem, state, work, n, g, cohort.mean, cohort.slope)
    record_infectiousness(problem.noise, state, g, problem.clock.past + n)


@inline
def infect(
    immunity: AnyImmunity | None, problem: Problem, state: State, work: Work, n: int, turn: int, active: Mask
) -> Lanes:
    """Infect in a turn of step n, by (4) and (5) or by classes. Return how far the cohort moved, per head."""
    now = problem.clock.past + n
    infect_classes(immunity, problem.noise, problem.demography, state, n, now, turn, active)
    moved = splat(0.0, work.hazard)
    for g in range(work.cohort.shape[0]):
        before = work.cohort[g, 0]
        if immunity is None:
            _infect_group(problem, state, work, g, n, turn, active)
        else:
            work.cohort[g, 0] = state.cohorts[INFECTIONS, g, now, 0]
        moved += abs(work.cohort[g, 0] - before) * work.per_head[g, 0]
    return moved


@inline
def needs_turn(problem: Problem, unsettled: Mask, cohort_moved: Lanes) -> Mask:
    """Return the members who need another turn: their pressure is `unsettled`, or their rate, doses or draws are."""
    unsettled = unsettled | rate_unsettled(problem.given_r, cohort_moved, problem.clock.tolerance)
    return goes_on(problem.noise, doses_unsettled(problem.immunity, unsettled, problem.clock.tolerance))
