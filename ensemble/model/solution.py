"""Assemble a batch's arrays, and run its scheme on them."""

from functools import cached_property

import numpy as np

from ensemble.model import triggers
from ensemble.model.batch import Array, Batch, reciprocal, stack
from ensemble.model.course import Course
from ensemble.model.filters import Filter
from ensemble.model.schemes import SCHEMES
from ensemble.model.start import Start
from ensemble.model.transmission import Transmission
from ensemble.status import Status
from kernels.history import AHEAD
from kernels.packed import Packed, blocks_for, empty, unpack, zeros
from kernels.problem import Problem, mixing_for
from kernels.spectrum import perron_for


class Solution:
    """Building one checks every number of the model, and `solve` then takes the steps."""

    def __init__(self, batch: Batch, parallel: bool = False) -> None:
        self.batch, self.parallel, self.scheme = batch, parallel, SCHEMES[batch.spec.solver.method]
        self.course = Course(batch)
        self.transmission = Transmission(batch, self.course.terms)
        self.start = Start(batch, self.course, self.transmission)
        self.filters = {
            name: Filter(batch, name) for name, each in batch.spec.outcomes.items() if each.flow_in is not None
        }
        self.cells = max(
            [
                self.course.cells,
                batch.grid.cells(batch.grid.plan.period),
                *(f.ages.cells for f in self.filters.values()),
            ]
        )

    @cached_property
    def gain(self) -> Array:
        return self.start.level[:, None] * self.transmission.susceptibility

    def solve(self) -> None:
        batch, course, grid = self.batch, self.course, self.batch.grid
        self.begin()
        self.triggers = triggers.build(batch, course, self.transmission, self.trajectory)
        problem, state = self._problem(), self.trajectory.state
        sizes = (len(course.terms), problem.contacts.shape[1], len(self.transmission.triggered))
        room = mixing_for(batch.size, batch.groups, *sizes), perron_for(batch.size, batch.groups)
        self.scheme.run(self, (problem, self.triggers, state, *room))
        converged = unpack(state.diverged, batch.size)[:, 0] == 0
        if batch.spec.disease.r_effective is not None:  # b(t) grows without bound as S runs out
            shields = self.transmission.shield_at(np.array([0.0, batch.spec.time.days]))
            first, last = (
                self.start.radius(unpack(Packed(state.escaped.array[:, n]), batch.size) * shields[:, n])
                for n in (0, -1)
            )
            cure = "infects everyone it can before the study ends, after which no transmission can give it; lower it"
            enough = ~(last < np.where(converged, 1e-6, 1e-3) * first)
            batch.require(enough, Status.EXHAUSTED, "disease.r_effective", cure)
        cure = f"the scheme did not converge at a step of {grid.plan.step:g}; make it smaller"
        batch.require(converged, Status.NO_CONVERGENCE, "solver.step", cure)

    def begin(self) -> None:
        """Set the past, and the state at time 0."""
        batch, initial = self.batch, self.batch.spec.initial
        past = self.cells + AHEAD + (batch.grid.cells(batch.spec.output.every) if self.transmission.triggered else 0)
        self.trajectory = trajectory = self.scheme.trajectory(batch, past, self.course.absence is not None)
        state = trajectory.state
        self.start.fill_past(state.cohorts, past)
        infected = trajectory.at_start(self.course.removal)
        if initial is not None and initial.infected is not None:
            wanted, found = batch.number(initial.infected, "initial.infected"), infected.sum(axis=1)
            batch.require(
                (found > 0) | (wanted == 0),
                Status.BAD_START,
                "initial.infected",
                "nobody can be infected, or removal takes no time",
            )
            scale = wanted * reciprocal(found)
            state.cohorts.array[:, :, :past] *= batch.pack(scale).array[:, None, None, None]
            infected = infected * scale[:, None]
        susceptible = self.start.uninfected - infected
        cure = "infects more people than a group has who are not immune; make it smaller"
        enough = susceptible >= -1e-12 * self.start.uninfected
        batch.require(enough, Status.BAD_START, "initial", cure)
        for name, outcome in self.course.outcomes.items():
            # Outcomes count past infections, removed or not, and a few very old survivors imply a great many.
            last = (outcome.leaving or outcome.entering)[0].delay
            assert last is not None
            pending = trajectory.count(last.survival, trajectory.edges[:1])
            cure = f"implies more past infections on their way through outcomes.{name} than a group has people; "
            cure += "give a history, or fewer infected at late ages"
            batch.require(pending[:, 0] <= self.transmission.population, Status.BAD_START, "initial", cure)
        state.escaped.array[:, 0] = batch.pack(np.maximum(susceptible, 0)).array
        for name, stage in self.course.stages.items():
            if stage.leaving and not batch.spec.stages[name].mixes:
                for share, survival in stage.occupancy():
                    state.absent.array[:, 0] += batch.pack(
                        share * trajectory.count(survival, trajectory.edges[:1])[:, 0]
                    ).array

    def _weights(self) -> tuple[Packed, list[int]]:
        """Every term's weights, in one array (step, term, group, lag, ...), and the length of each."""
        batch, terms, steps = self.batch, self.course.terms, self.batch.grid.steps
        by_lag = batch.spec.solver.method == "cohort"
        lengths = [term.profile.lags if by_lag else term.profile.cells for term in terms]
        times = steps if terms[0].varying else 1
        members, rows = max(term.profile.members for term in terms), max(term.profile.rows for term in terms)
        out = zeros(members, len(terms), rows, max(lengths), 3 if by_lag else 2)
        for j, term in enumerate(terms):
            (term.profile.lag_weights if by_lag else term.profile.edge_weights)(Packed(out.array[:, j]))
        by_step = out.array.reshape(out.shape[0], len(terms), times, rows // times, *out.array.shape[3:]).swapaxes(1, 2)
        return Packed(by_step).spread(blocks_for(batch.size), steps, len(terms), batch.groups), lengths

    def _mass(self) -> Packed:
        """The integral of A across each step, which only a given R(t) needs."""
        batch, steps = self.batch, self.batch.grid.steps
        if batch.spec.disease.r_effective is None:
            return empty(batch.size, 0, 0, 2)
        mass = np.zeros((1, 1, 1, 2))
        for term in self.course.terms:
            total = term.profile.total.reshape(len(term.profile.total), steps if term.varying else 1, -1, 1)
            mass = mass + total * self.transmission.over_steps(term.time)[:, :, None]
        return batch.pack(mass, steps, batch.groups)

    def _problem(self) -> Problem:
        batch, grid, t, absence = self.batch, self.batch.grid, self.transmission, self.course.absence
        weights, lags = self._weights()
        shields = [t.over_steps(shield) for shield in t.shields]
        return Problem(
            step=grid.step,
            past=self.trajectory.past,
            varying=self.course.terms[0].varying,
            tolerance=max(1e-7 * min(grid.step, 1) ** 4, 1e-13),  # a small share of the scheme's own error
            population=batch.pack(t.population),
            gain=batch.pack(self.gain, batch.groups),
            contacts=batch.pack(t.contacts),
            factors=batch.pack(t.factors()),
            weights=weights,
            lags=np.array(lags, np.int64),
            imports=batch.pack(t.imports(), grid.steps),
            shield=batch.pack(stack(shields, axis=1)) if shields else empty(batch.size, 0, 0, 2),
            schedule=t.schedule,
            leaving=absence.lag_weights().spread(blocks_for(batch.size), batch.groups)
            if absence
            else empty(batch.size, batch.groups, 0, 3),
            mass=self._mass(),
        )
