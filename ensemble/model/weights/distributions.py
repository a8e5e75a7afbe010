"""The delay families, by their partial moments, which stay exact however sharp or unbounded a density is."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from ensemble.model.batch import NON_NEGATIVE, POSITIVE, Array, Batch, Range
from ensemble.status import Status
from ensemble.study.values.delays import Distribution
from kernels.vectors.packed import Packed, pack, zeros
from kernels.weights import lognormal

_NEWTON_STEPS = 20  # for a Weibull's shape: a fixed number, so that a member does not depend on its batch


@dataclass(frozen=True)
class Family:
    """A distribution of delays, with each member's and group's parameters. Its arrays are (member, group, age or 1)."""

    end: Callable[[Array | float], Array]  # the age that a given share survives
    # For p from 0 to 3, the integral of tau^p times the density from each age on, plus any constant.
    tails: Callable[[Array], list[Array]]
    # A faster way than `tails` to its packed moments, from each member's number of cells and their width.
    moments: Callable[[Array, float], Packed] | None = None


def family(batch: Batch, delay: Distribution, key: str) -> Family:
    """Return a delay's distribution, and fail the members whose parameters do not describe one."""

    def parameter(name: str, allowed: Range = POSITIVE) -> Array:
        of_a_delay = Range(allowed.holds, allowed.wording, Status.BAD_DELAY)
        return batch.numbers(getattr(delay, name), f"{key}.{name}", of_a_delay)[..., None]

    match delay.dist:
        case "exponential":
            return _gamma(parameter("mean"), np.ones((1, 1, 1)))
        case "gamma":
            mean = parameter("mean")
            return _gamma(mean, parameter("shape") if delay.sd is None else (mean / parameter("sd")) ** 2)
        case "lognormal":
            return _lognormal(parameter("mean"), parameter("sd"))
        case "weibull":
            return _weibull(parameter("mean"), parameter("sd"))
        case "fixed":
            return _fixed(parameter("value", NON_NEGATIVE))
        case "uniform":
            low, high = parameter("low", NON_NEGATIVE), parameter("high")
            batch.require(low < high, Status.BAD_DELAY, key, "low must be below high")
            return _uniform(low, high)
    # That leaves the beta, which is given by its shapes or by its moments.
    longest = parameter("max")
    if delay.mean is None:
        return _beta(longest, parameter("a"), parameter("b"))
    mean = parameter("mean") / longest
    variance = (parameter("sd") / longest) ** 2
    concentration = mean * (1 - mean) / variance - 1
    message = "beta needs a mean below max, and sd below sqrt(mean * (max - mean))"
    batch.require(concentration > 0, Status.BAD_DELAY, key, message)
    return _beta(longest, mean * concentration, (1 - mean) * concentration)


def _fixed(value: Array) -> Family:
    return Family(lambda _: value, lambda x: [value**p * (x <= value) for p in range(4)])


def _uniform(low: Array, high: Array) -> Family:
    def tails(x: Array) -> list[Array]:
        x = np.clip(x, low, high)
        survival = (high - x) / (high - low)
        return [survival * sum(high**i * x ** (p - i) for i in range(p + 1)) / (p + 1) for p in range(4)]

    return Family(lambda _: high, tails)


def _gamma(mean: Array, shape: Array) -> Family:
    scale = mean / shape

    def tails(x: Array) -> list[Array]:
        z = x / scale
        moments = [special.gammaincc(shape, z)]
        edge = scale * np.exp(shape * np.log(z) - z - special.gammaln(shape))  # by parts, each moment gives the next
        for p in range(3):
            moments.append(scale * (shape + p) * moments[p] + edge)
            edge = edge * x
        return moments

    return Family(lambda share: scale * special.gammainccinv(shape, share), tails)


def _lognormal(mean: Array, sd: Array) -> Family:
    sigma = np.sqrt(np.log1p((sd / mean) ** 2))
    mu = np.log(mean) - sigma**2 / 2

    def tails(x: Array) -> list[Array]:
        z = (np.log(x) - mu) / sigma
        # The higher moments of a wide lognormal are huge, so for those integrate from 0 instead.
        side = np.where(sigma > 1, -1.0, 1.0)
        higher = [
            side * np.exp(p * mu + (p * sigma) ** 2 / 2) * special.ndtr(side * (p * sigma - z)) for p in (1, 2, 3)
        ]
        return [special.ndtr(-z), *higher]

    def packed_moments(cells: Array, step: float) -> Packed:
        members, groups = cells.shape[:2]
        packed = zeros(members, groups, int(cells.max()), 4)
        in_half_cells = mu - np.log(step / 2), sigma, 2 * cells
        log_medians, sigmas, ends = (pack(values[..., 0], members, groups) for values in in_half_cells)
        lognormal.fill_moments(log_medians, sigmas, ends, packed)
        return packed

    return Family(lambda share: np.exp(mu - sigma * special.ndtri(share)), tails, packed_moments)


def _weibull(mean: Array, sd: Array) -> Family:
    target = np.log1p((sd / mean) ** 2)
    power = np.sqrt(target)  # 1 / shape, by Newton's method
    for _ in range(_NEWTON_STEPS):
        gap = special.gammaln(1 + 2 * power) - 2 * special.gammaln(1 + power) - target
        power = power - gap / (2 * (special.digamma(1 + 2 * power) - special.digamma(1 + power)))
    scale = mean / special.gamma(1 + power)

    def tails(x: Array) -> list[Array]:
        z = (x / scale) ** (1 / power)
        return [scale**p * special.gamma(1 + p * power) * special.gammaincc(1 + p * power, z) for p in range(4)]

    return Family(lambda share: scale * (-np.log(share)) ** power, tails)


def _beta(longest: Array, a: Array, b: Array) -> Family:
    def tails(x: Array) -> list[Array]:
        left = 1 - np.minimum(x / longest, 1)
        return [
            longest**p * special.poch(a, p) / special.poch(a + b, p) * special.betainc(b, a + p, left) for p in range(4)
        ]

    end = longest + 0 * a * b  # in the shape of all three
    return Family(lambda _: end, tails)
