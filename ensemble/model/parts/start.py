"""The `[initial]` section: the infections before time 0, and who is where when the run begins."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ensemble.model.batch import Array, Batch, reciprocal, stack
from ensemble.model.grid import LARGEST_TAIL
from ensemble.model.parts.course import absent_stages
from ensemble.model.parts.epidemic import ABSENT, HEADCOUNT, REMOVED, Epidemic
from ensemble.model.parts.immunity.classes import PROTECTED
from ensemble.model.parts.noise import has_noise, mean_variate, whole_cases
from ensemble.model.parts.passages import Passage
from ensemble.model.weights import delays
from ensemble.model.weights.curves import Function, from_curve
from ensemble.model.weights.mesh import over_steps
from ensemble.model.weights.profiles import Profile
from ensemble.status import Status
from ensemble.study.sections.names import SUSCEPTIBLE
from ensemble.study.values.context import Value
from ensemble.study.values.fields import Curve
from kernels.parts.history import AHEAD
from kernels.parts.linear import MEAN
from kernels.parts.state import INFECTIONS
from kernels.vectors.packed import Packed, empty, pack, unpack, zeros
from kernels.weights import profiles

_NOBODY = np.zeros((1, 1))
_MOST_LOST = 1e-4  # the share of an initial density that may lie at ages by which everyone is removed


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
        """Return (member, group): the convolution of a profile with a layer of the cohorts, at time 0."""
        members = max(self.members, profile.members)
        counts = empty(members, max(self.shape.shape[1], profile.rows))
        profiles.weigh_past(profile.edge_weights().spread(*counts.shape), self.shape.spread(*counts.shape), counts)
        return self.size[:, layer] * unpack(counts, members)

    def waiting(self, passages: list[Passage]) -> Array:
        """Return (member, group): those who will make one of these passages, and have not by time 0."""
        total = _NOBODY
        for passage in passages:
            if passage.delay:
                total = total + passage.share * self.count(passage.delay.survival, passage.layer)
        return total

    def by_age(self, cells: int) -> Array:
        """Return (member, group, cell, 2): the youngest cohorts, from the youngest on."""
        return self.size[:, INFECTIONS, :, None, None] * unpack(self.shape, self.members)[:, :, : -cells - 1 : -1]


@dataclass(frozen=True)
class Start:
    past: Past
    staying: dict[str, Array]  # (member, group) by class: those who are not infected, and get no dose on day 0
    dosed: dict[str, Array]  # (member, group) by class: those whom a dose puts into it on day 0
    others: dict[str, Array]  # the stocks that are no class, and do not start empty

    def stock(self, name: str) -> Array:
        """Return a layer of the state's stocks at time 0."""
        if name in self.others:
            return self.others[name]
        return self.staying.get(name, _NOBODY) + self.dosed.get(name, _NOBODY)


def start_of(epidemic: Epidemic, count_infected: Callable[[Past], Array] | None = None) -> Start:
    """Work out the start. A scheme that holds the infected in a form of its own gives its way to count them."""
    batch, initial = epidemic.batch, epidemic.batch.spec.initial
    past = _past(epidemic, _steps_remembered(epidemic))
    infected = count_infected(past) if count_infected else past.waiting(epidemic.course.infected.leaving)
    if initial is not None and initial.infected is not None:
        scale = _scale_to(batch, initial.infected, infected)
        past = replace(past, size=past.size * scale[:, None])
        infected = infected * scale
    if has_noise(batch) and initial is not None and initial.cases is None:
        past = _with_superspreading(epidemic, past, infected)
    uninfected = _uninfected(epidemic, past, infected)
    _check_outcomes(epidemic, past)
    staying, dosed = _after_doses(epidemic, uninfected)
    absent = _NOBODY
    for stage in absent_stages(batch, epidemic.course):
        if stage.leaving:
            absent = absent + (past.waiting(stage.leaving) - past.waiting(stage.entering))
    return Start(
        past, staying, dosed, {ABSENT: absent, HEADCOUNT: epidemic.people.size, REMOVED: epidemic.people.immune}
    )


def _steps_remembered(epidemic: Epidemic) -> int:
    """Return how many cohorts before time 0 the longest sum reaches, with the window that a trigger watches."""
    batch = epidemic.batch
    triggers = [measure.written.when for measure in epidemic.measures.values() if measure.written.when]
    watched = max((batch.grid.cells(when.over or batch.spec.output.every) for when in triggers), default=0)
    return epidemic.cells + AHEAD + watched


def _scale_to(batch: Batch, written: Value, infected: Array) -> Array:
    """Return (member, 1): the factor that brings the infected of all groups to `initial.infected`."""
    wanted = batch.number(written, "initial.infected")
    total = infected.sum(axis=1)
    cure = "nobody can be infected, or removal takes no time"
    batch.require((total > 0) | (wanted == 0), Status.BAD_START, "initial.infected", cure)
    return (wanted * reciprocal(total))[:, None]


def _with_superspreading(epidemic: Epidemic, past: Past, infected: Array) -> Past:
    """Scale the infectiousness of each group's past by the mean variate of its infected."""
    variate = mean_variate(epidemic.batch, infected)
    infectious = epidemic.stratification.ongoing.infectious
    layers = [past.size[:, layer] * (variate if layer in infectious else 1) for layer in range(epidemic.layers)]
    return replace(past, size=stack(layers, axis=1))


