"""The `[initial]` section: the infections before time 0, and who is where when the run begins."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ensemble.model.batch import Array, Batch, reciprocal, stack
from ensemble.model.grid import LARGEST_TAIL
from ensemble.model.parts.absence import absent_stages
from ensemble.model.parts.epidemic import Epidemic
from ensemble.model.parts.passages import Passage
from ensemble.model.weights import delays
from ensemble.model.weights.curves import Function, from_curve
from ensemble.model.weights.mesh import over_steps
from ensemble.model.weights.profiles import Profile
from ensemble.status import Status
from ensemble.study.values import Curve
from kernels.parts import start as kernel
from kernels.parts.history import AHEAD
from kernels.vectors.packed import Packed, empty, pack, unpack, zeros
from kernels.weights import profiles


@dataclass(frozen=True)
class Past:
    """The cohorts before time 0: a shape, which groups and members may share, times each group's size."""

    shape: Packed  # (group, step, 2), oldest first
    members: int  # of the shape
    size: Array  # (member, layer, group)

    @property
    def steps(self) -> int:
        return self.shape.shape[2]

    def count(self, profile: Profile, layer: int) -> Array:
        """(member, group): the convolution of a profile with a layer of the cohorts, at time 0."""
        members = max(self.members, profile.members)
        out = empty(members, max(self.shape.shape[1], profile.rows))
        profiles.weigh_past(profile.edge_weights().spread(*out.shape), self.shape.spread(*out.shape), out)
        return self.size[:, layer] * unpack(out, members)

    def waiting(self, passages: list[Passage]) -> Array:
        """(member, group): those who will make one of these passages, and have not by time 0."""
        counts = (way.share * self.count(way.delay.survival, way.layer) for way in passages if way.delay)
        return sum(counts, np.zeros((1, 1)))

    def by_age(self, cells: int) -> Array:
        """(member, group, cell, 2): the youngest cohorts."""
        return self.size[:, 0, :, None, None] * unpack(self.shape, self.members)[:, :, : -cells - 1 : -1]


@dataclass(frozen=True)
class Start:
    past: Past
    susceptible: Array  # (member, group), after any doses on day 0
    levels: dict[str, Array]  # those layers of the state's levels that do not start at 0


def start_of(epidemic: Epidemic, count_infected: Callable[[Past], Array] | None = None) -> Start:
    """A scheme with its own picture of the infected gives its own way to count them."""
    batch, people, initial = epidemic.batch, epidemic.people, epidemic.batch.spec.initial
    watched = batch.grid.cells(batch.spec.output.every) if epidemic.triggered else 0
    past = _past(epidemic, epidemic.cells + AHEAD + watched)
    infected = count_infected(past) if count_infected else past.waiting(epidemic.course.infected.leaving)
    if initial is not None and initial.infected is not None:
        wanted, found = batch.number(initial.infected, "initial.infected"), infected.sum(axis=1)
        cure = "nobody can be infected, or removal takes no time"
        batch.require((found > 0) | (wanted == 0), Status.BAD_START, "initial.infected", cure)
        scale = (wanted * reciprocal(found))[:, None]
        past, infected = replace(past, size=past.size * scale[:, None]), infected * scale
    susceptible = people.not_immune - infected
    cure = "infects more people than a group has who are not immune; make it smaller"
    batch.require(susceptible >= -1e-12 * people.not_immune, Status.BAD_START, "initial", cure)
    _check_outcomes(epidemic, past)
    susceptible, levels = np.maximum(susceptible, 0), {}
    if epidemic.doses:
        levels["protected"] = susceptible * (1 - epidemic.doses.unprotected(np.zeros(1))[:, 0])
        susceptible = susceptible - levels["protected"]
    if stages := [stage for stage in absent_stages(batch, epidemic.course) if stage.leaving]:
        levels["absent"] = sum((past.waiting(s.leaving) - past.waiting(s.entering) for s in stages), np.zeros((1, 1)))
    return Start(past, susceptible, levels)


