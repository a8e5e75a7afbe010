"""The ways of being found, for the kernels: each one's rows, and its weights as squares."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ensemble.model.batch import Array, Batch, join, reciprocal, stack
from ensemble.model.parts.epidemic import Epidemic
from ensemble.model.parts.finding import Isolation, Screening, Tracing, Way
from ensemble.model.parts.past import steps_of_finding
from ensemble.model.weights.curves import window
from ensemble.model.weights.mesh import over_past_steps, over_steps
from ensemble.model.weights.profiles import Profile, fixed, from_function, side_by_side
from kernels.parts.contacts import padded
from kernels.parts.finding import arrays as kernel
from kernels.parts.finding.points import GAUSS
from kernels.vectors.packed import Indices, Packed, unpack

_UNTRACED = 100  # times the share at which delays are cut: the share of infections whose infectors are left out
_OF_COHORT, _OF_STEP = GAUSS * np.array([[-1, -1, 1, 1], [-1, 1, -1, 1]])  # x, at each point of a square


def _squares(profile: Profile, is_impulse: bool = False) -> Array:
    """Return (member, group, lag, 4): a density's mass per step at the points of each square.

    An impulse is those who are infected exactly at time 0, so that both points of their cohort are the same.
    """
    weights = unpack(side_by_side([profile], by_lag=True, impulses=[0] * is_impulse), profile.members)[:, 0]
    a, b, third_of_c = np.moveaxis(weights[..., None], -2, 0)
    return a + 3 * b * (_OF_STEP - (not is_impulse) * _OF_COHORT) + 9 * third_of_c * _OF_COHORT * _OF_STEP


def _fixed_delay(batch: Batch, days: Array) -> Array:
    """Return (member, lag, 4): the weights of earlier steps' points, in a value from so many `days` (member) ago."""
    delay = fixed(batch.grid, days)
    return _squares(delay)[:, 0, : delay.cells + 1] / 2


def _in_table(batch: Batch, rows: list[Array]) -> Packed:
    """Pack some squares (member, lag, 4) as (row, lag, 4), padded to one length. No packed array is empty."""
    lags = max((squares.shape[1] for squares in rows), default=1)
    table = np.zeros((max(map(len, rows), default=1), max(len(rows), 1), lags, 4))
    for row, squares in enumerate(rows):
        table[:, row, : squares.shape[1]] = squares
    return batch.pack(table)


class _Row(NamedTuple):
    way: int
    squares: Array  # (member, lag, 4)


@dataclass
class _Layout:
    """The kinds of cohort, and the rows that the ways have been given so far."""

    epidemic: Epidemic
    kinds: list[tuple[int, bool]]  # each one's strain, and whether it is the cases of day 0
    rows: Indices  # (kind, way, group), or -1 where the way finds nobody
    count: int = 0

    def add(self, way: int, profile: Profile) -> list[_Row]:
        """Give a way its rows, for a profile in infection age that groups may share and all strains do."""
        added = []
        for planes in self.epidemic.stratification.plane_sets:
            is_of_set = [is_impulse == planes.is_impulse for _, is_impulse in self.kinds]
            self.rows[is_of_set, way] = self.count + np.arange(profile.rows)
            self.count += profile.rows
            added += [_Row(way, squares) for squares in _squares(profile, planes.is_impulse).swapaxes(0, 1)]
        return added

    def add_tracing(self) -> Indices:
        """Give the last way a row for each (strain, group), and return those. The cases of day 0 are never traced."""
        strains, groups = self.epidemic.strains, self.epidemic.batch.groups
        self.rows[:strains, -1] = self.count + np.arange(strains * groups).reshape(strains, groups)
        self.count += strains * groups
        return self.rows[:strains, -1].copy()


