"""Solve a few members, the extremes among them, to check a study and to choose its step and the size of its cube."""

import math
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from ensemble import limits
from ensemble.errors import InputError
from ensemble.model import schemes
from ensemble.model.bases import DEFAULT_MODES
from ensemble.model.batch import Batch
from ensemble.model.grid import Grid, Plan, common_divisor, exact, output_times, spans, tau_step
from ensemble.model.simulate import Members, Results, attempt, member_bytes, simulate
from ensemble.model.solution import Solution
from ensemble.status import Status
from ensemble.study import names
from ensemble.study.designs import Sampler, Values
from ensemble.study.reading import Spec
from ensemble.study.study import Study
from kernels.lanes import WIDTH

_SEARCHED = 4096  # members among which the extremes are sought
_WORK = 2e10  # the most steps times lags times groups times members that the search for a step may try
_HALVINGS = 12


@dataclass(frozen=True)
class Pilot:
    plan: Plan
    warnings: list[str]
    values: dict[str, Values]  # by scenario


@dataclass(frozen=True)
class _Survey:
    cells: int
    infectious: float  # the last age that the disease needs
    removed: float  # the age by which 99% are removed
    warnings: list[str]


def pilot_draws(sampler: Sampler) -> tuple[Values, int]:
    """The medians, the first members, and each parameter's lowest and highest."""
    if not sampler.uncertain:
        return {}, 1
    draws = sampler.draws(0, sampler.members if sampler.design.method == "table" else min(sampler.members, _SEARCHED))
    extremes = {int(find(column)) for column in draws.values() for find in (np.argmin, np.argmax)}
    chosen = sorted(extremes | set(range(min(sampler.members, 7))))
    return {name: np.r_[sampler.medians[name], column[chosen]] for name, column in draws.items()}, 1 + len(chosen)


@lru_cache(maxsize=8)
def pilot_of(study: Study) -> Pilot:
    draws, size = pilot_draws(study._sampler)
    return run_pilot(study, {name: study._sampler.complete(draws, name) for name in study.scenarios}, size)


def run_pilot(study: Study, values: dict[str, Values], size: int) -> Pilot:
    try:
        return _Search(study._spec, values, size).run()
    except InputError as error:
        raise study._error(str(error)) from None


class _Search:
    def __init__(self, spec: Spec, values: dict[str, Values], size: int) -> None:
        self.spec, self.values, self.size, self.scheme = spec, values, size, schemes.SCHEMES[spec.solver.method]

    def run(self) -> Pilot:
        spec, solver = self.spec, self.spec.solver
        if feature := schemes.unsupported(spec):
            raise InputError(f'solver.method: {solver.method} cannot do {feature}; use method = "cohort"')
        plan = Plan(self._first_step())
        self._check_size(Grid(spec, plan, plan.step))
        survey = self._survey(Grid(spec, plan, plan.step))
        bins = math.ceil((spec.output.tau_max or survey.removed) / tau_step(spec) - 1e-9)
        period = (
            math.ceil((solver.max_age or survey.infectious) / plan.step - 1e-9) * plan.step * self.scheme.fixed_period
        )
        plan = self._at(replace(plan, bins=max(bins, 1), period=period, cells=survey.cells), plan.step, plan.step)
        self._check_size(schemes.grid_for(spec, plan))
        plan = self._converge(plan)
        warnings = self._survey(schemes.grid_for(spec, plan)).warnings if solver.method != "cohort" else []
        if not plan.error <= solver.tolerance:
            warnings.append(self._shortfall(plan))
        return Pilot(plan, warnings, self.values)

    def _shortfall(self, plan: Plan) -> str:
        solver = self.spec.solver
        estimate = "could not be estimated" if math.isnan(plan.error) else f"is about {plan.error:.1e}"
        cure = "give a smaller step" if solver.step else "a smaller step would be slow; raise tolerance, or give step"
        if solver.method in ("galerkin", "hybrid"):
            cure = "give more modes, a shorter max_age or a smaller step"
        return f"solver: the error at a step of {plan.step:g} {estimate}, and tolerance is {solver.tolerance:g}; {cure}"

    def _first_step(self) -> float:
        step = self.spec.solver.step
        if step is None:
            base = common_divisor(*spans(self.spec).values())
            return float(base / math.ceil(base))
        for key, span in spans(self.spec).items():
            if self.spec.solver.method != "sikr" and exact(span) % exact(step):
                raise InputError(
                    f"solver.step: {key} is {span:g}, not a whole number of steps of {step:g}; change either"
                )
        return float(exact(step))

    def _check_size(self, grid: Grid) -> None:
        spec, cure = self.spec, "raise solver.step and output.every, and let them divide time.days"
        try:
            limits.within(spec.time.days / grid.step, limits.STEPS, "steps", cure)
            limits.within(WIDTH * member_bytes(grid), 2 * limits.MEMBER_BYTES, "bytes of working memory", cure)
        except InputError as error:
            raise InputError(f"solver.step: {error}") from None
        if spec.output.cube:
            cube = 8 * len(output_times(spec)) * len(spec.population.size) * grid.plan.bins
            limits.within(
                cube, limits.MEMBER_BYTES, "bytes in one member's output.cube", "raise tau_step, or lower tau_max"
            )

    def _at(self, plan: Plan, old: float, step: float) -> Plan:
        """The plan at another step, with its longest delay counted in the scheme's steps of time."""
        return replace(
            plan,
            step=step,
            cells=math.ceil(plan.cells * old / schemes.grid_for(self.spec, replace(plan, step=step)).step),
        )

    def _refuse_if_hopeless(self, scenario: str, results: Results) -> None:
        if np.all((results.status > Status.SOLVED) & (results.status < Status.NO_CONVERGENCE)):
            raise InputError(
                results.messages[0] + (f" (in scenario {scenario})" if self.spec.scenarios[scenario].parameters else "")
            )

    def _survey(self, grid: Grid) -> _Survey:
        def look(batch: Batch, _: Members) -> _Survey:
            solution = Solution(batch)
            course = solution.course
            left = 1 - np.cumsum(course.removal.array()[..., 0], axis=2)
            infectious = max(course.removal.cells, *(term.profile.cells for term in course.terms)) * grid.step
            return _Survey(
                solution.cells, infectious, float((left > 0.01).sum(axis=2).max() + 1) * grid.step, _advice(solution)
            )

        found = []
        for scenario, values in self.values.items():
            results = Results({}, np.zeros(self.size, np.int8))
            found.append(attempt(grid, scenario, values, np.arange(self.size), look, results))
            self._refuse_if_hopeless(scenario, results)
        cells, infectious, removed, warnings = zip(*(vars(survey).values() for survey in found if survey), strict=True)
        return _Survey(
            max(cells), max(infectious), max(removed), list(dict.fromkeys(text for texts in warnings for text in texts))
        )

    def _solve(self, plan: Plan) -> list[Results]:
        series = [name for name in names.all_series(self.spec) if name != "r_effective"]
        grid, found = schemes.grid_for(self.spec, plan), []
        for scenario, values in self.values.items():
            found.append(simulate(grid, scenario, values, self.size, series))
            self._refuse_if_hopeless(scenario, found[-1])
        return found

    def _refined(self, plan: Plan, step: float) -> Plan:
        return self._at(plan, schemes.grid_for(self.spec, plan).step, step)

    def _affordable(self, plan: Plan, any_work: bool) -> bool:
        grid = schemes.grid_for(self.spec, plan)
        work = grid.steps * plan.cells * len(self.spec.population.size) * max(self.size, WIDTH) * len(self.values)
        fits = WIDTH * member_bytes(grid) <= 2 * limits.MEMBER_BYTES and plan.cells <= limits.AGE_CELLS // 2
        return (
            fits
            and grid.steps <= 2 * limits.STEPS
            and (any_work or work <= _WORK / (1 if self.spec.solver.method == "cohort" else 20))
        )

    def _converge(self, plan: Plan) -> Plan:
        """Halve the step until the difference from the next one meets the tolerance, or the work grows too great."""
        solver, gain, coarse = self.spec.solver, 2**self.scheme.order, self._solve(plan)
        for halving in range(_HALVINGS):
            # An explicit Galerkin step may have been divided already. SIkR's is a width in age.
            taken = plan.step if solver.method == "sikr" else schemes.grid_for(self.spec, plan).step
            finer = self._refined(plan, taken / 2)
            if not self._affordable(finer, any_work=halving == 0):
                break
            fine = self._solve(finer)
            error = _difference(coarse, fine) * gain / (gain - 1)
            if solver.step or error <= solver.tolerance:
                plan = replace(plan, error=error)
                break
            plan, coarse = replace(finer, error=error / gain), fine
        if solver.method in ("galerkin", "hybrid"):  # a shorter step does not mend what too few modes miss
            richer = solver.model_copy(update={"modes": (solver.modes or DEFAULT_MODES) + 8})
            more = _Search(replace(self.spec, solver=richer), self.values, self.size)._solve(plan)
            plan = replace(plan, error=plan.error + _difference(coarse, more))
        return plan if math.isfinite(plan.error) else replace(plan, error=math.nan)


