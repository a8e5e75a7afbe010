"""Who is infected from each class in a step: equations (6) to (9) of docs/method.md."""

from kernels.parts.immunity.arrays import Immunity, add_up_entries
from kernels.parts.immunity.residence import fades, first_moment, second_moment, sum_with_entries
from kernels.parts.linear import (
    EDGE,
    THIRD,
    Line,
    line_in,
    mean_uninfected,
    no_line,
    plus,
    realisable,
    reciprocal,
    scaled,
    store,
    store_where,
    times,
)
from kernels.parts.state import INFECTIONS
from kernels.parts.strains import count_of, strain_at
from kernels.vectors.jit import inline
from kernels.vectors.lanes import Lanes, Mask, at_least, at_most, splat
from kernels.vectors.packed import Packed

# Bounds that keep the series in `_rise` sane in a step that is far too long for its losses.
_MOST_HAZARD, _LEAST_UNDOSED, _LEAST_BEND = 1.0, 0.2, -0.5


@inline
def _open_to(immunity: Immunity, k: int, strain: int, g: int, n: int) -> Line:
    """Return 1 less class k's protection against a strain in group g and step n, leaving out the part that fades."""
    return line_in(immunity.classes.open[immunity.classes.protection_rows[k, strain, g], n])


@inline
def _fading_for(immunity: Immunity, k: int, strain: int, g: int, n: int) -> Line:
    """Return the line of `fading` in (7), the protection from a strain that fades, for class k, group g and step n."""
    return line_in(immunity.classes.fading[immunity.classes.protection_rows[k, strain, g], n])


@inline
def _hazard_on_entry(immunity: Immunity, k: int, g: int, n: int) -> Line:
    """Return the hazard of all strains that those who have just entered class k meet, in group g and step n."""
    residence = immunity.residence
    total = no_line(residence.nodes)
    for strain in range(count_of(immunity.strains)):
        openness = _open_to(immunity, k, strain, g, n)
        if fades(residence, k):
            protection = residence.protection[strain, g, residence.first_cell[k], 0]
            openness = plus(openness, scaled(-1.0 * protection, _fading_for(immunity, k, strain, g, n)))
        total = _summed(total, times(openness, line_in(immunity.scratch.hazard[strain, g])), strain)
    return total


@inline
def _summed(so_far: Line, term: Line, strain: int) -> Line:
    """Return a sum over the strains with one more term. With one strain, that takes no addition."""
    return plus(so_far, term) if strain > 0 else term


@inline
def _rise(hazard: Line, undosed: Line) -> Line:
    """Return E' / E in (6): 1 over the share who escape infection and doses up to each moment.

    The whole step's losses can then act on everyone, though a newcomer meets only those after entering.
    The line is that of exp(the integral of `hazard`) / `undosed`, to second order in their means and slopes.
    """
    half = 0.5 * at_most(at_least(hazard.mean, 0.0), _MOST_HAZARD)
    per_undosed = 1.0 / at_least(undosed.mean, _LEAST_UNDOSED)
    tilt = undosed.slope * per_undosed
    bend = at_least(tilt * (tilt - half) * (1 / 3) - hazard.slope * (1 / 6), _LEAST_BEND)
    growth = (1.0 + half * (1.0 + half * (2 / 3))) * (1.0 + bend) * per_undosed
    return Line(growth, growth * (half - tilt))


@inline
def _uninfected(met: Line) -> Line:
    """Return U in (8): the share not yet infected, of those who meet the hazard `met` from the step's start."""
    total = at_least(met.mean, 0.0)
    mean = mean_uninfected(total)
    return Line(mean * (1.0 + met.slope * (1 / 6)), -0.5 * total * mean)


@inline
def _share(part: Lanes, whole: Lanes) -> Lanes:
    return at_most(at_least(part * reciprocal(whole), 0.0), 1.0)


@inline
def _work_out_shares(immunity: Immunity, k: int, n: int) -> None:
    """Set the shares of class k that escape infection, and doses too, in step n. Its protection must not fade.

    All its people then meet one hazard, so the same shares serve all its sums.
    """
    lines, kept = immunity.scratch.of_class, immunity.scratch.kept[k]
    for g in range(kept.shape[0]):
        met = no_line(kept)
        by_slopes = splat(0.0, kept)
        for strain in range(count_of(immunity.strains)):
            open_, hazard = _open_to(immunity, k, strain, g, n), line_in(immunity.scratch.hazard[strain, g])
            met = _summed(met, scaled(open_.mean, hazard), strain)
            by_slopes += open_.slope * hazard.slope
        uninfected = _uninfected(met)
        store(lines.uninfected[g], uninfected)
        store(lines.staying[g], times(uninfected, line_in(lines.undosed[g])))
        escaping = 1.0 + 2.0 * uninfected.slope  # exp(-open0 H0), by (8)
        kept[g] = at_least(lines.undosed[g, EDGE] * escaping * (1.0 - by_slopes * THIRD), 0.0)


@inline
def begin_class(immunity: Immunity, k: int, n: int) -> None:
    """Fill in `scratch.of_class` for class k in step n, by (6), from this turn's hazard and the flows into it.

    The loops are short, so that the processor can overlap one group's chain of operations with the next's.
    """
    classes, doses, lines = immunity.classes, immunity.doses, immunity.scratch.of_class
    groups = lines.people.shape[0]
    for g in range(groups):
        undosed = doses.undosed[doses.undosed_rows[k, g], n]
        store(lines.undosed[g], line_in(undosed))
        lines.undosed[g, EDGE] = undosed[EDGE]
        store(lines.people[g], no_line(undosed))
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
def _moment(immunity: Immunity, number: int, g: int, moment: int) -> Line:
    """Return a moment of the weighted sum with this `number` in group g, with the current class's entries added."""
    return sum_with_entries(immunity.residence, number, g, moment, line_in(immunity.scratch.of_class.entries[g]))


