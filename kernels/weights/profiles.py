"""Functions of age or time on a grid, as four Legendre moments per cell: chaining, trimming and weighing them.

Moment p of a cell is the integral of f(tau) P_p(x) over it, with x from -1 to 1 across the cell.
"""

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import NDArray

from kernels.parts.history import weigh
from kernels.parts.linear import THIRD
from kernels.vectors.functions import exp
from kernels.vectors.jit import kernel
from kernels.vectors.lanes import any_lane, splat, where
from kernels.vectors.packed import Packed

_NODES, _WEIGHTS = legendre.leggauss(8)


def _sum_of_two() -> NDArray[np.float64]:
    """Return [spill, p, q, r]: moment p, in this cell or the next, of the sum of ages with unit moments q and r."""
    u, w, norm = (1 + _NODES) / 2, _WEIGHTS / 2, np.array([1, 3, 5, 7])
    table = np.zeros((2, 4, 4, 4))
    for spill in (0, 1):
        for total, weight in zip(u, w, strict=True):
            low, high = (total, 1.0) if spill else (0.0, total)
            first = low + (high - low) * u
            left, right = (legendre.legvander(2 * age - 1, 3) * norm for age in (first, total + spill - first))
            overlap = (high - low) * np.einsum("i,iq,ir->qr", w, left, right)
            table[spill] += weight * legendre.legvander(2 * total - 1, 3)[0][:, None, None] * overlap
    return table


_SUM = _sum_of_two()


@kernel
def convolve(first: Packed, second: Packed, scratch: Packed, out: Packed) -> None:
    """Set out (group, cell, 4) to the convolution of two profiles of that form.

    `scratch` (cells of `second` + 1, 4, 4) holds, for each lag k, what moment q of `first` adds to moment p of `out`.
    """
    first_cells, second_cells = first.shape[2], second.shape[2]
    for bundle in range(out.shape[0]):
        for g in range(out.shape[1]):
            f, s, w = first[bundle, g], second[bundle, g], scratch[0]
            for k in range(second_cells + 1):
                for p in range(4):
                    for q in range(4):
                        total = splat(0.0, out)
                        for r in range(4):
                            if k < second_cells:
                                total += _SUM[0, p, q, r] * s[k, r]
                            if k > 0:
                                total += _SUM[1, p, q, r] * s[k - 1, r]
                        w[k, q, p] = total
            for n in range(out.shape[2]):
                a0 = a1 = a2 = a3 = b0 = b1 = b2 = b3 = splat(0.0, out)
                for i in range(max(0, n - second_cells), min(n + 1, first_cells)):
                    for q in range(0, 4, 2):
                        x, u, y, v = f[i, q], w[n - i, q], f[i, q + 1], w[n - i, q + 1]
                        a0, a1, a2, a3 = a0 + u[0] * x, a1 + u[1] * x, a2 + u[2] * x, a3 + u[3] * x
                        b0, b1, b2, b3 = b0 + v[0] * y, b1 + v[1] * y, b2 + v[2] * y, b3 + v[3] * y
                o = out[bundle, g, n]
                o[0], o[1], o[2], o[3] = a0 + b0, a1 + b1, a2 + b2, a3 + b3


@kernel
def convolve_masses(first: Packed, second: Packed, out: Packed) -> None:
    """Add to out (group, cell) the convolution of two sequences (group, cell), as far as it reaches."""
    for bundle in range(out.shape[0]):
        for g in range(out.shape[1]):
            total = out[bundle, g]
            for i in range(min(first.shape[2], total.shape[0])):
                mass, later = first[bundle, g, i], second[bundle, g]
                for j in range(min(later.shape[0], total.shape[0] - i)):
                    total[i + j] += mass * later[j]


@kernel
def add_scaled(profile: Packed, scale: Packed, out: Packed) -> None:
    """Add to out (group, cell, 4) scale (group) times a profile, which may be shorter."""
    for bundle in range(out.shape[0]):
        for g in range(out.shape[1]):
            moments, total, factor = profile[bundle, g], out[bundle, g], scale[bundle, g]
            for cell in range(moments.shape[0]):
                for p in range(4):
                    total[cell, p] += factor * moments[cell, p]


@kernel
def integrate(profile: Packed, out: Packed) -> None:
    """Set out (group) to the integral of a profile (group, cell, 4) over all ages."""
    for bundle in range(out.shape[0]):
        for g in range(out.shape[1]):
            total = splat(0.0, out)
            for cell in range(profile.shape[2]):
                total += profile[bundle, g, cell, 0]
            out[bundle, g] = total


