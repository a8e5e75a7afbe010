"""A quick fit that is only approximate: draws from the Gaussians about the modes, and a few Metropolis moves of each.

The moves leave the posterior invariant, so they can only bring the draws nearer to it. But there is no tempering, and
nothing checks that they have arrived.
"""

from dataclasses import replace

import numpy as np

from ensemble.fitting.approximation import starts
from ensemble.fitting.approximation.chart import Chart
from ensemble.fitting.approximation.modes import Modes, log_mass, modes_among
from ensemble.fitting.approximation.noise import noise_effect
from ensemble.fitting.likelihood import accuracy
from ensemble.fitting.likelihood.blocks import Blocks
from ensemble.fitting.sampling import beginning, proposals
from ensemble.fitting.sampling.mixture import Mixture
from ensemble.fitting.sampling.moves import FIRST_STRIDE, Bridge, Move, Mover, Proposal, Walkers
from ensemble.fitting.sampling.state import Population, Spread, State, seed_of
from ensemble.fitting.sampling.sweeping import moved
from ensemble.model.batch import Array

_FREEDOM = 200.0  # of the Student's t that stands for a Gaussian
_SWEEPS = 2  # in each stage
_MOST_STAGES = 12
_SETTLED = 0.15  # the change of the mean log-likelihood in a stage, in its sds, below which the moves end


def begin(blocks: Blocks, state: State, spread: Spread) -> State:
    """Search once for the modes, and draw a walker for each of `fit.draws` from the Gaussians about them."""
    random = np.random.default_rng(seed_of(blocks, state))
    candidates = starts.candidates(blocks, random)
    rough = accuracy.rough_plan(blocks, candidates)
    [(ends, solves)] = spread(beginning.search, [(rough, seed_of(blocks, state, 0))])
    beginning.refuse_impossible_counts(blocks, rough, blocks.scores_from(np.array([end.point for end in ends])))
    if blocks.is_pooled:
        ends = [max(ends, key=lambda end: log_mass(blocks, end))]
    modes = modes_among(blocks, ends)
    noise, traced = noise_effect(blocks, rough, modes.best)
    chart = replace(Chart.about(blocks, modes.best), noise=noise)
    proposal = _gaussian_proposal(blocks, chart, modes)

    size = Population(blocks, blocks.target.spec.fit_settings.draws).size
    coordinates = _drawn(blocks, proposal, size, random)
    plan = accuracy.settled_plan(blocks, beginning.near_modes(blocks, modes, random))
    posterior, at_mode = Bridge(np.ones(blocks.count)), modes.outlines[0, :1]
    position = Mover(blocks, plan, chart, posterior, random).solved_at(coordinates, at_mode)
    is_possible = np.isfinite(position.log_likelihood)[..., None]
    scores = np.where(is_possible, position.located.scores, at_mode)  # the first move takes those away
    scores[..., blocks.shared] = position.located.scores[..., blocks.shared]
    return replace(
        state,
        phase="correcting",
        plan=plan,
        solves=state.solves + solves + traced + size,
        bridge=posterior,
        proposals=[proposal] * 2,
        snapshots=[Walkers(scores, position.log_likelihood)],
        accepted=np.zeros(size),
    )


def _gaussian_proposal(blocks: Blocks, chart: Chart, modes: Modes) -> Proposal:
    """Return moves about the Gaussians: of each block's numbers, and then of any shared ones."""
    local = proposals.about_modes(blocks, chart, modes, least_weight=0).widened(1, _FREEDOM)
    moves = [Move(blocks.local, local, np.full(blocks.count, FIRST_STRIDE))]
    if blocks.is_pooled:
        shared = Mixture.standard(1, blocks.shared.stop, _FREEDOM)
        moves.append(Move(blocks.shared, shared, np.full(1, FIRST_STRIDE)))
    return Proposal(chart, moves)


def _drawn(blocks: Blocks, proposal: Proposal, count: int, random: np.random.Generator) -> Array:
    coordinates = np.empty((count, blocks.count, blocks.size))
    for move in proposal.moves:
        coordinates[..., move.columns] = move.mixture.draw(count, random)
    return coordinates


def correct(blocks: Blocks, state: State, spread: Spread) -> State:
    """Move every walker, and end once that leaves their likelihood as it was."""
    before = state.snapshots[-1].log_likelihood
    state, snapshots = moved(blocks, state, spread, [_SWEEPS])
    after = snapshots[-1].log_likelihood
    state = replace(state, snapshots=snapshots)
    changes = abs((after - before).mean(axis=0)) / np.maximum(after.std(axis=0), 1e-12)
    is_settled = changes.mean() < _SETTLED
    if not is_settled and state.stage < _MOST_STAGES:
        return state
    some = snapshots[-1].scores[:: len(after) // accuracy.MEMBERS]
    return replace(
        state,
        phase="done",
        errors=accuracy.errors_at(blocks, state.plan, some),
        objection="" if is_settled else 'the posterior is too far from a Gaussian; remove fit.method = "approximate"',
        proposals=[],
    )
