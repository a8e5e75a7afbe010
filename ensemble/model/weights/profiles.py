"""`Profile`: a function of infection age. Delays, survival, infectiousness and filters are all of this one kind."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ensemble.model.batch import Array
from ensemble.model.grid import Cut, Grid
from ensemble.model.weights.curves import Function
from ensemble.model.weights.mesh import Mesh
from kernels.parts.history import AHEAD
from kernels.vectors.packed import Packed, empty, pack, unpack, zeros
from kernels.weights import profiles


@dataclass(frozen=True, eq=False)
class Profile:
    """Four Legendre moments in each cell: (block, group, cell, 4). Groups may share one row."""

    moments: Packed
    grid: Grid
    members: int  # 1 if all share it
    end: Array | float = math.inf  # (member): an age past which it is 0, so that no curve need be valid there

    @classmethod
    def of(cls, moments: Array, grid: Grid, end: Array | float = math.inf) -> "Profile":
        """From (member, group, cell, 4)."""
        return cls(pack(moments, len(moments)), grid, len(moments), end)

    @classmethod
    def sum(cls, terms: Sequence[tuple[Array | float, "Profile"]]) -> "Profile":
        """The sum of profiles, each times a scale (member, group)."""
        scales = [np.atleast_2d(scale) for scale, _ in terms]
        members = max(*map(len, scales), *(profile.members for _, profile in terms))
        rows = max(*(scale.shape[1] for scale in scales), *(profile.rows for _, profile in terms))
        out = zeros(members, rows, max(profile.cells for _, profile in terms), 4)
        for scale, (_, profile) in zip(scales, terms, strict=True):
            profiles.add_scaled(profile.moments.spread(*out.shape[:2]), pack(scale, members, rows), out)
        return cls(out, terms[0][1].grid, members)

    @property
    def rows(self) -> int:
        return self.moments.shape[1]

    @property
    def cells(self) -> int:
        return self.moments.shape[2]

    @property
    def lags(self) -> int:
        return max(self.cells + 1, AHEAD)

    def array(self) -> Array:
        """(member, group, cell, 4)"""
        return unpack(self.moments, self.members)

    @cached_property
    def total(self) -> Array:
        """(member, group)"""
        out = empty(self.members, self.rows)
        profiles.integrate(self.moments, out)
        return unpack(out, self.members)

    @cached_property
    def survival(self) -> "Profile":
        out = empty(self.members, self.rows, self.cells, 4)
        profiles.survival(self.moments, self.grid.step, out)
        return Profile(out, self.grid, self.members, self.end)

    @cached_property
    def at_cell_ends(self) -> "Profile":
        """A density with each cell's mass moved to its end.

        Those infected exactly at time 0 are kept as the last cohort before it. With this delay, that cohort gives their
        true numbers at the edges of the steps.
        """
        return Profile.of(self.array()[..., :1].repeat(4, axis=-1), self.grid)

    def trimmed(self, cut: Cut) -> "Profile":
        """Cut the tail, in place."""
        cells = profiles.trim(self.moments, cut.tail, self.grid.cells(cut.max_age) if cut.max_age else self.cells)
        return Profile(Packed(self.moments.array[:, :, :cells]), self.grid, self.members)

    def then(self, other: "Profile") -> "Profile":
        """The convolution: for two delays, the one after the other."""
        members = max(self.members, other.members)
        out = empty(members, max(self.rows, other.rows), self.cells + other.cells, 4)
        first, second = (profile.moments.spread(*out.shape[:2]) for profile in (self, other))
        profiles.convolve(first, second, empty(1, other.cells + 1, 4, 4), out)
        return Profile(out, self.grid, members)

    def delayed(self, cells: int) -> "Profile":
        padded = np.pad(self.moments.array, [(0, 0), (0, 0), (cells, 0), (0, 0), (0, 0)])
        return Profile(Packed(padded), self.grid, self.members)

    def at(self, position: Array) -> Array:
        """(member, group, node): the cubic that the moments describe, at some ages (member, node) in cells."""
        cell = np.minimum(position.astype(int), self.cells - 1)
        legendre = np.polynomial.legendre.legvander(2 * (position - cell) - 1, 3) * [1, 3, 5, 7]
        moments = np.take_along_axis(self.array(), cell[:, None, :, None], axis=2)
        return (moments * legendre[:, None]).sum(-1) / self.grid.step

    def times(self, function: Function) -> "Profile":
        mesh = age_mesh(self.grid, function, self.cells)
        values = self.at(mesh.position) * function.between(0, self.end).at(mesh.nodes)[:, None]
        return Profile.of(mesh.project(values, 4) * mesh.step, self.grid)

    def lag_weights(self, out: Packed | None = None) -> Packed:
        """(group, lag, 3), for a convolution's mean and slope over a step."""
        out = out or zeros(self.members, self.rows, self.lags, 3)
        profiles.lag_weights(self.moments.spread(*out.shape[:2]), out)
        return out

    def impulse_weights(self, out: Packed) -> None:
        """As `lag_weights`, for that cohort. In each step it is one cell older."""
        out.array[:, :, 1 : self.cells + 1, :2] = self.moments.array[:, :, :, :2]

    def edge_weights(self, out: Packed | None = None) -> Packed:
        """(group, cell, 2), for a convolution's value at the edge of a step."""
        out = out or empty(self.members, self.rows, self.cells, 2)
        profiles.edge_weights(self.moments.spread(*out.shape[:2]), self.grid.step, out)
        return out


def side_by_side(several: Sequence[Profile], by_lag: bool, impulses: Collection[int] = ()) -> Packed:
    """(profile, group, ...): the lag weights or the edge weights of each, padded to one length."""
    members, rows = max(each.members for each in several), max(each.rows for each in several)
    length = max(each.lags if by_lag else each.cells for each in several)
    out = zeros(members, len(several), rows, length, 3 if by_lag else 2)
    for i, profile in enumerate(several):
        fill = profile.impulse_weights if i in impulses else profile.lag_weights if by_lag else profile.edge_weights
        fill(Packed(out.array[:, i]))
    return out


def age_mesh(grid: Grid, function: Function, cells: int) -> Mesh:
    """A mesh that resolves a curve in age, which may be much narrower than the step."""
    smooth = function.degree > 3
    parts = math.ceil(4 * grid.step * grid.plan.pieces) if smooth else 1
    return Mesh(function.breaks, grid.step, cells, parts, graded=smooth)


def from_function(grid: Grid, function: Function, cells: int) -> Profile:
    mesh = age_mesh(grid, function, cells)
    return Profile.of(mesh.project(function.at(mesh.nodes)[:, None], 4) * mesh.step, grid)


def instant(grid: Grid) -> Profile:
    """The delay of length 0."""
    return Profile.of(np.array([1.0, -1, 1, -1]).reshape(1, 1, 1, 4), grid)
