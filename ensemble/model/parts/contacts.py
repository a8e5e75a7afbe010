"""The `[contacts]` section, split into channels: the parts of the matrix on which the same measures act."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from ensemble.model.batch import Array, Batch, reciprocal, stack
from ensemble.model.parts.measures import Measure
from ensemble.model.parts.people import People
from ensemble.model.weights.curves import Function, from_curve
from ensemble.model.weights.mesh import over_steps
from ensemble.model.weights.surfaces import Term
from kernels.parts import contacts as kernel


@dataclass(frozen=True)
class Contacts:
    matrices: Array  # (member, channel, group, group)
    modulation: Function  # under a given R(t) it is that, and the kernel divides it by the radius at each moment
    applies: dict[str, NDArray[np.bool_]]  # by measure, (term, channel); nowhere for an import
    timed: list[list[Function]]  # [term][channel]: modulation times every factor that no trigger switches

    @cached_property
    def total(self) -> Array:
        """(member, group, group)"""
        return self.matrices.sum(axis=1)


def contacts_of(batch: Batch, people: People, terms: list[Term], measures: dict[str, Measure]) -> Contacts:
    disease, channels = batch.spec.disease, _channels(batch, people)
    key = "modulation" if disease.r_effective is None else "r_effective"
    modulation, applies = from_curve(batch, getattr(disease, key), "t", f"disease.{key}"), {}
    for name, measure in measures.items():
        on_terms = [name in term.measures or not (measure.written.stages or measure.written.tau) for term in terms]
        applies[name] = np.outer(on_terms, [name in acting for acting in channels])
    effects = {name: measure.effect for name, measure in measures.items() if not measure.is_triggered}
    timed = [
        [
            math.prod((f for name, f in effects.items() if applies[name][j, c]), start=modulation)
            for c in range(len(channels))
        ]
        for j in range(len(terms))
    ]
    return Contacts(stack(list(channels.values()), axis=1), modulation, applies, timed)


def for_kernel(batch: Batch, contacts: Contacts, people: People, terms: list[Term], level: Array) -> kernel.Contacts:
    groups, matrices = batch.groups, contacts.matrices
    padded = np.zeros((*matrices.shape[:2], kernel.padded(groups), groups))
    padded[:, :, :groups] = matrices
    factors = [
        stack([over_steps(term.time * factor, batch.grid) for factor in row], axis=2)
        for term, row in zip(terms, contacts.timed, strict=True)
    ]
    return kernel.Contacts(
        matrices=batch.pack(padded),
        factors=batch.pack(stack(factors, axis=2)),
        level=batch.pack(level),
        susceptibility=batch.pack(people.susceptibility, groups),
        population=batch.pack(people.size),
    )


def _layers(batch: Batch, people: Array) -> dict[str, Array]:
    if not batch.spec.contacts:
        return {"": np.repeat((people / people.sum(axis=1, keepdims=True))[:, None], batch.groups, axis=1)}
    layers = {}
    for name, layer in batch.spec.contacts.items():
        matrix = batch.numbers(layer.entries, f"contacts.{name}").reshape(-1, batch.groups, batch.groups)
        if layer.scale != 1:
            matrix = matrix * batch.number(layer.scale, f"contacts.{name}.scale")[:, None, None]
        if layer.reciprocal:
            totals = people[..., None] * matrix
            matrix = (totals + totals.swapaxes(1, 2)) / 2 * reciprocal(people)[..., None]
        layers[name] = np.where(matrix > 1e-30, matrix, 0)  # published matrices reach subnormal numbers
    return layers


def _channels(batch: Batch, people: People) -> dict[frozenset[str], Array]:
    """Each channel's matrix, by the measures that act on it."""
    channels: dict[frozenset[str], Array] = {}
    for layer, matrix in _layers(batch, people.size).items():
        parts = [(frozenset[str](), np.ones(matrix.shape[1:], bool))]
        for name, each in batch.interventions.items():
            if each.factor is None or layer not in (each.layers or [layer]):
                continue
            chosen = batch.in_groups(each.groups)
            mask = chosen if each.stages or each.tau else chosen | chosen[:, None]  # infectiousness is the infector's
            split = [(acting | {name}, where & mask) for acting, where in parts]
            split += [(acting, where & ~mask) for acting, where in parts]
            parts = [(acting, where) for acting, where in split if where.any()]
        for acting, where in parts:
            channels[acting] = channels.get(acting, 0) + matrix * where
    return channels
