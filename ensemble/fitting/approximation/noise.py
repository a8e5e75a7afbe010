"""How the data's information falls as their noise grows. A dispersion makes a funnel, as a walk's sd does."""

from dataclasses import dataclass

import numpy as np

from ensemble.fitting.approximation.gaussian import Quadratic, row_moments
from ensemble.fitting.likelihood.sites import Sites
from ensemble.model.batch import Array
from ensemble.model.grid import Plan

_SPACING = 0.5  # prior scales between the levels at which the variances are worked out
_LEVELS = 17  # of which the middle one is the mode's


@dataclass(frozen=True)
class NoiseEffect:
    columns: Array  # (column): the numbers that set the noise
    log_factors: Array  # (site, column, level): the mean over rows of log(variance at the mode / variance)

    def factor(self, offsets: Array) -> Array:
        """Return what multiplies the information of each (walker, site), at offsets from the mode in prior scales."""
        level = np.clip(np.nan_to_num(offsets[..., self.columns]) / _SPACING + _LEVELS // 2, 0, _LEVELS - 1)
        lower = np.minimum(level.astype(int), _LEVELS - 2)
        site, column = np.arange(len(self.log_factors))[:, None], np.arange(len(self.columns))
        below, above = self.log_factors[site, column, lower], self.log_factors[site, column, lower + 1]
        return np.exp((below + (level - lower) * (above - below)).sum(axis=2))


def noise_effect(sites: Sites, plan: Plan, mode: Quadratic) -> tuple[NoiseEffect | None, int]:
    """Trace each number of the noise by itself. Returns its effect, if there is any, and the solves that it took."""
    spans = [span for name, span in sites.columns.items() if name in sites.target.noise_priors]
    columns = np.array([column for span in spans for column in range(span.start, span.stop)])
    if not len(columns):
        return None, 0
    scale = sites.location_and_scale(mode.point[None])[1]
    offsets = _SPACING * (np.arange(_LEVELS) - _LEVELS // 2)[:, None] * np.eye(sites.size)[columns, None]
    points = mode.point + offsets.reshape(-1, 1, sites.size) * scale
    variances = row_moments(sites, plan, points)[2].reshape(len(columns), _LEVELS, sites.count, -1)
    logs = np.log(variances[:, _LEVELS // 2, None] / variances)
    is_known = np.isfinite(logs)
    means = np.where(is_known, logs, 0).sum(axis=3) / np.maximum(is_known.sum(axis=3), 1)
    return NoiseEffect(columns, means.transpose(2, 0, 1)), len(points)
