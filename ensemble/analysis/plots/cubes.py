"""The Lexis diagram of i(t, tau)."""

from functools import partial

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm

from ensemble.analysis.answers import answer
from ensemble.analysis.plots.drawing import (
    axes,
    for_each_region,
    time_axis,
)
from ensemble.analysis.selection import Names, scenario_or_first, scoped
from ensemble.analysis.statistics.cubes import cube


@answer
def lexis(
    results: xr.Dataset,
    scenario: str | None = None,
    *,
    ax: Axes | None = None,
    region: Names = None,
    by_region: bool = False,
    allow_incomplete: bool = False,
) -> Axes:
    """Draw the mean i(t, tau) of one scenario, over all groups, on a logarithmic scale.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> ax = ensemble.plots.lexis(results, "lockdown")
    """
    results = scoped(results, region, by_region=False)
    if by_region:
        return for_each_region(partial(lexis, results, scenario, allow_incomplete=allow_incomplete), results, ax)
    ax = axes(ax)
    scenario = scenario_or_first(results, scenario)
    density = cube(results.sel(scenario=[scenario]), allow_incomplete=allow_incomplete)[0]
    highest = float(density.max()) or 1.0
    times = time_axis(ax, density.coords)
    time_edges = np.r_[times[0], (times[1:] + times[:-1]) / 2, times[-1]]
    age_edges = np.arange(density.sizes["tau"] + 1) * results.attrs["tau_step"]
    positive = np.maximum(density.values.T, 1e-4 * highest)  # a logarithmic scale would leave zeros blank
    scale = LogNorm(1e-3 * highest, highest)
    mesh = ax.pcolormesh(time_edges, age_edges, positive, norm=scale, cmap="cividis", rasterized=True)
    ax.figure.colorbar(mesh, ax=ax, extend="min", label="people per day of infection age")
    ax.set_ylabel("days since infection")
    return ax
