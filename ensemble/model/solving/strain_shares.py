"""Each strain's share of new infections, over an ensemble."""

import warnings

import numpy as np

from ensemble.model.batch import Array

QUANTILES = [0.05, 0.25, 0.5, 0.75, 0.95]


def quantiles_of_shares(infections: Array) -> Array:
    """Return (quantile, ..., strain) from (member, ..., strain), over the members that have any infections there."""
    with np.errstate(invalid="ignore"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "All-NaN slice")
        return np.nanquantile(infections / infections.sum(axis=-1, keepdims=True), QUANTILES, axis=0)
