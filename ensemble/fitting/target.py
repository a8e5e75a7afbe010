"""What a fit samples: a study cut down to what its data need, and the likelihood of points in its parameters' space.

A point has a coordinate for each number that the data can inform. It is a standard normal score under the prior, but
for a walk, whose coordinates are its steps.
"""

import math
from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from ensemble import limits
from ensemble.errors import InputError, listed
from ensemble.model.batch import Array, Batch
from ensemble.model.grid import Plan, common_divisor
from ensemble.model.parts.epidemic import epidemic_of
from ensemble.model.parts.observations import Counts, of_data
from ensemble.model.solving.observed import expectation
from ensemble.model.solving.results import Fates, Members
from ensemble.model.solving.schemes import grid_for
from ensemble.model.solving.simulate import attempt, batches_of
from ensemble.model.solving.solver import solver_for
from ensemble.status import Status
from ensemble.study import names
from ensemble.study.definition import Definition
from ensemble.study.designs import select
from ensemble.study.doubts import unstated_windows
from ensemble.study.interventions import Intervention
from ensemble.study.observations import Fit
from ensemble.study.parameters import Values, chance_of, uses
from ensemble.study.reading import names_in, plain
from ensemble.study.schema import Output
from ensemble.study.spec import Spec

Rows = dict[str, NDArray[np.bool_]]  # of each observation's data
Measure = Callable[[Batch, Counts, Array, Array], list[Array]]  # from what is expected and seen to arrays (member, row)


def settings_of(spec: Spec) -> Fit:
    return spec.fit or Fit.model_construct()


def scenario_of(spec: Spec) -> str:
    return settings_of(spec).scenario or next(iter(spec.scenarios))


def rows_of(spec: Spec, held_out: bool | None) -> Rows:
    """Those within the study that are held out, or are fitted, or either."""
    until, found = settings_of(spec).until, {}
    for name, own in spec.observations.items():
        if own.data:
            later = np.array(own.data.x) > (math.inf if until is None else until)
            found[name] = own.inside(names.is_flow(own.series, spec), spec.time.days) & (
                held_out is None or later == held_out
            )
    return {name: rows for name, rows in found.items() if rows.any()}


def _cut_down(spec: Spec, rows: Rows) -> Spec:
    """To the fitted scenario, the days up to the last datum, and the outcomes that are observed or watched."""
    scenario = scenario_of(spec)
    measures = {
        name: spec.measures[name] for name in spec.interventions if name in spec.scenarios[scenario].interventions
    }
    series = [spec.observations[name].series for name in rows] + [
        str(own.when.series) for own in measures.values() if own.when
    ]
    wanted = {names.by_class(spec).get(name, [name])[0] for name in series}
    for name in reversed(names.outcome_order(spec)):
        wanted |= {name, spec.outcomes[name].follows or name} if {name, f"{name}_new"} & wanted else set()
    times = np.unique(np.concatenate([of_data(spec, name, own).times for name, own in rows.items()]))
    if (every := float(common_divisor(1, *times, *(spec.observations[name].period or 1 for name in rows)))) < 1 / 200:
        raise InputError("observations: the data's times share no step of 1/200 day or more; round them")
    return replace(
        spec,
        time=spec.time.model_copy(update={"days": max(float(math.ceil(times[-1])), 1.0)}),
        outcomes={name: own for name, own in spec.outcomes.items() if name in wanted},
        interventions={name: _with_window(own, spec) for name, own in measures.items()},
        scenarios={scenario: spec.scenarios[scenario]},
        observations={name: spec.observations[name] for name in rows},
        output=Output.model_construct(every=every, series=[], cube=False),
        noise=None,
    )


def _with_window(measure: Intervention, spec: Spec) -> Intervention:
    """Its events are counted over a day, as they are in the study."""
    when = measure.when
    if when is None or when.over or when.cumulative or not names.is_flow(str(when.series), spec):
        return measure
    return measure.model_copy(update={"when": when.model_copy(update={"over": 1.0})})


@dataclass(frozen=True)
class Solved:
    arrays: list[Array]  # (point, row), with the observations end to end; NaN where a point failed
    fates: Fates


