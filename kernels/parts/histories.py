"""How much more or less than the mean some cases transmit, given their stays in the stages and when they are found.

Each case's history is drawn on short cells of infection age. Every length is rounded to whole cells at random, in a
way that keeps its mean. So the mean that the draws are divided by is exact.
"""

from typing import NamedTuple

from kernels.parts.linear import MEAN, reciprocal
from kernels.parts.state import Work
from kernels.parts.triggers import Triggers
from kernels.vectors.jit import helper, inline
from kernels.vectors.lanes import Lanes, any_lane, at_least, at_most, lane, splat, where, width_of
from kernels.vectors.packed import Indices, Packed
from kernels.vectors.sampling import COUNTERS, gamma, uniform

MOST_DRAWN = 32  # cases of one turn. The total of more than this is a gamma variate, with the variance of so many.
_NEVER = 1e9  # the cell at which a case enters a stage that it does not reach
_LEAST_WEIGHT = 1e-12  # of a term, so that histories still count while a measure stops all transmission


class Stages(NamedTuple):
    """The stages that have exits, in an order in which each comes after all that lead to it."""

    first_exit: Indices  # (stage + 1)
    targets: Indices  # (exit): its stage, or -1 if that has no exits
    probability: Packed  # (course, exit, group)
    staying: Packed  # (course, exit, group, cell): the mean share who are still in the stage, by the time in it
    infectiousness: Packed  # (stage, group, cell): its integral over each cell of that time
    entered: Packed  # (stage): scratch for the cell at which a case does
    stay: Packed  # (stage): scratch for its cells there


class Histories(NamedTuple):
    """A *piece* is a term of the infectiousness or, if stages are drawn, one stage's part of it."""

    cells_per_step: int
    courses: Indices  # (stratum)
    first_piece: Indices  # (course + 1)
    terms: Indices  # (piece)
    piece_stages: Indices  # (piece)
    covered: Packed  # (piece, cell): the share of each cell of infection age that is in it
    mean: Packed  # (piece, group, cell): the mean infectiousness in that cell
    onward: Packed  # (channel, group): the people at risk whom a case meets
    stages: Stages | None
    switches: Indices  # (way): its trigger, or -1
    strength: Packed  # (step, way, 2): but for any trigger
    finds: Packed  # (way, group, cell): the rise in the share who have been found, at full strength
    factor: Packed  # (way, group)
    # Of the cases of day 0: the plane of each stratum's, that of its course's infectiousness, and what it adds to that.
    first_planes: Indices
    first_infectious_planes: Indices
    first_infectiousness: Packed  # (stratum, group)
    lane_numbers: Packed  # (1): 0, 1 and so on across the bundle
    weights: Packed  # (piece, group): scratch for what a unit of infectiousness leads to in this step
    fade: Packed  # (way): scratch for its trigger's strength in this step
    found: Packed  # (way, cell): scratch for the share who have been found
    left: Packed  # (cell): scratch for the factor on one case's infectiousness


@helper
def open_histories(histories: Histories | None, triggers: Triggers | None, work: Work) -> None:
    """Note the measures and the triggers of this step, which its cases' histories take to last."""
    if histories is None:
        return
    for piece in range(len(histories.terms)):
        for g in range(histories.onward.shape[1]):
            weight = splat(0.0, histories.weights)
            for channel in range(histories.onward.shape[0]):
                factor = work.factors[histories.terms[piece], channel, MEAN]
                weight += (factor + _LEAST_WEIGHT) * histories.onward[channel, g]
            histories.weights[piece, g] = weight
    for way in range(len(histories.switches)):
        histories.fade[way] = 1.0
        if triggers is not None:
            if histories.switches[way] >= 0:
                histories.fade[way] = triggers.fade[histories.switches[way], MEAN]


