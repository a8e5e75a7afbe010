"""From a delay as written to the profile of its density."""

from dataclasses import replace

import numpy as np

from ensemble import limits
from ensemble.model.batch import ANYTHING, FINITE, NON_NEGATIVE, POSITIVE, Array, Batch, reciprocal
from ensemble.model.grid import LARGEST_TAIL, Cut
from ensemble.model.weights import tails
from ensemble.model.weights.curves import Function, from_curve, until_last_point
from ensemble.model.weights.profiles import Profile, age_mesh, from_function
from ensemble.status import Status
from ensemble.study.values.delay_families import Tails
from ensemble.study.values.delays import AnyDelay, Distribution, Hazard
from ensemble.study.values.fields import Curve
from ensemble.study.values.walking import names_in
from kernels.weights.projection import gauss

NODES, WEIGHTS, TO_LEGENDRE, _ = gauss(4)
# From values at a piece's nodes to the integral from its start to each node, per unit of its width.
_RUNNING = np.polynomial.legendre.legval(NODES, np.polynomial.legendre.legint(TO_LEGENDRE, lbnd=-1)).T / 2
# The shares surviving at which a distribution is looked at, to see how far out its transmission reaches.
_SURVIVING_SHARES = 10.0 ** -np.r_[1e-6, 0.05, 0.3, 1:13, 14:21:2, 25:51:5, 60:101:10]
_DEEPEST_AGE = 500  # a deeper cut follows a heavy tail no further than this, or than the study is long
_CHECKED_AGES = np.geomspace(1e-4, 200, 100)  # where a density is checked before its length is
_HAZARD_MARGIN = 2  # added to the cumulative hazard that ends a delay, as its sum over the probed ages is rough


def density(batch: Batch, delay: AnyDelay, key: str, cut: Cut, infectiousness: Function | None = None) -> Profile:
    """Return the profile of a delay's density.

    Given the `infectiousness` of those who are still in the delay, the profile lasts until their transmission has
    ended.
    """

    def make() -> Profile:
        if isinstance(delay, Distribution):
            return _from_distribution(batch, tails_of(batch, delay, key), key, cut, infectiousness)
        if isinstance(delay, Hazard):
            return _from_hazard(batch, delay.hazard, key, cut, infectiousness)
        return _from_density(batch, delay, key, cut, infectiousness)

    if infectiousness:
        return batch.once((key, cut), make)
    inputs = [batch.values[name] for name in sorted(names_in(delay)) if name in batch.values]
    return batch.once_for_all_batches((key, cut), inputs, make)


def chained(batch: Batch, first: Profile | None, second: Profile, cut: Cut) -> Profile:
    """Return the density of one delay after another. A `first` of None is no delay."""
    if first is None:
        return second
    if max(first.members, second.members) > 1:
        return batch.once((first, second, cut), lambda: first.then(second).trimmed(cut))
    return batch.once_for_all_batches((first, second, cut), [], lambda: first.then(second).trimmed(cut))


def tails_of(batch: Batch, delay: Distribution, key: str) -> Tails:
    """Return the functions that give a distribution's tails, and fail the members whose numbers describe none."""
    form = delay.form
    ranges = dict.fromkeys(form.may_be_zero.split(), NON_NEGATIVE) | dict.fromkeys(form.logarithms.split(), FINITE)
    numbers = []
    for name in form.keys.split():
        allowed = replace(ranges.get(name, POSITIVE), status=Status.BAD_DELAY)
        numbers.append(batch.numbers(getattr(delay, name), f"{key}.{name}", allowed)[..., None])
    if form.rule:
        margin, message = form.rule
        batch.require(batch.numbers(delay.worked_out(margin), key, ANYTHING) > 0, Status.BAD_DELAY, key, message)
    return form.tails(*numbers)


def ending(batch: Batch, function: Function, cells: Array) -> Profile:
    """Return a function's profile, which stops after each member's number of cells, whatever the batch's longest."""
    end = cells * batch.grid.step
    inside = Function(lambda x: (x < end[:, None]).astype(float), 0)
    return replace(from_function(batch.grid, function * inside, int(cells.max())), end=end)


