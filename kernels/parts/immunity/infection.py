"""Who is infected from each class in a step: equations (6) to (9) of docs/method.md."""

from typing import NamedTuple

from kernels.parts.immunity.arrays import Immunity
from kernels.parts.immunity.entries import add_up_entries
from kernels.parts.immunity.residence import fades, sum_with_entries
from kernels.parts.linear import (
    EDGE,
    THIRD,
    Line,
    line_in,
    mean_uninfected,
    plus,
    realisable,
    reciprocal,
    store,
    store_where,
    times,
)
from kernels.parts.state import INFECTIONS
from kernels.vectors.jit import inline
from kernels.vectors.lanes import Lanes, Mask, at_least, at_most, splat
from kernels.vectors.packed import Packed

# Bounds that keep the series in `_rise` sane in a step that is far too long for its losses.
_MOST_HAZARD, _LEAST_UNDOSED, _LEAST_BEND = 1.0, 0.2, -0.5


class Depleted(NamedTuple):
    """A weighted sum of a class's people across a step, as if nobody were dosed."""

    whole: Line  # W
    uninfected: Line  # W U
    at_risk: Line  # Q U


@inline
def _hazard_on_entry(immunity: Immunity, k: int, g: int, n: int) -> Line:
    """Return the hazard that those who have just entered class k meet."""
    classes, residence = immunity.classes, immunity.residence
    row = classes.protection_rows[k, g]
    openness = line_in(classes.open[row, n])
    if fades(residence, k):
        fading = line_in(classes.fading[row, n])
        protection = residence.protection[g, residence.first_cell[k], 0]
        openness = Line(openness.mean - fading.mean * protection, openness.slope - fading.slope * protection)
    return times(openness, line_in(immunity.scratch.hazard[g]))


@inline
def _rise(hazard: Line, undosed: Line) -> Line:
    """Return E' / E in (6): 1 over the share who escape infection and doses up to each moment.

    The whole step's losses can then act on everyone, though a newcomer meets only those after entering.
    """
    half = 0.5 * at_most(at_least(hazard.mean, 0.0), _MOST_HAZARD)
    per_undosed = 1.0 / at_least(undosed.mean, _LEAST_UNDOSED)
    tilt = undosed.slope * per_undosed
    bend = at_least(tilt * (tilt - half) * (1 / 3) - hazard.slope * (1 / 6), _LEAST_BEND)
    growth = (1.0 + half * (1.0 + half * (2 / 3))) * (1.0 + bend) * per_undosed
    return Line(growth, growth * (half - tilt))


@inline
def _uninfected(openness: Lanes, hazard: Line) -> Line:
    """Return U in (8): the share not yet infected, of those who meet a share of the hazard from the step's start."""
    met = at_least(openness * hazard.mean, 0.0)
    mean = mean_uninfected(met)
    return Line(mean * (1.0 + openness * hazard.slope * (1 / 6)), -0.5 * met * mean)


@inline
def _share(part: Lanes, whole: Lanes) -> Lanes:
    return at_most(at_least(part * reciprocal(whole), 0.0), 1.0)


@inline
def _work_out_shares(immunity: Immunity, k: int, n: int) -> None:
    """Where protection does not fade, all of a class's people meet one hazard, so its sums share their factors."""
    classes, lines = immunity.classes, immunity.scratch.of_class
    kept = immunity.scratch.kept[k]
    for g in range(kept.shape[0]):
        open_ = line_in(classes.open[classes.protection_rows[k, g], n])
        hazard = line_in(immunity.scratch.hazard[g])
        uninfected = _uninfected(open_.mean, hazard)
        staying = times(uninfected, line_in(lines.undosed[g]))
        store(lines.uninfected[g], uninfected)
        store(lines.staying[g], staying)
        store(lines.at_risk[g], times(staying, open_))
        escaping = 1.0 + 2.0 * uninfected.slope  # exp(-open0 H0), by (8)
        kept[g] = at_least(lines.undosed[g, EDGE] * escaping * (1.0 - open_.slope * hazard.slope * THIRD), 0.0)


@inline
def begin_class(immunity: Immunity, k: int, n: int) -> None:
    """Fill in the scratch for class k, from this turn's hazard and the flows into it.

    The loops are short, so that the processor can overlap one group's chain of operations with the next's.
    """
    classes, doses, lines = immunity.classes, immunity.doses, immunity.scratch.of_class
    groups = lines.people.shape[0]
    for g in range(groups):
        undosed = doses.undosed[doses.undosed_rows[k, g], n]
        store(lines.undosed[g], line_in(undosed))
        lines.undosed[g, EDGE] = undosed[EDGE]
        store(lines.people[g], Line(splat(0.0, undosed), splat(0.0, undosed)))
    if not fades(immunity.residence, k):
        _work_out_shares(immunity, k, n)
    add_up_entries(classes, immunity.scratch.flows, k, lines.entries)
    if classes.first_inflow[k] < classes.first_inflow[k + 1]:
        rise = immunity.scratch.rise[k]
        for g in range(groups):
            store(rise[g], _rise(_hazard_on_entry(immunity, k, g, n), line_in(lines.undosed[g])))
        for g in range(groups):
            store(lines.entries[g], times(line_in(lines.entries[g]), line_in(rise[g])))


