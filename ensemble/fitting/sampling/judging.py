"""Whether a fit's draws are accepted, and what is done about them if not."""

from dataclasses import replace

import numpy as np

from ensemble.analysis.statistics.diagnostics import MAX_R_HAT, effective_size, r_hat
from ensemble.errors import listed
from ensemble.fitting.likelihood import accuracy
from ensemble.fitting.likelihood.sites import Sites
from ensemble.fitting.sampling import beginning, scouts
from ensemble.fitting.sampling.moves import Walkers
from ensemble.fitting.sampling.scans import LEAST_TRUST
from ensemble.fitting.sampling.state import RunJobs, State, population_of, seed_of
from ensemble.model.batch import Array
from ensemble.model.grid import Plan

_LEAST_EFFECTIVE = 0.5  # the effective size over the number of draws
_SCOUTS, _POOLED_SCOUTS = 8, 4  # from each draw
_SCOUTED = 4000  # about the most draws from which they are sent
_REFINEMENTS = 3  # of the plan
_RIVAL = "its shared parameters have a second mode, which a pooled fit cannot weigh; narrow their priors to one of them"


def solve(sites: Sites, plan: Plan, deviates: Array) -> Walkers:
    """Return walkers at deviates (walker, site, number), with their log-likelihood. This is one worker's job."""
    return Walkers(deviates, sites.log_likelihood(plan, deviates))


def solved(sites: Sites, state: State, deviates: Array, run_jobs: RunJobs) -> Walkers:
    """Return walkers at deviates (walker, site, number), which the workers solve under the state's plan."""
    pieces = np.array_split(deviates, len(population_of(sites, state).groups(state.plan)))
    return Walkers.joined(run_jobs(solve, [(state.plan, piece) for piece in pieces]))


def _labels(sites: Sites, is_at_fault: Array) -> str:
    """Name the priors with a number that the mask (site, number) marks, a regional one with its first such region."""
    labels = []
    for name, columns in sites.columns.items():
        at_fault = np.flatnonzero(is_at_fault[:, columns].any(axis=1))
        if len(at_fault):
            is_regional = sites.is_pooled and name not in sites.target.shared
            labels.append(f"{name} in {sites.target.spec.regions[at_fault[0]]}" if is_regional else name)
    return listed(labels, 4)


def _disagreement(sites: Sites, state: State) -> str:
    """Name the parameters whose R-hat or effective size is not good enough, if any."""
    population, faults = population_of(sites, state), []
    deviates = population.as_chains([snapshot.deviates for snapshot in state.snapshots])
    chains, length = deviates.shape[:2]
    drawn = sites.target.drawn(sites.flattened(deviates.reshape(chains * length, *deviates.shape[2:])))
    quantities = {name: drawn[name].reshape(chains, length, -1) for name in sites.target.shapes}
    quantities["the likelihood"] = population.as_chains([snapshot.log_likelihood for snapshot in state.snapshots])
    for name, draws in quantities.items():
        worst = np.nan_to_num(r_hat(draws), nan=1).max()
        least = np.nan_to_num(effective_size(draws), nan=np.inf).min()
        if worst >= MAX_R_HAT or least <= _LEAST_EFFECTIVE * chains * length or not np.isfinite(draws).all():
            faults.append((least, f"{name} (R-hat {worst:.2f}, effective size {least:,.0f})"))
    return f"at fault: {listed([fault for _, fault in sorted(faults)], 4)}" if faults else ""


def _scouted(sites: Sites, state: State, run_jobs: RunJobs) -> scouts.Findings:
    """Send wide proposals from the latest draws, and return what they find of posterior mass that the draws lack."""
    population = population_of(sites, state)
    snapshots = population.judged(state.snapshots)[-max(_SCOUTED // population.size, 2) :]
    limits = scouts.Limits.of(sites.centred_from(Walkers.joined(snapshots).deviates))
    wide = [scouts.wide_proposal(sites, proposal, state.approximation.modes) for proposal in state.proposals]
    count = _POOLED_SCOUTS if sites.is_pooled else _SCOUTS
    is_trusted = all(move.tuning.trust.min() > LEAST_TRUST for move in state.proposals[0].moves)
    surrogate = state.surrogate if is_trusted and sites.target.size > beginning.FEW_NUMBERS else None
    jobs = []
    for number, (half, group) in enumerate(population.groups(state.plan)):
        draws = Walkers.joined([snapshot[group] for snapshot in snapshots])
        jobs.append((state.plan, draws, wide[half], surrogate, limits, count, seed_of(sites, state, 1, number)))
    return scouts.Findings.joined(run_jobs(scouts.scout, jobs))


def _with_plan_checked(sites: Sites, state: State, run_jobs: RunJobs) -> State:
    """Record the plan's errors at the draws. If they are too large, take a finer plan and warm up again."""
    walkers, tolerance = state.snapshots[-1], sites.target.spec.solver.tolerance
    some = walkers.deviates[accuracy.judged_draws(len(walkers))]
    errors = accuracy.errors_at(sites, state.plan, some)
    state = replace(state, errors=errors)
    if (errors.are_small(tolerance, margin=2) and errors.series <= tolerance) or state.refinements >= _REFINEMENTS:
        return state
    plan = accuracy.settled_plan(sites, some)
    if replace(plan, error=0, cells=1) == replace(state.plan, error=0, cells=1):
        return state
    state = replace(state, plan=plan, refinements=state.refinements + 1, phase="warming up", forgotten=0.0)
    return replace(state, snapshots=[solved(sites, state, walkers.deviates, run_jobs)])


def judged(sites: Sites, state: State, run_jobs: RunJobs) -> State:
    """Return the state as done, as sent back to an earlier phase, or still sampling with an objection."""
    state = _with_plan_checked(sites, state, run_jobs)
    if state.phase != "sampling":
        return state
    if objection := _disagreement(sites, state):
        return replace(state, objection=objection)
    findings = _scouted(sites, state, run_jobs)
    state = replace(state, solves=state.solves + findings.solves)
    if findings.has_lost_mode.any():
        known = sites.centred_from(state.approximation.modes.deviates)
        points = np.r_[known, sites.centred_from(findings.best[None])]
        state = replace(state, objection="an importance check finds a mode that the chains have missed")
        return beginning.begin_about(sites, state, points, state.approximation.rival, run_jobs)
    if findings.thin_tails.any():
        labels = _labels(sites, findings.thin_tails)
        return replace(state, objection=f"an importance check finds more in the tails of {labels} than the chains hold")
    objection = _RIVAL if state.approximation.rival else ""
    return replace(state, phase="done", objection=objection, search=None, proposals=[], surrogate=None)
