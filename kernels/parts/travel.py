"""Travel between regions. Here a bundle is one region of several members, and arrays keep their bundle axis.

Each region has a link to itself, last among its links, for those who stay at home.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kernels.parts.contacts import Contacts, add_product, weigh_terms
from kernels.parts.linear import THIRD, Pair, line_in, product, reciprocal, store
from kernels.parts.state import Work
from kernels.parts.strains import Strains
from kernels.parts.triggers import Triggers, faded
from kernels.vectors.jit import helper, inline
from kernels.vectors.lanes import splat, where
from kernels.vectors.packed import Indices, Packed


class Links(NamedTuple):
    first: NDArray[np.uint64]  # (region + 1): where each one's links start. Unsigned, they index faster.
    links: Indices  # (link): its row of `Travel.shares`
    ends: Indices  # (link): the region at its other end


class Travel(NamedTuple):
    outward: Links  # by home
    inward: Links  # by the place of the visit
    travellers: NDArray[np.float64]  # (link): T
    per_resident: Packed  # (bundle): what turns T into p
    groups: Indices  # those who travel
    channels: NDArray[np.bool_]  # (channel): whether they meet in it
    effects: Packed  # (bundle, step, measure, 2): the factors on travel, when fully on
    switches: Indices  # (measure): its trigger, or -1
    is_steady: bool  # whether N* is the same at all times
    factors: Packed  # (region, measure, 2): scratch, as are the rest
    shares: Packed  # (link, 2): p
    sent: Packed  # (region, row): lines of the groups who travel, side by side, in fours
    people: Packed  # (region, row): N*
    received: Packed  # (row)
    pressure: Packed  # (region, term, group, 2): F* / N*
    hazard: Packed  # (padded group, 2): that which is met in one region


@inline
def set_factors(travel: Travel, triggers: Triggers | None, bundle: int, region: int, n: int) -> None:
    """Set the factor of each measure on travel in step n, for one region, whose arrays are in `bundle`."""
    for measure in range(len(travel.switches)):
        factor = line_in(travel.effects[bundle, n, measure])
        if triggers is not None:
            if travel.switches[measure] >= 0:
                factor = faded(factor, line_in(triggers.fade[travel.switches[measure]]))
        store(travel.factors[region, measure], factor)


@helper
def set_shares(travel: Travel, first: int) -> None:
    """Set p, the share of a home's residents on each link, for the regions whose bundles start at `first`.

    A measure acts once on a link, at the end where it changes travel the most.
    """
    outward = travel.outward
    for home in range(len(outward.first) - 1):
        stay0, stay1 = splat(1.0, travel.shares), splat(0.0, travel.shares)
        link_to_itself = np.int64(outward.first[home + 1]) - 1
        for link in range(np.int64(outward.first[home]), link_to_itself):
            p0, p1 = travel.per_resident[first + home] * travel.travellers[link], splat(0.0, stay0)
            for measure in range(len(travel.switches)):
                here, there = travel.factors[home, measure], travel.factors[outward.ends[link], measure]
                further = abs(there[0] - 1.0) > abs(here[0] - 1.0)
                p0, p1 = product(p0, p1, where(further, there[0], here[0]), where(further, there[1], here[1]))
            travel.shares[link, 0], travel.shares[link, 1] = p0, p1
            stay0, stay1 = stay0 - p0, stay1 - p1
        travel.shares[link_to_itself, 0], travel.shares[link_to_itself, 1] = stay0, stay1


@helper
def _gather(travel: Travel, links: Links, region: int, rows: int, out: Packed) -> None:
    """Set out (row) to the sum over a region's links of the share p times the lines that the other end has sent."""
    for row in range(0, rows, 4):
        a0 = a1 = b0 = b1 = splat(0.0, out)
        for i in range(links.first[region], links.first[region + 1]):
            p, sent = travel.shares[links.links[i], 0], travel.sent[links.ends[i]]
            a0, a1, b0, b1 = a0 + p * sent[row], a1 + p * sent[row + 1], b0 + p * sent[row + 2], b1 + p * sent[row + 3]
        if len(travel.switches) > 0:  # only a measure gives p a slope
            for i in range(links.first[region], links.first[region + 1]):
                p, sent = travel.shares[links.links[i], 1], travel.sent[links.ends[i]]
                a0, a1 = a0 + (THIRD * p) * sent[row + 1], a1 + p * sent[row]
                b0, b1 = b0 + (THIRD * p) * sent[row + 3], b1 + p * sent[row + 2]
        out[row], out[row + 1], out[row + 2], out[row + 3] = a0, a1, b0, b1


