"""Where a fit stands between two stages, which its checkpoint holds, and how its walkers are arranged and moved."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal, TypeVar

import numpy as np

from ensemble.fitting.approximation.chart import Chart
from ensemble.fitting.approximation.modes import Modes
from ensemble.fitting.approximation.surrogate import Examples, Surrogate, surrogate_from, wanted_examples
from ensemble.fitting.likelihood.accuracy import Errors
from ensemble.fitting.likelihood.sites import Sites
from ensemble.fitting.likelihood.target import Target
from ensemble.fitting.sampling import proposals
from ensemble.fitting.sampling.moves import Bridge, Proposal, Tuning, Walkers
from ensemble.fitting.sampling.scans import LEAST_TRUST, Moved, Orders, scan
from ensemble.model.batch import Array
from ensemble.model.grid import Plan

Phase = Literal["searching", "tempering", "warming up", "sampling", "correcting", "done"]
T = TypeVar("T")
Job = Callable[..., Any]  # is called as job(sites, *arguments), on any worker
RunJobs = Callable[[Job, list[tuple[Any, ...]]], list[Any]]  # gives a job's result for each tuple of arguments

_LEAST_JUDGED = 1000  # draws. With fewer, chance alone would keep some R-hat too high.
_GROUP_WORK = 4e5  # the steps times age groups times regions times walkers that make a batch worth its overhead
_LEAST_GROUP = 8  # walkers


@dataclass(frozen=True)
class Approximation:
    modes: Modes
    charts: list[Chart]  # the plain one first
    rival: bool = False  # whether the shared numbers have a second mode, between which the walkers cannot move


@dataclass(frozen=True)
class State:
    phase: Phase = "searching"
    stage: int = 0
    solves: int = 0
    guesses: int = 0  # by surrogates
    plan: Plan = field(default_factory=lambda: Plan(0.0))
    errors: Errors | None = None  # of the plan, at the latest check
    refinements: int = 0  # of the plan
    search: Approximation | None = None  # from the end of the search until the fit is done
    bridge: Bridge = field(default_factory=lambda: Bridge(np.zeros(1)))
    proposals: list[Proposal] = field(default_factory=list)  # for each half of the walkers
    surrogate: Surrogate | None = None
    snapshots: list[Walkers] = field(default_factory=list)  # the last is where the walkers are
    gap: int = 4  # the scans from one snapshot to the next
    lengthened: int = 0  # the snapshots that are wanted beyond those that give enough draws
    scanned: int = 0  # since the latest snapshot that counts
    forgotten: float = 0.0  # how many times the walkers' memory has fallen e-fold in warming up
    accepted: Array = field(default_factory=lambda: np.zeros(1))  # (walker): the share of its latest proposals
    proposed: int = 0  # solves since warming up
    failed: float = 0.0  # of those
    objection: str = ""  # why the latest draws were not accepted
    is_stale: bool = False  # whether other software solved the walkers

    @property
    def approximation(self) -> Approximation:
        assert self.search
        return self.search


class Population:
    """The walkers of a fit. A chain is a run of them, and the odd and the even chains are its two halves."""

    def __init__(self, sites: Sites, walkers: int) -> None:
        self.sites = sites
        self.settings = sites.target.spec.fit_settings
        self.in_a_chain = math.ceil(walkers / self.settings.chains)
        self.size = self.in_a_chain * self.settings.chains

    @cached_property
    def halves(self) -> list[Array]:
        """The indices of the walkers in the even chains, and of those in the odd ones."""
        is_odd = np.arange(self.size) // self.in_a_chain % 2 == 1
        return [np.flatnonzero(~is_odd), np.flatnonzero(is_odd)]

    @property
    def snapshots(self) -> int:
        """How many snapshots of the walkers it takes to have enough draws to judge."""
        return max(math.ceil(max(self.settings.draws, _LEAST_JUDGED) / self.size), 2)

    def groups(self, plan: Plan) -> list[tuple[int, Array]]:
        """Return for each job its half, 0 or 1, and its walkers. They follow from the study, never from the workers."""
        spec = self.sites.target.spec
        wanted = _GROUP_WORK / (spec.time.days / plan.step * len(spec.population.size) * (len(spec.regions) or 1))
        pieces = max(int(self.size / 2 / max(wanted, _LEAST_GROUP)), 1)
        return [(half, group) for half in (0, 1) for group in np.array_split(self.halves[half], pieces)]

    def judged(self, snapshots: list[T]) -> list[T]:
        """Return as many snapshots as are judged, evenly spread among some."""
        return [snapshots[i] for i in np.linspace(0, len(snapshots) - 1, self.snapshots).round().astype(int)]

    def as_chains(self, snapshots: list[Array]) -> Array:
        """Turn snapshots (walker, ...) into (chain, draw, ...). A walker's draws adjoin, so their dependence shows."""
        return np.stack(self.judged(snapshots), axis=1).reshape(self.settings.chains, -1, *snapshots[0].shape[1:])

    def kept(self, snapshots: list[Array]) -> Array:
        """Return (chain, draw, ...): as many draws as `fit.draws` asks for, evenly spread among the snapshots."""
        judged = self.as_chains(snapshots)
        count = math.ceil(self.settings.draws / self.settings.chains)
        return judged[:, np.arange(count) * judged.shape[1] // count]


def population_of(sites: Sites, state: State) -> Population:
    return Population(sites, len(state.snapshots[-1]))


@dataclass(frozen=True)
class Fitted:
    """A fit that is over: a whole study's, or one region's."""

    sites: Sites
    state: State

    @property
    def target(self) -> Target:
        return self.sites.target

    @cached_property
    def deviates(self) -> Array:
        """The draws (draw, number) that are kept, one chain after another."""
        draws = population_of(self.sites, self.state).kept([snapshot.deviates for snapshot in self.state.snapshots])
        return self.sites.flattened(draws.reshape(-1, *draws.shape[2:]))

    @property
    def acceptance_rates(self) -> Array:
        """For each (chain, draw), the share of its walker's latest proposals that were accepted."""
        return population_of(self.sites, self.state).kept([self.state.accepted])


def seed_of(sites: Sites, state: State, *purpose: int) -> list[int]:
    """Return the seed for one `purpose` within a stage. A region that is fitted alone has its own seeds."""
    spec = sites.target.spec
    return [spec.fit_settings.seed, state.stage, len(purpose), *purpose, *"".join(spec.regions[:1]).encode()]


def moved(sites: Sites, state: State, run_jobs: RunJobs, scans: list[int]) -> tuple[State, list[Walkers]]:
    """Move every walker, and return the state with what that took, and a snapshot after each number of scans.

    Unless the walkers are giving draws, the moves are tuned and the surrogate is fitted again.
    """
    groups, walkers = population_of(sites, state).groups(state.plan), state.snapshots[-1]
    tune = state.phase != "sampling"
    is_counted = state.phase in ("sampling", "correcting")  # among the proposals whose failures are reported
    examples = math.ceil(wanted_examples(sites) / len(walkers)) if tune else 0
    orders = Orders(state.plan, state.bridge, state.surrogate, scans, tune, examples)
    jobs = [
        (walkers[group], state.proposals[half], orders, seed_of(sites, state, number))
        for number, (half, group) in enumerate(groups)
    ]
    results: list[Moved] = run_jobs(scan, jobs)
    order = np.argsort(np.concatenate([group for _, group in groups]))
    snapshots = [Walkers.joined([result.snapshots[i] for result in results])[order] for i in range(len(scans))]
    solves = sum(result.solves for result in results)
    state = replace(
        state,
        solves=state.solves + solves,
        guesses=state.guesses + sum(result.guesses for result in results),
        accepted=np.concatenate([result.accepted for result in results])[order],
        proposed=state.proposed + solves if is_counted else 0,
        failed=state.failed + sum(result.failed for result in results) if is_counted else 0,
    )
    return _taught(sites, state, results) if tune else state, snapshots


def _taught(sites: Sites, state: State, results: list[Moved]) -> State:
    """Return the state with the moves as the groups have tuned them, and a surrogate fitted to what they solved."""
    tunings = [Tuning.averaged(of_move) for of_move in zip(*(result.tunings for result in results), strict=True)]
    examples = Examples.joined([examples for result in results for examples in result.examples])
    tuned = [proposal.with_tunings(tunings) for proposal in state.proposals]
    return replace(state, proposals=tuned, surrogate=surrogate_from(sites, examples))


def with_trust_renewed(state: State) -> State:
    """Give the surrogate another chance in each move in which an earlier one failed."""
    tunings = [move.tuning for move in state.proposals[0].moves]
    renewed = [replace(tuning, trust=np.maximum(tuning.trust, LEAST_TRUST)) for tuning in tunings]
    return replace(state, proposals=[proposal.with_tunings(renewed) for proposal in state.proposals])


def refitted(sites: Sites, state: State, charts: list[Chart], worth: float) -> State:
    """Choose among charts, and fit the proposals to the snapshots, which are `worth` so many independent ones."""
    population = population_of(sites, state)
    halves = [np.concatenate([snapshot.deviates[half] for snapshot in state.snapshots]) for half in population.halves]
    independent = worth * population.size / 2
    chart = proposals.best_chart(sites, charts, halves, independent)
    random = np.random.default_rng(seed_of(sites, state, 0, 0))
    move_shared = sites.is_pooled and state.phase != "tempering"
    modes, earlier = state.approximation.modes, state.proposals[0]
    fitted = proposals.for_halves(sites, chart, modes, halves, independent, earlier, move_shared, random)
    return replace(state, proposals=fitted)
