"""Where a jump in transmission meets a sharp delay, which is the one error that halving the step does not show.

Infections are a line across each step. If they jump inside a step, and a fixed delay cuts that same step at an output
time, the line puts some of them on the wrong side of the cut. That error is of first order, only a few members have
it, and its size is known.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ensemble.model.batch import Array
from ensemble.model.patches import patches_for
from ensemble.study import names
from ensemble.study.draws.parameters import Values, evaluate
from ensemble.study.sections.disease import Disease, Strain
from ensemble.study.spec import Spec
from ensemble.study.values.context import Points
from ensemble.study.values.delays import AnyDelay, Distribution
from ensemble.study.values.expressions import Value
from ensemble.study.values.fields import Curve

_NARROW = 0.25  # days: a delay or a ramp that is no wider than this acts as if it were sharp
_MOST = 64  # of jumps, and of ages, that are followed
_NEGLIGIBLE_SHARE = 1e-8  # a misplaced share below this comes only from rounding
_TRIED_STEPS = (1, 1 / 4, 1 / 16, 1 / 64)  # in search of the members with the worst crossings
_MOST_UNCERTAIN = 2  # jumps whose time differs by member, for each of which the pilot gets one more member


@dataclass(frozen=True)
class SharpAge:
    """An infection age at which nearly everyone passes at once, as a mean and an sd for each member."""

    mean: Array
    sd: Array

    def then(self, other: "SharpAge") -> "SharpAge":
        """Return the age at which another delay ends, if it starts at this age."""
        return SharpAge(self.mean + other.mean, np.hypot(self.sd, other.sd))


@dataclass(frozen=True)
class Crossings:
    """The jumps and the sharp ages of one scenario's members.

    Each array has an entry for every region of every member, or a single one that they all share.
    """

    jumps: list[Array]  # the times of those that may fall inside a step
    ages: list[SharpAge]
    every: float
    days: float
    regions: int

    @classmethod
    def of(cls, spec: Spec, scenario: str, values: Values) -> "Crossings":
        if spec.regions:
            members = max(map(len, values.values()), default=1)
            values = patches_for(members, len(spec.regions), lanes=1).by_patch(values)
        with np.errstate(all="ignore"):
            jumps = [evaluate(time, values) for time in _jumps(spec, scenario, values)]
            ages = [age for age in _sharp_ages(spec, values) if np.any(age.sd < _NARROW)]
            steps_divide_a_day = not (spec.output.every % 1 or spec.solver.step)
            if steps_divide_a_day:  # so a jump on a whole day is at the edge of a step
                jumps = [times for times in jumps if np.any(times % 1)]
        return cls(jumps[:_MOST], ages[:_MOST], spec.output.every, spec.time.days, len(spec.regions) or 1)

    def misplaced(self, step: float, widest: float | None = None) -> Array:
        """Return each patch's worst error from a jump in transmission and a sharp delay that cut the same step.

        The error is the infections put on the wrong side of the delay, as a share of the jump's effect between outputs.
        It counts the ages whose sd is below `widest`, by default a quarter of the step.
        """
        worst = np.zeros(1)
        for time in self.jumps:
            steps_before = np.floor(time / step + 1e-9)
            jump = np.maximum(time / step - steps_before, 0)  # as a fraction of its step, as `cut` is
            for age in self.ages:
                matters = (age.sd <= (widest or step / 4)) & (time > 0) & (time + age.mean < self.days + step)
                for nearest in (np.floor, np.ceil):
                    output = np.minimum(nearest((time + age.mean) / self.every) * self.every, self.days)
                    cut = np.clip((output - age.mean) / step - steps_before, 0, 1)
                    # The integrals up to the cut of a jump from 0 to 1, and of the line that stands for it.
                    of_jump = np.maximum(cut - jump, 0)
                    of_line = (1 - jump) * cut * (1 - 3 * jump * (1 - cut))
                    worst = np.fmax(worst, matters * abs(of_jump - of_line) * step / self.every)
        return np.where(worst > _NEGLIGIBLE_SHARE, worst, 0)

    def worst_members(self) -> set[int]:
        """Return the members with the worst crossing at each of several steps, or with a jump well inside any step."""
        patches = set()
        for step in _TRIED_STEPS:
            errors = self.misplaced(step, _NARROW)
            if len(errors) > 1 and errors.any():
                patches.add(int(errors.argmax()))
        uncertain = [times for times in self.jumps if len(times) > 1]
        for times in uncertain[:_MOST_UNCERTAIN]:
            # However often a day is halved, a third of it stays a third from the nearest edge.
            from_a_third = np.nan_to_num(abs(times % 1 - 1 / 3), nan=1)
            patches.add(int(from_a_third.argmin()))
        return {patch // self.regions for patch in patches}

    def certain_spans(self) -> list[list[float]]:
        """Return the list of sharp ages and that of the jumps' times, leaving out a list that members do not share.

        A step that divides all of either list has no crossings.
        """
        lists = [[age.mean for age in self.ages], self.jumps]
        return [[float(span[0]) for span in spans] for spans in lists if all(len(span) == 1 for span in spans)]


def _jumps_in(curve: Curve | None) -> list[Value]:
    """Return the times at which a curve jumps: every point if it holds its values, or else those given twice."""
    if not isinstance(curve, Points):
        return []
    times = [time for time, _ in curve.points]
    return times if curve.hold else [time for time, following in pairwise(times) if time == following]


def _jumps(spec: Spec, scenario: str, values: Values) -> Iterator[Value]:
    """Yield the times at which transmission may jump in a scenario."""
    yield from _jumps_in(spec.disease.modulation)
    yield from _jumps_in(spec.disease.r_effective)
    for name in spec.scenario(scenario).interventions:
        measure = spec.measures[name]
        if np.any(evaluate(measure.ramp or 0.0, values) < _NARROW):
            yield from (time for spell in measure.spells() for time in spell if time is not None)
        for curve in measure.curves():
            yield from _jumps_in(curve)
            if measure.effect == "coverage" and isinstance(curve, Points) and curve.points[0][1] != 0:
                yield curve.points[0][0]


def _ages_of(delay: AnyDelay | None, values: Values) -> list[SharpAge]:
    """Return a delay's mean and sd in each distinct group, if it is a distribution that is sharp in some member."""
    if not isinstance(delay, Distribution):
        return []
    ages = [
        SharpAge(*delay.form.moments({key: evaluate(value, values) for key, value in numbers.items()}))
        for numbers in delay.numbers_of_distinct_groups()
    ]
    return [age for age in ages if np.any(age.sd < _NARROW)]


