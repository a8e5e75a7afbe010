"""A whole epidemic, as every scheme's kernel takes it."""

from ensemble.model.packing import demography, finding, immunity, people, transmission, triggers
from ensemble.model.parts.epidemic import ABSENT, Epidemic
from ensemble.model.parts.measures import imported_force
from ensemble.model.parts.noise import has_noise
from ensemble.model.parts.start import Start
from kernels.parts.problem import Clock, Problem

_SETTLED = 1e-7  # times the step to the fourth: a small share of the scheme's error, at which an iteration stops
_FINEST_TOLERANCE = 1e-13  # below which rounding would keep an iteration from ever stopping


def problem_of(epidemic: Epidemic, start: Start) -> Problem:
    batch, grid = epidemic.batch, epidemic.batch.grid
    tolerance = max(_SETTLED * min(grid.step, 1) ** 4, _FINEST_TOLERANCE, grid.plan.settle)
    return Problem(
        clock=Clock(grid.step, grid.steps, start.past.steps, tolerance),
        start=people.packed_start(epidemic, start),
        infectiousness=transmission.packed_infectiousness(epidemic),
        contacts=transmission.packed_contacts(epidemic),
        imports=batch.pack(imported_force(batch, epidemic.measures), grid.steps),
        doses=people.packed_doses(epidemic) if epidemic.doses else None,
        absence=people.packed_absence(epidemic) if ABSENT in epidemic.stocks else None,
        given_r=transmission.packed_given_r(epidemic) if batch.spec.disease.r_effective is not None else None,
        triggers=triggers.for_kernel(epidemic, start) if epidemic.triggered else None,
        immunity=immunity.for_kernel(epidemic, start) if epidemic.classes else None,
        demography=demography.for_kernel(epidemic) if epidemic.demography else None,
        strains=transmission.packed_strains(epidemic),
        timed=people.packed_timed(epidemic, start.past.steps) if epidemic.outcome_paths.timed else None,
        finding=finding.for_kernel(epidemic) if epidemic.ways else None,
        noise=people.packed_noise(epidemic, start) if has_noise(batch) else None,
        diverged=batch.zeros(1),
    )
