"""The course of one fit, a stage at a time. Each stage follows from the state before it, whoever works it out.

searching -> tempering -> warming up -> sampling, for longer and longer until the draws pass every check -> done

An approximate fit has only searching -> correcting -> done.
"""

import math
import time
from dataclasses import replace
from functools import partial

import numpy as np

from ensemble.fitting.approximation.chart import Chart
from ensemble.fitting.likelihood.sites import Sites
from ensemble.fitting.sampling import approximate, beginning, judging, tempering
from ensemble.fitting.sampling.moves import Walkers, is_usable
from ensemble.fitting.sampling.state import RunJobs, State, moved, population_of, refitted, seed_of, with_trust_renewed
from ensemble.model.batch import Array

_LONGEST_STAGE = 60  # scans, so that the checkpoint keeps up
_TEMPERING_MEMORY = 0.35  # the mean correlation that is aimed at between a walker's places in two stages
_DRAW_MEMORY = 0.25  # the largest correlation that is aimed at between a walker's draws
_OUTLIER = 2.5  # standard deviations, at which walkers are clipped so that one does not decide a correlation
_WARM = 3.0  # how many times the slowest memory must fall e-fold before any draw is kept
_LENGTHENING = 0.4  # the share by which sampling is made longer after a check fails
_WARM_SNAPSHOTS = 4  # in each stage of warming up


def _default_budget(sites: Sites) -> int:
    return 75 * (sites.size + 20) * max(sites.target.spec.fit_settings.draws, 2000)


def budget_of(sites: Sites) -> int:
    """Return how many solves a fit may take: `fit.budget`, or else more for more numbers and draws."""
    return sites.target.spec.fit_settings.budget or _default_budget(sites)


def spent_budget(sites: Sites, state: State) -> str:
    """Name the budget that a fit has used up, if any. Steps on the surrogate have one too, as they also take time."""
    solves = budget_of(sites)
    guesses = max(solves, _default_budget(sites))
    if state.solves >= solves:
        return f"{solves:,} solves"
    return f"{guesses:,} steps on its surrogate" if state.guesses >= guesses else ""


def is_over(sites: Sites, state: State) -> bool:
    """Say whether a fit is done, or has used up its budget and has walkers to give as draws."""
    return state.phase == "done" or bool(spent_budget(sites, state) and state.snapshots)


def advance(sites: Sites, state: State, run_jobs: RunJobs) -> State:
    """Take a fit's next stage. Walkers that other software has solved are first solved again."""
    stages = {"searching": beginning.begin, "tempering": _temper, "warming up": _warm_up, "sampling": _sample}
    if sites.target.spec.fit_settings.is_approximate:
        stages = {"searching": approximate.begin, "correcting": approximate.correct}
    with np.errstate(all="ignore"):
        if state.is_stale and state.snapshots:
            snapshots = [judging.solved(sites, state, snapshot.deviates, run_jobs) for snapshot in state.snapshots]
            state = replace(state, snapshots=snapshots)
        state = replace(state, is_stale=False)
        return replace(stages[state.phase](sites, state, run_jobs), stage=state.stage + 1)


def advance_alone(sites: Sites, state: State, seconds: float = math.inf) -> State:
    """Take stages until the fit is over or some seconds have passed, with all their jobs on this thread."""
    until = time.monotonic() + seconds
    while not is_over(sites, state) and time.monotonic() < until:
        state = advance(sites, state, lambda job, calls: [job(sites, *arguments) for arguments in calls])
    return state


def _memory(snapshots: list[Walkers]) -> Array:
    """Return the correlations between successive snapshots of each deviate and log-likelihood, and of their sizes."""
    series = np.array(
        [np.c_[walkers.deviates.reshape(len(walkers), -1), walkers.log_likelihood] for walkers in snapshots]
    )
    series = series - series[:, :1]  # so that a constant has no variance at all, even by rounding
    series = (series - series.mean(axis=1, keepdims=True)) / series.std(axis=1, keepdims=True)
    series = series.clip(-_OUTLIER, _OUTLIER)
    series = np.concatenate([series, abs(series) - abs(series).mean(axis=1, keepdims=True)], axis=2)
    before, after = series[:-1], series[1:]
    dot = partial(np.einsum, "swq,swq->q")  # over snapshots and walkers, for each quantity
    correlations = dot(before, after) / np.sqrt(dot(before, before) * dot(after, after))
    return correlations[np.isfinite(correlations)]


def _decay(memory: float) -> float:
    """Return by how many e-folds a correlation has fallen from 1, within what a sample of walkers can show."""
    return -math.log(min(max(memory, 0.05), 0.999))


