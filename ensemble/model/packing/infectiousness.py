"""The terms of the infectiousness, as the weights of a scheme."""

import numpy as np

from ensemble.model.parts.epidemic import Epidemic
from ensemble.model.weights.profiles import side_by_side
from kernels.parts import infectiousness as kernel
from kernels.vectors.packed import Packed


def for_kernel(epidemic: Epidemic) -> kernel.Infectiousness:
    batch, terms = epidemic.batch, epidemic.course.terms
    by_lag = batch.spec.solver.method == "cohort"
    impulses = [j for j, term in enumerate(terms) if term.course is None]
    weights = batch.adopt(side_by_side([term.profile for term in terms], by_lag, impulses)).array
    varying = terms[0].varying  # a varying term has rows for each step and, within those, for each group
    by_term = weights.reshape(len(weights), len(terms), batch.grid.steps if varying else 1, -1, *weights.shape[3:])
    return kernel.Infectiousness(
        weights=Packed(by_term.swapaxes(1, 2)).spread(len(weights), batch.grid.steps, len(terms), batch.groups),
        lags=np.array([term.profile.lags if by_lag else term.profile.cells for term in terms], np.int64),
        planes=np.array([term.plane for term in terms], np.int64),
        varying=varying,
    )
