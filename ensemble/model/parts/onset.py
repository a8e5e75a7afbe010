"""One strain at time 0: whom it can infect, and how it grows."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ensemble.model.batch import Array, Batch, reciprocal
from ensemble.model.parts.contacts import Contacts
from ensemble.model.parts.course import Course
from ensemble.model.parts.immunity.classes import ImmuneClass
from ensemble.model.parts.immunity.strata import Stratification, Stratum
from ensemble.model.parts.passages import NOBODY
from ensemble.model.parts.people import People
from ensemble.model.parts.transmission import Generations
from ensemble.model.weights.profiles import Profile
from ensemble.status import Status
from ensemble.study.spec import SUSCEPTIBLE


@dataclass(frozen=True)
class Onset:
    """One strain at time 0, among the parts of its epidemic."""

    batch: Batch
    people: People
    classes: list[ImmuneClass]
    stratification: Stratification
    contacts: Contacts
    strain: int
    unmodulated_rate: Array  # (member): the strain's transmission rate, before any modulation

    @cached_property
    def _strata(self) -> dict[int, Stratum]:
        """The strain's strata, by their numbers among all."""
        strata = self.stratification.strata
        return {number: stratum for number, stratum in enumerate(strata) if stratum.strain == self.strain}

    def _course_of(self, stratum: Stratum) -> Course:
        return self.stratification.courses[stratum.course]

    @cached_property
    def _at_risk_by_stratum(self) -> list[Array]:
        """For each of the strain's strata, the people (member, group) who are open to being infected into it."""
        people = self.people.in_classes
        if not self.classes:
            return [people[SUSCEPTIBLE]]
        return [
            people.get(source.name, NOBODY) * exposure
            for source in self.classes
            for exposure in source.exposures_at_start(self.strain)
        ]

    @cached_property
    def at_risk(self) -> Array:
        """The people (member, group) whom the strain can infect at time 0, each weighted by 1 - protection."""
        return sum(self._at_risk_by_stratum[1:], self._at_risk_by_stratum[0])

    def _shares_of(self, at_risk_by_stratum: list[Array]) -> dict[int, Array]:
        """Return each stratum's share (member, group) of some people at risk, by its number."""
        if not self.classes:
            return {0: np.ones((1, 1))}
        total = sum(at_risk_by_stratum[1:], at_risk_by_stratum[0])
        return {
            number: np.where(total > 0, at_risk * reciprocal(total), stratum.source == SUSCEPTIBLE)
            for (number, stratum), at_risk in zip(self._strata.items(), at_risk_by_stratum, strict=True)
        }

    @property
    def _sources(self) -> list[str] | None:
        """The classes from which the first cases come, or None for all."""
        return self.batch.spec.initial.sources if self.batch.spec.initial else None

    @cached_property
    def _first_at_risk(self) -> list[Array]:
        """For each of the strain's strata, the people (member, group) from whom the first cases may come."""
        return [
            at_risk * (self._sources is None or stratum.source in self._sources)
            for stratum, at_risk in zip(self._strata.values(), self._at_risk_by_stratum, strict=True)
        ]

    @cached_property
    def shares(self) -> dict[int, Array]:
        """The share (member, group) of the strain's infections up to time 0 in each stratum, by its number."""
        return self._shares_of(self._first_at_risk)

    def among_sources(self, by_group: Array) -> Array:
        """Return the groups' shares (member, group) of the first cases, once they come only from `initial.from`.

        Each group's share is weighted by the part of its people at risk who are in those classes.
        """
        if self._sources is None:
            return by_group
        weighted = by_group * sum(self._first_at_risk, NOBODY) * reciprocal(self.at_risk)
        total = weighted.sum(axis=1, keepdims=True)
        cure = "has nobody who can be infected on day 0; name another class, or give it an `initial` share"
        self.batch.require(total > 0, Status.BAD_START, "initial.from", cure)
        return weighted / total

    @cached_property
    def removal(self) -> Profile:
        """The density of the age at removal, of those who were infected up to time 0."""
        if len({stratum.course for stratum in self._strata.values()}) == 1:
            return self._course_of(next(iter(self._strata.values()))).removal
        return Profile.sum([(self.shares[i], self._course_of(stratum).removal) for i, stratum in self._strata.items()])

    @cached_property
    def generations(self) -> Generations:
        """The strain's next-generation matrix, with the immunity of time 0."""
        infectiousness = self.stratification.courses[0].infectiousness
        if self.classes:
            shares = self._shares_of(self._at_risk_by_stratum)
            parts = [
                (shares[number] * stratum.infectiousness, self._course_of(stratum).infectiousness)
                for number, stratum in self._strata.items()
            ]
            infectiousness = Profile.sum(parts)
        return Generations.among(self.batch, self.at_risk, self.people, self.contacts, infectiousness)

    @cached_property
    def transmission_rate(self) -> Array:
        """The strain's transmission rate (member) at time 0, with the modulation or the given R of that day."""
        rate = self.unmodulated_rate * self.contacts.modulation.at_zero()[:, 0]
        return rate if self.batch.spec.disease.r_effective is None else rate * reciprocal(self.generations.radius())

    @property
    def reproduction_number(self) -> Array:
        return self.transmission_rate * self.generations.radius()

    def growing_mode(self, lowest: float = 0.0, generations: Generations | None = None) -> tuple[Array, Array]:
        """Return the growth rate (member), no lower than `lowest`, and each group's share of its infections.

        Other `generations` may take the place of those without interventions.
        """
        growth_rate, shares = (generations or self.generations).mode(self.transmission_rate, lowest)
        shares = shares * (self.at_risk > 0)
        return growth_rate, shares * reciprocal(shares.sum(axis=1, keepdims=True))
