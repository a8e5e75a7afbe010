"""R(t) at each output time."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kernels.parts.linear import reciprocal
from kernels.vectors.indexing import block
from kernels.vectors.jit import kernel
from kernels.vectors.lanes import by_precision, every_lane, splat
from kernels.vectors.packed import Packed
from kernels.weights.spectrum import Perron, radius


class Reproduction(NamedTuple):
    matrices: Packed  # (channel, group, group): susceptibility times contacts
    factors: Packed  # (time, term, channel)
    mass: Packed  # (time, term, group): the integral of A
    people: Packed  # (1 + source, time * group): those who mix, and then each source's susceptible
    sources: NDArray[np.int64]  # (term): its row of `people`
    perron: Perron


@kernel
def radius_over_time(problems: Reproduction, out: Packed) -> None:
    """out (time) = the radius of the next-generation matrix for b = 1. S stands in its columns, which keeps that."""
    groups = problems.matrices.shape[2]
    for b in range(out.shape[0]):
        own = block(problems, b)
        matrix, column = own.perron.matrix, own.perron.image
        for t in range(out.shape[1]):
            for c in range(own.matrices.shape[0]):
                for h in range(groups):
                    total = splat(0.0, out)
                    for j in range(len(own.sources)):
                        total += own.factors[t, j, c] * own.mass[t, j, h] * own.people[own.sources[j], t * groups + h]
                    column[h] = total * reciprocal(own.people[0, t * groups + h])
                for g in range(groups):
                    row, target = own.matrices[c, g], matrix[g]
                    for h in range(groups):
                        target[h] = target[h] + row[h] * column[h] if c else row[h] * column[h]
            out[b, t] = radius(own.perron, by_precision(out, 1e-8, 4e-6), every_lane(out))