class Target:
    def __init__(self, study: Definition, with_held_out: bool = False) -> None:
        self.sampler, self.scenario = study.sampler, scenario_of(study.spec)
        self.rows = rows_of(study.spec, None if with_held_out else False)
        if not self.rows:
            cure = "make fit.until later" if rows_of(study.spec, None) else "give an [observations.NAME] its `data`"
            raise study.error(f"there are no data to fit; {cure}")
        if study.sampler.columns:
            raise study.error("design: a table of draws cannot be fitted; give priors, and remove the section")
        for name in unstated_windows(study.spec):
            raise study.error(f"interventions.{name}.when: a fit does not depend on [output], so give `over`")
        try:
            self.study = Definition(_cut_down(study.spec, self.rows), study.sampler, study.origin, [], [])
        except InputError as error:
            raise study.error(str(error)) from None
        self.spec = self.study.spec
        self.counts = {name: of_data(self.spec, name, rows) for name, rows in self.rows.items()}
        self.seen = {
            name: np.array(own.data.y)[self.rows[name]] for name, own in self.spec.observations.items() if own.data
        }

    @cached_property
    def _used(self) -> set[str]:
        """The names that the cut-down model has in its own expressions."""
        spec, fixed = self.spec, self.spec.scenarios[self.scenario].parameters
        sections = [spec.population, spec.contacts, spec.disease, spec.stages, spec.outcomes, spec.initial]
        sections += [spec.interventions, spec.immunity, spec.mobility and spec.mobility.scale]  # type: ignore[list-item]
        seen = [own.model_copy(update={"data": None}) for own in spec.observations.values()]
        found = set(names_in(plain([*sections, *seen]))) | {f"{name}_weekday" for name in spec.observations}
        return (found - set(fixed)) | uses(*fixed.values())

    @cached_property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        """Of the chances of each prior that is fitted. A walk has only the steps up to the last datum."""
        found, fixed = {}, self.spec.scenarios[self.scenario].parameters
        needed = (self.sampler.behind(self._used, fixed) - set(fixed)) | self.sampler.behind(uses(*fixed.values()))
        for name, prior in self.sampler.priors.items():
            shape = self.sampler.chance_shape(name)
            found[name] = (*shape[:-1], min(prior.knots(self.spec.time.days), shape[-1])) if prior.is_walk else shape
        return {name: shape for name, shape in found.items() if name in needed and all(shape)}

    @cached_property
    def places(self) -> dict[str, slice]:
        ends = np.cumsum([0, *map(math.prod, self.shapes.values())]).tolist()
        return {name: slice(*ends[i : i + 2]) for i, name in enumerate(self.shapes)}

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes.values()))

    def check_size(self) -> None:
        if not self.size:
            raise self.study.error("nothing that the data depend on is uncertain; give some parameters a prior")
        cure = "fit fewer, or give a walk a longer `every`"
        if len(self.spec.regions) > 1:
            cure = (
                f"the regions are fitted as one because of {listed(self.joiners, 4)}; without that each is fitted alone"
            )
        try:
            limits.within(self.size, limits.FITTED, "numbers in one fit", cure)
        except InputError as error:
            raise self.study.error(f"parameters: {error}") from None

    @cached_property
    def joiners(self) -> list[str]:
        """What keeps the regions from being fitted one by one."""
        found = ["[mobility] or when.together"] * self.spec.joins_regions
        found += [f"the shared parameter {name}" for name in self.shapes if not self.sampler.priors[name].each]
        return found + [
            f"the sum in observations.{name}" for name, own in self.spec.observations.items() if own.is_summed
        ]

    @cached_property
    def walks(self) -> list[str]:
        return [name for name in self.shapes if self.sampler.priors[name].is_walk]

    def among(self, chosen: Collection[str]) -> NDArray[np.bool_]:
        """The coordinates of some priors."""
        return np.repeat([name in chosen for name in self.shapes], list(map(math.prod, self.shapes.values())))

    @cached_property
    def is_step(self) -> NDArray[np.bool_]:
        return self.among(self.walks)

    @cached_property
    def sets_steps(self) -> set[str]:
        """The priors that the walks' sds depend on."""
        return self.sampler.behind(self.walks) & set(self.shapes) - set(self.walks)

    @cached_property
    def only_sets_steps(self) -> NDArray[np.bool_]:
        """The coordinates that the likelihood does not depend on, once the steps are given."""
        return self.among(self.sets_steps - self.sampler.behind(self._used, skipping=self.walks))

    def chances(self, scores: Array, chosen: Collection[str] | None = None) -> Values:
        priors = self.sampler.priors
        return {
            name: chance_of(priors[name], scores[:, self.places[name]].reshape(len(scores), *shape))
            for name, shape in self.shapes.items()
            if chosen is None or name in chosen
        }

    def prior_sds(self, points: Array) -> Array:
        """(point, coordinate): 1, or for a step its walk's sd."""
        found = np.ones_like(points)
        for name, sd in self.sampler.step_sizes(self.chances(points, self.sets_steps), self.walks).items():
            shaped = np.broadcast_to(
                np.where(sd >= 0, np.maximum(sd, 1e-12), np.nan)[..., None], (len(points), *self.shapes[name])
            )
            found[:, self.places[name]] = shaped.reshape(len(points), -1)
        return found

    def values(self, scores: Array) -> Values:
        """From standard normal scores: the points, over `prior_sds`."""
        return self.sampler.complete(self.sampler.from_chances(self.chances(scores), {}), self.scenario)

    def solve(self, plan: Plan, values: Values, size: int, measure: Measure, count: int) -> Solved:
        """`measure` gives `count` arrays."""
        grid, rows = grid_for(self.spec, plan), sum(map(len, self.seen.values()))
        found = Solved([np.empty((size, rows)) for _ in range(count)], Fates(np.zeros(size, np.int8)))

        def work(batch: Batch, members: Members) -> None:
            solver, first = solver_for(epidemic_of(batch)), 0
            readers = {name: expectation(solver, counts) for name, counts in self.counts.items()}
            solver.run([stage for stages, _ in readers.values() for stage in stages])
            for name, (_, expected) in readers.items():
                own, first = slice(first, first + len(self.seen[name])), first + len(self.seen[name])
                for out, array in zip(
                    found.arrays, measure(batch, self.counts[name], expected(), self.seen[name]), strict=True
                ):
                    out[members, own] = array
            for failure in solver.failures():
                found.fates.fail(members, failure)

        for part in batches_of(grid, size):
            attempt(grid, self.scenario, select(values, part), np.arange(size)[part], work, found.fates)
        for array in found.arrays:
            array[found.fates.status != Status.SOLVED] = np.nan
        return found

    def log_likelihood(self, plan: Plan, scores: Array) -> tuple[Array, Fates]:
        """(point), up to a constant. It is minus infinity where the model fails."""
        solved = self.solve(plan, self.values(scores), len(scores), _pointwise, 1)
        return np.nan_to_num(solved.arrays[0].sum(axis=1), nan=-np.inf, posinf=-np.inf, neginf=-np.inf), solved.fates


def _pointwise(batch: Batch, counts: Counts, expected: Array, seen: Array) -> list[Array]:
    return [counts.log_likelihood(batch, expected, seen)]
