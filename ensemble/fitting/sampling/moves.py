"""Metropolis-Hastings moves of a group of walkers. Each leaves the posterior, or a tempered one, invariant.

A scan makes each of a few moves in turn. One of local numbers is proposed for every site, and each site is accepted
by itself. In one of shared numbers the sites keep their place in the chart, so they follow, and all are accepted
together.
"""

from dataclasses import dataclass, fields, replace

import numpy as np
from numpy.random import Generator

from ensemble.fitting.approximation.chart import Chart, Located
from ensemble.fitting.likelihood.sites import Sites
from ensemble.fitting.sampling.mixture import Mixture
from ensemble.model.batch import Array
from ensemble.model.grid import Plan

FIRST_STRIDE = 0.7
_LONGEST = 2.0  # typical stride, at which half of the steps are as long as they can be
_OCTAVES = -2.5, 0.5  # by which single strides differ from the typical one
_FRESH = 0.1, 0.5  # the share of proposals that are fresh draws, at the shortest strides and at the longest
_ACCEPTED = 0.35  # the share of the others that a stride is tuned to have accepted
_STEADYING = 20  # walkers that are imagined on target, so that a small group does not tune by its noise
_FARTHEST = 40.0  # a deviate beyond this is not worth solving
_PRIOR_STEPS = 4  # for each hyperparameter, in an interwoven move
_PRIOR_OCTAVES = -4, 0  # the range of the size of such a step, in prior standard deviations


@dataclass(frozen=True)
class Walkers:
    deviates: Array  # (walker, site, number)
    log_likelihood: Array  # (walker, site)

    def __len__(self) -> int:
        return len(self.deviates)

    def __getitem__(self, chosen: Array | slice) -> "Walkers":
        return Walkers(self.deviates[chosen], self.log_likelihood[chosen])

    @classmethod
    def joined(cls, groups: list["Walkers"]) -> "Walkers":
        return cls(*(np.concatenate([getattr(group, field.name) for group in groups]) for field in fields(cls)))


@dataclass(frozen=True)
class Move:
    """A proposal for some numbers. If they are shared, the mixture and the strides have one site."""

    columns: slice
    mixture: Mixture
    strides: Array  # (site): the typical ones

    @classmethod
    def untuned(cls, columns: slice, mixture: Mixture) -> "Move":
        return cls(columns, mixture, np.full(len(mixture.weights), FIRST_STRIDE))


@dataclass(frozen=True)
class Proposal:
    chart: Chart
    moves: list[Move]  # that of all local numbers first

    def with_strides(self, strides: list[Array]) -> "Proposal":
        moves = [replace(move, strides=typical) for move, typical in zip(self.moves, strides, strict=True)]
        return Proposal(self.chart, moves)


@dataclass(frozen=True)
class Bridge:
    """A tempered posterior: start^(1 - power) * posterior^power."""

    powers: Array  # (site)
    start: Mixture | None = None  # in the proposal's chart; None is the prior

    def log_start(self, sites: Sites, located: Located) -> Array:
        """Return the log density (walker, site) in the chart of the distribution from which tempering starts."""
        if self.start is None:
            return located.local_prior
        return self.start.log_density(located.coordinates[..., sites.local])

    def log_density(self, sites: Sites, located: Located, log_likelihood: Array) -> Array:
        """Return the tempered posterior's log density (walker, site) in the chart, up to a constant."""
        posterior = located.local_prior + log_likelihood
        if (self.powers == 1).all():
            return posterior
        return self.powers * posterior + (1 - self.powers) * self.log_start(sites, located)


@dataclass(frozen=True)
class Position:
    """Walkers in a chart, with what is known of them there."""

    located: Located
    log_likelihood: Array  # (walker, site)
    log_density: Array  # (walker, site): of the bridge


@dataclass(frozen=True)
class Moved:
    snapshots: list[Walkers]
    strides: list[Array]  # of each move
    accepted: Array  # (walker): the share of its proposals
    solves: int
    failed: float  # solves, of which a failed site is its share


class Mover:
    """Proposes and solves for a group of walkers, and counts what that takes."""

    def __init__(self, sites: Sites, plan: Plan, chart: Chart, random: Generator, bridge: Bridge | None = None) -> None:
        self.sites, self.plan, self.chart, self.random = sites, plan, chart, random
        self.bridge = bridge or Bridge(np.ones(sites.count))  # which is the posterior itself
        self.solves = 0
        self.failed = 0.0

    def position_of(self, walkers: Walkers) -> Position:
        located = self.chart.at_deviates(self.sites, walkers.deviates)
        density = self.bridge.log_density(self.sites, located, walkers.log_likelihood)
        return Position(located, walkers.log_likelihood, density)

    def solved_at(self, coordinates: Array, stand_ins: Array) -> Position:
        """Solve a chart's coordinates. Those far out in the priors are impossible, and deviates `stand_ins` fill in."""
        located = self.chart.at_coordinates(self.sites, coordinates)
        is_usable = abs(located.deviates).max(axis=2) < _FARTHEST
        deviates = np.where(is_usable[..., None], located.deviates, stand_ins)
        has_usable = is_usable.any(axis=1)
        deviates[has_usable, :, self.sites.shared] = located.deviates[has_usable, :, self.sites.shared]
        solved = self.sites.solve(self.plan, deviates)
        log_likelihood = self.sites.summed(solved.arrays["log_likelihood"])
        log_likelihood[~is_usable] = -np.inf
        self.solves += len(deviates)
        self.failed += solved.failed.mean(axis=1).sum()
        return Position(located, log_likelihood, self.bridge.log_density(self.sites, located, log_likelihood))

    def propose(self, here: Position, move: Move, strides: Array) -> tuple[Position, Array]:
        """Return a move's proposal, and its log acceptance ratio (walker, site). A shared move has one site."""
        coordinates = here.located.coordinates.copy()
        current = coordinates[:, : len(move.strides), move.columns]
        coordinates[..., move.columns], correction = move.mixture.propose(current, strides, self.random)
        there = self.solved_at(coordinates, here.located.deviates)
        gain = there.log_density - here.log_density
        if move.columns.start < self.sites.shared.stop:
            gain = (gain.sum(axis=1) + there.located.shared_prior - here.located.shared_prior)[:, None]
        return there, gain + correction

    def interwoven(self, here: Position) -> Position:
        """Move the shared hyperparameters while the other numbers keep their values.

        In the chart's moves those numbers follow the hyperparameters, which fails for a walker where the chart is poor.
        This move needs no chart, so the two make up for each other (Yu and Meng 2011).
        """
        deviates = _stepped_under_prior(self.sites, here.located.deviates, self.random)
        log_likelihood = self.sites.log_likelihood(self.plan, deviates)
        self.solves += len(deviates)
        there = self.position_of(Walkers(deviates, log_likelihood))
        gain = (log_likelihood - here.log_likelihood).sum(axis=1, keepdims=True)
        return _after(here, there, -self.random.exponential(size=gain.shape) < gain)


