"""A quick fit that is only approximate: draws from the Gaussians about the modes, and a few scans of each.

The moves leave the posterior invariant, so they can only bring the draws nearer to it. But there is no tempering, and
nothing checks that they have arrived.
"""

from dataclasses import replace

import numpy as np

from ensemble.fitting.approximation import starts
from ensemble.fitting.approximation.chart import Chart
from ensemble.fitting.approximation.gaussian import points_of
from ensemble.fitting.approximation.modes import Modes, log_mass, modes_among
from ensemble.fitting.approximation.surrogate import Examples, surrogate_from
from ensemble.fitting.likelihood import accuracy
from ensemble.fitting.likelihood.sites import Sites
from ensemble.fitting.sampling import beginning, proposals
from ensemble.fitting.sampling.mixture import Mixture
from ensemble.fitting.sampling.moves import Move, Mover, Proposal, Walkers
from ensemble.fitting.sampling.state import (
    Approximation,
    Population,
    RunJobs,
    State,
    moved,
    refitted,
    seed_of,
    with_trust_renewed,
)

_FREEDOM = 200.0  # of the Student's t that stands for a Gaussian
_MOST_STAGES = 12
_SETTLED = 0.15  # the change of the mean log-likelihood in a stage, in its sds, below which the moves end


def begin(sites: Sites, state: State, run_jobs: RunJobs) -> State:
    """Search once for the modes, and draw a walker for each of `fit.draws` from the Gaussians about them."""
    random = np.random.default_rng(seed_of(sites, state))
    candidates = starts.candidates(sites, random)
    rough = accuracy.rough_plan(sites, candidates)
    [(ends, solves)] = run_jobs(beginning.search, [(rough, seed_of(sites, state, 0))])
    beginning.refuse_impossible_counts(sites, rough, sites.deviates_from(points_of(ends)))
    if sites.is_pooled:
        ends = [max(ends, key=lambda end: log_mass(sites, end))]
    modes = modes_among(sites, ends)
    charts, noise_solves = beginning.straight_charts(sites, rough, modes.best)
    chart = charts[0]
    proposal = _gaussian_proposal(sites, chart, modes)

    size = Population(sites, sites.target.spec.fit_settings.draws).size
    coordinates = np.empty((size, sites.count, sites.size))
    for move in proposal.moves:
        coordinates[..., move.columns] = move.mixture.draw(size, random)
    plan = accuracy.settled_plan(sites, beginning.near_modes(sites, modes, random))
    mover, at_mode = Mover(sites, plan, chart, random), modes.deviates[:1]
    position, solved = mover.solved_at(chart.at_coordinates(sites, coordinates), at_mode)
    is_possible = np.isfinite(position.log_likelihood)[..., None]
    deviates = np.where(is_possible, position.located.deviates, at_mode)  # the first move takes those away
    deviates[..., sites.shared] = position.located.deviates[..., sites.shared]
    return replace(
        state,
        phase="correcting",
        plan=plan,
        solves=state.solves + solves + noise_solves + size,
        search=Approximation(modes, charts),
        surrogate=surrogate_from(sites, Examples.of(sites, deviates, solved, is_possible[..., 0])),
        bridge=mover.bridge,
        proposals=[proposal] * 2,
        snapshots=[Walkers(deviates, position.log_likelihood)],
        accepted=np.zeros(size),
    )


def _gaussian_proposal(sites: Sites, chart: Chart, modes: Modes) -> Proposal:
    """Return moves about the modes' Gaussians: one of each site's numbers, and then one of any shared ones."""
    local = proposals.about_modes(sites, chart, modes, least_weight=0).widened(1, _FREEDOM)
    moves = [Move.untuned(sites.local, local)]
    if sites.is_pooled:
        moves.append(Move.untuned(sites.shared, Mixture.standard(1, sites.shared.stop, _FREEDOM)))
    return Proposal(chart, moves)


def correct(sites: Sites, state: State, run_jobs: RunJobs) -> State:
    """Refit the proposals and scan once. End the fit once the mean likelihood settles, or after the most stages."""
    before = state.snapshots[-1].log_likelihood
    if state.search:  # which an earlier release's checkpoint lacks
        state = refitted(sites, with_trust_renewed(state), state.approximation.charts, worth=1)
    state, snapshots = moved(sites, state, run_jobs, [1])
    after = snapshots[-1].log_likelihood
    state = replace(state, snapshots=snapshots)
    changes = abs((after - before).mean(axis=0)) / np.maximum(after.std(axis=0), 1e-12)
    is_settled = changes.mean() < _SETTLED
    if not is_settled and state.stage < _MOST_STAGES:
        return state
    some = snapshots[-1].deviates[:: len(after) // accuracy.MEMBERS]
    return replace(
        state,
        phase="done",
        errors=accuracy.errors_at(sites, state.plan, some),
        objection="" if is_settled else 'the posterior is too far from a Gaussian; remove fit.method = "approximate"',
        search=None,
        proposals=[],
        surrogate=None,
    )
