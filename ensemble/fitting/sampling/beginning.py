"""The first stage of a fit: find the modes, chart the posterior about the best, and place the walkers."""

from dataclasses import replace
from typing import Any

import numpy as np

from ensemble.fitting.approximation import starts
from ensemble.fitting.approximation.bend import bend_about
from ensemble.fitting.approximation.chart import Chart
from ensemble.fitting.approximation.gaussian import Quadratic, noise_effect, points_of
from ensemble.fitting.approximation.modes import Modes, log_mass, modes_among
from ensemble.fitting.approximation.rescaling import rescaling_about
from ensemble.fitting.approximation.search import climb
from ensemble.fitting.approximation.surrogate import Examples, surrogate_from
from ensemble.fitting.likelihood import accuracy
from ensemble.fitting.likelihood.sites import Sites
from ensemble.fitting.likelihood.target import is_impossible
from ensemble.fitting.sampling import proposals, tempering
from ensemble.fitting.sampling.mixture import Mixture
from ensemble.fitting.sampling.moves import Bridge, Move, Mover, Proposal, Walkers
from ensemble.fitting.sampling.state import Approximation, Population, RunJobs, State, seed_of
from ensemble.model.batch import Array
from ensemble.model.grid import Plan

_SEARCHES = 4  # jobs, each with its own starts
_SEARCH_NUMBERS = 64  # about the starts of each job, times the numbers of a site
_AFFORDABLE = 400  # the most stages times numbers for which tempering starts from the prior
FEW_NUMBERS, _MANY_NUMBERS = 12, 40  # below and above which a site has more walkers: for modes, and for its covariance
_WALKERS, _MORE_WALKERS, _POOLED_WALKERS = 500, 1000, 200
_START_WIDTH = 1.2  # of the Laplace approximations from which tempering starts
_TEST_DRAWS = 64  # by which charts are compared, before there are walkers
_STRAYS = 8  # walkers from whom the search goes on, after tempering from the prior
_RIVAL_MASS = 5.0  # how far the logarithm of a second shared mode's mass may lie below the first's, and still matter
_RIVAL_DISTANCE = 25.0  # squared standard deviations, for each shared number


