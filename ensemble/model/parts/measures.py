"""Interventions that act between a start and an end: factors on transmission, and imported infections."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ensemble.model.batch import FINITE, Array, Batch
from ensemble.model.grid import Grid
from ensemble.model.parts.people import People
from ensemble.model.weights.curves import Function, from_curve, window
from ensemble.model.weights.mesh import over_steps
from ensemble.status import Status
from ensemble.study.schema import Intervention


@dataclass(frozen=True)
class Measure:
    written: Intervention
    effect: Function  # the factor, or the imported force, with its timing but without its trigger
    start: Array
    end: Array
    ramp: Array

    @property
    def is_import(self) -> bool:
        return self.written.imports is not None

    @property
    def is_triggered(self) -> bool:
        return self.written.when is not None


def measures_of(batch: Batch, people: People) -> dict[str, Measure]:
    timed = {name: each for name, each in batch.interventions.items() if each.coverage is None}
    return {name: _measure(batch, people, f"interventions.{name}", each) for name, each in timed.items()}


def _measure(batch: Batch, people: People, key: str, each: Intervention) -> Measure:
    start = batch.number(each.start or 0.0, f"{key}.start", FINITE)
    end = np.full(1, math.inf) if each.end is None else batch.number(each.end, f"{key}.end", FINITE)
    batch.require(end >= start, Status.BAD_NUMBER, f"{key}.end", "is {}, which is before start", end)
    ramp = batch.number(each.ramp or 0.0, f"{key}.ramp")
    # A triggered measure ramps when it is switched, and from `start` only if one is given.
    timing = window(start - ramp if each.when and not each.start else start, end, ramp if each.ramp else None)
    kind = each.one_of("factor", "imports")
    curve = from_curve(batch, getattr(each, kind), "t", f"{key}.{kind}").between(start, end + ramp)
    if kind == "imports":
        return Measure(each, (timing * curve).affine(0, 1 / people.size.sum(axis=1, keepdims=True)), start, end, ramp)
    return Measure(each, (timing * curve.affine(-1, 1)).affine(1, 1), start, end, ramp)


def imported_force(grid: Grid, measures: dict[str, Measure]) -> Array:
    """(member, step, 2), from the imports that no trigger switches."""
    timed = [measure for measure in measures.values() if measure.is_import and not measure.is_triggered]
    return sum((over_steps(measure.effect, grid) for measure in timed), np.zeros((1, 1, 2)))


def importing(grid: Grid, measures: dict[str, Measure]) -> NDArray[np.bool_]:
    """(member, time): whether infections may have been imported since the previous output time."""
    forces = (over_steps(measure.effect, grid)[..., 0] for measure in measures.values() if measure.is_import)
    total = sum(forces, np.zeros((1, grid.steps)))
    return np.pad(np.add.reduceat(total, grid.edges[:-1], axis=1) > 0, [(0, 0), (1, 0)])
