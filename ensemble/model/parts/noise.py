"""The `[noise]` section, and the randomness that it brings to the start of a run."""

import numpy as np
from scipy import special

from ensemble.model.batch import POSITIVE, Array, Batch, reciprocal, stack
from ensemble.study.draws.designs import KEY
from ensemble.study.draws.sequences import hashed_uniform
from ensemble.study.sections.interventions import Finder

_VARIATES = "worth"  # the label of their random numbers, which decides the results of stored runs


def has_noise(batch: Batch) -> bool:
    """Say whether infections are drawn. A pilot or a fit leaves out the members' keys, to solve without noise."""
    return bool(batch.spec.noise) and KEY in batch.values


def draws_stages(batch: Batch) -> bool:
    return has_noise(batch) and bool(batch.spec.noise and batch.spec.noise.stages)


def draws_histories(batch: Batch) -> bool:
    """Say whether each case's stays in the stages are drawn, or when it is found."""
    has_finders = any(isinstance(written, Finder) for written in batch.interventions.values())
    return draws_stages(batch) or (has_noise(batch) and has_finders)


def cases_differ(batch: Batch) -> bool:
    """Say whether the cases of one cohort differ in how much they transmit, by superspreading or their histories."""
    is_dispersed = batch.spec.noise is not None and batch.spec.noise.dispersion is not None
    return (has_noise(batch) and is_dispersed) or draws_histories(batch)


def dispersion_of(batch: Batch) -> Array | None:
    """Return the dispersion (member) of people's infectiousness, or None if the noise has no superspreading."""
    assert batch.spec.noise
    written = batch.spec.noise.dispersion
    return None if written is None else batch.number(written, "noise.dispersion", POSITIVE)


def _keys(batch: Batch) -> Array:
    """Return each member's key to its random numbers, whose bits are carried in a float."""
    return np.ascontiguousarray(batch.values[KEY]).view(np.uint64)


def _gamma_variates(batch: Batch, shapes: Array, first_column: int = 0) -> Array:
    """Draw gamma variates of scale 1 with these `shapes` (member, column), from each member's key and column."""
    columns = first_column + np.arange(shapes.shape[1])
    return special.gammaincinv(shapes, hashed_uniform(_keys(batch)[:, None], columns, _VARIATES))


def whole_cases(batch: Batch, expected: list[Array]) -> tuple[list[Array], list[Array]]:
    """Round each stratum's `expected` cases (member, group) of day 0, and return them with their infectiousness.

    That is the sum of the cases' gamma variates of mean 1 or, without superspreading, simply their number.
    One random offset rounds the running total, so each number keeps its mean, and a whole total stays as it is.
    """
    cases = stack(expected, axis=1)
    running = np.round(np.cumsum(cases.reshape(len(cases), -1), axis=1), 9)
    whole = np.diff(np.floor(running + hashed_uniform(_keys(batch), "cases")[:, None]), prepend=0)
    infectious = whole
    dispersion = dispersion_of(batch)
    if dispersion is not None:
        variates = np.nan_to_num(_gamma_variates(batch, whole * dispersion[:, None]))
        infectious = variates * reciprocal(dispersion)[:, None]

    def by_stratum(flat: Array) -> list[Array]:
        return list(flat.reshape(len(flat), *cases.shape[1:]).swapaxes(0, 1))

    return by_stratum(whole), by_stratum(infectious)


def mean_variate(batch: Batch, infected: Array, strain: int) -> Array:
    """Draw (member, group) the mean relative infectiousness of a strain's `infected` on day 0.

    Each person's is a gamma variate of mean 1. Without superspreading, or with nobody infected, the mean is 1.
    """
    dispersion = dispersion_of(batch)
    if dispersion is None:
        return np.ones((1, 1))
    shapes = infected * dispersion[:, None]
    return np.where(shapes > 0, _gamma_variates(batch, shapes, strain * batch.groups) * reciprocal(shapes), 1.0)
