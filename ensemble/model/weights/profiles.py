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
from kernels.vectors.rows import in_float64, in_precision
from kernels.weights import profiles

_PIECES_IN_A_DAY = 4  # of age, in which a smooth curve is integrated, unless the plan multiplies them


@dataclass(frozen=True, eq=False)
class Profile:
    """A function of age, as four Legendre moments in each cell: (bundle, group, cell, 4). Groups may share a row."""

    moments: Packed
    grid: Grid
    members: int  # 1 if all share it
    end: Array | float = math.inf  # (member): an age past which it is 0, so that no curve need be valid there

    @classmethod
    def of(cls, moments: Array, grid: Grid, end: Array | float = math.inf) -> "Profile":
        """Return the profile with these moments (member, group, cell, 4)."""
        return cls(pack(moments, len(moments)), grid, len(moments), end)

    @classmethod
    def sum(cls, terms: Sequence[tuple[Array | float, "Profile"]]) -> "Profile":
        """Return the sum of some profiles, each times a scale (member, group)."""
        scales = [np.atleast_2d(scale) for scale, _ in terms]
        addends = [profile for _, profile in terms]
        members = max(*map(len, scales), *(profile.members for profile in addends))
        rows = max(*(scale.shape[1] for scale in scales), *(profile.rows for profile in addends))
        moments = zeros(members, rows, max(profile.cells for profile in addends), 4)
        for scale, profile in zip(scales, addends, strict=True):
            profiles.add_scaled(profile.moments.spread(*moments.shape[:2]), pack(scale, members, rows), moments)
        return cls(moments, addends[0].grid, members)

    @property
    def rows(self) -> int:
        """The number of groups, or 1 if they all share the profile."""
        return self.moments.shape[1]

    @property
    def cells(self) -> int:
        return self.moments.shape[2]

    @property
    def lags(self) -> int:
        """The number of steps that a convolution reaches over, padded to the least that its kernel reads."""
        return max(self.cells + 1, AHEAD)

    def array(self) -> Array:
        """Return the moments as (member, group, cell, 4)."""
        return unpack(self.moments, self.members)

    @cached_property
    def total(self) -> Array:
        """The profile's integral (member, group) over all ages."""
        integral = empty(self.members, self.rows)
        profiles.integrate(self.moments, integral)
        return unpack(integral, self.members)

    @cached_property
    def survival(self) -> "Profile":
        """The profile of a density's integral from each age on."""
        moments = empty(self.members, self.rows, self.cells, 4)
        profiles.survival(self.moments, self.grid.step, moments)
        return Profile(moments, self.grid, self.members, self.end)

    @cached_property
    def at_cell_ends(self) -> "Profile":
        """A density with each cell's mass moved to its end.

        Those infected exactly at time 0 are kept as the last cohort before it. With this delay, that cohort gives their
        true numbers at the edges of the steps.
        """
        return Profile.of(self.array()[..., :1].repeat(4, axis=-1), self.grid)

    def trimmed(self, cut: Cut) -> "Profile":
        """Return a density without its tail, whose mass goes to its last cell. This overwrites the moments."""
        most_cells = self.grid.cells(cut.max_age) if cut.max_age else self.cells
        cells = profiles.trim(self.moments, cut.tail, most_cells)
        return Profile(Packed(self.moments.array[:, :, :cells]), self.grid, self.members)

    def then(self, other: "Profile") -> "Profile":
        """Return the convolution of two profiles, which for delays is the one after the other."""
        members = max(self.members, other.members)
        dtype = np.dtype(self.grid.plan.precision)
        moments = empty(members, max(self.rows, other.rows), self.cells + other.cells, 4, dtype=dtype)
        first, second = (
            in_precision(profile.moments, members, dtype).spread(*moments.shape[:2]) for profile in (self, other)
        )
        profiles.convolve(first, second, empty(1, other.cells + 1, 4, 4, dtype=dtype), moments)
        return Profile(in_float64(moments, members), self.grid, members)

    def delayed(self, cells: int) -> "Profile":
        """Return the profile moved to later ages by so many cells."""
        padded = np.pad(self.moments.array, [(0, 0), (0, 0), (cells, 0), (0, 0), (0, 0)])
        return Profile(Packed(padded), self.grid, self.members)

    def at(self, position: Array) -> Array:
        """Return (member, group, node): the cubic that the moments describe, at ages (member, node) given in cells."""
        cell = np.minimum(position.astype(int), self.cells - 1)
        legendre = np.polynomial.legendre.legvander(2 * (position - cell) - 1, 3) * [1, 3, 5, 7]
        moments = np.take_along_axis(self.array(), cell[:, None, :, None], axis=2)
        return (moments * legendre[:, None]).sum(-1) / self.grid.step

    def cumulative(self, cells: int) -> Array:
        """Return (member, group, cell): the mean, in each of so many cells, of the profile's integral from age 0."""
        moments = self.array()[:, :, :cells]
        mass, tilt = np.moveaxis(
            np.pad(moments, [(0, 0), (0, 0), (0, cells - moments.shape[2]), (0, 0)])[..., :2], -1, 0
        )
        return np.cumsum(mass, axis=2) - (mass + tilt) / 2

    def left_at_lags(self, lags: int) -> Array:
        """Return (member, group, lag): the size of the mass that each of so many lags, or any later one, weighs."""
        left = np.cumsum(abs(self.array()[:, :, ::-1, 0]), axis=2)[:, :, ::-1]
        return np.pad(np.concatenate([left[:, :, :1], left], axis=2), [(0, 0), (0, 0), (0, lags)])[:, :, :lags]

    def in_parts(self, parts: int) -> Array:
        """Return (member, group, cell): the profile's integral over each cell, once all are cut into so many parts."""
        antiderivatives = np.polynomial.legendre.legint(np.diag([1, 3, 5, 7]) / 2)
        shares = np.diff(np.polynomial.legendre.legval(np.linspace(-1, 1, parts + 1), antiderivatives))
        return (self.array()[..., None] * shares).sum(axis=3).reshape(self.members, self.rows, -1)

    def times(self, function: Function) -> "Profile":
        """Return the product of the profile and a function of age."""
        mesh = age_mesh(self.grid, function, self.cells)
        values = self.at(mesh.position) * function.between(0, self.end).at(mesh.nodes)[:, None]
        return Profile.of(mesh.project(values, 4) * mesh.step, self.grid)

    def lag_weights(self, out: Packed | None = None) -> Packed:
        """Return the weights (group, lag, 3) that give a convolution's mean and slope over a step."""
        out = out or zeros(self.members, self.rows, self.lags, 3)
        profiles.lag_weights(self.moments.spread(*out.shape[:2]), out)
        return out

    def impulse_weights(self, out: Packed) -> None:
        """Fill `out` with lag weights for those infected exactly at time 0, who are one cell older in each step."""
        out.array[:, :, 1 : self.cells + 1, :2] = self.moments.array[:, :, :, :2]

    def edge_weights(self, out: Packed | None = None) -> Packed:
        """Return the weights (group, cell, 2) that give a convolution's value at the edge of a step."""
        out = out or empty(self.members, self.rows, self.cells, 2)
        profiles.edge_weights(self.moments.spread(*out.shape[:2]), self.grid.step, out)
        return out

    def survival_at_edges(self, out: Packed) -> Packed:
        """Fill `out` with a density's `survival.edge_weights()`, without making that survival."""
        profiles.survival_at_edges(self.moments.spread(*out.shape[:2]), out)
        return out


