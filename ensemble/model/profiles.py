"""`Profile`: a function of infection age. Delays, survival, infectiousness and filters are all of this one kind."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ensemble.model.batch import Array, Batch
from ensemble.model.curves import Function, Mesh
from ensemble.model.grid import Cut
from kernels import profiles
from kernels.history import AHEAD
from kernels.lanes import WIDTH
from kernels.packed import Packed, empty, pack, unpack, zeros


@dataclass(frozen=True)
class Profile:
    """Four Legendre moments in each cell: (block, group, cell, 4). Members may share one block, and groups one row."""

    moments: Packed
    batch: Batch
    end: Array | float = math.inf  # (member): an age past which it is 0, so that no curve need be valid there

    @classmethod
    def of(cls, moments: Array, batch: Batch) -> "Profile":
        """From (4, member, group, cell)."""
        return cls(pack(np.moveaxis(moments, 0, -1), moments.shape[1]), batch)

    @classmethod
    def sum(cls, terms: Sequence[tuple[Array | float, "Profile"]]) -> "Profile":
        """The sum of profiles, each times a scale (member, group)."""
        scales, batch = [np.atleast_2d(scale) for scale, _ in terms], terms[0][1].batch
        members = max(*map(len, scales), *(profile.members for _, profile in terms))
        rows = max(*(scale.shape[1] for scale in scales), *(profile.rows for _, profile in terms))
        out = zeros(members, rows, max(profile.cells for _, profile in terms), 4)
        for scale, (_, profile) in zip(scales, terms, strict=True):
            profiles.add_scaled(profile.moments.spread(*out.shape[:2]), pack(scale, members, rows), out)
        return cls(out, batch)

    @property
    def members(self) -> int:
        return self.batch.size if self.moments.shape[0] > 1 else min(self.batch.size, WIDTH)

    @property
    def rows(self) -> int:
        return self.moments.shape[1]

    @property
    def cells(self) -> int:
        return self.moments.shape[2]

    def _unpack(self, packed: Packed) -> Array:
        shared = packed.shape[0] == 1 and self.batch.size > WIDTH
        return unpack(packed, 1 if shared else self.batch.size)

    def array(self) -> Array:
        """(member, group, cell, 4)"""
        return self._unpack(self.moments)

    @cached_property
    def total(self) -> Array:
        """(member, group)"""
        out = empty(self.members, self.rows)
        profiles.integrate(self.moments, out)
        return self._unpack(out)

    @cached_property
    def survival(self) -> "Profile":
        out = empty(self.members, self.rows, self.cells, 4)
        profiles.survival(self.moments, self.batch.grid.step, out)
        return Profile(out, self.batch, self.end)

    def trimmed(self, cut: Cut) -> "Profile":
        """Cut the tail, in place."""
        cells = profiles.trim(self.moments, cut.tail, self.batch.grid.cells(cut.max_age) if cut.max_age else self.cells)
        return Profile(Packed(self.moments.array[:, :, :cells]), self.batch)

    def then(self, other: "Profile") -> "Profile":
        """The convolution: for two delays, the one after the other."""
        out = empty(max(self.members, other.members), max(self.rows, other.rows), self.cells + other.cells, 4)
        first, second = (profile.moments.spread(*out.shape[:2]) for profile in (self, other))
        profiles.convolve(first, second, empty(1, other.cells + 1, 4, 4), out)
        return Profile(out, self.batch)

    def delayed(self, cells: int) -> "Profile":
        return Profile(Packed(np.pad(self.moments.array, [(0, 0), (0, 0), (cells, 0), (0, 0), (0, 0)])), self.batch)

    def sample(self, mesh: Mesh) -> Array:
        """(member, group, node): the cubic that the moments describe, at a mesh's nodes."""
        cell = np.minimum(mesh.position.astype(int), self.cells - 1)
        legendre = np.polynomial.legendre.legvander(2 * (mesh.position - cell) - 1, 3) * [1, 3, 5, 7]
        return (np.take_along_axis(self.array(), cell[:, None, :, None], axis=2) * legendre[:, None]).sum(
            -1
        ) / mesh.step

    def times(self, function: Function) -> "Profile":
        mesh = age_mesh(self.batch, function, self.cells)
        values = self.sample(mesh) * function.between(0, self.end).at(mesh.nodes)[:, None]
        return Profile.of(mesh.project(values, 4) * mesh.step, self.batch)

    def lag_weights(self, out: Packed | None = None) -> Packed:
        """(group, lag, 3), for a convolution's mean and slope over a step. There are `lags` lags."""
        out = out or zeros(self.members, self.rows, self.lags, 3)
        profiles.lag_weights(self.moments.spread(*out.shape[:2]), out)
        return out

    @property
    def lags(self) -> int:
        return max(self.cells + 1, AHEAD)

    def edge_weights(self, out: Packed | None = None) -> Packed:
        """(group, cell, 2), for a convolution's value at the edge of a step."""
        out = out or empty(self.members, self.rows, self.cells, 2)
        profiles.edge_weights(self.moments.spread(*out.shape[:2]), self.batch.grid.step, out)
        return out


def age_mesh(batch: Batch, function: Function, cells: int) -> Mesh:
    """A mesh that resolves a curve in age, which may be much narrower than the step."""
    smooth = function.degree > 3
    parts = math.ceil(4 * batch.grid.step * batch.grid.plan.pieces) if smooth else 1
    return Mesh(function.breaks, batch.grid.step, cells, parts, graded=smooth)


def from_function(batch: Batch, function: Function, cells: int) -> Profile:
    mesh = age_mesh(batch, function, cells)
    return Profile.of(mesh.project(function.at(mesh.nodes)[:, None], 4) * mesh.step, batch)


def instant(batch: Batch) -> Profile:
    """The delay of length 0."""
    return Profile.of(np.array([1.0, -1, 1, -1]).reshape(4, 1, 1, 1), batch)
