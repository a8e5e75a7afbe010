"""The families of delays. All that differs between them is in their records here.

A delay is described by its partial moments, which stay exact however sharp or unbounded its density is.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from ensemble.study.values.expressions import NAME, Array, parse

Moment = str | Callable[..., Array]  # a formula of a delay's keys, or a function of them where no formula can say it
_NEWTON_STEPS = 20  # for a Weibull's shape: a fixed number, so that a member does not depend on its batch


@dataclass(frozen=True)
class Tails:
    """A delay with each member's and group's numbers. Its arrays are (member, group, age or 1)."""

    end: Callable[[Array | float], Array]  # the age that a given share survives
    # For p from 0 to 3, the integral of tau^p times the density from each age on, plus any constant.
    moments: Callable[[Array], list[Array]]
    # A faster way to the packed Legendre moments of its cells, from each member's number of cells and their width.
    packed: Callable[[Array, float], Any] | None = None


@dataclass(frozen=True)
class Form:
    """One way to write a delay of some family. Its formulas are expressions of its keys."""

    keys: str  # with spaces between them
    tails: Callable[..., Tails]  # which takes the keys' values in that order
    mean: Moment = "mean"
    sd: Moment = "sd"
    erlang_shape: str | None = None  # where the delay is Erlang if this is whole
    in_days: str = "mean sd"  # the keys that shrink in proportion if the delay is quickened
    per_day: str = ""  # and those that grow in proportion
    logarithms: str = ""  # the keys that are the logarithm of some days, and so may be any number
    may_be_zero: str = ""  # the other keys that need not be above 0
    rule: tuple[str, str] | None = None  # what else must be above 0, and what to say if it is not

    def moments(self, numbers: dict[str, Array]) -> tuple[Array, Array]:
        """Return the mean and the sd of a delay whose keys have these values."""
        with np.errstate(all="ignore"):  # a member with impossible numbers fails when it is solved
            mean, sd = (_value_of(moment, numbers) for moment in (self.mean, self.sd))
        return np.atleast_1d(mean), np.atleast_1d(sd)


def _value_of(moment: Moment, numbers: dict[str, Array]) -> Array:
    """Return a delay's moment, from the values of its keys."""
    if not isinstance(moment, str):
        return moment(**numbers)
    # Each key takes a suffix, as `max` is also the name of a function.
    formula = NAME.sub(lambda word: f"{word[0]}_" if word[0] in numbers else word[0], moment)
    return parse(formula)({f"{key}_": value for key, value in numbers.items()})


def _fixed(value: Array) -> Tails:
    return Tails(lambda _: value, lambda ages: [value**p * (ages <= value) for p in range(4)])


def _uniform(low: Array, high: Array) -> Tails:
    def partial_moments(ages: Array) -> list[Array]:
        ages = np.clip(ages, low, high)
        survival = (high - ages) / (high - low)
        return [survival * sum(high**i * ages ** (p - i) for i in range(p + 1)) / (p + 1) for p in range(4)]

    return Tails(lambda _: high, partial_moments)


def _gamma(mean: Array, shape: Array) -> Tails:
    scale = mean / shape

    def partial_moments(ages: Array) -> list[Array]:
        z = ages / scale
        moments = [special.gammaincc(shape, z)]
        edge = scale * np.exp(shape * np.log(z) - z - special.gammaln(shape))  # by parts, each moment gives the next
        for p in range(3):
            moments.append(scale * (shape + p) * moments[p] + edge)
            edge = edge * ages
        return moments

    return Tails(lambda share: scale * special.gammainccinv(shape, share), partial_moments)


def mu_and_sigma(mean: Array, sd: Array) -> tuple[Array, Array]:
    """Return the mean and sd of a lognormal value's logarithm, from those of the value."""
    sigma = np.sqrt(np.log1p((sd / mean) ** 2))
    return np.log(mean) - sigma**2 / 2, sigma


def _lognormal(mu: Array, sigma: Array) -> Tails:
    def partial_moments(ages: Array) -> list[Array]:
        z = (np.log(ages) - mu) / sigma
        # The higher moments of a wide lognormal are huge, so for those integrate from 0 instead.
        side = np.where(sigma > 1, -1.0, 1.0)
        higher = [
            side * np.exp(p * mu + (p * sigma) ** 2 / 2) * special.ndtr(side * (p * sigma - z)) for p in (1, 2, 3)
        ]
        return [special.ndtr(-z), *higher]

    def packed_moments(cells: Array, step: float) -> Any:
        """Return the Legendre moments of each cell, in bundles. `cells` (member, group, 1) says how many each has."""
        from kernels.vectors.packed import pack, zeros
        from kernels.weights import lognormal

        members, groups = cells.shape[:2]
        packed = zeros(members, groups, int(cells.max()), 4)
        in_half_cells = mu - np.log(step / 2), sigma, 2 * cells
        log_medians, sigmas, ends = (pack(values[..., 0], members, groups) for values in in_half_cells)
        lognormal.fill_moments(log_medians, sigmas, ends, packed)
        return packed

    return Tails(lambda share: np.exp(mu - sigma * special.ndtri(share)), partial_moments, packed_moments)


