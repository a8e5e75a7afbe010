"""The infections before time 0, in each of the forms of `[initial]`."""

from collections import defaultdict
from dataclasses import dataclass, field
from functools import reduce

import numpy as np

from ensemble.model.batch import Array, Batch, reciprocal, stack
from ensemble.model.grid import LARGEST_TAIL
from ensemble.model.parts.epidemic import Epidemic
from ensemble.model.parts.noise import has_noise, whole_cases
from ensemble.model.parts.passages import NOBODY, Passage
from ensemble.model.parts.strains import initial_shares
from ensemble.model.weights import delays
from ensemble.model.weights.curves import Function, from_curve
from ensemble.model.weights.lasting import PAST_DAYS
from ensemble.model.weights.mesh import over_steps
from ensemble.model.weights.profiles import Profile
from ensemble.status import Status
from ensemble.study.sections.disease import Initial
from ensemble.study.values.expressions import Value
from ensemble.study.values.fields import Curve
from kernels.parts.history import AHEAD
from kernels.parts.linear import MEAN
from kernels.parts.state import INFECTIONS
from kernels.vectors.packed import Packed, empty, pack, unpack, zeros
from kernels.weights import profiles

_MOST_LOST = 1e-4  # the share of an initial density that may lie at ages by which everyone is removed


@dataclass(frozen=True)
class Lineage:
    """One strain's cohorts before time 0: a shape, which groups and members may share, times each group's size."""

    shape: Packed  # (group, step, 2), oldest first
    members: int  # of the shape
    size: Array  # (member, plane, group)
    strain: int = 0
    infectious: dict[int, Array] = field(default_factory=dict)  # of the cases of day 0, (member, group) by stratum

    def count(self, profile: Profile, plane: int) -> Array:
        """Return (member, group): the convolution of a profile with a plane of the cohorts, at time 0."""
        if not self.size[:, plane].any():  # as in the planes of other strains
            return self.size[:, plane]
        members = max(self.members, profile.members)
        counts = empty(members, max(self.shape.shape[1], profile.rows))
        profiles.weigh_past(profile.edge_weights().spread(*counts.shape), self.shape.spread(*counts.shape), counts)
        return self.size[:, plane] * unpack(counts, members)


@dataclass(frozen=True)
class Past:
    lineages: list[Lineage]

    @property
    def steps(self) -> int:
        return self.lineages[0].shape.shape[2]

    def count(self, profile: Profile, plane: int) -> Array:
        """Return (member, group): the convolution of a profile with a plane of the cohorts, at time 0."""
        return reduce(np.add, (lineage.count(profile, plane) for lineage in self.lineages))

    def waiting(self, passages: list[Passage]) -> Array:
        """Return (member, group): those who will make one of these passages, and have not by time 0."""
        total = NOBODY
        for passage in passages:
            if passage.delay:
                total = total + passage.share * self.count(passage.delay.survival, passage.plane)
        return total

    def by_age(self, cells: int) -> Array:
        """Return (member, group, cell, 2): the youngest cohorts of a study without strains, from the youngest on."""
        (lineage,) = self.lineages
        youngest = unpack(lineage.shape, lineage.members)[:, :, : -cells - 1 : -1]
        return lineage.size[:, INFECTIONS, :, None, None] * youngest


def _steps_watched(epidemic: Epidemic) -> int:
    """Return the steps in the longest window that a trigger watches."""
    batch = epidemic.batch
    triggers = [measure.written.when for measure in epidemic.measures.values() if measure.written.when]
    return max((batch.grid.cells(when.over or batch.spec.output.every) for when in triggers), default=0)


def steps_of_finding(epidemic: Epidemic) -> int:
    """Return how many steps before time 0 are taken to find people, which is none unless a finder starts by then."""
    timings = [epidemic.measures[name].timing for name in epidemic.ways if name not in epidemic.triggered]
    starts_early = any(np.any(timing.first < 0) for timing in timings)
    return epidemic.cells + 1 + _steps_watched(epidemic) if starts_early else 0


def _steps_remembered(epidemic: Epidemic) -> int:
    """Return how many cohorts before time 0 the longest sum reaches, from the earliest step that needs one."""
    reach = epidemic.cells + AHEAD + _steps_watched(epidemic) + steps_of_finding(epidemic)
    levels_off = any(signal.level.any() for signal in epidemic.outcome_paths.signals.values())
    return max(reach, epidemic.batch.grid.cells(PAST_DAYS)) if levels_off else reach


def past_of(epidemic: Epidemic) -> Past:
    """Return the cohorts before time 0. For `initial.infected` they are on the growing mode, but not yet scaled."""
    batch, initial = epidemic.batch, epidemic.batch.spec.initial
    steps = _steps_remembered(epidemic)
    if initial is None:
        return Past([Lineage(zeros(1, 1, steps, 2), 1, np.zeros((1, epidemic.planes, batch.groups)))])
    people = epidemic.people.size * batch.in_groups(initial.groups)
    batch.require(people.sum(axis=1) > 0, Status.BAD_START, "initial.groups", "have no people")
    by_group = people / people.sum(axis=1, keepdims=True)
    if initial.cases is not None:
        return Past([_from_cases(epidemic, initial.cases, by_group, steps)])
    shares = initial_shares(batch)
    return Past([_lineage(epidemic, initial, strain, share, by_group, steps) for strain, share in shares.items()])


