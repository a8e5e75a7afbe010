"""Scans of a group of walkers. Each leaves the posterior, or a tempered one, invariant.

A scan moves the local numbers, and then any shared ones. For each it makes an *excursion* of steps on the surrogate,
solves where that ends, and accepts it by how far the model differs (Liu 2001, surrogate transitions). Steps on the
model itself are mixed in, and take over where the surrogate fails.
"""

import math
from collections import deque
from dataclasses import dataclass, replace

import numpy as np

from ensemble.fitting.approximation.chart import Located
from ensemble.fitting.approximation.surrogate import Examples, Surrogate
from ensemble.fitting.likelihood.sites import Sites
from ensemble.fitting.sampling.moves import Bridge, Mover, Position, Proposal, Tuning, Walkers, varied_strides
from ensemble.model.batch import Array
from ensemble.model.grid import Plan

LEAST_TRUST = 0.4  # below which a site's walkers make every move on the model too
_USELESS_TRUST = 0.25  # the mean over sites below which no excursions are made
_ON_THE_MODEL = 0.2  # the share of scans that have a step on the model, however well the surrogate does
_EXCURSION_DECAY = 2.2  # e-folds of a walker's memory in an excursion, if the surrogate is always right
_LONGEST_EXCURSION = 40  # steps of all the numbers together
_STEPS_APART = 3  # such steps for each one of the hyperparameters alone
_LONGEST_STRIDE = 2.0  # at which half of the steps are as long as they can be
_FRESH = 0.1, 0.5  # the share of proposals that are fresh draws, at the shortest strides and at the longest
_ACCEPTED = 0.35  # the share of the others that a stride is tuned to have accepted
_STEADYING = 20  # walkers that are imagined on target, so that a small group does not tune by its noise
_NEAR = -8.0  # the least log acceptance ratio of a proposal that a surrogate learns from
_INTERWOVEN = -1  # in place of the number of a move


@dataclass(frozen=True)
class Orders:
    """What a group of walkers is to do."""

    plan: Plan
    bridge: Bridge
    surrogate: Surrogate | None
    scans: list[int]  # before each snapshot
    tune: bool  # whether the moves follow what is accepted
    examples: int  # how many of the latest solved points to return, for each walker


@dataclass(frozen=True)
class Moved:
    snapshots: list[Walkers]
    tunings: list[Tuning]  # of each move
    accepted: Array  # (walker): the share of its proposals that were solved
    examples: list[Examples]
    solves: int
    guesses: int
    failed: float  # solves, of which a failed site is its share


def _steadied(old: Array, latest: Array) -> Array:
    """Return a running mean (site), given its latest values (walker, site)."""
    return (_STEADYING * old + latest.sum(axis=0)) / (_STEADYING + len(latest))


def _excursion_length(tuning: Tuning) -> int:
    """Return the steps that take nearly all sites far from where they were. They are fewer on a poorer surrogate."""
    decay = _EXCURSION_DECAY * tuning.trust.mean() ** 2
    return math.ceil(decay / max(np.quantile(tuning.renewal, 0.1), decay / _LONGEST_EXCURSION))


