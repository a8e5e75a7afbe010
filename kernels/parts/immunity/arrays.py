"""The arrays of the classes of immunity. A last axis of 2 holds a line, and one of 3 also its value at an edge.

A field named `first_...` says where each class's items start in a list, and its last entry is that list's length.
"""

from typing import NamedTuple

from kernels.parts.immunity.residence import Residence
from kernels.parts.linear import line_in, no_line, plus, store
from kernels.parts.recoveries import Recoveries
from kernels.parts.strains import Strains
from kernels.vectors.jit import inline
from kernels.vectors.packed import Indices, Packed


class Classes(NamedTuple):
    """The classes, each after those that wane into it. People meet `open - fading * p(time in it)` of the hazard."""

    stock_planes: Indices  # (class): where the state counts its people
    entry_planes: Indices  # (class): the plane of the cohorts that counts those who enter it
    first_stratum: Indices  # (class + 1)
    first_inflow: Indices  # (class + 1): among the transitions, which are sorted by the class that they lead to
    first_exit: Indices  # (class + 1)
    first_dose: Indices  # (class + 1): among the doses, which are sorted by the class that they take people from
    births: Indices  # (birth): the transitions by which the newborn join their classes
    protection_rows: Indices  # (class, strain, group): its row of `open` and `fading`
    open: Packed  # (row, step + 1, 3), with its value as the step starts
    fading: Packed  # (row, step + 1, 3), likewise


class Strata(NamedTuple):
    """The strata of the infected. Those in one were infected from one class by one strain, and have the same risks."""

    sums: Indices  # (stratum): the weighted sum that counts the people who would join it if infected
    strains: Indices  # (stratum). A class's are in order, and those of any one strain share out all its people.
    planes: Indices  # (stratum): its plane of the cohorts
    courses: Indices  # (stratum): its course of infection
    infectiousness: Packed  # (stratum, group): relative to that of the wholly susceptible


class Courses(NamedTuple):
    """The courses of infection. The strata that follow one are added up, so its past is summed only once."""

    first_stratum: Indices  # (course + 1): where each one's strata start in `strata`
    strata: Indices  # sorted by course
    infected_planes: Indices  # (course): its plane of the cohorts
    infectious_planes: Indices  # (course): the same, with each stratum weighted by its infectiousness
    at_risk_planes: Indices  # (course): where the state counts the people open to infection, likewise weighted


class Exits(NamedTuple):
    """The transitions by which people wane from one class to another."""

    sums: Indices  # (exit): the weighted sum that gives its flow
    transitions: Indices  # (exit)


class Doses(NamedTuple):
    """The transitions by which one campaign takes people from one class."""

    undosed_rows: Indices  # (class, group): its row of `undosed`
    undosed: Packed  # (row, step, 3): D, with its value as the step ends
    transitions: Indices  # (dose)
    share_rows: Indices  # (dose, group): its row of `shares`
    shares: Packed  # (row, step): its share of all the doses out of its class


class ClassLines(NamedTuple):
    """Scratch for the class that is being taken. Each is (group, 2)."""

    entries: Packed  # E', from (6)
    undosed: Packed  # (group, 3): D
    people: Packed  # those who are not yet infected, as if none were dosed
    uninfected: Packed  # U(open), from (8), where protection does not fade
    staying: Packed  # U(open) D, likewise


class StratumLines(NamedTuple):
    """Scratch for what a turn works out for each stratum."""

    people: Packed  # (stratum, group): the mean of W
    at_risk: Packed  # (stratum, group, 2): Q U D, the people who are open to infection
    infected: Packed  # (stratum, group, 2): J
    infectious: Packed  # (stratum, group, 2): J or, with superspreading, the sum of the cases' variates


class Scratch(NamedTuple):
    hazard: Packed  # (strain, group, 2): H
    flows: Packed  # (transition, group, 2)
    rise: Packed  # (class, group, 2): E' / E
    kept: Packed  # (class, group): the share neither infected nor dosed in the step, where protection does not fade
    of_class: ClassLines
    of_strata: StratumLines
    at_risk: Packed  # (course, group, 2): the people open to infection, weighted by infectiousness, for a given R(t)
    doses: Packed  # (2): at GIVEN the doses of this turn, and at CHANGED how far they differ from the last turn's
    gain: Packed  # (group): the change in a class's size over the step
    shortfall: Packed  # (group): the people of a class whom its nodes lack, through their error


CHANGED, GIVEN = range(2)


class Immunity(NamedTuple):
    classes: Classes
    residence: Residence
    strata: Strata
    courses: Courses
    exits: Exits
    recoveries: Recoveries
    doses: Doses
    strains: Strains | None
    scratch: Scratch


@inline
def add_up_entries(classes: Classes, flows: Packed, k: int, entries: Packed) -> None:
    """Set entries (group, 2) to E in (6): the sum of the flows into class k."""
    first, last = classes.first_inflow[k], classes.first_inflow[k + 1]
    for g in range(entries.shape[0]):
        store(entries[g], line_in(flows[first, g]) if first < last else no_line(entries))
    for transition in range(first + 1, last):
        flow = flows[transition]
        for g in range(entries.shape[0]):
            store(entries[g], plus(line_in(entries[g]), line_in(flow[g])))
