"""The step of a fit. It is chosen, and checked, where the walkers are and not at the prior."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ensemble.errors import InputError
from ensemble.fitting.target import Target
from ensemble.model.accuracy.pilot import first_plan, run_pilot
from ensemble.model.accuracy.trial import Trial, difference, halved
from ensemble.model.batch import Array
from ensemble.model.grid import Plan

MEMBERS = 16
_SCATTER = 0.05  # the sd among draws of the error in the log-likelihood. It shifts a mean by as many sds at most.


@dataclass(frozen=True)
class Errors:
    series: float  # as in a run
    likelihood: float  # its sd among some draws, or NaN if that cannot be found

    def are_small(self, target: Target, margin: float = 1.0) -> bool:
        return self.series <= margin * target.spec.solver.tolerance and self.likelihood <= margin * _SCATTER


def errors_at(target: Target, plan: Plan, scores: Array) -> Errors:
    """Against half the step, with no short cut."""
    trial, finer = (
        Trial(target.spec, {target.scenario: target.values(scores)}, len(scores)),
        halved(target.spec, plan.without_short_cuts()),
    )
    if not trial.fits(finer):
        return Errors(plan.error, math.nan)
    gaps = np.subtract(*(target.log_likelihood(own, scores)[0] for own in (plan, finer)))
    gaps = gaps[np.isfinite(gaps)]
    # A trigger that switches a day apart in one draw is no error of the step, so the largest gaps are left out.
    scatter = np.subtract(*np.quantile(gaps, [0.9, 0.1])) / 2.56 if len(gaps) else math.inf
    return Errors(difference(trial.solve(plan), trial.solve(finer)), float(scatter))


def for_search(target: Target) -> Plan:
    """Rough, and for the likeliest of some draws from the priors. It is in float64, for finite differences."""
    scores = np.random.default_rng(0).standard_normal((256, target.size)) * np.where(target.is_step, 0.3, 1.0)
    try:
        plan = first_plan(Trial(target.spec, {target.scenario: target.values(scores[:32])}, 32))[0]
    except InputError as error:
        raise target.study.error(str(error)) from None
    if not np.isfinite(logs := target.log_likelihood(plan, scores)[0]).any():
        return plan
    scores = scores[np.argsort(-logs, kind="stable")[:8]]
    solver = target.spec.solver.model_copy(update={"tolerance": max(target.spec.solver.tolerance, 0.02)})
    output = target.spec.output.model_copy(update={"precision": "float64"})
    study = replace(target.study, spec=replace(target.spec, solver=solver, output=output))
    return run_pilot(study, {target.scenario: target.values(scores)}, len(scores)).plan


def settled(target: Target, scores: Array) -> Plan:
    """The pilot's plan for these points, made finer until the likelihood is right too."""
    plan = run_pilot(target.study, {target.scenario: target.values(scores)}, len(scores)).plan
    for _ in range(5):
        if (errors := errors_at(target, plan, scores)).are_small(target):
            break
        if plan.depth > 1:
            plan = replace(plan, depth=1.0, settle=min(plan.settle, 2e-6))
        elif plan.precision != "float64":
            plan = plan.without_short_cuts()
        elif not target.spec.solver.step and not math.isnan(errors.likelihood):
            plan = halved(target.spec, plan)
        else:
            break
    return plan