def _screens(layout: _Layout, ways: list[Way]) -> kernel.Screens:
    batch, first_row = layout.epidemic.batch, layout.count
    step = batch.grid.step
    screenings = {number: way for number, way in enumerate(ways) if isinstance(way, Screening)}
    rows = [row for number, way in screenings.items() for row in layout.add(number, way.sensitivity)]
    of_rows = [screenings[row.way] for row in rows]
    # A test that came before the oldest age at which any is positive makes no difference.
    every = [_fixed_delay(batch, np.minimum(way.every, (way.sensitivity.lags + 1) * step)) for way in of_rows]
    sensitivity = _in_table(batch, [row.squares / step for row in rows])
    between, delay = _in_table(batch, every), _in_table(batch, [_fixed_delay(batch, way.delay) for way in of_rows])
    screens, lags = sensitivity.shape[1:3]
    return kernel.Screens(
        ways=np.array([row.way for row in rows], np.int64),
        rows=np.arange(first_row, layout.count),
        lags=np.array([way.sensitivity.lags for way in of_rows], np.int64),
        sensitivity=sensitivity,
        per_step=batch.pack(stack([step / way.every for way in of_rows] or [np.zeros(1)], axis=1)),
        every=between,
        delay=delay,
        positive=batch.step_scratch(screens, between.shape[2], lags, 4),
        first_positive=batch.step_scratch(screens, delay.shape[2], lags, 4),
    )


def _lags_worth_tracing(epidemic: Epidemic, way: Tracing) -> Array:
    """Return (member, slot): at how many lags an infector counts, when it is found each number of steps later.

    Few infect so late, and few of those are found later still, so the product ends long before either tail.
    """
    grid, lags = epidemic.batch.grid, way.index_lags
    negligible = _UNTRACED * grid.tail * min(grid.plan.depth, 1)
    by_term = [term.profile.left_at_lags(lags) for term in epidemic.course.terms]
    transmitting = stack([(left * reciprocal(left[..., :1])).max(axis=1) for left in by_term], axis=1).max(axis=1)
    findable = np.minimum(sum((starter.findable_after(lags) for starter in way.of.values()), np.zeros((1, lags))), 1)
    by_slot = (transmitting[:, : lags - ago] * findable[:, ago:] > negligible for ago in range(way.window_lags))
    return np.stack([matters.sum(axis=1) for matters in by_slot], axis=1)


def _tracing(layout: _Layout, way: Tracing) -> kernel.Tracing:
    epidemic, batch = layout.epidemic, way.batch
    lags = _lags_worth_tracing(epidemic, way)
    groups, strains, slots = batch.groups, epidemic.strains, max(int(lags.any(axis=0).sum()), 1)
    terms, channels = len(epidemic.course.terms), epidemic.contacts.matrices.shape[1]
    within_window = from_function(batch.grid, window(np.zeros(1), way.window), slots)
    delay = _fixed_delay(batch, way.delay)
    return kernel.Tracing(
        rows=layout.add_tracing(),
        starts_it=np.array([name in way.of for name in epidemic.ways]),
        window=batch.pack(_squares(within_window)[:, 0] / batch.grid.step),
        delay=batch.pack(delay),
        capacity=batch.pack(way.capacity[:, None] * batch.grid.step),
        lags=batch.pack(lags),
        first_found=batch.step_scratch(len(layout.kinds), groups, way.index_lags, 4),
        reached=batch.step_scratch(2),
        transmitted=batch.step_scratch(slots, terms, groups, max(lags.max(), 1), 4),
        factors=batch.step_scratch(slots, terms, channels, 2),
        shares=batch.step_scratch(slots, strains, groups, 4),
        pressure=batch.step_scratch(2, terms, groups, 2),
        weighted=batch.step_scratch(groups, 2),
        hazard=batch.step_scratch(padded(groups), 2),
        named=batch.step_scratch(strains, groups, delay.shape[1], slots, 4),
    )


def strengths_of(epidemic: Epidemic, early_steps: int) -> Array:
    """Return (member, step, way, 2): each way's strength but for any trigger, from so many steps before time 0."""
    grid = epidemic.batch.grid
    strengths = [epidemic.measures[name].timing.strength for name in epidemic.ways]
    lines = [over_steps(strength, grid) for strength in strengths]
    if early_steps:
        earlier = [over_past_steps(strength, grid, early_steps) for strength in strengths]
        lines = [join(list(pair)) for pair in zip(earlier, lines, strict=True)]
    return stack(lines, axis=2)


