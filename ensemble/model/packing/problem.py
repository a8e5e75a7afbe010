"""A whole epidemic, as every scheme's kernel takes it."""

from ensemble.model.packing import (
    absence,
    contacts,
    demography,
    doses,
    given_r,
    immunity,
    infectiousness,
    noise,
    start,
    strains,
    timed,
    triggers,
)
from ensemble.model.parts.epidemic import ABSENT, Epidemic
from ensemble.model.parts.measures import imported_force
from ensemble.model.parts.noise import has_noise
from ensemble.model.parts.start import Start
from kernels.parts.problem import Clock, Problem

_SETTLED = 1e-7  # times the step to the fourth: a small share of the scheme's error, at which an iteration stops
_ROUNDING = 1e-13


def problem_of(epidemic: Epidemic, begun: Start) -> Problem:
    batch, grid = epidemic.batch, epidemic.batch.grid
    tolerance = max(_SETTLED * min(grid.step, 1) ** 4, _ROUNDING, grid.plan.settle)
    return Problem(
        clock=Clock(grid.step, grid.steps, begun.past.steps, tolerance),
        start=start.for_kernel(epidemic, begun),
        infectiousness=infectiousness.for_kernel(epidemic),
        contacts=contacts.for_kernel(epidemic),
        imports=batch.pack(imported_force(batch, epidemic.measures), grid.steps),
        doses=doses.for_kernel(epidemic) if epidemic.doses else None,
        absence=absence.for_kernel(epidemic) if ABSENT in epidemic.stocks else None,
        given_r=given_r.for_kernel(epidemic) if batch.spec.disease.r_effective is not None else None,
        triggers=triggers.for_kernel(epidemic, begun) if epidemic.triggered else None,
        immunity=immunity.for_kernel(epidemic, begun) if epidemic.classes else None,
        demography=demography.for_kernel(epidemic) if epidemic.demography else None,
        strains=strains.for_kernel(epidemic),
        timed=timed.for_kernel(epidemic, begun.past.steps) if epidemic.outcome_paths.timed else None,
        noise=noise.for_kernel(epidemic) if has_noise(batch) else None,
        diverged=batch.zeros(1),
    )
