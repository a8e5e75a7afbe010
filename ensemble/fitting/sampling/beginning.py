"""The first stage of a fit: find the modes, chart the posterior about the best, and place the walkers."""

from dataclasses import replace

import numpy as np

from ensemble.fitting.approximation import starts
from ensemble.fitting.approximation.bend import bend_about
from ensemble.fitting.approximation.chart import Chart
from ensemble.fitting.approximation.gaussian import Quadratic
from ensemble.fitting.approximation.modes import Modes, log_mass, modes_among
from ensemble.fitting.approximation.noise import noise_effect
from ensemble.fitting.approximation.rescaling import rescaling_about
from ensemble.fitting.approximation.search import climb
from ensemble.fitting.likelihood import accuracy, impossible
from ensemble.fitting.likelihood.blocks import Blocks
from ensemble.fitting.sampling import proposals, tempering
from ensemble.fitting.sampling.mixture import Mixture
from ensemble.fitting.sampling.moves import FIRST_STRIDE, Bridge, Move, Mover, Proposal, Walkers
from ensemble.fitting.sampling.state import Approximation, Population, Spread, State, seed_of
from ensemble.model.batch import Array
from ensemble.model.grid import Plan

_SEARCHES = 4  # jobs, each with its own starts
_SEARCH_NUMBERS = 64  # about the starts of each job, times the numbers of a block
_AFFORDABLE = 400  # the most stages times numbers for which tempering starts from the prior
_FEW_NUMBERS, _MANY_NUMBERS = (
    12,
    40,
)  # below and above which a block has more walkers: for modes, and for its covariance
_WALKERS, _MORE_WALKERS, _POOLED_WALKERS = 500, 1000, 200
_START_WIDTH = 1.2  # of the Laplace approximations from which tempering starts
_TEST_DRAWS = 64  # by which charts are compared, before there are walkers
_STRAYS = 8  # walkers from whom the search goes on, after tempering from the prior
_RIVAL_MASS = 5.0  # how far the logarithm of a second shared mode's mass may lie below the first's, and still matter
_RIVAL_DISTANCE = 25.0  # squared standard deviations, for each shared number


