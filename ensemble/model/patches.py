"""A *patch* is one region of one member. Where the model says "member" of a first axis, it may be a patch."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ensemble.study.draws.parameters import Values
from kernels.vectors.packed import Indices


@dataclass(frozen=True)
class Patches:
    """The correspondence between a batch's patches and its members and regions."""

    member: Indices  # (patch)
    region: Indices  # (patch)
    index: Indices  # (member, region): its patch

    def by_patch(self, values: Values) -> Values:
        """Return values (member, region, ...) as (patch, ...). What all patches share keeps its length of 1."""
        return {name: self._of_array(array) for name, array in values.items()}

    def _of_array(self, array: NDArray[Any]) -> NDArray[Any]:
        """Return an array (member, region, ...) as (patch, ...). Either of its first axes may have a length of 1."""
        if array.shape[:2] == (1, 1):
            return array[0]
        members = self.member if array.shape[0] > 1 else 0
        regions = self.region if array.shape[1] > 1 else 0
        return array[members, regions]

    def by_region(self, array: NDArray[Any]) -> NDArray[Any]:
        """Return an array (patch, ...) as (member, region, ...)."""
        if len(array) == 1:
            return np.broadcast_to(array[None], (*self.index.shape, *array.shape[1:]))
        return array.reshape(*self.index.shape, *array.shape[1:]) if self.is_in_order else array[self.index]

    def by_region_or_shared(self, array: NDArray[Any]) -> NDArray[Any]:
        """Return an array (patch, ...) as (member, region, ...), or as (1, 1, ...) if all patches share it."""
        return array[None] if len(array) == 1 else self.by_region(array)

    @property
    def is_in_order(self) -> bool:
        """Whether the patches run through each member's regions in turn, with none to spare."""
        return len(self.member) == self.index.size and (self.index.shape[1] == 1 or self.index[0, 1] == 1)


@lru_cache(maxsize=16)
def patches_for(members: int, regions: int, lanes: int) -> Patches:
    """Lay out the patches so that a bundle holds one region of `lanes` members. The last member fills spare lanes."""
    bundles_per_region = -(-members // lanes)
    patches = np.arange(bundles_per_region * regions * lanes).reshape(bundles_per_region, regions, lanes)
    bundle, region, lane = np.unravel_index(patches.ravel(), patches.shape)
    member = np.minimum(bundle * lanes + lane, members - 1)
    index = patches.swapaxes(1, 2).reshape(-1, regions)[:members]
    return Patches(member, region, index)
