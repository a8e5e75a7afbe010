"""The steps that a run takes, and the times and ages that it reports."""

import datetime
import math
from dataclasses import dataclass, field, replace
from fractions import Fraction
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ensemble.study import catalogue, names
from ensemble.study.spec import Spec
from ensemble.study.values.fields import varies_in

LARGEST_TAIL = 1e-7  # the share of a delay that is cut off at a step of a day or more
_SMALLEST_TAIL = 1e-10  # and at the shortest steps
_LARGEST_DENOMINATOR = 20_000  # of a fraction that a decimal is taken to stand for
_USUAL_WINDOW = 30  # days, within which contacts are traced where a study does not say for certain
_SECONDS_IN_A_DAY = 86_400


@dataclass(frozen=True)
class Plan:
    """The numerical settings that a pilot chooses for every member of a run."""

    step: float
    bins: int = 1  # of infection age in the cube
    period: float = 0.0  # the infectious period, for the schemes that keep a profile of that length
    cells: int = 1  # the longest delay in the pilot, in steps
    error: float = math.nan
    depth: float = 1.0  # multiplies the share at which tails are cut; below 1, only those of the disease
    pieces: int = 1  # multiplies the number of pieces in which an expression in t or tau is integrated
    precision: str = "float64"  # of the steps. Weights are always prepared in float64.
    settle: float = 0.0  # how far a step's iteration may still move when it stops, if further than usual
    ages: tuple[tuple[int, ...], ...] = ()  # for each class of immunity, the widths in steps of its cells of age
    short_path: bool = False  # whether the classes are all in slow phases, and are taken as a linear system of those

    def without_short_cuts(self) -> "Plan":
        """Return the plan at full precision, for finite differences, which need every digit."""
        return replace(self, precision="float64", settle=0.0, depth=min(self.depth, 1.0))


def exact(value: float) -> Fraction:
    """Return the simple fraction that a number stands for: 1/3 for 0.3333333."""
    fraction = Fraction(value).limit_denominator(_LARGEST_DENOMINATOR)
    return fraction if math.isclose(fraction, value, rel_tol=1e-6) else Fraction(value)


def common_divisor(*values: float) -> Fraction:
    """Return the greatest fraction of which every value is a whole multiple."""
    fractions = [exact(value) for value in values]
    denominator = math.lcm(*(fraction.denominator for fraction in fractions))
    return Fraction(math.gcd(*(int(fraction * denominator) for fraction in fractions)), denominator)


def tau_step(spec: Spec) -> float:
    """Return the width of the cube's bins of infection age."""
    return spec.output.tau_step or spec.output.every


def spans(spec: Spec) -> dict[str, float]:
    """Return the lengths of time that must be whole numbers of steps, by the names that a message gives them."""
    lengths = {"output.every": spec.output.every, "output.tau_step": tau_step(spec), "time.days": spec.time.days}
    if spec.output.start:
        lengths["output.start"] = spec.output.start
    if names.triggered(spec):
        lengths["the daily check of `when`"] = 1.0
    for name, measure in spec.measures.items():
        if measure.when and measure.when.over:
            lengths[f"interventions.{name}.when.over"] = measure.when.over
    for name, observation in spec.observations.items():
        if catalogue.counts_events(observation.series, spec):
            lengths[f"observations.{name}.period"] = observation.period or 1.0
        if observation.weekday or varies_in("t", observation.scale):
            lengths[f"the day of observations.{name}"] = 1.0
    return lengths


def dates_of(start: datetime.date, days: NDArray[np.float64]) -> NDArray[np.datetime64]:
    return np.datetime64(start, "s") + np.rint(days * _SECONDS_IN_A_DAY).astype("timedelta64[s]")


def event_days(times: NDArray[np.float64]) -> NDArray[np.float64]:
    """Return for each time the last day that has begun before it, by which the events up to that time are dated."""
    return np.ceil(times - 1e-9) - 1


def output_times(spec: Spec) -> NDArray[np.float64]:
    """Return the times of the outputs: one every `output.every` days from `output.start`, and one on the last day."""
    every, start = exact(spec.output.every), spec.output.start or 0.0
    count = math.ceil((exact(spec.time.days) - exact(start)) / every)
    return np.append(start + np.arange(count, dtype=float) * every.numerator / every.denominator, spec.time.days)


@dataclass(frozen=True)
class Cut:
    """The rule for ending a delay: where the share `tail` of it is left, or at `max_age`."""

    tail: float
    max_age: float | None


@dataclass(frozen=True, eq=False)
class Grid:
    """A study's steps in time and cells in age under a plan. A cell is as wide as a step is long."""

    spec: Spec
    plan: Plan
    step: float  # in time; a scheme may take several for each of the plan's
    shared: dict[Any, Any] = field(default_factory=dict)  # what no draw touches, kept from one batch to the next

    def cells(self, span: float) -> int:
        """Return the number of cells that cover a span of days, which is at least 1."""
        return max(math.ceil(span / self.step - 1e-6), 1)

    @cached_property
    def tail(self) -> float:
        """The share of a delay that is cut off and moved to its last cell, chosen to stay below the scheme's error."""
        if self.spec.solver.method != "cohort":
            return LARGEST_TAIL
        return max(LARGEST_TAIL * min(self.step, 1) ** 4, _SMALLEST_TAIL)

    @cached_property
    def outcome_cut(self) -> Cut:
        return Cut(self.tail * max(self.plan.depth, 1), self.spec.solver.max_age)

    @cached_property
    def disease_cut(self) -> Cut:
        """The cut of the disease's delays, which may be deeper than that of the outcomes.

        An epidemic that falls a long way and comes back does so from the far tail of its infectiousness.
        """
        return Cut(self.tail * self.plan.depth, self.plan.period or self.spec.solver.max_age)

    @cached_property
    def steps(self) -> int:
        return round(self.spec.time.days / self.step)

    @cached_property
    def traced_cells(self) -> int:
        """Roughly how many past steps' infections are traced in each step, which is 0 in a study without tracing."""
        windows = [measure.trace.window for measure in self.spec.interventions.values() if measure.trace]
        days = max((window if isinstance(window, float) else _USUAL_WINDOW for window in windows), default=0)
        return min(self.cells(days), self.plan.cells) if windows else 0

    @property
    def work(self) -> float:
        """The cost of one member, as steps times lags times groups times regions, and times any steps traced."""
        patches = len(self.spec.population.size) * (len(self.spec.regions) or 1)
        return self.steps * self.plan.cells * patches * (1 + self.traced_cells)

    @cached_property
    def step_times(self) -> NDArray[np.float64]:
        """The times (step + 1) of the steps' edges, with no rounding to put a whole day just before itself."""
        return np.round(np.arange(self.steps + 1) * self.step, 11)

    @cached_property
    def times(self) -> NDArray[np.float64]:
        return output_times(self.spec)

    @cached_property
    def edges(self) -> NDArray[np.int64]:
        """The number of steps before each output time."""
        return np.rint(self.times / self.step).astype(np.int64)
