"""The start of a run, for the kernels."""

import numpy as np

from ensemble.model.batch import Batch, stack
from ensemble.model.parts.epidemic import Epidemic
from ensemble.model.parts.past import Lineage
from ensemble.model.parts.start import Start
from ensemble.study.sections.names import SUSCEPTIBLE
from kernels.parts import start as kernel
from kernels.vectors.packed import Packed, unpack


def _shapes(batch: Batch, lineages: list[Lineage]) -> Packed:
    if len(lineages) == 1:  # which needs no copy
        return batch.adopt(Packed(lineages[0].shape.array[:, None]), 1, batch.groups)
    shapes = [unpack(lineage.shape, lineage.members) for lineage in lineages]
    return batch.pack(stack(shapes, axis=1), len(lineages), batch.groups)


def for_kernel(epidemic: Epidemic, start: Start) -> kernel.Start:
    batch, lineages = epidemic.batch, start.past.lineages
    stocks = [start.stock(name) for name in epidemic.stocks]
    return kernel.Start(
        susceptible=batch.pack(start.stock(SUSCEPTIBLE), batch.groups),
        stocks=batch.pack(stack(stocks, axis=1), len(stocks), batch.groups),
        shape=_shapes(batch, lineages),
        size=batch.pack(
            stack([lineage.size for lineage in lineages], axis=1), len(lineages), epidemic.planes, batch.groups
        ),
        feeding=1 + max(epidemic.stratification.ongoing.infectious),
        impulses=np.arange(epidemic.stratification.ongoing_planes, epidemic.stratification.planes),
    )
