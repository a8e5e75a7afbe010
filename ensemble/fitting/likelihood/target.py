"""What a fit samples: a study cut down to what its data need, and the model's account of those data.

The sampler works on *deviates*: one for each number that the data can inform, standard normal under the priors.
"""

import math
from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate, pairwise

import numpy as np
from numpy.typing import NDArray

from ensemble.errors import InputError
from ensemble.model.batch import Array, Batch, MembersFail
from ensemble.model.grid import Plan, common_divisor, dates_of
from ensemble.model.parts.epidemic import epidemic_of
from ensemble.model.parts.observations import Counts, of_data
from ensemble.model.solving.observed import Expectation
from ensemble.model.solving.results import Members, Statuses
from ensemble.model.solving.schemes import grid_for
from ensemble.model.solving.simulate import attempt, batches_of
from ensemble.model.solving.solver import solver_for
from ensemble.status import Status
from ensemble.study import catalogue, names
from ensemble.study.definition import Definition
from ensemble.study.draws.designs import select
from ensemble.study.draws.parameters import Values, variate_of
from ensemble.study.roles import OF_THE_EPIDEMIC
from ensemble.study.sections.interventions import Intervention
from ensemble.study.sections.settings import Output
from ensemble.study.spec import Spec
from ensemble.study.study_warnings import unstated_windows
from ensemble.study.values.walking import names_in

Rows = dict[str, NDArray[np.bool_]]  # for each observation, a choice among the rows of its data
# By name, functions of a batch and of one observation, its expected counts and its data, that each give (member, row)
RowStatistics = dict[str, Callable[[Batch, Counts, Array, Array], Array]]
_FINEST_SPACING = 1 / 200  # days
_BATCH_BYTES = 2**28  # more than a run's, since a fit keeps no series and prepares each observation for each batch
_NOBODY = 1e-30  # an expected count that stands for none at all


def rows_of(spec: Spec, held_out: bool | None) -> Rows:
    """Mark each observation's rows within the study that are held out, or fitted, or either if `held_out` is None."""
    since, until = spec.fit_settings.since, spec.fit_settings.until
    chosen = {}
    for name, observation in spec.observations.items():
        if observation.data is None:
            continue
        rows = observation.inside(catalogue.counts_events(observation.series, spec), spec.time.days)
        if since is not None:
            rows &= np.array(observation.data.x) >= since
        if held_out is not None:
            is_later = np.array(observation.data.x) > (math.inf if until is None else until)
            rows &= is_later == held_out
        if rows.any():
            chosen[name] = rows
    return chosen


def end_to_end(lengths: Iterable[int]) -> list[slice]:
    """Return the slices that pieces of these lengths take up, one after another."""
    return [slice(start, stop) for start, stop in pairwise(accumulate(lengths, initial=0))]


def _cut_down(spec: Spec, rows: Rows) -> Spec:
    """Cut a study to its fitted scenario, the days up to the last of `rows`, and the outcomes observed or watched."""
    measures = spec.measures_in(spec.fitted_scenario)
    observed = [spec.observations[name].series for name in rows]
    observed += filter(None, (spec.observations[name].among for name in rows))
    watched = [str(measure.when.series) for measure in measures.values() if measure.when]
    needed = {catalogue.series(spec)[name].counted for name in observed + watched}
    for name in reversed(names.outcome_order(spec)):
        if name in needed:
            needed.add(spec.outcomes[name].follows)
    counts = [of_data(spec, name, chosen) for name, chosen in rows.items()]
    times = np.unique(np.concatenate([series.times for series in counts]))
    periods = {period for series in counts for period in series.periods.tolist()}
    written_periods = [series.written.period or 1 for series in counts]
    spacing = float(common_divisor(1, *times, *periods, *written_periods))
    if spacing < _FINEST_SPACING:
        raise InputError("observations: the data's times share no step of 1/200 day or more; round them")
    return replace(
        spec.as_fitted(),
        time=spec.time.model_copy(update={"days": max(float(math.ceil(times[-1])), 1.0)}),
        outcomes={name: outcome for name, outcome in spec.outcomes.items() if name in needed},
        interventions={name: _with_window(measure, spec) for name, measure in measures.items()},
        observations={name: spec.observations[name] for name in rows},
        output=Output.model_construct(every=spacing, series=[], cube=False),
    )


def _with_window(measure: Intervention, spec: Spec) -> Intervention:
    """Return a measure whose trigger, if it has no window, counts its events over a day, as in the whole study."""
    when = measure.when
    if when is None or when.over or when.cumulative or not catalogue.counts_events(str(when.series), spec):
        return measure
    return measure.model_copy(update={"when": when.model_copy(update={"over": 1.0})})


