"""The arrays that hold the results of many members, and the record of those who fail."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ensemble.model.batch import MembersFail
from ensemble.model.grid import Grid
from ensemble.status import Status
from ensemble.study import catalogue
from ensemble.study.spec import Spec

Members = NDArray[np.int64]


@dataclass
class Statuses:
    """The status of each member, and an example of each kind of failure."""

    status: NDArray[np.int8]
    reasons: dict[Status, tuple[int, str]] = field(default_factory=dict)  # for each kind of failure, a member and why

    @property
    def messages(self) -> list[str]:
        return [message for _, message in self.reasons.values()]

    def fail(self, members: Members, failure: MembersFail) -> None:
        """Record a failure in a batch, whose rows here are `members`. A member keeps its first reason."""
        failed = members[failure.members & (self.status[members] == Status.SOLVED)]
        if len(failed):
            self.reasons.setdefault(failure.status, (int(failed[0]), str(failure)))
            self.status[failed] = failure.status


class Results(Statuses):
    """Arrays with members first, by their names in the store. A member that failed has NaN in them."""

    def __init__(
        self,
        grid: Grid,
        size: int,
        series: Sequence[str] = (),
        cubes: int = 0,
        dtype: str = "float64",
        pooled: bool = False,
    ) -> None:
        """Allocate the summary, some series (`pooled` over groups, if asked), and the first `cubes` members' cubes."""
        super().__init__(np.zeros(size, np.int8))
        spec = self.spec = grid.spec
        countable = set(catalogue.countable(spec))
        self.counted = [name for name in series if name in countable]
        self.pooled = pooled

        times = len(grid.times)
        groups = 1 if pooled else len(spec.population.size)
        count_shape = times, *_lengths_after_time(spec, "infected", groups)
        self.counts = np.empty((len(self.counted), size, *count_shape), dtype)  # one array, for the kernel to fill
        self.arrays: dict[str, NDArray[Any]] = dict(zip(self.counted, self.counts, strict=True))
        for name in series:
            if name not in countable:
                self.arrays[name] = np.empty((size, times, *_lengths_after_time(spec, name, groups)), dtype)

        metrics = len(catalogue.metrics(spec))
        self.arrays["summary"] = np.empty((size, metrics))
        if spec.regions:
            self.arrays["summary_by_region"] = np.empty((size, metrics, len(spec.regions)))
        if cubes:
            self.arrays["density"] = np.empty((cubes, *count_shape, grid.plan.bins), dtype)
        self.cube_rows = np.where(np.arange(size) < cubes, np.arange(size), -1)  # of each member, or -1
        self.regrown: list[int] = []  # the members whose epidemic comes back from below one person

    def by_patch(self, name: str) -> NDArray[Any]:
        """Return a series as (member * region, time, ...)."""
        array = self.arrays[name]
        return np.moveaxis(array, 2, 1).reshape(-1, array.shape[1], *array.shape[3:]) if self.spec.regions else array

    def blank_failed(self, members: Members) -> None:
        """Set to NaN the rows of those among these members who have failed."""
        failed = members[self.status[members] != Status.SOLVED]
        if not len(failed):
            return
        for name, array in self.arrays.items():
            rows = self.cube_rows[failed] if name == "density" else failed
            array[rows[rows >= 0]] = np.nan


def _lengths_after_time(spec: Spec, name: str, groups: int) -> list[int]:
    """Return the lengths of a series' last axes: its regions, and its `groups` or its bands, where it has them."""
    record = catalogue.series(spec)[name]
    lengths = {"region": len(spec.regions), "group": groups}
    if record.observation:
        lengths[f"{name}_group"] = len(record.observation.bands)
    return [lengths[dim] for dim in record.dims]
