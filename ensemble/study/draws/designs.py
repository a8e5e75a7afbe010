"""Each member's parameters. Any range of members can be drawn alone, so no worker needs the whole design."""

import math
from collections.abc import Mapping
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import special

from ensemble import limits
from ensemble.errors import KeyProblem, unknown
from ensemble.study.draws import sequences
from ensemble.study.draws.parameters import Parameters, Values
from ensemble.study.draws.sequences import Members
from ensemble.study.sections.design import Noise
from ensemble.study.spec import Spec
from ensemble.study.values.context import at
from ensemble.study.values.expressions import Array

EXTENDABLE = ("sobol", "random", "saltelli", "morris")
KEY = "random key"  # the name of the value that seeds a member's random events. Without it there are none.
_DEFAULT_MEMBERS = 1024  # a power of 2, at which a Sobol sequence is balanced


class _Rectangle(NamedTuple):
    """A rectangle of draws by replicates, whose members are numbered draw by draw."""

    first_draw: int
    first_replicate: int
    draws: int
    replicates: int


class Replicates:
    """Which draw and which replicate each member is.

    A new store has each draw's replicates side by side. An extension appends more replicates of the old draws, and then
    the new draws, so that no member changes its number.
    """

    def __init__(self, noise: Noise | None, draws: int) -> None:
        self.count = noise.replicates if noise else 1
        self.members = draws * self.count
        self._rectangles: list[_Rectangle] = []
        earlier_sizes = noise.earlier if noise and noise.earlier else []
        for old, new in pairwise([[0, 0], *earlier_sizes, [draws, self.count]]):
            if len(new) != 2 or new[0] < old[0] or new[1] < old[1]:
                raise KeyProblem(("noise", "earlier"), "is a store's record of its smaller sizes; remove it")
            old_draws, old_replicates = old
            new_draws, new_replicates = new
            more_replicates = _Rectangle(0, old_replicates, old_draws, new_replicates - old_replicates)
            more_draws = _Rectangle(old_draws, 0, new_draws - old_draws, new_replicates)
            self._rectangles += [added for added in (more_replicates, more_draws) if added.draws and added.replicates]

    def of(self, members: Members) -> tuple[Members, Members]:
        """Return the draw and the replicate that each member is."""
        first_draw, first_replicate, draws, replicates = np.array(self._rectangles).T
        starts = np.cumsum(draws * replicates) - draws * replicates
        rectangle = np.searchsorted(starts, members, "right") - 1
        draw, replicate = np.divmod(members - starts[rectangle], replicates[rectangle])
        return first_draw[rectangle] + draw, first_replicate[rectangle] + replicate


def select(values: Values, members: Members | slice) -> Values:
    """Return the values of some members. A value that all members share stays shared."""
    return {name: value if len(value) == 1 else value[members] for name, value in values.items()}


def without_noise(values: Values) -> Values:
    """Return the values without their random key, so that the members run deterministically."""
    return {name: value for name, value in values.items() if name != KEY}


