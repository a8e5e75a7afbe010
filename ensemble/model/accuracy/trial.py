"""A few members, solved under one plan after another so that the results can be compared."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from itertools import chain
from typing import Any, TypeVar

import numpy as np

from ensemble import limits
from ensemble.errors import InputError
from ensemble.model.batch import Array, Batch
from ensemble.model.grid import Grid, Plan
from ensemble.model.parts.epidemic import Epidemic, epidemic_of
from ensemble.model.parts.immunity.cells import widths_for
from ensemble.model.parts.immunity.classes import all_in_slow_phases, class_names, curves_to_follow
from ensemble.model.solving import schemes
from ensemble.model.solving.results import Members, Results, Statuses
from ensemble.model.solving.simulate import attempt, member_bytes, simulate
from ensemble.status import Status
from ensemble.study import catalogue, names
from ensemble.study.draws.parameters import Values
from ensemble.study.spec import Spec

T = TypeVar("T")
MOST_WORK = 2e10  # steps times lags times groups times members, that one comparison may take
_REMEMBERED = 4  # solutions
_FEWEST_COSTED = 4  # members: fewer take as long, as they share a vector register
_STILL_INFECTED = 0.01  # the share who are not yet removed at `Survey.removed`
_NEGLIGIBLE = 1e-9  # of the peak of the infected: a series that stays below this is compared on that scale


@dataclass(frozen=True)
class Survey:
    """The lengths of the delays, over all of a trial's members."""

    cells: int  # the longest, in steps
    infectious: float  # the last age that the disease needs
    removed: float  # the age by which 99% are removed


@dataclass(frozen=True)
class Trial:
    """A few members of each scenario, with their latest solutions."""

    spec: Spec
    values: dict[str, Values]  # by scenario
    size: int
    _solved: dict[Any, list[Results]] = field(default_factory=dict)

    def with_solver(self, **keys: Any) -> "Trial":
        """Return the same members under a study with these keys of [solver] changed."""
        return Trial(replace(self.spec, solver=self.spec.solver.model_copy(update=keys)), self.values, self.size)

    def grid(self, plan: Plan) -> Grid:
        return schemes.grid_for(self.spec, plan)

    def solve(self, plan: Plan, series: tuple[str, ...] | None = None) -> list[Results]:
        """Return each scenario's results, with these series or else all that count people or switch a measure."""
        key = (replace(plan, error=0.0, bins=1, cells=1), series)  # those three do not change a solution
        if key not in self._solved:
            solutions = self._simulate(plan, series)
            if len(self._solved) >= _REMEMBERED:
                oldest = next(iter(self._solved))
                del self._solved[oldest]
            self._solved[key] = solutions
        return self._solved[key]

    def _simulate(self, plan: Plan, series: tuple[str, ...] | None) -> list[Results]:
        wanted = series or [*catalogue.group_series(self.spec), *catalogue.switches(self.spec)]
        pooled = is_large(self.spec)
        dtype = "float32" if pooled else "float64"
        solutions = []
        for scenario, values in self.values.items():
            results = simulate(self.grid(plan), scenario, values, self.size, wanted, dtype, pooled)
            self._refuse_if_hopeless(scenario, results)
            solutions.append(results)
        return solutions

    def epidemics(self, grid: Grid) -> list[Epidemic]:
        """Return each scenario's epidemic, built and not solved, for the members that allow it."""
        return self._built(grid, lambda batch, _: epidemic_of(batch))

    def _built(self, grid: Grid, build: Callable[[Batch, Members], T]) -> list[T]:
        """Return what `build` makes of each scenario's batch, without the members that fail in it."""
        built = []
        for scenario, values in self.values.items():
            statuses = Statuses(np.zeros(self.size, np.int8))
            built.append(attempt(grid, scenario, values, np.arange(self.size), build, statuses))
            self._refuse_if_hopeless(scenario, statuses)
        return [epidemic for epidemic in built if epidemic is not None]

    def survey(self, plan: Plan) -> Survey:
        """Measure the delays at the plan's step, whatever steps in time its scheme takes."""
        epidemics = self.epidemics(Grid(self.spec, plan, plan.step))
        courses = [course for epidemic in epidemics for course in epidemic.stratification.courses]
        profiles = [course.removal for course in courses]
        profiles += [term.profile for course in courses for term in course.terms]
        survivals = [1 - np.cumsum(course.removal.array()[..., 0], axis=2) for course in courses]
        cells_until_removed = max((survival > _STILL_INFECTED).sum(axis=2).max() for survival in survivals) + 1
        return Survey(
            cells=max(epidemic.cells for epidemic in epidemics),
            infectious=max(profile.cells for profile in profiles) * plan.step,
            removed=float(cells_until_removed) * plan.step,
        )

    def with_class_cells(self, plan: Plan) -> Plan:
        """Return the plan with cells of age that suit each class of immunity, and `short_path` if all allow it."""
        classes = class_names(self.spec)
        if not classes:
            return plan

        def curves_by_class(batch: Batch, _: Members) -> list[list[tuple[Array, float]]]:
            return [curves_to_follow(batch, name) for name in classes]

        ages = []
        with np.errstate(all="ignore"):
            for by_scenario in zip(*self._built(self.grid(plan), curves_by_class), strict=True):
                ages.append(widths_for(list(chain.from_iterable(by_scenario)), plan.step))
            is_slow = self._built(self.grid(plan), lambda batch, _: all_in_slow_phases(batch))
        return replace(plan, ages=tuple(ages), short_path=all(is_slow) and not self.spec.noise)

    def work(self, plan: Plan) -> float:
        """Return the cost of solving the trial, as steps times lags times groups times members."""
        return self.grid(plan).work * max(self.size, _FEWEST_COSTED) * len(self.values)

    def is_within_limits(self, plan: Plan) -> bool:
        """Return whether the plan is within the limits on memory and steps. A comparison may take twice the steps."""
        grid = self.grid(plan)
        return (
            member_bytes(grid) <= limits.WORKING_BYTES
            and plan.cells <= limits.AGE_CELLS // 2
            and grid.steps <= 2 * limits.STEPS
        )

    def _refuse_if_hopeless(self, scenario: str, statuses: Statuses) -> None:
        """Refuse the study if every member fails for a reason that no shorter step would mend."""
        if np.all((statuses.status > Status.SOLVED) & (statuses.status < Status.NO_CONVERGENCE)):
            citation = f" (in scenario {scenario})" if self.spec.scenario(scenario).parameters else ""
            raise InputError(statuses.messages[0] + citation)