def for_kernel(epidemic: Epidemic, start: Start) -> kernel.Start:
    batch, levels = epidemic.batch, [start.levels.get(name, np.zeros((1, 1))) for name in epidemic.levels]
    return kernel.Start(
        susceptible=batch.pack(start.susceptible, batch.groups),
        levels=batch.pack(stack(levels, axis=1), len(levels), batch.groups),
        shape=batch.adopt(start.past.shape, batch.groups),
        size=batch.pack(start.past.size, start.past.size.shape[1], batch.groups),
    )


def _check_outcomes(epidemic: Epidemic, past: Past) -> None:
    """Outcomes count past infections, removed or not, and a few very old survivors imply a great many."""
    for name, outcome in epidemic.outcomes.items():
        way = (outcome.leaving or outcome.entering)[0]
        assert way.delay is not None
        cure = f"implies more past infections on their way through outcomes.{name} than a group has people; "
        cure += "give a history, or fewer infected at late ages"
        pending = past.count(way.delay.survival, way.layer)
        epidemic.batch.require(pending <= epidemic.people.size, Status.BAD_START, "initial", cure)


def _past(epidemic: Epidemic, steps: int) -> Past:
    """For `initial.infected` it is on the growing mode, but not yet scaled."""
    batch, initial, people = epidemic.batch, epidemic.batch.spec.initial, epidemic.people.size
    if initial is None:
        return Past(zeros(1, 1, steps, 2), 1, np.zeros((1, 1, batch.groups)))
    if initial.history is not None:
        by_age = _from_history(batch, initial.history, steps)
    elif initial.density is not None:
        by_age = _from_density(batch, initial.density, epidemic.course.removal, steps)
    else:
        rate, shares = epidemic.growing_mode()
        if initial.incidence is not None:
            shares = shares * batch.number(initial.incidence, "initial.incidence")[:, None]
        shape = empty(len(rate), 1, steps, 2)
        profiles.exponential_past(pack(rate * batch.grid.step, len(rate)), shape)
        return Past(shape, len(rate), batch.grid.step * shares[:, None])
    return Past(
        pack(by_age[:, :, ::-1], len(by_age)), len(by_age), (people / people.sum(axis=1, keepdims=True))[:, None]
    )


def _from_history(batch: Batch, curve: Curve, steps: int) -> Array:
    """(member, 1, age cell, 2)"""
    history, step = from_curve(batch, curve, "t", "initial.history"), batch.grid.step
    by_age = Function(lambda age: history.at(-age), history.degree, -history.breaks)
    return over_steps(by_age, batch.grid, steps)[:, None] * [step, -step]


def _from_density(batch: Batch, curve: Curve, removal: Profile, steps: int) -> Array:
    """(member, group, age cell, 2): past infections whose survivors match the density's mass and centre."""
    wanted, survival = (
        delays.bounded(batch, curve, "initial.density").array(),
        removal.survival.array() / batch.grid.step,
    )
    cells = max(steps, wanted.shape[2])
    (i0, i1, _, _), (g0, g1, g2, _) = (
        np.moveaxis(np.pad(array, [(0, 0), (0, 0), (0, cells - array.shape[2]), (0, 0)]), -1, 0)
        for array in (wanted, survival)
    )
    square = (g0 + 2 * g2) / 3  # the mean of survival times x squared
    tilt = (g0 * i1 - g1 * i0) * reciprocal(np.maximum(g0 * square - g1**2, 0.01 * g0**2))
    alive = g0 > 1e-12
    lost, total = (np.cumsum(part, axis=2)[..., -1] for part in (i0 * (g0 < LARGEST_TAIL), i0))
    cure = "has people at ages by which everyone is removed; shorten it, or lengthen the removal"
    batch.require(lost <= 1e-4 * total, Status.BAD_START, "initial.density", cure)
    return (np.stack([(i0 - g1 * tilt) * reciprocal(g0), -tilt], axis=-1) * alive[..., None])[:, :, :steps]
