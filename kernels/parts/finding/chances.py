"""The chances of being found on symptoms and by tests, and the mean factor M that all the ways leave."""

from kernels.parts.finding.arrays import Finding, Screens
from kernels.parts.finding.points import EARLY, GAUSS, LATE, add_delayed, clear
from kernels.vectors.jit import helper, inline
from kernels.vectors.packed import Packed

# The integral of a line up to one Gauss point of a step is 1/4 of its value there, and this much of that at the other.
_OF_LATE, _OF_EARLY = 0.25 - 0.5 * GAUSS, 0.25 + 0.5 * GAUSS


@helper
def add_up(finding: Finding, row: int, first: int, last: int) -> None:
    """Add a row's density across this step to the shares who have been found, from lag `first` to before `last`."""
    density, found, by_end = finding.density[row], finding.found[row], finding.found_by_end[row]
    for lag in range(last - 1, first - 1, -1):  # each cohort moves on by one lag
        for point in (EARLY, LATE):
            early, late = density[lag, 2 * point + EARLY], density[lag, 2 * point + LATE]
            before = by_end[lag - 1, point] if lag else 0.0 * early
            found[lag, 2 * point + EARLY] = before + 0.25 * early + _OF_LATE * late
            found[lag, 2 * point + LATE] = before + _OF_EARLY * early + 0.25 * late
            by_end[lag, point] = before + 0.5 * (early + late)


@inline
def isolate(finding: Finding, row: int) -> None:
    """Set the density of a row of isolation in this step to c f."""
    way = finding.isolating_ways[row]
    strength, symptoms, density = finding.strength_now[way], finding.symptoms[row], finding.density[row]
    for lag in range(finding.lags[way]):
        for i in range(4):
            density[lag, i] = strength[i % 2] * symptoms[lag, i]


@inline
def _test(screens: Screens, screen: int, strength: Packed, lag: int, positive: Packed, first_positive: Packed) -> None:
    """Test a cohort, whose square `positive` holds on entry the share who were positive in earlier steps.

    The test before may also fall within this step, so its two points are solved for together.
    """
    within, sensitivity = screens.every[screen, 0], screens.sensitivity[screen, lag]
    for cohort in (0, 2):
        early, late = strength[EARLY] * sensitivity[cohort + EARLY], strength[LATE] * sensitivity[cohort + LATE]
        known_early = positive[cohort + EARLY] + (early * within[0] + late * within[2])
        known_late = positive[cohort + LATE] + (early * within[1] + late * within[3])
        a, b = 1.0 - (1.0 - early) * within[0], (1.0 - late) * within[2]
        c, d = (1.0 - early) * within[1], 1.0 - (1.0 - late) * within[3]
        per_determinant = 1.0 / (a * d - b * c)
        before_early = (d * known_early + b * known_late) * per_determinant
        before_late = (c * known_early + a * known_late) * per_determinant
        newly_early, newly_late = early * (1.0 - before_early), late * (1.0 - before_late)
        positive[cohort + EARLY], positive[cohort + LATE] = before_early + newly_early, before_late + newly_late
        first_positive[cohort + EARLY] = screens.per_step[screen] * newly_early
        first_positive[cohort + LATE] = screens.per_step[screen] * newly_late


@helper
def screen_cohorts(finding: Finding, screen: int, step: int) -> None:
    """Set the density of a screen's row in the step with this number, counted from the first that finds anyone."""
    screens = finding.screens
    way, lags = screens.ways[screen], screens.lags[screen]
    positive = screens.positive[screen, step % screens.positive.shape[1]]
    first_positive = screens.first_positive[screen, step % screens.first_positive.shape[1]]
    clear(positive, 0, lags)
    add_delayed(screens.every[screen], 1, screens.positive[screen], step, 0, lags, positive)
    for lag in range(lags):
        _test(screens, screen, finding.strength_now[way], lag, positive[lag], first_positive[lag])
    density = finding.density[screens.rows[screen]]
    clear(density, 0, finding.lags[way])
    add_delayed(screens.delay[screen], 0, screens.first_positive[screen], step, 0, finding.lags[way], density)


@inline
def lower_by(finding: Finding, kind: int, way: int, g: int, lags: int, is_first: bool) -> None:
    """Multiply `finding.mean_factor` by what one way leaves in a group's cohorts, or set it to that if `is_first`."""
    lowering, found = finding.lowering[way, g], finding.found[finding.rows[kind, way, g]]
    mean_factor = finding.mean_factor
    for lag in range(lags):
        for i in range(4):
            left = 1.0 - lowering * found[lag, i]
            mean_factor[lag, i] = left if is_first else mean_factor[lag, i] * left
