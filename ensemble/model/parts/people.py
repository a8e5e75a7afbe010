"""The `[population]` section."""

from dataclasses import dataclass

from ensemble.model.batch import PROBABILITY, Array, Batch
from ensemble.status import Status


@dataclass(frozen=True)
class People:
    """Each is (member, group)."""

    size: Array
    susceptibility: Array
    immune: Array  # people, not a share

    @property
    def not_immune(self) -> Array:
        return self.size - self.immune


def people_of(batch: Batch) -> People:
    population = batch.spec.population
    size = batch.numbers(list(population.size.values()), "population.size")
    batch.require(size.sum(axis=1) > 0, Status.BAD_NUMBER, "population.size", "every group is empty")
    susceptibility = batch.numbers(population.susceptibility, "population.susceptibility")
    return People(size, susceptibility, size * batch.numbers(population.immune, "population.immune", PROBABILITY))
