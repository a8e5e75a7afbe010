"""Interventions that act between a start and an end: factors on transmission or travel, and imported infections."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np
from numpy.typing import NDArray

from ensemble.model.batch import FINITE, NON_NEGATIVE, Array, Batch, stack
from ensemble.model.parts.people import People
from ensemble.model.weights.curves import SMOOTH, Function, by_group, from_curve, window
from ensemble.model.weights.mesh import over_steps
from ensemble.status import Status
from ensemble.study.sections.interventions import Finder, Intervention

Pairs = NDArray[np.bool_]  # (group, group): the contacts of a row's people with a column's


@dataclass(frozen=True)
class Effect:
    curve: Function  # the factor, or the imported force, with its timing but without its trigger
    layers: list[str] | None = None
    pairs: Pairs | None = None  # None for what does not act on contacts


@dataclass(frozen=True)
class Timing:
    """When and where an intervention acts, were no trigger to switch it."""

    strength: Function  # from 0 to 1, with its ramps
    allowed: Function  # the same without them
    ramp: Array  # (member): the days that it takes to fade in or out
    first: Array  # (member): the day on which its first spell starts
    last: Array  # (member): the day on which its last spell ends


@dataclass(frozen=True)
class Measure:
    written: Intervention
    effects: list[Effect]  # several only if it has a factor for each layer or group, and none if it finds people
    timing: Timing

    @property
    def is_import(self) -> bool:
        return self.written.imports is not None

    @property
    def is_triggered(self) -> bool:
        return self.written.when is not None


def measures_of(batch: Batch, people: People) -> dict[str, Measure]:
    """Return by name the scenario's measures, which are its interventions other than doses."""
    return {
        name: _measure(batch, people, f"interventions.{name}", written)
        for name, written in batch.interventions.items()
        if not written.is_dose
    }


def _spells(batch: Batch, key: str, written: Intervention) -> Iterator[tuple[Array, Array]]:
    """Yield the start and the end (member) of each spell in which an intervention may act. An end may be infinite."""
    first_key, last_key = (f"{key}.periods",) * 2 if written.periods else (f"{key}.start", f"{key}.end")
    for first, last in written.spells():
        start = batch.number(first, first_key, FINITE)
        end = np.full(1, math.inf) if last is None else batch.number(last, last_key, FINITE)
        batch.require(end >= start, Status.BAD_NUMBER, last_key, "is {}, which is before start", end)
        yield start, end


def _any_of(windows: list[Function]) -> Function:
    """Return the greatest of some windows. Taking them in halves keeps a long list from nesting too deeply."""
    half = len(windows) // 2
    if not half:
        return windows[0]
    first, second = _any_of(windows[:half]), _any_of(windows[half:])
    return first.combined(second, np.maximum, max(first.degree, second.degree))


def timing_of(batch: Batch, key: str, written: Intervention) -> Timing:
    spells = list(_spells(batch, key, written))
    ramp = batch.number(written.ramp or 0.0, f"{key}.ramp")
    ramped = spells
    if written.when and not (written.start or written.periods) and ramp.any():
        ramped = [(start - ramp, end) for start, end in spells]  # it ramps when it is switched, and not from day 0
    timing = _any_of([window(start, end, ramp if written.ramp else None) for start, end in ramped])
    allowed = _any_of([window(start, end) for start, end in spells])
    if written.regions:
        in_regions = batch.in_regions(written.regions)[:, None]
        timing, allowed = timing.affine(0, in_regions), allowed.affine(0, in_regions)
    first = reduce(np.minimum, (start for start, _ in spells))
    last = reduce(np.maximum, (end for _, end in spells))
    return Timing(timing, allowed, ramp, first, last)