def _temper(sites: Sites, state: State, run_jobs: RunJobs) -> State:
    """Raise the likelihood's power, then resample and move the walkers. Shared numbers stay at their mode."""
    walkers, bridge, chart = state.snapshots[-1], state.bridge, state.proposals[0].chart
    log_gains = walkers.log_likelihood
    if bridge.start:
        located = chart.at_deviates(sites, walkers.deviates)
        log_gains = log_gains + located.local_prior - bridge.log_start(sites, located)
    log_gains = np.nan_to_num(log_gains, nan=-np.inf, neginf=-np.inf)
    powers = tempering.next_powers(bridge.powers, log_gains)
    random, sources = np.random.default_rng(seed_of(sites, state)), np.empty(log_gains.shape, int)
    for half in population_of(sites, state).halves:
        sources[half] = half[tempering.resampled(log_gains[half], powers - bridge.powers, random)]
    copied = sources, np.arange(sites.count)
    walkers = Walkers(walkers.deviates[copied], walkers.log_likelihood[copied])

    charts = [chart]  # a start is written in one chart
    if bridge.start is None:
        mode = state.approximation.modes.best
        tiers = Chart.about(sites, mode, powers[0]).tiers
        charts = [Chart.about(sites, mode, 0.0), *(replace(old, tiers=tiers) for old in state.approximation.charts)]
    state = replace(state, bridge=replace(bridge, powers=powers), snapshots=[walkers])
    state = refitted(sites, state, charts, worth=0.4)
    state, snapshots = moved(sites, with_trust_renewed(state), run_jobs, [state.gap])
    local = [
        Walkers(snapshot.deviates[..., sites.local], snapshot.log_likelihood) for snapshot in (walkers, *snapshots)
    ]
    wanted = state.gap * _decay(_TEMPERING_MEMORY) / _decay(_memory(local).mean())
    state = replace(state, snapshots=snapshots, gap=int(np.clip(math.ceil(wanted), 1, 10 + sites.size)))
    return _warming(sites, state, run_jobs) if (powers == 1).all() else state


def _warming(sites: Sites, state: State, run_jobs: RunJobs) -> State:
    """Pass from tempering to warming up. A pooled fit's shared numbers are scattered by Laplace's approximation."""
    if state.bridge.start is None:
        state = beginning.with_walkers_modes(sites, state, run_jobs)
    state = replace(state, phase="warming up", bridge=replace(state.bridge, start=None), forgotten=0.0)
    if sites.is_pooled:
        chart, walkers = state.proposals[0].chart, state.snapshots[-1]
        random = np.random.default_rng(seed_of(sites, state, 0, 1))
        coordinates = chart.at_deviates(sites, walkers.deviates).coordinates
        coordinates[..., sites.shared] += random.standard_normal((len(walkers), 1, sites.shared.stop))
        located = chart.at_coordinates(sites, coordinates)
        scattered = judging.solved(sites, state, located.deviates, run_jobs)
        is_possible = (np.isfinite(scattered.log_likelihood) & is_usable(located)).all(axis=1)
        chosen = np.arange(len(walkers)) + len(walkers) * is_possible
        state = replace(state, snapshots=[Walkers.joined([walkers, scattered])[chosen]], surrogate=None)
    gap = _WARM_SNAPSHOTS if sites.is_pooled else 3 * state.gap
    return refitted(sites, replace(state, gap=gap), state.approximation.charts, worth=0.8)


def _warm_up(sites: Sites, state: State, run_jobs: RunJobs) -> State:
    """Move the walkers and refit the proposals. Start sampling once they have forgotten where tempering ended."""
    scans = math.ceil(min(state.gap, _LONGEST_STAGE) / _WARM_SNAPSHOTS)
    had_surrogate = state.surrogate is not None
    state, snapshots = moved(sites, with_trust_renewed(state), run_jobs, [scans] * _WARM_SNAPSHOTS)
    memory = _memory([state.snapshots[-1], *snapshots])
    slowest, typical = _decay(memory.max()), max(memory.mean(), 0)
    state = replace(
        state,
        snapshots=[*state.snapshots[-_WARM_SNAPSHOTS:], *snapshots],
        forgotten=state.forgotten + _WARM_SNAPSHOTS * slowest,
        gap=min(math.ceil(scans * _decay(_DRAW_MEMORY) / slowest), (4 if had_surrogate else 1) * state.gap),
    )
    worth = 1 + (len(state.snapshots) - 1) * (1 - typical) / (1 + typical)
    state = refitted(sites, state, state.approximation.charts, worth)
    if state.forgotten < _WARM:
        return state
    return replace(state, phase="sampling", snapshots=state.snapshots[-1:], scanned=0, lengthened=0)


def _sample(sites: Sites, state: State, run_jobs: RunJobs) -> State:
    """Move with the proposals frozen, take a snapshot after each gap, and judge the draws once there are enough."""
    scans = min(state.gap - state.scanned, _LONGEST_STAGE)
    state, latest = moved(sites, state, run_jobs, [scans])
    earlier = state.snapshots[:-1] if state.scanned else state.snapshots
    state = replace(state, snapshots=earlier + latest, scanned=(state.scanned + scans) % state.gap)
    needed = population_of(sites, state).snapshots
    if state.scanned or len(state.snapshots) < needed + state.lengthened:
        return state
    state = judging.judged(sites, state, run_jobs)
    if state.phase != "sampling":
        return state
    return _lengthened(refitted(sites, state, state.approximation.charts, worth=len(state.snapshots) / 2), needed)


def _lengthened(state: State, needed: int) -> State:
    """Ask for more snapshots, so that the `needed` ones lie further apart. No more than twice as many are kept."""
    if len(state.snapshots) >= 2 * needed - 1:
        state = replace(state, snapshots=state.snapshots[::-2][::-1], gap=2 * state.gap)
    added = math.ceil(_LENGTHENING * (len(state.snapshots) - 1))
    return replace(state, lengthened=len(state.snapshots) + added - needed)
