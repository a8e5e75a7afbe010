"""The plot of each strain's share of new infections."""

from functools import partial

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from ensemble.analysis.answers import answer
from ensemble.analysis.plots.drawing import add_legend, axes, draw_bands, for_each_region, time_axis
from ensemble.analysis.selection import Names, scenario_or_first, scoped, series_of, solved_in, study_of
from ensemble.analysis.slabs import member_values, members_at
from ensemble.analysis.statistics.quantiles import QUANTILE_LABELS, quantiles_of_shares
from ensemble.errors import InputError

_MOST_MEMBERS = 1000  # enough for the bands of a plot


@answer
def strains(
    results: xr.Dataset,
    scenario: str | None = None,
    *,
    ax: Axes | None = None,
    region: Names = None,
    by_region: bool = False,
) -> Axes:
    """Draw each strain's share of new infections through time: its median, and 50% and 90% bands.

    It uses up to 1,000 evenly spaced members, and at each time those of them that have any infections.

    Parameters
    ----------
    results
        From `run`, `open` or `solve`, with every strain's `infections_of_NAME`.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> strains = {"old": {}, "new": {"r0_ratio": 1.5}}
    >>> rivals = study.replace(strains=strains, initial={"incidence": 50, "strains": {"new": 0.1}})
    >>> len(ensemble.plots.strains(ensemble.solve(rivals)).lines)
    2
    """
    results = scoped(results, region, by_region=False)
    if by_region:
        return for_each_region(partial(strains, results, scenario), results, ax)
    labels = list(study_of(results).spec.strains)
    if not labels:
        raise InputError("the study has no [strains] to share its infections among; draw `fan` instead")
    scenario = scenario_or_first(results, scenario)
    usable = solved_in(results, scenario)
    members = usable[:: -(-len(usable) // _MOST_MEMBERS)]
    infections = []
    for label in labels:
        values = series_of(results, f"infections_of_{label}").sel(scenario=scenario)
        infections.append(
            member_values(values, members_at(values, members))
            .reshape(len(members), results.sizes["time"], -1)
            .sum(axis=2)
        )
    ax = axes(ax)
    positions = time_axis(ax, results.coords, of_events=True)
    return draw_shares(ax, positions, quantiles_of_shares(np.stack(infections, axis=-1)), labels)


def draw_shares(ax: Axes, positions: np.ndarray, quantiles: np.ndarray, labels: list[str]) -> Axes:
    """Draw each strain's share of infections, from its `QUANTILES` (quantile, time, strain) at x `positions` (time)."""
    lines = []
    for number in range(len(labels)):
        curves = dict(zip(QUANTILE_LABELS, quantiles[..., number], strict=True))
        style = "solid" if number < 10 else "dashed"  # the ten colours then come round again
        (line,) = ax.plot(positions, curves["median"], color=f"C{number}", linestyle=style)
        draw_bands(ax, positions, curves, line.get_color())
        lines.append(line)
    ax.set(ylabel="share of new infections", ylim=(0, 1))
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    ax.margins(x=0)
    add_legend(ax, lines, labels)
    return ax
