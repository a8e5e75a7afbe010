"""Speed that costs a little accuracy: float32, shorter tails, and an iteration that stops sooner.

They are taken only where the pilot's members show that they stay within a twentieth of the tolerance.
"""

from dataclasses import replace

from ensemble.model.accuracy.trial import Trial, difference
from ensemble.model.grid import Plan
from ensemble.study.spec import Spec

_SHARE = 0.05  # of the tolerance. The members that the pilot has not seen may take as much again.
_FLOAT32_ERROR = 1e-6  # rounding alone takes about this much, so with less to spare no short cut is tried
# From the boldest down: the share of a tail that is cut (None to keep the plan's), and the plan's `settle`.
_SHORT_CUTS = ((2e-3, 5e-4), (1e-4, 3e-5), (2e-5, 1e-5), (3e-6, 3e-6), (None, 2e-6), (None, 4e-7))
_ALWAYS_TRIED = 3e-5  # a bolder `settle` is tried only under a loose tolerance


def allows_short_cuts(spec: Spec) -> bool:
    has_flows = any(outcome.flow_in is not None for outcome in spec.outcomes.values())
    return spec.solver.method == "cohort" and spec.output.precision == "float32" and not (has_flows or spec.noise)


def with_short_cuts(trial: Trial, plan: Plan) -> Plan:
    """Return the plan with the boldest short cuts that fit, and with their error added to it."""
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