@inline
def _at_risk(immunity: Immunity, k: int, number: int, strain: int, g: int, n: int) -> Line:
    """Return Q in (7), in group g and step n: fading class k's weighted sum `number`, times openness to a strain."""
    unshielded = times(_moment(immunity, number, g, 0), _open_to(immunity, k, strain, g, n))
    shielded = times(_moment(immunity, number, g, first_moment(strain)), _fading_for(immunity, k, strain, g, n))
    return Line(unshielded.mean - shielded.mean, unshielded.slope - shielded.slope)


@inline
def uninfected_sum(immunity: Immunity, k: int, number: int, g: int, n: int) -> Line:
    """Return W U, in group g and step n: fading class k's weighted sum `number` by (7), less the infected by (8)."""
    whole = _moment(immunity, number, g, 0)
    met = no_line(immunity.scratch.hazard)
    for strain in range(count_of(immunity.strains)):
        openness = _share(_at_risk(immunity, k, number, strain, g, n).mean, whole.mean)
        met = _summed(met, scaled(openness, line_in(immunity.scratch.hazard[strain, g])), strain)
    return times(whole, _uninfected(met))


@inline
def _still_at_risk(immunity: Immunity, k: int, number: int, strain: int, g: int, n: int) -> Line:
    """Return Q U in (20), in group g and step n: fading class k's sum `number` still open to a strain.

    Those who are the most open are infected first, so Q falls at a mean of products of openness.
    """
    strains = count_of(immunity.strains)
    open_, fading = _open_to(immunity, k, strain, g, n).mean, _fading_for(immunity, k, strain, g, n).mean
    at_risk = _at_risk(immunity, k, number, strain, g, n)
    met = no_line(immunity.scratch.hazard)
    for rival in range(strains):
        times_p = _moment(immunity, number, g, first_moment(rival)).mean
        times_both = _moment(immunity, number, g, second_moment(strains, strain, rival)).mean
        at_risk_times_p = open_ * times_p - fading * times_both
        products = _open_to(immunity, k, rival, g, n).mean * at_risk.mean
        products -= _fading_for(immunity, k, rival, g, n).mean * at_risk_times_p
        met = _summed(met, scaled(_share(products, at_risk.mean), line_in(immunity.scratch.hazard[rival, g])), rival)
    return times(at_risk, _uninfected(met))


@inline
def infect_stratum(immunity: Immunity, k: int, stratum: int, n: int, active: Mask) -> None:
    """Work out by (9) the infections J of a stratum of class k in step n. Strain 0 also adds up the class's people."""
    of_class, of_strata = immunity.scratch.of_class, immunity.scratch.of_strata
    number = immunity.strata.sums[stratum]
    strain = strain_at(immunity.strains, immunity.strata.strains, stratum)
    people, at_risk = of_strata.people[stratum], of_strata.at_risk[stratum]
    if fades(immunity.residence, k):
        for g in range(people.shape[0]):
            open_to_it = _still_at_risk(immunity, k, number, strain, g, n)
            whole = _moment(immunity, number, g, 0)
            if strain == 0:
                store(of_class.people[g], plus(line_in(of_class.people[g]), uninfected_sum(immunity, k, number, g, n)))
            people[g] = whole.mean
            store(at_risk[g], times(open_to_it, line_in(of_class.undosed[g])))
    else:
        for g in range(people.shape[0]):
            whole = _moment(immunity, number, g, 0)
            people[g] = whole.mean
            store(at_risk[g], times(whole, times(line_in(of_class.staying[g]), _open_to(immunity, k, strain, g, n))))
            if strain == 0:
                uninfected = times(whole, line_in(of_class.uninfected[g]))
                store(of_class.people[g], plus(line_in(of_class.people[g]), uninfected))
    for g in range(people.shape[0]):
        unclipped = times(line_in(at_risk[g]), line_in(immunity.scratch.hazard[strain, g]))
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
    """Set cohort number `now` of each course and of everyone, and each course's people at risk, from the strata's."""
    strata, courses, of_strata = immunity.strata, immunity.courses, immunity.scratch.of_strata
    nobody = no_line(cohorts)
    for g in range(cohorts.shape[1]):
        everyone = nobody
        for course in range(len(courses.infected_planes)):
            infected = infectious = at_risk = nobody
            for position in range(courses.first_stratum[course], courses.first_stratum[course + 1]):
                stratum = courses.strata[position]
                infectiousness = strata.infectiousness[stratum, g]
                infected = plus(infected, line_in(of_strata.infected[stratum, g]))
                infectious = _plus_scaled(infectious, infectiousness, of_strata.infectious[stratum, g])
                at_risk = _plus_scaled(at_risk, infectiousness, of_strata.at_risk[stratum, g])
            store_where(active, cohorts[courses.infected_planes[course], g, now], infected)
            store_where(active, cohorts[courses.infectious_planes[course], g, now], infectious)
            store_where(active, immunity.scratch.at_risk[course, g], at_risk)
            everyone = plus(everyone, infected)
        store_where(active, cohorts[INFECTIONS, g, now], everyone)