class _Scanner:
    """A group of walkers on the move."""

    def __init__(self, sites: Sites, walkers: Walkers, proposal: Proposal, orders: Orders, seed: list[int]) -> None:
        self.sites, self.moves, self.orders = sites, proposal.moves, orders
        self.random = np.random.default_rng(seed)
        self.mover = Mover(sites, orders.plan, proposal.chart, self.random, orders.bridge)
        self.here = self.mover.position_of(walkers)
        self.tunings = [move.tuning for move in self.moves]
        self.accepted = np.zeros(len(walkers))
        self.examples: deque[Examples] = deque(maxlen=orders.examples)

    def scan(self) -> None:
        for is_shared in (False, True):
            numbers = [i for i, move in enumerate(self.moves) if self.sites.are_shared(move.columns) == is_shared]
            if not numbers:
                continue
            if is_shared and self.sites.shared_hyperparameters.stop and self.sites.centred:
                numbers.append(_INTERWOVEN)
            whole, surrogate = numbers[0], self.orders.surrogate
            if surrogate and self.tunings[whole].trust.mean() > _USELESS_TRUST:
                self._excursion(numbers, surrogate)
                if self.tunings[whole].trust.min() > LEAST_TRUST:
                    numbers = [whole] if self.random.random() < _ON_THE_MODEL else []
            for number in numbers:
                self._step_on_model(number)

    def _is_shared(self, number: int) -> bool:
        return number == _INTERWOVEN or self.sites.are_shared(self.moves[number].columns)

    def _is_taken(self, log_ratio: Array) -> Array:
        return -self.random.exponential(size=log_ratio.shape) < log_ratio

    def _proposed(self, here: Position, number: int) -> tuple[Located, Array, Array]:
        """Return a move's proposal, the log of Hastings's correction, and the strides that it took."""
        if number == _INTERWOVEN:
            return *self.mover.interwoven(here.located), np.empty(0)
        typical = self.tunings[number].strides
        fresh = np.interp(typical, (0, _LONGEST_STRIDE), _FRESH)
        strides = varied_strides(typical, len(here.log_density), fresh, self.random)
        return *self.mover.propose(here.located, self.moves[number], strides), strides

    def _tune(self, number: int, strides: Array, is_taken: Array) -> None:
        """Lengthen a move's strides if many steps are taken, and note how much of a walker's memory they erase."""
        if number == _INTERWOVEN or not self.orders.tune:
            return
        old = self.tunings[number]
        surplus = ((is_taken - _ACCEPTED) * np.isfinite(strides)).sum(axis=0) / (len(strides) + _STEADYING)
        erased = is_taken * (1 - np.sqrt(1 - np.minimum(strides, 1) ** 2))
        typical = np.clip(old.strides * np.exp(2 * surplus), 1e-5, _LONGEST_STRIDE)
        self.tunings[number] = replace(old, strides=typical, renewal=_steadied(old.renewal, erased))

    def _judge(self, located: Located, correction: Array, is_shared: bool) -> Array:
        """Solve a proposal, move the walkers who accept it, and mark them (walker, site)."""
        there, solved = self.mover.solved_at(located, self.here.located.deviates)
        log_ratio = there.gain_over(self.here, is_shared) + correction
        if self.orders.examples:
            self.examples.append(Examples.of(self.sites, located.deviates, solved, log_ratio > _NEAR))
        is_taken = self._is_taken(log_ratio)
        self.here = self.here.after(there, is_taken)
        self.accepted += is_taken.mean(axis=1)
        return is_taken

    def _step_on_model(self, number: int) -> None:
        located, correction, strides = self._proposed(self.here, number)
        self._tune(number, strides, self._judge(located, correction, self._is_shared(number)))

    def _excursion(self, numbers: list[int], surrogate: Surrogate) -> None:
        """Make steps of some moves on the surrogate, and accept their end or stay.

        The steps are in random order, so that the excursion as a whole is reversible for the surrogate's posterior.
        """
        whole, *others = numbers
        is_shared = self._is_shared(whole)
        length = _excursion_length(self.tunings[whole])
        repeats = [1 if number == _INTERWOVEN else math.ceil(length / _STEPS_APART) for number in others]
        start = end = self.mover.guessed_at(self.here.located, surrogate)
        for number in self.random.permutation(np.repeat(numbers, [length, *repeats])):
            located, correction, strides = self._proposed(end, number)
            there = self.mover.guessed_at(located, surrogate)
            is_taken = self._is_taken(there.gain_over(end, is_shared) + correction)
            end = end.after(there, is_taken)
            self._tune(number, strides, is_taken)
        is_taken = self._judge(end.located, start.gain_over(end, is_shared), is_shared)
        if self.orders.tune:
            self.tunings[whole] = replace(self.tunings[whole], trust=_steadied(self.tunings[whole].trust, is_taken))


def scan(sites: Sites, walkers: Walkers, proposal: Proposal, orders: Orders, seed: list[int]) -> Moved:
    """Move some walkers, and take a snapshot after each number of scans in the `orders`."""
    scanner = _Scanner(sites, walkers, proposal, orders, seed)
    snapshots = []
    for count in orders.scans:
        for _ in range(count):
            scanner.scan()
        snapshots.append(Walkers(scanner.here.located.deviates, scanner.here.log_likelihood))
    mover = scanner.mover
    accepted = scanner.accepted * len(walkers) / mover.solves
    return Moved(
        snapshots, scanner.tunings, accepted, list(scanner.examples), mover.solves, mover.guesses, mover.failed
    )
