"""The grey bars that show when interventions act."""

import numpy as np
import xarray as xr
from matplotlib import dates
from matplotlib.axes import Axes

from ensemble.analysis.plots.drawing import (
    plain_text,
)
from ensemble.analysis.selection import study_of
from ensemble.study.draws.parameters import first
from ensemble.study.sections.interventions import Intervention
from ensemble.study.values.context import Points

Spell = tuple[float, float]  # the days on which an intervention starts and ends
_MAX_ROWS = 6
_ROW_HEIGHT = 0.07  # as a share of the axes' height
_BAR_HEIGHT = 0.06
_LATE = 0.7  # past this share of the run, a label is aligned to the right so that it fits


def mark_interventions(ax: Axes, results: xr.Dataset) -> None:
    """Draw a row of grey bars for each intervention, in space that is added above the curves."""
    last_day = float(results["time"][-1])
    rows: list[tuple[str, list[Spell]]] = []
    for label, spells in _spells_by_label(results).items():
        visible = [(max(start, 0), min(end, last_day)) for start, end in spells if start < last_day and end > 0]
        if visible and len(rows) < _MAX_ROWS:
            rows.append((label, visible))

    start_date = study_of(results).spec.time.start
    origin = dates.date2num(start_date) if start_date else 0
    padding = 0.005 * last_day
    ax.set_ylim(top=ax.get_ylim()[1] / (1 - _ROW_HEIGHT * len(rows)))
    for row, (label, spells) in enumerate(rows):
        top = 1 - _ROW_HEIGHT * row
        for start, end in spells:
            ax.axvspan(origin + start, origin + end, top - _BAR_HEIGHT, top, color="0.88", linewidth=0, zorder=0)
        first_start, first_end = spells[0]
        is_late = first_start > _LATE * last_day
        anchor = first_end - padding if is_late else first_start + padding
        ax.text(
            origin + anchor,
            top - 0.032,
            plain_text(label),
            transform=ax.get_xaxis_transform(),
            va="center",
            ha="right" if is_late else "left",
            size="x-small",
            clip_on=True,
        )


def _spells_by_label(results: xr.Dataset) -> dict[str, list[Spell]]:
    """Return each intervention's spells by its label: in the first scenario with it, or in each if it has a trigger."""
    spec = study_of(results).spec
    spells: dict[str, list[Spell]] = {}
    for scenario in results["scenario"].values:
        medians = _median_parameters(results, scenario)
        for name in spec.scenario(scenario).interventions:
            measure = spec.measures[name]
            acts_elsewhere = measure.regions and set(measure.regions).isdisjoint(results["region"].values)
            if name in spells or acts_elsewhere:
                continue
            if measure.when is None:
                spells[name] = _planned_spells(measure, medians, spec.time.days)
            elif f"{name}_active" in results:
                label = f"{name}, in {scenario}" if results.sizes["scenario"] > 1 else name
                spells[label] = _triggered_spells(results[f"{name}_active"].sel(scenario=scenario))
    return spells


def _median_parameters(results: xr.Dataset, scenario: str) -> dict[str, np.ndarray]:
    """Return the parameters' medians in a scenario, in the first region of the results."""
    study = study_of(results)
    medians = study.sampler.typical(scenario)
    if not study.spec.regions:
        return medians
    region = study.spec.regions.index(results["region"].values[0])
    return {name: values[:, min(region, values.shape[1] - 1)] for name, values in medians.items()}


def _planned_spells(measure: Intervention, medians: dict[str, np.ndarray], last_day: float) -> list[Spell]:
    """Return an untriggered intervention's spells at the parameters' `medians`. A vaccination spans its coverage."""
    spells = measure.spells()
    if measure.effect == "coverage":
        coverages = [curve.points for curve in measure.curves() if isinstance(curve, Points)]
        if coverages:
            days = [point[0] for point in coverages[0]]
            spells = [(days[0], days[-1])]
        if coverages and measure.again_every:
            start, end = (first(day, medians) for day in (days[0], days[-1]))
            return [(day, day + end - start) for day in np.arange(start, last_day, measure.again_every)]
    return [(first(start, medians), first(last_day if end is None else end, medians)) for start, end in spells]


def _triggered_spells(active: xr.DataArray) -> list[Spell]:
    """Return the spells in which at least half of the members have an intervention switched on."""
    times = active["time"].values
    is_on = active.mean([dim for dim in active.dims if dim != "time"]).values >= 0.5
    changes = np.flatnonzero(np.diff(is_on, prepend=False, append=False))
    switches = np.append(times, times[-1])[changes]
    return list(zip(switches[::2], switches[1::2], strict=True))
