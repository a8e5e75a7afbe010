"""Measures that a series switches: each series as the kernel can count it, from the infections so far."""

import numpy as np

from ensemble.model.batch import FINITE, Array, Batch, stack
from ensemble.model.course import Compartment, Course
from ensemble.model.curves import ONE
from ensemble.model.profiles import Profile, from_function
from ensemble.model.trajectory import Trajectory
from ensemble.model.transmission import Transmission
from ensemble.status import Status
from ensemble.study.names import is_flow
from kernels.packed import Packed, blocks_for, zeros
from kernels.problem import Triggers, no_triggers

_NOTHING = np.zeros((1, 1))


def _watched(
    series: str, course: Course, transmission: Transmission, trajectory: Trajectory
) -> tuple[Profile, Array, float, Array]:
    """A series as a filter, an accrual (member, group) per infection, a weight of S, and an offset (member)."""
    batch = course.batch
    stride = batch.grid.cells(batch.spec.output.every)
    recent = from_function(batch, ONE, stride)
    nobody = Profile.sum([(0.0, recent)])
    if series == "susceptible":
        return nobody, _NOTHING, 1.0, _NOTHING[0]
    if series == "protected":
        return (
            nobody,
            _NOTHING - 1,
            -1.0,
            (transmission.population - transmission.immune - trajectory.at_start(course.removal)).sum(axis=1),
        )
    compartments = {
        "infected": course.infected,
        "removed": Compartment(course.infected.leaving),
        **course.stages,
        **course.outcomes,
    }
    if is_flow(series, batch.spec):
        entering = Compartment(compartments["infected" if series == "infections" else series[:-4]].entering)
        earlier = [(-share, profile.delayed(stride)) for share, profile in entering.occupancy()]
        return (
            Profile.sum([(way.share, recent) for way in entering.entering] + entering.occupancy() + earlier),
            _NOTHING,
            0.0,
            _NOTHING[0],
        )
    compartment = compartments[series]
    profile = Profile.sum(compartment.occupancy())
    if compartment.leaving:
        return profile, _NOTHING, 0.0, _NOTHING[0]
    start = (transmission.immune if series == "removed" else 0) - trajectory.count(profile, trajectory.edges[:1])[:, 0]
    return profile, sum((way.share for way in compartment.entering), _NOTHING), 0.0, start.sum(axis=1)


def build(batch: Batch, course: Course, transmission: Transmission, trajectory: Trajectory) -> Triggers:
    grid, size, groups = batch.grid, batch.size, batch.groups
    whens = {name: when for name in transmission.triggered if (when := batch.interventions[name].when)}
    count, measures = len(whens), list(transmission.triggered.values())
    if not count:
        return no_triggers(size)
    profiles, accrual, of_susceptible, offset = zip(
        *(_watched(when.series, course, transmission, trajectory) for when in whens.values()), strict=True
    )
    weights = zeros(
        size, count, max(profile.rows for profile in profiles), max(profile.cells for profile in profiles), 2
    )
    for i, profile in enumerate(profiles):
        profile.edge_weights(Packed(weights.array[:, i]))
    above, below = (
        [batch.number(getattr(when, side), f"interventions.{name}.when.{side}", FINITE) for name, when in whens.items()]
        for side in ("above", "below")
    )
    for name, on, off in zip(whens, above, below, strict=True):
        batch.require(off <= on, Status.BAD_NUMBER, f"interventions.{name}.when", "below must not be higher than above")
    days = np.arange(int(batch.spec.time.days) + 1.0)
    return Triggers(
        steps_per_day=grid.cells(1.0),
        is_import=np.array([batch.interventions[name].imports is not None for name in whens]),
        applies=np.array([measure.applies for measure in measures]),
        effect=batch.pack(stack([transmission.over_steps(measure.effect) for measure in measures], axis=2)),
        weights=weights.spread(blocks_for(size), count, groups),
        accrual=batch.pack(stack(list(accrual), axis=1), count, groups),
        of_susceptible=batch.pack(np.array([of_susceptible])),
        shield=batch.pack(transmission.shield_at(days), len(days), groups),
        offset=batch.pack(stack(list(offset), axis=1)),
        above=batch.pack(stack(above, axis=1)),
        below=batch.pack(stack(below, axis=1)),
        ramp=batch.pack(stack([measure.ramp for measure in measures], axis=1) / grid.step),
        accrued=zeros(size, count),
        on=zeros(size, grid.steps + 1, count),
        level=zeros(size, grid.steps + 1, count),
    )
