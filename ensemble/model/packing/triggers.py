"""Measures with `when`, for the kernels: each one's series in a form that can be followed step by step."""

from dataclasses import dataclass, replace

import numpy as np

from ensemble.model.batch import FINITE, Array, Batch, stack
from ensemble.model.parts.epidemic import Epidemic
from ensemble.model.parts.measures import strain_of
from ensemble.model.parts.series import Ever, OfPassage, Series, Stock, Waiting, Weighted, series_of
from ensemble.model.parts.start import Start
from ensemble.model.weights.curves import ONE
from ensemble.model.weights.lasting import PAST_DAYS
from ensemble.model.weights.mesh import over_steps
from ensemble.model.weights.profiles import Profile, from_function, side_by_side
from ensemble.status import Status
from ensemble.study.names import POPULATION
from ensemble.study.sections.interventions import When
from ensemble.study.values.fields import SAME_TIME
from kernels.parts import triggers as kernel
from kernels.parts.linear import MEAN
from kernels.vectors.packed import unpack

_NOBODY = np.zeros((1, 1))


@dataclass(frozen=True)
class _Source:
    """One plane of the cohorts, as one measure sees it."""

    measure: int
    plane: int
    filter: Profile
    accrual: Array  # (member, group): what each person in a cohort since time 0 adds for good
    earlier: int = 0  # the cohorts before time 0 that add as much


def _sources(batch: Batch, measure: int, series: Series, when: When) -> list[_Source]:
    """Write a series' flows and waiting people as filters of the cohorts. Events are those of the trigger's window."""
    window = batch.grid.cells(when.over or batch.spec.output.every)
    within_window = from_function(batch.grid, ONE, window)
    filters: dict[int, list[tuple[Array, Profile]]] = {}
    accruals: dict[int, Array] = {}
    for is_change, terms in ((False, series.now), (True, series.change)):
        for sign, tally in terms:
            if not isinstance(tally, OfPassage):
                continue
            passage = tally.passage
            share = sign * (passage.share * batch.in_groups(when.groups) if when.groups else passage.share)
            parts = filters.setdefault(passage.plane, [(_NOBODY, within_window)])
            if isinstance(tally, Waiting) and passage.delay:
                parts.append((share, passage.delay.survival))
                if is_change and not series.running:
                    parts.append((-share, passage.delay.survival.delayed(window)))
            elif isinstance(tally, Weighted):
                parts.append((share, tally.profile))
            elif series.running or isinstance(tally, Ever):
                accruals[passage.plane] = accruals.get(passage.plane, 0) + share
            else:
                parts.append((share, within_window))
    earlier = batch.grid.cells(PAST_DAYS) if any(isinstance(tally, Ever) for _, tally in series.now) else 0
    return [
        _Source(measure, plane, Profile.sum(parts), accruals.get(plane, _NOBODY), earlier)
        for plane, parts in filters.items()
    ]


def _watch(epidemic: Epidemic, start: Start, whens: list[When]) -> kernel.Watch:
    """Lay out the series that each `when` watches, as an offset plus filters of the cohorts and signed stocks."""
    batch = epidemic.batch
    sources, offsets, from_zero = [], [], []
    stock_signs, head_signs = np.zeros((2, 1, len(whens), len(epidemic.stocks), batch.groups))
    for measure, when in enumerate(whens):
        series = series_of(epidemic, start, str(when.series))
        if when.cumulative:
            series = replace(series, running=True)
        is_watched = batch.in_groups(when.groups)
        sources += _sources(batch, measure, series, when)
        offsets.append(np.zeros(1) if series.offset is None else (series.offset * is_watched).sum(axis=1))
        from_zero.append(series.running)
        alive = series_of(epidemic, start, POPULATION).now if epidemic.demography else []
        for signs, terms in ((stock_signs, series.now), (head_signs, alive)):
            for sign, tally in terms:
                if isinstance(tally, Stock):
                    signs[0, measure, tally.plane] += sign * is_watched
    if not sources:  # no packed array is empty
        sources = [_Source(0, 0, Profile.sum([(0.0, from_function(batch.grid, ONE, 1))]), _NOBODY)]
    weights = side_by_side([source.filter for source in sources], by_lag=False)
    return kernel.Watch(
        offset=batch.pack(stack(offsets, axis=1)),
        measures=np.array([source.measure for source in sources], np.int64),
        planes=np.array([source.plane for source in sources], np.int64),
        cells=np.array([source.filter.cells for source in sources], np.int64),
        weights=batch.adopt(weights, len(sources), batch.groups),
        accrual=batch.pack(stack([source.accrual for source in sources], axis=1), len(sources), batch.groups),
        earlier=np.array([source.earlier for source in sources], np.int64),
        stock_signs=batch.pack(stock_signs),
        from_zero=np.array(from_zero),
        head_signs=batch.pack(head_signs),
        running=batch.zeros(len(whens)),
    )


