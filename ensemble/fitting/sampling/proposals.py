"""Choose a chart, and fit each half of the walkers a proposal from the other half.

A proposal that is fitted to the walkers who use it holds them where they already are, and makes intervals too narrow.
"""

import numpy as np
from numpy.random import Generator

from ensemble.fitting.approximation.chart import Chart
from ensemble.fitting.approximation.modes import OFFSET, Modes, outline_offsets
from ensemble.fitting.likelihood.sites import Sites
from ensemble.fitting.sampling import clustering
from ensemble.fitting.sampling.mixture import Mixture
from ensemble.fitting.sampling.moves import Move, Proposal, Tuning
from ensemble.model.batch import Array

HEAVY = 4.0  # the degrees of freedom of whatever must reach further than the walkers have
_DEFENCE = 0.1  # the share of a proposal that stays on the search's modes, and the share that reaches along its tails
_LEAST_WEIGHT = 0.05  # of a mode, beside the heaviest: Laplace's estimate of its mass may be far too low
_JUDGED = 500  # walkers of each half, by whom charts are compared


def _outlined(sites: Sites, chart: Chart, outlines: Array, weights: Array) -> Mixture:
    """Return in a chart the mixture whose components have these `Modes.outlines`, and weights (site, mode)."""
    flat = outlines.reshape(-1, *outlines.shape[2:])
    points = chart.at_deviates(sites, flat).coordinates[..., sites.local]
    points = points.reshape(*outlines.shape[:3], -1).transpose(2, 0, 1, 3)  # (site, mode, point, number)
    roots = (points[:, :, 1:] - points[:, :, :1]).mT / OFFSET
    return Mixture(weights / weights.sum(axis=1, keepdims=True), points[:, :, 0], roots, np.full(len(outlines), HEAVY))


def about_modes(sites: Sites, chart: Chart, modes: Modes, least_weight: float = _LEAST_WEIGHT) -> Mixture:
    """Return the modes' Laplace approximations in a chart, with heavy tails."""
    return _outlined(sites, chart, modes.outlines, np.where(modes.weights > 0, modes.weights + least_weight, 0))


def about_prior(sites: Sites, chart: Chart, modes: Modes) -> Mixture:
    """Return roughly the prior of the local numbers in a chart, with heavy tails."""
    outline = outline_offsets(sites)
    outline[..., sites.shared] = modes.deviates[0, :, sites.shared]
    return _outlined(sites, chart, outline[None], np.ones((sites.count, 1)))


def best_chart(sites: Sites, charts: list[Chart], halves: list[Array], independent: float) -> Chart:
    """Return the chart in which one component, fitted to the first half's deviates, best predicts the second's."""

    def prediction(chart: Chart) -> float:
        fitted, tested = (chart.at_deviates(sites, deviates[-_JUDGED:]) for deviates in halves)
        mixture = clustering.single(fitted.coordinates[..., sites.local], min(independent, _JUDGED))
        return (mixture.log_density(tested.coordinates[..., sites.local]) - tested.local_prior).mean()

    return charts[0] if len(charts) == 1 else max(charts, key=prediction)


def _moved_together(sites: Sites, move_shared: bool) -> list[slice]:
    """Return the columns of each move. Hyperparameters are skewed, so they also have a move to themselves."""
    moved = []
    local, shared = (sites.local, sites.local_hyperparameters), (sites.shared, sites.shared_hyperparameters)
    for whole, hyperparameters in [local, shared] if move_shared else [local]:
        moved.append(whole)
        if whole.start < hyperparameters.stop < whole.stop:
            moved.append(hyperparameters)
    return moved


def for_halves(
    sites: Sites,
    chart: Chart,
    modes: Modes,
    halves: list[Array],
    independent: float,
    earlier: Proposal,
    move_shared: bool,
    random: Generator,
) -> list[Proposal]:
    """Return a proposal for each half of the walkers, fitted to the other half's deviates (walker, site, number).

    Each half is worth `independent` points. The tuning is carried over from the `earlier` proposal.
    """
    coordinates = [chart.at_deviates(sites, deviates).coordinates for deviates in halves]
    proposals = [Proposal(chart, []), Proposal(chart, [])]
    for number, columns in enumerate(_moved_together(sites, move_shared)):
        count = 1 if sites.are_shared(columns) else sites.count
        if columns == sites.local:
            defence = about_modes(sites, chart, modes)
        else:
            defence = Mixture.standard(count, columns.stop - columns.start, HEAVY)
        tuning = earlier.moves[number].tuning if number < len(earlier.moves) else Tuning.first(count)
        points = [half[:, :count, columns] for half in coordinates]
        fitted = clustering.for_each_half(points, defence, independent, random)
        for proposal, half in zip(proposals, (1, 0), strict=True):
            guards = [defence, clustering.stretched(points[half], independent)] if columns == sites.local else [defence]
            parts = [(1 - _DEFENCE * len(guards), fitted[half]), *((_DEFENCE, guard) for guard in guards)]
            proposal.moves.append(Move(columns, Mixture.blend(*parts), tuning))
    return proposals
