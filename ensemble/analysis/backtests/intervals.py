"""Scores of forecasts that are given as quantiles."""

import numpy as np

from ensemble.analysis.slabs import Array

LEVELS = np.array([0.01, 0.025, *(np.arange(1, 20) / 20), 0.975, 0.99])  # the forecast hubs'
WIDTHS = (LEVELS[::-1] - LEVELS)[: len(LEVELS) // 2].round(
    6
)  # of the central intervals that they make, from the widest
_MEDIAN = len(LEVELS) // 2


def interval_score_parts(quantiles: Array, truth: Array) -> dict[str, Array]:
    """Return the three parts of the weighted interval score (Bracher et al. 2021), from quantiles (row, level)."""
    lower, upper, median = quantiles[:, :_MEDIAN], quantiles[:, :_MEDIAN:-1], quantiles[:, _MEDIAN]
    intervals = _MEDIAN + 0.5
    too_high = np.maximum(lower - truth[:, None], 0).sum(axis=1) + np.maximum(median - truth, 0) / 2
    too_low = np.maximum(truth[:, None] - upper, 0).sum(axis=1) + np.maximum(truth - median, 0) / 2
    return {
        "dispersion": (upper - lower) @ LEVELS[:_MEDIAN] / intervals,
        "overprediction": too_high / intervals,
        "underprediction": too_low / intervals,
    }


def interval_score(quantiles: Array, truth: Array) -> Array:
    return np.sum(list(interval_score_parts(quantiles, truth).values()), axis=0)


def is_covered(quantiles: Array, truth: Array) -> np.ndarray:
    """Return (row, interval): whether each of `WIDTHS` holds the truth, ends included."""
    return (quantiles[:, :_MEDIAN] <= truth[:, None]) & (truth[:, None] <= quantiles[:, :_MEDIAN:-1])
