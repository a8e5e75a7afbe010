"""Births, ageing and deaths, for the kernels."""

import numpy as np

from ensemble.model.batch import stack
from ensemble.model.packing.people import recoveries_for_kernel, recoveries_into
from ensemble.model.parts.epidemic import BIRTHS, HEADCOUNT, OTHER_DEATHS, Epidemic
from ensemble.model.weights.curves import distinct
from ensemble.model.weights.mesh import over_steps
from ensemble.status import Status
from kernels.parts import demography as kernel
from kernels.parts.linear import MEAN


def _removed(epidemic: Epidemic) -> kernel.Removed:
    """Return the stocks of those who are removed for good, with the recoveries that lead to each."""
    batch, stocks = epidemic.batch, list(epidemic.removals)
    recoveries = recoveries_into(epidemic.removals)
    targets = np.array([stocks.index(recovery.target) for recovery in recoveries], np.int64)
    return kernel.Removed(
        planes=np.array([epidemic.stocks.index(name) for name in stocks], np.int64),
        is_alive=np.array([name not in epidemic.dead_stocks for name in stocks], bool),
        recoveries=recoveries_for_kernel(batch, recoveries, np.arange(len(recoveries))),
        targets=targets,
        flows=batch.step_scratch(max(len(recoveries), 1), batch.groups, 2),
    )


def for_kernel(epidemic: Epidemic) -> kernel.Demography:
    """Lay out births, ageing and deaths per step. Fail the members whose rate of dying is above 1 in a step."""
    batch, demography = epidemic.batch, epidemic.demography
    assert demography
    grid = batch.grid
    births = [over_steps(flow, grid) for flow in demography.births.values()]
    rates, rows = distinct(demography.deaths)
    is_level = not any(rate.degree or rate.breaks.size for rate in rates)
    deaths = grid.step * stack([over_steps(rate, grid, 1 if is_level else None) for rate in rates], axis=2)
    cure = "is a rate per person per day, and is {} in a step; divide a yearly rate by 365.25"
    batch.require(deaths[..., MEAN] <= 1, Status.BAD_NUMBER, "demography.deaths", cure, deaths[..., MEAN])
    return kernel.Demography(
        births=batch.pack(grid.step * stack(births, axis=2)),
        ageing=batch.pack(grid.step * demography.ageing, batch.groups),
        death_rows=rows,
        deaths=batch.pack(deaths, grid.steps),
        removed=_removed(epidemic),
        class_planes=np.array([epidemic.stocks.index(name) for name in epidemic.class_names], np.int64),
        headcount_plane=epidemic.stocks.index(HEADCOUNT),
        births_plane=epidemic.entries_plane(BIRTHS),
        deaths_plane=epidemic.entries_plane(OTHER_DEATHS),
        loss=batch.step_scratch(batch.groups, 2),
        exposed=batch.step_scratch(batch.groups, 2),
        last_exposed=batch.step_scratch(batch.groups),
        headcount=batch.step_scratch(batch.groups, 2),
        lines=batch.step_scratch(batch.groups, 2),
        half_step=batch.step_scratch(batch.groups, 2),
    )