def side_by_side(several: Sequence[Profile], by_lag: bool, impulses: Collection[int] = ()) -> Packed:
    """Return (profile, group, ...): the lag weights or the edge weights of each profile, padded to one length.

    The profiles whose indices are in `impulses` get their impulse weights instead.
    """
    members = max(profile.members for profile in several)
    rows = max(profile.rows for profile in several)
    length = max(profile.lags if by_lag else profile.cells for profile in several)
    weights = zeros(members, len(several), rows, length, 3 if by_lag else 2)
    for i, profile in enumerate(several):
        slot = Packed(weights.array[:, i])
        if i in impulses:
            profile.impulse_weights(slot)
        elif by_lag:
            profile.lag_weights(slot)
        else:
            profile.edge_weights(slot)
    return weights


def in_rows(profiles: list[Profile]) -> Profile:
    """Return one profile with a row for each of some that have a single row."""
    if len(set(profiles)) == 1:
        return profiles[0]
    return Profile.sum([(row[None], profile) for row, profile in zip(np.eye(len(profiles)), profiles, strict=True)])


def age_mesh(grid: Grid, function: Function, cells: int) -> Mesh:
    """Return a mesh that resolves a curve in age, which may be much narrower than the step."""
    smooth = function.is_beyond_cubic
    parts = math.ceil(_PIECES_IN_A_DAY * grid.step * grid.plan.pieces) if smooth else 1
    return Mesh(function.breaks, grid.step, cells, parts, graded=smooth)


def from_function(grid: Grid, function: Function, cells: int) -> Profile:
    """Return the profile of a function of age, over so many cells."""
    mesh = age_mesh(grid, function, cells)
    return Profile.of(mesh.project(function.at(mesh.nodes)[:, None], 4) * mesh.step, grid)


def fixed(grid: Grid, days: Array) -> Profile:
    """Return the delay that lasts exactly so many `days` (member)."""
    position = np.round(days / grid.step, 9)
    cell = np.maximum(np.ceil(position) - 1, 0).astype(int)
    moments = np.zeros((len(days), 1, cell.max() + 1, 4))
    moments[np.arange(len(days)), 0, cell] = np.polynomial.legendre.legvander(2 * (position - cell) - 1, 3)
    return Profile.of(moments, grid)


def instant(grid: Grid) -> Profile:
    """Return the delay of length 0."""
    return fixed(grid, np.zeros(1))
