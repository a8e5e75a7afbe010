"""A study that runs on the draws of a fit."""

import json
from collections.abc import Iterator
from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np
import xarray as xr

from ensemble.analysis.statistics.posterior import APPROXIMATE, checked_fit, columns_of
from ensemble.errors import listed, warn
from ensemble.fitting.likelihood.target import Target, rows_of
from ensemble.store.metadata import study_from
from ensemble.study.comparing import differences
from ensemble.study.definition import Definition
from ensemble.study.roles import OF_THE_EPIDEMIC
from ensemble.study.spec import Spec
from ensemble.study.values.walking import plain

# The attributes of a prior that decide what its draws mean, each with the key that sets it.
_PRIOR_SHAPE = {"is_walk": "dist", "each": "each", "every": "every", "start": "start", "revert": "revert"}


def _check(study: Definition, fitted: Definition, names: list[str]) -> None:
    """Refuse a study that cannot take this fit's draws of the named parameters."""
    spec = study.spec
    if spec.design.method not in ("sobol", "lhs", "random"):
        raise study.error(f"design.method: {spec.design.method} does not go with the draws of a fit; remove it")
    if spec.time.start != fitted.spec.time.start:
        raise study.error(
            f"time.start: the fit's is {fitted.spec.time.start}, and its days count from there; use the same"
        )
    if extra := [label for label in spec.regions if label not in fitted.spec.regions]:
        raise study.error(
            f"population: the fit has nothing for {listed(extra, 6)}; leave that out with population.regions"
        )
    for name in names:
        old, new = fitted.sampler.priors[name], study.sampler.priors.get(name)
        if new is None:
            if str(old.dist) == "weekday":
                continue
            raise study.error(f"parameters.{name}: was fitted, and has no prior here; to fix it, do so in a scenario")
        for attribute, key in _PRIOR_SHAPE.items():
            if getattr(old, attribute) != getattr(new, attribute):
                raise study.error(f"parameters.{name}: its {key} is not the fit's; use the same")


def _model(study: Definition, fitted: Definition) -> dict[str, Any]:
    """Return a study's version of all that the fit rests on. Added outcomes, parameters and measures are left out."""
    sections = json.loads(study.json)
    spec = fitted.spec
    used = {
        "outcomes": list(spec.outcomes),
        "parameters": [name for name in spec.parameters if name not in fitted.sampler.priors],
        "interventions": spec.scenario(spec.fitted_scenario).interventions,
    }
    model: dict[str, Any] = {
        key: {name: sections.get(key, {}).get(name) for name in names} for key, names in used.items()
    }
    whole = [*spec.sections_of(*OF_THE_EPIDEMIC), "by_region"]
    model |= {key: sections.get(key) for key in whole if key not in (*used, "time")}  # a run may go on for longer
    model["solver"] = {"method": study.spec.solver.method, "max_age": study.spec.solver.max_age}
    return model


def _scenario_changes(study: Definition, fitted: Definition) -> Iterator[str]:
    """Name the changes to the fitted scenario, if the study has it. Measures after the last datum do not count."""
    name = fitted.spec.fitted_scenario
    old, new = fitted.spec.scenario(name), study.spec.scenarios.get(name)
    if new is None:
        return
    last_day = Target(fitted).spec.time.days
    later = {
        key
        for key, measure in study.spec.measures.items()
        if isinstance(measure.start, float) and measure.start >= last_day
    }
    if (set(old.interventions) ^ set(new.interventions)) - later:
        yield f"scenarios.{name}.interventions"
    yield from differences(old.parameters, new.parameters, f"scenarios.{name}.parameters")


def _prior_changes(study: Definition, fitted: Definition, fitted_names: list[str]) -> Iterator[str]:
    """Name the changes to the fitted priors. A walk may end elsewhere, if it keeps the knots that the data inform."""
    last_day = Target(fitted).spec.time.days
    for name in fitted_names:
        if name not in study.sampler.priors:
            continue
        old, new = fitted.sampler.priors[name], study.sampler.priors[name]
        if old.is_walk and old.knots(last_day) == new.knots(last_day):
            new = new.model_copy(update={"end": old.end})
        yield from differences(plain(old), plain(new), f"parameters.{name}")


