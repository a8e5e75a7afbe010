"""The people of each class of immunity by their time in it, for the kernels."""

from functools import partial
from typing import NamedTuple

import numpy as np

from ensemble.model.batch import Array, Batch, stack
from ensemble.model.parts.immunity.cells import SumWeights
from ensemble.model.parts.immunity.classes import ImmuneClass
from ensemble.model.parts.start import Start
from kernels.parts.immunity.residence import NODES, Residence

_TIME_0 = np.zeros((1, 1))


class _Holding(NamedTuple):
    """How one class's people are held. The fields are those of `Residence`, for its cells alone."""

    sums: list[list[SumWeights]]  # for each distinct share of its strata and then each of its exits, by moment
    stay: Array
    move: Array
    enter: Array
    phases: Array
    protection: list[Array]  # by strain
    one_at_start: Array  # the nodes of one person who is there at time 0
    one_entering: Array  # the nodes of one who enters then


def _end_to_end(arrays: list[Array]) -> Array:
    """Join (member, group, n, ...) along n."""
    leading = np.broadcast_shapes(*(array.shape[:2] for array in arrays))
    return np.concatenate([np.broadcast_to(array, (*leading, *array.shape[2:])) for array in arrays], axis=2)


def _moments(shapes: list[Array]) -> list[Array]:
    """Return each strain's p, and then their products, in the order of `first_moment` and `second_moment`."""
    return [*shapes, *(shape * earlier for i, shape in enumerate(shapes) for earlier in shapes[: i + 1])]


def _in_cells(held: ImmuneClass) -> _Holding:
    cells = held.cells
    protection = [cells.across_step(shape) for shape in held.shapes]
    at_nodes, across_steps = (_moments(held.shapes), _moments(protection)) if held.fades else ([], [])
    sums = []
    for share in held.shares_of_strata[0]:
        people = held.survival * share
        sums.append([cells.sum_of(people), *(cells.sum_of(people * moment) for moment in at_nodes)])
    for target, waiting in held.exits.items():
        outflow = cells.outflow(waiting, held.probabilities[target])
        weighted = [
            SumWeights(outflow.nodes * moment[..., None, :], outflow.entries * moment[:, :, :1, :1])
            for moment in across_steps
        ]
        sums.append([outflow, *weighted])
    step = cells.whole_step
    one_entering = cells.masses_at(_TIME_0)
    return _Holding(
        sums=sums,
        stay=step.stay - np.eye(NODES),
        move=step.move,
        enter=np.array([*step.enter.T, one_entering[0, 0, 0]]),
        phases=np.zeros((1, 1, *step.stay.shape)),
        protection=protection,
        one_at_start=held.one_at_start,
        one_entering=one_entering,
    )


def _in_phases(held: ImmuneClass) -> _Holding:
    chains = held.chains
    nodes = _end_to_end([chain.people.nodes for chain in chains])
    entries = sum((chain.people.entries for chain in chains), np.zeros(1))
    sums = [[SumWeights(nodes, entries)]]
    if held.written.to:
        for chain, is_its_cell in zip(chains, np.eye(len(chains)), strict=True):
            outflow = chain.outflow
            sums.append([SumWeights(outflow.nodes * is_its_cell[:, None, None], outflow.entries)])
    return _Holding(
        sums=sums,
        stay=np.zeros((len(chains), NODES, NODES)),
        move=np.zeros((len(chains), NODES, NODES)),
        enter=np.zeros((3, NODES)),
        phases=_end_to_end([chain.step for chain in chains]),
        protection=[np.zeros((1, 1, len(chains), NODES))] * len(held.protection),
        one_at_start=held.phases_at(held.since),
        one_entering=held.phases_at(_TIME_0),
    )


def for_kernel(batch: Batch, classes: list[ImmuneClass], start: Start) -> Residence:
    holdings = [held.once("holding", partial(_in_phases if held.chains else _in_cells, held)) for held in classes]
    first_cell = np.cumsum([0, *(len(holding.stay) for holding in holdings)])
    sums = [by_power for holding in holdings for by_power in holding.sums]
    powers = max(map(len, sums))
    entry_weights = [stack([by_power[p % len(by_power)].entries for p in range(powers)], axis=2) for by_power in sums]
    protection = [
        _end_to_end(list(by_class)) for by_class in zip(*(holding.protection for holding in holdings), strict=True)
    ]
    at_start = []
    for held, holding in zip(classes, holdings, strict=True):
        staying, dosed = start.staying[held.name][..., None, None], start.dosed[held.name][..., None, None]
        at_start.append(staying * holding.one_at_start + dosed * holding.one_entering)
    return Residence(
        first_cell=first_cell,
        first_sum=np.cumsum([0, *(len(holding.sums) for holding in holdings)]),
        powers=np.array([len(holding.sums[0]) for holding in holdings], np.int64),
        stay=np.ascontiguousarray(np.concatenate([holding.stay for holding in holdings]), batch.dtype),
        move=np.ascontiguousarray(np.concatenate([holding.move for holding in holdings]), batch.dtype),
        enter=np.ascontiguousarray([holding.enter for holding in holdings], batch.dtype),
        in_phases=np.array([bool(held.chains) for held in classes]),
        phases=batch.pack(_end_to_end([holding.phases for holding in holdings]), batch.groups),
        weights=batch.pack(_end_to_end([weights.nodes for by_power in sums for weights in by_power]), batch.groups),
        entry_weights=batch.pack(stack(entry_weights, axis=1), len(sums), batch.groups),
        protection=batch.pack(stack(protection, axis=1), len(protection), batch.groups),
        start=batch.pack(_end_to_end(at_start), batch.groups),
        nodes=batch.step_scratch(batch.groups, first_cell[-1], NODES),
        spared=batch.step_scratch(len(protection)),
        sums=batch.step_scratch(len(sums), batch.groups, powers, 3),
    )