def _chained(first: list[SharpAge], second: list[SharpAge]) -> list[SharpAge]:
    """Return the ages at which any of the `first` delays and then any of the `second` end, up to a limit."""
    return [a.then(b) for a in first for b in second][:_MOST]


def _sharp_ages(spec: Spec, values: Values) -> Iterator[SharpAge]:
    """Yield the ages at which a chain of sharp delays ends, in the disease, its outcomes and its stages."""
    at_infection = SharpAge(np.zeros(1), np.zeros(1))
    timings: list[Disease | Strain] = [spec.disease, *spec.strains.values()]
    for timing in timings:
        yield from _ages_of(timing.generation_interval, values)
        yield from _ages_of(timing.removal, values)

    entries: dict[str | None, list[SharpAge]] = {None: [at_infection]}
    for name in names.outcome_order(spec):
        outcome = spec.outcomes[name]
        entries[name] = _chained(entries[outcome.follows], _ages_of(outcome.enter, values))
        yield from entries[name]
        yield from _ages_of(outcome.leave, values)
        yield from _chained(entries[name], _ages_of(outcome.stay, values))

    stages = names.stage_order(spec)
    paces = [evaluate(strain.pace, values) for strain in spec.strains.values() if strain.pace is not None]
    arrivals = {name: [at_infection] if name == stages[0] else [] for name in stages}
    for name in stages:
        for target, transition in spec.stages[name].to.items():
            leaving = _chained(arrivals[name], _ages_of(transition.after, values))
            yield from leaving
            yield from (SharpAge(age.mean / pace, age.sd / pace) for age in leaving for pace in paces)
            arrivals.setdefault(target, []).extend(leaving)
