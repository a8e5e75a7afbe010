"""Travel between regions. Here a block is one region of several members, and arrays keep their block axis.

Each region has a link to itself, last among its own, for those who stay at home.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kernels.parts.contacts import Contacts, add_product, weigh_terms
from kernels.parts.linear import THIRD, Pair, product, reciprocal
from kernels.parts.state import Work
from kernels.parts.triggers import Triggers
from kernels.vectors.jit import helper, inline
from kernels.vectors.lanes import splat, where
from kernels.vectors.packed import Packed

Indices = NDArray[np.int64]


class Links(NamedTuple):
    first: Indices  # (region + 1): where each one's links start
    links: Indices  # (link): its row of `Travel.shares`
    ends: Indices  # (link): the region at its other end


class Travel(NamedTuple):
    outward: Links  # by home
    inward: Links  # by the place of the visit
    travellers: NDArray[np.float64]  # (link): T
    per_resident: Packed  # (block): what turns T into p
    groups: Indices  # those who travel
    channels: NDArray[np.bool_]  # (channel): whether they meet in it
    effects: Packed  # (block, step, measure, 2): the factors on travel, when fully on
    switches: Indices  # (measure): its trigger, or -1
    is_steady: bool  # whether N* is the same at all times
    factors: Packed  # (region, measure, 2): room, as are the rest
    shares: Packed  # (link, 2): p
    sent: Packed  # (region, row): lines of the groups who travel, side by side, in fours
    people: Packed  # (region, row): N*
    received: Packed  # (row)
    pressure: Packed  # (region, term, group, 2): F* / N*
    hazard: Packed  # (padded group, 2): that which is met in one region


@inline
def set_factors(travel: Travel, triggers: Triggers | None, block: int, region: int, n: int) -> None:
    for i in range(len(travel.switches)):
        mean, slope = travel.effects[block, n, i, 0], travel.effects[block, n, i, 1]
        if triggers is not None:
            if travel.switches[i] >= 0:
                fade = triggers.fade[travel.switches[i]]
                mean, slope = product(fade[0], fade[1], mean - 1.0, slope)
                mean += 1.0
        travel.factors[region, i, 0], travel.factors[region, i, 1] = mean, slope


@helper
def set_shares(travel: Travel, first: int) -> None:
    """A measure acts once on a link, at the end where it changes travel the most."""
    outward = travel.outward
    for home in range(len(outward.first) - 1):
        stay0, stay1 = splat(1.0, travel.shares), splat(0.0, travel.shares)
        for link in range(outward.first[home], outward.first[home + 1] - 1):
            p0, p1 = travel.per_resident[first + home] * travel.travellers[link], splat(0.0, stay0)
            for i in range(len(travel.switches)):
                here, there = travel.factors[home, i], travel.factors[outward.ends[link], i]
                further = abs(there[0] - 1.0) > abs(here[0] - 1.0)
                p0, p1 = product(p0, p1, where(further, there[0], here[0]), where(further, there[1], here[1]))
            travel.shares[link, 0], travel.shares[link, 1], stay0, stay1 = p0, p1, stay0 - p0, stay1 - p1
        travel.shares[outward.first[home + 1] - 1, 0], travel.shares[outward.first[home + 1] - 1, 1] = stay0, stay1


@helper
def _gather(travel: Travel, links: Links, region: int, rows: int, out: Packed) -> None:
    """out (row) = the sum over a region's links of p times what the other end has sent."""
    for row in range(0, rows, 4):
        a0 = a1 = b0 = b1 = splat(0.0, out)
        for i in range(links.first[region], links.first[region + 1]):
            p, sent = travel.shares[links.links[i], 0], travel.sent[links.ends[i]]
            a0, a1, b0, b1 = a0 + p * sent[row], a1 + p * sent[row + 1], b0 + p * sent[row + 2], b1 + p * sent[row + 3]
        for i in range(links.first[region], links.first[region + 1] if len(travel.switches) else 0):
            p, sent = travel.shares[links.links[i], 1], travel.sent[links.ends[i]]
            a0, a1 = a0 + (THIRD * p) * sent[row + 1], a1 + p * sent[row]
            b0, b1 = b0 + (THIRD * p) * sent[row + 3], b1 + p * sent[row + 2]
        out[row], out[row + 1], out[row + 2], out[row + 3] = a0, a1, b0, b1


