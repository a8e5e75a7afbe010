"""Solve any number of members of a scenario, a batch at a time, and set aside those who fail."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from ensemble.model.batch import Batch, MembersFail
from ensemble.model.grid import Grid
from ensemble.model.outputs import Outputs
from ensemble.model.solution import Solution
from ensemble.model.surfaces import VARYING_PIECES, has_varying_terms
from ensemble.status import Status
from ensemble.study import names
from ensemble.study.designs import Values
from kernels.lanes import WIDTH

T = TypeVar("T")
Members = NDArray[np.int64]
_BATCH_BYTES = 2**26  # measured: smaller batches pay more for Python, and larger ones for memory


@dataclass
class Results:
    """Arrays with members first, by their names in the store. What failed is NaN."""

    arrays: dict[str, NDArray[Any]]
    status: NDArray[np.int8]
    messages: list[str] = field(default_factory=list)  # one for each kind of failure
    regrown: list[int] = field(default_factory=list)  # the members whose epidemic comes back from below one person


def member_bytes(grid: Grid, by_group: bool = True) -> int:
    """About how much working memory one member needs."""
    spec, cells = grid.spec, grid.plan.cells
    per_group = 3 * grid.steps + 6 * cells + (2 * len(names.group_series(spec)) * len(grid.times) if by_group else 0)
    if grid.plan.period and spec.solver.method != "hybrid":
        per_group += (
            3 * len(grid.times) * (round(grid.plan.period / grid.plan.step) if spec.solver.method == "sikr" else 64)
        )
    pieces = grid.plan.pieces
    varying = 40 * grid.steps * cells * min(pieces, VARYING_PIECES) if has_varying_terms(spec) else 0
    nodes = 30 * (pieces - 1) * (grid.steps + 4 * math.ceil(cells * grid.step))
    return 8 * (len(spec.population.size) * per_group + varying + nodes)


def select(values: Values, members: Members | slice) -> Values:
    return {name: value if len(value) == 1 else value[members] for name, value in values.items()}


def attempt(
    grid: Grid, scenario: str, values: Values, members: Members, work: Callable[[Batch, Members], T], results: Results
) -> T | None:
    """Do some work on the members that allow it, and mark the others as failed."""
    while len(members):
        try:
            with np.errstate(all="ignore"):
                return work(Batch(grid, scenario, select(values, members), len(members)), members)
        except MembersFail as failure:
            if failure.status not in results.status:
                results.messages.append(str(failure))
            results.status[members[failure.members]] = failure.status
            members = members[~failure.members]
    return None


def simulate(
    grid: Grid,
    scenario: str,
    values: Values,
    size: int,
    series: Sequence[str] = (),
    cubes: int = 0,
    dtype: str = "float64",
    pooled: bool = False,
    parallel: bool = False,
    between: Callable[[], None] = lambda: None,
) -> Results:
    """The summary, some series (`pooled` over groups, if asked), and cubes for the first `cubes` members."""
    spec, times = grid.spec, len(grid.times)
    groups = 1 if pooled else len(spec.population.size)
    by_group = names.group_series(spec)
    arrays: dict[str, NDArray[Any]] = {
        name: np.empty((size, times, *[groups] * (name in by_group)), dtype) for name in series
    }
    arrays["summary"] = np.empty((size, len(names.metrics(spec))))
    if cubes:
        arrays["density"] = np.empty((cubes, times, groups, grid.plan.bins), dtype)
    results = Results(arrays, np.zeros(size, np.int8))

    def work(batch: Batch, members: Members) -> None:
        solution = Solution(batch, parallel)
        solution.solve()
        outputs, whole = Outputs(solution), members[-1] - members[0] + 1 == len(members)
        rows = slice(members[0], members[-1] + 1) if whole else members
        summary = outputs.summary()
        batch.require(np.isfinite(summary), Status.NOT_FINITE, "disease", "the solution overflows; check its numbers")
        arrays["summary"][rows] = summary
        results.regrown += members[outputs.regrown()].tolist()
        for name in series:
            arrays[name][rows] = outputs.series(name, pooled and name in by_group)
        if count := int((members < cubes).sum()):
            cube = arrays["density"][rows if whole else members[:count]]
            solution.trajectory.cube(solution.course.removal, cube)
            if not whole:
                arrays["density"][members[:count]] = cube

    heavy = bool(series) and not pooled
    most = int(np.clip(_BATCH_BYTES * (1 + heavy) // member_bytes(grid, heavy) // WIDTH, 1, 256)) * WIDTH
    for first in range(0, size, most):
        between()
        attempt(grid, scenario, values, np.arange(first, min(first + most, size)), work, results)
    for array in arrays.values():
        array[results.status[: len(array)] != Status.SOLVED] = np.nan
    return results
