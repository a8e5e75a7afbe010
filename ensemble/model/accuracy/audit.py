"""After a run, solve a spread of its members again more finely. The pilot saw only members that it chose."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ensemble.model.accuracy.trial import Trial, differences, error_ratio, halved, is_large
from ensemble.model.batch import Array
from ensemble.model.grid import Plan
from ensemble.model.solving import schemes
from ensemble.model.solving.simulate import simulate
from ensemble.study import catalogue, names
from ensemble.study.draws.designs import Sampler, without_noise
from ensemble.study.spec import Spec

_BUDGET = 0.03  # of the run's cost
# Of auditing a member, in solves: itself again, and twice the steps with over twice the lags and no short cuts.
_COSTS = {"float64": 7, "float32": 16}
_MOST_WORK = 4e9  # the driver audits alone, so it stops at a few seconds however large the cluster was
_MOST_MEMBERS = 1024  # in a scenario
_MOST_SWEPT = 32  # scenarios of a sweep
_FEWEST_MEMBERS = 4  # fewer would take as long
_TRIFLING = 2e6  # work that is small beside starting the program


@dataclass(frozen=True)
class Audit:
    """The worst error among the runs that were solved again, and the run that has it."""

    runs: int  # how many were solved again
    error: float  # the worst
    scenario: str
    member: int

    def warning(self, spec: Spec) -> str | None:
        """Return a warning if the worst error is above the study's tolerance."""
        if self.error <= spec.solver.tolerance:
            return None
        return (
            f"solver: of {self.runs:,} runs solved again more finely, member {self.member} in {self.scenario} has an "
            f"error of {self.error:.1e}, and tolerance is {spec.solver.tolerance:g}; give a smaller step"
        )


def _affordable(spec: Spec, plan: Plan, members: int, scenarios: int) -> int:
    """Return how many members of each scenario the audit can afford to solve again."""
    work = schemes.grid_for(spec, plan).work * scenarios * (1 + len(names.compartments(spec)))
    cost = _COSTS[plan.precision]
    within_budget = _BUDGET * members * len(spec.combinations) / scenarios / cost
    within_time = max(_MOST_WORK / cost / work, _FEWEST_MEMBERS)
    count = int(min(within_budget, within_time, _MOST_MEMBERS, members))
    if count >= _FEWEST_MEMBERS:
        return count
    return min(members, _FEWEST_MEMBERS) if work < _TRIFLING else 0


def _chosen_scenarios(spec: Spec) -> dict[int, str]:
    """Return the scenarios to audit, by index: all that are not swept, and some from all over a sweep."""
    labels = list(spec.combinations)
    scattered = np.random.default_rng(1).permutation(len(labels))[:_MOST_SWEPT]
    return {index: label for index, label in enumerate(labels) if label in spec.scenarios or index in scattered}


def _chosen_members(metrics: Array, members: int, count: int) -> list[int]:
    """Choose `count` of the `members`: up to half for extreme metrics (member, metric), and the rest at random."""
    solved = np.flatnonzero(np.isfinite(metrics).all(axis=1))
    extremes = []
    if len(solved):
        for metric in metrics[solved].T:
            extremes += [int(solved[metric.argmax()]), int(solved[metric.argmin()])]
    extremes = list(dict.fromkeys(extremes))[: count // 2]
    scattered = np.random.default_rng(0).choice(members, count, replace=False).tolist()
    return sorted(list(dict.fromkeys([*extremes, *scattered]))[:count])


def audit(spec: Spec, sampler: Sampler, plan: Plan, metrics_of: Callable[[int], Array]) -> Audit | None:
    """Solve some of a run's members again at half the step, and return the worst. A run too small to audit gives None.

    `metrics_of` takes a scenario's index, and returns the metrics (member, metric) of its first members.
    """
    scenarios = _chosen_scenarios(spec)
    count = _affordable(spec, plan, sampler.members, len(scenarios))
    finer = replace(halved(spec, plan.without_short_cuts()), pieces=2 * plan.pieces)
    if not (count and sampler.uncertain and Trial(spec, values={}, size=0).is_within_limits(finer)):
        return None

    # Compare what the store keeps: its series by group, or else every series behind its metrics, over all groups.
    kept = [name for name in catalogue.kept_series(spec) if name in catalogue.group_series(spec)]
    switches = [f"{name}_active" for name in names.triggered(spec)]
    series = list(dict.fromkeys(["infected", *(kept or catalogue.metric_series(spec)), *switches]))
    pooled = not kept or is_large(spec)

    ratio = error_ratio(spec)
    runs = count * len(scenarios)
    by_scenario = []
    for index, scenario in scenarios.items():
        members = _chosen_members(metrics_of(index)[:, : len(catalogue.built_in_metrics(spec))], sampler.members, count)
        values = sampler.complete(without_noise(sampler.draws_of(np.array(members))), scenario)
        coarse = simulate(schemes.grid_for(spec, plan), scenario, values, count, series, pooled=pooled)
        fine = simulate(schemes.grid_for(spec, finer), scenario, values, count, series, pooled=pooled)
        errors = differences(coarse, fine) * ratio / (ratio - 1)
        by_scenario.append(Audit(runs, float(errors.max()), scenario, members[errors.argmax()]))
    return max(by_scenario, key=lambda worst: worst.error)