@inline
def depleted(immunity: Immunity, k: int, number: int, g: int, n: int) -> Depleted:
    """Return a weighted sum of a class whose protection fades, by (7), less those who have been infected by (8)."""
    residence, classes = immunity.residence, immunity.classes
    row = classes.protection_rows[k, g]
    open_, fading = line_in(classes.open[row, n]), line_in(classes.fading[row, n])
    entries = line_in(immunity.scratch.of_class.entries[g])
    whole = sum_with_entries(residence, number, g, 0, entries)
    times_p = sum_with_entries(residence, number, g, 1, entries)
    times_p_squared = sum_with_entries(residence, number, g, 2, entries)
    unshielded, shielded = times(whole, open_), times(times_p, fading)
    at_risk = Line(unshielded.mean - shielded.mean, unshielded.slope - shielded.slope)
    # Those who are the most open are infected first, so Q falls at the mean of the squares of the openness.
    at_risk_times_p = open_.mean * times_p.mean - fading.mean * times_p_squared.mean
    squares = open_.mean * at_risk.mean - fading.mean * at_risk_times_p
    hazard = line_in(immunity.scratch.hazard[g])
    of_whole = _uninfected(_share(at_risk.mean, whole.mean), hazard)
    of_at_risk = _uninfected(_share(squares, at_risk.mean), hazard)
    return Depleted(whole, times(whole, of_whole), times(at_risk, of_at_risk))


@inline
def infect_stratum(immunity: Immunity, k: int, stratum: int, n: int, active: Mask) -> None:
    """Work out a stratum's J, by (9)."""
    of_class, of_strata = immunity.scratch.of_class, immunity.scratch.of_strata
    number = immunity.strata.sums[stratum]
    people, at_risk = of_strata.people[stratum], of_strata.at_risk[stratum]
    if fades(immunity.residence, k):
        for g in range(people.shape[0]):
            left = depleted(immunity, k, number, g, n)
            people[g] = left.whole.mean
            store(at_risk[g], times(left.at_risk, line_in(of_class.undosed[g])))
            store(of_class.people[g], plus(line_in(of_class.people[g]), left.uninfected))
    else:
        for g in range(people.shape[0]):
            whole = sum_with_entries(immunity.residence, number, g, 0, line_in(of_class.entries[g]))
            people[g] = whole.mean
            store(at_risk[g], times(whole, line_in(of_class.at_risk[g])))
            store(of_class.people[g], plus(line_in(of_class.people[g]), times(whole, line_in(of_class.uninfected[g]))))
    for g in range(people.shape[0]):
        unclipped = times(line_in(at_risk[g]), line_in(immunity.scratch.hazard[g]))
        count = at_least(unclipped.mean, 0.0)
        infected = Line(count, realisable(count, unclipped.slope))
        store_where(active, of_strata.infected[stratum, g], infected)
        store(of_strata.infectious[stratum, g], infected)


@inline
def _plus_scaled(total: Line, scale: Lanes, line: Packed) -> Line:
    added = line_in(line)
    return Line(total.mean + scale * added.mean, total.slope + scale * added.slope)


@inline
def add_up_strata(immunity: Immunity, cohorts: Packed, now: int, active: Mask) -> None:
    """Set the cohort of each course, and that of everyone, from those of the strata."""
    strata, courses, of_strata = immunity.strata, immunity.courses, immunity.scratch.of_strata
    nobody = Line(splat(0.0, cohorts), splat(0.0, cohorts))
    for g in range(cohorts.shape[1]):
        everyone = nobody
        for course in range(len(courses.infected_layers)):
            infected = infectious = at_risk = nobody
            for stratum in range(len(strata.layers)):
                if strata.courses[stratum] == course:
                    infectiousness = strata.infectiousness[stratum, g]
                    infected = plus(infected, line_in(of_strata.infected[stratum, g]))
                    infectious = _plus_scaled(infectious, infectiousness, of_strata.infectious[stratum, g])
                    at_risk = _plus_scaled(at_risk, infectiousness, of_strata.at_risk[stratum, g])
            store_where(active, cohorts[courses.infected_layers[course], g, now], infected)
            store_where(active, cohorts[courses.infectious_layers[course], g, now], infectious)
            store_where(active, immunity.scratch.at_risk[course, g], at_risk)
            everyone = plus(everyone, infected)
        store_where(active, cohorts[INFECTIONS, g, now], everyone)
