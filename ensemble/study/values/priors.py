"""Priors: how they are written, and their quantile functions."""

import math
from collections.abc import Callable
from itertools import pairwise
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from ensemble.errors import InputError
from ensemble.section import OneOf, Positive, Section
from ensemble.study.values.delays import check_form
from ensemble.study.values.expressions import Array, Value
from ensemble.study.values.fields import DAYS_IN_WEEK, SAME_TIME, CertainDay, Day, Number
from ensemble.study.values.prior_families import TRUNCATABLE, Require, law_of

_LEAST_MASS = 1e-9  # a truncation that leaves less than this is lost in the rounding of the distribution function
_TAIL = 1e-16  # probabilities stay this far from 0 and 1, where a quantile may be infinite
_FORMS = {
    "uniform": ["low high"],
    "loguniform": ["low high"],
    **{name: list(forms) for name, forms in TRUNCATABLE.items()},
    "triangular": ["low mode high"],
    "choice": ["values"],
    "walk": ["every sd"],
}


class Prior(Section):
    dist: Annotated[str, OneOf(_FORMS)]
    mean: Day | None = None
    sd: Number | None = None
    meanlog: Number | None = None
    sdlog: Number | None = None
    shape: Number | None = None
    scale: Number | None = None
    rate: Number | None = None
    low: Day | None = None
    mode: Day | None = None
    high: Day | None = None
    values: list[Day] | None = Field(None, min_length=1)
    every: Positive | None = None
    start: CertainDay | None = None
    end: CertainDay | None = None
    revert: Positive | None = None
    each: Literal["region"] | None = None

    @model_validator(mode="after")
    def _check_keys(self) -> Self:
        check_form(self.dist, self._form_keys, [set(form.split()) for form in _FORMS[self.dist]])
        return self

    @property
    def _form_keys(self) -> set[str]:
        """The keys that are given, without those that any form of the family may have or lack."""
        optional = {"dist", "each"}
        if self.dist in TRUNCATABLE:
            optional |= {"low", "high"}
        elif self.is_walk:
            optional |= {"start", "end", "revert"}
        return set(self.given(*type(self).model_fields)) - optional

    @property
    def bounded(self) -> bool:
        """Whether the prior has both a least and a greatest value written."""
        return self.dist == "choice" or (self.low is not None and self.high is not None)

    @property
    def is_walk(self) -> bool:
        return self.dist == "walk"

    @property
    def persistence(self) -> float:
        """The share of a walk's knot that the next one keeps."""
        return math.exp(-self.every / self.revert) if self.every and self.revert else 1.0

    def walked(self, steps: Array) -> Array:
        """Return a walk's knots from its steps, which lie along the last axis."""
        if self.revert is None:
            return np.cumsum(steps, axis=-1)
        knots = np.moveaxis(steps, -1, 0).copy()
        for before, knot in pairwise(knots):
            knot += self.persistence * before
        return np.ascontiguousarray(np.moveaxis(knots, 0, -1))

    def knots(self, days: float) -> int:
        """Return the number of knots that a walk needs in a study of so many days."""
        assert self.every
        last = days if self.end is None else min(days, self.end)
        return max(math.ceil((last - (self.start or 0)) / self.every - SAME_TIME), 0)

    def quantile(self, probability: Array, evaluate: Callable[[Value], Array], strict: bool = False) -> Array:
        """Return the quantiles, which are NaN where the hyperparameters are impossible, or if `strict` an error.

        `evaluate` gives a hyperparameter's value in each member, in a shape that broadcasts with `probability`.
        """
        possible: Any = True

        def require(condition: Any, message: str) -> None:
            nonlocal possible
            possible = possible & condition
            if strict and not np.all(condition):
                raise InputError(message)

        with np.errstate(all="ignore"):
            quantiles = self._quantile(probability, evaluate, require)
        return quantiles if np.all(possible) else np.where(possible, quantiles, np.nan)

    def _quantile(self, probability: Array, evaluate: Callable[[Value], Array], require: Require) -> Array:
        """Return the quantiles, and pass to `require` each condition that the hyperparameters must meet."""
        if self.values is not None:
            chosen = np.minimum((probability * len(self.values)).astype(int), len(self.values) - 1)
            return sum(
                (np.where(chosen == i, evaluate(value), 0) for i, value in enumerate(self.values)), 0 * probability
            )
        low = np.full(1, -np.inf) if self.low is None else evaluate(self.low)
        high = np.full(1, np.inf) if self.high is None else evaluate(self.high)
        require(low < high, f"low ({low.flat[0]:g}) must be below high ({high.flat[0]:g})")
        if self.dist == "uniform":
            return low + (high - low) * probability
        if self.dist == "loguniform":
            require(low > 0, "low must be above 0 for loguniform")
            return low * (high / low) ** probability
        if self.mode is not None:
            peak = (evaluate(self.mode) - low) / (high - low)
            require((peak >= 0) & (peak <= 1), "mode must lie between low and high")
            rising, falling = np.sqrt(probability * peak), 1 - np.sqrt((1 - probability) * (1 - peak))
            return low + (high - low) * np.where(probability < peak, rising, falling)
        numbers = {key: evaluate(getattr(self, key)) for key in self._form_keys}
        cdf, inverse = law_of(self.dist, numbers, require)
        below_low, below_high = cdf(low), cdf(high)
        require(below_high - below_low > _LEAST_MASS, "low and high leave almost none of the distribution; widen them")
        untruncated = np.clip(below_low + (below_high - below_low) * probability, _TAIL, 1 - _TAIL)
        return np.clip(inverse(untruncated), low, high)


def weekday_multipliers(uniforms: Array) -> Array:
    """Return (..., 7) multipliers with mean 1 from (..., 6) uniform numbers, as seven times a flat Dirichlet.

    Each day breaks its share off what the earlier ones left.
    """
    later_days = np.arange(DAYS_IN_WEEK - 1, 0, -1)
    left = np.cumprod((1 - uniforms) ** (1 / later_days), axis=-1)
    return -DAYS_IN_WEEK * np.diff(left, axis=-1, prepend=1, append=0)
