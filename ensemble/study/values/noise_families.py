"""The families of an observation's `noise`. All that differs between them is in their records here.

A new family needs only a record, whose `log_density` and `draw` may be any NumPy functions.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from ensemble.study.values.expressions import Array


class Expected(NamedTuple):
    """What the model says of some counts. Each array is (member, row), or has a length of 1 where it is shared."""

    mean: Array  # the expected count or, in a family with trials, the chance of each trial
    spread: Array  # the observation's `sd` or `dispersion`, or else 1
    trials: Array  # or else 1


@dataclass(frozen=True)
class NoiseFamily:
    """The distribution of a reported count around the model's."""

    log_density: Callable[[Expected, Array], Array]  # of the counts (row) that were seen, without the `constants`
    constants: Callable[[Array, Array], Array]  # the terms of that which only those counts and their trials decide
    draw: Callable[[Expected, Array], Array]  # given a random key (member, row) for each count
    variance: Callable[[Expected], Array]  # of a count or, in a family with trials, of its share of them
    spread_key: str | None = None  # `sd` or `dispersion`, if it needs one
    has_trials: bool = False
    is_measurement: bool = False  # in units of its own, as against a number of people
    can_be_negative: bool = False
    can_be_zero: bool = True
    with_dispersion: "NoiseFamily | None" = None  # what it becomes if it is given a `dispersion`

    @property
    def keys(self) -> list[str]:
        """The keys of an observation that go with this family."""
        taken = [self.spread_key, "trials" if self.has_trials else None, self.with_dispersion and "dispersion"]
        return [key for key in taken if key]


def _compiled(name: str) -> dict[str, Any]:
    """Return `log_density` and `draw` of the family that has this name in kernels/readout/counts.py."""

    def log_density(expected: Expected, seen: Array) -> Array:
        from kernels.readout import counts

        return counts.log_density(getattr(counts, name), *expected, seen)

    def draw(expected: Expected, keys: Array) -> Array:
        from kernels.readout import counts

        return counts.draw(getattr(counts, name), *expected, keys)

    return {"log_density": log_density, "draw": draw}


def _less_log_factorial(seen: Array, _: Array) -> Array:
    return -special.gammaln(seen + 1)


def _log_binomial_coefficient(seen: Array, trials: Array) -> Array:
    return special.gammaln(trials + 1) - special.gammaln(trials - seen + 1) - special.gammaln(seen + 1)


def _variance_of_share(expected: Expected, widening: Array | float = 1) -> Array:
    """Return the variance (member, row) of a binomial share times `widening`, or 0 where there are no trials."""
    per_trial = np.divide(1, expected.trials, out=np.zeros_like(expected.trials), where=expected.trials > 0)
    return expected.mean * (1 - expected.mean) * widening * per_trial


_LOG_OF_NORMAL_PEAK = -0.5 * np.log(2 * np.pi)

NOISE_FAMILIES = {
    "poisson": NoiseFamily(**_compiled("POISSON"), constants=_less_log_factorial, variance=lambda given: given.mean),
    "negative_binomial": NoiseFamily(
        **_compiled("NEGATIVE_BINOMIAL"),
        constants=_less_log_factorial,
        variance=lambda given: given.mean + given.mean**2 / given.spread,
        spread_key="dispersion",
    ),
    "binomial": NoiseFamily(
        **_compiled("BINOMIAL"),
        constants=_log_binomial_coefficient,
        variance=_variance_of_share,
        has_trials=True,
        with_dispersion=NoiseFamily(
            **_compiled("BETA_BINOMIAL"),
            constants=_log_binomial_coefficient,
            variance=lambda given: _variance_of_share(given, (given.spread + given.trials) / (given.spread + 1)),
            spread_key="dispersion",
            has_trials=True,
        ),
    ),
    "normal": NoiseFamily(
        **_compiled("NORMAL"),
        constants=lambda seen, _: np.full_like(seen, _LOG_OF_NORMAL_PEAK),
        variance=lambda given: (given.spread * np.ones_like(given.mean)) ** 2,
        spread_key="sd",
        is_measurement=True,
        can_be_negative=True,
    ),
    "lognormal": NoiseFamily(
        **_compiled("LOGNORMAL"),
        constants=lambda seen, _: _LOG_OF_NORMAL_PEAK - np.log(seen),
        variance=lambda given: (given.spread * given.mean) ** 2,
        spread_key="sd",
        is_measurement=True,
        can_be_zero=False,
    ),
}
