"""The solver's step in a fit. It is chosen, and checked, at the posterior and not at the prior."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ensemble.errors import InputError
from ensemble.fitting.likelihood.sites import Sites
from ensemble.model.accuracy.pilot import first_plan, run_pilot
from ensemble.model.accuracy.trial import Trial, difference, halved
from ensemble.model.batch import Array
from ensemble.model.grid import Plan
from ensemble.study.draws.parameters import Values

MEMBERS = 16  # draws at which the step is judged
_SCATTER = 0.05  # the sd among draws of the error in the log-likelihood. It shifts a mean by as many sds at most.
_ROUGH_TOLERANCE = 0.02  # enough to find the modes
_REFINEMENTS = 5
_DECILES_APART = 2.56  # standard deviations from a normal's 10% point to its 90% point


@dataclass(frozen=True)
class Errors:
    series: float  # as in a run
    likelihood: float  # its sd among some draws, or NaN if that cannot be found

    def are_small(self, tolerance: float, margin: float = 1.0) -> bool:
        return self.series <= margin * tolerance and self.likelihood <= margin * _SCATTER


def _values(sites: Sites, deviates: Array) -> dict[str, Values]:
    """Return the parameters' values at deviates (draw, site, number), by scenario, as the pilot takes them."""
    return {sites.target.scenario: sites.target.values(sites.flattened(deviates))}


def judged_draws(size: int) -> Array:
    """Return the positions of the few draws, evenly spread among `size`, at which the step is judged."""
    return np.linspace(0, size - 1, MEMBERS).astype(int)


def errors_at(sites: Sites, plan: Plan, deviates: Array) -> Errors:
    """Return a plan's errors at deviates (draw, site, number), against half its step and no short cut."""
    spec = sites.target.spec
    trial = Trial(spec, _values(sites, deviates), len(deviates))
    finer = halved(spec, plan.without_short_cuts())
    if not trial.is_within_limits(finer):
        return Errors(plan.error, math.nan)
    gaps = sites.log_likelihood(plan, deviates) - sites.log_likelihood(finer, deviates)
    gaps = gaps[np.isfinite(gaps).all(axis=1)]
    scatter = math.inf
    if len(gaps):
        # A trigger that switches a day apart in one draw is no error of the step, so the largest gaps are left out.
        low, high = np.quantile(gaps, [0.1, 0.9], axis=0)
        scatter = float((high - low).max()) / _DECILES_APART
    return Errors(difference(trial.solve(plan), trial.solve(finer)), scatter)


def rough_plan(sites: Sites, deviates: Array) -> Plan:
    """Return a plan for the search that suits the likeliest of some deviates, in float64 for finite differences."""
    target, spec = sites.target, sites.target.spec
    first = deviates[: 2 * MEMBERS]
    try:
        plan = first_plan(Trial(spec, _values(sites, first), len(first)))[0]
    except InputError as error:
        raise target.study.error(str(error)) from None
    logs = sites.log_likelihood(plan, deviates).sum(axis=1)
    if not np.isfinite(logs).any():
        return plan
    likeliest = deviates[np.argsort(-logs, kind="stable")[: MEMBERS // 2]]
    solver = spec.solver.model_copy(update={"tolerance": max(spec.solver.tolerance, _ROUGH_TOLERANCE)})
    output = spec.output.model_copy(update={"precision": "float64"})
    study = replace(target.study, spec=replace(spec, solver=solver, output=output))
    return run_pilot(study, _values(sites, likeliest), len(likeliest)).plan


def settled_plan(sites: Sites, deviates: Array) -> Plan:
    """Return the pilot's plan for deviates (draw, site, number), refined until the likelihood is accurate too."""
    spec = sites.target.spec
    plan = run_pilot(sites.target.study, _values(sites, deviates), len(deviates)).plan
    for _ in range(_REFINEMENTS):
        errors = errors_at(sites, plan, deviates)
        if errors.are_small(spec.solver.tolerance):
            break
        if plan.depth > 1:
            plan = replace(plan, depth=1.0, settle=min(plan.settle, 2e-6))
        elif plan.precision != "float64":
            plan = plan.without_short_cuts()
        elif not spec.solver.step and not math.isnan(errors.likelihood):
            plan = halved(spec, plan)
        else:
            break
    return plan
