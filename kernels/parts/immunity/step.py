"""One step of the classes of immunity on the general path: it is opened, its turns are taken, and it is closed.

The numbers are those of the equations in docs/method.md. Step n infects into the cohort number `now`.
"""

from kernels.parts.demography import Demography, set_births
from kernels.parts.immunity.ageing import FIRST_HALF, SECOND_HALF, age_classes, row_of_sizes
from kernels.parts.immunity.arrays import CHANGED, GIVEN, Immunity
from kernels.parts.immunity.drawn import draw_strata, match_sizes, share_overdrafts
from kernels.parts.immunity.infection import add_up_strata, begin_class, infect_stratum
from kernels.parts.immunity.residence import begin_residence, fades, first_moment, pass_cells, pass_phases, take_sums
from kernels.parts.immunity.transitions import count_class, give_doses, wane
from kernels.parts.linear import EDGE, MEAN, SLOPE, line_in, no_line, store, times
from kernels.parts.noise import Noise
from kernels.parts.recoveries import recover, sum_older_recoveries
from kernels.parts.state import State
from kernels.parts.strains import count_of, strain_at
from kernels.vectors.jit import helper, inline
from kernels.vectors.lanes import Mask, at_least, every_lane, splat


@inline
def begin_classes(immunity: Immunity) -> None:
    """Put the people of time 0 in their nodes, and clear the hazards and the flows."""
    flows, hazard = immunity.scratch.flows, immunity.scratch.hazard
    nobody = no_line(flows)
    begin_residence(immunity.residence)
    for g in range(hazard.shape[1]):
        for strain in range(hazard.shape[0]):
            store(hazard[strain, g], nobody)
        for transition in range(flows.shape[0]):
            store(flows[transition, g], nobody)


@helper
def count_at_risk(immunity: Immunity, noise: Noise | None, state: State, n: int) -> None:
    """Take the sums of (7), and record for R(t) how many people are open to infection as step n starts."""
    residence, classes, strata = immunity.residence, immunity.classes, immunity.strata
    take_sums(residence)
    match_sizes(noise, immunity, state, n)
    for plane in immunity.courses.at_risk_planes:
        for g in range(state.stocks.shape[2]):
            state.stocks[plane, n, g] = 0.0
    for k in range(len(classes.stock_planes)):
        for stratum in range(classes.first_stratum[k], classes.first_stratum[k + 1]):
            total = state.stocks[immunity.courses.at_risk_planes[strata.courses[stratum]], n]
            sums = residence.sums[strata.sums[stratum]]
            strain = strain_at(immunity.strains, strata.strains, stratum)
            for g in range(total.shape[0]):
                row = classes.protection_rows[k, strain, g]
                at_risk = classes.open[row, n, EDGE] * sums[g, 0, EDGE]
                if fades(residence, k):
                    at_risk -= classes.fading[row, n, EDGE] * sums[g, first_moment(strain), EDGE]
                total[g] += strata.infectiousness[stratum, g] * at_least(at_risk, 0.0)


@inline
def _age_and_sum(demography: Demography | None, immunity: Immunity, noise: Noise | None, state: State, n: int) -> None:
    """Count those at risk as step n starts, take the first half of any ageing, and take the sums of (7) after it."""
    if demography is None:
        count_at_risk(immunity, noise, state, n)
        return
    if noise is not None or state.is_read_stock[immunity.courses.at_risk_planes[0]]:
        count_at_risk(immunity, noise, state, n)
    age_classes(demography, immunity, state, n, FIRST_HALF)
    take_sums(immunity.residence)


@inline
def open_classes(
    immunity: Immunity, noise: Noise | None, demography: Demography | None, state: State, n: int, now: int
) -> None:
    """Work out all that the classes need in step n, whose cohort is `now`, that depends only on earlier steps."""
    _age_and_sum(demography, immunity, noise, state, n)
    set_births(demography, immunity.classes.births, immunity.scratch.flows, n)
    sum_older_recoveries(immunity.recoveries, state.cohorts, n, now)
    at_risk = immunity.scratch.at_risk
    for course in range(at_risk.shape[0]):
        for g in range(at_risk.shape[1]):
            at_risk[course, g, MEAN] = state.stocks[immunity.courses.at_risk_planes[course], n, g]
            at_risk[course, g, SLOPE] = 0.0


@helper
def infect_classes(
    immunity: Immunity,
    noise: Noise | None,
    demography: Demography | None,
    state: State,
    n: int,
    now: int,
    turn: int,
    active: Mask,
) -> None:
    """Take one turn of step n: work out from the hazard the cohorts number `now`, and the flows of each class k.

    Each function loops over the groups, so that the processor can overlap them.
    """
    classes, scratch = immunity.classes, immunity.scratch
    recover(immunity.recoveries, state.cohorts, scratch.flows, now, active)
    scratch.doses[CHANGED] = 0.0
    scratch.doses[GIVEN] = 0.0
    for k in range(len(classes.stock_planes)):
        begin_class(immunity, k, n)  # (6)
        for stratum in range(classes.first_stratum[k], classes.first_stratum[k + 1]):
            infect_stratum(immunity, k, stratum, n, active)  # (7), (8), (9)
        for exit_ in range(classes.first_exit[k], classes.first_exit[k + 1]):
            wane(immunity, k, exit_, n, active)  # (10)
        for dose in range(classes.first_dose[k], classes.first_dose[k + 1]):
            give_doses(immunity, dose, n, active)  # (11)
    draw_strata(noise, immunity, state.stocks, row_of_sizes(demography, n), n, turn, active)
    add_up_strata(immunity, state.cohorts, now, active)


@inline
def _pass_time(immunity: Immunity, k: int, n: int) -> None:
    """Take the nodes of class k through step n by (13), once `count_class` has set its entries and shortfall."""
    classes, residence, doses, scratch = immunity.classes, immunity.residence, immunity.doses, immunity.scratch
    entries, rise, shortfall = scratch.of_class.entries, scratch.rise[k], scratch.shortfall
    for g in range(entries.shape[0]):
        store(entries[g], times(line_in(entries[g]), line_in(rise[g])))
    if residence.in_phases[k]:
        for g in range(entries.shape[0]):
            pass_phases(residence, k, g, scratch.kept[k, g], line_in(entries[g]), shortfall[g])
        return
    strains = count_of(immunity.strains)
    for g in range(entries.shape[0]):
        unprotected = splat(0.0, entries)
        for strain in range(strains):
            row, hazard = classes.protection_rows[k, strain, g], line_in(scratch.hazard[strain, g])
            unprotected += times(line_in(classes.open[row, n]), hazard).mean
            residence.spared[strain] = times(line_in(classes.fading[row, n]), hazard).mean
        undosed = doses.undosed[doses.undosed_rows[k, g], n, EDGE]
        pass_cells(residence, strains, k, g, unprotected, undosed, line_in(entries[g]), shortfall[g])


@helper
def close_classes(
    immunity: Immunity, noise: Noise | None, demography: Demography | None, state: State, n: int, now: int
) -> None:
    """Move the people through step n, and record its cohorts as number `now`, once they and the flows have settled."""
    recover(immunity.recoveries, state.cohorts, immunity.scratch.flows, now, every_lane(state.stocks))
    for k in range(len(immunity.classes.stock_planes)):
        count_class(immunity, state, k, row_of_sizes(demography, n), n, now)  # (12)
        _pass_time(immunity, k, n)  # (13)
    share_overdrafts(noise, immunity.classes, state.stocks, n + 1)
    age_classes(demography, immunity, state, n, SECOND_HALF)  # (18)
