"""`fit`: a study's posterior, as a tree in ArviZ's layout."""

import warnings
from typing import Any

import xarray as xr

from ensemble.api.runs import connection
from ensemble.arguments import checked
from ensemble.errors import StudyWarning
from ensemble.execution.workers import Watcher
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
    study
        A study, or its file.
    path
        A folder or an `s3://` address. A fit that is there already is resumed. Without one, it is kept in memory.
    client
        A dask `Client`, to run on its workers.
    workers
        Or the number of local threads. By default there is one for each core. The result is the same.
    overwrite
        Whether to discard the fit that is there.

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
    for message in tree.attrs["warnings"]:
        warnings.warn(message, StudyWarning, stacklevel=3)
    return tree
