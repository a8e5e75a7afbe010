"""A batch of members in one scenario: their numbers, and the checks that single out those who cannot be solved."""

from collections.abc import Callable, Collection, Hashable, Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from ensemble.model.grid import Grid
from ensemble.model.patches import Patches, patches_for
from ensemble.status import Status
from ensemble.study.draws.parameters import Values, evaluate
from ensemble.study.sections.interventions import Intervention
from ensemble.study.spec import Spec
from ensemble.study.values.expressions import Value
from kernels.vectors.packed import Packed, bundles_for, pack, width, zeros
from kernels.vectors.rows import in_precision

Array = NDArray[Any]  # of float64
T = TypeVar("T")
SAME_SHARE = 1e-9  # by which a sum of shares may miss 0 or 1 through rounding alone
_LAST_DIGITS = 1e-12  # by which a sum or a product of a few probabilities may pass 1
_MOST_SHARED = 200  # entries in a grid's cache, which is emptied when it has more


@dataclass(frozen=True)
class Range:
    """The numbers that a key allows, with the wording and the status for one that it does not."""

    holds: Callable[[Array], Any]
    wording: str
    status: Status = Status.BAD_NUMBER


ANYTHING = Range(lambda _: True, "anything")
FINITE = Range(np.isfinite, "a finite number")
NON_NEGATIVE = Range(lambda x: (x >= 0) & (x < np.inf), "0 or more")
POSITIVE = Range(lambda x: (x > 0) & (x < np.inf), "above 0")
PROBABILITY = Range(lambda x: (x >= 0) & (x <= 1), "between 0 and 1", Status.BAD_PROBABILITY)


class MembersFail(Exception):
    """Some members cannot be solved. The batch is tried again without them."""

    def __init__(self, regions: NDArray[np.bool_], status: Status, message: str) -> None:
        """Record the failure. `regions` is (member, region), and is true where the fault lies."""
        super().__init__(message)
        self.regions = regions
        self.members: Any = regions.any(axis=1)
        self.status = status