def _thresholds(epidemic: Epidemic, name: str, when: When) -> tuple[Array, Array]:
    """Return a measure's `above` and `below` (member): in people, or per head if `per` is used with demography.

    Without `below`, a measure ends when its days are over, or never.
    """
    batch, key = epidemic.batch, f"interventions.{name}.when"
    above = batch.number(when.above or 0.0, f"{key}.above", FINITE)
    if when.below is None:
        below = np.full(1, -np.inf if when.lasts is None else np.inf)
    else:
        below = batch.number(when.below, f"{key}.below", FINITE)
        batch.require(below <= above, Status.BAD_NUMBER, key, "below must not be higher than above")
    if when.per is None:
        return above, below
    if epidemic.demography:  # the kernel divides the series by the people of the day
        return above / when.per, below / when.per
    people = (epidemic.people.size * batch.in_groups(when.groups)).sum(axis=1)
    if when.together:
        is_watched = batch.in_regions(batch.interventions[name].regions)
        people = batch.patches.by_region(people * is_watched).sum(axis=1)[batch.patches.member]
    return above * people / when.per, below * np.maximum(people, 1e-300) / when.per


def _whole_days(batch: Batch, whens: dict[str, When], key: str) -> Array:
    """Return (member, measure): the days that each `when` gives for `key`, rounded up, or 0 if it gives none."""
    days = [batch.number(getattr(when, key) or 0.0, f"interventions.{name}.when.{key}") for name, when in whens.items()]
    return np.ceil(stack(days, axis=1) - SAME_TIME)


def for_kernel(epidemic: Epidemic, start: Start) -> kernel.Triggers:
    batch, grid = epidemic.batch, epidemic.batch.grid
    measures = list(epidemic.triggered.values())
    whens = {name: measure.written.when for name, measure in epidemic.triggered.items() if measure.written.when}
    above, below = zip(*(_thresholds(epidemic, name, when) for name, when in whens.items()), strict=True)
    lasts = _whole_days(batch, whens, "lasts")
    delay = _whole_days(batch, whens, "delay")
    owners = [number for number, measure in enumerate(measures) for _ in measure.effects]
    effects = [over_steps(effect.curve, grid) for measure in measures for effect in measure.effects]
    effects = effects or [np.zeros((1, grid.steps, 2))]  # no packed array is empty
    steps_per_day = grid.cells(1.0)
    return kernel.Triggers(
        watch=_watch(epidemic, start, list(whens.values())),
        steps_per_day=steps_per_day,
        together=np.array([bool(when.together) for when in whens.values()]),
        watched=batch.pack(stack([batch.in_regions(measure.written.regions) for measure in measures], axis=1)),
        follows_people=np.array([bool(when.per and epidemic.demography) for when in whens.values()]),
        above=batch.pack(stack(list(above), axis=1)),
        below=batch.pack(stack(list(below), axis=1)),
        lasts=batch.pack(lasts),
        delay=batch.pack(delay),
        longest_delay=int(min(delay.max(), batch.spec.time.days)),
        ramp=batch.pack(stack([measure.timing.ramp for measure in measures], axis=1) / grid.step),
        owners=np.array(owners, np.int64),
        is_import=np.array([measures[owner].is_import for owner in owners], bool),
        strains=np.array([strain_of(batch, measures[owner]) for owner in owners], np.int64),
        applies=np.concatenate([epidemic.contacts.applies[name] for name in whens]),
        effect=batch.pack(stack(effects, axis=2)),
        value=batch.zeros(len(measures)),
        people=batch.zeros(len(measures)),
        days_called=batch.zeros(len(measures)),
        is_spent=batch.zeros(len(measures)),
        called=batch.step_scratch(grid.steps // steps_per_day + 1, len(measures)),
        fade=batch.zeros(len(measures), 2),
        on=batch.zeros(grid.steps + 1, len(measures)),
        strength=batch.zeros(grid.steps + 1, len(measures)),
    )


def in_force(epidemic: Epidemic, solved: kernel.Triggers | None, name: str) -> tuple[Array, Array]:
    """Return 1 where a measure was in force just after each output time (member, time), and its days (member)."""
    batch, grid, measures = epidemic.batch, epidemic.batch.grid, epidemic.triggered
    if solved is None or name not in measures:
        return np.zeros((batch.size, len(grid.times))), np.zeros(batch.size)
    on = unpack(solved.on, batch.size)[..., list(measures).index(name)]
    allowed = measures[name].timing.allowed
    days = (on[:, :-1] * over_steps(allowed, grid)[..., MEAN])[:, grid.edges[0] :].sum(axis=1) * grid.step
    return on[:, grid.edges] * allowed.at(grid.times[None] + SAME_TIME), days