class Sampler(Parameters):
    """A study's parameters with its design, which says where each member lies in each prior."""

    def __init__(self, spec: Spec) -> None:
        self.design = spec.design
        self.columns = {name: np.array(column) for name, column in (spec.design.draws or {}).items()}
        super().__init__(spec, spec.design.tabled)
        for label in self.columns:
            if "[" in label and label not in self.part_labels:
                raise KeyProblem(("design", "draws"), unknown("knot or region", label, self.part_labels))
        self.uncertain = [name for name in self.names if name in self.priors or name in self.columns]
        self._column_medians = {name: np.median(column, keepdims=True) for name, column in self.columns.items()}
        self.medians = self.from_variates({}, self._column_medians, strict=True)
        with at("design"):
            self.size = self._count_draws()  # the number of draws
            limits.within(self.size * (spec.noise.replicates if spec.noise else 1), limits.MEMBERS, "members")
        self.replicates = Replicates(spec.noise, self.size)
        self.members = self.replicates.members

    @cached_property
    def part_labels(self) -> set[str]:
        """The labels of single knots and regions, like `drift[3]`, which a table may have as columns."""
        return {label for name in self.priors for label in self.element_labels(name) if "[" in label}

    @property
    def block(self) -> int:
        """The number of consecutive draws that make one Saltelli block or Morris trajectory, and otherwise 1."""
        if self.design.method == "saltelli":
            return len(self.priors) + 2
        if self.design.method == "morris":
            return len(self.priors) + 1
        return 1

    @property
    def caveat(self) -> str:
        """The reason why statistics over the members are not those of the priors, or "" if they are."""
        grid_only = "a morris design is no sample of the priors, so intervals and chances describe only its grid"
        return grid_only if self.design.method == "morris" else ""

    def _count_draws(self) -> int:
        """Return the design's number of draws, and refuse a method that does not suit the priors."""
        design = self.design
        if design.method == "table":
            return len(next(iter(self.columns.values())))
        if design.method == "grid":
            for name, prior in self.priors.items():
                if prior.values is None:
                    raise KeyProblem("method", f"grid needs every prior to be a choice, and {name} is not")
            return math.prod(len(prior.values or ()) for prior in self.priors.values())
        if blocks := design.base or design.trajectories:
            if not self.priors:
                raise KeyProblem("method", f"{design.method} needs uncertain parameters; give some a prior")
            return blocks * self.block
        return design.members or (_DEFAULT_MEMBERS if self.priors else 1)

    def unit_points(self, draws: Members) -> Array:
        """Return the design's points in the unit cube, as (draw, prior)."""
        method, seed = self.design.method, self.design.seed
        dimensions = len(self.priors)
        if not dimensions:
            return np.empty((len(draws), 0))
        if method == "grid":
            shape = [len(prior.values or ()) for prior in self.priors.values()]
            return (np.stack(np.unravel_index(draws, shape), axis=1) + 0.5) / shape
        if method == "lhs":
            return sequences.latin_hypercube(seed, draws, dimensions, self.size)
        sequence_of = {"random": sequences.uniform, "saltelli": sequences.saltelli, "morris": sequences.morris}
        return sequence_of.get(method, sequences.sobol)(seed, draws, dimensions)

    def _variates(self, name: str, coordinate: Array) -> Array:
        """Return a prior's variates (draw, *variate_shape), from its coordinate (draw) in the unit cube.

        A prior with many numbers is still one factor of the design: its coordinate seeds them all.
        """
        prior = self.priors[name]
        if not (prior.each or self.parts(name)):
            if self.design.method == "morris" and not prior.bounded:
                # The grid reaches 0 and 1, where this prior may be infinite, so use the middles of the four quarters.
                coordinate = 0.125 + 0.75 * coordinate
            return self.with_region_axis(coordinate)
        shape = self.variate_shape(name)
        seeds = np.ascontiguousarray(coordinate).view(np.uint64)[:, None]
        parts = np.arange(shape[-1] if self.parts(name) else 1)
        regions = self.regions if prior.each else [""]
        by_region = [sequences.hashed_uniform(seeds, parts, name, region) for region in regions]
        uniforms = np.stack(by_region, axis=1).reshape(len(coordinate), *shape)
        return special.ndtri(uniforms) if prior.is_walk else uniforms

    def of_design(self, draws: Members) -> Values:
        """Return the uncertain parameters of some draws, whose numbers must be in rising order."""
        coordinates = zip(self.priors, self.unit_points(draws).T, strict=True)
        variates = {name: self._variates(name, coordinate) for name, coordinate in coordinates}
        return self.from_variates(variates, {label: column[draws] for label, column in self.columns.items()})

    def draws(self, start: int, stop: int) -> Values:
        """Return the uncertain parameters and random keys of a range of members."""
        return self.draws_of(np.arange(start, stop))

    def draws_of(self, members: Members) -> Values:
        """Return the uncertain parameters and random keys of members whose numbers are in rising order."""
        if self.replicates.count == 1:
            return self.of_design(members) | self.keys(members, np.zeros_like(members))
        draws, replicates = self.replicates.of(members)
        distinct, position = np.unique(draws, return_inverse=True)
        return select(self.of_design(distinct), position) | self.keys(draws, replicates)

    def keys(self, draws: Members, replicates: Members) -> Values:
        """Return each member's random key, by region if there are any, or nothing if the study has no use for one."""
        if not (self.spec.noise or self.spec.observations):
            return {}
        keys = [sequences.hashed_uniform(self.design.seed, draws, replicates, label) for label in self.regions or [""]]
        return {KEY: np.stack(keys, axis=1) if self.regions else keys[0]}

    def at_medians(self, given: Mapping[str, Array]) -> Values:
        """Return the uncertain parameters at their medians, except those given, which have a value per member."""
        return self.from_variates({}, self._column_medians | dict(given)) if given else self.medians

    def typical(self, scenario: str, given: Mapping[str, float] | None = None) -> Values:
        """Return every parameter of one member in a scenario: at the medians, except for the values given."""
        columns = {name: np.array([value]) for name, value in (given or {}).items()}
        return self.complete(self.at_medians(columns), scenario)
