"""Contacts and the measures on them: which part of the matrix each multiplies, and by how much at each time."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from ensemble.model.batch import FINITE, PROBABILITY, Array, Batch, reciprocal, stack
from ensemble.model.curves import ONE, Function, from_curve, from_first_point, over_steps, window
from ensemble.model.surfaces import Term
from ensemble.status import Status
from ensemble.study.schema import Intervention
from ensemble.study.values import Points


@dataclass(frozen=True)
class Measure:
    """A factor or an import."""

    effect: Function  # the factor, or the imported force, with its timing but without its trigger
    applies: NDArray[np.bool_]  # (term, channel); nowhere for an import
    start: Array
    end: Array
    ramp: Array


class Transmission:
    def __init__(self, batch: Batch, terms: list[Term]) -> None:
        self.batch, self.terms, spec = batch, terms, batch.spec
        self.population = batch.numbers(list(spec.population.size.values()), "population.size")
        batch.require(self.population.sum(axis=1) > 0, Status.BAD_NUMBER, "population.size", "every group is empty")
        self.susceptibility = batch.numbers(spec.population.susceptibility, "population.susceptibility")
        self.immune = self.population * batch.numbers(spec.population.immune, "population.immune", PROBABILITY)
        self.modulation = from_curve(batch, spec.disease.modulation, "t", "disease.modulation")
        if spec.disease.r_effective is not None:  # the kernel divides it by the radius at each moment
            self.modulation = from_curve(batch, spec.disease.r_effective, "t", "disease.r_effective")
        self._channels = self._split_contacts()
        self.contacts = stack(list(self._channels.values()), axis=1)  # (member, channel, group, group)
        self.measures = {
            name: self._measure(name, each) for name, each in batch.interventions.items() if each.coverage is None
        }
        self.shields, self.schedule = self._vaccination()

    def _layers(self) -> dict[str, Array]:
        batch, people = self.batch, self.population
        if not batch.spec.contacts:
            return {"": np.repeat((people / people.sum(axis=1, keepdims=True))[:, None], batch.groups, axis=1)}
        layers = {}
        for name, layer in batch.spec.contacts.items():
            matrix = batch.numbers(layer.entries, f"contacts.{name}")
            matrix = matrix.reshape(-1, batch.groups, batch.groups)
            if layer.scale != 1:
                matrix = matrix * batch.number(layer.scale, f"contacts.{name}.scale")[:, None, None]
            if layer.reciprocal:
                totals = people[..., None] * matrix
                matrix = (totals + totals.swapaxes(1, 2)) / 2 * reciprocal(people)[..., None]
            layers[name] = np.where(matrix > 1e-30, matrix, 0)  # published matrices reach subnormal numbers
        return layers

    def _split_contacts(self) -> dict[frozenset[str], Array]:
        """Channels: the parts of the contact matrix on which the same interventions act."""
        channels: dict[frozenset[str], Array] = {}
        for layer, matrix in self._layers().items():
            parts = [(frozenset[str](), np.ones(matrix.shape[1:], bool))]
            for name, each in self.batch.interventions.items():
                if each.factor is None or layer not in (each.layers or [layer]):
                    continue
                chosen = self.batch.in_groups(each.groups)
                mask = (
                    chosen if each.stages or each.tau else chosen | chosen[:, None]
                )  # infectiousness is the infector's
                split = [
                    part
                    for acting, where in parts
                    for part in ((acting | {name}, where & mask), (acting, where & ~mask))
                ]
                parts = [(acting, where) for acting, where in split if where.any()]
            for acting, where in parts:
                channels[acting] = channels.get(acting, 0) + matrix * where
        return channels

    def _measure(self, name: str, each: Intervention) -> Measure:
        batch, key = self.batch, f"interventions.{name}"
        start = batch.number(each.start or 0.0, f"{key}.start", FINITE)
        end = np.full(1, math.inf) if each.end is None else batch.number(each.end, f"{key}.end", FINITE)
        batch.require(end >= start, Status.BAD_NUMBER, f"{key}.end", "is {}, which is before start", end)
        ramp = batch.number(each.ramp or 0.0, f"{key}.ramp")
        # A triggered measure ramps when it is switched, and from `start` only if one is given.
        timing = window(start - ramp if each.when and not each.start else start, end, ramp)
        kind = each.one_of("factor", "imports")
        curve = from_curve(batch, getattr(each, kind), "t", f"{key}.{kind}").between(start, end + ramp)
        if kind == "imports":
            effect = (timing * curve).affine(0, 1 / self.population.sum(axis=1, keepdims=True))
        else:
            effect = (timing * curve.affine(-1, 1)).affine(1, 1)
        terms = [name in term.measures or not (each.stages or each.tau) for term in self.terms]
        return Measure(effect, np.outer(terms, [name in acting for acting in self._channels]), start, end, ramp)

    def _vaccination(self) -> tuple[list[Function], NDArray[np.int64]]:
        """The distinct schedules of the share left susceptible, and the schedule of each group."""
        batch, doses = self.batch, {}
        for name, each in batch.interventions.items():
            if each.coverage is not None and each.efficacy is not None:
                key = f"interventions.{name}.coverage"
                coverage = from_first_point(from_curve(batch, each.coverage, "t", key, PROBABILITY))
                course = coverage.at(np.arange(batch.grid.steps + 1)[None] * batch.grid.step)
                for levels in [course, *[coverage.at(coverage.breaks)] * isinstance(each.coverage, Points)]:
                    batch.require(
                        np.diff(levels) > -1e-12, Status.BAD_NUMBER, key, "falls; it is cumulative, so can only rise"
                    )
                written = each.efficacy if isinstance(each.efficacy, list) else [each.efficacy] * batch.groups
                doses[name] = (
                    coverage,
                    [e if chosen else 0.0 for e, chosen in zip(written, batch.in_groups(each.groups), strict=True)],
                )
        by_group = list(zip(*(efficacy for _, efficacy in doses.values()), strict=True))
        distinct, shields = list(dict.fromkeys(by_group)), []
        for efficacies in distinct:
            shields.append(ONE)
            for (name, (coverage, _)), efficacy in zip(doses.items(), efficacies, strict=True):
                shields[-1] *= coverage.affine(
                    1, -batch.numbers(efficacy, f"interventions.{name}.efficacy", PROBABILITY)
                )
        return shields, np.array([distinct.index(efficacies) for efficacies in by_group], np.int64)

    @cached_property
    def triggered(self) -> dict[str, Measure]:
        return {name: measure for name, measure in self.measures.items() if self.batch.interventions[name].when}

    @cached_property
    def timed(self) -> list[list[Function]]:
        """[term][channel]: modulation times every factor that no trigger switches."""
        timed = [measure for name, measure in self.measures.items() if name not in self.triggered]
        return [
            [
                math.prod((m.effect for m in timed if m.applies[j, c]), start=self.modulation)
                for c in range(len(self._channels))
            ]
            for j in range(len(self.terms))
        ]

    def over_steps(self, function: Function) -> Array:
        return over_steps(function, self.batch.grid)

    def factors(self) -> Array:
        """(member, step, term, channel, 2)"""
        rows = zip(self.terms, self.timed, strict=True)
        return stack(
            [stack([self.over_steps(term.time * factor) for factor in row], axis=2) for term, row in rows], axis=2
        )

    def imports(self) -> Array:
        """(member, step, 2)"""
        timed = [name for name, each in self.batch.interventions.items() if each.imports is not None and not each.when]
        return sum((self.over_steps(self.measures[name].effect) for name in timed), np.zeros((1, 1, 2)))

    def importing(self) -> NDArray[np.bool_]:
        """(member, time): whether infections may have been imported since the previous output time."""
        grid, imports = self.batch.grid, np.zeros((1, self.batch.grid.steps))
        for name, each in self.batch.interventions.items():
            if each.imports is not None:
                imports = imports + self.over_steps(self.measures[name].effect)[..., 0]
        return np.pad(np.add.reduceat(imports, grid.edges[:-1], axis=1) > 0, [(0, 0), (1, 0)])

    def shield_at(self, times: Array) -> Array:
        """(member, time, group)"""
        return (
            stack([shield.at(times[None]) for shield in self.shields], axis=2)[..., self.schedule]
            if self.shields
            else np.ones((1, 1, 1))
        )

    def breaks(self) -> list[Array]:
        """The times at which transmission jumps or bends."""
        return [
            function.breaks
            for function in [self.modulation, *(m.effect for m in self.measures.values()), *self.shields]
        ]
