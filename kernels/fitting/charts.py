"""The two changes of variables of docs/sampler.md. The lanes hold walkers, and each site has its own matrices."""

import numpy as np
from numpy.typing import NDArray

from kernels.vectors.functions import log
from kernels.vectors.jit import helper, kernel
from kernels.vectors.lanes import at_least, at_most, sqrt
from kernels.vectors.packed import Packed

Matrices = NDArray[np.float64]
BEND_REACH = 5.0  # standard deviations, beyond which a quadratic is no guide


@helper
def _factorise(information: Matrices, site: int, scale: Packed, factor: Packed) -> None:
    """Set `factor` to the Cholesky factor of I + scale * information[site] * scale, with its diagonal inverted."""
    for row in range(scale.shape[0]):
        for column in range(row + 1):
            entry = scale[row] * scale[column] * information[site, row, column]
            for earlier in range(column):
                entry -= factor[row, earlier] * factor[column, earlier]
            if column < row:
                factor[row, column] = entry * factor[column, column]
            else:
                factor[row, row] = 1.0 / sqrt(1.0 + at_least(entry, 0.0))


@kernel
def standardise(
    information: Matrices, scale: Packed, pull: Packed, is_inverse: bool, factor: Packed, values: Packed, volume: Packed
) -> None:
    """Turn standard normal numbers into those of N(A^-1 pull, A^-1) in place, or back again if `is_inverse`.

    A is I + scale * information * scale. `information` is (site, number, number), and the other arrays are (walker,
    site, number). `pull` is overwritten, `factor` is scratch, and `volume` gets the log Jacobian of the forward map.
    """
    size = values.shape[2]
    for walker in range(values.shape[0]):
        for site in range(values.shape[1]):
            lower, centre, numbers = factor[0], pull[walker, site], values[walker, site]
            _factorise(information, site, scale[walker, site], lower)
            volume[walker, site] = 0.0
            for row in range(size):
                for column in range(row):
                    centre[row] -= lower[row, column] * centre[column]
                centre[row] *= lower[row, row]
                volume[walker, site] += log(lower[row, row])
            if is_inverse:
                for row in range(size):
                    total = numbers[row] / lower[row, row] - centre[row]
                    for later in range(row + 1, size):
                        total += lower[later, row] * numbers[later]
                    numbers[row] = total
            else:
                for row in range(size - 1, -1, -1):
                    total = numbers[row] + centre[row]
                    for later in range(row + 1, size):
                        total -= lower[later, row] * numbers[later]
                    numbers[row] = total * lower[row, row]


@kernel
def bend_shifts(coefficients: Matrices, wide: int, is_inverse: bool, along: Packed, shifts: Packed) -> None:
    """Add to `shifts` a quadratic in the first `wide` straight coordinates. Each shifts only those after it.

    `coefficients` is (site, pair, direction), for the last directions, with the pairs of a lower triangle by row.
    `along` and `shifts` are (walker, site, direction). If `is_inverse`, `along` holds bent coordinates. It is
    overwritten.
    """
    unshifted = along.shape[2] - coefficients.shape[2]
    for site in range(along.shape[1]):  # outermost, so that its coefficients stay in the cache
        for walker in range(along.shape[0]):
            straight, shift = along[walker, site], shifts[walker, site]
            pair = 0
            for second in range(wide):
                if is_inverse:
                    straight[second] -= shift[second]
                straight[second] = at_most(at_least(straight[second], -BEND_REACH), BEND_REACH)
                for first in range(second + 1):
                    product = straight[first] * straight[second]
                    for shifted in range(max(second + 1 - unshifted, 0), coefficients.shape[2]):
                        shift[unshifted + shifted] += product * coefficients[site, pair, shifted]
                    pair += 1
