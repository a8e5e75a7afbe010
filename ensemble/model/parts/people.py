"""The `[population]` section."""

from dataclasses import dataclass

import numpy as np

from ensemble.model.batch import PROBABILITY, Array, Batch
from ensemble.status import Status
from ensemble.study.spec import SUSCEPTIBLE


@dataclass(frozen=True)
class People:
    """The people of each (member, group)."""

    size: Array
    susceptibility: Array
    immune: Array  # people, not a share
    in_classes: dict[str, Array]  # people at time 0, before the infected are taken out


def people_of(batch: Batch) -> People:
    population = batch.spec.population
    size = batch.numbers(list(population.size.values()), "population.size")
    batch.require(size.sum(axis=1) > 0, Status.BAD_NUMBER, "population.size", "every group is empty")
    susceptibility = batch.numbers(population.susceptibility, "population.susceptibility")
    immune = batch.numbers(population.immune, "population.immune", PROBABILITY)
    shares = {
        name: batch.numbers(written.initial, f"immunity.{name}.initial", PROBABILITY)
        for name, written in batch.spec.immunity.items()
    }
    total = sum(shares.values(), immune)
    cure = "the `initial` shares, with population.immune, sum to {}; they must be 1 or less"
    batch.require_at_most_one(total, "immunity", cure)
    classes = {name: size * share for name, share in shares.items()}
    return People(size, susceptibility, size * immune, classes | {SUSCEPTIBLE: np.maximum(size - size * total, 0)})
