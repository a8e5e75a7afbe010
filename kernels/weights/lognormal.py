"""The Legendre moments of a lognormal delay in each cell, from its exact partial moments.

With z = (log tau - mu) / sigma, the integral of tau^p times the density from tau on is its whole moment times the
normal tail at z - p sigma. That is tau^p phi(z) times Mills's ratio there, so the four share one exponential.
"""

import math
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev
from numpy.typing import NDArray

from kernels.vectors.functions import exp
from kernels.vectors.jit import inline, kernel
from kernels.vectors.lanes import Lanes, any_lane, splat, where
from kernels.vectors.packed import Packed

_MIDDLE = 5.0  # the argument that is mapped to 0, when those from 0 to infinity are mapped to -1 to 1
_DEGREE = 23  # of the polynomial for Mills's ratio, which is then right to about 1e-15
Four = tuple[Lanes, Lanes, Lanes, Lanes]


def _exact_ratio(w: float) -> float:
    """Return the normal tail over the density, by Laplace's continued fraction where the plain form loses digits."""
    if w < 2:
        return math.erfc(w / math.sqrt(2)) * math.exp(w * w / 2) * math.sqrt(math.pi / 2)
    fraction = w
    for k in range(150, 0, -1):
        fraction = w + k / fraction
    return 1 / fraction


def _scaled_ratios(mapped: NDArray[np.float64]) -> Any:
    """Return Mills's ratio at w, times w + _MIDDLE, for points from -1 to 1 that stand for w from 0 to infinity."""
    return np.array([(w + _MIDDLE) * _exact_ratio(w) for w in _MIDDLE * (1 + mapped) / (1 - mapped)])


_COEFFICIENTS = chebyshev.cheb2poly(chebyshev.chebinterpolate(_scaled_ratios, _DEGREE))[::-1].copy()


@inline
def _signed_ratios(z: Lanes, sigma: Lanes) -> Four:
    """Return Mills's ratio at the size of z - p sigma for p from 0 to 3, with the sign of that argument."""
    w0, w1, w2, w3 = z, z - sigma, z - 2.0 * sigma, z - 3.0 * sigma
    r0, r1 = 1.0 / (abs(w0) + _MIDDLE), 1.0 / (abs(w1) + _MIDDLE)
    r2, r3 = 1.0 / (abs(w2) + _MIDDLE), 1.0 / (abs(w3) + _MIDDLE)
    x0, x1, x2, x3 = 1.0 - 2 * _MIDDLE * r0, 1.0 - 2 * _MIDDLE * r1, 1.0 - 2 * _MIDDLE * r2, 1.0 - 2 * _MIDDLE * r3
    m0 = m1 = m2 = m3 = splat(0.0, z)
    for i in range(_DEGREE + 1):
        coefficient = _COEFFICIENTS[i]
        m0, m1, m2, m3 = m0 * x0 + coefficient, m1 * x1 + coefficient, m2 * x2 + coefficient, m3 * x3 + coefficient
    r0, r1 = where(w0 < 0.0, -r0, r0), where(w1 < 0.0, -r1, r1)
    r2, r3 = where(w2 < 0.0, -r2, r2), where(w3 < 0.0, -r3, r3)
    return m0 * r0, m1 * r1, m2 * r2, m3 * r3


@inline
def _in_cell(whole: Lanes, z_low: Lanes, z_high: Lanes, peak: Lanes, at_low: Lanes, at_high: Lanes) -> Lanes:
    """Return a partial moment over the cell from `z_low` to `z_high`, given its signed tails at those two ends.

    A tail below `peak` is counted from age 0, and any other from infinity, so the cell with the peak adds the `whole`.
    """
    return where((z_low < peak) & (z_high >= peak), whole, 0.0) + (at_low - at_high)


@kernel
def fill_moments(log_medians: Packed, sigmas: Packed, ends: Packed, out: Packed) -> None:
    """Fill out (group, cell, 4), which starts at 0, with a lognormal delay's moments up to each member's end.

    What lies beyond goes to the end of that cell. All three inputs are (group), for ages in half cells.
    """
    for bundle in range(out.shape[0]):
        for g in range(out.shape[1]):
            mu, sigma, end, cells = log_medians[bundle, g], sigmas[bundle, g], ends[bundle, g], out[bundle, g]
            half_variance = 0.5 * sigma * sigma
            first, second = exp(mu + half_variance), exp(2.0 * mu + 4.0 * half_variance)
            third = exp(3.0 * mu + 9.0 * half_variance)
            z_low = splat(-math.inf, mu)
            low0 = low1 = low2 = low3 = zero = splat(0.0, mu)
            for cell in range(cells.shape[0]):
                age = 2.0 * (cell + 1)
                if not any_lane(end >= age):
                    break
                z = (math.log(age) - mu) / sigma
                density = exp(-0.5 * z * z) * (1 / math.sqrt(2 * math.pi))
                ratios = _signed_ratios(z, sigma)
                high0, high1 = density * ratios[0], (age * density) * ratios[1]
                high2, high3 = (age * age * density) * ratios[2], (age * age * age * density) * ratios[3]
                r0 = _in_cell(zero + 1.0, z_low, z, zero, low0, high0)
                r1 = _in_cell(first, z_low, z, sigma, low1, high1)
                r2 = _in_cell(second, z_low, z, 2.0 * sigma, low2, high2)
                r3 = _in_cell(third, z_low, z, 3.0 * sigma, low3, high3)
                centre = age - 1.0
                x1 = r1 - centre * r0
                x2 = r2 - centre * (2.0 * r1 - centre * r0)
                x3 = r3 - centre * (3.0 * r2 - centre * (3.0 * r1 - centre * r0))
                beyond = where(end == age, where(z < 0.0, 1.0 + high0, high0), 0.0)
                is_inside = end >= age
                cells[cell, 0] = where(is_inside, r0 + beyond, 0.0)
                cells[cell, 1] = where(is_inside, x1 + beyond, 0.0)
                cells[cell, 2] = where(is_inside, 1.5 * x2 - 0.5 * r0 + beyond, 0.0)
                cells[cell, 3] = where(is_inside, 2.5 * x3 - 1.5 * x1 + beyond, 0.0)
                z_low, low0, low1, low2, low3 = z, high0, high1, high2, high3
