"""What to say of a finished fit: whether it has converged, and what else should give its user pause."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from ensemble.analysis.diagnostics import R_HAT
from ensemble.analysis.posterior import parameter_table, rows_table
from ensemble.errors import listed
from ensemble.fitting import stages
from ensemble.fitting.accuracy import Errors
from ensemble.fitting.stages import Fits
from ensemble.fitting.target import rows_of
from ensemble.model.solving.results import Fates
from ensemble.study.definition import Definition

_PRESSED = 0.1  # the share of draws within a quarter of an sd of a bound
_FAR_OUT = 0.001  # the chance under the prior, or under the fitted band, below which a value is far out


def unconverged(tree: xr.DataTree, fits: Fits) -> Iterator[str]:
    if all(state.phase == "done" for _, state in fits):
        return
    table, draws = parameter_table(tree), tree["posterior"].sizes["chain"] * tree["posterior"].sizes["draw"]
    table = table[(table["r_hat"] >= R_HAT) | (table[["ess_bulk", "ess_tail"]].min(axis=1) <= draws / 2)]
    for target in (target for target, state in fits if state.phase != "done"):
        region = target.spec.regions[0] if tree.attrs["by_region"] else None
        own = (table if region is None or "region" not in table else table[table["region"] == region]).sort_values(
            "r_hat", ascending=False
        )
        worst = listed(
            (
                f"{row.parameter} (R-hat {row.r_hat:.2f}, effective size {row.ess_bulk:,.0f})"
                for row in own.itertuples()
            ),
            4,
        )
        cause = f"at fault: {worst}" if worst else "the walkers are still moving as a whole"
        fault = f"{region or 'the fit'} did not converge within its budget of {stages.budget_of(target):,} solves"
        yield f"{fault}; {cause}. Raise fit.budget and run it again to go on, or narrow the priors"


def doubts(tree: xr.DataTree, study: Definition, fits: Fits, predictions: Fates) -> Iterator[str]:
    yield from _of_the_step(fits)
    yield from _outside_the_bands(tree)
    yield from _against_the_priors(tree, study, fits)
    if (share := tree.attrs["failed"] / max(tree.attrs["proposals"], 1)) > 0.02:
        yield f"the model fails for {share:.0%} of the proposals; they count as impossible, which cuts the posterior"
    if predictions.messages:
        yield f"{(predictions.status > 0).sum():,} draws fail on the way to the last datum: {predictions.messages[0]}"
    fitted = {label for target, _ in fits for label in target.spec.regions}
    if tree.attrs["by_region"] and (idle := [label for label in study.spec.regions if label not in fitted]):
        yield f"{listed(idle, 6)} has no data, so its parameters keep their priors"
    if study.spec.fit and study.spec.fit.until is not None and not rows_of(study.spec, held_out=True):
        yield "fit.until: no data within the study come after it, so nothing is held out"


def _of_the_step(fits: Fits) -> Iterator[str]:
    for target, state in fits:
        if state.errors and not (errors := Errors(*state.errors)).are_small(target, margin=2):
            if np.isnan(errors.likelihood):
                yield "solver: half the step would not fit in memory, so the likelihood's error was not checked"
                return
            sizes = f"{errors.series:.1e} in the series, and of {errors.likelihood:.2g} in the log-likelihood"
            yield f"solver: at the posterior, a step of {state.plan.step:g} has an error of {sizes}; give a smaller one"
            return


def _outside_the_bands(tree: xr.DataTree) -> Iterator[str]:
    for name, rows in rows_table(tree, held_out=False).groupby("observation", sort=False):
        far, covered, count = rows[rows["tail"] < _FAR_OUT], rows["in_90"].mean(), len(rows)
        chance = 2 * _FAR_OUT * count
        if len(far) > chance + 3 * chance**0.5 + 0.5 or covered < 0.85 - 3 * (0.09 / count) ** 0.5:
            worst = rows.loc[rows["tail"].idxmin()]
            place = ", ".join(str(worst[key]) for key in ("region", "group", "when") if isinstance(worst.get(key), str))
            misfit = f"{len(far):,} of {count:,} counts lie far outside the fitted bands"
            example = f"such as {worst['seen']:g} against {worst['median']:g} ({place})"
            cure = "the model or its noise is too rigid for these data"
            yield f"observations.{name}: {misfit}, {example}, and {covered:.0%} lie in the 90% band; {cure}"


def _against_the_priors(tree: xr.DataTree, study: Definition, fits: Fits) -> Iterator[str]:
    found: dict[tuple[str, str], list[str]] = {}
    for target, state in fits:
        scores = stages.draws_of(target, state).reshape(-1, target.size + 1)[:, :-1]
        drawn = target.sampler.from_chances(target.chances(scores), {})
        for name in (name for name in target.shapes if not target.sampler.parts(name)):
            prior, own = target.sampler.priors[name], scores[:, target.places[name]]
            for column, values in enumerate(drawn[name].reshape(len(scores), -1).T):
                regions = target.spec.regions[column : column + 1] if prior.each else []
                bounds = {side: bound for side in ("low", "high") if isinstance(bound := getattr(prior, side), float)}
                pressed = [side for side, bound in bounds.items() if _presses(values, own[:, column], bound, side)]
                for side in pressed:
                    found.setdefault(
                        (name, f"presses on its prior's {side} of {bounds[side]:g}; widen that"), []
                    ).extend(regions)
                if not pressed and abs(np.median(own[:, column])) > 3.1 and prior.values is None:
                    found.setdefault((name, "lies far out in its prior's tail; widen the prior"), []).extend(regions)
    for (name, cause), regions in found.items():
        place = f"in {listed(regions, 4)} " * bool(regions)
        yield f"parameters.{name}: the posterior {place}{cause}, unless you are sure of it"


def _presses(values: np.ndarray, scores: np.ndarray, bound: float, side: str) -> bool:
    """A prior that the data leave as it was reaches its bounds too, so the posterior must also have moved there."""
    has_moved = np.median(scores) * (1 if side == "high" else -1) > 0.8
    return bool(has_moved and (abs(values - bound) <= 0.25 * values.std()).mean() > _PRESSED)
