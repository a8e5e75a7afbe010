"""The numerical schemes behind one interface: what each needs, what it cannot do, and how it is called."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from importlib import import_module
from typing import TYPE_CHECKING

import numpy as np

from ensemble.model.bases import DEFAULT_MODES, Legendre, Stages
from ensemble.model.batch import join, stack
from ensemble.model.grid import Grid, Plan, common_divisor, spans
from ensemble.model.surfaces import mixes_time_and_age
from ensemble.model.trajectory import Trajectory
from ensemble.study import names
from ensemble.study.reading import Spec
from kernels import cohort, galerkin, hybrid, sikr
from kernels.packed import empty, zeros
from kernels.problem import Mixing, Problem, State, Triggers
from kernels.spectrum import Perron

if TYPE_CHECKING:
    from ensemble.model.solution import Solution

Arguments = tuple[Problem, Triggers, State, Mixing, Perron]
Runner = Callable[["Solution", Arguments], None]


@dataclass(frozen=True)
class Scheme:
    order: int  # in the step
    run: Runner
    trajectory: type[Trajectory] = Trajectory
    fixed_period: bool = False  # whether it keeps the profile of one infectious period, which restricts the model


def _cohort(solution: "Solution", arguments: Arguments) -> None:
    (cohort.solve_parallel if solution.parallel else cohort.solve)(*arguments)


def _stepwise(module: str) -> Runner:
    return lambda _, arguments: import_module(f"kernels.{module}").solve(*arguments)


def _sikr(solution: "Solution", arguments: Arguments) -> None:
    batch, own = solution.batch, solution.trajectory
    assert isinstance(own, Stages)
    rate = 1 / batch.grid.plan.step
    infectiousness = stack(
        [own.by_stage(own.moments(term.profile)[..., 0]) * rate for term in solution.course.terms], axis=1
    )
    own.kept.array[:, 0] = batch.pack(own.first_state()).array
    room, flows = empty(batch.size, 3, batch.groups, own.size), zeros(batch.size, batch.groups, 4)
    weights = batch.pack(infectiousness, infectiousness.shape[1], batch.groups)
    sikr.solve(*arguments, sikr.Chain(rate, weights, batch.grid.edges, own.kept, room, flows))


def _modes(solution: "Solution", own: Legendre) -> galerkin.Modes:
    batch, grid = solution.batch, solution.batch.grid
    maps = galerkin.stage_maps(own.size, own.cells * grid.step, grid.step, batch.spec.solver.boundary or "implicit")
    infectiousness = stack([own.integrals(term.profile) for term in solution.course.terms], axis=1)
    weights, stages = batch.pack(infectiousness, infectiousness.shape[1], batch.groups), len(maps[0])
    shapes = [(batch.groups, own.size), (stages, batch.groups, own.size), (batch.groups, stages)]
    return galerkin.Modes(*maps, weights, grid.edges, own.kept, *(zeros(batch.size, *shape) for shape in shapes))


def _galerkin(solution: "Solution", arguments: Arguments) -> None:
    own = solution.trajectory
    assert isinstance(own, Legendre)
    own.kept.array[:, 0] = solution.batch.pack(own.first_state()).array
    galerkin.solve(*arguments, _modes(solution, own))


def _hybrid(solution: "Solution", arguments: Arguments) -> None:
    batch, grid = solution.batch, solution.batch.grid
    basis, starts = Legendre(batch, solution.trajectory.past, False), np.arange(grid.steps) * grid.step
    rough = np.zeros((1, grid.steps), bool)
    for change in abrupt_changes(solution).T[..., None]:
        rough = rough | ((starts + grid.step > change + 1e-9) & (starts < change + grid.plan.period - 1e-9))
    handover = hybrid.Handover(batch.pack(rough.astype(float)), basis.projection, zeros(batch.size, batch.groups, 3))
    hybrid.solve(*arguments, _modes(solution, basis), handover)


def abrupt_changes(solution: "Solution") -> np.ndarray:
    """(member, change): when the profile of the infected gets a jump or a kink. Those that never do are infinite."""
    initial = solution.batch.spec.initial
    arbitrary = initial is None or bool(initial.given("density", "history"))
    times = join([*solution.transmission.breaks(), np.zeros((1, int(arbitrary)))])
    return np.where(times >= 0, times, np.inf)


SCHEMES = {
    "cohort": Scheme(4, _cohort),
    "characteristics": Scheme(2, _stepwise("characteristics")),
    "predictor-corrector": Scheme(2, _stepwise("predictor_corrector")),
    "nonstandard": Scheme(1, _stepwise("nonstandard")),
    "sikr": Scheme(1, _sikr, Stages, fixed_period=True),
    "galerkin": Scheme(4, _galerkin, Legendre, fixed_period=True),
    "hybrid": Scheme(2, _hybrid, fixed_period=True),
}


def unsupported(spec: Spec) -> str | None:
    """A feature of the study that its scheme cannot do."""
    if not SCHEMES[spec.solver.method].fixed_period:
        return None
    features = [f"a measure switched by a series (interventions.{name}.when)" for name in names.triggered(spec)]
    features += [
        f"a stage that does not mix (stages.{name}.mixes)" for name, stage in spec.stages.items() if not stage.mixes
    ]
    features += ["a disease.infectiousness that does not factor in t and tau"] * mixes_time_and_age(
        spec.disease.infectiousness
    )
    return features[0] if features else None


def grid_for(spec: Spec, plan: Plan) -> Grid:
    """The steps in time. SIkR's `step` is a width in age, and explicit Galerkin steps must be short to be stable."""
    solver, step = spec.solver, plan.step
    if solver.method == "sikr":
        base = float(common_divisor(step, *spans(spec).values()))
        step = base / math.ceil(base / min(step / 2, min(spec.output.every, 1) / 8) - 1e-9)
    elif solver.method in ("galerkin", "hybrid") and solver.boundary == "explicit" and plan.period:
        # The transport matrix is far from normal, so its eigenvalues promise too much. Steps 2.5 times this fail.
        step /= math.ceil(step * (solver.modes or DEFAULT_MODES) ** 2 / (4 * plan.period))
    return Grid(spec, plan, step)
