"""Means, quantiles and chances across members, each with its Monte Carlo error."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ensemble.analysis.slabs import Array, Mask
from ensemble.analysis.statistics.quantiles import quantile_label, sorted_quantiles

FEWEST_IN_A_TAIL = 5  # independent members beyond a quantile, or on each side of a chance, for its error to be judged


@dataclass(frozen=True)
class Dependence:
    """The sets of members that are not independent of each other."""

    block: int  # so many in a row make one Saltelli block or Morris trajectory, and otherwise 1
    clusters: (
        NDArray[np.int64] | None
    )  # with replicates: a label for each member, which those of one block of draws share

    def among(self, keep: Mask) -> "Dependence":
        """Return the dependence among the members that are kept, with their clusters numbered from 0."""
        if self.clusters is None:
            return self
        distinct, clusters = np.unique(self.clusters[keep], return_inverse=True)
        return Dependence(self.block, clusters if len(distinct) > 1 else None)  # one draw's replicates are independent

    def members_for(self, shares: Array) -> Array:
        """Return the members that it takes to judge quantiles or chances of these sizes. None do for 0 and 1."""
        with np.errstate(divide="ignore"):
            return np.ceil(np.round(FEWEST_IN_A_TAIL * self.block / np.minimum(shares, 1 - shares), 6))

    def resolves(self, members: int, shares: Array) -> Mask:
        """Return whether so many members are enough to judge each of some quantiles or chances."""
        return members >= self.members_for(shares)


def _clustered_error(values: Array, clusters: NDArray[np.int64]) -> Array:
    """Return the standard error of each entry's mean of (entry, member), given each member's cluster, from 0."""
    order = np.argsort(clusters, kind="stable")
    count = clusters.max() + 1
    starts = np.searchsorted(clusters[order], np.arange(count))
    centred = values - values.mean(axis=1, keepdims=True)
    totals = np.add.reduceat(centred[:, order], starts, axis=1)
    return np.sqrt((totals**2).sum(axis=1) * count / (count - 1)) / values.shape[1]


def describe(values: Array, probabilities: Array, dependence: Dependence) -> Array:
    """Return the mean and the quantiles of (entry, member), each with its standard error, as (entry, statistic, 2).

    A quantile's error is half the distance between the quantiles one standard error of probability to either side.
    One that the members are too few for has none. The values may be sorted in place.
    """
    clusters = dependence.clusters
    independent = values.shape[1] / dependence.block
    ordered = values if clusters is None else values.copy()
    ordered.sort(axis=1)
    share_error = np.sqrt(probabilities * (1 - probabilities) / independent)[None]  # of the share below a quantile
    with np.errstate(invalid="ignore"):
        quantiles = sorted_quantiles(ordered, probabilities)
        if clusters is None:
            mean_error = ordered.std(axis=1) / np.sqrt(independent - 1 or np.nan)
        else:
            mean_error = _clustered_error(values, clusters)
            are_below = ((values <= quantile[:, None]).astype(float) for quantile in quantiles.T)
            clustered = np.stack([_clustered_error(is_below, clusters) for is_below in are_below], axis=1)
            share_error = np.where(share_error > 0, np.maximum(clustered, share_error), 0.0)
        upper = sorted_quantiles(ordered, probabilities + share_error)
        lower = sorted_quantiles(ordered, probabilities - share_error)
        quantile_errors = np.where(dependence.resolves(values.shape[1], probabilities), (upper - lower) / 2, np.nan)
        estimates = np.stack([np.c_[ordered.mean(axis=1), quantiles], np.c_[mean_error, quantile_errors]], axis=-1)
    return np.where(np.isfinite(estimates), estimates, np.nan)


def chance(happens: Mask, dependence: Dependence) -> Array:
    """Return the share of members in which an event (entry, member) happens, with its standard error, as (entry, 1, 2).

    The error counts two more successes and two more failures (Agresti and Coull 1998), so 0 of n is not certain.
    """
    share = happens.mean(axis=1)
    independent = happens.shape[1] / dependence.block
    hedged = (share * independent + 2) / (independent + 4)
    error = np.sqrt(hedged * (1 - hedged) / (independent if independent > 1 else np.nan))
    if dependence.clusters is not None:
        error = np.maximum(error, _clustered_error(happens.astype(float), dependence.clusters))
    return np.stack([share, error], axis=-1)[:, None]


def too_few_for_quantiles(members: int, probabilities: Array, dependence: Dependence) -> str:
    """Say which quantiles so many members are too few for, and how many would do, or return "" if there is none."""
    unresolved = probabilities[~dependence.resolves(members, probabilities) & (probabilities % 1 > 0)]
    if not len(unresolved):
        return ""
    which = " and ".join(quantile_label(probability) for probability in unresolved)
    enough = dependence.members_for(unresolved).max()
    cause = f"{members:,} members are too few for the quantile{'s' * (len(unresolved) > 1)} {which}"
    return f"{cause}, so the truth may lie well beyond; {enough:,.0f} would do"


def too_few_for_chance(members: int, share: float, dependence: Dependence) -> str:
    """Say that so many members are too few for a chance of this size, and how many would do, or return "" if not."""
    if np.isnan(share) or dependence.resolves(members, np.array(share)):
        return ""
    rare = round(min(share, 1 - share) * members)
    seen = f"{'holds' if share < 0.5 else 'fails'} in {rare or 'none'} of them"
    cause = f"{members:,} members are too few for the chance of what {seen}"
    if rare:
        return f"{cause}; {dependence.members_for(np.array(share)):,.0f} would do"
    hidden = unseen_chance(members / dependence.block)
    enough = dependence.members_for(np.array(min(hidden, 0.5) / 10))
    return f"{cause}, which may be off by {100 * hidden:.2g}%; {enough:,.0f} would show a tenth as much"


def unseen_chance(independent: float) -> float:
    """Return the upper end of the 95% interval of a chance, where none of so many independent members had the event."""
    return 1 - 0.05 ** (1 / independent)
