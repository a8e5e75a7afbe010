"""Quantiles across members, and their labels in tables."""

import warnings
from collections.abc import Sequence

import numpy as np
import xarray as xr

from ensemble.analysis.slabs import Array, Mask, across_members
from ensemble.errors import InputError


def quantile_label(probability: float) -> str:
    return "median" if probability == 0.5 else f"{100 * probability:g}%"


QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.95)
QUANTILE_LABELS = [quantile_label(probability) for probability in QUANTILES]


def checked_probabilities(quantiles: Sequence[float] | float) -> Array:
    """Return the quantiles that a user asks for as an array, and refuse any outside 0 to 1."""
    probabilities = np.atleast_1d(np.asarray(quantiles, float))
    if not (probabilities.size and np.all((probabilities >= 0) & (probabilities <= 1))):
        raise InputError("quantiles must lie between 0 and 1, like 0.05")
    return probabilities


def sorted_quantiles(ordered: Array, probabilities: Array) -> Array:
    """Return quantiles (entry, probability) of sorted values (entry, member), interpolated as NumPy does by default."""
    position = np.clip(np.atleast_2d(probabilities), 0, 1) * (ordered.shape[1] - 1)
    low = np.take_along_axis(ordered, np.floor(position).astype(int), axis=1).astype(float)
    high = np.take_along_axis(ordered, np.ceil(position).astype(int), axis=1).astype(float)
    return low + (high - low) * (position % 1)


def member_quantiles(array: xr.DataArray, keep: Mask, probabilities: Array) -> Array:
    """Return the quantiles (entry, probability) of one scenario's array, across the members that are kept."""
    return across_members(array, keep, lambda values: sorted_quantiles(np.sort(values, axis=1), probabilities))


def quantiles_of_shares(infections: Array) -> Array:
    """Return the `QUANTILES` (quantile, ..., strain) of each strain's share of infections (member, ..., strain).

    At each time or place, only the members that have any infections there count.
    """
    with np.errstate(invalid="ignore"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "All-NaN slice")
        return np.nanquantile(infections / infections.sum(axis=-1, keepdims=True), QUANTILES, axis=0)
