"""Stages with `mixes = false`."""

import numpy as np

from ensemble.model.batch import Batch
from ensemble.model.parts.course import Course
from ensemble.model.parts.passages import Compartment
from ensemble.model.weights.profiles import Profile, instant, side_by_side
from kernels.parts import absence as kernel
from kernels.parts.history import AHEAD


def absent_stages(batch: Batch, course: Course) -> list[Compartment]:
    return [each for name, each in course.stages.items() if not batch.spec.stages[name].mixes]


def for_kernel(batch: Batch, course: Course, layer: int) -> kernel.Absence:
    flows = [(sign, way) for each in absent_stages(batch, course) for sign, way in each.balance()]
    sources = list(dict.fromkeys(way.layer for _, way in flows))
    net_flows = [
        Profile.sum(
            [(-sign * way.share, way.delay or instant(batch.grid)) for sign, way in flows if way.layer == source]
        )
        for source in sources
    ]
    return kernel.Absence(
        weights=batch.adopt(side_by_side(net_flows, by_lag=True), len(sources), batch.groups),
        sources=np.array(sources, np.int64),
        layer=layer,
        older=batch.step_room(len(sources), batch.groups, 2),
        distant=batch.step_room(len(sources), batch.groups, AHEAD, 2),
    )
