"""The `[demography]` section, and the doses that are given at birth."""

from dataclasses import dataclass

import numpy as np

from ensemble.model.batch import NON_NEGATIVE, POSITIVE, PROBABILITY, SAME_SHARE, Array, Batch, reciprocal
from ensemble.model.parts.measures import timing_of
from ensemble.model.parts.people import People
from ensemble.model.weights.curves import ONE, ZERO, Function, by_group, constant, from_curve
from ensemble.readers.notation.ages import lower_limits
from ensemble.status import Status
from ensemble.study.sections.demography import widths_of
from ensemble.study.spec import SUSCEPTIBLE

_WITHIN_STEP = 1e-7  # days after a step's start and before its end, at which shares are held to their range
_FASTEST = 2.0  # of ageing and deaths in a step. The schemes' positivity ends there.


@dataclass(frozen=True)
class Demography:
    births: dict[str, Function]  # people a day, by the class that they join
    ageing: Array  # (member, group): the rate of moving up, which is 0 in the last group
    deaths: list[Function]  # by group: the rate


def _require_shares(batch: Batch, total: Function, key: str, what: str, is_whole: bool = False) -> None:
    """Fail the members in whom a `total` of shares of the newborn ever passes 1 or, if `is_whole`, falls short."""
    edges = batch.grid.step_times if total.degree else np.array([0.0, batch.spec.time.days])
    times = np.r_[edges[:-1] + _WITHIN_STEP, edges[1:] - _WITHIN_STEP][None]
    at_breaks = np.clip(total.breaks + _WITHIN_STEP, 0, batch.spec.time.days - _WITHIN_STEP)
    for values in (total.at(times), total.at(at_breaks)) if at_breaks.size else (total.at(times),):
        batch.require(values < 1 + SAME_SHARE, Status.BAD_PROBABILITY, key, f"{what} sum to {{}}, above 1", values)
        if is_whole:
            cure = f"{what} sum to {{}}, not 1; leave susceptible out, and it takes the rest"
            batch.require(values > 1 - SAME_SHARE, Status.BAD_PROBABILITY, key, cure, values)


def _usual_shares(batch: Batch) -> dict[str, Function]:
    """Return the share of the newborn without a dose who join each class."""
    assert batch.spec.demography
    key = "demography.born_into"
    written = batch.spec.demography.born_into
    shares = {name: from_curve(batch, share, "t", f"{key}.{name}", PROBABILITY) for name, share in written.items()}
    if not shares:
        return {SUSCEPTIBLE: ONE}
    if list(shares.values()) == [ONE]:
        return shares
    total = sum(shares.values(), ZERO)
    _require_shares(batch, total, key, "the shares", is_whole=SUSCEPTIBLE in shares)
    return {SUSCEPTIBLE: total.affine(1, -1)} | shares


def dosed_at_birth(batch: Batch, name: str) -> Function:
    """Return the share of the newborn whom one intervention doses."""
    written, key = batch.interventions[name], f"interventions.{name}"
    timing = timing_of(batch, key, written)
    share = from_curve(batch, written.at_birth or 0.0, "t", f"{key}.at_birth", PROBABILITY)
    return timing.strength * share.between(timing.first, timing.last)


def _shares_by_class(batch: Batch) -> dict[str, Function]:
    """Return the share of the newborn who join each class, as a function of time, with the doses at birth."""
    shares = _usual_shares(batch)
    doses = {
        name: dosed_at_birth(batch, name)
        for name, written in batch.interventions.items()
        if written.at_birth is not None
    }
    if not doses:
        return shares
    total = sum(doses.values(), ZERO)
    _require_shares(batch, total, f"interventions.{list(doses)[-1]}.at_birth", "the shares dosed at birth")
    shares = {name: share * total.affine(1, -1) for name, share in shares.items()}
    for name, dosed in doses.items():
        into = str(batch.interventions[name].into)
        shares[into] = shares[into] + dosed if into in shares else dosed
    return shares


def _ageing(batch: Batch) -> Array:
    """Return the daily rate (member, group) of moving up to the next group, which is 0 in the last."""
    assert batch.spec.demography
    if batch.groups == 1:
        return np.zeros((1, 1))
    written = batch.spec.demography.widths or widths_of(lower_limits(list(batch.spec.population.size)) or [])
    rates = 1 / batch.numbers(list(written), "demography.widths", POSITIVE)
    cure = f"a group is left too fast for a step of {batch.grid.step:g}; widen it, or give a smaller solver.step"
    batch.require(rates * batch.grid.step <= _FASTEST, Status.BAD_NUMBER, "demography.widths", cure)
    return np.pad(rates, [(0, 0), (0, 1)])


def _deaths(batch: Batch, people: People, births: Function) -> list[Function]:
    """Return each group's death rate. By default only the last group dies, at a rate that balances day 0's births."""
    assert batch.spec.demography
    written = batch.spec.demography.deaths
    if written is not None:
        return by_group(batch, written, "t", "demography.deaths", NON_NEGATIVE)
    at_start, oldest = births.at_zero()[:, 0], people.size[:, -1]
    cure = "is missing, and the last group has nobody to balance the births; give it"
    batch.require((oldest > 0) | (at_start == 0), Status.BAD_NUMBER, "demography.deaths", cure)
    return [*[ZERO] * (batch.groups - 1), constant(at_start * reciprocal(oldest))]


def demography_of(batch: Batch, people: People) -> Demography | None:
    if batch.spec.demography is None:
        return None
    births = from_curve(batch, batch.spec.demography.births, "t", "demography.births")
    by_class = {name: births * share for name, share in _shares_by_class(batch).items()}
    return Demography(by_class, _ageing(batch), _deaths(batch, people, births))
