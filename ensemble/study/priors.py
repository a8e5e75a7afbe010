"""Priors: how they are written, and their quantile functions."""

from collections.abc import Callable
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, model_validator
from scipy import special

from ensemble.errors import InputError
from ensemble.section import Section
from ensemble.study.delays import check_form
from ensemble.study.values import Day, Number, Value

Array = NDArray[np.float64]
_FORMS = {
    **dict.fromkeys(("uniform", "loguniform"), frozenset({"low", "high"})),
    **dict.fromkeys(("normal", "lognormal", "gamma", "beta"), frozenset({"mean", "sd"})),
    "triangular": frozenset({"low", "mode", "high"}),
    "choice": frozenset({"values"}),
}


class Prior(Section):
    dist: Literal["uniform", "loguniform", "normal", "lognormal", "gamma", "beta", "triangular", "choice"]
    mean: Day | None = None
    sd: Number | None = None
    low: Day | None = None
    mode: Day | None = None
    high: Day | None = None
    values: list[Day] | None = Field(None, min_length=1)

    @model_validator(mode="after")
    def _complete(self) -> Self:
        form = _FORMS[self.dist]
        truncation = {"low", "high"} if "mean" in form else set()
        check_form(self.dist, set(self.given(*type(self).model_fields)) - {"dist"} - truncation, [set(form)])
        return self

    def numbers(self) -> list[Value]:
        return [
            value
            for value in (self.mean, self.sd, self.low, self.mode, self.high, *(self.values or ()))
            if value is not None
        ]

    @property
    def bounded(self) -> bool:
        return self.dist == "choice" or (self.low is not None and self.high is not None)

    def quantile(self, level: Array, evaluate: Callable[[Value], float]) -> Array:
        if self.values is not None:
            choices = np.array([evaluate(value) for value in self.values])
            return choices[np.minimum((level * len(choices)).astype(int), len(choices) - 1)]
        low = -np.inf if self.low is None else evaluate(self.low)
        high = np.inf if self.high is None else evaluate(self.high)
        _need(low < high, f"low ({low:g}) must be below high ({high:g})")
        if self.dist == "uniform":
            return low + (high - low) * level
        if self.dist == "loguniform":
            _need(low > 0, "low must be above 0 for loguniform")
            return low * (high / low) ** level
        if self.mode is not None:
            peak = (evaluate(self.mode) - low) / (high - low)
            _need(0 <= peak <= 1, "mode must lie between low and high")
            return low + (high - low) * np.where(
                level < peak, np.sqrt(level * peak), 1 - np.sqrt((1 - level) * (1 - peak))
            )
        assert self.mean is not None and self.sd is not None
        cdf, inverse = _family(self.dist, np.float64(evaluate(self.mean)), np.float64(evaluate(self.sd)))
        first, last = cdf(low), cdf(high)
        _need(last - first > 1e-9, "low and high leave almost none of the distribution; widen them")
        return np.clip(inverse(np.clip(first + (last - first) * level, 1e-16, 1 - 1e-16)), low, high)


def _need(condition: Any, message: str) -> None:
    if not condition:
        raise InputError(message)


def _family(dist: str, mean: np.float64, sd: np.float64) -> tuple[Callable[..., Any], Callable[..., Any]]:
    """The distribution function and its inverse."""
    _need(sd > 0, "sd must be above 0; for a certain value, give the number alone")
    if dist == "normal":
        return lambda x: special.ndtr((x - mean) / sd), lambda p: mean + sd * special.ndtri(p)
    _need(mean > 0, f"mean must be above 0 for {dist}; it is the mean of the value, not of its logarithm")
    if dist == "lognormal":
        sigma = np.sqrt(np.log1p((sd / mean) ** 2))
        mu = np.log(mean) - sigma**2 / 2
        return lambda x: special.ndtr((np.log(max(x, 1e-300)) - mu) / sigma), lambda p: np.exp(
            mu + sigma * special.ndtri(p)
        )
    if dist == "gamma":
        shape, scale = (mean / sd) ** 2, sd**2 / mean
        return lambda x: special.gammainc(shape, max(x, 0) / scale), lambda p: scale * special.gammaincinv(shape, p)
    _need(sd**2 < mean * (1 - mean), "beta needs a mean below 1, and an sd below sqrt(mean * (1 - mean))")
    a, b = (share * (mean * (1 - mean) / sd**2 - 1) for share in (mean, 1 - mean))
    return lambda x: special.betainc(a, b, np.clip(x, 0, 1)), lambda p: special.betaincinv(a, b, p)