def _difference(coarse: list[Results], fine: list[Results]) -> float:
    """The largest difference in any series of any member, over that series' largest value."""
    worst = 0.0
    for a, b in zip(coarse, fine, strict=True):
        solved = (a.status == Status.SOLVED) & (b.status == Status.SOLVED)
        if max(a.status.max(), b.status.max()) >= Status.NO_CONVERGENCE or not solved.any():
            return math.inf
        # A series that sits on a trigger's level can switch a day later at any step, which is no error of the
        # scheme. So each member is compared only up to the first such difference.
        alike = np.ones(a.arrays["infected"][solved].shape[:2], bool)
        for name in (name for name in a.arrays if a.arrays[name].ndim == 2 and name != "summary"):
            alike[:, 1:] &= np.logical_and.accumulate((a.arrays[name] == b.arrays[name])[solved, :-1], axis=1)
        floor = 1e-9 * b.arrays["infected"][solved].max(axis=(1, 2)) + 1e-300
        for name in (name for name in a.arrays if a.arrays[name].ndim == 3):
            x, y = (each.arrays[name][solved] * alike[..., None] for each in (a, b))
            worst = max(worst, (abs(x - y).max(axis=(1, 2)) / np.maximum(abs(y).max(axis=(1, 2)), floor)).max())
    return float(worst)


def _advice(solution: Solution) -> list[str]:
    """The warnings that the papers give about their schemes."""
    method, grid, found = solution.batch.spec.solver.method, solution.batch.grid, []
    if method in ("predictor-corrector", "hybrid"):
        mass = solution.course.infectiousness.array()[..., 0].sum(axis=1)
        interval = (mass * (np.arange(mass.shape[1]) + 0.5)).sum(axis=1) / mass.sum(axis=1) * grid.step
        r = solution.start.level_at_start * solution.start.radius(solution.start.uninfected)
        if np.any(grid.step * (r - 1) >= interval):
            limit = np.min(interval / np.maximum(r - 1, 1e-9))
            found.append(f"solver.step: the predictor-corrector is stable only below a step of about {limit:.2g}")
    if method == "galerkin" and np.any(schemes.abrupt_changes(solution) < grid.spec.time.days):
        found.append(
            'solver.method: galerkin is inaccurate after a jump, a kink or an arbitrary start; "hybrid" is not'
        )
    return found