@inline
def _inverse(line: Packed, first: int) -> Pair:
    """Return the reciprocal of the line whose mean and slope are `line[first]` and the entry after it."""
    inverse = reciprocal(line[first])
    tilt = line[first + 1] * inverse
    return inverse * (1.0 + tilt * tilt * THIRD), -inverse * tilt


@inline
def send_people(travel: Travel, work: Work, region: int) -> None:
    """Put in `travel.sent` a region's N, the people who mix, for each group that travels."""
    for i in range(len(travel.groups)):
        travel.sent[region, 2 * i], travel.sent[region, 2 * i + 1] = _inverse(work.per_head[travel.groups[i]], 0)


@inline
def receive_people(travel: Travel, region: int) -> None:
    """Set a region's `travel.people` to 1 / N*, where N* is those present, once all regions have sent their N."""
    _gather(travel, travel.inward, region, 2 * len(travel.groups), travel.received)
    for row in range(0, 2 * len(travel.groups), 2):
        travel.people[region, row], travel.people[region, row + 1] = _inverse(travel.received, row)


@inline
def send_infectious(travel: Travel, work: Work, region: int) -> None:
    """Put in `travel.sent` a region's F, the infectiousness of its residents, by term and group that travels."""
    for i in range(len(travel.groups)):
        n0, n1 = _inverse(work.per_head[travel.groups[i]], 0)
        for j in range(work.pressure.shape[0]):
            pressure = work.pressure[j, travel.groups[i]]
            row = 2 * (j * len(travel.groups) + i)
            travel.sent[region, row], travel.sent[region, row + 1] = product(pressure[0], pressure[1], n0, n1)


@inline
def receive_infectious(travel: Travel, work: Work, region: int) -> None:
    """Set a region's `travel.pressure`: F* / N* of those present for groups that travel, and F / N for others."""
    terms = work.pressure.shape[0]
    people, received = travel.people[region], travel.received
    _gather(travel, travel.inward, region, 2 * terms * len(travel.groups), received)
    for j in range(terms):
        pressure = travel.pressure[region, j]
        for g in range(pressure.shape[0]):
            pressure[g, 0], pressure[g, 1] = work.pressure[j, g, 0], work.pressure[j, g, 1]
        for i in range(len(travel.groups)):
            g = travel.groups[i]
            row = 2 * (j * len(travel.groups) + i)
            pressure[g, 0], pressure[g, 1] = product(received[row], received[row + 1], people[2 * i], people[2 * i + 1])


@inline
def mix_with_visitors(
    travel: Travel, contacts: Contacts, strains: Strains | None, strain: int, work: Work, region: int, rate: Pair
) -> None:
    """Work out a strain's hazard in a region, times the line `rate`, which is b under a given R(t) and else 1.

    What travelling groups meet in the channels of travel goes to `travel.sent`, and the rest to `work.hazard`.
    """
    shared, local = travel.hazard, work.hazard
    for g in range(shared.shape[0]):
        shared[g, 0], shared[g, 1] = 0.0, 0.0
        local[g, 0], local[g, 1] = 0.0, 0.0
    for c in range(len(travel.channels)):
        pressure = travel.pressure[region] if travel.channels[c] else work.pressure
        weigh_terms(strains, strain, work.factors, c, pressure, work.weighted)
        add_product(contacts.matrices[c], work.weighted, shared if travel.channels[c] else local, False)
    for i in range(len(travel.groups)):
        g = travel.groups[i]
        travel.sent[region, 2 * i], travel.sent[region, 2 * i + 1] = product(
            shared[g, 0], shared[g, 1], rate[0], rate[1]
        )
        shared[g, 0], shared[g, 1] = 0.0, 0.0
    for g in range(shared.shape[0]):
        local[g, 0], local[g, 1] = product(local[g, 0] + shared[g, 0], local[g, 1] + shared[g, 1], rate[0], rate[1])


@inline
def bring_home(travel: Travel, work: Work, region: int) -> None:
    """Add to a region's `work.hazard` what its residents meet wherever they go, once all regions have sent that."""
    _gather(travel, travel.outward, region, 2 * len(travel.groups), travel.received)
    for i in range(len(travel.groups)):
        g = travel.groups[i]
        work.hazard[g, 0] += travel.received[2 * i]
        work.hazard[g, 1] += travel.received[2 * i + 1]