def _uninfected(epidemic: Epidemic, past: Past, infected: Array) -> dict[str, Array]:
    """Return the people of each class, once the infected are taken out."""
    people = {}
    for name in epidemic.class_names or [SUSCEPTIBLE]:
        size = epidemic.people.in_classes.get(name, _NOBODY)
        if epidemic.classes:
            infected = past.waiting(epidemic.stratification.course_from(name).infected.leaving)
        left = size - infected
        cure = "infects more people than a group has who are not immune; make it smaller"
        epidemic.batch.require(left >= -1e-12 * size, Status.BAD_START, "initial", cure)
        people[name] = np.maximum(left, 0)
    return people


def _after_doses(epidemic: Epidemic, people: dict[str, Array]) -> tuple[dict[str, Array], dict[str, Array]]:
    """Return those whom the coverage of day 0 leaves in each class, and those whom it puts there."""
    if epidemic.classes:
        return epidemic.campaigns.on_day_0(people)
    if not epidemic.doses:
        return people, {}
    protected = people[SUSCEPTIBLE] * (1 - epidemic.doses.unprotected(np.zeros(1))[:, 0])
    return {SUSCEPTIBLE: people[SUSCEPTIBLE] - protected}, {PROTECTED: protected}


def _check_outcomes(epidemic: Epidemic, past: Past) -> None:
    """Refuse a past with more people on their way through an outcome than there are.

    Outcomes count past infections, removed or not, and a few very old survivors imply a great many.
    """
    for name, outcome in epidemic.outcomes.items():
        last_passage = (outcome.leaving or outcome.entering)[0]
        assert last_passage.delay is not None
        cure = f"implies more past infections on their way through outcomes.{name} than a group has people; "
        cure += "give a history, or fewer infected at late ages"
        pending = past.count(last_passage.delay.survival, INFECTIONS)
        epidemic.batch.require(pending <= epidemic.people.size, Status.BAD_START, "initial", cure)


def _past(epidemic: Epidemic, steps: int) -> Past:
    """Return the cohorts before time 0. For `initial.infected` they are on the growing mode, but not yet scaled."""
    batch, initial = epidemic.batch, epidemic.batch.spec.initial
    if initial is None:
        return Past(zeros(1, 1, steps, 2), 1, np.zeros((1, epidemic.layers, batch.groups)))
    people = epidemic.people.size * batch.in_groups(initial.groups)
    batch.require(people.sum(axis=1) > 0, Status.BAD_START, "initial.groups", "have no people")
    by_group = people / people.sum(axis=1, keepdims=True)
    if initial.cases is not None:
        return _from_cases(epidemic, initial.cases, by_group, steps)
    if initial.history is not None:
        return _from_ages(epidemic, _from_history(batch, initial.history, steps), by_group)
    if initial.density is not None:
        return _from_ages(epidemic, _from_density(batch, initial.density, epidemic.removal, steps), by_group)
    growth_rate, on_mode = epidemic.growing_mode()
    if not initial.groups:
        by_group = on_mode
    if initial.incidence is not None:
        by_group = by_group * batch.number(initial.incidence, "initial.incidence")[:, None]
    members = len(growth_rate)
    shape = empty(members, 1, steps, 2)
    profiles.exponential_past(pack(growth_rate * batch.grid.step, members), shape)
    return Past(shape, members, _shared_among_strata(epidemic, batch.grid.step * by_group))


def _from_cases(epidemic: Epidemic, written: Value, by_group: Array, steps: int) -> Past:
    """Return the cases of day 0 as the last cohort before it."""
    shape = zeros(1, 1, steps, 2)
    shape.array[:, :, -1, MEAN] = 1
    total = epidemic.batch.number(written, "initial.cases")[:, None]
    cases = infectious = [by_group * share * total for share in epidemic.shares]
    if has_noise(epidemic.batch):
        cases, infectious = whole_cases(epidemic.batch, cases)
    return Past(shape, 1, _in_layers(epidemic, cases, infectious))


def _from_ages(epidemic: Epidemic, by_age: Array, by_group: Array) -> Past:
    members = len(by_age)
    return Past(pack(by_age[:, :, ::-1], members), members, _shared_among_strata(epidemic, by_group))


def _shared_among_strata(epidemic: Epidemic, by_group: Array) -> Array:
    by_stratum = [by_group * share for share in epidemic.shares]
    return _in_layers(epidemic, by_stratum, by_stratum)


def _in_layers(epidemic: Epidemic, people: list[Array], infectious: list[Array]) -> Array:
    """Return (member, layer, group), from each stratum's people, and the same weighted by their variates."""
    layer_set = epidemic.stratification.layer_sets[-1]
    sizes = [_NOBODY] * epidemic.layers
    for number, stratum in enumerate(epidemic.stratification.strata):
        counted_in = {layer_set.by_stratum[number], layer_set.by_course[stratum.course]}
        if not layer_set.is_impulse:
            counted_in.add(INFECTIONS)
        for layer in counted_in:
            sizes[layer] = sizes[layer] + people[number]
        weighted_in = layer_set.infectious[stratum.course]
        if weighted_in not in counted_in:
            sizes[weighted_in] = sizes[weighted_in] + infectious[number] * stratum.infectiousness
    return stack(sizes, axis=1)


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