def is_impossible(batch: Batch, counts: Counts, expected: Array, seen: Array) -> Array:
    """Mark with 1 each (member, row) whose count the model cannot produce.

    The likelihood gives such a count a tiny chance, so that a search can get away.
    """
    if counts.written.family.can_be_negative:
        return np.zeros_like(expected)
    impossible = (expected < _NOBODY) & (seen > 0)
    if counts.trials is not None:
        impossible |= (expected >= 1) & (seen < counts.trials)
    return impossible


@dataclass(frozen=True)
class Solved:
    """Statistics of each row of data, for some members."""

    arrays: dict[
        str, Array
    ]  # by statistic: (member, row), with the observations end to end; NaN where the model failed
    statuses: Statuses
    failed: NDArray[np.bool_]  # (member, region)


class Target:
    """A study's priors and data, with the least model that joins them."""

    def __init__(self, study: Definition, with_held_out: bool = False) -> None:
        self.sampler = study.sampler
        self.scenario = study.spec.fitted_scenario
        self.rows = rows_of(study.spec, None if with_held_out else False)
        if not self.rows:
            cure = "make fit.until later" if rows_of(study.spec, None) else "give an [observations.NAME] its `data`"
            if study.spec.fit_settings.since is not None:
                cure += ", or make fit.since earlier"
            if any(seen.published and not seen.data for seen in study.spec.observations.values()):
                cure = "make fit.as_of later"
            raise study.error(f"there are no data to fit; {cure}")
        if study.sampler.columns:
            raise study.error("design: a table of draws cannot be fitted; give priors, and remove the section")
        for name in unstated_windows(study.spec):
            raise study.error(f"interventions.{name}.when: a fit does not depend on [output], so give `over`")
        try:
            self.spec = _cut_down(study.spec, self.rows)
        except InputError as error:
            raise study.error(str(error)) from None
        self.study = Definition(self.spec, study.sampler, study.origin, [], [])
        self.counts = {name: of_data(self.spec, name, rows) for name, rows in self.rows.items()}
        self.seen = {name: np.array(counts.data.y)[self.rows[name]] for name, counts in self.counts.items()}

    @cached_property
    def _names_in_means(self) -> set[str]:
        """The names in the expressions that give the expected counts."""
        spec = self.spec
        no_spread = {"dispersion": None, "sd": None}
        observations = [seen.with_data(None).model_copy(update=no_spread) for seen in spec.observations.values()]
        return names_in(spec.sections_of(*OF_THE_EPIDEMIC), observations) | {
            f"{name}_weekday" for name in spec.observations
        }

    def _priors_behind(self, used: set[str]) -> set[str]:
        """Return the priors that some names depend on, in the fitted scenario."""
        fixed = self.spec.scenario(self.scenario).parameters
        needed = self.sampler.dependencies(used, fixed) - set(fixed)
        return (needed | self.sampler.dependencies(names_in(*fixed.values()))) & set(self.sampler.priors)

    @cached_property
    def noise_priors(self) -> set[str]:
        """The priors that change the counts' variances, and not their means."""
        spreads = [observation.dispersion or observation.sd or 0.0 for observation in self.spec.observations.values()]
        return self._priors_behind(names_in(*spreads)) - self._priors_behind(self._names_in_means)

    @cached_property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        """The shape of the deviates of each prior that is fitted. A walk has only the steps up to the last datum."""
        needed = self._priors_behind(self._names_in_means) | self.noise_priors
        shapes = {}
        for name, prior in self.sampler.priors.items():
            shape = self.sampler.variate_shape(name)
            if prior.is_walk:
                shape = (*shape[:-1], min(prior.knots(self.spec.time.days), shape[-1]))
            if name in needed and all(shape):
                shapes[name] = shape
        return shapes

    @cached_property
    def slices(self) -> dict[str, slice]:
        """The slice of all the deviates that belongs to each prior."""
        return dict(zip(self.shapes, end_to_end(map(math.prod, self.shapes.values())), strict=True))

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes.values()))

    @cached_property
    def couplings(self) -> list[str]:
        """The parts of the study that make one region's counts depend on another region's numbers."""
        couplings = ["[mobility] or when.together"] if self.spec.joins_regions else []
        summed = [name for name, observation in self.spec.observations.items() if observation.is_summed]
        return couplings + [f"the sum in observations.{name}" for name in summed]

    @cached_property
    def shared(self) -> list[str]:
        """The fitted priors that do not differ by region."""
        return [name for name in self.shapes if not self.sampler.priors[name].each]

    @cached_property
    def row_regions(self) -> NDArray[np.int64]:
        """The region of each row, where all data are by region."""
        return np.concatenate([np.asarray(counts.regions) for counts in self.counts.values()])

    @cached_property
    def row_slices(self) -> dict[str, slice]:
        """The slice of all the rows of data that belongs to each observation."""
        return dict(zip(self.seen, end_to_end(map(len, self.seen.values())), strict=True))

    def variates(self, deviates: Array, chosen: Collection[str] | None = None) -> Values:
        """Return where deviates (member, number) lie in some priors, or in all."""
        return {
            name: variate_of(self.sampler.priors[name], deviates[:, self.slices[name]].reshape(len(deviates), *shape))
            for name, shape in self.shapes.items()
            if chosen is None or name in chosen
        }

    def drawn(self, deviates: Array) -> Values:
        """Return the values of the priors at deviates (member, number)."""
        return self.sampler.from_variates(self.variates(deviates), {})

    def values(self, deviates: Array) -> Values:
        """Return the value of every parameter in the fitted scenario, at deviates (member, number)."""
        return self.sampler.complete(self.drawn(deviates), self.scenario)

    def solve(
        self, plan: Plan, values: Values, size: int, statistics: RowStatistics, regions_apart: bool = False
    ) -> Solved:
        """Solve `size` members, and work out some statistics of each row of data.

        If `regions_apart`, a region that fails leaves the other regions of its member as they are.
        """
        grid = grid_for(self.spec, plan)
        rows = sum(map(len, self.seen.values()))
        arrays = {name: np.empty((size, rows)) for name in statistics}
        failed = np.zeros((size, len(self.spec.regions) or 1), bool)
        solved = Solved(arrays, Statuses(np.zeros(size, np.int8)), failed)

        def solve_members(batch: Batch, members: Members) -> None:
            for failure in self._fill(batch, statistics, arrays, members):
                solved.statuses.fail(members, failure)

        def set_aside(members: Members, failure: MembersFail) -> None:
            """Record which patches of some members have failed, without failing those members."""
            solved.failed[members] |= failure.regions
            solved.statuses.reasons.setdefault(failure.status, (int(members[failure.members][0]), str(failure)))

        def solve_regions(batch: Batch, members: Members) -> None:
            """Solve a batch again and again, with stand-ins for the patches that fail, until the rest are done."""
            while True:
                try:
                    for failure in self._fill(batch, statistics, arrays, members):
                        set_aside(members, failure)
                    return
                except MembersFail as failure:
                    set_aside(members, failure)
                    if solved.failed[members].all(axis=0).any():
                        raise
                    batch = _with_stand_ins(batch, solved.failed[members])

        work = solve_regions if regions_apart else solve_members
        for part in batches_of(grid, size, most_bytes=_BATCH_BYTES):
            attempt(grid, self.scenario, select(values, part), np.arange(size)[part], work, solved.statuses)
        solved.failed[solved.statuses.status != Status.SOLVED] = True
        if solved.failed.any():
            for array in arrays.values():
                array[solved.failed[:, self.row_regions] if regions_apart else solved.failed[:, 0]] = np.nan
        return solved

    def _fill(
        self, batch: Batch, statistics: RowStatistics, arrays: dict[str, Array], members: Members
    ) -> list[MembersFail]:
        """Solve a batch, write its members' statistics into `arrays`, and return the failures found after solving."""
        solver = solver_for(epidemic_of(batch))
        expectations = {name: Expectation.of(solver, counts) for name, counts in self.counts.items()}
        solver.run([reading for expectation in expectations.values() for reading in expectation.passes])
        for name, rows in self.row_slices.items():
            expected = expectations[name].expected()
            for key, statistic in statistics.items():
                arrays[key][members, rows] = statistic(batch, self.counts[name], expected, self.seen[name])
        return list(solver.failures())

    def impossible_counts(self, solved: Solved, tried: str, chosen: NDArray[np.bool_] | bool = True) -> Iterator[str]:
        """Name each observation's first row, among the `chosen`, that every solved member has marked `impossible`.

        `tried` is what the message calls a member, such as "draw".
        """
        marks, start = solved.arrays["impossible"], self.spec.time.start
        is_never_possible = (marks == 1).any(axis=0) & ~(marks == 0).any(axis=0) & chosen
        for name, positions in self.row_slices.items():
            rows = np.flatnonzero(self.rows[name])[is_never_possible[positions]]
            if not len(rows):
                continue
            data, row = self.counts[name].data, rows[0]
            when = f"day {data.x[row]:g}"
            if start and data.dated:
                when = str(dates_of(start, np.array(data.x[row])).astype("datetime64[D]"))
            labels = [column[row] for column in (data.region, data.group) if column]
            more = f", or {len(rows) - 1:,} more of its counts" if len(rows) > 1 else ""
            count = f"the count of {data.y[row]:g} ({', '.join([*labels, when])}){more}"
            cure = "let infection start earlier, check `scale`, or leave such rows out"
            yield f"observations.{name}: no {tried} can produce {count}; {cure}"


def _with_stand_ins(batch: Batch, failed: NDArray[np.bool_]) -> Batch:
    """Give each failed (member, region) the values of a member that has not failed there, so the rest can be solved."""
    rows = batch.patches.index
    sound = rows[failed.argmin(axis=0), np.arange(failed.shape[1])]
    sources = np.where(failed, sound, rows).ravel()
    return Batch(batch.grid, batch.scenario, select(batch.values, sources), batch.patches)
