"""The transmission rate b(t) that gives a prescribed R(t)."""

from typing import NamedTuple

from kernels.parts.linear import Line, line_in, reciprocal
from kernels.parts.state import Work
from kernels.vectors.jit import helper, inline
from kernels.vectors.lanes import Lanes, Mask, at_most, by_precision, splat, where
from kernels.vectors.packed import Packed
from kernels.weights.spectrum import Perron, radius

FIRST, LEAST = range(2)  # in `GivenR.radii`


class GivenR(NamedTuple):
    matrix: Packed  # (group, group): susceptibility times contacts, without interventions
    mass: Packed  # (step, source, group, 2): the integral of A across each step
    column_factors: Packed  # (group): scratch for S times that integral over N
    perron: Perron
    radii: Packed  # (2): filled in with the first radius for b = 1 and the least, to see whether S runs out
    rate: Packed  # (2): scratch for the line of b in the step's last turn


@helper
def rate_for_unit_r(given: GivenR, tolerance: float, is_first_step: bool, active: Mask) -> Lanes:
    """Return the transmission rate that makes R 1, once `given.column_factors` is set, and update `given.radii`.

    S multiplies the matrix's columns instead of its rows, which leaves the radius the same.
    """
    groups = given.column_factors.shape[0]
    perron = given.perron
    spectral_radius = given.matrix[0, 0] * given.column_factors[0]
    if groups > 1:
        for g in range(groups):
            for h in range(groups):
                perron.matrix[g, h] = given.matrix[g, h] * given.column_factors[h]
        rounding = by_precision(spectral_radius, 1e-13, 1e-6)
        spectral_radius = radius(perron, max(0.1 * tolerance, rounding), active)
    if is_first_step:
        given.radii[FIRST] = given.radii[LEAST] = where(active, spectral_radius, given.radii[FIRST])
    given.radii[LEAST] = where(active, at_most(spectral_radius, given.radii[LEAST]), given.radii[LEAST])
    return reciprocal(spectral_radius)


@inline
def settled_rate(given: GivenR | None, work: Work) -> Line:
    """Return the line of the rate b in a step that has settled, or 1 without a given R(t)."""
    if given is None:
        return Line(splat(1.0, work.hazard), splat(0.0, work.hazard))
    return line_in(given.rate)
