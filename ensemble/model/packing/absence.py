"""The stages with `mixes = false`, for the kernels."""

import numpy as np

from ensemble.model.parts.course import absent_stages
from ensemble.model.parts.epidemic import ABSENT, Epidemic
from ensemble.model.weights.profiles import Profile, instant, side_by_side
from kernels.parts import absence as kernel
from kernels.parts.history import AHEAD


def for_kernel(epidemic: Epidemic) -> kernel.Absence:
    batch = epidemic.batch
    inflows: dict[int, list[tuple[np.ndarray, Profile]]] = {}  # by plane; an outflow is negative
    for stage in absent_stages(batch, epidemic.course):
        for sign, passage in stage.balance():
            inflow = -sign * passage.share, passage.delay or instant(batch.grid)
            inflows.setdefault(passage.plane, []).append(inflow)
    net_flows = [Profile.sum(parts) for parts in inflows.values()]
    return kernel.Absence(
        weights=batch.adopt(side_by_side(net_flows, by_lag=True), len(inflows), batch.groups),
        sources=np.array(list(inflows), np.int64),
        plane=epidemic.stocks.index(ABSENT),
        older=batch.step_scratch(len(inflows), batch.groups, 2),
        distant=batch.step_scratch(len(inflows), batch.groups, AHEAD, 2),
    )
