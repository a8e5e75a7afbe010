"""The outcomes whose probability changes with the day of infection, for the kernels."""

import numpy as np

from ensemble.model.batch import Array, join, stack
from ensemble.model.parts.epidemic import Epidemic
from ensemble.model.weights.curves import Function, distinct
from ensemble.model.weights.mesh import over_steps
from kernels.parts import timed as kernel


def _by_cohort(epidemic: Epidemic, probability: Function, past_steps: int) -> Array:
    """Return its lines (member, past + step, 2). Before day 0 it is kept in range, or is day 0's for its cases."""
    grid = epidemic.batch.grid
    earliest = 0.0 if epidemic.stratification.plane_sets[-1].is_impulse else -np.inf

    def at_age(age: Array) -> Array:
        return np.clip(np.nan_to_num(probability.at(np.maximum(-age, earliest))), 0, 1)

    by_age = over_steps(Function(at_age, probability.degree, -probability.breaks), grid, past_steps)
    return join([by_age[:, ::-1] * [1, -1], over_steps(probability, grid)])


def for_kernel(epidemic: Epidemic, past_steps: int) -> kernel.Timed:
    batch, timed = epidemic.batch, epidemic.outcome_paths.timed
    probabilities, rows = distinct([curve for _, curves in timed for curve in curves])
    shares = [_by_cohort(epidemic, probability, past_steps) for probability in probabilities]
    return kernel.Timed(
        planes=np.array(list(timed.values()), np.int64),
        sources=np.array([source for source, _ in timed], np.int64),
        share_rows=rows.reshape(-1, batch.groups),
        shares=batch.pack(stack(shares, axis=1)),
    )
