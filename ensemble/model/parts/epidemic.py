"""All the parts of a batch's epidemic. Putting them together checks their numbers, and takes no step."""

from dataclasses import dataclass
from functools import cached_property

from ensemble.model.batch import Array, Batch, reciprocal
from ensemble.model.parts.contacts import Contacts, contacts_of
from ensemble.model.parts.course import Course, absent_stages, course_of
from ensemble.model.parts.demography import Demography, demography_of
from ensemble.model.parts.doses import Doses, doses_of
from ensemble.model.parts.finding import Way, ways_of
from ensemble.model.parts.flows import Flows, flows_of
from ensemble.model.parts.immunity.campaigns import Campaigns
from ensemble.model.parts.immunity.classes import PROTECTED, ImmuneClass, classes_of
from ensemble.model.parts.immunity.strata import Stratification, stratification_of
from ensemble.model.parts.measures import Measure, measures_of
from ensemble.model.parts.onset import Onset
from ensemble.model.parts.outcomes import OutcomePaths, paths_of
from ensemble.model.parts.passages import Compartment, Passage
from ensemble.model.parts.people import People, people_of
from ensemble.model.parts.transmission import Generations, transmission_rate_of
from ensemble.model.weights.profiles import Profile
from ensemble.status import Status
from ensemble.study.names import final_stages

# Stocks that are no class. A class's name cannot start with a dot.
TAKEN = ".taken"  # those who have stopped being susceptible, in a study without classes
ABSENT = ".absent"  # those in a stage that does not mix
HEADCOUNT = ".headcount"  # with demography: everyone who has not died of other causes
REMOVED = ".removed"  # with demography: those removed for good who are in no stage
BIRTHS, OTHER_DEATHS = _VITAL_EVENTS = (".births", ".other_deaths")  # planes of the cohorts, with demography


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
    ways: dict[str, Way]  # of being found

    @property
    def course(self) -> Course:
        """The course of all the infected together."""
        return self.stratification.combined_course

    @cached_property
    def plain_course(self) -> Course:
        """The course of the reference infection in one person who was wholly susceptible."""
        return course_of(self.batch) if self.batch.spec.strains else self.stratification.courses[0]

    @property
    def strains(self) -> int:
        return self.batch.spec.strain_count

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
    def at_risk_planes(self) -> range:
        """With classes, the planes of the stocks that count those open to infection, for each course."""
        if not self.classes:
            return range(0)
        return range(len(self.classes), len(self.classes) + len(self.stratification.courses))

    @cached_property
    def stocks(self) -> list[str]:
        """The name of each plane of the state's stocks."""
        stocks = self.class_names or [TAKEN]
        stocks += [f".at_risk {course}" for course in range(len(self.at_risk_planes))]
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
        """The names of the final stages whose people neither mix, nor age, nor die of other causes."""
        spec = self.batch.spec
        return [name for name in final_stages(spec) if not spec.stages[name].mixes]

    @property
    def _entered(self) -> list[str]:
        """The names of the planes that count entries: each class, any births and deaths, and each finder."""
        return [*self.class_names, *(_VITAL_EVENTS if self.demography else ()), *self.ways]

    def entries_plane(self, name: str) -> int:
        """Return the plane of the cohorts that counts those who enter a class, are born or die, or are found."""
        return self.stratification.planes + len(self.outcome_paths.timed) + self._entered.index(name)

    @property
    def planes(self) -> int:
        """The number of planes of the cohorts: those of the infected, of timed outcomes, and of entries to classes."""
        return self.stratification.planes + len(self.outcome_paths.timed) + len(self._entered)

    @cached_property
    def cells(self) -> int:
        """The number of cells in the longest profile."""
        grid = self.batch.grid
        profiles = [term.profile for term in self.course.terms]
        profiles += [flows.ages for flows in self.flows.values()]
        profiles += [signal.difference for signal in self.outcome_paths.signals.values()]
        for compartment in (self.course.infected, *self.course.stages.values(), *self.outcomes.values()):
            profiles += [passage.delay for _, passage in compartment.balance() if passage.delay]
        reaches = [way.lags for way in self.ways.values()]
        return max(grid.cells(grid.plan.period), *reaches, *(profile.cells for profile in profiles))

    def onset(self, strain: int = 0) -> Onset:
        return self._onsets[strain]

    @cached_property
    def _onsets(self) -> list[Onset]:
        parts = self.batch, self.people, self.classes, self.stratification, self.contacts
        return [Onset(*parts, strain, rate) for strain, rate in enumerate(self.transmission_rates)]

    def generations(self, susceptible: Array, infectiousness: Profile | None = None) -> Generations:
        """Return what a generation leads to among some people, by default of the reference infection."""
        infectiousness = infectiousness or self.plain_course.infectiousness
        return Generations.among(self.batch, susceptible, self.people, self.contacts, infectiousness)

    @cached_property
    def transmission_rate(self) -> Array:
        """The transmission rate (member) of the reference infection, from which any strains differ."""
        return transmission_rate_of(self.batch, self.generations(self.people.size))

    @cached_property
    def transmission_rates(self) -> list[Array]:
        """Each strain's transmission rate (member), which makes its R0 `r0_ratio` times the reference's."""
        if not self.batch.spec.strains:
            return [self.transmission_rate]
        r0 = self.transmission_rate * self.generations(self.people.size).radius()
        rates = []
        for (name, strain), course in zip(self.batch.spec.strains.items(), self.stratification.courses, strict=False):
            wanted = r0 * self.batch.number(strain.r0_ratio, f"strains.{name}.r0_ratio")
            radius = self.generations(self.people.size, course.infectiousness).radius()
            cure = "cannot be reached, as no infection by this strain leads to another; check its risks"
            self.batch.require((radius > 0) | (wanted == 0), Status.BAD_NUMBER, f"strains.{name}.r0_ratio", cure)
            rates.append(wanted * reciprocal(radius))
        return rates


def epidemic_of(batch: Batch) -> Epidemic:
    classes = classes_of(batch)
    stratification = stratification_of(batch, classes)
    paths = paths_of(batch, stratification)
    people = people_of(batch)
    outcomes = {name: paths.compartment(name) for name in paths.by_outcome if name not in paths.signals}
    for name in paths.signals:
        paths.shares(name)  # which checks them, and adds any planes that they need
    measures = measures_of(batch, people)
    contacts = contacts_of(batch, people, stratification.combined_course.terms, measures)
    campaigns = [name for name, written in batch.interventions.items() if written.coverage is not None]
    doses = None if classes else doses_of(batch, campaigns)
    flows, demography = flows_of(batch), demography_of(batch, people)
    parts = people, classes, stratification, paths, outcomes, flows, measures, contacts, doses, demography
    return Epidemic(batch, *parts, ways_of(batch))
