"""A case's path through the stages, on the short cells of infection age on which noise draws it."""

import math
from dataclasses import dataclass

import numpy as np

from ensemble.model.batch import NON_NEGATIVE, Array, Batch, reciprocal
from ensemble.model.parts.course import Course, disease_delay
from ensemble.model.parts.passages import NOBODY
from ensemble.model.weights import delays
from ensemble.model.weights.curves import from_curve
from ensemble.study.values.fields import varies_in
from kernels.vectors.packed import pack, unpack, zeros
from kernels.weights.profiles import convolve_masses

_WIDEST_CELL = 0.25  # days. Rounding to whole cells adds at most a sixth of its square to the variance of a stay.
_TAIL = 1e-5  # the share of a delay that is moved to its last cell


def finer(batch: Batch) -> Batch:
    """Return a batch's members on the cells on which their cases' histories are drawn."""
    return batch.on_finer_grid(math.ceil(batch.grid.step / _WIDEST_CELL - 1e-9), _TAIL)


def to_length(values: Array, cells: int) -> Array:
    """Return values (..., cell) cut to so many cells, or padded with 0."""
    return np.pad(values[..., :cells], [(0, 0)] * (values.ndim - 1) + [(0, max(cells - values.shape[-1], 0))])


def _convolved(first: Array, second: Array, cells: int) -> Array:
    """Return the first so many cells of the convolution of two sequences (member, group, cell)."""
    members, rows = np.broadcast_shapes(first.shape[:2], second.shape[:2])
    out = zeros(members, rows, cells)
    convolve_masses(pack(first, members, rows), pack(second, members, rows), out)
    return unpack(out, members)


@dataclass(frozen=True)
class Exit:
    target: str
    probability: Array  # (member, group)
    staying: Array  # (member, group, cell): the chance of a stay that includes each cell

    @property
    def lengths(self) -> Array:
        """The chance (member, group, cells) of taking this exit after each whole number of cells."""
        return -self.probability[..., None] * np.diff(self.staying, prepend=1, append=0)


@dataclass(frozen=True)
class StageOnCells:
    exits: list[Exit]
    infectiousness: Array  # (member, group, cell): its integral over each cell of the time in the stage


def _infectiousness(fine: Batch, name: str, staying: list[Array]) -> Array:
    """Return (member, group, cell): a stage's infectiousness over each cell, for as long as anyone is `staying`."""
    written, key = fine.spec.stages[name].infectiousness, f"stages.{name}.infectiousness"
    cells = np.max(np.broadcast_arrays(*((chances > 0).sum(axis=2).max(axis=1) for chances in staying)), axis=0)
    cells = np.maximum(cells, 1)
    if isinstance(written, list) or not varies_in("tau", written):
        return fine.numbers(written, key)[..., None] * np.full(cells.max(), fine.grid.step)  # type: ignore[arg-type]
    function = from_curve(fine, written, "tau", key, NON_NEGATIVE).between(0, (cells - 1) * fine.grid.step)
    return delays.ending(fine, function, cells).array()[..., 0]


def stages_on_cells(fine: Batch, course: Course) -> dict[str, StageOnCells]:
    """Return the stages of a course that have exits, in order, on the grid of the batch `fine`."""
    stages = {}
    for name, stays in course.stays.items():
        exits = []
        for target, stay in stays.items():
            density = disease_delay(fine, stay.written, stay.key, fine.spec.stages[name].infectiousness)
            staying = np.minimum.accumulate(np.clip(density.survival.array()[..., 0] / fine.grid.step, 0, 1), axis=2)
            exits.append(Exit(target, stay.probability, staying))
        stages[name] = StageOnCells(exits, _infectiousness(fine, name, [exit_.staying for exit_ in exits]))
    return stages


def mean_infectiousness(stages: dict[str, StageOnCells], cells: int) -> dict[str, Array]:
    """Return each stage's part (member, group, cell) of the mean infectiousness, over so many cells of age."""
    arrivals = {next(iter(stages)): np.ones((1, 1, 1))}
    means = {}
    for name, stage in stages.items():
        longest = stage.infectiousness.shape[2]
        staying = sum(exit_.probability[..., None] * to_length(exit_.staying, longest) for exit_ in stage.exits)
        means[name] = _convolved(arrivals[name], staying * stage.infectiousness, cells)
        for exit_ in stage.exits:
            if exit_.target in stages:
                leaving = _convolved(arrivals[name], exit_.lengths, cells)
                arrivals[exit_.target] = arrivals.get(exit_.target, 0) + leaving
    return means


def relative_variance(stages: dict[str, StageOnCells]) -> Array:
    """Return (member, group): the variance of all that a case transmits on its path, over the square of the mean."""
    moments: dict[str, tuple[Array, Array]] = {}  # the mean and the mean square, from entering each stage on
    for name, stage in reversed(stages.items()):
        mean = square = NOBODY
        for exit_ in stage.exits:
            by_cell = to_length(stage.infectiousness, exit_.staying.shape[2])
            by_length = np.pad(np.cumsum(by_cell, axis=2), [(0, 0), (0, 0), (1, 0)])
            later, later_square = (moment[..., None] for moment in moments.get(exit_.target, (NOBODY, NOBODY)))
            mean = mean + (exit_.lengths * (by_length + later)).sum(axis=2)
            square = square + (exit_.lengths * (by_length**2 + 2 * by_length * later + later_square)).sum(axis=2)
        moments[name] = mean, square
    return (square - mean**2) * reciprocal(mean**2)
