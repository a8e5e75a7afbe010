"""`fit` gives a study's posterior, as a tree in ArviZ's layout, and `compare` ranks several."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd
import xarray as xr

from ensemble.analysis.statistics.comparison import ranking
from ensemble.api.runs import opened_fit
from ensemble.arguments import checked
from ensemble.errors import InputError, warn
from ensemble.execution.workers import Watcher, connection
from ensemble.fitting.driver import drive
from ensemble.study.study import PathLike, Study, definition_of


@checked
def fit(
    study: Study | PathLike,
    path: PathLike | None = None,
    *,
    client: Any = None,
    workers: int | None = None,
    overwrite: bool = False,
) -> xr.DataTree:
    """Sample the posterior of a study's parameters, given the data of its observations.

    Parameters
    ----------
    path
        A folder or an `s3://` address. A fit that is there already is resumed. Without one, it is kept in memory.
    overwrite
        Whether to replace the fit that is there, once the new one is finished.

    Returns
    -------
    xarray.DataTree
        In ArviZ's layout. If it has not converged, there is a warning, and `attrs["converged"]` is False.

    Examples
    --------
    >>> fit = ensemble.fit("counts/study.toml", "fit.zarr")
    >>> fit.attrs["converged"], fit["posterior"]["r0"].dims
    (True, ('chain', 'draw'))
    """
    tree = drive(definition_of(study), path, Watcher(), workers, connection(client, workers), overwrite)
    warn(*tree.attrs["warnings"])
    return tree


@checked
def compare(fits: Mapping[str, xr.DataTree | PathLike] | Sequence[xr.DataTree | PathLike]) -> pd.DataFrame:
    """Rank fits of the same data by how well each predicts a count that is left out.

    The scores are Pareto-smoothed importance sampling's (Vehtari, Gelman and Gabry 2017), so nothing is fitted again.

    Parameters
    ----------
    fits
        Two or more fits or their paths: a list, or a dict by name.

    Returns
    -------
    pandas.DataFrame
        A row for each `fit`, from the best. `elpd_loo` is the sum of the counts' log predictive densities, with its
        standard error `se`, and `p_loo` the effective number of parameters. `elpd_diff` is how far the fit lies below
        the best, with its standard error `dse`. `unreliable` counts the rows whose score cannot be trusted, and there
        is a warning if there are any.

    Examples
    --------
    >>> table = ensemble.compare({"first": fit, "again": "fit.zarr"})
    >>> list(table)
    ['fit', 'rank', 'elpd_loo', 'se', 'p_loo', 'elpd_diff', 'dse', 'unreliable']
    """
    if isinstance(fits, Mapping):
        named = dict(fits)
    else:
        names = [f"fit {i + 1}" if isinstance(fit, xr.DataTree) else os.fspath(fit) for i, fit in enumerate(fits)]
        if len(set(names)) < len(names):
            raise InputError(f"{max(names, key=names.count)}: is given twice; compare different fits")
        named = dict(zip(names, fits, strict=True))
    if len(named) < 2:
        raise InputError("compare needs two or more fits")
    table, cautions = ranking({name: opened_fit(fit) for name, fit in named.items()})
    warn(*cautions)
    return table