def _as_fitted(spec: Spec, days: float) -> dict[str, Any]:
    """Return the observations that a fit over so many days would use, each with just the rows that it would."""
    observations = {}
    lengthened = replace(spec, time=spec.time.model_copy(update={"days": days}))
    for name, rows in rows_of(lengthened, held_out=False).items():
        observation = plain(spec.observations[name].with_data(spec.observations[name].data))
        columns = [compress(column, rows) for column in observation["data"].values() if isinstance(column, list)]
        observations[name] = observation | {
            "data": [observation["data"].get("dated"), *sorted(zip(*columns, strict=True))]
        }
    return dict(sorted(observations.items()))


def _changes(study: Definition, fitted: Definition, fitted_names: list[str]) -> Iterator[str]:
    """Name each difference between the studies that would have altered the fit. `fitted_names` are its priors."""
    pairs = [(fitted, study)]
    if study.spec.regions != fitted.spec.regions:
        pairs = list(zip(fitted.of_regions(study.spec.regions), study.of_regions(study.spec.regions), strict=True))
        if fitted.spec.joins_regions or not study.spec.regions:
            yield "its regions"
    days = max(study.spec.time.days, fitted.spec.time.days)
    for old, new in pairs:
        yield from differences(_model(old, old), _model(new, old), "")
        yield from differences(_as_fitted(old.spec, days), _as_fitted(new.spec, days), "observations")
    yield from _prior_changes(study, fitted, fitted_names)
    yield from _scenario_changes(study, fitted)


def _warnings(study: Definition, fitted: Definition, fit: xr.DataTree) -> Iterator[str]:
    """Yield each reason why a fit's draws may not be the posterior of `study`. The fit is of the study `fitted`."""
    if not fit.attrs["converged"]:
        yield "the fit has not converged, so these runs may not be of the posterior"
    if fitted.spec.fit_settings.is_approximate:
        yield APPROXIMATE
    if changes := dict.fromkeys(_changes(study, fitted, list(fit.attrs["fitted"]))):
        cause = f"the study differs from the fitted one in {listed(changes, 6)}"
        yield f"{cause}, so these draws may not be its posterior; fit it again"


def _columns(study: Definition, fit: xr.DataTree) -> Iterator[tuple[str, np.ndarray]]:
    """Yield the draws of each fitted number that the study has, under the label that its design gives that number."""
    knots = fit.attrs["fitted"]  # for each parameter, how many knots the data inform, if it is a walk
    for fitted_label, region, draws in columns_of(fit["posterior"]):  # type: ignore[arg-type]
        name, bracket, part = fitted_label.partition("[")
        if name not in knots or name not in study.sampler.priors:
            continue
        if knots[name] and int(part.removesuffix("]")) > knots[name]:  # a walk's future
            continue
        if not region and study.sampler.priors[name].each:
            region = study.spec.regions[0]
        label = f"{name}[{region}]{bracket}{part}" if region else fitted_label
        if label == name or label in study.sampler.part_labels:
            yield label, draws.ravel()


def with_draws(study: Definition, fit: xr.DataTree) -> Definition:
    """Return the study with a fit's shuffled draws as its design. Other priors, and a walk's future, are drawn anew."""
    fit = checked_fit(fit)
    fitted = study_from(fit.attrs, "the fit")
    _check(study, fitted, list(fit.attrs["fitted"]))
    warn(*_warnings(study, fitted, fit))
    design = study.spec.design
    size = fit["posterior"].sizes["chain"] * fit["posterior"].sizes["draw"]
    if (design.members or 0) > size:
        raise study.error(f"design.members: the fit has only {size:,} draws; lower it, or raise fit.draws")
    order = np.random.default_rng(design.seed).permutation(size)[: design.members]
    columns = {label: draws[order].tolist() for label, draws in _columns(study, fit)}
    on_draws = study.replace(design={"method": "table", "seed": design.seed, "draws": columns})
    return replace(on_draws, origin=study.origin)
