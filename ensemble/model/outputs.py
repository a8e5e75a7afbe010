"""From a solved batch to the named series and metrics."""

from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from ensemble.model.batch import Array, reciprocal, stack
from ensemble.model.course import Compartment
from ensemble.model.solution import Solution
from ensemble.study import names
from kernels import spectrum
from kernels.packed import Packed, empty, unpack


class Outputs:
    def __init__(self, solution: Solution) -> None:
        self.solution, self.batch, self.trajectory = solution, solution.batch, solution.trajectory
        self._compartments = {
            "infected": solution.course.infected,
            **solution.course.stages,
            **solution.course.outcomes,
        }
        self._known: dict[tuple[str, bool], Array] = {}

    def series(self, name: str, pooled: bool = False) -> Array:
        """(member, time, group), or (member, time) for a series without groups. `pooled` sums a count over groups."""
        if (name, pooled) not in self._known:
            self._known[name, pooled] = self._compute(name, pooled)
        return self._known[name, pooled]

    def _compute(self, name: str, pooled: bool) -> Array:
        solution, base = self.solution, name.removesuffix("_new") if names.is_flow(name, self.batch.spec) else name
        if name == "infections":
            return self.trajectory.infections(pooled)
        if base in self._compartments:
            compartment, of_disease = self._compartments[base], base not in solution.course.outcomes
            if name != base:
                found = self._entries(compartment, pooled, of_disease)
            elif compartment.leaving:
                found = self._occupancy(compartment, pooled, of_disease)
            else:
                return np.cumsum(self.series(f"{name}_new", pooled), axis=1)
            # Rounding, and chains of fixed delays, can leave a count just below 0.
            return found if name == "infected" or solution.scheme.fixed_period else np.maximum(found, 0, out=found)
        if pooled:
            return self.series(name).sum(axis=2, keepdims=True)
        if base in solution.filters:
            self._known[base, False], self._known[f"{base}_new", False] = solution.filters[base].series(self.trajectory)
            return self._known[name, False]
        if name in ("susceptible", "removed", "protected", "r_effective"):
            return getattr(self, f"_{name}")()
        return self._active(name.removesuffix("_active"))[:, self.batch.grid.edges]

    def _occupancy(self, compartment: Compartment, pooled: bool, of_disease: bool) -> Array:
        found = self.trajectory.waiting(compartment.leaving[0], pooled, of_disease).copy()
        for sign, passage in compartment.balance()[1:]:
            if passage.delay:
                (np.add if sign > 0 else np.subtract)(
                    found, self.trajectory.waiting(passage, pooled, of_disease), out=found
                )
        return found

    def _entries(self, compartment: Compartment, pooled: bool, of_disease: bool) -> Array:
        """Those who joined the queue for it, less the growth of that queue."""
        found = self.trajectory.infections(pooled, sum((way.share for way in compartment.entering), np.zeros((1, 1))))
        for waiting in (self.trajectory.waiting(way, pooled, of_disease) for way in compartment.entering if way.delay):
            found[:, 1:] -= waiting[:, 1:] - waiting[:, :-1]
        return found

    def _at_outputs(self, by_step: Packed) -> Array:
        every_step = len(self.batch.grid.edges) == by_step.shape[1]
        return unpack(
            by_step if every_step else Packed(by_step.array.take(self.batch.grid.edges, axis=1)), self.batch.size
        )

    def _susceptible(self) -> Array:
        escaped, transmission = self._at_outputs(self.trajectory.state.escaped), self.solution.transmission
        return escaped * transmission.shield_at(self.batch.grid.times) if transmission.shields else escaped

    @cached_property
    def _infected_since_start(self) -> Array:
        return np.cumsum(self.series("infections"), axis=1)

    def _removed(self) -> Array:
        infected = self.series("infected")
        found = infected[:, :1] - infected
        found += self._infected_since_start
        np.maximum(found, 0, out=found)
        found += self.solution.transmission.immune[:, None]
        return found

    def _protected(self) -> Array:
        susceptible, transmission = self.series("susceptible"), self.solution.transmission
        before_any_dose = unpack(Packed(self.trajectory.state.escaped.array[:, :1]), self.batch.size)
        found = np.maximum(before_any_dose - susceptible - self._infected_since_start, 0)
        return found * (transmission.shield_at(self.batch.grid.times) < 1)

    def _active(self, name: str) -> Array:
        """(member, step + 1): 1 where a triggered measure is in force, just after each edge."""
        triggered, grid = self.solution.transmission.triggered, self.batch.grid
        if name not in triggered:
            return np.zeros((self.batch.size, grid.steps + 1))
        times = np.arange(grid.steps + 1) * grid.step + 1e-9
        return self._switch(name) * ((times >= triggered[name].start[:, None]) & (times < triggered[name].end[:, None]))

    def _switch(self, name: str) -> Array:
        return unpack(self.solution.triggers.on, self.batch.size)[
            ..., list(self.solution.transmission.triggered).index(name)
        ]

    def _days_in_force(self, name: str) -> Array:
        triggered, grid = self.solution.transmission.triggered, self.batch.grid
        if name not in triggered:
            return np.zeros(self.batch.size)
        within = np.clip(
            np.arange(grid.steps + 1) * grid.step, triggered[name].start[:, None], triggered[name].end[:, None]
        )
        return (self._switch(name)[:, :-1] * np.diff(within)).sum(axis=1)

    def _r_effective(self) -> Array:
        batch, solution, t, times = self.batch, self.solution, self.solution.transmission, self.batch.grid.times
        factors = stack([stack([factor.at(times[None]) for factor in row], axis=2) for row in t.timed], axis=2)
        for i, measure in enumerate(t.triggered.values()):
            change = self._at_outputs(solution.triggers.level)[..., i] * (measure.effect.at(times[None]) - 1)
            factors = factors * (1 + change[..., None, None] * measure.applies)
        living = t.population[:, None]
        if solution.course.absence:
            living = living - self._at_outputs(self.trajectory.state.absent)
        terms = solution.course.terms
        steady = all(term.time.degree == 0 and not term.varying for term in terms)
        mass = stack([term.masses(times[:1] if steady else times) for term in terms], axis=2)
        rows, columns = solution.gain[:, None] * self.series("susceptible"), reciprocal(living)
        shared = (
            batch.pack(mass, len(times), len(terms), batch.groups),
            batch.pack(rows),
            batch.pack(columns, len(times)),
        )

        def radius(factors: Array) -> Array:
            out, room = empty(batch.size, len(times)), spectrum.perron_for(batch.size, batch.groups)
            spectrum.radius_over_time(batch.pack(t.contacts), batch.pack(factors, len(times)), *shared, room, out)
            return unpack(out, batch.size)

        if batch.spec.disease.r_effective is None:
            return radius(factors)
        return radius(factors) * reciprocal(radius(np.ones((1, 1, *factors.shape[2:]))))

    def regrown(self) -> NDArray[np.bool_]:
        """(member): whether the infected fall below one person and grow again, with no import to explain it."""
        infected = self.series("infected", pooled=True)[..., 0]
        few, found = infected < 1, np.zeros(self.batch.size, bool)
        rising = np.flatnonzero((few[:, :-1] & ~few[:, 1:]).any(axis=1))
        if len(rising):
            infected, few = infected[rising], few[rising]
            fallen = few & (infected < 0.5 * np.maximum.accumulate(infected, axis=1))
            importing = np.broadcast_to(self.solution.transmission.importing(), (self.batch.size, few.shape[1]))[rising]
            # Of each time, the last before it at which the epidemic fell, and the last with an import.
            times = np.arange(1, few.shape[1] + 1)
            falls = np.diff(fallen, axis=1, prepend=False) & fallen
            last_fall, last_import = (np.maximum.accumulate(flags * times, axis=1) for flags in (falls, importing))
            found[rising] = (~few & (last_fall > last_import)).any(axis=1)
        return found

    def summary(self) -> Array:
        """(member, metric), in the order of `names.metrics`."""
        spec, times = self.batch.spec, self.batch.grid.times

        def peak(name: str) -> list[Array]:
            people = self.series(name, pooled=True)[..., 0]
            # On a plateau, rounding must not pick the day.
            highest = people.max(axis=1)
            return [highest, times[(people >= highest[:, None] * (1 - 1e-12)).argmax(axis=1)]]

        def total(name: str) -> Array:
            return self.series(name, pooled=True)[..., 0].sum(axis=1)

        columns = [total("infections"), *peak("infected")]
        columns += [column for name in names.compartments(spec) for column in (total(f"{name}_new"), *peak(name))]
        return np.stack(columns + [self._days_in_force(name) for name in names.triggered(spec)], axis=1)
