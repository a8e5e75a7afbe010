"""The level of transmission b(t) that gives a prescribed R(t)."""

from typing import NamedTuple

from kernels.parts.linear import reciprocal
from kernels.vectors.jit import helper
from kernels.vectors.lanes import Lanes, Mask, at_most, by_precision, where
from kernels.vectors.packed import Packed
from kernels.weights.spectrum import Perron, radius


class GivenR(NamedTuple):
    matrix: Packed  # (group, group): susceptibility times contacts, without interventions
    mass: Packed  # (step, source, group, 2): the integral of A across each step
    spread: Packed  # (group): room for S times that integral over N
    perron: Perron
    radii: Packed  # (2): filled in with the first radius for b = 1 and the least, to see whether S runs out


@helper
def level_for_unit_r(given: GivenR, tolerance: float, is_first: bool, active: Mask) -> Lanes:
    """The b that makes R 1, given `spread`. Moving S from the matrix's rows to its columns keeps the radius."""
    groups, perron = given.spread.shape[0], given.perron
    found = given.matrix[0, 0] * given.spread[0]
    if groups > 1:
        for g in range(groups):
            for h in range(groups):
                perron.matrix[g, h] = given.matrix[g, h] * given.spread[h]
        found = radius(perron, max(0.1 * tolerance, by_precision(found, 1e-13, 1e-6)), active)
    if is_first:
        given.radii[0] = given.radii[1] = where(active, found, given.radii[0])
    given.radii[1] = where(active, at_most(found, given.radii[1]), given.radii[1])
    return reciprocal(found)
