"""What to say of a finished fit: whether it has converged, and what else should give its user pause."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np
import xarray as xr

from ensemble.analysis.statistics.posterior import APPROXIMATE, predictions_table
from ensemble.errors import listed
from ensemble.fitting.likelihood.target import Solved, Target, rows_of
from ensemble.fitting.sampling import stages
from ensemble.fitting.sampling.state import Fitted
from ensemble.model.batch import Array
from ensemble.study.definition import Definition
from ensemble.study.values.priors import Prior

OUT_OF_BUDGET = "did not converge within its budget"
_PRESSED = 0.1  # the share of draws within a quarter of an sd of a bound
_MOVED = 0.8  # the median deviate from which a posterior has moved towards a bound
_FAR_OUT = 0.001  # the chance under the fitted band below which a count is far out
_FAR_DEVIATE = 3.1  # the deviate with that chance under a prior
_FAILING = 0.02  # the share of proposals


def unconverged(fits: list[Fitted], by_region: bool) -> Iterator[str]:
    """Say which fits have not converged, and why. If `by_region`, each is of one region, which is named."""
    for fit in fits:
        state, name = fit.state, fit.target.spec.regions[0] if by_region else "the fit"
        if state.phase != "done":
            fault = f"{name} {OUT_OF_BUDGET} of {stages.spent_budget(fit.sites, state)}"
            cause = state.objection or f"it was still {state.phase}"
            yield f"{fault}; {cause}. Raise fit.budget and run it again to go on, or narrow the priors"
        elif state.objection:
            yield f"{name} did not converge: {state.objection}"


def impossible_counts(study: Definition, whole: Target, solved: Solved) -> Iterator[str]:
    """Name the fitted counts that no draw can produce. `whole` and `solved` also have the held-out rows."""
    fitted = rows_of(study.spec, held_out=False)
    is_fitted = np.concatenate([fitted.get(name, ~rows)[rows] for name, rows in whole.rows.items()])
    return whole.impossible_counts(solved, "draw", chosen=is_fitted)


def of_fit(tree: xr.DataTree, study: Definition, fits: list[Fitted], predictions: Solved) -> Iterator[str]:
    """Yield the warnings about a finished fit that do not count against its having converged."""
    if study.spec.fit_settings.is_approximate:
        yield APPROXIMATE
    yield from of_the_step(fits)
    yield from _outside_the_bands(tree)
    yield from _against_the_priors(fits)
    if (share := tree.attrs["failed"] / max(tree.attrs["proposals"], 1)) > _FAILING:
        yield f"the model fails for {share:.0%} of the proposals; they count as impossible, which cuts the posterior"
    if failed := predictions.failed.any(axis=1).sum():
        yield f"{failed:,} draws fail on the way to the last datum: {predictions.statuses.messages[0]}"
    fitted = {label for fit in fits for label in fit.target.spec.regions}
    if idle := [label for label in study.spec.regions if label not in fitted]:
        yield f"{listed(idle, 6)} has no data, so its parameters keep their priors"
    if study.spec.fit and study.spec.fit.until is not None and not rows_of(study.spec, held_out=True):
        yield "fit.until: no data within the study come after it, so nothing is held out"


def of_the_step(fits: list[Fitted]) -> Iterator[str]:
    """Warn of the first fit whose solver's step is too coarse at the posterior, or could not be checked."""
    for fit in fits:
        errors, step = fit.state.errors, fit.state.plan.step
        if errors is None or errors.are_small(fit.target.spec.solver.tolerance, margin=2):
            continue
        if np.isnan(errors.likelihood):
            yield "solver: half the step would not fit in memory, so the likelihood's error was not checked"
        else:
            sizes = f"{errors.series:.1e} in the series, and of {errors.likelihood:.2g} in the log-likelihood"
            yield f"solver: at the posterior, a step of {step:g} has an error of {sizes}; give a smaller one"
        return


def _outside_the_bands(tree: xr.DataTree) -> Iterator[str]:
    """Name the observations with more counts far out, or fewer in the 90% band, than chance explains."""
    for name, rows in predictions_table(tree, held_out=False).groupby("observation", sort=False):
        far, covered, count = (rows["tail"] < _FAR_OUT).sum(), rows["in_90"].mean(), len(rows)
        by_chance = 2 * _FAR_OUT * count
        if far > by_chance + 3 * by_chance**0.5 + 0.5 or covered < 0.85 - 3 * (0.09 / count) ** 0.5:
            worst = rows.loc[rows["tail"].idxmin()]
            citation = ", ".join(
                str(worst[key]) for key in ("region", "group", "when") if isinstance(worst.get(key), str)
            )
            misfit = f"{far:,} of {count:,} counts lie far outside the fitted bands"
            example = f"such as {worst['seen']:g} against {worst['median']:g} ({citation})"
            cure = "the model or its noise is too rigid for these data"
            yield f"observations.{name}: {misfit}, {example}, and {covered:.0%} lie in the 90% band; {cure}"


def _against_the_priors(fits: list[Fitted]) -> Iterator[str]:
    """Name the parameters whose posterior presses on a bound of the prior, or lies far out in its tail."""
    regions_by_conflict: dict[tuple[str, str], list[str]] = defaultdict(list)
    for fit in fits:
        target = fit.target
        drawn = target.drawn(fit.deviates)
        for name in (name for name in target.shapes if not target.sampler.parts(name)):
            prior, deviates = target.sampler.priors[name], fit.deviates[:, target.slices[name]]
            for column, values in enumerate(drawn[name].reshape(len(deviates), -1).T):
                for conflict in _conflicts(prior, values, np.median(deviates[:, column])):
                    regions_by_conflict[name, conflict] += [target.spec.regions[column]] if prior.each else []
    for (name, conflict), regions in regions_by_conflict.items():
        citation = f"in {listed(regions, 4)} " if regions else ""
        yield f"parameters.{name}: the posterior {citation}{conflict}, unless you are sure of it"


def _conflicts(prior: Prior, values: Array, median_deviate: float) -> list[str]:
    """Say how one number's draws conflict with its prior.

    A prior that the data leave as it was reaches its bounds too, so the posterior must also have moved there.
    """
    side = "high" if median_deviate > 0 else "low"
    bound = getattr(prior, side)
    has_moved_to_bound = isinstance(bound, float) and abs(median_deviate) > _MOVED
    if has_moved_to_bound and (abs(values - bound) <= 0.25 * values.std()).mean() > _PRESSED:
        return [f"presses on its prior's {side} of {bound:g}; widen that"]
    if abs(median_deviate) > _FAR_DEVIATE and prior.values is None:
        return ["lies far out in its prior's tail; widen the prior"]
    return []
