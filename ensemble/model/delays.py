"""From a delay as written to the profile of its density."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ensemble import limits
from ensemble.model.batch import Array, Batch, reciprocal
from ensemble.model.curves import Function, from_curve, until_last_point
from ensemble.model.distributions import Family, family
from ensemble.model.grid import LARGEST_TAIL
from ensemble.model.profiles import Profile, age_mesh, from_function
from ensemble.status import Status
from ensemble.study.delays import AnyDelay, Distribution, Hazard
from kernels.profiles import NODES, TO_LEGENDRE, WEIGHTS

_NEGLIGIBLE = 1e-10
_PROBE = np.geomspace(1e-4, 1.1 * limits.AGE, 2000)[None]
# From values at a piece's nodes to the integral from its start to each node, per unit of its width.
_RUNNING = np.polynomial.legendre.legval(NODES, np.polynomial.legendre.legint(TO_LEGENDRE, lbnd=-1)).T / 2


def density(batch: Batch, delay: AnyDelay, key: str, max_age: float | None) -> Profile:
    if isinstance(delay, Distribution):
        return _from_family(batch, family(batch, delay, key), key, max_age)
    if isinstance(delay, Hazard):
        return _from_hazard(batch, from_curve(batch, delay.hazard, "tau", f"{key}.hazard"), key, max_age)
    function = until_last_point(from_curve(batch, delay, "tau", key))
    end = support(function, max_age)
    profile = ending(batch, function.between(0, end), cells_until(batch, end, key, max_age))
    batch.require(profile.total > 0, Status.BAD_DELAY, key, "the density is 0 at every age")
    return replace(Profile.sum([(reciprocal(profile.total), profile)]).trimmed(max_age), end=end)


def _probes(max_age: float | None) -> Iterator[Array]:
    """Ages at which to look at a curve. Far out a power may overflow, so those ages are a last resort."""
    for longest in (200, np.inf):
        yield _PROBE[:, _PROBE[0] < min(longest, max_age or np.inf)]


def _age_after(looked_at: Array, probe: Array) -> Array:
    """The probe's age after so many of them, or infinity after all."""
    return np.append(probe[0], np.inf)[looked_at]


def support(function: Function, max_age: float | None) -> Array:
    """(member): the age past which a curve has next to no integral left, or else `max_age` or infinity."""
    if function.breaks.size:
        last = function.breaks.max(axis=1, keepdims=True)
        return np.minimum(np.where(function.at(last + 1) > 0, np.inf, last)[:, 0], max_age or np.inf)
    for probe in _probes(max_age):
        left = np.cumsum((abs(function.at(probe)) * probe)[:, ::-1], axis=1)[:, ::-1]
        end = _age_after((left > _NEGLIGIBLE * left[:, :1]).sum(axis=1), probe)
        if np.all(np.isfinite(end) & (left[:, 0] > 0)):
            break
    return np.minimum(end, max_age or np.inf)


def cells_until(batch: Batch, end: Array, key: str, max_age: float | None) -> Array:
    """The number of cells that each member needs to reach an age."""
    end = np.minimum(end, max_age or np.inf)
    cells = np.maximum(np.ceil(end / batch.grid.step - 1e-9), 1)
    fits = (end <= limits.AGE) & (cells <= limits.AGE_CELLS)
    message = f"its tail runs past {limits.AGE:,} days or {limits.AGE_CELLS:,} steps; shorten it, or set solver.max_age"
    batch.require(fits, Status.BAD_DELAY, key, message)
    return np.minimum(cells, batch.grid.cells(max_age)) if max_age else cells


def ending(batch: Batch, function: Function, cells: Array) -> Profile:
    """Each member's profile stops at its own end, so that it does not depend on the others in the batch."""
    inside = Function(lambda x: (x < cells[:, None] * batch.grid.step).astype(float), 0)
    return replace(from_function(batch, function * inside, int(cells.max())), end=cells * batch.grid.step)


def bounded(batch: Batch, function: Function, key: str) -> Profile:
    """A curve in age as a profile, up to where it dies out."""
    max_age = batch.spec.solver.max_age
    return ending(batch, function, cells_until(batch, np.minimum(support(function, max_age), limits.AGE), key, max_age))


def _from_family(batch: Batch, delay: Family, key: str, max_age: float | None) -> Profile:
    end = delay.end(batch.grid.tail)
    if np.any(end > limits.AGE):  # a short step's longer tail is no reason to refuse a delay
        end = np.minimum(end, np.maximum(delay.end(LARGEST_TAIL), limits.AGE))
    step, cells = batch.grid.step, cells_until(batch, end, key, max_age)
    index = np.arange(int(cells.max()) + 1.0)
    tails = delay.tails(np.minimum(index, cells) * step)
    r0, r1, r2, r3 = ((tail[..., :-1] - tail[..., 1:]) * (2 / step) ** p for p, tail in enumerate(tails))
    c = 2 * index[:-1] + 1  # x = 2 tau / step - c
    x1, x2, x3 = r1 - c * r0, r2 - c * (2 * r1 - c * r0), r3 - c * (3 * r2 - c * (3 * r1 - c * r0))
    beyond = (index[1:] == cells) * tails[0][..., -1:]  # moved to the end of the last cell, where every P_p is 1
    moments = np.stack([r0, x1, 1.5 * x2 - 0.5 * r0, 2.5 * x3 - 1.5 * x1]) + beyond
    batch.require(np.isfinite(moments[3]), Status.BAD_DELAY, key, "its numbers are too extreme to compute with")
    return replace(Profile.of(moments, batch), end=np.minimum(end, cells * step).max(axis=(1, 2)))


def _from_hazard(batch: Batch, hazard: Function, key: str, max_age: float | None) -> Profile:
    for probe in _probes(max_age):
        alive = np.cumsum(hazard.at(probe) * np.gradient(probe[0]), axis=1) < 2 - np.log(batch.grid.tail)
        if not alive[:, -1].any():
            break
    cells = cells_until(batch, _age_after(alive.sum(axis=1), probe), key, max_age)
    mesh = age_mesh(batch, Function(hazard.at, breaks=hazard.breaks), int(cells.max()))
    rate = hazard.between(0, cells * mesh.step).at(mesh.nodes) * (mesh.position < cells[:, None])
    rate = rate.reshape(len(rate), -1, 4)
    scaled = rate * mesh.width * mesh.step
    piece = (scaled * WEIGHTS).sum(axis=-1, keepdims=True) / 2
    before = np.cumsum(piece, axis=1) - piece
    values = rate * np.exp(-before - (scaled[..., None, :] * _RUNNING).sum(axis=-1))
    # Give each piece exactly the mass that its cumulative hazard implies, however steep it is.
    drawn = (values * WEIGHTS).sum(axis=-1, keepdims=True) / 2 * mesh.width * mesh.step
    values *= np.exp(-before) * -np.expm1(-piece) * reciprocal(drawn)
    moments = mesh.project(values.reshape(len(values), 1, -1), 4) * mesh.step
    moments += (np.arange(1, mesh.cells + 1) == cells[:, None, None]) * np.exp(-before[:, -1:] - piece[:, -1:])
    return replace(Profile.of(moments, batch).trimmed(max_age), end=cells * mesh.step)