def search(blocks: Blocks, plan: Plan, seed: list[int]) -> tuple[list[Quadratic], int]:
    """Climb from new starts. Returns the ends, and the solves that they took."""
    count = 1 if blocks.is_pooled else int(np.clip(_SEARCH_NUMBERS // blocks.size, 2, 12))
    points, solves = starts.starts_for(blocks, plan, np.random.default_rng(seed), count)
    ends, more = climb(blocks, plan, points)
    return ends, solves + more


def with_bend(blocks: Blocks, plan: Plan, mode: Quadratic, chart: Chart) -> tuple[list[Chart], int]:
    """Return a chart without and with its bend, and the solves that they took."""
    if blocks.size == 1:
        return [chart], 0
    bend, solves = bend_about(blocks, plan, mode, chart.tiers, chart.rescaling)
    return [chart, replace(chart, bend=bend)], solves


def refuse_impossible_counts(blocks: Blocks, plan: Plan, scores: Array) -> None:
    marks = blocks.solve(plan, scores, impossible.is_impossible, 1).arrays[0]
    for message in impossible.descriptions(blocks.target, impossible.never_possible(marks), "draw from the priors"):
        raise blocks.target.study.error(message)


def _has_rival(blocks: Blocks, ends: list[Quadratic], masses: list[float]) -> bool:
    best = int(np.argmax(masses))
    scores = blocks.scores_from(np.array([end.point for end in ends]))
    shared = Chart.about(blocks, ends[best]).at_scores(blocks, scores).coordinates[:, 0, blocks.shared]
    is_far = ((shared - shared[best]) ** 2).sum(axis=1) > _RIVAL_DISTANCE * blocks.shared.stop
    return bool((is_far & (np.array(masses) > masses[best] - _RIVAL_MASS)).any())


def _climbed(blocks: Blocks, plan: Plan, points: Array, spread: Spread) -> tuple[list[Quadratic], int]:
    """Climb from centred points, with the shared numbers held at the first one's."""
    points[..., blocks.shared] = points[0, :, blocks.shared]
    pieces = np.array_split(points, min(len(points), _SEARCHES))
    results = spread(climb, [(plan, piece, True) for piece in pieces])
    return [end for ends, _ in results for end in ends], sum(solves for _, solves in results)


def near_modes(blocks: Blocks, modes: Modes, random: np.random.Generator) -> Array:
    """Return scores of a few draws from a little inside the Laplace approximations."""
    chart = Chart.about(blocks, modes.best)
    mixture = proposals.about_modes(blocks, chart, modes).widened(0.7, 100)
    return chart.at_coordinates(blocks, _drawn(blocks, chart, modes, mixture, accuracy.MEMBERS, random)).scores


def _drawn(
    blocks: Blocks, chart: Chart, modes: Modes, mixture: Mixture, count: int, random: np.random.Generator
) -> Array:
    """Return coordinates whose local numbers are drawn from a mixture, and whose shared ones are the mode's."""
    coordinates = chart.at_scores(blocks, modes.outlines[0, :1]).coordinates.repeat(count, axis=0)
    coordinates[..., blocks.local] = mixture.draw(count, random)
    return coordinates


def begin(blocks: Blocks, state: State, spread: Spread) -> State:
    """Search from many starts, and settle the plan at the modes."""
    random = np.random.default_rng(seed_of(blocks, state))
    candidates = starts.candidates(blocks, random)
    rough = accuracy.rough_plan(blocks, candidates)
    results = spread(search, [(rough, seed_of(blocks, state, number)) for number in range(_SEARCHES)])
    ends, solves = [end for ends, _ in results for end in ends], sum(solves for _, solves in results)
    masses = [log_mass(blocks, end) for end in ends]
    points = np.array([ends[number].point for number in np.argsort(masses)[::-1]])
    refuse_impossible_counts(blocks, rough, np.r_[candidates, blocks.scores_from(points)])
    has_rival = blocks.is_pooled and _has_rival(blocks, ends, masses)
    if blocks.is_pooled:  # each block takes the best that any search found for it
        ends, more = _climbed(blocks, rough, points, spread)
        solves += more
    modes = modes_among(blocks, ends)
    plan = accuracy.settled_plan(blocks, near_modes(blocks, modes, random))
    state = replace(state, plan=plan, solves=state.solves + solves)
    return begin_about(blocks, state, blocks.centred_from(modes.outlines[:, 0]), has_rival, spread)


def begin_about(blocks: Blocks, state: State, points: Array, has_rival: bool, spread: Spread) -> State:
    """Climb the last way from some centred points, the best first, under the fit's plan. Then place the walkers."""
    exact, solves = state.plan.without_short_cuts(), 0
    if blocks.is_pooled:
        (end,), solves = climb(blocks, exact, points[:1])
        points = np.r_[end.point[None], points[1:]]
    ends, more = _climbed(blocks, exact, points, spread)
    modes = modes_among(blocks, ends)
    rescalings = [rescaling_about(blocks, modes.best, logarithmic) for logarithmic in (True, False)]
    noise, traced = noise_effect(blocks, exact, modes.best)
    plain = replace(Chart.about(blocks, modes.best), noise=noise)
    straight = [plain, *(replace(plain, rescaling=rescaling) for rescaling in rescalings if rescaling)]
    results = spread(with_bend, [(exact, modes.best, chart) for chart in straight])
    charts = [chart for charts, _ in results for chart in charts]
    solves += more + traced + sum(solves for _, solves in results)
    state = replace(state, search=Approximation(modes, charts, has_rival), solves=state.solves + solves)
    return _with_walkers(blocks, state, modes, charts)


def with_walkers_modes(blocks: Blocks, state: State, spread: Spread) -> State:
    """Climb from the walkers whom the known modes explain least, and add any mode that they lead to."""
    modes, chart, scores = state.approximation.modes, state.proposals[0].chart, state.snapshots[-1].scores
    coordinates = chart.at_scores(blocks, scores).coordinates[..., blocks.local]
    strays = np.argsort(proposals.about_modes(blocks, chart, modes).log_density(coordinates), axis=0)[:_STRAYS]
    points = blocks.centred_from(np.r_[modes.outlines[:, 0], scores[strays, np.arange(blocks.count)]])
    ends, solves = _climbed(blocks, state.plan.without_short_cuts(), points, spread)
    approximation = replace(state.approximation, modes=modes_among(blocks, ends))
    return replace(state, search=approximation, solves=state.solves + solves)


def _with_walkers(blocks: Blocks, state: State, modes: Modes, charts: list[Chart]) -> State:
    """Draw the walkers from the prior if the way from there is short, or else from the widened approximations."""
    random = np.random.default_rng(seed_of(blocks, state, _SEARCHES))
    wanted = _WALKERS if _FEW_NUMBERS < blocks.size <= _MANY_NUMBERS else _MORE_WALKERS
    size = Population(blocks, _POOLED_WALKERS if blocks.is_pooled else wanted).size
    from_prior = not blocks.is_pooled and tempering.stages_from_prior(modes.best) * blocks.size <= _AFFORDABLE
    posterior, at_mode = Bridge(np.ones(blocks.count)), modes.outlines[0, :1]

    def closeness(chart: Chart) -> float:
        """Return the median log importance weight of the Laplace approximations in a chart."""
        mixture = proposals.about_modes(blocks, chart, modes).widened(1, 30)
        coordinates = _drawn(blocks, chart, modes, mixture, _TEST_DRAWS, np.random.default_rng(0))
        position = Mover(blocks, state.plan, chart, posterior, random).solved_at(coordinates, at_mode)
        log_weights = position.log_density - mixture.log_density(coordinates[..., blocks.local])
        return np.median(np.nan_to_num(log_weights, nan=-1e9, neginf=-1e9), axis=0).sum()

    chart = charts[0] if from_prior else max(charts, key=closeness)
    mixture = proposals.about_modes(blocks, chart, modes).widened(_START_WIDTH, proposals.HEAVY)
    if from_prior:
        scores = blocks.from_prior(size, random)
        walkers = Walkers(scores, blocks.log_likelihood(state.plan, scores)[0])
    else:
        coordinates = _drawn(blocks, chart, modes, mixture, size, random)
        position = Mover(blocks, state.plan, chart, posterior, random).solved_at(coordinates, at_mode)
        is_possible = np.isfinite(position.log_likelihood)[..., None]
        walkers = Walkers(np.where(is_possible, position.located.scores, at_mode), position.log_likelihood)
    return replace(
        state,
        phase="tempering",
        solves=state.solves + size + (0 if from_prior else _TEST_DRAWS * len(charts)),
        bridge=Bridge(np.zeros(blocks.count), None if from_prior else mixture),
        proposals=[Proposal(chart, [Move(blocks.local, mixture, np.full(blocks.count, FIRST_STRIDE))])] * 2,
        snapshots=[walkers],
        accepted=np.zeros(size),
        gap=4,
        swept=0,
        forgotten=0.0,
    )
