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
def convolve(first: Packed, second: Packed, bundles: Packed, out: Packed) -> None:
    """Set out (group, cell, 4) to the convolution of two profiles.

    `bundles` is scratch of (cells of `second` + 1, 4, 4).
    """
    n1, n2 = first.shape[2], second.shape[2]
    for b in range(out.shape[0]):
        for g in range(out.shape[1]):
            f, s, w = first[b, g], second[b, g], bundles[0]
            for k in range(n2 + 1):
                for p in range(4):
                    for q in range(4):
                        total = splat(0.0, out)
                        for r in range(4):
                            if k < n2:
                                total += _SUM[0, p, q, r] * s[k, r]
                            if k > 0:
                                total += _SUM[1, p, q, r] * s[k - 1, r]
                        w[k, q, p] = total
            for n in range(out.shape[2]):
                a0 = a1 = a2 = a3 = b0 = b1 = b2 = b3 = splat(0.0, out)
                for i in range(max(0, n - n2), min(n + 1, n1)):
                    for q in range(0, 4, 2):
                        x, u, y, v = f[i, q], w[n - i, q], f[i, q + 1], w[n - i, q + 1]
                        a0, a1, a2, a3 = a0 + u[0] * x, a1 + u[1] * x, a2 + u[2] * x, a3 + u[3] * x
                        b0, b1, b2, b3 = b0 + v[0] * y, b1 + v[1] * y, b2 + v[2] * y, b3 + v[3] * y
                o = out[b, g, n]
                o[0], o[1], o[2], o[3] = a0 + b0, a1 + b1, a2 + b2, a3 + b3


@kernel
def add_scaled(profile: Packed, scale: Packed, out: Packed) -> None:
    """Add to out (group, cell, 4) scale (group) times a profile, which may be shorter."""
    for b in range(out.shape[0]):
        for g in range(out.shape[1]):
            m, total, factor = profile[b, g], out[b, g], scale[b, g]
            for k in range(m.shape[0]):
                for p in range(4):
                    total[k, p] += factor * m[k, p]


@kernel
def integrate(profile: Packed, out: Packed) -> None:
    for b in range(out.shape[0]):
        for g in range(out.shape[1]):
            total = splat(0.0, out)
            for k in range(profile.shape[2]):
                total += profile[b, g, k, 0]
            out[b, g] = total


@kernel
def trim(profile: Packed, tail: float, most: int) -> int:
    """Cut each member's profile where only `tail` of its mass is left, or at `most` cells, and keep that mass in the
    last cell. Returns the greatest length left."""
    longest = 1
    for b in range(profile.shape[0]):
        for g in range(profile.shape[1]):
            m, total, dropped = profile[b, g], splat(0.0, profile), splat(0.0, profile)
            for k in range(m.shape[0]):
                total += abs(m[k, 0])
            moved = splat(0.0, m)
            for k in range(m.shape[0] - 1, -1, -1):
                dropped += abs(m[k, 0])
                cut = (dropped <= tail * total) | (splat(k, m) >= most)
                cut, mass = cut & (splat(k, m) > 0.0), m[k, 0]
                for p in range(4):  # what is moved stands at the cell's end, where every P_p is 1
                    m[k, p] = where(cut, 0.0, m[k, p] + moved)
                moved = where(cut, moved + mass, 0.0)
                if any_lane(~cut):
                    longest = max(longest, k + 1)
                if not any_lane(cut):
                    break
    return longest


@kernel
def survival(density: Packed, step: float, out: Packed) -> None:
    """Set `out` to the integral of a density from each age onwards."""
    for b in range(out.shape[0]):
        for g in range(out.shape[1]):
            m, o, later = density[b, g], out[b, g], splat(0.0, out)
            for k in range(m.shape[0] - 1, -1, -1):
                o[k, 0] = step * (later + 0.5 * (m[k, 0] + m[k, 1]))
                o[k, 1] = step / 6 * (m[k, 2] - m[k, 0])
                o[k, 2] = step / 10 * (m[k, 3] - m[k, 1])
                o[k, 3] = -step / 14 * m[k, 2]
                later += m[k, 0]


@kernel
def lag_weights(profile: Packed, out: Packed) -> None:
    """Add to out (group, lag, 3) the cohort scheme's a, b and c / 3. Cell k lies between the lags k and k + 1."""
    for b in range(out.shape[0]):
        for g in range(out.shape[1]):
            m, w = profile[b, g], out[b, g]
            for k in range(m.shape[0]):
                bow, even, odd = (m[k, 0] - m[k, 2]) * (1 / 6), 0.5 * m[k, 2], 0.6 * m[k, 1] - 0.1 * m[k, 3]
                w[k, 0] += 0.5 * (m[k, 0] - m[k, 1])
                w[k, 1] += bow
                w[k, 2] += (even - odd) * THIRD
                w[k + 1, 0], w[k + 1, 1], w[k + 1, 2] = 0.5 * (m[k, 0] + m[k, 1]), -bow, (even + odd) * THIRD


@kernel
def edge_weights(profile: Packed, step: float, out: Packed) -> None:
    """Set out (group, cell, 2) to the weights of J0 and J1 in a convolution at the edge of a step."""
    for b in range(out.shape[0]):
        for g in range(out.shape[1]):
            m, w = profile[b, g], out[b, g]
            for k in range(m.shape[0]):
                w[k, 0], w[k, 1] = m[k, 0] * (1 / step), m[k, 1] * (-1 / step)


@kernel
def survival_at_edges(density: Packed, out: Packed) -> None:
    """Set out (group, cell, 2) to the `edge_weights` of a density's `survival`."""
    for b in range(out.shape[0]):
        for g in range(out.shape[1]):
            m, w, later = density[b, g], out[b, g], splat(0.0, out)
            for k in range(m.shape[0] - 1, -1, -1):
                w[k, 0], w[k, 1] = later + 0.5 * (m[k, 0] + m[k, 1]), (m[k, 0] - m[k, 2]) * (1 / 6)
                later += m[k, 0]


@kernel
def exponential_past(decay: Packed, out: Packed) -> None:
    """Set out (1, past, 2) to the cohorts before time 0, per unit of h j(0), growing by exp(`decay`) a step."""
    for b in range(out.shape[0]):
        j0 = j1 = splat(0.0, out)
        for i in range(len(_NODES)):
            share = _WEIGHTS[i] / 2 * exp(decay[b] * ((_NODES[i] - 1) / 2))
            j0, j1 = j0 + share, j1 + 3 * _NODES[i] * share
        per_step = exp(-decay[b])
        for n in range(out.shape[2] - 1, -1, -1):
            out[b, 0, n, 0], out[b, 0, n, 1] = j0, j1
            kept = where(j0 > 1e-150, per_step, 0.0)
            j0, j1 = j0 * kept, j1 * kept


@kernel
def weigh_past(weights: Packed, past: Packed, out: Packed) -> None:
    """Set out (group) to the convolution at time 0 of weights (group, cell, 2) with the cohorts before it."""
    for b in range(out.shape[0]):
        for g in range(out.shape[1]):
            out[b, g] = weigh(weights[b, g], past[b, g], past.shape[2], 0, weights.shape[2])
