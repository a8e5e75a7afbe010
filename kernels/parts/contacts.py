"""Who meets whom. The matrix is a sum of channels: the parts of it on which the same measures act."""

from typing import NamedTuple

from kernels.parts.linear import product
from kernels.parts.state import Work
from kernels.parts.strains import Strains, positions_of_terms, term_at
from kernels.vectors.jit import helper, inline
from kernels.vectors.lanes import splat
from kernels.vectors.packed import Packed


class Contacts(NamedTuple):
    matrices: Packed  # (channel, padded group, group): C
    factors: Packed  # (step, term, channel, 2): u, but for the measures that a trigger switches
    transmission_rate: Packed  # (term): b, of its strain
    susceptibility: Packed  # (group)
    population: Packed  # (group): N, with everyone mixing


def padded(groups: int) -> int:
    """Return the groups rounded up to a multiple of 4, which is how many rows `add_product` needs in a matrix."""
    return -(-groups // 4) * 4


@inline
def load_factors(contacts: Contacts, work: Work, n: int) -> None:
    """Set `work.factors` to the transmission rate b times the factor u in step n, for each term and channel c."""
    for term in range(work.factors.shape[0]):
        for c in range(work.factors.shape[1]):
            for part in range(2):
                work.factors[term, c, part] = contacts.transmission_rate[term] * contacts.factors[n, term, c, part]


@helper
def add_product(matrix: Packed, pair: Packed, total: Packed, fresh: bool) -> None:
    """Add matrix @ pair (column, 2) to total (row, 2), or to 0 if `fresh`. Four rows at a time fill the registers."""
    for g in range(0, matrix.shape[0], 4):
        a0 = a1 = b0 = b1 = c0 = c1 = d0 = d1 = splat(0.0, total)
        if not fresh:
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


@inline
def weigh_terms(
    strains: Strains | None, strain: int, factors: Packed, channel: int, pressure: Packed, weighted: Packed
) -> None:
    """Set weighted (group, 2) to the sum over a strain's terms of a channel's factor times the pressure, F / N."""
    first, last = positions_of_terms(strains, strain, pressure.shape[0])
    for position in range(first, last):
        term = term_at(strains, position)
        u0, u1 = factors[term, channel, 0], factors[term, channel, 1]
        for g in range(weighted.shape[0]):
            p0, p1 = product(pressure[term, g, 0], pressure[term, g, 1], u0, u1)
            if position > first:
                p0, p1 = weighted[g, 0] + p0, weighted[g, 1] + p1
            weighted[g, 0], weighted[g, 1] = p0, p1


@inline
def mix(contacts: Contacts, strains: Strains | None, strain: int, work: Work) -> None:
    """Set `work.hazard` to one strain's sum in (3): over the channels, the contacts C times b u F / N."""
    for channel in range(contacts.matrices.shape[0]):
        weigh_terms(strains, strain, work.factors, channel, work.pressure, work.weighted)
        add_product(contacts.matrices[channel], work.weighted, work.hazard, channel == 0)
