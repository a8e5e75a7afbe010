"""What noise needs to draw each case's history, for the kernels."""

from itertools import accumulate
from typing import NamedTuple

import numpy as np

from ensemble.model.batch import Array, Batch, stack
from ensemble.model.packing.finding import strengths_of, switches_of
from ensemble.model.parts.epidemic import Epidemic
from ensemble.model.parts.finding import ways_of
from ensemble.model.parts.histories import StageOnCells, finer, mean_infectiousness, stages_on_cells, to_length
from ensemble.model.parts.noise import draws_stages
from ensemble.model.parts.passages import NOBODY
from ensemble.model.parts.start import Start
from ensemble.model.weights.profiles import from_function
from kernels.parts import histories as kernel
from kernels.vectors.packed import WIDTH, Packed, bundles_for, pack


class _Piece(NamedTuple):
    term: int
    stage: int
    covered: Array  # (member, cell)
    mean: Array  # (member, group, cell)


def _cells_of_members(epidemic: Epidemic, parts: int) -> Array:
    """Return (member): the short cells that each one's infectiousness lasts, with so many `parts` to a step."""
    masses = [term.at_start()[1].array()[..., 0].any(axis=1) for term in epidemic.course.terms]
    ends = [np.max(has_mass * np.arange(1, has_mass.shape[1] + 1), axis=1) for has_mass in masses]
    return parts * np.maximum(stack(ends, axis=1).max(axis=1), 1)


def _pieces(
    epidemic: Epidemic, fine: Batch, course: int, stages: dict[str, StageOnCells], cells: Array
) -> list[_Piece]:
    """Return a course's pieces, over so many `cells` (member) of the grid of `fine`. `stages` are any to draw."""
    longest, parts = int(cells.max()), fine.grid.cells(epidemic.batch.grid.step)
    is_within = np.arange(longest) < cells[:, None]
    means = mean_infectiousness(stages, longest) if stages else {}
    pieces = []
    for number, term in enumerate(epidemic.course.terms):
        if term.course != course:
            continue
        if not stages:
            pieces.append(_Piece(number, 0, is_within, to_length(term.at_start()[1].in_parts(parts), longest)))
            continue
        covered = is_within * from_function(fine.grid, term.ages, longest).array()[:, 0, :, 0] / fine.grid.step
        pieces += [
            _Piece(number, list(stages).index(name), covered, means[name] * covered[:, None]) for name in term.stages
        ]
    return pieces


def _in_table(by_cell: list[Array]) -> Array:
    """Return some arrays (member, group, cell) as one (member, array, group, cell), padded to one length."""
    cells = max(values.shape[2] for values in by_cell)
    return stack([to_length(values, cells) for values in by_cell], axis=1)


def _stages(batch: Batch, by_course: list[dict[str, StageOnCells]]) -> kernel.Stages:
    """Lay out each course's stages, which differ only in their exits' probabilities and stays."""
    names = list(by_course[0])
    exits = [exit_ for stages in by_course for stage in stages.values() for exit_ in stage.exits]
    shape = len(by_course), len(exits) // len(by_course)
    probability = stack([exit_.probability for exit_ in exits], axis=1)
    staying = _in_table([exit_.staying for exit_ in exits])
    # A course whose stays are longer knows a stage's infectiousness for longer.
    by_stage = [_in_table([stages[name].infectiousness for stages in by_course]).max(axis=1) for name in names]
    infectiousness = to_length(_in_table(by_stage), staying.shape[3])
    return kernel.Stages(
        first_exit=np.array([0, *accumulate(len(stage.exits) for stage in by_course[0].values())]),
        targets=np.array([names.index(exit_.target) if exit_.target in names else -1 for exit_ in exits[: shape[1]]]),
        probability=batch.pack(probability.reshape(len(probability), *shape, -1), *shape, batch.groups),
        staying=batch.pack(staying.reshape(len(staying), *shape, *staying.shape[2:]), *shape, batch.groups),
        infectiousness=batch.pack(infectiousness, len(names), batch.groups),
        entered=batch.step_scratch(len(names)),
        stay=batch.step_scratch(len(names)),
    )


def _first_infectiousness(epidemic: Epidemic, start: Start) -> Packed:
    """Return (stratum, group): the infectiousness of the cases of day 0, before their histories are drawn."""
    strata, of_cases = epidemic.stratification.strata, start.past.lineages[0].infectious
    by_stratum = [of_cases.get(number, NOBODY) * stratum.infectiousness for number, stratum in enumerate(strata)]
    return epidemic.batch.pack(stack(by_stratum, axis=1), len(strata), epidemic.batch.groups)


def for_kernel(epidemic: Epidemic, start: Start) -> kernel.Histories:
    batch, stratification = epidemic.batch, epidemic.stratification
    fine = finer(batch)
    parts = fine.grid.cells(batch.grid.step)
    cells = _cells_of_members(epidemic, parts)
    longest = int(cells.max())
    stages = [stages_on_cells(fine, course) if draws_stages(batch) else {} for course in stratification.courses]
    by_course = [_pieces(epidemic, fine, course, of_course, cells) for course, of_course in enumerate(stages)]
    pieces = [piece for of_course in by_course for piece in of_course]
    ways = list(ways_of(fine).values())
    finds = [way.share[..., None] * np.maximum(np.diff(way.found_by_age(cells), prepend=0), 0) for way in ways]
    ways_laid_out = max(len(ways), 1)  # no packed array is empty
    at_risk = epidemic.people.susceptibility * epidemic.people.size
    first = stratification.initial
    strata = stratification.strata if first.is_impulse else []
    return kernel.Histories(
        cells_per_step=parts,
        courses=np.array([stratum.course for stratum in stratification.strata]),
        first_piece=np.array([0, *accumulate(map(len, by_course))]),
        terms=np.array([piece.term for piece in pieces]),
        piece_stages=np.array([piece.stage for piece in pieces]),
        covered=batch.pack(stack([piece.covered for piece in pieces], axis=1)),
        mean=batch.pack(stack([piece.mean for piece in pieces], axis=1), len(pieces), batch.groups),
        onward=batch.pack((at_risk[:, None, :, None] * epidemic.contacts.matrices).sum(axis=2)),
        stages=_stages(batch, stages) if draws_stages(batch) else None,
        switches=switches_of(epidemic),
        strength=batch.pack(strengths_of(epidemic, 0) if ways else np.zeros((1, 1, 1, 2))),
        finds=batch.pack(stack(finds or [np.zeros((1, 1, 1))], axis=1), ways_laid_out, batch.groups),
        factor=batch.pack(stack([way.factor for way in ways] or [NOBODY], axis=1), ways_laid_out, batch.groups),
        first_planes=np.array(first.by_stratum[: len(strata)], np.int64),
        first_infectious_planes=np.array([first.infectious[stratum.course] for stratum in strata], np.int64),
        first_infectiousness=_first_infectiousness(epidemic, start),
        lane_numbers=pack(np.arange(WIDTH, dtype=float)[:, None], WIDTH).spread(bundles_for(batch.size)),
        weights=batch.step_scratch(len(pieces), batch.groups),
        fade=batch.step_scratch(ways_laid_out),
        found=batch.step_scratch(ways_laid_out, longest),
        left=batch.step_scratch(longest),
    )
