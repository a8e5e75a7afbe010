"""Arithmetic on quantities that are linear across a step: `mean + slope * x`, with x from -1 to 1."""

from kernels.jit import inline
from kernels.lanes import Lanes, any_lane, at_least, at_most, exp, where
from kernels.packed import Packed

THIRD = 1 / 3
NEGLIGIBLE = 1e-150  # flushed to zero, so that a dying epidemic never reaches the slow subnormal numbers


@inline
def product(a0: Lanes, a1: Lanes, b0: Lanes, b1: Lanes) -> tuple[Lanes, Lanes]:
    """The mean and slope of a product."""
    return a0 * b0 + a1 * b1 * THIRD, a0 * b1 + a1 * b0


@inline
def realisable(mean: Lanes, slope: Lanes) -> Lanes:
    """Clip a slope to what a non-negative flow can have: three times its mean, with all of it at one end."""
    return at_most(at_least(slope, -3.0 * mean), 3.0 * mean)


@inline
def infected_share(hazard: Lanes) -> Lanes:
    """1 - exp(-hazard), by its Taylor series where that is exact to rounding."""
    x, x2 = hazard, hazard * hazard  # in pairs, which shortens the chain of dependent operations
    low = (1.0 - x * (1 / 2)) + x2 * (1 / 6 - x * (1 / 24))
    high = (1 / 120 - x * (1 / 720)) + x2 * ((1 / 5040 - x * (1 / 40320)) + x2 * (1 / 362880 - x * (1 / 3628800)))
    share = x * (low + x2 * x2 * high)
    if any_lane(x > 0.125):
        share = where(x > 0.125, 1.0 - exp(-x), share)
    return where(x < NEGLIGIBLE, 0.0, share)


@inline
def add_product(matrix: Packed, pair: Packed, total: Packed) -> None:
    """total (row, 2) += matrix (row, column) @ pair (column, 2). Rows come in fours, which fills the registers."""
    for g in range(0, matrix.shape[0], 4):
        a0, a1, b0, b1 = total[g, 0], total[g, 1], total[g + 1, 0], total[g + 1, 1]
        c0, c1, d0, d1 = total[g + 2, 0], total[g + 2, 1], total[g + 3, 0], total[g + 3, 1]
        for h in range(matrix.shape[1]):
            x0, x1 = pair[h, 0], pair[h, 1]
            a0, a1 = a0 + matrix[g, h] * x0, a1 + matrix[g, h] * x1
            b0, b1 = b0 + matrix[g + 1, h] * x0, b1 + matrix[g + 1, h] * x1
            c0, c1 = c0 + matrix[g + 2, h] * x0, c1 + matrix[g + 2, h] * x1
            d0, d1 = d0 + matrix[g + 3, h] * x0, d1 + matrix[g + 3, h] * x1
        total[g, 0], total[g, 1], total[g + 1, 0], total[g + 1, 1] = a0, a1, b0, b1
        total[g + 2, 0], total[g + 2, 1], total[g + 3, 0], total[g + 3, 1] = c0, c1, d0, d1


def padded(groups: int) -> int:
    """The number of rows that a matrix needs for `add_product`."""
    return -(-groups // 4) * 4
