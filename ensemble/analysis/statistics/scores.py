"""`scores`: how well a fit or a backtest predicts data that it has not seen."""

import os
from collections.abc import Mapping, Sequence

import pandas as pd
import xarray as xr

from ensemble.analysis.backtests.forecasts import forecasts_in
from ensemble.analysis.backtests.rivals import with_rivals
from ensemble.analysis.backtests.scores import score_table
from ensemble.analysis.selection import Names, as_list
from ensemble.analysis.statistics.posterior import held_out_scores
from ensemble.arguments import checked
from ensemble.errors import InputError
from ensemble.store.metadata import is_backtest


@checked
def scores(
    fit: xr.DataTree,
    *,
    region: Names = None,
    by_region: bool = False,
    by_group: bool = False,
    by_horizon: bool = False,
    by_date: bool = False,
    against: str | os.PathLike[str] | Sequence[str | os.PathLike[str]] | None = None,
    targets: Mapping[str, str] | None = None,
    location: str | None = None,
) -> pd.DataFrame:
    """Score a backtest's forecasts, or a fit's predictions of the data that `fit.until` held out.

    Parameters
    ----------
    fit
        From `fit`, `backtest` or `open`.
    by_region
        Whether to keep regions apart.
    by_group
        Whether to keep a backtest's age bands apart.
    by_horizon
        Whether to keep its horizons apart, which are the days past the last datum known.
    by_date
        Whether to keep apart the days on which it forecast.
    against
        Other teams' files for a hub, or folders of them. All models are then scored on the tasks that all have.
    targets
        A dict from their targets to our observations, if there are several of either.
    location
        Their code for the place, if the observation is not by region.

    Returns
    -------
    pandas.DataFrame
        Of a fit, for each observation: the number of `counts`, their mean `crps`, and the shares in the 50% and 90%
        intervals. Of a backtest, for each `model` too: the mean weighted interval score, `wis`, and `log_wis` on
        log(1 + count), each also relative to a flat baseline's; the three parts of `wis`; and the shares in the 50% and
        95% intervals.

    Examples
    --------
    >>> list(ensemble.scores(fit))
    ['observation', 'counts', 'crps', 'coverage_50', 'coverage_90']
    """
    if not is_backtest(fit.attrs):
        if by_group or by_horizon or by_date or against or targets or location:
            raise InputError("a fit's scores take only region and by_region; the rest go with a backtest")
        return held_out_scores(fit, region, by_region)
    forecasts = forecasts_in(fit).in_regions(as_list(region))
    if against is not None:
        paths = [against] if isinstance(against, str | os.PathLike) else against
        forecasts = with_rivals(forecasts, paths, targets or {}, location)
    elif targets or location:
        raise InputError("--series (targets) and --location name things in other teams' files; give those as --against")
    kept_apart = {"region": by_region, "group": by_group, "as_of": by_date, "horizon": by_horizon}
    return score_table(forecasts, [column for column, is_apart in kept_apart.items() if is_apart])
