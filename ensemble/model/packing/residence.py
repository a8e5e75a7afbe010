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
    """Return each strain's fading protection p, and then their products, as `second_moment` orders them."""
    return [*shapes, *(shape * earlier for i, shape in enumerate(shapes) for earlier in shapes[: i + 1])]


def _in_cells(immune: ImmuneClass) -> _Holding:
    """Return how a class is held in cells of the time spent in it, each with a cubic at its four nodes."""
    cells = immune.cells
    protection = [cells.across_step(shape) for shape in immune.shapes]
    at_nodes, across_steps = (_moments(immune.shapes), _moments(protection)) if immune.fades else ([], [])
    sums = []
    for share in immune.shares_of_strata[0]:
        people = immune.survival * share
        sums.append([cells.sum_of(people), *(cells.sum_of(people * moment) for moment in at_nodes)])
    for target, waiting in immune.exits.items():
        outflow = cells.outflow(waiting, immune.probabilities[target])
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
        one_at_start=immune.one_at_start,
        one_entering=one_entering,
    )


def _in_phases(immune: ImmuneClass) -> _Holding:
    """Return how a class with only Erlang exits is held: in a cell for each exit, whose nodes are its phases."""
    chains = immune.chains
    nodes = _end_to_end([chain.people.nodes for chain in chains])
    entries = sum((chain.people.entries for chain in chains), np.zeros(1))
    sums = [[SumWeights(nodes, entries)]]
    if immune.written.to:
        for chain, is_its_cell in zip(chains, np.eye(len(chains)), strict=True):
            outflow = chain.outflow
            sums.append([SumWeights(outflow.nodes * is_its_cell[:, None, None], outflow.entries)])
    return _Holding(
        sums=sums,
        stay=np.zeros((len(chains), NODES, NODES)),
        move=np.zeros((len(chains), NODES, NODES)),
        enter=np.zeros((3, NODES)),
        phases=_end_to_end([chain.step for chain in chains]),
        protection=[np.zeros((1, 1, len(chains), NODES))] * len(immune.protection),
        one_at_start=immune.phases_at(immune.since),
        one_entering=immune.phases_at(_TIME_0),
    )


def for_kernel(batch: Batch, classes: list[ImmuneClass], start: Start) -> Residence:
    """Lay out every class's people by their time in it, with the cells of all the classes end to end."""
    holdings = [each.once("holding", partial(_in_phases if each.chains else _in_cells, each)) for each in classes]
    first_cell = np.cumsum([0, *(len(holding.stay) for holding in holdings)])
    sums = [moments for holding in holdings for moments in holding.sums]
    powers = max(map(len, sums))
    entry_weights = [stack([moments[p % len(moments)].entries for p in range(powers)], axis=2) for moments in sums]
    protection = [
        _end_to_end(list(by_class)) for by_class in zip(*(holding.protection for holding in holdings), strict=True)
    ]
    at_start = []
    for immune, holding in zip(classes, holdings, strict=True):
        staying, dosed = start.staying[immune.name][..., None, None], start.dosed[immune.name][..., None, None]
        at_start.append(staying * holding.one_at_start + dosed * holding.one_entering)
    return Residence(
        first_cell=first_cell,
        first_sum=np.cumsum([0, *(len(holding.sums) for holding in holdings)]),
        powers=np.array([len(holding.sums[0]) for holding in holdings], np.int64),
        stay=np.ascontiguousarray(np.concatenate([holding.stay for holding in holdings]), batch.dtype),
        move=np.ascontiguousarray(np.concatenate([holding.move for holding in holdings]), batch.dtype),
        enter=np.ascontiguousarray([holding.enter for holding in holdings], batch.dtype),
        in_phases=np.array([bool(immune.chains) for immune in classes]),
        phases=batch.pack(_end_to_end([holding.phases for holding in holdings]), batch.groups),
        weights=batch.pack(_end_to_end([weights.nodes for moments in sums for weights in moments]), batch.groups),
        entry_weights=batch.pack(stack(entry_weights, axis=1), len(sums), batch.groups),
        protection=batch.pack(stack(protection, axis=1), len(protection), batch.groups),
        start=batch.pack(_end_to_end(at_start), batch.groups),
        nodes=batch.step_scratch(batch.groups, first_cell[-1], NODES),
        spared=batch.step_scratch(len(protection)),
        sums=batch.step_scratch(len(sums), batch.groups, powers, 3),
    )