def switches_of(epidemic: Epidemic) -> Indices:
    """Return the number of each way's trigger, or -1 if it has none."""
    triggered = list(epidemic.triggered)
    return np.array([triggered.index(name) if name in triggered else -1 for name in epidemic.ways], np.int64)


def _edge_weights(epidemic: Epidemic) -> Packed:
    """Return (time, term, group, cell, 2): the weights of each term of the infectiousness at each output time."""
    batch, terms = epidemic.batch, epidemic.course.terms
    times = batch.grid.times
    profiles = [term.at(times) if term.at else term.profile for term in terms]
    weights = batch.adopt(side_by_side(profiles, by_lag=False)).array
    by_term = weights.reshape(len(weights), len(terms), len(times) if terms[0].varying else 1, -1, *weights.shape[3:])
    return Packed(by_term.swapaxes(1, 2)).spread(len(weights), len(times), len(terms), batch.groups)


def for_kernel(epidemic: Epidemic) -> kernel.Finding:
    batch, grid, stratification = epidemic.batch, epidemic.batch.grid, epidemic.stratification
    ways, terms = list(epidemic.ways.values()), epidemic.course.terms
    kinds = [(strain, planes.is_impulse) for planes in stratification.plane_sets for strain in range(epidemic.strains)]
    layout = _Layout(epidemic, kinds, np.full((len(kinds), len(ways), batch.groups), -1))
    isolations = {number: way for number, way in enumerate(ways) if isinstance(way, Isolation)}
    isolating = [row for number, way in isolations.items() for row in layout.add(number, way.after)]
    screens = _screens(layout, ways)
    tracing = _tracing(layout, ways[-1]) if isinstance(ways[-1], Tracing) else None
    rows = layout.count + 1  # the last stays empty
    lags = max(*(way.lags for way in ways), *(term.profile.lags for term in terms))
    infected = stratification.course_planes()
    early_steps = steps_of_finding(epidemic)
    outputs = np.full(grid.steps + 1, -1)
    outputs[grid.edges] = np.arange(len(grid.edges))
    return kernel.Finding(
        early_steps=early_steps,
        strength=batch.pack(strengths_of(epidemic, early_steps)),
        switches=switches_of(epidemic),
        share=batch.pack(stack([way.share for way in ways], axis=1), len(ways), batch.groups),
        lowering=batch.pack(stack([way.share * (1 - way.factor) for way in ways], axis=1), len(ways), batch.groups),
        rows=layout.rows % rows,
        lags=np.array([way.lags for way in ways]),
        found_planes=np.array([epidemic.entries_plane(name) for name in epidemic.ways]),
        planes=np.array([plane for _, plane, _ in infected]),
        plane_kinds=np.array([kinds.index((stratum.strain, is_impulse)) for stratum, _, is_impulse in infected]),
        term_kinds=np.array([kinds.index((term.strain, term.course is None)) for term in terms]),
        spread=np.array([float(term.course is not None) for term in terms]),
        isolating_ways=np.array([row.way for row in isolating], np.int64),
        symptoms=_in_table(batch, [row.squares for row in isolating]),
        screens=screens,
        tracing=tracing,
        outputs=outputs,
        edge_weights=_edge_weights(epidemic),
        kept=batch.zeros(len(grid.times), len(terms), batch.groups),
        is_read=np.zeros(1, bool),
        strength_now=batch.step_scratch(len(ways), 2),
        density=batch.step_scratch(rows, lags, 4),
        found=batch.step_scratch(rows, lags, 4),
        found_by_end=batch.step_scratch(rows, lags, 2),
        mean_factor=batch.step_scratch(lags, 4),
        square=batch.step_scratch(4),
        newest=batch.step_scratch(len(terms), batch.groups, 4),
    )