def _log_prior(sites: Sites, points: Array) -> Array:
    """Return the log prior density (walker) of centred points (walker, site, number), up to a constant."""
    location, scale = sites.location_and_scale(points)
    deviates = (points - location) / scale
    terms = -0.5 * deviates**2 - np.log(scale)
    return terms[..., sites.local].sum(axis=(1, 2)) + terms[:, 0, sites.shared].sum(axis=1)


def _stepped_under_prior(sites: Sites, deviates: Array, random: Generator) -> Array:
    """Return deviates after Metropolis steps of the shared hyperparameters under the prior, which need no solve.

    Together they are reversible for the prior, so their end is to be accepted by the ratio of the likelihoods.
    """
    hyperparameters = sites.shared_hyperparameters
    points = sites.centred_from(deviates)
    log_prior = _log_prior(sites, points)
    for column in random.integers(hyperparameters.stop, size=_PRIOR_STEPS * hyperparameters.stop):
        before = points[..., column].copy()
        step = 2 ** random.uniform(*_PRIOR_OCTAVES, len(points)) * random.standard_normal(len(points))
        points[..., column] += step[:, None]
        proposed = _log_prior(sites, points)
        is_taken = -random.exponential(size=len(points)) < proposed - log_prior
        points[~is_taken, :, column] = before[~is_taken]
        log_prior = np.where(is_taken, proposed, log_prior)
    return sites.deviates_from(points)


def _after(here: Position, there: Position, is_taken: Array) -> Position:
    """Return `there` for each (walker, site) that is taken, and else `here`. One column stands for every site."""
    old, new = here.located, there.located
    located = Located(
        np.where(is_taken[..., None], new.coordinates, old.coordinates),
        np.where(is_taken[..., None], new.deviates, old.deviates),
        np.where(is_taken, new.local_prior, old.local_prior),
        np.where(is_taken[:, 0], new.shared_prior, old.shared_prior),
    )
    log_likelihood = np.where(is_taken, there.log_likelihood, here.log_likelihood)
    return Position(located, log_likelihood, np.where(is_taken, there.log_density, here.log_density))


def varied_strides(typical: Array, count: int, fresh: Array | float, random: Generator) -> Array:
    """Return strides (walker, site) about the typical ones, so that narrow places and wide ones both get a turn.

    A share `fresh` of them are infinite, which asks for an independent draw.
    """
    strides = np.minimum(typical * 2 ** random.uniform(*_OCTAVES, (count, len(typical))), 1)
    return np.where(random.random(strides.shape) < fresh, np.inf, strides)


def scan(
    sites: Sites,
    plan: Plan,
    walkers: Walkers,
    proposal: Proposal,
    bridge: Bridge,
    scans: list[int],
    tune: bool,
    seed: list[int],
) -> Moved:
    """Move some walkers, and take a snapshot after each number of `scans`. A scan makes each of the moves once.

    If `tune`, the strides follow the share of proposals that is accepted.
    """
    random = np.random.default_rng(seed)
    mover = Mover(sites, plan, proposal.chart, random, bridge)
    here = mover.position_of(walkers)
    tuned = [move.strides.copy() for move in proposal.moves]
    snapshots, accepted = [], np.zeros(len(walkers))
    can_interweave = sites.is_pooled and sites.shared_hyperparameters.stop > 0 and bool(sites.centred)
    for count in scans:
        for move, typical in list(zip(proposal.moves, tuned, strict=True)) * count:
            strides = varied_strides(typical, len(walkers), np.interp(typical, (0, _LONGEST), _FRESH), random)
            there, log_ratio = mover.propose(here, move, strides)
            is_taken = -random.exponential(size=log_ratio.shape) < log_ratio
            here = _after(here, there, is_taken)
            accepted += is_taken.mean(axis=1)
            if tune:
                surplus = ((is_taken - _ACCEPTED) * np.isfinite(strides)).sum(axis=0) / (len(walkers) + _STEADYING)
                typical[:] = np.clip(typical * np.exp(2 * surplus), 1e-5, _LONGEST)
            if move.columns == sites.shared and can_interweave:
                here = mover.interwoven(here)
        snapshots.append(Walkers(here.located.deviates, here.log_likelihood))
    return Moved(snapshots, tuned, accepted / (len(tuned) * sum(scans)), mover.solves, mover.failed)
