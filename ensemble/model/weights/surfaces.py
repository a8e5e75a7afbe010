"""Curves in both time and age, as sums of terms u(t) * A(tau)."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ensemble.model.batch import ANYTHING, FINITE, NON_NEGATIVE, Array, Batch
from ensemble.model.weights.curves import ONE, Function, formula, from_curve, from_expression
from ensemble.model.weights.mesh import Mesh
from ensemble.model.weights.profiles import Profile
from ensemble.study.spec import Spec
from ensemble.study.values.expressions import Expression
from ensemble.study.values.fields import Curve

_GAUSS = 3**-0.5  # the two Gauss points of [-1, 1] are at plus and minus this
_ENVELOPE_INTERVALS = 400  # the most into which the run is cut to find a surface's envelope
_AGES_AT_ONCE = 256  # of an envelope, which bounds its memory
_CHECKED_TIMES = 24  # at which a surface that factors is checked for negative values
VARYING_PIECES = 4  # the most in a cell, for a surface that is integrated again at every step


@dataclass(frozen=True)
class Term:
    """A function of time u(t) times a profile. A `varying` profile has rows for each step and, in those, each group."""

    time: Function
    profile: Profile
    at: Callable[[Array], Profile] | None = None  # for a varying term, its profile at given times, rows likewise
    measures: frozenset[str] = frozenset()  # the interventions on stages or ages that act on it
    plane: int = 0  # of the cohorts that it weighs
    course: int | None = 0  # of the infected whose infectiousness it is; None for the cases of day 0
    strain: int = 0
    stages: tuple[str, ...] = ()  # whose infectiousness it sums
    ages: Function = ONE  # 1 at the infection ages that it covers

    @property
    def varying(self) -> bool:
        return self.at is not None

    def at_start(self) -> tuple[Array, Profile]:
        """Return the term's factor in time (member, 1) and its profile, both at time 0."""
        if self.at is None:
            return self.time.at_zero(), self.profile
        return np.ones((1, 1)), self.at(np.zeros(1))

    def factor_at(self, times: Array) -> Array:
        """Return (member, time): what the term's profile at some times is multiplied by."""
        return np.ones((1, len(times))) if self.varying else self.time.at(times[None])

    def masses(self, times: Array) -> Array:
        """Return the term's integral over age, as (member, time, group)."""
        if self.at is None:
            return self.time.at(times[None])[..., None] * self.profile.total[:, None]
        total = self.at(times).total
        return total.reshape(len(total), len(times), -1)


def mixes_time_and_age(curve: Curve | None) -> bool:
    """Return whether a curve is an expression that is no sum of products u(t) * A(tau)."""
    return isinstance(curve, Expression) and not curve.products


def has_varying_terms(spec: Spec) -> bool:
    """Return whether the infectiousness or an outcome's flow is no sum of products of curves in time and in age."""
    flows = [flow for outcome in spec.outcomes.values() for flow in (outcome.flow_in, outcome.flow_out)]
    return any(map(mixes_time_and_age, [spec.disease.infectiousness, *flows]))


def envelope(batch: Batch, curve: Curve, key: str) -> Function:
    """Return an unchecked curve in age that is above 0 wherever a curve in time and age ever is, to find its end."""
    if not isinstance(curve, Expression) or "t" not in curve.names:
        return from_curve(batch, curve, "tau", key, ANYTHING)
    if products := curve.products:
        return Function(lambda x: sum((abs(formula(batch, age, key, ANYTHING, tau=x)) for _, age in products), 0 * x))
    times = np.linspace(0, batch.spec.time.days, min(batch.grid.steps, _ENVELOPE_INTERVALS) + 1)[None, :, None]

    def summed_over_time(ages: Array) -> Array:
        chunks = np.array_split(ages, -(-ages.shape[1] // _AGES_AT_ONCE), axis=1)
        surfaces = (formula(batch, curve, key, ANYTHING, t=times, tau=chunk[:, None]) for chunk in chunks)
        return np.concatenate([abs(surface).sum(axis=1) for surface in surfaces], axis=1)

    return Function(summed_over_time)


def terms(batch: Batch, curve: Curve, key: str, base: Profile, ages: Function = ONE) -> list[Term]:
    """Return the terms whose sum is a curve in time and age, times the profile `base` and the function `ages`."""
    if not isinstance(curve, Expression) or "t" not in curve.names:
        return [Term(ONE, base.times(from_curve(batch, curve, "tau", key) * ages))]
    if not curve.products:
        return _varying_terms(batch, curve, key, base, ages)
    _check_on_a_sample(batch, curve, key, base)
    factors = [
        (from_expression(batch, in_time, "t", key, FINITE), from_expression(batch, in_age, "tau", key, FINITE))
        for in_time, in_age in curve.products
    ]
    return [Term(in_time, base.times(in_age * ages)) for in_time, in_age in factors]


def _check_on_a_sample(batch: Batch, surface: Expression, key: str, base: Profile) -> None:
    """Fail the members whose curve in time and age is negative. Its factors may be, so are not checked alone."""
    times = np.linspace(0, batch.spec.time.days, _CHECKED_TIMES)
    middles = (np.arange(base.cells) + 0.5) * batch.grid.step
    ages = np.minimum(middles, np.reshape(base.end, (-1, 1, 1)))
    formula(batch, surface, key, NON_NEGATIVE, t=times[None, :, None], tau=ages)


def _varying_terms(batch: Batch, surface: Expression, key: str, base: Profile, ages: Function) -> list[Term]:
    """Return two terms for a curve in time and age that does not factor: its mean and slope across each step."""
    step = batch.grid.step
    mesh = Mesh(ages.breaks, step, base.cells, min(batch.grid.plan.pieces, VARYING_PIECES))
    weight = (base.at(mesh.position) * ages.at(mesh.nodes)[:, None] * step)[:, None]
    nodes = np.minimum(mesh.nodes[:, None], np.reshape(base.end, (-1, 1, 1)))[:, None]

    def profile_at(times: Array) -> Profile:
        values = formula(batch, surface, key, NON_NEGATIVE, t=times[None, :, None, None], tau=nodes)
        moments = mesh.project(values * weight, 4)
        return Profile.of(moments.reshape(len(moments), -1, base.cells, 4), batch.grid)

    def zero_at(times: Array) -> Profile:
        return Profile.of(np.zeros((1, len(times), 1, 4)), batch.grid)

    # Across each step the surface is its mean plus x times its slope, taken from the step's two Gauss points.
    early, late = (profile_at((np.arange(batch.grid.steps) + (1 + x) / 2) * step) for x in (-_GAUSS, _GAUSS))
    mean = Profile.sum([(0.5, early), (0.5, late)])
    slope = Profile.sum([(-0.5 / _GAUSS, early), (0.5 / _GAUSS, late)])
    x_in_step = Function(lambda t: 2 * (t / step % 1) - 1)
    return [Term(ONE, mean, profile_at), Term(x_in_step, slope, zero_at)]