def _checked_and_unchecked(batch: Batch, curve: Curve, key: str) -> tuple[Function, Function]:
    """Return a density as a function that checks its values, and as one for probing ages where it need not be valid."""
    checked = from_curve(batch, curve, "tau", key)
    unchecked = from_curve(batch, curve, "tau", key, ANYTHING)
    return until_last_point(checked), until_last_point(unchecked)


def bounded(batch: Batch, curve: Curve, key: str) -> Profile:
    """Return the profile of a curve in age, up to where it dies out."""
    function, unchecked = _checked_and_unchecked(batch, curve, key)
    cut = batch.grid.outcome_cut
    end = np.minimum(tails.support(batch, unchecked, cut), limits.AGE)
    return ending(batch, function, tails.cells_until(batch, end, key, cut))


def _from_density(batch: Batch, curve: Curve, key: str, cut: Cut, infectiousness: Function | None) -> Profile:
    """Return the profile of a curve in age, scaled to a total of 1."""
    function, unchecked = _checked_and_unchecked(batch, curve, key)
    end = tails.support(batch, unchecked, cut)
    function.at(np.minimum(_CHECKED_AGES, end[:, None]))  # name a negative value before a long tail
    if infectiousness:
        ages = tails.probe_ages(batch, cut)
        survival = tails.left_from(tails.size_at(unchecked, ages) * ages)
        end = np.maximum(end, tails.transmitting_until(ages, survival, infectiousness, cut))
        end = np.minimum(end, cut.max_age or np.inf)
    profile = ending(batch, function.between(0, end), tails.cells_until(batch, end, key, cut))
    batch.require(profile.total > 0, Status.BAD_DELAY, key, "the density is 0 at every age")
    scaled = Profile.sum([(reciprocal(profile.total), profile)])
    return replace(scaled if infectiousness else scaled.trimmed(cut), end=end)


def _distribution_end(batch: Batch, delay: Tails, cut: Cut, infectiousness: Function | None) -> Array:
    """Return the age (member, group, 1) at which a distribution is cut, which any `infectiousness` may put later."""
    end = delay.end(max(batch.grid.tail, cut.tail))
    if np.any(end > limits.AGE):  # a short step's longer tail is no reason to refuse a delay
        end = np.minimum(end, np.maximum(delay.end(LARGEST_TAIL), limits.AGE))
    if cut.tail < batch.grid.tail:
        end = np.maximum(end, np.minimum(delay.end(cut.tail), max(_DEEPEST_AGE, batch.spec.time.days)))
    if not infectiousness:
        return end
    quantiles = delay.end(_SURVIVING_SHARES)
    if quantiles.shape[-1] == 1:  # the delay has a last age, whatever the share
        return end
    by_group = quantiles.swapaxes(0, 1)
    reach = [tails.transmitting_until(ages, _SURVIVING_SHARES[None], infectiousness, cut) for ages in by_group]
    return np.maximum(end, np.stack(reach, axis=1)[..., None])


def cell_moments(partial_moments: list[Array], position: Array, width: Array | float) -> list[Array]:
    """Return the four Legendre moments (..., cell) of a delay's density in some cells.

    `partial_moments[p]` is the integral (..., edge) of tau^p times the density, from each edge of a cell on.
    Each cell starts `position` of its widths from age 0.
    """
    # The integrals of (2 tau / width)^p over each cell, and then those of x^p, where x = 2 tau / width - c.
    r0, r1, r2, r3 = ((tail[..., :-1] - tail[..., 1:]) * (2 / width) ** p for p, tail in enumerate(partial_moments))
    c = 2 * position + 1
    x1 = r1 - c * r0
    x2 = r2 - c * (2 * r1 - c * r0)
    x3 = r3 - c * (3 * r2 - c * (3 * r1 - c * r0))
    return [r0, x1, 1.5 * x2 - 0.5 * r0, 2.5 * x3 - 1.5 * x1]


