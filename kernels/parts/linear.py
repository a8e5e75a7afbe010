"""Arithmetic on quantities that are linear across a step: `mean + slope * x`, with x from -1 to 1."""

from kernels.vectors.functions import exp
from kernels.vectors.jit import helper, inline
from kernels.vectors.lanes import Lanes, any_lane, at_least, at_most, by_precision, where

THIRD = 1 / 3
_SMALL = 0.125
Pair = tuple[Lanes, Lanes]  # a mean and a slope


@inline
def product(a0: Lanes, a1: Lanes, b0: Lanes, b1: Lanes) -> Pair:
    """The mean and slope of a product."""
    return a0 * b0 + a1 * b1 * THIRD, a0 * b1 + a1 * b0


@inline
def realisable(mean: Lanes, slope: Lanes) -> Lanes:
    """Clip a slope to what a non-negative flow can have: three times its mean, with all of it at one end."""
    return at_most(at_least(slope, -3.0 * mean), 3.0 * mean)


@inline
def reciprocal(people: Lanes) -> Lanes:
    """1 / people, and 0 for nobody."""
    return where(people > 0.0, 1.0 / people, 0.0)


@helper
def _one_less_exp(hazard: Lanes) -> Lanes:
    return 1.0 - exp(-hazard)


@inline
def _per_hazard(x: Lanes) -> Lanes:
    """(1 - exp(-x)) / x by its Taylor series, which is exact to rounding up to `_SMALL`."""
    x2 = x * x  # in pairs, which shortens the chain of dependent operations
    high = 1 / 120 - x * (1 / 720)
    if by_precision(x, True, False):
        high = high + x2 * ((1 / 5040 - x * (1 / 40320)) + x2 * (1 / 362880 - x * (1 / 3628800)))
    return (1.0 - x * (1 / 2)) + x2 * ((1 / 6 - x * (1 / 24)) + x2 * high)


@inline
def infected_share(hazard: Lanes) -> Lanes:
    """1 - exp(-hazard)"""
    share = hazard * _per_hazard(hazard)
    if any_lane(hazard > _SMALL):
        share = where(hazard > _SMALL, _one_less_exp(hazard), share)
    return share


@inline
def mean_uninfected(hazard: Lanes) -> Lanes:
    """The mean of exp(-hazard s) for s from 0 to 1."""
    mean = _per_hazard(hazard)
    if any_lane(hazard > _SMALL):
        mean = where(hazard > _SMALL, _one_less_exp(hazard) / hazard, mean)
    return mean
