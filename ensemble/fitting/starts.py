"""Where a chain's search starts.

An error in an early rate of growth is multiplied through all that follows. So over a long series no draw from the
priors comes near the data, and the start is found by fitting more and more of them.
"""

from dataclasses import replace

import numpy as np

from ensemble.fitting import search
from ensemble.fitting.target import Target, settings_of
from ensemble.model.batch import Array
from ensemble.model.grid import Plan

_CANDIDATES = 256  # draws from the priors
_LONG, _STRETCH = 20, 8  # the knots of a walk that make a series long, and those that are added at a time
_HALVINGS = 4  # of a stretch that the model cannot get through


def _likeliest(target: Target, plan: Plan, random: np.random.Generator, count: int) -> tuple[Array, str]:
    """Up to so many draws from the priors, and why some cannot give the data."""
    scores = random.standard_normal((_CANDIDATES, target.size)) * np.where(target.is_step, 0.3, 1.0)
    scores[:, target.only_sets_steps] = 0.5
    logs, fates = target.log_likelihood(plan, scores)
    best = scores[np.argsort(0.5 * (scores**2).sum(axis=1) - logs)[: min(np.isfinite(logs).sum(), count)]]
    cause = fates.messages[0] if fates.messages else "a binomial chance is above 1"
    return best * target.prior_sds(best) if len(best) else best, cause


def _up_to(target: Target, day: float) -> Target:
    settings = settings_of(target.spec)
    until = day if settings.until is None else min(day, settings.until)
    return Target(replace(target.study, spec=replace(target.spec, fit=settings.model_copy(update={"until": until}))))


def _carried(points: Array, old: Target, new: Target) -> Array:
    """With 0 for the coordinates that only the later data inform."""
    found = np.zeros((len(points), new.size))
    for name, shape in old.shapes.items():
        own = np.zeros((len(points), *new.shapes[name]))
        own[:, *map(slice, shape)] = points[:, old.places[name]].reshape(-1, *shape)  # type: ignore[arg-type, index]
        found[:, new.places[name]] = own.reshape(len(points), -1)
    return found


def _grown(target: Target, plan: Plan, random: np.random.Generator) -> tuple[Array, int]:
    """Starts, if any are found, and the solves that they took."""
    days = np.concatenate(
        [np.array(own.data.x)[target.rows[name]] for name, own in target.spec.observations.items() if own.data]
    )
    spans = [_STRETCH * (target.sampler.priors[name].every or 1) for name in target.walks]
    stretch, reached, solves = min(spans, default=np.ptp(days) / 4), days.min(), 0
    points, known = np.empty((0, target.size)), None
    while known is None or reached < days.max():
        for halving in range(_HALVINGS):
            part = _up_to(target, day := reached + stretch / 2**halving)
            if not part.size:
                continue
            found = _carried(points, known, part) if known else _likeliest(part, plan, random, 3)[0]
            if len(found) and len(found := found[np.isfinite(search.log_density(part, plan, found))]):
                break
        else:
            return np.empty((0, target.size)), solves
        modes, counts = search.climb(part, plan, found)
        points = np.array([mode.point for mode in search.different(modes)])
        known, reached, solves = part, day, solves + sum(counts)
    return points, solves


def starts_for(target: Target, plan: Plan, random: np.random.Generator) -> tuple[Array, int]:
    """Points, and the solves that they took."""
    points, cause = _likeliest(target, plan, random, min(max(96 // target.size, 3), 16))
    solves = _CANDIDATES
    if not len(points) or any(target.shapes[name][-1] > _LONG for name in target.walks):
        grown, more = _grown(target, plan, random)
        points, solves = grown if len(grown) else points, solves + more
    if not len(points):
        raise target.study.error(f"none of {_CANDIDATES} draws from the priors can give the data: {cause}")
    return points, solves
