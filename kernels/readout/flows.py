"""Sums for outcomes whose weights change with time. Cohorts are (group, past + step, 2)."""

import numpy as np
from numpy.typing import NDArray

from kernels.parts.history import convolve, weigh
from kernels.parts.linear import THIRD
from kernels.vectors.jit import kernel
from kernels.vectors.lanes import splat
from kernels.vectors.packed import Packed


@kernel
def count(cohorts: Packed, weights: Packed, edges: NDArray[np.int64], counts: Packed) -> None:
    """Fill `counts` (time, group) with the convolution at each edge, whose weights are (time, cell, 2)."""
    for bundle in range(cohorts.shape[0]):
        for t in range(len(edges)):
            for g in range(cohorts.shape[1]):
                counts[bundle, t, g] = weigh(weights[bundle, t], cohorts[bundle, g], edges[t], 0, weights.shape[2])


@kernel
def flow(cohorts: Packed, weights: Packed, factor: Packed, past: int, flows: Packed) -> None:
    """Fill `flows` (step, group) with each step's integral of `factor` (step, 2) times a convolution (step, lag, 3)."""
    zero = splat(0.0, flows)
    for bundle in range(cohorts.shape[0]):
        for n in range(factor.shape[1]):
            for g in range(cohorts.shape[1]):
                f0, f1 = convolve(weights[bundle, n], 0, weights.shape[2], cohorts[bundle, g], past + n, zero, zero)
                flows[bundle, n, g] = factor[bundle, n, 0] * f0 + factor[bundle, n, 1] * f1 * THIRD