def _measure(batch: Batch, people: People, key: str, written: Intervention) -> Measure:
    """Return an intervention as a measure, whose effects are confined to its dates and regions."""
    timing = timing_of(batch, key, written)
    if isinstance(written, Finder):
        return Measure(written, [], timing)

    def timed(curve: Function) -> Function:
        """Return an import as a force per head that is 0 out of its dates, or a factor as one that is 1 then."""
        curve = curve.between(timing.first, timing.last + timing.ramp)
        if written.effect == "imports":
            return (timing.strength * curve).affine(0, 1 / people.size.sum(axis=1, keepdims=True))
        return (timing.strength * curve.affine(-1, 1)).affine(1, 1)  # 1 + timing * (factor - 1)

    effects = [replace(effect, curve=timed(effect.curve)) for effect in _effects(batch, key, written)]
    return Measure(written, effects, timing)


def _effects(batch: Batch, key: str, written: Intervention) -> Iterator[Effect]:
    """Yield a measure's effects, without their timing. One on stages or on `tau` acts only on the infector's side."""
    is_chosen = batch.in_groups(written.groups)
    on_infector = bool(written.stages or written.tau)
    pairs = np.tile(is_chosen, (batch.groups, 1)) if on_infector else is_chosen | is_chosen[:, None]
    if isinstance(written.layers, dict):
        for layer, curve in written.layers.items():
            yield Effect(from_curve(batch, curve, "t", f"{key}.layers.{layer}"), [layer], pairs)
    elif isinstance(written.groups, dict):
        curves = [written.groups.get(label, 1.0) for label in batch.spec.population.size]
        factors = by_group(batch, curves, "t", f"{key}.groups", NON_NEGATIVE)
        pairs_by_factors: dict[frozenset[Function], Pairs] = {}
        for infectee, infector in zip(*np.nonzero(pairs), strict=True):
            sides = [side for side in ([infector] if on_infector else [infectee, infector]) if is_chosen[side]]
            if all(isinstance(curves[side], float) for side in sides):
                sides = [min(sides, key=curves.__getitem__)]  # type: ignore[arg-type]
            acting = frozenset(factors[side] for side in sides)
            pairs_by_factors.setdefault(acting, np.zeros_like(pairs))[infectee, infector] = True
        for acting, some_pairs in pairs_by_factors.items():
            yield Effect(reduce(_lower, acting), written.layers, some_pairs)  # a contact takes its stricter side
    else:
        function = from_curve(batch, getattr(written, written.effect), "t", f"{key}.{written.effect}")
        yield Effect(function, written.layers, pairs if written.effect == "factor" else None)


def _lower(first: Function, second: Function) -> Function:
    """Return the lower of two functions at each time. Unless both are steps, that has kinks in unknown places."""
    return first.combined(second, np.minimum, SMOOTH if first.degree + second.degree else 0)


def strain_of(batch: Batch, measure: Measure) -> int:
    """Return the number of the strain that a measure imports."""
    return list(batch.spec.strains).index(measure.written.strain) if measure.written.strain else 0


def imported_force(batch: Batch, measures: dict[str, Measure]) -> Array:
    """Return the force (member, step, strain, 2) of the imports that no trigger switches, as a line in each step."""
    forces = [np.zeros((1, 1, 2))] * batch.spec.strain_count
    for measure in measures.values():
        if measure.is_import and not measure.is_triggered:
            strain = strain_of(batch, measure)
            forces[strain] = forces[strain] + over_steps(measure.effects[0].curve, batch.grid)
    return stack(forces, axis=2)


def importing(batch: Batch, measures: dict[str, Measure], strain: int) -> NDArray[np.bool_]:
    """Return (member, time): whether a strain may have been imported since the previous output time."""
    grid = batch.grid
    imports = [measure for measure in measures.values() if measure.is_import and strain_of(batch, measure) == strain]
    curves = [measure.effects[0].curve for measure in imports]
    forces = (over_steps(curve, grid)[..., 0] for curve in curves)
    total = sum(forces, np.zeros((1, grid.steps)))
    return np.pad(np.add.reduceat(total, grid.edges[:-1], axis=1) > 0, [(0, 0), (1, 0)])
