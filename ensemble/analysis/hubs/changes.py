"""FluSight's categories of change: how far a week's rate lies from that of the week before the round."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ensemble.analysis.slabs import Array
from ensemble.errors import InputError

CATEGORIES = ("large_decrease", "decrease", "stable", "increase", "large_increase")
BASELINE_WEEK = -1  # the horizon from which a change is measured


@dataclass(frozen=True)
class ChangeLimits:
    """Where the categories meet, which a hub states only in words."""

    by_horizon: Mapping[int, Sequence[float]]  # the rate from which a change is not stable, and from which it is large
    least_count: float = 0.0  # a smaller change in the count is stable, whatever its rate

    def __post_init__(self) -> None:
        for horizon, limits in self.by_horizon.items():
            if len(limits) != 2 or not 0 <= limits[0] <= limits[1] or horizon <= BASELINE_WEEK:
                example = "a horizon from 0 and two rising rates, like 0=0.3,1.7"
                raise InputError(f"--change-limits (change_limits) takes {example}, not {horizon}={list(limits)}")
        if not self.least_count >= 0:
            raise InputError("--least-change (least_change) must be 0 or more")

    def categories(self, changes: Array, horizons: list[int], rate_of_one: Array) -> Array:
        """Return the place in `CATEGORIES` of changes (member, week, band) in a count, given one count's rate."""
        stable, large = np.array([self.by_horizon[horizon] for horizon in horizons]).T[..., None]
        rates = abs(changes) * rate_of_one
        size = ((rates >= stable).astype(int) + (rates >= large)) * (abs(changes) >= self.least_count)
        return CATEGORIES.index("stable") + np.sign(changes) * size