def search(sites: Sites, plan: Plan, seed: list[int]) -> tuple[list[Quadratic], int]:
    """Climb towards modes from new starts. Return the climbs' ends, and the solves that they took."""
    count = 1 if sites.is_pooled else int(np.clip(_SEARCH_NUMBERS // sites.size, 2, 12))
    points, solves = starts.starts_for(sites, plan, np.random.default_rng(seed), count)
    ends, climb_solves = climb(sites, plan, points)
    return ends, solves + climb_solves


def with_bend(sites: Sites, plan: Plan, mode: Quadratic, chart: Chart) -> tuple[list[Chart], int]:
    """Return a chart without and, if there are several numbers, with its ridges' bend; and the solves taken."""
    if sites.size == 1:
        return [chart], 0
    bend, solves = bend_about(sites, plan, mode, chart.tiers, chart.rescaling)
    return [chart, replace(chart, bend=bend)], solves


def refuse_impossible_counts(sites: Sites, plan: Plan, deviates: Array) -> None:
    """Refuse a study with a count that the model can produce at none of these deviates (draw, site, number)."""
    solved = sites.solve(plan, deviates, {"impossible": is_impossible})
    for message in sites.target.impossible_counts(solved, "draw from the priors"):
        raise sites.target.study.error(message)


def _has_rival(sites: Sites, ends: list[Quadratic], log_masses: list[float]) -> bool:
    """Say whether a climb ended far from the best one in the shared numbers, with nearly as large a log mass."""
    best = int(np.argmax(log_masses))
    deviates = sites.deviates_from(points_of(ends))
    shared = Chart.about(sites, ends[best]).at_deviates(sites, deviates).coordinates[:, 0, sites.shared]
    is_far = ((shared - shared[best]) ** 2).sum(axis=1) > _RIVAL_DISTANCE * sites.shared.stop
    return bool((is_far & (np.array(log_masses) > log_masses[best] - _RIVAL_MASS)).any())


def _joined(results: list[tuple[list[Any], int]]) -> tuple[list[Any], int]:
    """Join the results of jobs that each give a list, and the solves that it took."""
    return [item for items, _ in results for item in items], sum(solves for _, solves in results)


def _climbed(sites: Sites, plan: Plan, points: Array, run_jobs: RunJobs) -> tuple[list[Quadratic], int]:
    """Climb from centred points, with the shared numbers held at the first one's. Return the ends and the solves."""
    points[..., sites.shared] = points[0, :, sites.shared]
    pieces = np.array_split(points, min(len(points), _SEARCHES))
    hold_shared = True
    return _joined(run_jobs(climb, [(plan, piece, hold_shared) for piece in pieces]))


def near_modes(sites: Sites, modes: Modes, random: np.random.Generator) -> Array:
    """Return deviates of a few draws from the modes' Laplace approximations, narrowed a little."""
    chart = Chart.about(sites, modes.best)
    mixture = proposals.about_modes(sites, chart, modes).widened(0.7, 100)
    return chart.at_coordinates(sites, _drawn(sites, chart, modes, mixture, accuracy.MEMBERS, random)).deviates


def _drawn(
    sites: Sites, chart: Chart, modes: Modes, mixture: Mixture, count: int, random: np.random.Generator
) -> Array:
    """Return coordinates whose local numbers are drawn from a mixture, and whose shared ones are the mode's."""
    coordinates = chart.at_deviates(sites, modes.deviates[:1]).coordinates.repeat(count, axis=0)
    coordinates[..., sites.local] = mixture.draw(count, random)
    return coordinates


def begin(sites: Sites, state: State, run_jobs: RunJobs) -> State:
    """Take a fit's first stage: search from many starts, settle the plan at the modes, and place the walkers."""
    random = np.random.default_rng(seed_of(sites, state))
    candidates = starts.candidates(sites, random)
    rough = accuracy.rough_plan(sites, candidates)
    ends, solves = _joined(run_jobs(search, [(rough, seed_of(sites, state, number)) for number in range(_SEARCHES)]))
    log_masses = [log_mass(sites, end) for end in ends]
    points = np.array([ends[number].point for number in np.argsort(log_masses)[::-1]])
    refuse_impossible_counts(sites, rough, np.r_[candidates, sites.deviates_from(points)])
    has_rival = sites.is_pooled and _has_rival(sites, ends, log_masses)
    if sites.is_pooled:  # each site takes the best that any search found for it
        ends, climb_solves = _climbed(sites, rough, points, run_jobs)
        solves += climb_solves
    modes = modes_among(sites, ends)
    plan = accuracy.settled_plan(sites, near_modes(sites, modes, random))
    state = replace(state, plan=plan, solves=state.solves + solves)
    return begin_about(sites, state, sites.centred_from(modes.deviates), has_rival, run_jobs)


def begin_about(sites: Sites, state: State, points: Array, has_rival: bool, run_jobs: RunJobs) -> State:
    """Climb the last way from centred points, the best first, then chart the posterior and place the walkers.

    `has_rival` says that the shared numbers have a second mode.
    """
    exact, solves = state.plan.without_short_cuts(), 0
    if sites.is_pooled:
        (end,), solves = climb(sites, exact, points[:1])
        points = np.r_[end.point[None], points[1:]]
    ends, climb_solves = _climbed(sites, exact, points, run_jobs)
    modes = modes_among(sites, ends)
    straight, noise_solves = straight_charts(sites, exact, modes.best)
    charts, bend_solves = _joined(run_jobs(with_bend, [(exact, modes.best, chart) for chart in straight]))
    solves += climb_solves + noise_solves + bend_solves
    state = replace(state, search=Approximation(modes, charts, has_rival), solves=state.solves + solves)
    return _with_walkers(sites, state, modes, charts)


def straight_charts(sites: Sites, plan: Plan, mode: Quadratic) -> tuple[list[Chart], int]:
    """Return each kind of chart about a mode that has no bend, the plain one first, and the solves that they took."""
    rescalings = [rescaling_about(sites, mode, logarithmic) for logarithmic in (True, False)]
    noise, solves = noise_effect(sites, plan, mode)
    plain = replace(Chart.about(sites, mode), noise=noise)
    return [plain, *(replace(plain, rescaling=rescaling) for rescaling in rescalings if rescaling)], solves


def with_walkers_modes(sites: Sites, state: State, run_jobs: RunJobs) -> State:
    """Climb from the walkers whom the known modes explain least, and add any mode that they lead to."""
    modes, chart, deviates = state.approximation.modes, state.proposals[0].chart, state.snapshots[-1].deviates
    coordinates = chart.at_deviates(sites, deviates).coordinates[..., sites.local]
    strays = np.argsort(proposals.about_modes(sites, chart, modes).log_density(coordinates), axis=0)[:_STRAYS]
    points = sites.centred_from(np.r_[modes.deviates, deviates[strays, np.arange(sites.count)]])
    ends, solves = _climbed(sites, state.plan.without_short_cuts(), points, run_jobs)
    approximation = replace(state.approximation, modes=modes_among(sites, ends))
    return replace(state, search=approximation, solves=state.solves + solves)


def _with_walkers(sites: Sites, state: State, modes: Modes, charts: list[Chart]) -> State:
    """Start tempering, with walkers from the prior if that takes few stages, or else from about the modes."""
    random = np.random.default_rng(seed_of(sites, state, _SEARCHES))
    wanted = _WALKERS if FEW_NUMBERS < sites.size <= _MANY_NUMBERS else _MORE_WALKERS
    size = Population(sites, _POOLED_WALKERS if sites.is_pooled else wanted).size
    from_prior = not sites.is_pooled and tempering.stages_from_prior(modes.best) * sites.size <= _AFFORDABLE
    at_mode = modes.deviates[:1]

    def closeness(chart: Chart) -> float:
        """Return the median log importance weight of the Laplace approximations in a chart."""
        mixture = proposals.about_modes(sites, chart, modes).widened(1, 30)
        coordinates = _drawn(sites, chart, modes, mixture, _TEST_DRAWS, np.random.default_rng(0))
        position, _ = Mover(sites, state.plan, chart, random).solved_at(
            chart.at_coordinates(sites, coordinates), at_mode
        )
        log_weights = position.log_density - mixture.log_density(coordinates[..., sites.local])
        return np.median(np.nan_to_num(log_weights, nan=-1e9, neginf=-1e9), axis=0).sum()

    chart = charts[0] if from_prior else max(charts, key=closeness)
    mixture = proposals.about_modes(sites, chart, modes).widened(_START_WIDTH, proposals.HEAVY)
    if from_prior:
        located = chart.at_deviates(sites, sites.from_prior(size, random))
    else:
        located = chart.at_coordinates(sites, _drawn(sites, chart, modes, mixture, size, random))
    bridge = Bridge(np.zeros(sites.count), None if from_prior else mixture)
    position, solved = Mover(sites, state.plan, chart, random).solved_at(located, at_mode)
    is_kept = np.isfinite(position.log_likelihood)[..., None] | from_prior
    walkers = Walkers(np.where(is_kept, located.deviates, at_mode), position.log_likelihood)
    log_weights = np.nan_to_num(position.log_density - bridge.log_start(sites, located), nan=-np.inf)
    examples = Examples.of(sites, located.deviates, solved, log_weights > np.quantile(log_weights, 0.3, axis=0))
    return replace(
        state,
        phase="tempering",
        solves=state.solves + size + (0 if from_prior else _TEST_DRAWS * len(charts)),
        bridge=bridge,
        surrogate=surrogate_from(sites, examples),
        proposals=[Proposal(chart, [Move.untuned(sites.local, mixture)])] * 2,
        snapshots=[walkers],
        accepted=np.zeros(size),
        gap=1,
        scanned=0,
        forgotten=0.0,
    )
