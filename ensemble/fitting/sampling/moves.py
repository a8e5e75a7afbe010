"""Metropolis-Hastings proposals for a group of walkers, and the densities by which they are accepted.

A move of local numbers is proposed for every site, and each site is accepted by itself. In one of shared numbers the
sites keep their place in the chart, so they follow, and all are accepted together.
"""

from collections.abc import Sequence
from dataclasses import astuple, dataclass, fields, replace

import numpy as np
from numpy.random import Generator

from ensemble.fitting.approximation.chart import Chart, Located
from ensemble.fitting.approximation.surrogate import WITH_OUTPUTS, Surrogate
from ensemble.fitting.likelihood.sites import Sites
from ensemble.fitting.likelihood.target import Solved
from ensemble.fitting.sampling.mixture import Mixture
from ensemble.model.batch import Array
from ensemble.model.grid import Plan

_FIRST_STRIDE = 0.7
_OCTAVES = -2.5, 0.5  # by which single strides differ from the typical one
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
class Tuning:
    """What walkers have learned of a move, in each site."""

    strides: Array  # the typical ones
    renewal: Array  # the share of a walker's memory that a step erases
    trust: Array  # the share of the excursions on the surrogate that the model accepts

    @classmethod
    def of(cls, strides: Array) -> "Tuning":
        """Return the tuning of a move that has some strides, and is hoped to work well."""
        return cls(strides, np.full_like(strides, 0.4), np.full_like(strides, 0.7))

    @classmethod
    def first(cls, sites: int) -> "Tuning":
        return cls.of(np.full(sites, _FIRST_STRIDE))

    @classmethod
    def averaged(cls, tunings: Sequence["Tuning"]) -> "Tuning":
        strides, renewal, trust = np.array([astuple(tuning) for tuning in tunings]).swapaxes(0, 1)
        return cls(np.exp(np.log(strides).mean(axis=0)), renewal.mean(axis=0), trust.mean(axis=0))


@dataclass(frozen=True)
class Move:
    """A proposal for some numbers. If they are shared, the mixture and the tuning have one site."""

    columns: slice
    mixture: Mixture
    tuning: Tuning

    @classmethod
    def untuned(cls, columns: slice, mixture: Mixture) -> "Move":
        return cls(columns, mixture, Tuning.first(len(mixture.weights)))


@dataclass(frozen=True)
class Proposal:
    chart: Chart
    moves: list[Move]  # that of all local numbers first

    def with_tunings(self, tunings: list[Tuning]) -> "Proposal":
        moves = [replace(move, tuning=tuning) for move, tuning in zip(self.moves, tunings, strict=True)]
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
    """Walkers in a chart, with what the model or its surrogate says of them there."""

    located: Located
    log_likelihood: Array  # (walker, site)
    log_density: Array  # (walker, site): of the bridge

    def __getitem__(self, walkers: Array) -> "Position":
        return Position(self.located[walkers], self.log_likelihood[walkers], self.log_density[walkers])

    def gain_over(self, other: "Position", is_shared: bool) -> Array:
        """Return the log density (walker, site) less another position's. For a shared move it is that of all sites."""
        gain = self.log_density - other.log_density
        if not is_shared:
            return gain
        return (gain.sum(axis=1) + self.located.shared_prior - other.located.shared_prior)[:, None]

    def after(self, there: "Position", is_taken: Array) -> "Position":
        """Return `there` for each (walker, site) that is taken, and else this. One column stands for every site."""
        old, new = self.located, there.located
        located = Located(
            np.where(is_taken[..., None], new.coordinates, old.coordinates),
            np.where(is_taken[..., None], new.deviates, old.deviates),
            np.where(is_taken[..., None], new.centred, old.centred),
            np.where(is_taken, new.local_prior, old.local_prior),
            np.where(is_taken[:, 0], new.shared_prior, old.shared_prior),
        )
        log_likelihood = np.where(is_taken, there.log_likelihood, self.log_likelihood)
        return Position(located, log_likelihood, np.where(is_taken, there.log_density, self.log_density))


class Mover:
    """Proposes and solves for a group of walkers, and counts what that takes."""

    def __init__(self, sites: Sites, plan: Plan, chart: Chart, random: Generator, bridge: Bridge | None = None) -> None:
        self.sites, self.plan, self.chart, self.random = sites, plan, chart, random
        self.bridge = bridge or Bridge(np.ones(sites.count))  # which is the posterior itself
        self.solves = 0
        self.guesses = 0  # by a surrogate
        self.failed = 0.0

    def _position(self, located: Located, log_likelihood: Array) -> Position:
        return Position(located, log_likelihood, self.bridge.log_density(self.sites, located, log_likelihood))

    def position_of(self, walkers: Walkers) -> Position:
        return self._position(self.chart.at_deviates(self.sites, walkers.deviates), walkers.log_likelihood)

    def solved_at(self, located: Located, stand_ins: Array) -> tuple[Position, Solved]:
        """Solve some points. Those far out in the priors are impossible, and the deviates `stand_ins` fill in."""
        usable = is_usable(located)
        deviates = np.where(usable[..., None], located.deviates, stand_ins)
        has_usable = usable.any(axis=1)
        deviates[has_usable, :, self.sites.shared] = located.deviates[has_usable, :, self.sites.shared]
        solved = self.sites.solve(self.plan, deviates, WITH_OUTPUTS)
        self.solves += len(deviates)
        self.failed += solved.failed.mean(axis=1).sum()
        log_likelihood = self.sites.summed(solved.arrays["log_likelihood"])
        return self._position(located, np.where(usable, log_likelihood, -np.inf)), solved

    def guessed_at(self, located: Located, surrogate: Surrogate) -> Position:
        """Return the position that a surrogate expects at some points."""
        self.guesses += len(located.deviates)
        log_likelihood = surrogate.log_likelihood(self.sites, located.centred)
        return self._position(located, np.where(is_usable(located), log_likelihood, -np.inf))

    def propose(self, here: Located, move: Move, strides: Array) -> tuple[Located, Array]:
        """Return a move's proposal, and the log of Hastings's correction (walker, site). A shared move has one site."""
        coordinates = here.coordinates.copy()
        current = coordinates[:, : strides.shape[1], move.columns]
        coordinates[..., move.columns], correction = move.mixture.propose(current, strides, self.random)
        return self.chart.at_coordinates(self.sites, coordinates), correction

    def interwoven(self, here: Located) -> tuple[Located, Array]:
        """Propose, as `propose` does, to move the shared hyperparameters while the other numbers keep their values.

        In the chart's moves those numbers follow the hyperparameters, which fails for a walker where the chart is poor.
        This move needs no chart, so the two make up for each other (Yu and Meng 2011).
        """
        there = self.chart.at_deviates(self.sites, _stepped_under_prior(self.sites, here.deviates, self.random))
        before, after = (located.local_prior.sum(axis=1) + located.shared_prior for located in (here, there))
        return there, (before - after)[:, None]


def is_usable(located: Located) -> Array:
    """Mark each (walker, site) that is near enough to the priors to be worth solving."""
    return abs(located.deviates).max(axis=2) < _FARTHEST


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


def varied_strides(typical: Array, count: int, fresh: Array | float, random: Generator) -> Array:
    """Return strides (walker, site) about the typical ones, so that narrow places and wide ones both get a turn.

    A share `fresh` of them are infinite, which asks for an independent draw.
    """
    strides = np.minimum(typical * 2 ** random.uniform(*_OCTAVES, (count, len(typical))), 1)
    return np.where(random.random(strides.shape) < fresh, np.inf, strides)
