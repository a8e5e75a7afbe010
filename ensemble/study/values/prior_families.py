"""The families of priors that `low` and `high` may truncate, each in every way that it can be written."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from ensemble.study.values.delay_families import mu_and_sigma, weibull_power_and_scale
from ensemble.study.values.expressions import Array

Require = Callable[[Any, str], None]  # takes a condition on a prior's hyperparameters, and the message if it fails


class Law(NamedTuple):
    """A distribution function and its inverse."""

    cdf: Callable[[Array], Array]
    inverse: Callable[[Array], Array]


def _normal(mean: Array, sd: Array) -> Law:
    return Law(lambda x: special.ndtr((x - mean) / sd), lambda p: mean + sd * special.ndtri(p))


def _exponential(mean: Array) -> Law:
    return Law(lambda x: -np.expm1(-np.maximum(x, 0) / mean), lambda p: -mean * np.log1p(-p))


def _lognormal(meanlog: Array, sdlog: Array) -> Law:
    of_log = _normal(meanlog, sdlog)
    return Law(lambda x: of_log.cdf(np.log(np.maximum(x, 1e-300))), lambda p: np.exp(of_log.inverse(p)))


def _gamma(shape: Array, scale: Array) -> Law:
    return Law(
        lambda x: special.gammainc(shape, np.maximum(x, 0) / scale), lambda p: scale * special.gammaincinv(shape, p)
    )


def _weibull(power: Array, scale: Array) -> Law:
    """Return the Weibull law whose shape is one over `power`."""
    return Law(
        lambda x: -np.expm1(-((np.maximum(x, 0) / scale) ** (1 / power))), lambda p: scale * (-np.log1p(-p)) ** power
    )


def _beta(mean: Array, sd: Array) -> Law:
    a, b = (share * (mean * (1 - mean) / sd**2 - 1) for share in (mean, 1 - mean))
    return Law(lambda x: special.betainc(a, b, np.clip(x, 0, 1)), lambda p: special.betaincinv(a, b, p))


TRUNCATABLE: dict[str, dict[str, Callable[..., Law]]] = {  # by family, and then by the keys of each form
    "normal": {"mean sd": _normal},
    "lognormal": {"mean sd": lambda mean, sd: _lognormal(*mu_and_sigma(mean, sd)), "meanlog sdlog": _lognormal},
    "gamma": {
        "mean sd": lambda mean, sd: _gamma((mean / sd) ** 2, sd**2 / mean),
        "mean shape": lambda mean, shape: _gamma(shape, mean / shape),
        "shape scale": _gamma,
        "shape rate": lambda shape, rate: _gamma(shape, 1 / rate),
    },
    "weibull": {
        "mean sd": lambda mean, sd: _weibull(*weibull_power_and_scale(mean, sd)),
        "shape scale": lambda shape, scale: _weibull(1 / shape, scale),
    },
    "beta": {"mean sd": _beta},
    "exponential": {"mean": _exponential},
}


def law_of(dist: str, numbers: dict[str, Array], require: Require) -> Law:
    """Return a family's law for the values of one form's keys, and pass to `require` each condition on them."""
    for key in sorted(numbers.keys() & {"sd", "sdlog"}):
        require(numbers[key] > 0, f"{key} must be above 0; for a certain value, give the number alone")
    for key in sorted(numbers.keys() & {"shape", "scale", "rate"}):
        require(numbers[key] > 0, f"{key} must be above 0")
    if "mean" in numbers and dist != "normal":
        cause = "it is the mean of the value, not of its logarithm"
        require(numbers["mean"] > 0, f"mean must be above 0 for {dist}; {cause}")
    if dist == "beta":
        is_possible = numbers["sd"] ** 2 < numbers["mean"] * (1 - numbers["mean"])
        require(is_possible, "beta needs a mean below 1, and an sd below sqrt(mean * (1 - mean))")
    return next(law for keys, law in TRUNCATABLE[dist].items() if set(keys.split()) == numbers.keys())(**numbers)
