"""The check from outside: heavy-tailed proposals look for posterior mass that all the chains have missed.

Chains that miss the same tail agree with each other, so R-hat passes them. But a posterior is in balance under any
Metropolis-Hastings proposal: as much flows into each tail as flows out. Scouts are proposed from every draw, by a
mixture far wider than the draws, and weighed by their importance ratios. If more flows into a tail than comes back, the
draws hold too little of it. If a scout far beyond all draws has a large ratio, there is a mode that they have not seen.
"""

import math
from dataclasses import dataclass, replace
from itertools import cycle, islice

import numpy as np
from scipy import special

from ensemble.fitting.approximation.modes import Modes
from ensemble.fitting.approximation.surrogate import Surrogate
from ensemble.fitting.likelihood.sites import Sites
from ensemble.fitting.sampling.mixture import Mixture
from ensemble.fitting.sampling.moves import Mover, Proposal, Walkers, varied_strides
from ensemble.fitting.sampling.proposals import HEAVY, about_modes, about_prior
from ensemble.model.batch import Array
from ensemble.model.grid import Plan

_WIDER = 1.3  # than the proposal of the chains
_FRESH = 0.6  # the share of scouts that are fresh draws. The others are steps, which still count among many numbers.
_SOLVED_APART = 4  # scouts for each one that is solved, if there is a surrogate
_TAILS = np.array([0.02, 0.1])  # the shares of the draws beyond which flows are counted, on each side
_FALSE_ALARMS = 0.02  # the chance that a right fit is taken for a wrong one
_MARGIN = 1.0  # standard deviations beyond the last draw, from where a scout is beyond them all
_LOST = 0.01  # the share of the posterior there that raises an alarm


@dataclass(frozen=True)
class Limits:
    """Where the draws' tails begin, and where all draws have ended, in centred coordinates."""

    tails: Array  # (side, tail, site, number), negated on the lower side
    outermost: Array  # (side, site, number), likewise, with the margin

    @classmethod
    def of(cls, centred: Array) -> "Limits":
        sides = np.stack([-centred, centred])
        tails = np.quantile(sides, 1 - _TAILS, axis=1).swapaxes(0, 1)
        return cls(tails, sides.max(axis=1) + _MARGIN * centred.std(axis=0))

    def in_tails(self, centred: Array) -> Array:
        """Mark which tails (walker, side, tail, site, number) some centred points lie in."""
        return np.stack([-centred, centred], axis=1)[:, :, None] > self.tails

    def beyond_all(self, centred: Array) -> Array:
        """Mark each (walker, site, number) of some centred points that lies well beyond all the draws."""
        negated_lowest, highest = self.outermost
        return (-centred > negated_lowest) | (centred > highest)


@dataclass(frozen=True)
class Findings:
    """What scouts, which are wide proposals from the draws, show of posterior mass that the draws lack."""

    inflow: Array  # (side, tail, site, number): the sum over draws of the net flow into the tail
    squares: Array  # the sum of their squares
    lost: Array  # (site): the sum over draws of the mean importance ratio of scouts beyond all draws
    best_ratio: Array  # (site): the largest of those ratios
    best: Array  # (site, number): the deviates of the scout who had it
    draws: int
    solves: int

    @classmethod
    def joined(cls, parts: list["Findings"]) -> "Findings":
        ratios = np.array([part.best_ratio for part in parts])
        return cls(
            np.sum([part.inflow for part in parts], axis=0),
            np.sum([part.squares for part in parts], axis=0),
            np.sum([part.lost for part in parts], axis=0),
            ratios.max(axis=0),
            np.array([part.best for part in parts])[ratios.argmax(axis=0), np.arange(ratios.shape[1])],
            sum(part.draws for part in parts),
            sum(part.solves for part in parts),
        )

    @property
    def thin_tails(self) -> Array:
        """Which (site, number) has a tail into which more flows than chance explains."""
        limit = -special.ndtri(_FALSE_ALARMS / self.inflow.size)
        return (self.inflow > limit * np.sqrt(self.squares + 1)).any(axis=(0, 1))

    @property
    def has_lost_mode(self) -> Array:
        """Which sites have some of their posterior far from all draws."""
        return self.lost > _LOST * self.draws


