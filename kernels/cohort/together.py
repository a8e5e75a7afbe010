"""The cohort scheme for regions that depend on each other. They take each part of each step side by side."""

from kernels.cohort.step import close_step, expose_classes, infect, needs_turn, open_step, update_pressure
from kernels.cohort.transmission import rate_across, scale_hazard
from kernels.parts import travel as moves
from kernels.parts.contacts import mix
from kernels.parts.finding.step import begin_finding
from kernels.parts.immunity.paths import count_at_risk
from kernels.parts.problem import MOST_TURNS, Problem, apply_measures, begin_run, mark_diverged
from kernels.parts.state import State, Work
from kernels.parts.strains import count_of
from kernels.parts.travel import Travel
from kernels.parts.triggers import Triggers, look, switch
from kernels.vectors.jit import helper, inline, kernel
from kernels.vectors.lanes import Mask, any_lane, every_lane, splat
from kernels.vectors.processor import flush_subnormals, restore
from kernels.vectors.records import bundle


@helper
def _look(triggers: Triggers | None, states: State, first: int, regions: int, n: int, now: int) -> None:
    """Have each region, from bundle `first`, look at its series in step n. Triggers `together` see their sum."""
    if triggers is None:
        return
    for region in range(regions):
        look(bundle(triggers, first + region), bundle(states, (first + region) % states.cohorts.shape[0]), n, now)
    if n % triggers.steps_per_day:
        return
    for measure in range(len(triggers.together)):
        if triggers.together[measure]:
            total = people = splat(0.0, triggers.value)
            for region in range(regions):
                total += triggers.value[first + region, measure] * triggers.watched[first + region, measure]
                people += triggers.people[first + region, measure] * triggers.watched[first + region, measure]
            for region in range(regions):
                triggers.value[first + region, measure], triggers.people[first + region, measure] = total, people


@inline
def _set_links(travel: Travel | None, problems: Problem, first: int, regions: int, n: int) -> None:
    """Set the share of people on each link in step n, if it can have changed. The regions start at bundle `first`."""
    if travel is not None:
        if n == 0 or len(travel.switches):
            for r in range(regions):
                moves.set_factors(travel, bundle(problems, first + r).triggers, first + r, r, n)
            moves.set_shares(travel, first)


@inline
def _meet(travel: Travel | None, works: Work, first: int, regions: int, is_first_of_run: bool) -> None:
    """Set F* / N*, the pressure of those present, in each region from bundle `first` on."""
    if travel is not None:
        if is_first_of_run or not travel.is_steady:
            for r in range(regions):
                moves.send_people(travel, bundle(works, first + r), r)
            for r in range(regions):
                moves.receive_people(travel, r)
        for r in range(regions):
            moves.send_infectious(travel, bundle(works, first + r), r)
        for r in range(regions):
            moves.receive_infectious(travel, bundle(works, first + r), r)


@inline
def _mix(
    travel: Travel | None, problem: Problem, state: State, work: Work, r: int, strain: int, n: int, active: Mask
) -> None:
    """Set `work.hazard` to a strain's sum in (3) in region r and step n, less what `_bring_home` will add."""
    rate = rate_across(problem.given_r, problem, state, work, n, active)
    if travel is None:
        mix(problem.contacts, problem.strains, strain, work)
        scale_hazard(problem.given_r, work, rate)
    else:
        moves.mix_with_visitors(travel, problem.contacts, problem.strains, strain, work, r, rate)


@inline
def _bring_home(travel: Travel | None, work: Work, r: int) -> None:
    if travel is not None:
        moves.bring_home(travel, work, r)


@inline
def _take_step(
    problems: Problem, states: State, works: Work, travel: Travel | None, first: int, regions: int, n: int
) -> None:
    """Take step n in all regions, which are the bundles b from `first` on. A member goes on until all have settled."""
    held = states.cohorts.shape[0]  # the state has this many bundles, and later members use them again
    bundles = range(first, first + regions)
    active = every_lane(works.hazard)
    moved = splat(0.0, works.hazard)
    _look(problems.triggers, states, first, regions, n, problems.clock.past + n)
    for turn in range(MOST_TURNS):
        unsettled = ~every_lane(moved)
        for b in bundles:
            problem, state, work = bundle(problems, b), bundle(states, b % held), bundle(works, b)
            if turn == 0:
                apply_measures(problem, work, n)
                open_step(problem, state, work, n)
            unsettled = unsettled | needs_turn(problem, update_pressure(problem, state, work, n), moved)
        if turn == 0:
            _set_links(travel, problems, first, regions, n)
        else:
            active = active & unsettled
            if not any_lane(active):
                break
        _meet(travel, works, first, regions, n + turn == 0)
        for strain in range(count_of(problems.strains)):
            for b in bundles:
                problem, state, work = bundle(problems, b), bundle(states, b % held), bundle(works, b)
                _mix(travel, problem, state, work, b - first, strain, n, active)
            for b in bundles:
                problem, work = bundle(problems, b), bundle(works, b)
                _bring_home(travel, work, b - first)
                expose_classes(problem.immunity, problem, work, strain, active)
        moved = splat(0.0, moved)
        for b in bundles:
            problem = bundle(problems, b)
            moved += infect(problem.immunity, problem, bundle(states, b % held), bundle(works, b), n, turn, active)
    for b in bundles:
        close_step(bundle(problems, b), bundle(states, b % held), bundle(works, b), n)
        mark_diverged(bundle(problems, b), active)


@kernel
def solve(problems: Problem, states: State, works: Work, travel: Travel | None, first: int, regions: int) -> None:
    """Solve the bundles from `first` on, which are the regions of the same members."""
    setting = flush_subnormals()
    clock = problems.clock
    held = states.cohorts.shape[0]
    for b in range(first, first + regions):
        begin_run(bundle(problems, b), bundle(states, b % held), bundle(works, b))
        begin_finding(bundle(problems, b).finding, bundle(problems, b), bundle(states, b % held))
    for n in range(clock.steps):
        _take_step(problems, states, works, travel, first, regions, n)
    _look(problems.triggers, states, first, regions, clock.steps, clock.past + clock.steps)
    for b in range(first, first + regions):
        switch(bundle(problems, b).triggers, clock.steps)
        count_at_risk(bundle(problems, b).immunity, bundle(problems, b).noise, bundle(states, b % held), clock.steps)
    restore(setting)
