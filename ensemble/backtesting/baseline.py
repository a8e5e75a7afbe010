"""A flat baseline, like that of the US forecast hubs: the last count, give or take the changes seen so far."""

import numpy as np

from ensemble.model.batch import Array

_PATHS = 4_000


def flat_quantiles(days: Array, counts: Array, ahead: Array, spacing: float, levels: Array) -> Array:
    """Return quantiles (level, day ahead) of a random walk from a series' last count, cut off at 0.

    Its steps are drawn from the series' changes from one count to the next, upwards and downwards alike.
    """
    changes = np.diff(counts) / np.sqrt(np.diff(days) / spacing)
    changes = np.sort(np.r_[changes, -changes]) if len(changes) else np.zeros(1)
    steps = np.quantile(changes, (np.arange(_PATHS) + 0.5) / _PATHS)
    taken = np.maximum(np.rint((ahead - days[-1]) / spacing).astype(int), 1)
    random = np.random.default_rng(0)
    paths = np.cumsum([random.permutation(steps) for _ in range(taken.max())], axis=0)[taken - 1]
    spread = np.quantile(paths, levels, axis=1)
    return np.maximum(counts[-1] + (spread - spread[::-1]) / 2, min(counts.min(), 0))