def _from_distribution(batch: Batch, delay: Tails, key: str, cut: Cut, infectiousness: Function | None) -> Profile:
    """Return the profile of a distribution's density, and fail the members for whom it is not finite."""
    end = _distribution_end(batch, delay, cut, infectiousness)
    step = batch.grid.step
    cells = tails.cells_until(batch, end, key, cut)
    last_age = np.minimum(end, cells * step).max(axis=(1, 2))
    if delay.packed:
        profile = Profile(delay.packed(cells, step), batch.grid, len(cells), last_age)
    else:
        profile = Profile.of(_moments_from_tails(delay, cells, step), batch.grid, last_age)
    is_finite = np.isfinite(profile.moments.array[..., 3, :].sum(axis=(1, 2))).reshape(-1)[: profile.members]
    batch.require(is_finite, Status.BAD_DELAY, key, "its numbers are too extreme to compute with")
    return profile


def _moments_from_tails(delay: Tails, cells: Array, step: float) -> Array:
    """Return a distribution's moments (member, group, cell, 4), cut after so many `cells` (member, group, 1)."""
    index = np.arange(int(cells.max()) + 1.0)
    partial = delay.moments(np.minimum(index, cells) * step)
    beyond = (index[1:] == cells) * partial[0][..., -1:]  # moved to the end of the last cell, where every P_p is 1
    return np.stack([moment + beyond for moment in cell_moments(partial, index[:-1], step)], axis=-1)


def _hazard_end(batch: Batch, hazard: Function, cut: Cut, infectiousness: Function | None) -> Array:
    """Return for each member the age at which a delay with this unchecked hazard is cut."""
    ages = tails.probe_ages(batch, cut)
    cumulative = np.cumsum(tails.size_at(hazard, ages) * np.gradient(ages[0]), axis=1)
    end = tails.age_after((cumulative < _HAZARD_MARGIN - np.log(cut.tail)).sum(axis=1), ages)
    if infectiousness:
        return np.maximum(end, tails.transmitting_until(ages, np.exp(-cumulative), infectiousness, cut))
    return end


def _from_hazard(batch: Batch, curve: Curve, key: str, cut: Cut, infectiousness: Function | None) -> Profile:
    """Return the profile of the density h(tau) * exp(-H(tau)), where H is the integral of the hazard h."""
    hazard = from_curve(batch, curve, "tau", f"{key}.hazard")
    unchecked = from_curve(batch, curve, "tau", f"{key}.hazard", ANYTHING)
    cells = tails.cells_until(batch, _hazard_end(batch, unchecked, cut, infectiousness), key, cut)
    as_smooth = Function(hazard.at, breaks=hazard.breaks)  # the density is no polynomial, even if the hazard is
    mesh = age_mesh(batch.grid, as_smooth, int(cells.max()))
    end = cells * mesh.step

    rate = hazard.between(0, end).at(mesh.nodes) * (mesh.position < cells[:, None])
    rate = rate.reshape(len(rate), -1, 4)  # (member, piece, node)
    rate_times_width = rate * mesh.width * mesh.step
    across_piece = (rate_times_width * WEIGHTS).sum(axis=-1, keepdims=True) / 2
    before_piece = np.cumsum(across_piece, axis=1) - across_piece
    up_to_node = (rate_times_width[..., None, :] * _RUNNING).sum(axis=-1)
    values = rate * np.exp(-before_piece - up_to_node)

    # Give each piece exactly the mass that its cumulative hazard implies, however steep it is.
    quadrature_mass = (values * WEIGHTS).sum(axis=-1, keepdims=True) / 2 * mesh.width * mesh.step
    exact_mass = np.exp(-before_piece) * -np.expm1(-across_piece)
    values *= exact_mass * reciprocal(quadrature_mass)

    moments = mesh.project(values.reshape(len(values), 1, -1), 4) * mesh.step
    is_last_cell = np.arange(1, mesh.cells + 1) == cells[:, None, None]
    beyond = is_last_cell * np.exp(-before_piece[:, -1:] - across_piece[:, -1:])
    profile = Profile.of(moments + beyond[..., None], batch.grid)
    return replace(profile if infectiousness else profile.trimmed(cut), end=end)