@dataclass(frozen=True)
class Batch:
    """Some members of one scenario, solved together. The arrays that they all share have a first axis of length 1."""

    grid: Grid
    scenario: str
    values: Values  # by patch
    patches: Patches
    _made: dict[Hashable, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, grid: Grid, scenario: str, values: Values, members: int) -> "Batch":
        """Return the batch of some members, with one patch for each region of each."""
        regions = len(grid.spec.regions)
        lanes = width(grid.plan.precision) if grid.spec.joins_regions else 1
        patches = patches_for(members, regions or 1, lanes)
        return cls(grid, scenario, patches.by_patch(values) if regions else values, patches)

    @property
    def size(self) -> int:
        """The number of patches, which is the number of members if the study has no regions."""
        return len(self.patches.member)

    @property
    def spec(self) -> Spec:
        return self.grid.spec

    @property
    def groups(self) -> int:
        return len(self.spec.population.size)

    @cached_property
    def interventions(self) -> dict[str, Intervention]:
        """The interventions of the batch's scenario, in the study's order."""
        chosen = self.spec.scenario(self.scenario).interventions
        return {name: measure for name, measure in self.spec.measures.items() if name in chosen}

    def require(self, holds: Any, status: Status, key: str, message: str, shown: Any = None) -> None:
        """Fail the members for whom `holds` (member, ...) is anywhere false.

        A `{}` in the message is replaced by the value of `shown` at the first such place.
        """
        if holds is True or holds.all():
            return
        if shown is not None:
            offender = np.broadcast_to(shown, holds.shape)[~holds][0]
            message = message.format(f"{offender:.6g}")
        failed = ~np.reshape(holds, (len(holds), -1)).all(axis=1)
        raise self.failure(failed, status, f"{key}: {message}")

    def require_at_most_one(self, share: Array, key: str, message: str) -> None:
        """Fail the members whose share (member, ...) is above 1. A `{}` in the message is replaced by that share."""
        self.require(share < 1 + _LAST_DIGITS, Status.BAD_PROBABILITY, key, message, share)

    def failure(self, patches: Any, status: Status, message: str) -> MembersFail:
        """Return the failure of the members that have any of these patches, naming a region unless all are at fault."""
        failed: Any = self.patches.by_region(patches)
        regions_of_first = failed[failed.any(axis=1).argmax()]
        if not regions_of_first.all():
            message += f" (in the region {self.spec.regions[regions_of_first.argmax()]})"
        return MembersFail(failed, status, message)

    def check(self, values: Array, key: str, allowed: Range) -> Array:
        """Return the values (member, ...), or fail the members who have one outside the allowed range."""
        self.require(allowed.holds(values), allowed.status, key, f"must be {allowed.wording}, but is {{}}", values)
        return values

    def number(self, value: Value, key: str, allowed: Range = NON_NEGATIVE) -> Array:
        """Return a value of the study for each member, checked against its range."""
        return self.check(evaluate(value, self.values), key, allowed)

    def numbers(self, values: Value | list[Value] | Array, key: str, allowed: Range = NON_NEGATIVE) -> Array:
        """Return a list of the study's values as checked numbers (member, entry). A single value gives one column."""
        if isinstance(values, np.ndarray):
            return self.check(values[None], key, allowed)
        entries = values if isinstance(values, list) else [values]
        if all(type(entry) is float for entry in entries):
            return self.check(np.array([entries]), key, allowed)
        columns = [evaluate(entry, self.values) for entry in entries]
        table = np.empty((max(map(len, columns)), len(columns)))
        for i, column in enumerate(columns):
            table[:, i] = column
        return self.check(table, key, allowed)

    def once(self, key: Hashable, make: Callable[[], T]) -> T:
        """Return what `make` gives, calling it only once for this batch and key."""
        if key not in self._made:
            self._made[key] = make()
        return self._made[key]

    def once_for_all_batches(self, key: Hashable, inputs: Iterable[Array], make: Callable[[], T]) -> T:
        """Return what `make` gives. If all members share the `inputs`, later batches with the same reuse it."""
        arrays = list(inputs)
        if any(len(array) > 1 for array in arrays):
            return self.once(key, make)
        cache = self.grid.shared
        key_with_inputs = (key, *(array.tobytes() for array in arrays))
        cached = cache.get(key_with_inputs)
        if cached is None:
            if len(cache) > _MOST_SHARED:
                cache.clear()
            cached = cache[key_with_inputs] = make()
        return cached

    def on_finer_grid(self, parts: int, tail: float) -> "Batch":
        """Return the same members on cells that are cut into so many parts, with delays cut where `tail` is left."""
        key = "finer", parts, tail
        grid = self.grid.shared.get(key)
        if grid is None:
            finer = Grid(self.spec, self.grid.plan, self.grid.step / parts)
            grid = self.grid.shared[key] = Grid(self.spec, replace(finer.plan, depth=tail / finer.tail), finer.step)
        return Batch(grid, self.scenario, self.values, self.patches)

    @property
    def dtype(self) -> np.dtype[Any]:
        return np.dtype(self.grid.plan.precision)

    def pack(self, array: Array, *shape: int) -> Packed:
        """Pack an array (member, ...) in the precision of the steps, with its next axes broadcast to `shape`."""
        return pack(array, self.size, *shape, dtype=self.dtype)

    def adopt(self, packed: Packed, *shape: int) -> Packed:
        """Convert a packed float64 array to the batch's size and precision, with its next axes broadcast to `shape`."""
        converted = in_precision(packed, self.size, self.dtype)
        return converted.spread(converted.shape[0], *shape)

    def zeros(self, *shape: int) -> Packed:
        return zeros(self.size, *shape, dtype=self.dtype)

    def scratch(self, *shape: int) -> Packed:
        """Return packed scratch of one member's `shape`. All bundles share it, as they work in it by turns."""
        return zeros(1, *shape, dtype=self.dtype).spread(bundles_for(self.size, self.dtype))

    def step_scratch(self, *shape: int) -> Packed:
        """Return scratch for the steps. Joined regions take their steps side by side, so they cannot share it."""
        return self.zeros(*shape) if self.spec.joins_regions else self.scratch(*shape)

    def in_regions(self, chosen: list[str] | None) -> Array:
        """Return 1 for each patch in the chosen regions and 0 for the others. None chooses all."""
        if chosen is None:
            return np.ones(1)
        return np.isin(self.spec.regions, chosen).astype(float)[self.patches.region]

    def in_groups(self, chosen: Collection[str] | None) -> NDArray[np.bool_]:
        """Return whether each group is among the chosen. None chooses all."""
        return np.array([chosen is None or label in chosen for label in self.spec.population.size])


def stack(arrays: list[Array], axis: int) -> Array:
    """Stack arrays, some of which members or groups may share."""
    return np.expand_dims(arrays[0], axis) if len(arrays) == 1 else np.stack(np.broadcast_arrays(*arrays), axis)


def join(arrays: list[Array]) -> Array:
    """Join (member, n) arrays end to end, some of which members may share."""
    rows = max(map(len, arrays))
    return np.concatenate([array if len(array) == rows else array.repeat(rows, axis=0) for array in arrays], axis=1)


def reciprocal(values: Array) -> Array:
    """Return 1 / values where they are above 0, and 0 elsewhere."""
    return np.divide(1, values, out=np.zeros_like(values), where=values > 0)
