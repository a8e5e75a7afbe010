"""Each strain's share of new infections, over an ensemble."""

import warnings

import numpy as np

from ensemble.analysis.slabs import Array
from ensemble.analysis.statistics.quantiles import QUANTILES


def quantiles_of_shares(infections: Array) -> Array:
    """Return (quantile, ..., strain) from (member, ..., strain), over the members that have any infections there."""
    with np.errstate(invalid="ignore"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "All-NaN slice")
        return np.nanquantile(infections / infections.sum(axis=-1, keepdims=True), QUANTILES, axis=0)
