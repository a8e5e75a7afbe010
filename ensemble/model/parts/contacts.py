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
from ensemble.model.weights.surfaces import Term

Acting = frozenset[tuple[str, int]]  # measures, each with the number of one of its effects
_TRAVEL = ("", -1)  # stands among the effects on a channel in which travellers meet


@dataclass(frozen=True)
class Contacts:
    matrices: Array  # (member, channel, group, group)
    modulation: Function  # under a given R(t) it is that, and the kernel divides it by the radius at each moment
    applies: dict[str, NDArray[np.bool_]]  # by measure, (effect, term, channel)
    travelled: NDArray[np.bool_]  # (channel): whether travellers meet in it
    timed: list[list[Function]]  # [term][channel]: modulation times every factor that no trigger switches

    @cached_property
    def total(self) -> Array:
        """The whole matrix (member, group, group)."""
        return self.matrices.sum(axis=1)


def contacts_of(batch: Batch, people: People, terms: list[Term], measures: dict[str, Measure]) -> Contacts:
    """Split the contacts into channels, and find which measures act on each channel and term of infectiousness."""
    disease = batch.spec.disease
    channels = _channels(batch, people, measures)
    key = "modulation" if disease.r_effective is None else "r_effective"
    modulation = from_curve(batch, getattr(disease, key), "t", f"disease.{key}")
    applies = {}
    for name, measure in measures.items():
        on_terms = [name in term.measures or not (measure.written.stages or measure.written.tau) for term in terms]
        on_channels = [[(name, i) in acting for acting in channels] for i in range(len(measure.effects))]
        applies[name] = np.array(on_channels, bool).reshape(-1, 1, len(channels)) & np.array(on_terms)[:, None]
    effects = [
        (effect.curve, where)
        for name, measure in measures.items()
        if not measure.is_triggered
        for effect, where in zip(measure.effects, applies[name], strict=True)
    ]
    timed = [
        [
            math.prod((curve for curve, where in effects if where[term, channel]), start=modulation)
            for channel in range(len(channels))
        ]
        for term in range(len(terms))
    ]
    travelled = np.array([_TRAVEL in acting for acting in channels])
    return Contacts(stack(list(channels.values()), axis=1), modulation, applies, travelled, timed)


def _layers(batch: Batch, people: Array) -> dict[str, Array]:
    """Return each layer's matrix (member, group, group). Without layers, `people` (member, group) mix at random."""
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


def _channels(batch: Batch, people: People, measures: dict[str, Measure]) -> dict[Acting, Array]:
    """Return each channel's matrix (member, group, group), under the set of measures' effects that act on it."""
    channels: dict[Acting, Array] = {}
    mobility = batch.spec.mobility
    effects = {(name, i): effect for name, measure in measures.items() for i, effect in enumerate(measure.effects)}
    for layer, matrix in _layers(batch, people.size).items():
        travelled = mobility is not None and layer in (mobility.layers or [layer])
        parts = [(frozenset([_TRAVEL] if travelled else []), np.ones(matrix.shape[1:], bool))]
        for key, effect in effects.items():
            if effect.pairs is not None and layer in (effect.layers or [layer]):
                split = [(acting | {key}, where & effect.pairs) for acting, where in parts]
                split += [(acting, where & ~effect.pairs) for acting, where in parts]
                parts = [(acting, where) for acting, where in split if where.any()]
        for acting, where in parts:
            channels[acting] = channels.get(acting, 0) + matrix * where
    return channels
