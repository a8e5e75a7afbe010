"""Who is where when the run begins."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ensemble.model.batch import Array, Batch, reciprocal, stack
from ensemble.model.parts.course import absent_stages
from ensemble.model.parts.epidemic import ABSENT, HEADCOUNT, REMOVED, Epidemic
from ensemble.model.parts.immunity.classes import PROTECTED
from ensemble.model.parts.noise import has_noise, mean_variate
from ensemble.model.parts.passages import NOBODY
from ensemble.model.parts.past import Lineage, Past, past_of
from ensemble.model.parts.strains import initial_shares
from ensemble.status import Status
from ensemble.study.spec import SUSCEPTIBLE
from ensemble.study.values.expressions import Value
from kernels.parts.state import INFECTIONS


@dataclass(frozen=True)
class Start:
    past: Past
    staying: dict[str, Array]  # (member, group) by class: those who are not infected, and get no dose on day 0
    dosed: dict[str, Array]  # (member, group) by class: those whom a dose puts into it on day 0
    others: dict[str, Array]  # the stocks that are no class, and do not start empty

    def stock(self, name: str) -> Array:
        """Return the people (member, group) in the stock with this name at time 0."""
        if name in self.others:
            return self.others[name]
        return self.staying.get(name, NOBODY) + self.dosed.get(name, NOBODY)


def start_of(epidemic: Epidemic, count_infected: Callable[[Past], Array] | None = None) -> Start:
    """Return the state at time 0. A scheme that holds the infected in its own form gives its way to count them."""
    batch = epidemic.batch

    def infected_in(past: Past) -> Array:
        return count_infected(past) if count_infected else past.waiting(epidemic.course.infected.leaving)

    lineages, infected = [], NOBODY
    for lineage in past_of(epidemic).lineages:
        scaled, of_strain = _as_written(epidemic, lineage, infected_in(Past([lineage])))
        lineages.append(scaled)
        infected = infected + of_strain
    past = Past(lineages)
    uninfected = _uninfected(epidemic, past, infected)
    _check_outcomes(epidemic, past)
    staying, dosed = _after_doses(epidemic, uninfected)
    absent = NOBODY
    for stage in absent_stages(batch, epidemic.course):
        if stage.leaving:
            absent = absent + (past.waiting(stage.leaving) - past.waiting(stage.entering))
    return Start(
        past, staying, dosed, {ABSENT: absent, HEADCOUNT: epidemic.people.size, REMOVED: epidemic.people.immune}
    )


def _as_written(epidemic: Epidemic, lineage: Lineage, infected: Array) -> tuple[Lineage, Array]:
    """Return a lineage and its infected (member, group), scaled to any `initial.infected` and with superspreading."""
    batch, initial = epidemic.batch, epidemic.batch.spec.initial
    if initial is not None and initial.infected is not None:
        scale = _scale_to(batch, initial.infected, lineage.strain, infected)
        lineage = replace(lineage, size=lineage.size * scale[:, None])
        infected = infected * scale
    if has_noise(batch) and initial is not None and initial.cases is None:
        lineage = _with_superspreading(epidemic, lineage, infected)
    return lineage, infected


def _scale_to(batch: Batch, written: Value, strain: int, infected: Array) -> Array:
    """Return (member, 1): the factor that brings a strain's infected in all groups to its share of those written."""
    wanted = batch.number(written, "initial.infected") * initial_shares(batch)[strain][:, 0]
    total = infected.sum(axis=1)
    cure = "nobody can be infected, or removal takes no time"
    batch.require((total > 0) | (wanted == 0), Status.BAD_START, "initial.infected", cure)
    return (wanted * reciprocal(total))[:, None]


def _with_superspreading(epidemic: Epidemic, lineage: Lineage, infected: Array) -> Lineage:
    """Return a lineage with each group's infectiousness scaled by a random mean over its `infected` (member, group)."""
    variate = mean_variate(epidemic.batch, infected, lineage.strain)
    infectious = epidemic.stratification.ongoing.infectious
    planes = [lineage.size[:, plane] * (variate if plane in infectious else 1) for plane in range(epidemic.planes)]
    return replace(lineage, size=stack(planes, axis=1))


def _uninfected(epidemic: Epidemic, past: Past, infected: Array) -> dict[str, Array]:
    """Return the people (member, group) of each class at time 0, once the infected are taken out."""
    people = {}
    for name in epidemic.class_names or [SUSCEPTIBLE]:
        size = epidemic.people.in_classes.get(name, NOBODY)
        if epidemic.classes:
            infected = past.waiting(epidemic.stratification.course_from([name]).infected.leaving)
        left = size - infected
        cure = "infects more people than a group has who are not immune; make it smaller"
        epidemic.batch.require(left >= -1e-12 * size, Status.BAD_START, "initial", cure)
        people[name] = np.maximum(left, 0)
    return people


def _after_doses(epidemic: Epidemic, people: dict[str, Array]) -> tuple[dict[str, Array], dict[str, Array]]:
    """Return by class the people (member, group) whom day 0's doses leave in it, and those whom they put there."""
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
