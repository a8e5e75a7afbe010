"""exp and log on `Lanes`, to about the last bit. LLVM's versions would call the C library once for each lane."""

import math
from typing import Any

from numba.extending import intrinsic

from kernels.vectors.jit import inline
from kernels.vectors.lanes import Lanes, at_least, at_most, by_precision, floor, lanewise, splat, where

_LN2_HIGH = 0.693145751953125  # few enough bits that its product with an exponent is exact
_LN2_LOW = 1.42860682030941723212e-6
_FRACTION_BITS, _BIAS = {64: 52, 32: 23}, {64: 1023, 32: 127}


def _in_every_lane(vector: Any, number: float) -> Any:
    return vector([number] * vector.count)


@intrinsic
def _power_of_two(_: Any, whole: Any) -> Any:
    """Return 2 to the power of a whole number, by writing that number into a float's exponent."""
    shift = _FRACTION_BITS[whole.bits]

    def emit(builder: Any, k: Any) -> Any:
        # Adding 2^shift leaves the biased exponent in the lowest bits.
        bits = builder.bitcast(builder.fadd(k, _in_every_lane(k.type, 2.0**shift + _BIAS[whole.bits])), whole.integers)
        return builder.bitcast(builder.shl(bits, _in_every_lane(whole.integers, shift)), k.type)

    return lanewise(emit, whole)


@intrinsic
def _exponent(_: Any, positive: Any) -> Any:
    """Return the whole part of the logarithm to base 2."""
    shift, integers = _FRACTION_BITS[positive.bits], positive.integers

    def emit(builder: Any, x: Any) -> Any:
        biased = builder.lshr(builder.bitcast(x, integers), _in_every_lane(integers, shift))
        large = builder.or_(biased, builder.bitcast(_in_every_lane(x.type, 2.0**shift), integers))
        return builder.fsub(builder.bitcast(large, x.type), _in_every_lane(x.type, 2.0**shift + _BIAS[positive.bits]))

    return lanewise(emit, positive)


@inline
def exp(x: Lanes) -> Lanes:
    largest = by_precision(x, 708.0, 87.0)
    within = at_most(at_least(x, -largest), largest)
    k = floor(within * (1 / math.log(2)) + 0.5)
    r = (within - k * _LN2_HIGH) - k * _LN2_LOW
    series = splat(1.0, x)
    for n in range(by_precision(x, 13, 7), 0, -1):
        series = 1.0 + series * (r * (1 / n))
    return where(x < -largest, 0.0, where(x > largest, math.inf, series * _power_of_two(k)))


@inline
def log(x: Lanes) -> Lanes:
    """Return the logarithm, which is minus infinity at 0 and below."""
    usable = at_most(at_least(x, by_precision(x, 1e-307, 1e-37)), by_precision(x, 1e307, 1e37))
    k = _exponent(usable * math.sqrt(2))
    fraction = usable * _power_of_two(-k)
    s = (fraction - 1.0) / (fraction + 1.0)
    series = splat(0.0, x)
    for n in range(by_precision(x, 21, 9), 0, -2):  # log is twice the inverse hyperbolic tangent of s
        series = 2 / n + series * (s * s)
    return where(x <= 0.0, -math.inf, where(x == math.inf, x, k * _LN2_HIGH + (k * _LN2_LOW + s * series)))


@inline
def log_gamma(x: Lanes) -> Lanes:
    """Return log Gamma(x) for x above 0, to about 1e-10, by Stirling's series at x + 6."""
    z = x + 6.0
    skipped = (x * (x + 1.0)) * ((x + 2.0) * (x + 3.0)) * ((x + 4.0) * (x + 5.0))
    r = 1.0 / z
    series = r * (1 / 12 - r * r * (1 / 360 - r * r * (1 / 1260 - r * r * (1 / 1680))))
    return (z - 0.5) * log(z) - z + (0.5 * math.log(2 * math.pi) + series - log(skipped))
