"""The errors that are not the step's: quadrature, the cut tails of the delays, and `max_age`.

Each is measured with the cohort scheme, against the same step with that one cut relaxed.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from ensemble.errors import InputError
from ensemble.model.accuracy.trial import MOST_WORK, Trial, difference, is_large
from ensemble.model.batch import Array
from ensemble.model.grid import Plan
from ensemble.model.solving.results import Results
from ensemble.status import Status
from ensemble.study import catalogue, names
from ensemble.study.roles import OF_THE_EPIDEMIC
from ensemble.study.spec import Spec
from ensemble.study.values.walking import names_in

_SHARE = 0.1  # of the tolerance, that quadrature and tails may each take
_PIECES = (1, 4, 16, 64, 256)
_REFERENCE_PIECES = 64  # the fewest that count as very many
_DEEPER = 1e-4  # the factor by which each try lowers the share of a tail that is cut
_DEEPEST = 1e-20
_NO_CHANGE = 1e-6  # a difference below this shows that deeper tails have changed nothing
_FALLEN = 1e-4  # of their peak: infections that fall this far and come back depend on the tails
WARNINGS = {
    "max_age": "solver.max_age: cutting the delays there changes the results by about {:.1e}; raise it, or remove it",
    "tails": "solver: the delays' far tails change the results by about {:.1e}; add imports, so that they matter less",
    "quadrature": "solver: an expression is too narrow to integrate, with an error of {:.1e}; give it as points",
}


@dataclass(frozen=True)
class Cuts:
    """The cuts that a pilot has settled on, and the error that each leaves."""

    plan: Plan  # with its depth and pieces settled
    errors: dict[str, float]  # by cause
    stays_dead: bool  # whether an epidemic ends only because even the deepest tail does


def settle(trial: Trial, plan: Plan) -> Cuts:
    """Choose the pieces of quadrature and the depth of the tails, and measure their errors and that of `max_age`."""
    if trial.spec.solver.method != "cohort":
        trial = trial.with_solver(method="cohort", modes=None, boundary=None)
    plan, quadrature = _pieces(trial, plan)
    plan, tails, stays_dead = _depth(trial, plan)
    errors = {"quadrature": quadrature, "tails": tails, "max_age": _max_age_error(trial, plan)}
    # A comparison fails where the first step does not converge. The audit compares again, at the final step.
    return Cuts(plan, {cause: error if math.isfinite(error) else 0.0 for cause, error in errors.items()}, stays_dead)


def _has_expressions(spec: Spec) -> bool:
    """Return whether any curve of the model is an expression in t or tau."""
    return not names_in(spec.sections_of(*OF_THE_EPIDEMIC)).isdisjoint(("t", "tau"))


def _pieces(trial: Trial, plan: Plan) -> tuple[Plan, float]:
    """Return the plan with the fewest pieces of quadrature that agree with very many, and its error.

    To compare with only the next number of pieces would not do, as a narrow peak can hide from both.
    """
    candidates = (replace(plan, pieces=pieces) for pieces in _PIECES)
    plans = [candidate for candidate in candidates if trial.is_within_limits(candidate)]
    if is_large(trial.spec):
        plans = plans[:2]
    if not _has_expressions(trial.spec) or len(plans) < 2:
        return plan, 0.0
    for i, coarse in enumerate(plans[:-1]):
        reference = next((finer for finer in plans[i + 1 :] if finer.pieces >= _REFERENCE_PIECES), plans[-1])
        error = difference(trial.solve(coarse), trial.solve(reference))
        if error <= _SHARE * trial.spec.solver.tolerance or math.isinf(error):
            break
    return coarse, error


def _r_may_rise(spec: Spec) -> bool:
    """Return whether the study has anything that could raise R as time passes."""
    changes_transmission = spec.interventions or spec.disease.r_effective or spec.disease.modulation != 1
    return bool(names.needs_classes(spec) or changes_transmission or _has_expressions(spec))


def _may_come_back(trial: Trial, plan: Plan) -> tuple[bool, bool]:
    """Return whether any strain's infections are very low while its R is above 1, and whether any such end at 0."""
    if trial.spec.noise or not _r_may_rise(trial.spec):  # with noise, so low an epidemic would have died out
        return False, False
    endings = [f"_of_{strain}" for strain in trial.spec.strains] or [""]

    def by_strain(solutions: list[Results], series: str) -> Array:
        return np.concatenate([results.by_patch(series + ending) for results in solutions for ending in endings])

    infections = by_strain(trial.solve(plan), "infections").sum(axis=2)
    has_fallen = infections < _FALLEN * np.maximum.accumulate(infections, axis=1)
    if not has_fallen.any():
        return False, False
    r = by_strain(trial.solve(plan, tuple(catalogue.reproduction_numbers(trial.spec))), "r_effective")
    may_come_back = (has_fallen & (r > 1)).any(axis=1)
    stays_dead = may_come_back & (infections[:, -1] == 0)
    return bool(may_come_back.any()), bool(stays_dead.any())


def _depth(trial: Trial, plan: Plan) -> tuple[Plan, float, bool]:
    """Follow the tails further out, until an epidemic that comes back no longer depends on where they end.

    Return that plan, its error, and whether some epidemic stays dead even so.
    """
    shallow = plan
    error = 0.0
    while True:
        may_come_back, stays_dead = _may_come_back(trial, plan)
        if not may_come_back or plan.depth < 10 * _DEEPEST:
            break
        deeper = _deepened(trial, plan)
        if deeper is None:
            break
        error = difference(trial.solve(plan), trial.solve(deeper))
        depends_on_tails = _SHARE * trial.spec.solver.tolerance < error < math.inf
        if not (stays_dead or depends_on_tails):
            break
        plan = deeper
    if stays_dead and plan is not shallow and difference(trial.solve(shallow), trial.solve(plan)) < _NO_CHANGE:
        plan = shallow  # the deeper tails would only cost time
    return plan, error, stays_dead


def _deepened(trial: Trial, plan: Plan) -> Plan | None:
    """Return the plan with deeper tails, or None if they would be too long or too slow."""
    deeper = replace(plan, depth=plan.depth * _DEEPER)
    try:
        deeper = replace(deeper, cells=trial.survey(deeper).cells)
    except InputError:
        return None
    return deeper if _is_affordable(trial, deeper) else None


def _is_affordable(trial: Trial, plan: Plan) -> bool:
    return trial.is_within_limits(plan) and trial.work(plan) <= MOST_WORK


def _max_age_error(trial: Trial, plan: Plan) -> float:
    """Return the difference that `max_age` makes, against no cut or else a later one.

    It is 0 if no later cut can be solved: a curve that is valid only up to `max_age` ends there by design.
    """
    max_age = trial.spec.solver.max_age
    if not max_age:
        return 0.0
    for later in (None, 4 * max_age, 2 * max_age):
        uncut = trial.with_solver(max_age=later)
        try:
            longer = replace(plan, cells=uncut.survey(plan).cells)
            if _is_affordable(uncut, longer):
                cut, whole = trial.solve(plan), uncut.solve(longer)
                if all(map(_loses_no_member, cut, whole)):
                    return difference(cut, whole)
        except InputError:
            continue
    return 0.0


def _loses_no_member(cut: Results, whole: Results) -> bool:
    """Return whether every member that is solved with `max_age`, in `cut`, is also solved in `whole`."""
    return bool(np.all(whole.status[cut.status == Status.SOLVED] == Status.SOLVED))
