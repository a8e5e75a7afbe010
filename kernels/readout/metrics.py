"""A series' total and peak."""

from kernels.vectors.jit import kernel
from kernels.vectors.lanes import at_least, by_precision, splat, where
from kernels.vectors.packed import Packed

TOTAL, PEAK, PEAK_TIME, RISES_PAST_ONE, LAST_TIME = range(5)


@kernel
def describe(series: Packed, statistics: Packed) -> None:
    """Fill `statistics` (series, 5) with the total, the peak and the rest of each of `series` (series, time).

    Times are indices. RISES_PAST_ONE says whether it ever rises to 1, and LAST_TIME is the last with a value above 0.
    """
    plateau = 1 - by_precision(series, 1e-12, 2e-7)  # on a plateau, rounding must not pick the day
    for bundle in range(statistics.shape[0]):
        for s in range(statistics.shape[1]):
            values = series[bundle, s]
            total = lost = rises = last = peak_time = splat(0.0, values)
            peak = values[0]
            for t in range(values.shape[0]):
                term = values[t] - lost  # Kahan's sum, so that a long series in float32 keeps its digits
                lost = ((total + term) - total) - term
                total = total + term
                peak = at_least(peak, values[t])
                last = where(values[t] > 0.0, t, last)
                rises = where((values[max(t - 1, 0)] < 1.0) & (values[t] >= 1.0), 1.0, rises)
            for t in range(values.shape[0] - 1, -1, -1):
                peak_time = where(values[t] >= peak * plateau, t, peak_time)
            statistics[bundle, s, TOTAL] = total
            statistics[bundle, s, PEAK] = peak
            statistics[bundle, s, PEAK_TIME] = peak_time
            statistics[bundle, s, RISES_PAST_ONE] = rises
            statistics[bundle, s, LAST_TIME] = last
