"""Choose the step, by halving it until the error is small enough, and then the short cuts that the error allows.

Short cuts are speed that costs a little accuracy: float32, shorter tails, and an iteration that stops sooner.
They are taken only where the pilot's members show that they stay within a twentieth of the tolerance.
"""

import math
from dataclasses import replace

import numpy as np

from ensemble.errors import InputError
from ensemble.model.accuracy.crossings import Crossings
from ensemble.model.accuracy.trial import MOST_WORK, Trial, difference, error_ratio, halved
from ensemble.model.grid import Plan, common_divisor, exact, spans
from ensemble.model.solving.discretisations import DEFAULT_MODES
from ensemble.model.solving.results import Results
from ensemble.model.solving.schemes import WITH_MODES
from ensemble.study import names
from ensemble.study.spec import Spec

_MOST_HALVINGS = 12
_FINEST_ALIGNED = 1 / 50  # the shortest step that is worth taking to make fixed delays whole numbers of steps
_PUBLISHED_SLOWDOWN = 20  # the published schemes are slower for the same work, so they are allowed this much less
_EXTRA_MODES = 8  # with which a Galerkin solution is repeated, to see what its modes miss
_SHARE = 0.05  # of the tolerance. The members that the pilot has not seen may take as much again.
_FLOAT32_ERROR = 1e-6  # rounding alone takes about this much, so with less to spare no short cut is tried
# From the boldest down: the share of a tail that is cut (None to keep the plan's), and the plan's `settle`.
_SHORT_CUTS = ((2e-3, 5e-4), (1e-4, 3e-5), (2e-5, 1e-5), (3e-6, 3e-6), (None, 2e-6), (None, 4e-7))
_ALWAYS_TRIED = 3e-5  # a bolder `settle` is tried only under a loose tolerance


def _step_dividing(*lengths: float) -> float:
    """Return the longest step, up to a day, of which every length is a whole number."""
    divisor = common_divisor(*lengths)
    return float(divisor / math.ceil(divisor))


def _misplaced(crossings: list[Crossings], step: float) -> float:
    """Return the largest error from a jump and a sharp delay that cut one step, in any member of any scenario."""
    return max(float(scenario.misplaced(step).max()) for scenario in crossings)


def first_step(spec: Spec, crossings: list[Crossings]) -> float:
    """Return the study's step if it gives one. Otherwise return the longest, or a shorter one that avoids crossings."""
    lengths = spans(spec)
    if spec.solver.step is not None:
        if spec.solver.method != "sikr":  # whose step is a width in age
            _check_divides(spec.solver.step, lengths)
        return float(exact(spec.solver.step))
    longest = _step_dividing(*lengths.values())
    if _misplaced(crossings, longest) <= spec.solver.tolerance:
        return longest
    aligned = [_step_dividing(*lengths.values(), *more) for scenario in crossings for more in scenario.certain_spans()]
    return max(
        (step for step in aligned if step >= _FINEST_ALIGNED and not _misplaced(crossings, step)), default=longest
    )


def _check_divides(step: float, lengths: dict[str, float]) -> None:
    for key, length in lengths.items():
        if exact(length) % exact(step):
            raise InputError(
                f"solver.step: {key} is {length:g}, not a whole number of steps of {step:g}; change either"
            )


def at_longest_step(spec: Spec, plan: Plan) -> Plan:
    """Return the plan at the longest step in time that the study allows."""
    step = _step_dividing(*spans(spec).values())
    return replace(plan, step=step, cells=math.ceil(plan.cells * plan.step / step))


def _largest_jump(solved: list[Results]) -> float:
    """Return the largest change in infections across an output time, as a share of their peak."""
    counts = np.nan_to_num(np.concatenate([results.by_patch("infections")[:, 1:] for results in solved]))
    if counts.shape[1] <= 2:  # too few outputs to tell
        return 1.0
    changes = abs(counts[:, 2:] - counts[:, :-2]).max(axis=(1, 2))
    peaks = counts.max(axis=(1, 2))
    return float((changes / (peaks + 1e-300)).max())


def converge(trial: Trial, plan: Plan, crossings: list[Crossings], allowed: float) -> Plan:
    """Halve the step until its error is `allowed` or the work grows too great, and return that plan with its error.

    A step that the study gives is only measured. The error is NaN if it could not be estimated.
    """
    spec = trial.spec
    solver = spec.solver
    ratio = error_ratio(spec)
    most_work = MOST_WORK if solver.method == "cohort" else MOST_WORK / _PUBLISHED_SLOWDOWN
    for halving in range(_MOST_HALVINGS):
        finer = halved(spec, plan)
        if not trial.is_within_limits(finer) or (halving > 0 and trial.work(finer) > most_work):
            break
        richardson_error = difference(trial.solve(plan), trial.solve(finer)) * ratio / (ratio - 1)
        crossing_error = _misplaced(crossings, trial.grid(finer).step)
        if crossing_error:
            crossing_error *= _largest_jump(trial.solve(finer))
        if solver.step or richardson_error + crossing_error <= allowed:
            plan = replace(plan, error=richardson_error + crossing_error)
            break
        plan = replace(finer, error=richardson_error / ratio + crossing_error)
    if solver.method in WITH_MODES:  # a shorter step does not mend what too few modes miss
        richer = trial.with_solver(modes=(solver.modes or DEFAULT_MODES) + _EXTRA_MODES)
        plan = replace(plan, error=plan.error + difference(trial.solve(plan), richer.solve(plan)))
    return plan if math.isfinite(plan.error) else replace(plan, error=math.nan)


def shortfall_warning(spec: Spec, step: float, error: float) -> str:
    """Return the warning for a step whose error is above the tolerance."""
    solver = spec.solver
    estimate = "could not be estimated" if math.isnan(error) else f"is about {error:.1e}"
    if solver.method in WITH_MODES:
        cure = "give more modes, a shorter max_age or a smaller step"
    elif solver.step:
        cure = "give a smaller step"
    else:
        cure = "a smaller step would be slow; raise tolerance, or give step"
    return f"solver: the error at a step of {step:g} {estimate}, and tolerance is {solver.tolerance:g}; {cure}"


def allows_short_cuts(spec: Spec) -> bool:
    """Return whether the study may be solved in float32, with shorter tails and an iteration that stops sooner."""
    has_flows = bool(names.of_flow_outcomes(spec))
    return spec.solver.method == "cohort" and spec.output.precision == "float32" and not (has_flows or spec.noise)


def with_short_cuts(trial: Trial, plan: Plan) -> Plan:
    """Return the plan in float32, with the shortest tails and iterations that the tolerance allows, if any do.

    The error of those short cuts is added to the plan's.
    """
    tolerance = trial.spec.solver.tolerance
    allowed = min(_SHARE * tolerance, tolerance - plan.error)
    if trial.size < 2 or not allows_short_cuts(trial.spec) or not allowed > _FLOAT32_ERROR:
        return plan
    needs_deep_tails = plan.depth != 1
    for tail, settle in _SHORT_CUTS:
        if (tail and needs_deep_tails) or settle > max(allowed, _ALWAYS_TRIED):
            continue
        depth = max(tail / trial.grid(plan).tail, 1.0) if tail else plan.depth
        quick = replace(plan, precision="float32", settle=settle, depth=depth)
        rough, careful = trial.solve(quick), trial.solve(plan)
        if any((a.status != b.status).any() for a, b in zip(rough, careful, strict=True)):
            continue
        error = difference(rough, careful)
        if error <= allowed:
            return replace(quick, error=plan.error + error)
    return plan
