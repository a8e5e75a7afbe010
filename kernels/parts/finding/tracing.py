"""Contact tracing. The infections of each cohort are shared out among its infectors, by when those are found."""

from kernels.parts.contacts import add_product, weigh_terms
from kernels.parts.finding.arrays import Finding, Tracing
from kernels.parts.finding.chances import add_up, lower_by
from kernels.parts.finding.points import (
    EARLY,
    GAUSS,
    LATE,
    add_delayed,
    clear,
    line_through,
    over_cohort,
    points_of,
    weigh_square,
)
from kernels.parts.linear import MEAN, SLOPE, Line, line_in, no_line, plus, reciprocal, scaled, store, times
from kernels.parts.problem import Problem
from kernels.parts.state import State, Work
from kernels.parts.strains import count_of
from kernels.vectors.jit import helper, inline
from kernels.vectors.lanes import Lanes, any_lane, at_least, at_most, lane, splat, where, width_of
from kernels.vectors.packed import Packed

_LEAST_HAZARD = 0.1  # of a step's mean: at a point with less, as in a sudden stop, the infectors are those of the step


@inline
def _find_index_cases(tracing: Tracing, finding: Finding, kind: int, g: int) -> None:
    """Set g, the density of being first found by any of the ways that start tracing, in a group's cohorts."""
    first_found, unfound = tracing.first_found[kind, g], finding.mean_factor
    is_first = True
    for way in range(len(tracing.starts_it)):
        if tracing.starts_it[way]:
            row, share = finding.rows[kind, way, g], finding.share[way, g]
            for lag in range(first_found.shape[0]):
                for i in range(4):
                    density, missed = share * finding.density[row, lag, i], 1.0 - share * finding.found[row, lag, i]
                    first_found[lag, i] = (
                        density if is_first else first_found[lag, i] * missed + unfound[lag, i] * density
                    )
                    unfound[lag, i] = missed if is_first else unfound[lag, i] * missed
            is_first = False


@inline
def _within_capacity(index_cases: Line, capacity: Lanes) -> Line:
    """Return the line of the lesser of 1 and `capacity` over the `index_cases`, integrated on each side of its kink."""
    kink = at_most(
        at_least(where(index_cases.slope != 0.0, (capacity - index_cases.mean) / index_cases.slope, 1.0), -1.0), 1.0
    )
    mean = slope = splat(0.0, capacity)  # of what is missed, so that within the capacity the result is exactly 1
    for end in (-1.0, 1.0):
        middle, half_width = 0.5 * (kink + end), 0.5 * abs(end - kink)
        for point in (-GAUSS, GAUSS):
            x = middle + half_width * point
            cases = index_cases.mean + index_cases.slope * x
            missed = half_width * where(cases > capacity, 1.0 - capacity / cases, 0.0)
            mean, slope = mean + 0.5 * missed, slope + 1.5 * x * missed
    return Line(1.0 - mean, -slope)


@inline
def _apply_capacity(tracing: Tracing, finding: Finding, state: State, now: int) -> None:
    """Set `tracing.reached` to the strength of tracing, times its capacity over the index cases if they are more."""
    early = late = splat(0.0, tracing.reached)
    for i in range(len(finding.planes)):
        for g in range(state.cohorts.shape[1]):
            first_found, cohorts = tracing.first_found[finding.plane_kinds[i], g], state.cohorts[finding.planes[i], g]
            for lag in range(first_found.shape[0]):
                found = over_cohort(first_found[lag], points_of(cohorts[now - lag]))
                early, late = early + found.early, late + found.late
    strength = finding.strength_now[len(finding.lags) - 1]
    allowed = _within_capacity(line_through(early, late), tracing.capacity[0])
    tracing.reached[EARLY] = strength[EARLY] * (allowed.mean - GAUSS * allowed.slope)
    tracing.reached[LATE] = strength[LATE] * (allowed.mean + GAUSS * allowed.slope)


@helper
def _mix(tracing: Tracing, problem: Problem, strain: int, factors: Packed, pressure: Packed) -> None:
    """Set `tracing.hazard` to a strain's sum in (3), for some `factors` b u and a `pressure` F / N."""
    for channel in range(problem.contacts.matrices.shape[0]):
        weigh_terms(problem.strains, strain, factors, channel, pressure, tracing.weighted)
        add_product(problem.contacts.matrices[channel], tracing.weighted, tracing.hazard, channel == 0)


