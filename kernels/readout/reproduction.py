"""R(t) at each output time."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kernels.parts.linear import reciprocal
from kernels.vectors.jit import kernel
from kernels.vectors.lanes import by_precision, every_lane, splat
from kernels.vectors.packed import Packed
from kernels.vectors.records import bundle
from kernels.weights.spectrum import Perron, radius


class Reproduction(NamedTuple):
    """The factors of the next-generation matrix at each output time."""

    matrices: Packed  # (channel, group, group): susceptibility times contacts
    factors: Packed  # (time, term, channel)
    mass: Packed  # (time, term, group): the integral of A
    people: Packed  # (1 + source, time * group): those who mix, and then each source's susceptible
    sources: NDArray[np.int64]  # (term): its row of `people`
    perron: Perron


@kernel
def radius_over_time(problems: Reproduction, radii: Packed) -> None:
    """Fill each bundle b of `radii` (time) with the next-generation matrix's radius, at a transmission rate of 1.

    S multiplies the matrix's columns instead of its rows, which leaves the radius the same.
    """
    groups = problems.matrices.shape[2]
    for b in range(radii.shape[0]):
        problem = bundle(problems, b)
        matrix, column = problem.perron.matrix, problem.perron.image
        for t in range(radii.shape[1]):
            for channel in range(problem.matrices.shape[0]):
                for h in range(groups):
                    total = splat(0.0, radii)
                    for term in range(len(problem.sources)):
                        total += (
                            problem.factors[t, term, channel]
                            * problem.mass[t, term, h]
                            * problem.people[problem.sources[term], t * groups + h]
                        )
                    column[h] = total * reciprocal(problem.people[0, t * groups + h])
                for g in range(groups):
                    row, target = problem.matrices[channel, g], matrix[g]
                    for h in range(groups):
                        target[h] = target[h] + row[h] * column[h] if channel else row[h] * column[h]
            radii[b, t] = radius(problem.perron, by_precision(radii, 1e-8, 4e-6), every_lane(radii))