def weibull_power_and_scale(mean: Array, sd: Array) -> tuple[Array, Array]:
    """Return one over the shape of the Weibull distribution with a given mean and sd, and its scale."""
    target = np.log1p((sd / mean) ** 2)
    power = np.sqrt(target)  # which Newton's method improves
    for _ in range(_NEWTON_STEPS):
        gap = special.gammaln(1 + 2 * power) - 2 * special.gammaln(1 + power) - target
        power = power - gap / (2 * (special.digamma(1 + 2 * power) - special.digamma(1 + power)))
    return power, mean / special.gamma(1 + power)


def _weibull_mean(shape: Array, scale: Array) -> Array:
    return scale * special.gamma(1 + 1 / shape)


def _weibull_sd(shape: Array, scale: Array) -> Array:
    return np.sqrt(scale**2 * special.gamma(1 + 2 / shape) - _weibull_mean(shape, scale) ** 2)


def _weibull(power: Array, scale: Array) -> Tails:
    """Return the tails of a Weibull delay whose shape is one over `power`."""

    def partial_moments(ages: Array) -> list[Array]:
        z = (ages / scale) ** (1 / power)
        return [scale**p * special.gamma(1 + p * power) * special.gammaincc(1 + p * power, z) for p in range(4)]

    return Tails(lambda share: scale * (-np.log(share)) ** power, partial_moments)


def _beta(longest: Array, a: Array, b: Array) -> Tails:
    """Return the tails of a delay that is `longest` times a beta number with the shapes `a` and `b`."""

    def partial_moments(ages: Array) -> list[Array]:
        share_left = 1 - np.minimum(ages / longest, 1)
        return [
            longest**p * special.poch(a, p) / special.poch(a + b, p) * special.betainc(b, a + p, share_left)
            for p in range(4)
        ]

    end = longest + 0 * a * b  # in the shape of all three
    return Tails(lambda _: end, partial_moments)


def _beta_by_moments(longest: Array, mean: Array, sd: Array) -> Tails:
    share = mean / longest
    concentration = share * (1 - share) / (sd / longest) ** 2 - 1
    return _beta(longest, share * concentration, (1 - share) * concentration)


DELAY_FAMILIES = {
    "exponential": [Form("mean", lambda mean: _gamma(mean, np.ones((1, 1, 1))), sd="mean", erlang_shape="1")],
    "gamma": [
        Form("mean sd", lambda mean, sd: _gamma(mean, (mean / sd) ** 2), erlang_shape="(mean / sd) ** 2"),
        Form("mean shape", _gamma, sd="mean / sqrt(shape)", erlang_shape="shape"),
        Form(
            "shape scale",
            lambda shape, scale: _gamma(shape * scale, shape),
            "shape * scale",
            "sqrt(shape) * scale",
            erlang_shape="shape",
            in_days="scale",
        ),
        Form(
            "shape rate",
            lambda shape, rate: _gamma(shape / rate, shape),
            "shape / rate",
            "sqrt(shape) / rate",
            erlang_shape="shape",
            per_day="rate",
        ),
    ],
    "lognormal": [
        Form("mean sd", lambda mean, sd: _lognormal(*mu_and_sigma(mean, sd))),
        Form(
            "meanlog sdlog",
            lambda meanlog, sdlog: _lognormal(*np.broadcast_arrays(meanlog, sdlog)),
            "exp(meanlog + sdlog ** 2 / 2)",
            "exp(meanlog + sdlog ** 2 / 2) * sqrt(exp(sdlog ** 2) - 1)",
            logarithms="meanlog",
        ),
    ],
    "weibull": [
        Form("mean sd", lambda mean, sd: _weibull(*weibull_power_and_scale(mean, sd))),
        Form(
            "shape scale", lambda shape, scale: _weibull(1 / shape, scale), _weibull_mean, _weibull_sd, in_days="scale"
        ),
    ],
    "beta": [
        Form("max a b", _beta, "max * a / (a + b)", "max * sqrt(a * b / (a + b + 1)) / (a + b)", in_days="max"),
        Form(
            "max mean sd",
            _beta_by_moments,
            in_days="max mean sd",
            rule=("mean * (max - mean) - sd**2", "beta needs a mean below max, and sd below sqrt(mean * (max - mean))"),
        ),
    ],
    "uniform": [
        Form(
            "low high",
            _uniform,
            "(low + high) / 2",
            "(high - low) / sqrt(12)",
            in_days="low high",
            may_be_zero="low",
            rule=("high - low", "low must be below high"),
        )
    ],
    "fixed": [Form("value", _fixed, "value", "0", in_days="value", may_be_zero="value")],
}
