"""The `[mobility]` section and the measures on travel, for the kernels."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ensemble.model.batch import Array, reciprocal, stack
from ensemble.model.packing.transmission import sorted_by
from ensemble.model.parts.epidemic import ABSENT, Epidemic
from ensemble.model.weights.mesh import over_steps
from ensemble.status import Status
from ensemble.study.spec import Spec
from kernels.parts import travel as kernel
from kernels.parts.contacts import padded
from kernels.parts.linear import MEAN
from kernels.vectors.packed import Indices, Packed, width, zeros


class _Network(NamedTuple):
    outward: kernel.Links  # by home
    inward: kernel.Links  # by the place of the visit
    travellers: Array  # (link)


@lru_cache(maxsize=8)
def _network(spec: Spec) -> _Network:
    """Return the links between regions, sorted both ways. Each home's last link is to itself, for those who stay."""
    assert spec.mobility
    numbers = {label: number for number, label in enumerate(spec.regions)}
    links = []
    for home, number in numbers.items():
        links += [(number, numbers[place], count) for place, count in spec.mobility.travellers.get(home, {}).items()]
        links.append((number, number, 0))
    homes, places, travellers = (np.array(column) for column in zip(*links, strict=True))

    def links_from(near_ends: Indices, far_ends: Indices) -> kernel.Links:
        first, order = sorted_by(near_ends, len(numbers))
        return kernel.Links(first.astype(np.uint64), order, far_ends[order])

    return _Network(links_from(homes, places), links_from(places, homes), travellers.astype(float))


def _per_resident(epidemic: Epidemic, factors: list[Array]) -> Array:
    """Return `scale` over each patch's residents who may travel. Fail members in whom more than those would leave.

    `factors` has the lines (member, step, 2) of each measure on travel, which may raise it.
    """
    batch, mobility = epidemic.batch, epidemic.batch.spec.mobility
    assert mobility
    network = _network(batch.spec)
    residents = (epidemic.people.size * batch.in_groups(mobility.groups)).sum(axis=1)
    scale = batch.number(mobility.scale, "mobility.scale")
    greatest_factor = np.ones(1)
    for factor in factors:
        by_region = batch.patches.by_region(np.maximum(factor[..., MEAN].max(axis=1), 1))
        greatest_factor = greatest_factor * by_region.max(axis=1)[batch.patches.member]
    leaving = np.add.reduceat(network.travellers, network.outward.first[:-1].astype(int))[batch.patches.region]
    leaving = leaving * scale * greatest_factor
    cure = "{} people leave, which is more than the residents who may travel; check that homes are in rows, and `scale`"
    batch.require(leaving <= residents * (1 + 1e-12), Status.BAD_NUMBER, "mobility.travellers", cure, leaving)
    return scale * reciprocal(residents)


def for_kernel(epidemic: Epidemic) -> kernel.Travel:
    batch, mobility = epidemic.batch, epidemic.batch.spec.mobility
    assert mobility
    network = _network(batch.spec)
    measures = {name: measure for name, measure in epidemic.measures.items() if measure.written.travel is not None}
    factors = [over_steps(measure.effects[0].curve, batch.grid) for measure in measures.values()]
    triggered = list(epidemic.triggered)
    groups = np.flatnonzero(batch.in_groups(mobility.groups))
    regions, terms = len(batch.spec.regions), len(epidemic.course.terms)
    rows = padded(2 * terms * len(groups))

    def scratch(bundles: int, *shape: int) -> Packed:
        return zeros(bundles * width(batch.dtype), *shape, dtype=batch.dtype)

    return kernel.Travel(
        outward=network.outward,
        inward=network.inward,
        travellers=network.travellers,
        per_resident=batch.pack(_per_resident(epidemic, factors)),
        groups=groups,
        channels=epidemic.contacts.travelled,
        effects=batch.pack(stack(factors or [np.zeros((1, 1, 2))], axis=2)),
        switches=np.array([triggered.index(name) if name in triggered else -1 for name in measures], np.int64),
        is_steady=not measures and ABSENT not in epidemic.stocks and not epidemic.demography,
        factors=scratch(regions, max(len(factors), 1), 2),
        shares=scratch(len(network.travellers), 2),
        sent=scratch(regions, rows),
        people=scratch(regions, rows),
        received=scratch(rows),
        pressure=scratch(regions, terms, batch.groups, 2),
        hazard=scratch(padded(batch.groups), 2),
    )
