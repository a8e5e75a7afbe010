"""All the parts of a batch's epidemic. Putting them together checks their numbers, and takes no step."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ensemble.model.batch import Array, Batch, reciprocal
from ensemble.model.parts.contacts import Contacts, contacts_of
from ensemble.model.parts.course import Course, absent_stages
from ensemble.model.parts.demography import Demography, demography_of
from ensemble.model.parts.doses import Doses, doses_of
from ensemble.model.parts.flows import Flows, flows_of
from ensemble.model.parts.immunity.campaigns import Campaigns
from ensemble.model.parts.immunity.classes import PROTECTED, ImmuneClass, classes_of
from ensemble.model.parts.immunity.strata import Stratification, stratification_of
from ensemble.model.parts.measures import Measure, measures_of
from ensemble.model.parts.outcomes import OutcomePaths, paths_of
from ensemble.model.parts.passages import Compartment, Passage
from ensemble.model.parts.people import People, people_of
from ensemble.model.parts.transmission import Generations, transmission_rate_of
from ensemble.model.weights.profiles import Profile
from ensemble.study.sections.names import SUSCEPTIBLE, final_stages

# Stocks that are no class. A class's name cannot start with a dot.
TAKEN = ".taken"  # those who have stopped being susceptible, in a study without classes
ABSENT = ".absent"  # those in a stage that does not mix
HEADCOUNT = ".headcount"  # with demography: everyone who has not died of other causes
REMOVED = ".removed"  # with demography: those removed for good who are in no stage
BIRTHS, OTHER_DEATHS = _VITAL_EVENTS = (".births", ".other_deaths")  # layers of the cohorts, with demography


@dataclass(frozen=True)
class Epidemic:
    batch: Batch
    people: People
    classes: list[ImmuneClass]  # empty in a study that needs none
    stratification: Stratification
    outcome_paths: OutcomePaths
    outcomes: dict[str, Compartment]
    flows: dict[str, Flows]
    measures: dict[str, Measure]
    contacts: Contacts
    doses: Doses | None  # in a study without classes
    demography: Demography | None

    @property
    def course(self) -> Course:
        """The course of all the infected together."""
        return self.stratification.combined_course

    @property
    def plain_course(self) -> Course:
        """The course of one person who was wholly susceptible."""
        return self.stratification.courses[0]

    @property
    def class_names(self) -> list[str]:
        return [immune_class.name for immune_class in self.classes]

    @cached_property
    def campaigns(self) -> Campaigns:
        return Campaigns(self.batch, self.class_names)

    @property
    def triggered(self) -> dict[str, Measure]:
        return {name: measure for name, measure in self.measures.items() if measure.is_triggered}

    @property
    def at_risk_layers(self) -> range:
        """With classes, the layers of the stocks that count those open to infection, for each course."""
        if not self.classes:
            return range(0)
        return range(len(self.classes), len(self.classes) + len(self.stratification.courses))

    @cached_property
    def stocks(self) -> list[str]:
        """The name of each layer of the state's stocks."""
        stocks = self.class_names or [TAKEN]
        stocks += [f".at_risk {course}" for course in range(len(self.at_risk_layers))]
        if self.doses:
            stocks.append(PROTECTED)
        if absent_stages(self.batch, self.course):
            stocks.append(ABSENT)
        return [*stocks, HEADCOUNT, *self.removals] if self.demography else stocks

    @cached_property
    def removals(self) -> dict[str, list[Passage]]:
        """With demography, the stocks of those who are removed for good, each with the passages that lead to it."""
        spec, course = self.batch.spec, self.course
        removals = {name: course.stages[name].entering for name in final_stages(spec)}
        if not spec.stages and course.for_good:
            return {REMOVED: course.for_good}
        return removals if spec.population.immune == 0 else removals | {REMOVED: []}

    @property
    def dead_stocks(self) -> list[str]:
        """Those of `removals` whose people neither mix, nor age, nor die of other causes."""
        spec = self.batch.spec
        return [name for name in final_stages(spec) if not spec.stages[name].mixes]

    @property
    def _entered(self) -> list[str]:
        return [*self.class_names, *_VITAL_EVENTS] if self.demography else self.class_names

    def entries_layer(self, name: str) -> int:
        """Return the layer of the cohorts that counts those who enter a class, or are born or die."""
        return self.stratification.layers + len(self.outcome_paths.timed) + self._entered.index(name)

    @property
    def layers(self) -> int:
        """The number of layers of the cohorts: those of the infected, of timed outcomes, and of entries to classes."""
        return self.stratification.layers + len(self.outcome_paths.timed) + len(self._entered)

    @cached_property
    def cells(self) -> int:
        """The length of the longest profile."""
        grid = self.batch.grid
        profiles = [term.profile for term in self.course.terms]
        profiles += [flows.ages for flows in self.flows.values()]
        for compartment in (self.course.infected, *self.course.stages.values(), *self.outcomes.values()):
            profiles += [passage.delay for _, passage in compartment.balance() if passage.delay]
        return max(grid.cells(grid.plan.period), *(profile.cells for profile in profiles))

    @cached_property
    def _at_risk_by_stratum(self) -> list[Array]:
        if not self.classes:
            return [self.people.in_classes[SUSCEPTIBLE]]
        at_risk = []
        for source in self.classes:
            people = self.people.in_classes.get(source.name, np.zeros((1, 1)))
            at_risk += [people * exposure for exposure in source.exposures_at_start()]
        return at_risk

    @cached_property
    def at_risk(self) -> Array:
        """The people (member, group) at time 0, each weighted by 1 - protection."""
        return sum(self._at_risk_by_stratum[1:], self._at_risk_by_stratum[0])

    @cached_property
    def shares(self) -> list[Array]:
        """Each stratum's share of the infections up to time 0."""
        if not self.classes:
            return [np.ones((1, 1))]
        return [
            np.where(self.at_risk > 0, at_risk * reciprocal(self.at_risk), stratum.source == SUSCEPTIBLE)
            for stratum, at_risk in zip(self.stratification.strata, self._at_risk_by_stratum, strict=True)
        ]

    @cached_property
    def removal(self) -> Profile:
        """The density of the age at removal, of those who were infected up to time 0."""
        strata, courses = self.stratification.strata, self.stratification.courses
        if len(courses) == 1:
            return courses[0].removal
        return Profile.sum(
            [(share, courses[stratum.course].removal) for stratum, share in zip(strata, self.shares, strict=True)]
        )

    def generations(self, susceptible: Array) -> Generations:
        return Generations.among(self.batch, susceptible, self.people, self.contacts, self.plain_course.infectiousness)

    @cached_property
    def at_start(self) -> Generations:
        """What a generation leads to at time 0, with the study's immunity."""
        if not self.classes:
            return self.generations(self.at_risk)
        strata, courses = self.stratification.strata, self.stratification.courses
        parts = [
            (share * stratum.infectiousness, courses[stratum.course].infectiousness)
            for stratum, share in zip(strata, self.shares, strict=True)
        ]
        return Generations.among(self.batch, self.at_risk, self.people, self.contacts, Profile.sum(parts))

    @cached_property
    def transmission_rate(self) -> Array:
        """b, for each member."""
        return transmission_rate_of(self.batch, self.generations(self.people.size))

    @cached_property
    def transmission_rate_at_start(self) -> Array:
        """b, times the modulation of day 0."""
        rate = self.transmission_rate * self.contacts.modulation.at(np.zeros((1, 1)))[:, 0]
        return rate if self.batch.spec.disease.r_effective is None else rate * reciprocal(self.at_start.radius())

    def growing_mode(self, lowest: float = 0.0) -> tuple[Array, Array]:
        """Return the growth rate (member), no lower than `lowest`, and each group's share of its infections."""
        growth_rate, shares = self.at_start.mode(self.transmission_rate_at_start, lowest)
        shares = shares * (self.at_risk > 0)
        return growth_rate, shares * reciprocal(shares.sum(axis=1, keepdims=True))


def epidemic_of(batch: Batch) -> Epidemic:
    classes = classes_of(batch)
    stratification = stratification_of(batch, classes)
    paths = paths_of(batch, stratification)
    people = people_of(batch)
    outcomes = {name: paths.compartment(name) for name in paths.by_outcome}
    measures = measures_of(batch, people)
    contacts = contacts_of(batch, people, stratification.combined_course.terms, measures)
    campaigns = [name for name, written in batch.interventions.items() if written.coverage is not None]
    doses = None if classes else doses_of(batch, campaigns)
    flows, demography = flows_of(batch), demography_of(batch, people)
    return Epidemic(
        batch, people, classes, stratification, paths, outcomes, flows, measures, contacts, doses, demography
    )