def _lineage(epidemic: Epidemic, initial: Initial, strain: int, share: Array, by_group: Array, steps: int) -> Lineage:
    """Return a strain's cohorts over so many `steps` before time 0.

    `share` (member, 1) is the strain's share of the first infections. `by_group` (member, group) divides them among
    the groups, unless they start on the growing mode of all groups.
    """
    batch, onset = epidemic.batch, epidemic.onset(strain)
    by_group = onset.among_sources(by_group)
    if initial.history is not None:
        shape, members = _oldest_first(_from_history(batch, initial.history, steps))
    elif initial.density is not None:
        shape, members = _oldest_first(_from_density(batch, initial.density, onset.removal, steps))
    else:
        growth_rate, on_mode = onset.growing_mode()
        if not initial.groups:
            by_group = onset.among_sources(on_mode)
        if initial.incidence is not None:
            by_group = by_group * batch.number(initial.incidence, "initial.incidence")[:, None]
        by_group = batch.grid.step * by_group
        members = len(growth_rate)
        shape = empty(members, 1, steps, 2)
        profiles.exponential_past(pack(growth_rate * batch.grid.step, members), shape)
    by_stratum = {stratum: by_group * share * part for stratum, part in onset.shares.items()}
    return Lineage(shape, members, _in_planes(epidemic, by_stratum, by_stratum), strain)


def _oldest_first(by_age: Array) -> tuple[Packed, int]:
    """Return cohorts (member, group, age cell, 2) packed from the oldest on, and their number of members."""
    return pack(by_age[:, :, ::-1], len(by_age)), len(by_age)


def _from_cases(epidemic: Epidemic, written: Value, by_group: Array, steps: int) -> Lineage:
    """Return the cases of day 0, of all strains, as the last of so many cohorts before it, split `by_group`."""
    shape = zeros(1, 1, steps, 2)
    shape.array[:, :, -1, MEAN] = 1
    total = epidemic.batch.number(written, "initial.cases")[:, None]
    cases = infectious = {
        stratum: epidemic.onset(strain).among_sources(by_group) * part * total * share
        for strain, share in initial_shares(epidemic.batch).items()
        for stratum, part in epidemic.onset(strain).shares.items()
    }
    if has_noise(epidemic.batch):
        whole, variates = whole_cases(epidemic.batch, list(cases.values()))
        cases, infectious = dict(zip(cases, whole, strict=True)), dict(zip(cases, variates, strict=True))
    return Lineage(shape, 1, _in_planes(epidemic, cases, infectious), infectious=infectious)


def _in_planes(epidemic: Epidemic, people: dict[int, Array], infectious: dict[int, Array]) -> Array:
    """Return the size (member, plane, group) of the first infections in each plane of the cohorts.

    `people` has each stratum's (member, group), by its number. `infectious` has the same, weighted by superspreading.
    """
    plane_set = epidemic.stratification.initial
    sizes: dict[int, Array] = defaultdict(lambda: NOBODY)
    for number in people:
        stratum = epidemic.stratification.strata[number]
        counted_in = {plane_set.by_stratum[number], plane_set.by_course[stratum.course]}
        if not plane_set.is_impulse:
            counted_in.add(INFECTIONS)
        for plane in counted_in:
            sizes[plane] = sizes[plane] + people[number]
        weighted_in = plane_set.infectious[stratum.course]
        if weighted_in not in counted_in:
            sizes[weighted_in] = sizes[weighted_in] + infectious[number] * stratum.infectiousness
    filled = stack(list(sizes.values()), axis=1)
    by_plane = np.zeros((len(filled), epidemic.planes, filled.shape[2]))
    by_plane[:, list(sizes)] = filled
    return by_plane


def _from_history(batch: Batch, curve: Curve, steps: int) -> Array:
    """Return the cohorts (member, 1, age cell, 2) of a curve of past infections."""
    history = from_curve(batch, curve, "t", "initial.history")
    by_age = Function(lambda age: history.at(-age), history.degree, -history.breaks)
    step = batch.grid.step
    return over_steps(by_age, batch.grid, steps)[:, None] * [step, -step]


def _from_density(batch: Batch, curve: Curve, removal: Profile, steps: int) -> Array:
    """Return the cohorts (member, group, age cell, 2) whose survivors match a density's mass and centre by cell."""
    density = delays.bounded(batch, curve, "initial.density").array()
    survival = removal.survival.array() / batch.grid.step
    cells = max(steps, density.shape[2])

    def moments(profile: Array) -> Array:
        return np.moveaxis(np.pad(profile, [(0, 0), (0, 0), (0, cells - profile.shape[2]), (0, 0)]), -1, 0)

    # The Legendre moments in each cell, by their order: i of the density of the infected, and g of survival.
    i0, i1, _, _ = moments(density)
    g0, g1, g2, _ = moments(survival)
    lost = np.cumsum(i0 * (g0 < LARGEST_TAIL), axis=2)[..., -1]
    total = np.cumsum(i0, axis=2)[..., -1]
    cure = "has people at ages by which everyone is removed; shorten it, or lengthen the removal"
    batch.require(lost <= _MOST_LOST * total, Status.BAD_START, "initial.density", cure)
    square = (g0 + 2 * g2) / 3  # the mean of survival times x squared
    tilt = (g0 * i1 - g1 * i0) * reciprocal(np.maximum(g0 * square - g1**2, 0.01 * g0**2))
    cohorts = np.stack([(i0 - g1 * tilt) * reciprocal(g0), -tilt], axis=-1)
    has_survivors = g0 > 1e-12
    return (cohorts * has_survivors[..., None])[:, :, :steps]
