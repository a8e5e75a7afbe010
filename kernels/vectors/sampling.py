"""Random numbers on `Lanes` of float64. Each is a function of a member's key and a counter, so there is no state.

Counts are found by inversion, so that two runs with nearly the same chances get nearly the same counts.
"""

from typing import Any

import numpy as np
from numba.extending import intrinsic
from numpy.polynomial import Chebyshev
from scipy.special import ndtri

from kernels.vectors.functions import exp, log
from kernels.vectors.jit import helper, inline
from kernels.vectors.lanes import (
    Lanes,
    LanesType,
    Mask,
    any_lane,
    at_least,
    at_most,
    every_lane,
    floor,
    splat,
    sqrt,
    where,
)

COUNTERS = 64  # how many a variate may use, from the one that it is given
_FEW = 16.0  # a binomial with a smaller mean is counted up to, and a larger one comes from its expansion
_LOW, _HIGH = 1 / 8.7, 1 / 1.17  # the range of 1 / sqrt(-2 log u), for u from 2^-53 to 1/2
# The normal quantile of u, over sqrt(-2 log u), as a series in the inverse of that root. It is right to 1e-7.
_QUANTILE = Chebyshev.interpolate(lambda v: v * ndtri(np.exp(-0.5 / v**2)), 14, [_LOW, _HIGH]).coef.round(12)


@intrinsic
def uniform(_: Any, key: Any, counter: Any) -> Any:
    """Return a number between 0 and 1, by the finaliser of Steele, Lea and Flood's SplitMix."""
    if key != LanesType(64):
        return None

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        def each(number: int) -> Any:
            return key.integers([number] * key.width)

        offset, offsets = builder.mul(args[1], args[1].type(0x9E3779B97F4A7C15)), each(0)
        for i in range(key.width):
            offsets = builder.insert_element(offsets, offset, offset.type(i))
        bits = builder.add(builder.bitcast(args[0], key.integers), offsets)
        for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
            bits = builder.mul(builder.xor(bits, builder.lshr(bits, each(shift))), each(factor))
        from_one = builder.bitcast(builder.or_(builder.lshr(bits, each(12)), each(0x3FF << 52)), key.vector)
        return builder.fsub(from_one, key.vector([1 - 2.0**-53] * key.width))

    return key(key, counter), emit


@helper
def normal_quantile(u: Lanes) -> Lanes:
    """Return the standard normal quantile of u, by Clenshaw's sum of the Chebyshev series `_QUANTILE`."""
    root = sqrt(-2.0 * log(at_most(u, 1.0 - u)))
    x, later, latest = (2.0 / root - (_LOW + _HIGH)) * (1 / (_HIGH - _LOW)), splat(0.0, u), splat(0.0, u)
    for k in range(len(_QUANTILE) - 1, 0, -1):
        later, latest = (_QUANTILE[k] - latest) + 2.0 * x * later, later
    lower = root * ((_QUANTILE[0] - latest) + x * later)
    return where(u < 0.5, lower, -lower)


@inline
def _counted_up(n: Lanes, p: Lanes, u: Lanes, active: Mask) -> Lanes:
    """Return the quantile u of the successes in n trials of chance p, by adding up the chances of 0, 1 and so on."""
    series = -p * (1.0 + p * (1 / 2 + p * (1 / 3 + p * (1 / 4))))
    if any_lane(active & (p > 1e-3)):
        series = where(p > 1e-3, log(1.0 - p), series)
    term, odds, count = exp(n * series), p / (1.0 - p), splat(0.0, u)
    for k in range(120):
        active = active & (u > term) & (n > k)
        if not any_lane(active):
            break
        u, term, count = u - term, term * (odds * (n - k) * (1 / (k + 1))), where(active, count + 1.0, count)
    return count


@inline
def _expanded(n: Lanes, p: Lanes, u: Lanes) -> Lanes:
    """Return the quantile u of the successes in n trials of chance p, by Giles and Beentjes's expansion (2024)."""
    w, pq = normal_quantile(u), p * (1.0 - p)
    sd = sqrt(n * pq)
    skew = ((2.0 + 2.0 * p) + (1.0 - 2.0 * p) * (w * w)) * (1 / 6)
    tails = w * ((14.0 * pq - 2.0) - (1.0 + 2.0 * pq) * (w * w)) / (72.0 * sd)
    return at_most(at_least(floor(n * p + (sd * w + skew + tails)), 0.0), n)


@helper
def binomial(n: Lanes, chance: Lanes, u: Lanes) -> Lanes:
    """Return the quantile u of the successes in n trials, where n is a whole number."""
    flipped = chance > 0.5
    p, u = at_least(where(flipped, 1.0 - chance, chance), 0.0), where(flipped, 1.0 - u, u)
    count, many = splat(0.0, u), n * p >= _FEW
    few = ~many & (u > 1.0 - n * p)  # below that, the chance of none is surely above u
    if any_lane(few):
        count = _counted_up(n, p, u, few)
    if any_lane(many):
        count = where(many, _expanded(n, p, u), count)
    return where(flipped, n - count, count)


@inline
def poisson(mean: Lanes, u: Lanes) -> Lanes:
    """Return the quantile u of a Poisson count, as the limit of a binomial one."""
    return binomial(splat(1e30, u), mean * 1e-30, u)


@helper
def gamma(shape: Lanes, key: Lanes, counter: int) -> Lanes:
    """Return a variate of scale 1, or 0 for a shape of 0, by Marsaglia and Tsang (2000) at the shape plus 1."""
    d = shape + 2 / 3
    variate = shape
    pending = every_lane(shape)
    c = 1.0 / sqrt(9.0 * d)
    for attempt in range(1, COUNTERS - 1, 2):
        z = normal_quantile(uniform(key, counter + attempt))
        cube = (1.0 + c * z) * (1.0 + c * z) * (1.0 + c * z)
        bound = 0.5 * z * z + d * ((1.0 - cube) + log(cube))
        taken = pending & (log(uniform(key, counter + attempt + 1)) < bound)
        variate = where(taken, d * cube, variate)
        pending = pending & ~taken & (shape > 0.0)
        if not any_lane(pending):
            break
    return where(shape > 0.0, variate * exp(log(uniform(key, counter)) / shape), 0.0)
