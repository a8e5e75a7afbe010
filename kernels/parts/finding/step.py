"""What the cohort scheme calls to find people, and to sum the infectiousness that they have left."""

from kernels.parts.finding.arrays import Finding
from kernels.parts.finding.chances import add_up, isolate, lower_by, screen_cohorts
from kernels.parts.finding.points import EARLY, LATE, clear, line_through, over_cohort, points_of, weigh_square
from kernels.parts.finding.tracing import begin_tracing, trace_earlier_cohorts, trace_newest_cohort
from kernels.parts.given_r import settled_rate
from kernels.parts.history import convolve
from kernels.parts.infectiousness import sum_history
from kernels.parts.linear import MEAN, SLOPE, Pair, scaled, store
from kernels.parts.problem import Problem
from kernels.parts.state import State, Work
from kernels.parts.triggers import Triggers
from kernels.vectors.jit import helper, inline
from kernels.vectors.lanes import splat
from kernels.vectors.packed import Packed


@inline
def _set_strengths(finding: Finding, triggers: Triggers | None, n: int) -> None:
    """Set each way's strength at the points of step n. No trigger has switched anything on before time 0."""
    for way in range(len(finding.switches)):
        strength = points_of(finding.strength[finding.early_steps + n, way])
        early, late = strength.early, strength.late
        if triggers is not None:
            if finding.switches[way] >= 0:
                fade = points_of(triggers.fade[finding.switches[way]])
                early, late = (early * fade.early, late * fade.late) if n >= 0 else (0.0 * early, 0.0 * late)
        finding.strength_now[way, EARLY], finding.strength_now[way, LATE] = early, late


@helper
def _isolate_and_screen(finding: Finding, triggers: Triggers | None, n: int) -> None:
    """Find people on symptoms and by tests, in step n."""
    _set_strengths(finding, triggers, n)
    lags = finding.found.shape[1]
    for row in range(len(finding.isolating_ways)):
        isolate(finding, row)
        add_up(finding, row, 0, lags)
    for screen in range(len(finding.screens.rows)):
        screen_cohorts(finding, screen, finding.early_steps + n)
        add_up(finding, finding.screens.rows[screen], 0, lags)


@helper
def _count_found(finding: Finding, state: State, now: int) -> None:
    """Enter those whom each way has found in this step, as cohort number `now` of its plane, if anything reads it."""
    for way in range(len(finding.lags)):
        if not state.is_read[finding.found_planes[way]]:
            continue
        for g in range(state.cohorts.shape[1]):
            early = late = splat(0.0, finding.square)
            for i in range(len(finding.planes)):
                density = finding.density[finding.rows[finding.plane_kinds[i], way, g]]
                cohorts = state.cohorts[finding.planes[i], g]
                for lag in range(finding.lags[way]):
                    found = over_cohort(density[lag], points_of(cohorts[now - lag]))
                    early, late = early + found.early, late + found.late
            counted = scaled(finding.share[way, g], line_through(early, late))
            store(state.cohorts[finding.found_planes[way], g, now], counted)


@helper
def _record_kept(finding: Finding, edge: int) -> None:
    """Record the integral of A M as so many steps have been taken, if that is an output time and R is wanted."""
    time = finding.outputs[edge]
    if time < 0 or not finding.is_read[0]:
        return
    for term in range(len(finding.term_kinds)):
        for g in range(finding.kept.shape[2]):
            weights = finding.edge_weights[time, term, g]
            kept = splat(0.0, weights)
            for cell in range(weights.shape[0]):
                early = late = splat(1.0, weights)
                for way in range(len(finding.lags)):
                    found = finding.found_by_end[finding.rows[finding.term_kinds[term], way, g], cell]
                    early *= 1.0 - finding.lowering[way, g] * found[EARLY]
                    late *= 1.0 - finding.lowering[way, g] * found[LATE]
                mean_factor = line_through(early, late)
                kept = kept + weights[cell, MEAN] * mean_factor.mean + weights[cell, SLOPE] * mean_factor.slope
            finding.kept[time, term, g] = kept


@helper
def begin_finding(finding: Finding | None, problem: Problem, state: State) -> None:
    """Start with nobody found, and take any steps before time 0 in which people already were."""
    if finding is None:
        return
    for row in range(finding.found.shape[0]):
        clear(finding.found[row], 0, finding.found.shape[1])
        clear(finding.density[row], 0, finding.found.shape[1])
        for lag in range(finding.found.shape[1]):
            finding.found_by_end[row, lag, EARLY], finding.found_by_end[row, lag, LATE] = 0.0, 0.0
    begin_tracing(finding.tracing)
    for n in range(-finding.early_steps, 0):
        _isolate_and_screen(finding, problem.triggers, n)
        _count_found(finding, state, problem.clock.past + n)
    _record_kept(finding, 0)


@helper
def _sum_lowered_history(finding: Finding, problem: Problem, state: State, work: Work, n: int) -> None:
    """Set `work.older` to each term's F from lag 1 on, with A M for A, and `finding.newest` to A M at lag 0."""
    infectiousness, now = problem.infectiousness, problem.clock.past + n
    for term in range(len(finding.term_kinds)):
        lags, spread = infectiousness.lags[term], finding.spread[term]
        for g in range(state.cohorts.shape[1]):
            for way in range(len(finding.lags)):
                lower_by(finding, finding.term_kinds[term], way, g, lags, way == 0)
            weights, cohorts = infectiousness.weights[n, term, g], state.cohorts[infectiousness.planes[term], g]
            weigh_square(weights[0], spread, finding.mean_factor[0], finding.newest[term, g])
            early = late = splat(0.0, weights)
            for lag in range(1, lags):
                weigh_square(weights[lag], spread, finding.mean_factor[lag], finding.square)
                transmitted = over_cohort(finding.square, points_of(cohorts[now - lag]))
                early, late = early + transmitted.early, late + transmitted.late
            store(work.older[term, g], line_through(early, late))


@inline
def find_and_sum(finding: Finding | None, problem: Problem, state: State, work: Work, n: int) -> None:
    """Find whoever is found in step n, and set `work.older` to each term's F from lag 1 on. The cohort has a guess."""
    if finding is None:
        sum_history(problem.infectiousness, state, work, n, problem.clock.past + n)
        return
    _isolate_and_screen(finding, problem.triggers, n)
    trace_earlier_cohorts(finding.tracing, finding, problem, state, n)
    _sum_lowered_history(finding, problem, state, work, n)


@inline
def with_newest(
    finding: Finding | None, weights: Packed, cohorts: Packed, older: Packed, term: int, g: int, now: int
) -> Pair:
    """Return a term's F in group g: its sum `older` (2) from lag 1 on, plus that of the cohort number `now`."""
    if finding is None:
        return convolve(weights, 0, 1, cohorts, now, older[MEAN], older[SLOPE])
    transmitted = over_cohort(finding.newest[term, g], points_of(cohorts[now]))
    newest = line_through(transmitted.early, transmitted.late)
    return older[MEAN] + newest.mean, older[SLOPE] + newest.slope


@inline
def close_finding(finding: Finding | None, problem: Problem, state: State, work: Work, n: int) -> None:
    """Trace the cohort of step n, once it has settled, and record all who were found in that step."""
    if finding is not None:
        trace_newest_cohort(finding.tracing, finding, problem, state, work, settled_rate(problem.given_r, work), n)
        _count_found(finding, state, problem.clock.past + n)
        _record_kept(finding, n + 1)
