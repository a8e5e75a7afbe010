"""A backtest's forecasts as a tidy table of quantiles."""

import numpy as np
import pandas as pd
import xarray as xr

from ensemble.analysis.backtests.forecasts import OURS, as_dates, forecasts_in
from ensemble.analysis.backtests.intervals import LEVELS


def quantile_table(backtest: xr.DataTree, observations: list[str], regions: list[str]) -> pd.DataFrame:
    """Return a row for each quantile of each forecast. There is a column for the age band only if there are any."""
    forecasts = forecasts_in(backtest).in_regions(regions).of_observations(observations)
    tasks, spec = forecasts.tasks, forecasts.spec
    table = tasks[["as_of", "observation", "region", "group"]].assign(
        as_of=as_dates(tasks["as_of"], spec), date=as_dates(tasks["day"], spec)
    )
    if set(table["group"]) == {"all"}:
        del table["group"]
    table = table.loc[table.index.repeat(len(LEVELS))].reset_index(drop=True)
    return table.assign(quantile=np.tile(LEVELS.round(6), len(tasks)), value=forecasts.quantiles[OURS].ravel())