def is_large(spec: Spec) -> bool:
    """Return whether there are so many regions that series are compared over all groups, to save memory."""
    return len(spec.regions) * len(spec.population.size) > limits.GROUPS


def error_ratio(spec: Spec) -> int:
    """Return the factor by which halving the step divides the error of the study's scheme."""
    if spec.demography or names.finders(spec):  # ageing may be split from a step, and being found may be sharp
        return 4
    return int(2 ** schemes.SCHEMES[spec.solver.method].order)


def halved(spec: Spec, plan: Plan) -> Plan:
    """Return the plan with half the step, and with each cell of age cut in two."""
    time_step = schemes.grid_for(spec, plan).step
    # An explicit Galerkin step may have been divided already. SIkR's is a width in age.
    step = (plan.step if spec.solver.method == "sikr" else time_step) / 2
    longest_delay = plan.cells * time_step
    cells = math.ceil(longest_delay / schemes.grid_for(spec, replace(plan, step=step)).step)
    ages = tuple(tuple(width for width in widths for _ in range(2)) for widths in plan.ages)
    return replace(plan, step=step, cells=cells, ages=ages)


def _comparable_times(coarse: Results, fine: Results) -> Array:
    """Return (patch, time): whether no trigger has yet switched differently in the two solutions.

    A series that sits on a trigger's threshold can switch a day later at any step, which is no error of the scheme.
    """
    spec = fine.spec
    comparable = np.ones(fine.by_patch("infected").shape[:2], bool)
    for name in catalogue.switches(spec):
        if name in fine.arrays:
            agrees = coarse.by_patch(name) == fine.by_patch(name)
            comparable[:, 1:] &= np.logical_and.accumulate(agrees[:, :-1], axis=1)
    if not spec.joins_regions:
        return comparable
    regions = len(spec.regions)
    in_every_region = comparable.reshape(len(fine.status), regions, -1).all(axis=1)
    return np.repeat(in_every_region, regions, axis=0)


def differences(coarse: Results, fine: Results) -> Array:
    """Return each member's largest difference in any series, over that series' largest value, or 0 if either fails."""
    comparable = _comparable_times(coarse, fine)[..., None]
    least_scale = _NEGLIGIBLE * fine.by_patch("infected").max(axis=(1, 2)).astype(float) + 1e-300
    worst = np.zeros(len(comparable))
    for name in fine.counted:
        estimate = coarse.by_patch(name) * comparable
        reference = fine.by_patch(name) * comparable
        scale = np.maximum(abs(reference).max(axis=(1, 2)), least_scale)
        worst = np.maximum(worst, abs(estimate - reference).max(axis=(1, 2)) / scale)
    solved = (coarse.status == Status.SOLVED) & (fine.status == Status.SOLVED)
    return np.where(solved, worst.reshape(len(solved), -1).max(axis=1), 0.0)


def difference(coarse: list[Results], fine: list[Results]) -> float:
    """Return the largest of `differences` in any scenario, or infinity if a step fails or no member is solved."""
    worst = 0.0
    for estimate, reference in zip(coarse, fine, strict=True):
        compared = (estimate.status == Status.SOLVED) & (reference.status == Status.SOLVED)
        if max(estimate.status.max(), reference.status.max()) >= Status.NO_CONVERGENCE or not compared.any():
            return math.inf
        worst = max(worst, float(differences(estimate, reference).max()))
    return worst
