"""The structure of a posterior: which numbers are shared by regions, and which set the priors of others.

A *site* is all the numbers that one region's counts depend on. In a pooled fit there is a site for each region, and
each begins with the same shared numbers. Any other fit is one site. Arrays are (walker, site, number).

Beside deviates there are *centred* coordinates, `location + scale * deviate`. They differ only for a number whose prior
has uncertain numbers of its own, and are then what the model sees, such as a walk's step or the logarithm of an R0.
"""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import special

from ensemble import limits
from ensemble.errors import InputError, listed
from ensemble.fitting.likelihood.target import RowStatistics, Solved, Target, end_to_end
from ensemble.model.batch import Array
from ensemble.model.grid import Plan
from ensemble.study.draws.parameters import Values, evaluate
from ensemble.study.values.priors import Prior

_POOLED_ABOVE = 24  # numbers. Up to so many move as well in one site, where all of them are tempered.
_LEAST_SCALE = 1e-12
_LINKS: dict[str, Callable[[Array], Array]] = {  # what makes each family nearly normal
    **dict.fromkeys(("lognormal", "loguniform", "gamma", "weibull", "exponential"), np.log),
    "beta": special.logit,
}
LOG_LIKELIHOOD: RowStatistics = {
    "log_likelihood": lambda batch, counts, expected, seen: counts.log_likelihood(expected, counts.spread(batch), seen)
}


