"""Doses in a study with classes of immunity: whom each campaign moves, and where to."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ensemble.model.batch import Array, Batch, reciprocal, stack
from ensemble.model.parts.doses import partly_protected, portion_of_doses, unreached
from ensemble.model.parts.immunity.classes import PROTECTED
from ensemble.model.parts.passages import EVERYONE
from ensemble.model.weights.curves import ONE, Function
from ensemble.study.sections.interventions import Intervention
from ensemble.study.spec import SUSCEPTIBLE


@dataclass(frozen=True)
class Dose:
    """One campaign, as it takes people from one class to another."""

    source: str
    target: str
    unreached: list[Function]  # by group: the share of people whom it has not reached
    portion: Array  # (member, group): the share of the campaign's doses that lead to this target


def _cumulative_hazard(unreached_share: Function, times: Array) -> Array:
    """Return the cumulative hazard (member, time) of being dosed, from the share that a campaign has not reached."""
    return -np.log(np.maximum(unreached_share.at(times[None]), 1e-300))


@dataclass(frozen=True)
class Campaigns:
    batch: Batch
    classes: list[str]

    def _sources(self, campaign: Intervention) -> list[str]:
        """Return the classes whose people a campaign doses."""
        if campaign.sources:
            return campaign.sources
        if campaign.into is None:
            return [SUSCEPTIBLE]
        return [SUSCEPTIBLE, *(name for name in self.batch.spec.immunity if name != campaign.into)]

    def _targets(self, name: str) -> dict[str, Array]:
        """Return the classes that a campaign leads to, each with its portion (member, group) of the doses."""
        partly = [target for target, (campaign, _) in partly_protected(self.batch.spec).items() if campaign == name]
        portions = {target: portion_of_doses(self.batch, target) for target in partly}
        return portions or {self.batch.interventions[name].into or PROTECTED: EVERYONE}

    @cached_property
    def doses(self) -> list[Dose]:
        """Every dose, in the order of the classes that they take people from."""
        doses = []
        for name, campaign in self.batch.interventions.items():
            if campaign.coverage is not None:
                by_group = unreached(self.batch, name)
                for target, portion in self._targets(name).items():
                    doses += [Dose(source, target, by_group, portion) for source in self._sources(campaign)]
        return sorted(doses, key=lambda dose: self.classes.index(dose.source))

    def out_of(self, name: str) -> list[Dose]:
        """Return the doses that take people out of the class with this name."""
        return [dose for dose in self.doses if dose.source == name]

    def unreached_in(self, name: str) -> list[list[Function]]:
        """Return the unreached share, by group, of each campaign that doses a class."""
        return list({id(dose.unreached): dose.unreached for dose in self.out_of(name)}.values())

    def on_day_0(self, people: dict[str, Array]) -> tuple[dict[str, Array], dict[str, Array]]:
        """Return by class the `people` (member, group) whom no dose has reached by day 0, and those dosed into it."""
        staying = dict(people)
        entering = {name: np.zeros((1, 1)) for name in people}
        for name in filter(self.out_of, people):
            doses = self.out_of(name)
            hazards = [
                stack([_cumulative_hazard(share, np.zeros(1))[:, 0] for share in dose.unreached], axis=1) * dose.portion
                for dose in doses
            ]
            total = sum(hazards, np.zeros((1, 1)))
            staying[name] = people[name] * np.exp(-total)
            dosed = people[name] - staying[name]
            for dose, hazard in zip(doses, hazards, strict=True):
                entering[dose.target] = entering[dose.target] + dosed * hazard * reciprocal(total)
        return staying, entering

    def acting_on(self, name: str, group: int) -> tuple[Function, ...]:
        """Return the unreached share of each campaign that doses one group of a class."""
        return tuple(by_group[group] for by_group in self.unreached_in(name) if by_group[group] is not ONE)

    def share_of(self, campaign: Function, acting: tuple[Function, ...]) -> Array:
        """Return (member, step): one campaign's share of the doses that all the `acting` give to the same people.

        Each campaign is given as the share of people that it has not reached.
        """
        if campaign is ONE:
            return np.zeros((1, 1))
        if len(acting) == 1:
            return np.ones((1, 1))

        def hazard_by_step(unreached_share: Function) -> Array:
            return np.maximum(np.diff(_cumulative_hazard(unreached_share, self.batch.grid.step_times)), 0)

        return hazard_by_step(campaign) * reciprocal(sum(map(hazard_by_step, acting), np.zeros((1, 1))))
