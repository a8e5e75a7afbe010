"""Measures with `when`: each one's series in a form that the kernel can follow as it goes."""

from dataclasses import dataclass

import numpy as np

from ensemble.model.batch import FINITE, Array, Batch, stack
from ensemble.model.parts.epidemic import Epidemic
from ensemble.model.parts.series import Flow, Level, Series, Waiting, series_of
from ensemble.model.parts.start import Start
from ensemble.model.weights.curves import ONE
from ensemble.model.weights.mesh import over_steps
from ensemble.model.weights.profiles import Profile, from_function, side_by_side
from ensemble.status import Status
from kernels.parts import triggers as kernel
from kernels.vectors.packed import unpack


@dataclass(frozen=True)
class _Source:
    """One layer of the cohorts, as one measure sees it."""

    measure: int
    layer: int
    filter: Profile
    accrual: Array  # (member, group)


def _sources(batch: Batch, measure: int, series: Series, stride: int) -> list[_Source]:
    """`stride` is the number of steps over which events are counted."""
    recent = from_function(batch.grid, ONE, stride)
    filters, accruals = dict[int, list[tuple[Array, Profile]]](), dict[int, Array]()
    for is_change, sign, signal in [(False, *term) for term in series.now] + [(True, *term) for term in series.change]:
        if not isinstance(signal, Flow | Waiting):
            continue
        way = signal.passage
        share, parts = sign * way.share, filters.setdefault(way.layer, [(np.zeros((1, 1)), recent)])
        if isinstance(signal, Waiting) and way.delay:
            parts.append((share, way.delay.survival))
            parts += [(-share, way.delay.survival.delayed(stride))] if is_change and not series.running else []
        elif series.running:
            accruals[way.layer] = accruals.get(way.layer, 0) + share
        else:
            parts.append((share, recent))
    return [_Source(measure, k, Profile.sum(parts), accruals.get(k, np.zeros((1, 1)))) for k, parts in filters.items()]


def _watch(epidemic: Epidemic, watched: list[Series]) -> kernel.Watch:
    batch, stride = epidemic.batch, epidemic.batch.grid.cells(epidemic.batch.spec.output.every)
    nothing = Profile.sum([(0.0, from_function(batch.grid, ONE, 1))])
    sources = [source for i, series in enumerate(watched) for source in _sources(batch, i, series, stride)]
    sources = sources or [_Source(0, 0, nothing, np.zeros((1, 1)))]
    of_levels = np.zeros((1, len(watched), len(epidemic.levels), batch.groups))
    for i, series in enumerate(watched):
        for sign, signal in series.now:
            if isinstance(signal, Level):
                of_levels[0, i, signal.layer] += sign
    offsets = [np.zeros(1) if series.offset is None else series.offset.sum(axis=1) for series in watched]
    return kernel.Watch(
        offset=batch.pack(stack(offsets, axis=1)),
        weights=batch.adopt(side_by_side([each.filter for each in sources], by_lag=False), len(sources), batch.groups),
        accrual=batch.pack(stack([each.accrual for each in sources], axis=1), len(sources), batch.groups),
        sources=np.array([[each.measure, each.layer, each.filter.cells] for each in sources], np.int64),
        of_levels=batch.pack(of_levels),
        from_zero=np.array([series.running for series in watched]),
        running=batch.zeros(len(watched)),
    )


def for_kernel(epidemic: Epidemic, start: Start) -> kernel.Triggers:
    batch, grid, measures = epidemic.batch, epidemic.batch.grid, epidemic.triggered
    whens = {name: measure.written.when for name, measure in measures.items() if measure.written.when}
    above, below = (
        [batch.number(getattr(when, side), f"interventions.{name}.when.{side}", FINITE) for name, when in whens.items()]
        for side in ("above", "below")
    )
    for name, on, off in zip(whens, above, below, strict=True):
        batch.require(off <= on, Status.BAD_NUMBER, f"interventions.{name}.when", "below must not be higher than above")
    return kernel.Triggers(
        watch=_watch(epidemic, [series_of(epidemic, start, when.series) for when in whens.values()]),
        steps_per_day=grid.cells(1.0),
        above=batch.pack(stack(above, axis=1)),
        below=batch.pack(stack(below, axis=1)),
        ramp=batch.pack(stack([measure.ramp for measure in measures.values()], axis=1) / grid.step),
        is_import=np.array([measure.is_import for measure in measures.values()]),
        applies=np.array([epidemic.contacts.applies[name] for name in measures]),
        effect=batch.pack(stack([over_steps(measure.effect, grid) for measure in measures.values()], axis=2)),
        value=batch.zeros(len(whens)),
        fade=batch.zeros(len(whens), 2),
        on=batch.zeros(grid.steps + 1, len(whens)),
        level=batch.zeros(grid.steps + 1, len(whens)),
    )


def in_force(epidemic: Epidemic, triggers: kernel.Triggers | None, name: str) -> tuple[Array, Array]:
    """Once solved: 1 where a measure is in force just after each output time (member, time), and its days (member)."""
    batch, grid, measures = epidemic.batch, epidemic.batch.grid, epidemic.triggered
    if triggers is None or name not in measures:
        return np.zeros((batch.size, len(grid.times))), np.zeros(batch.size)
    on = unpack(triggers.on, batch.size)[..., list(measures).index(name)]
    start, end, times = measures[name].start[:, None], measures[name].end[:, None], grid.step_times
    days = (on[:, :-1] * np.diff(np.clip(times, start, end))).sum(axis=1)
    return (on * ((times + 1e-9 >= start) & (times + 1e-9 < end)))[:, grid.edges], days
