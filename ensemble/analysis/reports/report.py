"""`report`: one page for a run, a fit or a backtest."""

import os
from functools import partial
from typing import Any

import xarray as xr

from ensemble.analysis.answers import answer
from ensemble.analysis.reports.backtest_page import BacktestPage
from ensemble.analysis.reports.fit_page import FitPage
from ensemble.analysis.reports.pages import write_page
from ensemble.analysis.reports.run_page import RunPage
from ensemble.analysis.selection import Names, scenario_or_first, scoped, solved
from ensemble.errors import InputError
from ensemble.store.metadata import is_backtest


@answer
def report(
    results: xr.Dataset | xr.DataTree,
    path: str | os.PathLike[str],
    *,
    against: str | os.PathLike[str] | None = None,
    cost: str | None = None,
    overwrite: bool = False,
    region: Names = None,
    by_region: bool = False,
    allow_incomplete: bool = False,
    client: Any = None,
    workers: int | None = None,
) -> None:
    """Write one HTML page that needs no network.

    Parameters
    ----------
    results
        From `run`, `open`, `solve`, `fit` or `backtest`, or a selection of that.
    path
        The file. An earlier report there is replaced.
    against
        The scenario that the others are compared with. By default it is the first. For a backtest, a file or a
        folder of other teams' forecasts.
    cost
        A metric or an expression by which to choose among the scenarios, which adds the decision to the page.
    overwrite
        Whether to replace any other file.
    by_region
        Whether to offer every region, however many there are.

    Examples
    --------
    >>> ensemble.report(results, "wave.html")
    """
    if isinstance(results, xr.DataTree):
        if cost:
            raise InputError(
                "only a run has scenarios to choose among; run them on a fit's draws, and give the cost there"
            )
        if is_backtest(results.attrs):
            write_page("backtest.html", partial(BacktestPage, results, against, region, by_region), path, overwrite)
            return
        write_page("fit.html", partial(FitPage, results, region, by_region), path, overwrite)
        return
    scoped(results, region, by_region)  # refuses by_region for results without regions
    results = scoped(results, region, by_region=False)
    against = scenario_or_first(results, None if against is None else os.fspath(against))
    solved(results, allow_incomplete)  # refuses incomplete results, and warns of members left out
    write_page("run.html", partial(RunPage, results, against, cost, by_region), path, overwrite)
