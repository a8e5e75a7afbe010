"""The strains, for the kernels."""

from collections.abc import Sequence

import numpy as np

from ensemble.model.parts.epidemic import Epidemic
from kernels.parts.strains import Strains
from kernels.vectors.packed import Indices


def sorted_by(owners: Sequence[int], count: int) -> tuple[Indices, Indices]:
    """Return where the items of each of so many owners start, and the items' numbers in the order of their owners."""
    return np.searchsorted(np.sort(owners), np.arange(count + 1)), np.argsort(owners, kind="stable")


def for_kernel(epidemic: Epidemic) -> Strains | None:
    """Return None for a single strain, so that the kernels are compiled without their loops over strains."""
    if epidemic.strains == 1:
        return None
    return Strains(*sorted_by([term.strain for term in epidemic.course.terms], epidemic.strains))
