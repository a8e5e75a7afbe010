"""The infected who leave for a class of immunity, or for a stock of the removed, for the kernels."""

from typing import NamedTuple

import numpy as np

from ensemble.model.batch import Array, Batch
from ensemble.model.parts.passages import Passage
from ensemble.model.weights.profiles import Profile, side_by_side
from kernels.parts.history import AHEAD
from kernels.parts.recoveries import Recoveries
from kernels.vectors.packed import Indices


class Recovery(NamedTuple):
    """The infected of one plane who leave for one class or stock."""

    target: str
    plane: int
    density: Profile  # of the infection age at which they do, times their share


def recoveries_into(passages_by_target: dict[str, list[Passage]]) -> list[Recovery]:
    parts: dict[tuple[str, int], list[tuple[Array, Profile]]] = {}
    for target, passages in passages_by_target.items():
        for passage in passages:
            assert passage.delay is not None
            parts.setdefault((target, passage.plane), []).append((passage.share, passage.delay))
    return [Recovery(target, plane, Profile.sum(terms)) for (target, plane), terms in parts.items()]


def recoveries_for_kernel(batch: Batch, recoveries: list[Recovery], transitions: Indices) -> Recoveries:
    densities = [recovery.density for recovery in recoveries]
    count = max(len(recoveries), 1)  # no packed array is empty
    if recoveries:
        weights = batch.adopt(side_by_side(densities, by_lag=True), count, batch.groups)
    else:
        weights = batch.scratch(1, 1, 1, 3)
    return Recoveries(
        planes=np.array([recovery.plane for recovery in recoveries], np.int64),
        transitions=transitions,
        lags=np.array([density.lags for density in densities], np.int64),
        weights=weights,
        older=batch.step_scratch(count, batch.groups, 2),
        distant=batch.step_scratch(count, batch.groups, AHEAD, 2),
    )
