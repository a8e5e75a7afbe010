"""Move all of a fit's walkers, in groups that workers share."""

from dataclasses import replace

import numpy as np

from ensemble.fitting.likelihood.sites import Sites
from ensemble.fitting.sampling.moves import Walkers, scan
from ensemble.fitting.sampling.state import Spread, State, population_of, seed_of


def moved(sites: Sites, state: State, spread: Spread, scans: list[int]) -> tuple[State, list[Walkers]]:
    """Move every walker, and return the state with what that took, and a snapshot after each number of scans."""
    groups, walkers = population_of(sites, state).groups(state.plan), state.snapshots[-1]
    tune = state.phase != "sampling"
    is_counted = state.phase in ("sampling", "correcting")  # among the proposals whose failures are reported
    jobs = [
        (state.plan, walkers[group], state.proposals[half], state.bridge, scans, tune, seed_of(sites, state, number))
        for number, (half, group) in enumerate(groups)
    ]
    results = spread(scan, jobs)
    order = np.argsort(np.concatenate([group for _, group in groups]))
    snapshots = [Walkers.joined([result.snapshots[i] for result in results])[order] for i in range(len(scans))]
    strides = [
        np.exp(np.log(tuned).mean(axis=0)) for tuned in zip(*(result.strides for result in results), strict=True)
    ]
    solves = sum(result.solves for result in results)
    state = replace(
        state,
        solves=state.solves + solves,
        proposals=[proposal.with_strides(strides) for proposal in state.proposals] if tune else state.proposals,
        accepted=np.concatenate([result.accepted for result in results])[order],
        proposed=state.proposed + solves if is_counted else 0,
        failed=state.failed + sum(result.failed for result in results) if is_counted else 0,
    )
    return state, snapshots
