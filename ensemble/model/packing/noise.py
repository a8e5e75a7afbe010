"""The `[noise]` section, for the kernels."""

import numpy as np

from ensemble.errors import InputError
from ensemble.model.parts.epidemic import Epidemic
from ensemble.model.parts.noise import dispersion_of
from ensemble.study.draws.designs import KEY
from kernels.parts import noise as kernel
from kernels.parts.history import AHEAD


def for_kernel(epidemic: Epidemic) -> kernel.Noise:
    batch = epidemic.batch
    dispersion = dispersion_of(batch)
    shape = len(epidemic.stratification.strata), batch.groups
    if shape[0] + epidemic.strains > kernel.MOST_STRATA:
        cause = (
            f"the classes, their risks in tau and the strains make {shape[0]:,} kinds of infection, too many to draw"
        )
        raise InputError(f"noise: {cause}; give fewer of the risks as curves")
    # Classes go on waning when nobody is infected, so with them no step is slept through.
    reach = batch.grid.steps + 1 if epidemic.classes else epidemic.cells + 3 * AHEAD
    return kernel.Noise(
        key=batch.pack(batch.values[KEY]),
        dispersion=batch.pack(np.ones(1) if dispersion is None else dispersion),
        is_dispersed=dispersion is not None,
        plane=epidemic.stratification.ongoing.infectious[0],
        reach=reach,
        expected=batch.step_scratch(*shape, 2),
        drawn=batch.step_scratch(*shape, 2),
        infectious=batch.step_scratch(*shape, 2),
        people=batch.step_scratch(*shape),
        chance=batch.step_scratch(*shape),
        tilt=batch.step_scratch(*shape),
        in_turn=batch.step_scratch(1),
        last_step=batch.step_scratch(1),
    )