@inline
def _inverse(line: Packed, first: int) -> Pair:
    inverse = reciprocal(line[first])
    tilt = line[first + 1] * inverse
    return inverse * (1.0 + tilt * tilt * THIRD), -inverse * tilt


@inline
def send_people(travel: Travel, work: Work, region: int) -> None:
    for i in range(len(travel.groups)):
        travel.sent[region, 2 * i], travel.sent[region, 2 * i + 1] = _inverse(work.per_head[travel.groups[i]], 0)


@inline
def receive_people(travel: Travel, region: int) -> None:
    """`travel.people` = 1 / N*"""
    _gather(travel, travel.inward, region, 2 * len(travel.groups), travel.received)
    for row in range(0, 2 * len(travel.groups), 2):
        travel.people[region, row], travel.people[region, row + 1] = _inverse(travel.received, row)


@inline
def send_infectious(travel: Travel, work: Work, region: int) -> None:
    """F, from F / N."""
    for i in range(len(travel.groups)):
        n0, n1 = _inverse(work.per_head[travel.groups[i]], 0)
        for j in range(work.pressure.shape[0]):
            pressure, row = work.pressure[j, travel.groups[i]], 2 * (j * len(travel.groups) + i)
            travel.sent[region, row], travel.sent[region, row + 1] = product(pressure[0], pressure[1], n0, n1)


@inline
def receive_infectious(travel: Travel, work: Work, region: int) -> None:
    terms, people, received = work.pressure.shape[0], travel.people[region], travel.received
    _gather(travel, travel.inward, region, 2 * terms * len(travel.groups), received)
    for j in range(terms):
        pressure = travel.pressure[region, j]
        for g in range(pressure.shape[0]):
            pressure[g, 0], pressure[g, 1] = work.pressure[j, g, 0], work.pressure[j, g, 1]
        for i in range(len(travel.groups)):
            own, row = pressure[travel.groups[i]], 2 * (j * len(travel.groups) + i)
            own[0], own[1] = product(received[row], received[row + 1], people[2 * i], people[2 * i + 1])


@inline
def mix_with_visitors(travel: Travel, contacts: Contacts, work: Work, region: int, level: Pair) -> None:
    """The hazard in a region, times `level`. What its visitors meet is sent, and the rest left in `work.hazard`."""
    met, stays = travel.hazard, work.hazard
    for g in range(met.shape[0]):
        met[g, 0], met[g, 1], stays[g, 0], stays[g, 1] = 0.0, 0.0, 0.0, 0.0
    for c in range(len(travel.channels)):
        weigh_terms(work.factors, c, travel.pressure[region] if travel.channels[c] else work.pressure, work.weighted)
        add_product(contacts.matrices[c], work.weighted, met if travel.channels[c] else stays, False)
    for i in range(len(travel.groups)):
        own = met[travel.groups[i]]
        travel.sent[region, 2 * i], travel.sent[region, 2 * i + 1] = product(own[0], own[1], level[0], level[1])
        own[0], own[1] = 0.0, 0.0
    for g in range(met.shape[0]):
        stays[g, 0], stays[g, 1] = product(stays[g, 0] + met[g, 0], stays[g, 1] + met[g, 1], level[0], level[1])


@inline
def bring_home(travel: Travel, work: Work, region: int) -> None:
    _gather(travel, travel.outward, region, 2 * len(travel.groups), travel.received)
    for i in range(len(travel.groups)):
        own = work.hazard[travel.groups[i]]
        own[0], own[1] = own[0] + travel.received[2 * i], own[1] + travel.received[2 * i + 1]
