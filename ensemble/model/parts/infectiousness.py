"""The terms of a course's infectiousness, as the weights of a scheme."""

import numpy as np

from ensemble.model.batch import Batch
from ensemble.model.weights.profiles import side_by_side
from ensemble.model.weights.surfaces import Term
from kernels.parts import infectiousness as kernel
from kernels.vectors.packed import Packed


def for_kernel(batch: Batch, terms: list[Term]) -> kernel.Infectiousness:
    steps, varying, by_lag = batch.grid.steps, terms[0].varying, batch.spec.solver.method == "cohort"
    impulses = [j for j, term in enumerate(terms) if term.branch is None]
    weights = batch.adopt(side_by_side([term.profile for term in terms], by_lag, impulses)).array
    times = steps if varying else 1  # a varying term has rows for each step and, within those, for each group
    by_step = weights.reshape(len(weights), len(terms), times, -1, *weights.shape[3:]).swapaxes(1, 2)
    return kernel.Infectiousness(
        weights=Packed(by_step).spread(len(weights), steps, len(terms), batch.groups),
        lags=np.array([term.profile.lags if by_lag else term.profile.cells for term in terms], np.int64),
        layers=np.array([term.layer for term in terms], np.int64),
        varying=varying,
    )
