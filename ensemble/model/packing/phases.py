"""What only the short path through the classes of immunity needs, for the kernels."""

import numpy as np
from numpy.typing import NDArray

from ensemble.model.batch import stack
from ensemble.model.parts.epidemic import Epidemic
from ensemble.model.parts.start import Start
from kernels.parts.immunity import phases as kernel
from kernels.parts.immunity.arrays import Doses
from kernels.parts.linear import EDGE, MEAN
from kernels.vectors.packed import Indices


def chains(epidemic: Epidemic, start: Start, exits: Indices) -> kernel.Chains:
    """Return every class's chains of phases. `exits` are the transitions of those that lead anywhere, in order."""
    batch, classes = epidemic.batch, epidemic.classes
    every = [chain for immune in classes for chain in immune.chains]
    transitions = np.full(len(every), kernel.NOWHERE)
    transitions[[bool(immune.written.to) for immune in classes for _ in immune.chains]] = exits
    people = []
    for immune in classes:
        one_at_start = immune.phases_at(immune.since)
        for number, chain in enumerate(immune.chains):
            by_phase = [start.staying[immune.name] * one_at_start[:, :, number, phase] for phase in range(chain.phases)]
            by_phase[0] = by_phase[0] + start.dosed[immune.name] * chain.share
            people += by_phase
    return kernel.Chains(
        first_chain=np.cumsum([0, *(len(immune.chains) for immune in classes)]),
        first_phase=np.cumsum([0, *(chain.phases for chain in every)]),
        transitions=transitions,
        shares=batch.pack(stack([chain.share for chain in every], axis=1), len(every), batch.groups),
        rates=batch.pack(stack([chain.rate for chain in every], axis=1), len(every), batch.groups),
        start=batch.pack(stack(people, axis=1), len(people), batch.groups),
    )


def is_dosed(doses: Doses) -> NDArray[np.bool_]:
    """Return (class, step): whether any member of the batch has doses out of that class in that step."""
    undosed = doses.undosed.array
    bundles = undosed if undosed.strides[0] else undosed[:1]  # one bundle may stand for all
    by_row = ((bundles[:, :, :, EDGE] != 1) | (bundles[:, :, :, MEAN] != 1)).any(axis=(0, 3))
    return by_row[doses.undosed_rows].any(axis=1)


def scratch(epidemic: Epidemic, transitions: int) -> kernel.PhaseScratch:
    new, groups = epidemic.batch.step_scratch, epidemic.batch.groups
    phases = sum(chain.phases for immune in epidemic.classes for chain in immune.chains)
    return kernel.PhaseScratch(
        hazard=new(epidemic.strains, groups, 2),
        flows=new(max(transitions, 1), groups, 2),
        at_risk=new(len(epidemic.stratification.courses), groups, 2),
        doses=new(2),
        at_start=new(phases, groups),
        at_end=new(phases, groups),
        entered=new(len(epidemic.classes), groups),
        younger=new(phases, 2),
        exposed=new(groups, 2),
        infected=new(len(epidemic.stratification.strata), groups, 2),
        entries=new(groups, 2),
        loss=new(groups, 2),
        people=new(groups, 2),
        dosed=new(groups, 2),
    )