@inline
def _plus_scaled(total: Line, scale: Lanes, line: Line) -> Line:
    return Line(total.mean + scale * line.mean, total.slope + scale * line.slope)


@inline
def _press_by_index_cases(tracing: Tracing, finding: Finding, problem: Problem, slot: int, ago: int) -> None:
    """Set `tracing.pressure` to F / N so many steps `ago`, from those who are first found at each point of this one.

    This is tracing's hottest loop. The sums a and b are of the infectors' early and late points, each of them a line
    then, for the early and the late point now.
    """
    own_lags = tracing.lags[ago]
    most_lags = 0
    for member in range(width_of(own_lags)):
        most_lags = max(most_lags, int(lane(own_lags, member)))
    for term in range(len(finding.term_kinds)):
        for g in range(tracing.weighted.shape[0]):
            transmitted = tracing.transmitted[slot, term, g]
            first_found = tracing.first_found[finding.term_kinds[term], g]
            early_a = early_b = late_a = late_b = no_line(transmitted)
            for lag in range(min(problem.infectiousness.lags[term], most_lags)):
                counts = where(own_lags > lag, 1.0, 0.0)
                a = Line(transmitted[lag, MEAN] * counts, transmitted[lag, SLOPE] * counts)
                b = Line(transmitted[lag, 2 + MEAN] * counts, transmitted[lag, 2 + SLOPE] * counts)
                found = first_found[lag + ago]
                early_a, late_a = _plus_scaled(early_a, found[0], a), _plus_scaled(late_a, found[1], a)
                early_b, late_b = _plus_scaled(early_b, found[2], b), _plus_scaled(late_b, found[3], b)
            store(tracing.pressure[EARLY, term, g], plus(early_a, early_b))
            store(tracing.pressure[LATE, term, g], plus(late_a, late_b))


@helper
def _name_contacts(tracing: Tracing, finding: Finding, problem: Problem, n: int, ago: int) -> None:
    """Set the density in step n of being named by one's infector, for those who were infected so many steps `ago`."""
    slot = (n - ago) % tracing.factors.shape[0]
    if not any_lane((tracing.reached[EARLY] != 0.0) | (tracing.reached[LATE] != 0.0)):
        for strain in range(tracing.rows.shape[0]):
            for g in range(tracing.rows.shape[1]):
                clear(tracing.named[strain, g, n % tracing.named.shape[2]], ago, ago + 1)
        return
    _press_by_index_cases(tracing, finding, problem, slot, ago)
    for strain in range(count_of(problem.strains)):
        for point in (EARLY, LATE):
            _mix(tracing, problem, strain, tracing.factors[slot], tracing.pressure[point])
            for g in range(tracing.weighted.shape[0]):
                hazard, shares = tracing.hazard[g], tracing.shares[slot, strain, g]
                named = tracing.named[strain, g, n % tracing.named.shape[2], ago]
                for cohort in (0, 2):
                    share = hazard[MEAN] * shares[cohort + MEAN] + hazard[SLOPE] * shares[cohort + SLOPE]
                    named[cohort + point] = share * tracing.window[ago, cohort + point] * tracing.reached[point]


@helper
def _find_contacts(tracing: Tracing, finding: Finding, n: int, first: int, last: int) -> None:
    """Find in step n those who were named a delay ago, in the cohorts from lag `first` to before `last`."""
    traced = min(last, finding.lags[len(finding.lags) - 1])
    for strain in range(tracing.rows.shape[0]):
        for g in range(tracing.rows.shape[1]):
            row = tracing.rows[strain, g]
            clear(finding.density[row], first, traced)
            add_delayed(tracing.delay, 0, tracing.named[strain, g], n, first, traced, finding.density[row])
            add_up(finding, row, first, last)


@inline
def begin_tracing(tracing: Tracing | None) -> None:
    if tracing is not None:
        for strain in range(tracing.named.shape[0]):
            for g in range(tracing.named.shape[1]):
                for slot in range(tracing.named.shape[2]):
                    clear(tracing.named[strain, g, slot], 0, tracing.named.shape[3])


