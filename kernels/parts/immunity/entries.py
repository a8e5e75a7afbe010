"""Who enters a class: the sum of all the flows that lead there."""

from kernels.parts.immunity.arrays import Classes
from kernels.parts.linear import line_in, no_line, plus, store
from kernels.vectors.jit import inline
from kernels.vectors.packed import Packed


@inline
def add_up_entries(classes: Classes, flows: Packed, k: int, entries: Packed) -> None:
    """Set entries (group, 2) to E in (6): the sum of the flows into class k."""
    first, last = classes.first_inflow[k], classes.first_inflow[k + 1]
    for g in range(entries.shape[0]):
        store(entries[g], line_in(flows[first, g]) if first < last else no_line(entries))
    for transition in range(first + 1, last):
        flow = flows[transition]
        for g in range(entries.shape[0]):
            store(entries[g], plus(line_in(entries[g]), line_in(flow[g])))
