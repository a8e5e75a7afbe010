"""Spectral radii of next-generation matrices: R0, and the growth rate with its mode."""

from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from kernels.parts.contacts import padded
from kernels.vectors.functions import exp, log
from kernels.vectors.jit import helper, kernel
from kernels.vectors.lanes import Lanes, Mask, any_lane, at_least, at_most, by_precision, every_lane, splat, where
from kernels.vectors.packed import Packed, zeros
from kernels.vectors.records import bundle

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)
_LEGENDRE = np.polynomial.legendre.legvander(_NODES, 3) * np.outer(_WEIGHTS / 2, [1, 3, 5, 7])


class Perron(NamedTuple):
    """A non-negative matrix (padded group, group), its leading vector, and scratch to find it."""

    matrix: Packed
    vector: Packed
    image: Packed
    powers: Packed


def perron_for(members: int, groups: int, dtype: DTypeLike = np.float64) -> Perron:
    shapes = (padded(groups), groups), (groups,), (padded(groups),), (2, groups, groups)
    perron = Perron(*(zeros(members, *shape, dtype=dtype) for shape in shapes))
    perron.vector.array[:] = 1 / groups
    return perron


@helper
def _floor(like: Packed) -> float:
    """Return the least entry of a leading vector, so that part of a reducible matrix can take the lead later."""
    return by_precision(like, 1e-100, 1e-15)


@helper
def _restart(matrix: Packed, vector: Packed, powers: Packed, stuck: Mask) -> None:
    """Set `vector` to the leading one where power iteration is `stuck`, as with periodic or near reducible matrices.

    It squares matrix / scale + I many times over, in the scratch `powers` (2, group, group).
    """
    groups, scale = vector.shape[0], splat(0.0, matrix)
    for g in range(groups):
        for h in range(groups):
            scale += matrix[g, h] / groups
    for g in range(groups):
        for h in range(groups):
            powers[0, g, h] = matrix[g, h] / scale + (1.0 if g == h else 0.0)
    for turn in range(48):  # an even number, so that the result ends in powers[0]
        old, new, total = powers[turn % 2], powers[1 - turn % 2], splat(0.0, matrix)
        for g in range(groups):
            for h in range(groups):
                entry = splat(0.0, matrix)
                for k in range(groups):
                    entry += old[g, k] * old[k, h]
                new[g, h] = entry
                total += entry
        for g in range(groups):
            for h in range(groups):
                new[g, h] = where(new[g, h] > _floor(matrix) * total, new[g, h] / total, 0.0)
    for g in range(groups):
        row = splat(_floor(matrix), matrix)
        for h in range(groups):
            row += powers[0, g, h]
        vector[g] = where(stuck, row, vector[g])


@helper
def radius(perron: Perron, tolerance: float, active: Mask) -> Lanes:
    """Return the spectral radius, by power iteration from `vector`, which it updates in the active lanes.

    It stops when no group grows faster than the whole, which bounds the radius from above (Collatz and Wielandt).
    """
    matrix, vector, image = perron.matrix, perron.vector, perron.image
    groups, estimate = vector.shape[0], splat(0.0, matrix)
    for turn in range(101):
        if turn == 100:
            _restart(matrix, vector, perron.powers, active)
        for g in range(0, groups, 4):
            a = b = c = d = splat(0.0, matrix)
            for h in range(groups):
                v = vector[h]
                a, b = a + matrix[g, h] * v, b + matrix[g + 1, h] * v
                c, d = c + matrix[g + 2, h] * v, d + matrix[g + 3, h] * v
            image[g], image[g + 1], image[g + 2], image[g + 3] = a, b, c, d
        before = after = excess = splat(0.0, matrix)
        for g in range(groups):
            before, after = before + vector[g], after + image[g]
        estimate = where(active, after / before, estimate)
        bound, scale = estimate * (1.0 + tolerance), 1.0 / after
        active = active & (after > 0.0)
        for g in range(groups):
            excess = at_least(excess, image[g] - bound * vector[g])
            vector[g] = where(active, at_least(image[g] * scale, _floor(matrix)), vector[g])
        active = active & (excess > 0.0)
        if not any_lane(active):
            break
    return estimate


@helper
def _discounted(mixing: Packed, profile: Packed, decay: Lanes, perron: Perron, active: Mask) -> Lanes:
    """Return the radius of mixing[g, h] times the integral of A_h(tau) exp(-r tau), where `decay` is r per step.

    `profile` (group, cell, 4) is the infectiousness A.
    """
    c0 = c1 = c2 = c3 = splat(0.0, decay)
    for i in range(len(_NODES)):
        e = exp(-decay * ((1 + _NODES[i]) / 2))
        c0, c1 = c0 + e * _LEGENDRE[i, 0], c1 + e * _LEGENDRE[i, 1]
        c2, c3 = c2 + e * _LEGENDRE[i, 2], c3 + e * _LEGENDRE[i, 3]
    per_cell = exp(-decay)
    for h in range(mixing.shape[0]):
        total, m = splat(0.0, decay), profile[h]
        for k in range(m.shape[0] - 1, -1, -1):
            total = (c0 * m[k, 0] + c1 * m[k, 1] + c2 * m[k, 2] + c3 * m[k, 3]) + total * per_cell
        for g in range(mixing.shape[0]):
            perron.matrix[g, h] = mixing[g, h] * at_least(total, 0.0)
    return perron.matrix[0, 0] if mixing.shape[0] == 1 else radius(perron, 1e-13, active)


@kernel
def leading(perrons: Perron, out: Packed) -> None:
    """Set `out` to the spectral radius of each bundle b's matrix. Its leading vector is left in `perrons.vector`."""
    for b in range(out.shape[0]):
        out[b] = radius(bundle(perrons, b), 1e-13, every_lane(out))


@kernel
def discounted_radius(mixing: Packed, profile: Packed, decay: Packed, perrons: Perron, out: Packed) -> None:
    """Set `out` to the spectral radius of `mixing` times the discounted integral of `profile` (group, cell, 4).

    `decay` is the rate of discount times the step. `perrons` is scratch, and is left with the leading eigenvectors.
    """
    for b in range(out.shape[0]):
        out[b] = _discounted(mixing[b], profile[b], decay[b], bundle(perrons, b), every_lane(out))


@kernel
def growth(mixing: Packed, profile: Packed, lowest: float, perrons: Perron, out: Packed) -> None:
    """Set `out` to the growth per step, no lower than `lowest`, at which `discounted_radius` is 1 in each bundle b.

    The mode is left in `perrons.vector`. The radius's logarithm is convex and falling, so the secant method is safe.
    """
    for b in range(out.shape[0]):
        perron, active = bundle(perrons, b), every_lane(out)
        decay = previous = previous_gap = splat(0.0, out)
        for turn in range(61):
            gap = log(_discounted(mixing[b], profile[b], decay, perron, active))
            following = where(gap > 0.0, 1e-4, max(lowest, -1e-4))
            if turn:
                active = active & (abs(gap) > 1e-12) & (abs(gap - previous_gap) > 0.0) & (decay > lowest)
                if not any_lane(active):
                    break
                secant = decay - gap * (decay - previous) / (gap - previous_gap)
                # Going down, at most double the rate each turn: an overshoot there would overflow.
                following = at_least(at_least(secant, at_most(2.0 * decay, 0.0) - 1e-3), lowest)
            previous, previous_gap, decay = decay, gap, where(active, following, decay)
        out[b] = decay
