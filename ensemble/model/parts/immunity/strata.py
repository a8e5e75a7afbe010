"""The strata of the infected, and the planes of the cohorts that hold them.

A study without classes has one stratum. With them, there is one for each risk profile of each class and strain. Strata
with the same course of infection are added up, so that their past is summed only once.
"""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from itertools import count, product
from operator import add
from typing import NamedTuple

import numpy as np

from ensemble.model.batch import Array, Batch
from ensemble.model.parts.course import Course, course_of
from ensemble.model.parts.immunity.classes import ImmuneClass
from ensemble.model.parts.noise import cases_differ
from ensemble.model.parts.passages import EVERYONE
from ensemble.model.parts.strains import variants_of
from ensemble.study.spec import SUSCEPTIBLE
from kernels.parts.state import INFECTIONS


@dataclass(frozen=True)
class Stratum:
    source: str  # the class that its people were infected from
    risks: dict[str, Array]  # (member, group), by outcome or stage
    infectiousness: Array  # (member, group): a factor on that of its course
    course: int  # its index in `Stratification.courses`
    strain: int = 0


@dataclass(frozen=True)
class PlaneSet:
    """The planes of those who are infected as time passes or, if `is_impulse`, of the cases of day 0."""

    by_stratum: list[int]
    by_course: list[int]
    infectious: list[int]  # by course, with each stratum weighted by its infectiousness
    is_impulse: bool


class StratumPlane(NamedTuple):
    stratum: Stratum
    plane: int
    is_impulse: bool


@dataclass(frozen=True)
class Stratification:
    strata: list[Stratum]
    courses: list[Course]  # the first are those of the wholly susceptible, one for each strain
    strains: list[int]  # by course
    plane_sets: list[PlaneSet]  # that of the ongoing infections, and then any of the cases of day 0
    ongoing_planes: int  # how many the steps infect into. The rest hold the cases of day 0.
    planes: int

    @property
    def ongoing(self) -> PlaneSet:
        """The planes of those who are infected as time passes."""
        return self.plane_sets[0]

    @property
    def initial(self) -> PlaneSet:
        """The planes that hold those who are infected by time 0: the impulse's if there is one, or else the ongoing."""
        return self.plane_sets[-1]

    @cached_property
    def combined_course(self) -> Course:
        """The course of all the infected together."""
        if self.planes == 1:
            return self.courses[0]
        parts = []
        for planes in self.plane_sets:
            for number, course in enumerate(self.courses):
                label = None if planes.is_impulse else number
                plane, strain = planes.infectious[number], self.strains[number]
                terms = [replace(term, plane=plane, course=label, strain=strain) for term in course.terms]
                parts.append(replace(course.of_plane(planes.by_course[number], planes.is_impulse), terms=terms))
        return reduce(add, parts)

    def planes_of(self, sources: Collection[str] | None, strain: int | None = None) -> list[StratumPlane]:
        """Return the planes of the strata of some classes, and of one strain. None stands for any."""
        return [
            StratumPlane(stratum, plane, planes.is_impulse)
            for planes in self.plane_sets
            for stratum, plane in zip(self.strata, planes.by_stratum, strict=True)
            if (sources is None or stratum.source in sources) and strain in (None, stratum.strain)
        ]

    def course_planes(self, strain: int | None = None) -> list[StratumPlane]:
        """Return the planes of the courses of one strain or of all, each with one of its strata."""
        a_stratum = {stratum.course: stratum for stratum in self.strata}
        return [
            StratumPlane(a_stratum[course], plane, planes.is_impulse)
            for planes in self.plane_sets
            for course, plane in enumerate(planes.by_course)
            if strain in (None, self.strains[course])
        ]

    def course_from(self, sources: Collection[str] | None, strain: int | None = None) -> Course:
        """Return the course of all who were infected from some classes, and by one strain. None stands for any."""
        if sources is None and strain is None:
            return self.combined_course
        planes = self.course_planes(strain) if sources is None else self.planes_of(sources, strain)
        return reduce(
            add, (self.courses[stratum.course].of_plane(plane, impulse) for stratum, plane, impulse in planes)
        )


def _strata_and_courses(batch: Batch, classes: list[ImmuneClass]) -> tuple[list[Stratum], list[Course]]:
    """Return the strata and their courses. A stratum has its strain's, unless its class has a risk of a stage."""
    variants = variants_of(batch)
    courses = [course_of(batch, variant) for variant in variants]
    if not classes:
        return [Stratum(SUSCEPTIBLE, risks={}, infectiousness=np.ones_like(EVERYONE), course=0)], courses
    strata = []
    for source, (strain, variant) in product(classes, enumerate(variants)):
        for profile in source.risk_profiles[strain]:
            course = strain
            if profile.risks.keys() & batch.spec.stages.keys():
                course = len(courses)
                courses.append(course_of(batch, variant, profile.risks, source.name))
            risks = variant.times_risks(profile.risks)
            strata.append(Stratum(source.name, risks, source.infectiousness[strain], course, strain))
    return strata, courses


def stratification_of(batch: Batch, classes: list[ImmuneClass]) -> Stratification:
    """Return the strata of the infected and their courses, with a plane of the cohorts for each sum of them."""
    strata, courses = _strata_and_courses(batch, classes)
    differ_in_infectiousness = cases_differ(batch) or any(held.written.infectiousness != 1 for held in classes)
    unused: Iterator[int] = count(INFECTIONS + 1)

    def plane_set(of_everyone: int, is_impulse: bool) -> PlaneSet:
        """Number a set of planes. One that would only repeat another, such as that `of_everyone`, is that other."""
        by_course = [next(unused) for _ in courses] if len(courses) > 1 else [of_everyone]
        infectious = [next(unused) for _ in courses] if differ_in_infectiousness else by_course
        by_stratum = [next(unused) for _ in strata] if classes else [of_everyone]
        return PlaneSet(by_stratum, by_course, infectious, is_impulse)

    plane_sets = [plane_set(INFECTIONS, is_impulse=False)]
    ongoing_planes = planes = next(unused)
    if batch.spec.initial and batch.spec.initial.cases is not None:
        plane_sets.append(plane_set(ongoing_planes, is_impulse=True))
        planes = next(unused)
    strain_of_course = {stratum.course: stratum.strain for stratum in strata}
    strains = [strain_of_course[course] for course in range(len(courses))]
    return Stratification(strata, courses, strains, plane_sets, ongoing_planes, planes)
