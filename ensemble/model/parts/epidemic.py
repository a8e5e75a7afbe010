"""All the parts of a batch's epidemic. Putting them together checks their numbers, and takes no step."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ensemble.model.batch import Array, Batch, reciprocal
from ensemble.model.parts.absence import absent_stages
from ensemble.model.parts.contacts import Contacts, contacts_of
from ensemble.model.parts.course import Course, course_of
from ensemble.model.parts.doses import Doses, doses_of
from ensemble.model.parts.flows import Flows, flows_of
from ensemble.model.parts.level import Generations, level_of
from ensemble.model.parts.measures import Measure, measures_of
from ensemble.model.parts.outcomes import outcomes_of
from ensemble.model.parts.passages import Compartment
from ensemble.model.parts.people import People, people_of


@dataclass(frozen=True)
class Epidemic:
    batch: Batch
    people: People
    course: Course
    outcomes: dict[str, Compartment]
    flows: dict[str, Flows]
    measures: dict[str, Measure]
    contacts: Contacts
    doses: Doses | None

    @property
    def triggered(self) -> dict[str, Measure]:
        return {name: measure for name, measure in self.measures.items() if measure.is_triggered}

    @cached_property
    def levels(self) -> list[str]:
        """The names of the layers of the state's levels."""
        return ["taken", *["protected"] * bool(self.doses), *["absent"] * bool(absent_stages(self.batch, self.course))]

    @cached_property
    def cells(self) -> int:
        """The length of the longest profile."""
        grid, compartments = (
            self.batch.grid,
            [self.course.infected, *self.course.stages.values(), *self.outcomes.values()],
        )
        profiles = [passage.delay for each in compartments for _, passage in each.balance() if passage.delay]
        profiles += [term.profile for term in self.course.terms] + [each.ages for each in self.flows.values()]
        return max(grid.cells(grid.plan.period), *(profile.cells for profile in profiles))

    def generations(self, susceptible: Array) -> Generations:
        return Generations.among(self.batch, susceptible, self.people, self.contacts, self.course.infectiousness)

    @cached_property
    def at_start(self) -> Generations:
        """With the study's immunity."""
        return self.generations(self.people.not_immune)

    @cached_property
    def level(self) -> Array:
        return level_of(self.batch, self.generations(self.people.size))

    @cached_property
    def level_at_start(self) -> Array:
        """b, times the modulation of day 0."""
        level = self.level * self.contacts.modulation.at(np.zeros((1, 1)))[:, 0]
        return level if self.batch.spec.disease.r_effective is None else level * reciprocal(self.at_start.radius())

    def growing_mode(self, lowest: float = 0.0) -> tuple[Array, Array]:
        """The growth rate (member), no lower than `lowest`, and each group's share of infections on that mode."""
        rate, shares = self.at_start.mode(self.level_at_start, lowest)
        shares = shares * (self.people.not_immune > 0)
        return rate, shares * reciprocal(shares.sum(axis=1, keepdims=True))


def epidemic_of(batch: Batch) -> Epidemic:
    course, outcomes, people = course_of(batch), outcomes_of(batch), people_of(batch)
    measures = measures_of(batch, people)
    contacts = contacts_of(batch, people, course.terms, measures)
    doses = doses_of(batch, {name: each for name, each in batch.interventions.items() if each.coverage is not None})
    return Epidemic(batch, people, course, outcomes, flows_of(batch), measures, contacts, doses)
