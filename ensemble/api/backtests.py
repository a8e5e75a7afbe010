"""`backtest` forecasts from many past days, to show whether a study would have been right."""

from typing import Any

import xarray as xr

from ensemble.analysis.backtests.forecasts import warn_of
from ensemble.arguments import checked
from ensemble.backtesting.driver import drive
from ensemble.execution.workers import Watcher, connection
from ensemble.study.study import PathLike, Study, definition_of


@checked
def backtest(
    study: Study | PathLike,
    path: PathLike | None = None,
    *,
    client: Any = None,
    workers: int | None = None,
    overwrite: bool = False,
) -> xr.DataTree:
    """Do for each of a study's `backtest.dates` what a team would have done that day: fit the data known, and forecast.

    Parameters
    ----------
    path
        A folder or an `s3://` address. A backtest that is there already is resumed, or gains any new dates. Without
        one, it is kept in memory.
    overwrite
        Whether to discard the backtest that is there.

    Returns
    -------
    xarray.DataTree
        A group for each date, and in it one for each observation. `scores`, `report`, `export` and `hubverse` take it.

    Examples
    --------
    >>> quick = {"fit.method": "approximate", "fit.draws": 200, "backtest": {"dates": [40, 47], "ahead": 7}}
    >>> tested = ensemble.backtest(ensemble.Study.load("counts/study.toml").update(quick))
    >>> ensemble.scores(tested)["model"].tolist()
    ['this study', 'flat baseline']
    """
    tree = drive(definition_of(study), path, Watcher(), workers, connection(client, workers), overwrite)
    warn_of(tree)
    return tree
