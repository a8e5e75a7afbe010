"""`decide`: the expected cost of each scenario, and how sure the choice among them is."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from ensemble.analysis.answers import answer
from ensemble.analysis.metrics import check_defined, metric_arrays
from ensemble.analysis.selection import (
    Names,
    draws_of,
    rounding,
    scoped,
    solved,
    study_of,
    warn_of_design,
    with_swept_columns,
)
from ensemble.analysis.slabs import Array, Positions, member_values
from ensemble.errors import InputError


@dataclass(frozen=True)
class Costs:
    """The cost of each scenario in each draw that is solved in all. With noise, it is the mean over replicates."""

    values: Array  # (scenario, draw)
    positions: Positions  # (draw): the position in the results of one of its members
    errors: Array  # (scenario): the Monte Carlo error of the mean cost

    @classmethod
    def of(cls, results: xr.Dataset, cost: str, allow_incomplete: bool) -> "Costs":
        """Return the costs that a run gives to the metric or expression `cost`. Refuse a run that offers no choice."""
        if results.sizes["scenario"] < 2:
            raise InputError("a decision needs two scenarios or more; add [scenarios] or a [sweep]")
        keep = solved(results, allow_incomplete).all("scenario").values
        if not keep.any():
            raise InputError("no member is solved in every scenario; select those that have some, and see tsi status")
        warn_of_design(results)
        (array,) = metric_arrays(results, [cost])
        check_defined(array, keep)
        by_member = member_values(array, keep).T
        sampler = study_of(results).sampler
        draws = draws_of(results)[keep] if sampler.uncertain else np.zeros(keep.sum())
        _, firsts, draw, replicates = np.unique(draws, return_index=True, return_inverse=True, return_counts=True)
        values = by_member[:, firsts]
        if replicates.max() > 1:
            values = np.array([np.bincount(draw, row) / replicates for row in by_member])
        independent = values if values.shape[1] > 1 else by_member
        count = independent.shape[1] / sampler.block
        errors = independent.std(axis=1) / np.sqrt(count - 1 if count > 1 else np.nan)
        return cls(values, np.flatnonzero(keep)[firsts], errors)

    @property
    def regrets(self) -> Array:
        """How much dearer each scenario is than the best one for each draw, as (scenario, draw)."""
        return self.values - self.values.min(axis=0)


@answer
def decide(results: xr.Dataset, cost: str, *, region: Names = None, allow_incomplete: bool = False) -> pd.DataFrame:
    """Compare the scenarios as choices, of which the one with the lowest expected cost is the best.

    Returns
    -------
    pandas.DataFrame
        A row for each `scenario`, with its `expected` cost and that figure's `mc_error`. `chance_best` is the share of
        draws in which it is the cheapest, and `regret` is how much dearer than the cheapest it is on average.

    Examples
    --------
    >>> table = ensemble.decide(results, "deaths_total")
    >>> table.loc[table["expected"].idxmin(), "scenario"]
    'lockdown'
    """
    results = scoped(results, region, by_region=False)
    costs = Costs.of(results, cost, allow_incomplete)
    is_best = costs.regrets <= rounding(results) * abs(costs.values.min(axis=0))
    columns = {
        "expected": costs.values.mean(axis=1),
        "mc_error": costs.errors,
        "chance_best": (is_best / is_best.sum(axis=0)).mean(axis=1),  # those that tie share the draw
        "regret": costs.regrets.mean(axis=1),
    }
    return with_swept_columns(pd.DataFrame({"scenario": results["scenario"].values} | columns), results)