def wide_proposal(sites: Sites, proposal: Proposal, modes: Modes) -> Proposal:
    """Return a proposal's moves with wider mixtures. That of all local numbers also reaches over the whole prior."""
    whole, *others = (replace(move, mixture=move.mixture.widened(_WIDER, HEAVY)) for move in proposal.moves)
    mixture = Mixture.blend(
        (0.6, whole.mixture),
        (0.15, about_modes(sites, proposal.chart, modes).widened(2 * _WIDER, HEAVY)),
        (0.25, about_prior(sites, proposal.chart, modes)),
    )
    return Proposal(proposal.chart, [replace(whole, mixture=mixture), *others])


def scout(
    sites: Sites,
    plan: Plan,
    draws: Walkers,
    proposal: Proposal,
    surrogate: Surrogate | None,
    limits: Limits,
    count: int,
    seed: list[int],
) -> Findings:
    """Make `count` proposals from each draw, by each move in turn, and add up their flows beyond the `limits`.

    With a surrogate, only one in `_SOLVED_APART` is solved. That one stands for the others in the search for modes, and
    corrects the flows that the surrogate expects of them, so that neither sum has any bias.
    """
    random = np.random.default_rng(seed)
    mover = Mover(sites, plan, proposal.chart, random)
    here = mover.position_of(draws)
    guessed_here = mover.guessed_at(here.located, surrogate) if surrogate else here
    apart = _SOLVED_APART if surrogate else 1
    turns = random.permutation(len(draws))
    was_in_tail = limits.in_tails(here.located.centred).astype(np.int8)
    inflow = np.zeros(was_in_tail.shape, np.float32)
    lost, best_ratio, best = np.zeros(sites.count), np.zeros(sites.count), draws.deviates[0].copy()
    for number, move in enumerate(islice(cycle(proposal.moves), count)):
        is_shared = sites.are_shared(move.columns)
        strides = varied_strides(move.tuning.strides, len(draws), _FRESH, random)
        there, correction = mover.propose(here.located, move, strides)
        flows = np.zeros_like(correction)
        if surrogate:
            log_ratio = mover.guessed_at(there, surrogate).gain_over(guessed_here, is_shared) + correction
            flows = np.minimum(_ratios(log_ratio), 1)
        chosen = np.flatnonzero((turns + number // len(proposal.moves)) % apart == 0)
        solved, _ = mover.solved_at(there[chosen], draws.deviates[chosen])
        ratio = _ratios(solved.gain_over(here[chosen], is_shared) + correction[chosen])
        flows[chosen] += apart * (np.minimum(ratio, 1) - flows[chosen])
        columns = sites.shared if is_shared else sites.local
        crossings = (limits.in_tails(there.centred) - was_in_tail)[..., columns]
        inflow[..., columns] += flows.astype(np.float32)[:, None, None, :, None] * crossings
        if move is proposal.moves[0]:
            ratio_beyond = apart * ratio * limits.beyond_all(solved.located.centred)[..., columns].any(axis=2)
            lost += ratio_beyond.sum(axis=0) / math.ceil(count / len(proposal.moves))
            is_better = ratio_beyond.max(axis=0) > best_ratio
            best[is_better] = solved.located.deviates[ratio_beyond.argmax(axis=0), np.arange(sites.count)][is_better]
            best_ratio = np.maximum(best_ratio, ratio_beyond.max(axis=0))
    return Findings(inflow.sum(axis=0), (inflow**2).sum(axis=0), lost, best_ratio, best, len(draws), mover.solves)


def _ratios(log_ratios: Array) -> Array:
    return np.exp(np.minimum(np.nan_to_num(log_ratios, nan=-np.inf), 100))