@inline
def _expect_finding(histories: Histories, g: int, n: int) -> None:
    """Set `histories.found` for group g's cases of step n, and `histories.left` to the mean factor that leaves."""
    last_step = histories.strength.shape[0] - 1
    for cell in range(histories.left.shape[0]):
        histories.left[cell] = 1.0
    for way in range(len(histories.switches)):
        found, lowering = splat(0.0, histories.left), 1.0 - histories.factor[way, g]
        for cell in range(histories.left.shape[0]):
            strength = histories.strength[min(n + cell // histories.cells_per_step, last_step), way, MEAN]
            found += histories.fade[way] * strength * histories.finds[way, g, cell]
            histories.found[way, cell] = at_most(found, 1.0)
            histories.left[cell] *= 1.0 - lowering * histories.found[way, cell]


@inline
def _draw_finding(histories: Histories, g: int, key: Lanes) -> None:
    """Set `histories.left` to the factor on the infectiousness of one case of group g, from each way that finds it."""
    for way in range(len(histories.switches)):
        luck, factor = uniform(key, way), histories.factor[way, g]
        for cell in range(histories.left.shape[0]):
            left = where(luck < histories.found[way, cell], factor, 1.0)
            histories.left[cell] = histories.left[cell] * left if way else left


@inline
def _of_mean_course(histories: Histories, course: int, g: int) -> Lanes:
    """Return what a case of group g transmits, with the mean infectiousness of its course times `histories.left`."""
    total = splat(0.0, histories.left)
    for piece in range(histories.first_piece[course], histories.first_piece[course + 1]):
        mean, of_piece = histories.mean[piece, g], splat(0.0, total)
        for cell in range(histories.left.shape[0]):
            of_piece += mean[cell] * histories.left[cell]
        total += histories.weights[piece, g] * of_piece
    return total


@inline
def _draw_stays(stages: Stages, course: int, g: int, key: Lanes, first_counter: int) -> None:
    """Draw one case's path through the stages, as the cell at which it enters each and the cells that it stays."""
    for stage in range(len(stages.first_exit) - 1):
        stages.entered[stage] = _NEVER if stage else 0.0
    for stage in range(len(stages.first_exit) - 1):
        choice, luck = uniform(key, first_counter + 2 * stage), uniform(key, first_counter + 2 * stage + 1)
        stay = splat(0.0, key)
        for exit_ in range(stages.first_exit[stage], stages.first_exit[stage + 1]):
            probability, staying = stages.probability[course, exit_, g], stages.staying[course, exit_, g]
            is_taken = (stages.entered[stage] < _NEVER) & (choice >= 0.0) & (choice < probability)
            choice -= probability
            for cell in range(staying.shape[0]):
                is_staying = is_taken & (luck < staying[cell])
                if not any_lane(is_staying):
                    break
                stay += where(is_staying, 1.0, 0.0)
            target = stages.targets[exit_]
            if target >= 0:
                stages.entered[target] = where(is_taken, stages.entered[stage] + stay, stages.entered[target])
        stages.stay[stage] = stay


@inline
def _of_case(stages: Stages | None, histories: Histories, course: int, g: int, key: Lanes) -> Lanes:
    """Return what one case of group g transmits, times `histories.left`, on a path that is drawn if `stages` are."""
    if stages is None:
        return _of_mean_course(histories, course, g)
    _draw_stays(stages, course, g, key, len(histories.switches))
    total = splat(0.0, key)
    for piece in range(histories.first_piece[course], histories.first_piece[course + 1]):
        stage, covered = histories.piece_stages[piece], histories.covered[piece]
        entered, stay, infectiousness = stages.entered[stage], stages.stay[stage], stages.infectiousness[stage, g]
        for member in range(width_of(key)):  # each has an age of its own, and only its lane of the sum is kept
            first, cells = int(lane(entered, member)), int(lane(stay, member))
            of_piece = splat(0.0, key)
            for cell in range(min(cells, covered.shape[0] - first)):
                of_piece += infectiousness[cell] * (covered[first + cell] * histories.left[first + cell])
            total += where(histories.lane_numbers[0] == member, histories.weights[piece, g] * of_piece, 0.0)
    return total


@helper
def relative_total(
    histories: Histories | None,
    dispersion: Lanes,
    is_dispersed: bool,
    stratum: int,
    g: int,
    n: int,
    count: Lanes,
    key: Lanes,
) -> Lanes:
    """Draw the factor, of mean 1, that their histories put on the transmission of `count` cases of a stratum in step n.

    With superspreading each case counts for its share of their gamma variates, which is independent of their sum.
    """
    if histories is None:
        return splat(1.0, count)
    course = histories.courses[stratum]
    _expect_finding(histories, g, n)
    mean = _of_mean_course(histories, course, g)
    weighted = weights = squares = splat(0.0, count)
    for case in range(MOST_DRAWN):
        is_drawn = count > case
        if not any_lane(is_drawn):
            break
        own_key = uniform(key, case)
        _draw_finding(histories, g, own_key)
        relative = at_least(_of_case(histories.stages, histories, course, g, own_key), 0.0) * reciprocal(mean)
        weight = gamma(dispersion, own_key, -COUNTERS) if is_dispersed else splat(1.0, count)
        weighted, weights = weighted + where(is_drawn, weight * relative, 0.0), weights + where(is_drawn, weight, 0.0)
        squares += (relative - 1.0) * (relative - 1.0)
    total = where(weights > 0.0, weighted / weights, 1.0)
    if any_lane(count > MOST_DRAWN):
        effective_cases = (count * dispersion + 1.0) / (dispersion + 1.0) if is_dispersed else count
        shape = where(count > MOST_DRAWN, effective_cases * MOST_DRAWN * reciprocal(squares), 0.0)
        of_many = where(shape > 0.0, gamma(shape, key, MOST_DRAWN) / shape, 1.0)
        total = where(count > MOST_DRAWN, of_many, total)
    return where(mean > 0.0, total, 1.0)