class Sites:
    """A target's numbers in sites, each ordered in four tiers.

    The tiers are the shared hyperparameters, the other shared numbers, the site's hyperparameters, and the rest. A
    hyperparameter sets the prior of another number, or the noise of the counts.
    """

    def __init__(self, target: Target) -> None:
        self.target = target
        sampler = target.sampler
        regions = len(target.spec.regions)
        self.is_pooled = (
            regions > 1
            and not target.couplings
            and target.size > _POOLED_ABOVE
            and len(target.shared) < len(target.shapes)
        )
        self.count = regions if self.is_pooled else 1
        parents = {name: sampler.dependencies(sampler.needs[name]) & set(target.shapes) for name in target.shapes}
        self.parents = set().union(*parents.values())
        self.hyperparameters = self.parents | target.noise_priors
        self.centred = [
            name
            for name in target.shapes
            if parents[name]
            and name not in self.parents
            and max(map(self._tier_of, parents[name])) < self._tier_of(name)
        ]

        self.columns: dict[str, slice] = {}  # of each prior, within a site
        pieces = []
        tier_sizes = [0, 0, 0, 0]
        for name in sorted(target.shapes, key=self._tier_of):
            numbers = np.arange(target.size)[target.slices[name]]
            is_regional = self.is_pooled and name not in target.shared
            pieces.append(numbers.reshape(regions, -1) if is_regional else np.tile(numbers, (self.count, 1)))
            self.columns[name] = slice(sum(tier_sizes), sum(tier_sizes) + pieces[-1].shape[1])
            tier_sizes[self._tier_of(name)] += pieces[-1].shape[1]
        self.numbers = np.concatenate(pieces, axis=1) if pieces else np.empty((1, 0), int)  # places in the target
        self.size = sum(tier_sizes)
        self.tiers = end_to_end(tier_sizes)
        self.shared_hyperparameters, other_shared, self.local_hyperparameters, _ = self.tiers
        self.shared = slice(0, other_shared.stop)
        self.local = slice(self.shared.stop, self.size)

    def _tier_of(self, name: str) -> int:
        """Return the index in `tiers` of a prior's numbers. Shared ones come first, and so do hyperparameters."""
        first = 0 if self.is_pooled and name in self.target.shared else 2
        return first if name in self.hyperparameters else first + 1

    def are_shared(self, columns: slice) -> bool:
        return columns.start < self.shared.stop

    def check_size(self) -> None:
        """Refuse a fit with no numbers, or too many."""
        target = self.target
        if not self.size:
            raise target.study.error("nothing that the data depend on is uncertain; give some parameters a prior")
        cure = "fit fewer, or give a walk a longer `every`"
        what = "numbers behind one region's counts" if self.is_pooled else "numbers that are fitted together"
        try:
            limits.within(target.size, limits.FITTED, "numbers in one fit", cure)
            if len(target.spec.regions) > 1 and target.couplings:
                cure = f"the regions are fitted together because of {listed(target.couplings, 4)}; remove that"
            limits.within(self.size, limits.FITTED_TOGETHER, what, cure)
        except InputError as error:
            raise target.study.error(f"parameters: {error}") from None

    def flattened(self, deviates: Array) -> Array:
        """Turn deviates (walker, site, number) into (walker, number), in the target's order."""
        flat = np.empty((len(deviates), self.target.size))
        flat[:, self.numbers] = deviates
        return flat

    def from_prior(self, count: int, random: np.random.Generator) -> Array:
        """Draw deviates (walker, site, number) from the priors. A shared number is the same in every site."""
        return random.standard_normal((count, self.target.size))[:, self.numbers]

    def location_and_scale(self, points: Array) -> tuple[Array, Array]:
        """Return the location and scale of each number's prior, at points (walker, site, number).

        A centred coordinate is `location + scale * deviate`. `points` may be either, as parents are never centred.
        """
        location, scale = np.zeros_like(points), np.ones_like(points)
        if not self.centred:
            return location, scale
        target = self.target
        variates = target.variates(self.flattened(points), self.parents)
        values = target.sampler.values_behind(variates, self.centred)
        for name in self.centred:
            shape = (len(points), *target.shapes[name])
            moments = _moments_of(target.sampler.priors[name], values, len(shape))
            for array, moment in zip((location, scale), moments, strict=True):
                sites = 1 if name in target.shared else self.count
                array[..., self.columns[name]] = np.broadcast_to(moment, shape).reshape(len(points), sites, -1)
        return location, scale

    def centred_from(self, deviates: Array) -> Array:
        location, scale = self.location_and_scale(deviates)
        return location + scale * deviates

    def deviates_from(self, centred: Array) -> Array:
        location, scale = self.location_and_scale(centred)
        return (centred - location) / scale

    @cached_property
    def _rows(self) -> NDArray[np.int64]:
        """(site, row): the rows of data of each site, padded with -1."""
        if not self.is_pooled:
            return np.arange(sum(map(len, self.target.seen.values())))[None]
        regions = self.target.row_regions
        counts = np.bincount(regions, minlength=self.count)
        rows = np.full((self.count, counts.max()), -1)
        rows[np.arange(counts.max()) < counts[:, None]] = np.argsort(regions, kind="stable")
        return rows

    def by_site(self, array: Array) -> Array:
        """Turn an array (walker, row of data) into (walker, site, row of that site), padded with 0."""
        return np.where(self._rows >= 0, array[:, self._rows], 0.0) if self.is_pooled else array[:, None]

    def solve(self, plan: Plan, deviates: Array, statistics: RowStatistics = LOG_LIKELIHOOD) -> Solved:
        """Solve deviates (walker, site, number), for some statistics of each row of data."""
        values = self.target.values(self.flattened(deviates))
        return self.target.solve(plan, values, len(deviates), statistics, regions_apart=self.is_pooled)

    def summed(self, log_likelihood: Array) -> Array:
        """Add up log-likelihoods (walker, row) for each (walker, site). The sum is minus infinity where one fails."""
        totals = self.by_site(log_likelihood).sum(axis=2)
        return np.where(np.isfinite(totals), totals, -math.inf)

    def log_likelihood(self, plan: Plan, deviates: Array) -> Array:
        """Return the log-likelihood (walker, site) of deviates (walker, site, number), up to a constant."""
        return self.summed(self.solve(plan, deviates).arrays["log_likelihood"])


def _moments_of(prior: Prior, values: Values, rank: int) -> tuple[Array, Array]:
    """Return a prior's location and scale, with `rank` axes. They are exact for a walk, a normal and a lognormal."""
    if prior.is_walk:
        location, scale = np.zeros(1), evaluate(prior.sd or 0.0, values)
    else:
        link = _LINKS.get(prior.dist, np.asarray)
        levels = special.ndtr([-1.0, 0.0, 1.0])
        low, location, high = (link(prior.quantile(level, lambda value: evaluate(value, values))) for level in levels)
        scale = (high - low) / 2
    if prior.values is not None:  # a choice has no density to centre
        location, scale = np.zeros(1), np.ones(1)
    scale = np.where(scale >= 0, np.maximum(scale, _LEAST_SCALE), np.nan)
    return tuple(moment.reshape(*moment.shape, *[1] * (rank - moment.ndim)) for moment in (location, scale))  # type: ignore[return-value]
