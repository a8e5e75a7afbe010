"""The numerical schemes: where each one's kernel is, what it needs, and what it cannot do."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from importlib import import_module
from typing import Any

from ensemble.errors import listed
from ensemble.model.grid import Grid, Plan, common_divisor, spans
from ensemble.model.parts.epidemic import Epidemic
from ensemble.model.solving import published
from ensemble.model.solving.discretisations import DEFAULT_MODES, AgeDiscretisation, Legendre, StageChain
from ensemble.model.weights.surfaces import mixes_time_and_age
from ensemble.study import names
from ensemble.study.spec import Spec
from ensemble.study.values.fields import varies_in
from ensemble.study.values.group_curves import curves_in


@dataclass(frozen=True)
class Scheme:
    """A numerical method: its kernel, its order, and what that kernel needs besides the problem."""

    module: str  # in `kernels`, with a kernel called `solve`
    order: int  # in the step
    extra_arrays: Callable[[Epidemic, AgeDiscretisation | None], Any] | None = None  # its kernel's fourth argument
    discretisation: type[AgeDiscretisation] | None = None  # from which the infected are read, if not from cohorts
    fixed_period: bool = False  # whether it keeps the profile of one infectious period, which restricts the model

    @property
    def kernel(self) -> Callable[..., None]:
        return import_module(f"kernels.{self.module}").solve


SCHEMES = {
    "cohort": Scheme("cohort.solve", 4),
    "characteristics": Scheme("published.characteristics", 2),
    "predictor-corrector": Scheme("published.predictor_corrector", 2),
    "nonstandard": Scheme("published.nonstandard", 1),
    "sikr": Scheme("published.sikr", 1, published.chain, StageChain, fixed_period=True),
    "galerkin": Scheme("published.galerkin", 4, published.modes, Legendre, fixed_period=True),
    "hybrid": Scheme("published.hybrid", 2, published.handover, fixed_period=True),
}
WITH_MODES = ("galerkin", "hybrid")  # the schemes that expand the infected in Legendre polynomials
_SIKR_STEPS_PER_STAGE = 2  # the fewest, so that Runge-Kutta's error is small beside that of the stages
_SIKR_STEPS_PER_OUTPUT = 8  # likewise, in a day or between outputs that are closer
# An explicit Galerkin step is at most this many times period / modes^2. The transport matrix is far from normal, so its
# eigenvalues promise too much: steps 2.5 times as long fail.
_STABLE_STEP = 4


def _needing_cohort_scheme(spec: Spec) -> list[str]:
    """Return the study's features that need the cohort scheme."""
    timed = [
        name
        for name, outcome in spec.outcomes.items()
        if any(varies_in("t", curve) for curve in curves_in(outcome.probability))
    ]
    features = {
        "output.start": spec.output.start and SCHEMES[spec.solver.method].extra_arrays,
        **{f"interventions.{name}.{spec.interventions[name].effect}": True for name in names.finders(spec)},
        "initial.cases": spec.initial and spec.initial.cases is not None,
        f"a probability that changes with time (outcomes.{listed(timed, 1)}.probability)": timed,
        "[observations]": spec.observations and SCHEMES[spec.solver.method].discretisation,
    }
    return [*spec.extensions(), *(feature for feature, is_used in features.items() if is_used)]


def _beyond_fixed_period(spec: Spec) -> list[str]:
    """Return the study's features that no scheme with a fixed infectious period has."""
    features = [f"a measure switched by a series (interventions.{name}.when)" for name in names.triggered(spec)]
    for name, stage in spec.stages.items():
        if not stage.mixes:
            features.append(f"a stage that does not mix (stages.{name}.mixes)")
    if mixes_time_and_age(spec.disease.infectiousness):
        features.append("a disease.infectiousness that does not factor in t and tau")
    return features


def unsupported(spec: Spec) -> str | None:
    """Name the features of the study that its scheme cannot do, if there are any."""
    if spec.solver.method == "cohort":
        return None
    features = _needing_cohort_scheme(spec)
    if SCHEMES[spec.solver.method].fixed_period:
        features += _beyond_fixed_period(spec)
    return listed(features, 4) if features else None


@lru_cache(maxsize=32)
def grid_for(spec: Spec, plan: Plan) -> Grid:
    """Return the grid on which the study's scheme follows a plan.

    Its step in time is the plan's, with two exceptions. SIkR's `step` is a width in age, and explicit Galerkin steps
    must be short to be stable.
    """
    solver = spec.solver
    step = plan.step
    if solver.method == "sikr":
        divisor = float(common_divisor(step, *spans(spec).values()))
        longest = min(step / _SIKR_STEPS_PER_STAGE, min(spec.output.every, 1) / _SIKR_STEPS_PER_OUTPUT)
        step = divisor / math.ceil(divisor / longest - 1e-9)
    elif solver.method in WITH_MODES and solver.boundary == "explicit" and plan.period:
        step /= math.ceil(step * (solver.modes or DEFAULT_MODES) ** 2 / (_STABLE_STEP * plan.period))
    return Grid(spec, plan, step)
