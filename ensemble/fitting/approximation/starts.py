"""Where a search starts.

An error in an early rate of growth is multiplied through all that follows. So over a long series no draw from the
priors comes near the data, and the start is found by fitting more and more of them.
"""

from dataclasses import replace

import numpy as np

from ensemble.fitting.approximation.gaussian import points_of
from ensemble.fitting.approximation.search import climb
from ensemble.fitting.likelihood.sites import Sites
from ensemble.fitting.likelihood.target import Target
from ensemble.model.batch import Array
from ensemble.model.grid import Plan

CANDIDATES = 256  # draws from the priors
_CALM = 0.3  # multiplies the steps of a candidate's walks
_OPEN = 0.5  # the deviate of a hyperparameter that sets a walk's steps, so that no search starts in a funnel's neck
_LONG_WALK = 20  # knots
_STRETCH = 8  # the knots that are added at a time
_HALVINGS = 4  # of a stretch that the model cannot get through
_GROWN = 2  # starts


def _walks(target: Target) -> list[str]:
    return [name for name in target.shapes if target.sampler.priors[name].is_walk]


def candidates(sites: Sites, random: np.random.Generator) -> Array:
    """Draw deviates (candidate, site, number) from the priors, but with small steps in every walk."""
    deviates = sites.from_prior(CANDIDATES, random)
    walks = _walks(sites.target)
    for name in walks:
        deviates[..., sites.columns[name]] *= _CALM
    for name in sites.target.sampler.dependencies(walks) & sites.parents:
        deviates[..., sites.columns[name]] = _OPEN
    return deviates


def _likeliest(sites: Sites, plan: Plan, random: np.random.Generator, count: int) -> tuple[Array, str]:
    """Return up to `count` centred starts from the likelier candidates, and why others cannot give the data."""
    deviates = candidates(sites, random)
    if sites.is_pooled:  # sites can then be chosen one by one
        deviates[..., sites.shared] = _CALM * deviates[0, 0, sites.shared]
    solved = sites.solve(plan, deviates)
    densities = sites.summed(solved.arrays["log_likelihood"]) - 0.5 * (deviates**2).sum(axis=2)
    usable = np.isfinite(densities).sum(axis=0).min()
    # The likeliest lead to the main mode, and a light mode is more often reached from those further down.
    ranks = np.unique(np.geomspace(1, max(usable / 2, 1), min(count, usable)).astype(int)) - 1
    best = deviates[np.argsort(-densities, axis=0, kind="stable")[ranks], np.arange(sites.count)]
    cause = solved.statuses.messages[0] if solved.statuses.messages else "a binomial chance is above 1"
    return sites.centred_from(best) if usable else best, cause


def _up_to(target: Target, day: float) -> Sites:
    """Return the sites of the same fit with only the data up to a day."""
    settings = target.spec.fit_settings
    until = day if settings.until is None else min(day, settings.until)
    spec = replace(target.spec, fit=settings.model_copy(update={"until": until}))
    return Sites(Target(replace(target.study, spec=spec)))


def _extended(points: Array, old: Sites, new: Sites) -> Array:
    """Carry centred points from the sites of fewer data to those of more. The numbers added get a deviate of 0."""
    old_deviates = old.flattened(old.deviates_from(points))
    deviates = np.zeros((len(points), new.target.size))
    for name, shape in old.target.shapes.items():
        padding = [(0, wanted - had) for had, wanted in zip(shape, new.target.shapes[name], strict=True)]
        known = old_deviates[:, old.target.slices[name]].reshape(-1, *shape)
        deviates[:, new.target.slices[name]] = np.pad(known, [(0, 0), *padding]).reshape(len(points), -1)
    return new.centred_from(deviates[:, new.numbers])


def _grown(sites: Sites, plan: Plan, random: np.random.Generator) -> tuple[Array, int]:
    """Return centred starts, if any are found by fitting ever longer stretches of the data, and the solves taken."""
    target = sites.target
    days = np.concatenate([np.array(counts.data.x)[target.rows[name]] for name, counts in target.counts.items()])
    spans = [_STRETCH * (target.sampler.priors[name].every or 1) for name in _walks(target)]
    stretch = min(spans, default=np.ptp(days) / 4)
    none = np.empty((0, sites.count, sites.size))
    points, fitted, reached, solves = none, None, days.min(), 0
    while fitted is None or reached < days.max():
        for halving in range(_HALVINGS):
            day = reached + stretch / 2**halving
            part = _up_to(target, day)
            if not part.size:
                continue
            starts = _extended(points, fitted, part) if fitted else _likeliest(part, plan, random, _GROWN)[0]
            if len(starts):
                starts = starts[np.isfinite(part.log_likelihood(plan, part.deviates_from(starts))).all(axis=1)]
            if len(starts):
                break
        else:
            return none, solves
        ends, spent = climb(part, plan, starts)
        points, fitted, reached, solves = points_of(ends), part, day, solves + spent
    return points, solves


def starts_for(sites: Sites, plan: Plan, random: np.random.Generator, count: int) -> tuple[Array, int]:
    """Return about `count` centred starts, and the solves that they took."""
    points, cause = _likeliest(sites, plan, random, count)
    solves = CANDIDATES
    target = sites.target
    wandering = [name for name in _walks(target) if target.sampler.priors[name].revert is None]
    if not len(points) or any(target.shapes[name][-1] > _LONG_WALK for name in wandering):
        grown, spent = _grown(sites, plan, random)
        solves += spent
        if len(grown):
            points = grown
    if not len(points):
        raise target.study.error(f"none of {CANDIDATES} draws from the priors can give the data: {cause}")
    return points, solves