@helper
def trace_earlier_cohorts(tracing: Tracing | None, finding: Finding, problem: Problem, state: State, n: int) -> None:
    """Trace in step n those who were infected in earlier steps. The newest cohort keeps the chances of the last."""
    if tracing is None:
        return
    for kind in range(tracing.first_found.shape[0]):
        for g in range(tracing.first_found.shape[1]):
            _find_index_cases(tracing, finding, kind, g)
    _apply_capacity(tracing, finding, state, problem.clock.past + n)
    for ago in range(1, min(tracing.factors.shape[0], n + 1)):
        _name_contacts(tracing, finding, problem, n, ago)
    _find_contacts(tracing, finding, n, 1, finding.found.shape[1])


@inline
def _keep_transmission(tracing: Tracing, finding: Finding, problem: Problem, state: State, work: Work, n: int) -> None:
    """Keep what each cohort would transmit in step n per head, were none of it found by a way that starts tracing."""
    infectiousness, now = problem.infectiousness, problem.clock.past + n
    for term in range(len(finding.term_kinds)):
        lags = min(infectiousness.lags[term], tracing.transmitted.shape[3])
        for g in range(tracing.weighted.shape[0]):
            is_first = True
            for way in range(len(tracing.starts_it)):
                if not tracing.starts_it[way]:
                    lower_by(finding, finding.term_kinds[term], way, g, lags, is_first)
                    is_first = False
            weights, cohorts = infectiousness.weights[n, term, g], state.cohorts[infectiousness.planes[term], g]
            transmitted, square = tracing.transmitted[n % tracing.factors.shape[0], term, g], finding.square
            per_head = points_of(work.per_head[g])
            for lag in range(lags):
                weigh_square(weights[lag], finding.spread[term], finding.mean_factor[lag], square)
                cohort = points_of(cohorts[now - lag])
                early = scaled(0.5 * cohort.early, line_through(square[0] * per_head.early, square[1] * per_head.late))
                late = scaled(0.5 * cohort.late, line_through(square[2] * per_head.early, square[3] * per_head.late))
                transmitted[lag, MEAN], transmitted[lag, SLOPE] = early.mean, early.slope
                transmitted[lag, 2 + MEAN], transmitted[lag, 2 + SLOPE] = late.mean, late.slope


@inline
def _keep_shares(tracing: Tracing, problem: Problem, work: Work, rate: Line, slot: int) -> None:
    """Keep the weights that turn a part of this step's sum in (3) into a share of its infections, at each point."""
    for term in range(work.factors.shape[0]):
        for channel in range(work.factors.shape[1]):
            store(tracing.factors[slot, term, channel], times(rate, line_in(work.factors[term, channel])))
    for strain in range(count_of(problem.strains)):
        _mix(tracing, problem, strain, tracing.factors[slot], work.pressure)
        for g in range(tracing.weighted.shape[0]):
            susceptibility, shares = problem.contacts.susceptibility[g], tracing.shares[slot, strain, g]
            mean = work.imports[strain, MEAN] + susceptibility * tracing.hazard[g, MEAN]
            slope = work.imports[strain, SLOPE] + susceptibility * tracing.hazard[g, SLOPE]
            for cohort, x in ((0, -GAUSS), (2, GAUSS)):
                is_enough = mean + x * slope > _LEAST_HAZARD * mean
                shares[cohort + MEAN] = susceptibility * reciprocal(where(is_enough, mean + x * slope, mean))
                shares[cohort + SLOPE] = where(is_enough, x * shares[cohort + MEAN], 0.0)


@helper
def trace_newest_cohort(
    tracing: Tracing | None, finding: Finding, problem: Problem, state: State, work: Work, rate: Line, n: int
) -> None:
    """Keep who infected the cohort of step n, once it has settled, and trace it within its own step.

    `rate` is the line of b under a given R(t), and otherwise 1.
    """
    if tracing is None:
        return
    _keep_transmission(tracing, finding, problem, state, work, n)
    _keep_shares(tracing, problem, work, rate, n % tracing.factors.shape[0])
    _name_contacts(tracing, finding, problem, n, 0)
    _find_contacts(tracing, finding, n, 0, 1)