@kernel
def trim(profile: Packed, tail: float, most: int) -> int:
    """Cut a profile (group, cell, 4) in place, and return the most cells that any member has left.

    Each is cut where the share `tail` of its mass is left, or at `most` cells, and keeps that mass in its last cell.
    """
    longest = 1
    for bundle in range(profile.shape[0]):
        for g in range(profile.shape[1]):
            moments, total, dropped = profile[bundle, g], splat(0.0, profile), splat(0.0, profile)
            for cell in range(moments.shape[0]):
                total += abs(moments[cell, 0])
            moved = splat(0.0, moments)
            for cell in range(moments.shape[0] - 1, -1, -1):
                dropped += abs(moments[cell, 0])
                cut = (dropped <= tail * total) | (splat(cell, moments) >= most)
                cut, mass = cut & (splat(cell, moments) > 0.0), moments[cell, 0]
                for p in range(4):  # what is moved stands at the cell's end, where every P_p is 1
                    moments[cell, p] = where(cut, 0.0, moments[cell, p] + moved)
                moved = where(cut, moved + mass, 0.0)
                if any_lane(~cut):
                    longest = max(longest, cell + 1)
                if not any_lane(cut):
                    break
    return longest


@kernel
def survival(density: Packed, step: float, out: Packed) -> None:
    """Set out (group, cell, 4) to the integral of a density from each age onwards, for cells of `step` days."""
    for bundle in range(out.shape[0]):
        for g in range(out.shape[1]):
            moments, target, later = density[bundle, g], out[bundle, g], splat(0.0, out)
            for cell in range(moments.shape[0] - 1, -1, -1):
                target[cell, 0] = step * (later + 0.5 * (moments[cell, 0] + moments[cell, 1]))
                target[cell, 1] = step / 6 * (moments[cell, 2] - moments[cell, 0])
                target[cell, 2] = step / 10 * (moments[cell, 3] - moments[cell, 1])
                target[cell, 3] = -step / 14 * moments[cell, 2]
                later += moments[cell, 0]


@kernel
def lag_weights(profile: Packed, out: Packed) -> None:
    """Add to out (group, lag, 3) the a, b and c / 3 of (1), from moments m. Cell k is between lags k and k + 1."""
    for bundle in range(out.shape[0]):
        for g in range(out.shape[1]):
            m, w = profile[bundle, g], out[bundle, g]
            for k in range(m.shape[0]):
                bow, even, odd = ((m[k, 0] - m[k, 2]) * (1 / 6), 0.5 * m[k, 2], 0.6 * m[k, 1] - 0.1 * m[k, 3])
                w[k, 0] += 0.5 * (m[k, 0] - m[k, 1])
                w[k, 1] += bow
                w[k, 2] += (even - odd) * THIRD
                w[k + 1, 0], w[k + 1, 1], w[k + 1, 2] = (0.5 * (m[k, 0] + m[k, 1]), -bow, (even + odd) * THIRD)


@kernel
def edge_weights(profile: Packed, step: float, out: Packed) -> None:
    """Set out (group, cell, 2) to a profile's weights of a cohort's mean and slope, in a convolution at an edge."""
    for bundle in range(out.shape[0]):
        for g in range(out.shape[1]):
            moments, weights = profile[bundle, g], out[bundle, g]
            for cell in range(moments.shape[0]):
                weights[cell, 0], weights[cell, 1] = moments[cell, 0] * (1 / step), moments[cell, 1] * (-1 / step)


@kernel
def survival_at_edges(density: Packed, out: Packed) -> None:
    """Set out (group, cell, 2) to the `edge_weights` of a density's `survival`, from its moments m in each cell k."""
    for bundle in range(out.shape[0]):
        for g in range(out.shape[1]):
            m, weights, later = density[bundle, g], out[bundle, g], splat(0.0, out)
            for k in range(m.shape[0] - 1, -1, -1):
                weights[k, 0], weights[k, 1] = (later + 0.5 * (m[k, 0] + m[k, 1]), (m[k, 0] - m[k, 2]) * (1 / 6))
                later += m[k, 0]


@kernel
def exponential_past(decay: Packed, out: Packed) -> None:
    """Set out (1, past, 2) to the cohorts before time 0, which grow by exp(`decay`) a step to 1 a step at time 0."""
    for bundle in range(out.shape[0]):
        j0 = j1 = splat(0.0, out)
        for i in range(len(_NODES)):
            share = _WEIGHTS[i] / 2 * exp(decay[bundle] * ((_NODES[i] - 1) / 2))
            j0, j1 = j0 + share, j1 + 3 * _NODES[i] * share
        per_step = exp(-decay[bundle])
        for n in range(out.shape[2] - 1, -1, -1):
            out[bundle, 0, n, 0], out[bundle, 0, n, 1] = j0, j1
            kept = where(j0 > 1e-150, per_step, 0.0)
            j0, j1 = j0 * kept, j1 * kept


@kernel
def weigh_past(weights: Packed, past: Packed, out: Packed) -> None:
    """Set out (group) to the convolution at time 0 of weights (group, cell, 2) with the cohorts before it."""
    for bundle in range(out.shape[0]):
        for g in range(out.shape[1]):
            out[bundle, g] = weigh(weights[bundle, g], past[bundle, g], past.shape[2], 0, weights.shape[2])
