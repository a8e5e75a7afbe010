"""What can be said of a study without solving it, and the simpler models that the papers compare it with.

Each function works at the parameters' medians, or at the `parameters` given, in the first scenario or the one named.
"""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import xarray as xr
from scipy import integrate, optimize

from ensemble.errors import InputError
from ensemble.execution.memory import checked_parameters, chosen_scenarios
from ensemble.model import delays
from ensemble.model.batch import Batch, MembersFail, reciprocal
from ensemble.model.grid import Grid, Plan
from ensemble.model.solution import Solution
from ensemble.study.delays import AnyDelay, Distribution
from ensemble.study.study import Study

__all__ = ["exponential_twin", "final_size", "growing_mode", "growth_rate", "r0", "sir_approximation"]

Parameters = Mapping[str, float] | None


@contextmanager
def _model(study: Study, parameters: Parameters, scenario: str | None) -> Iterator[Solution]:
    given = checked_parameters(study, parameters)
    scenario = chosen_scenarios(study, scenario)[0]
    step = min(study._spec.solver.step or 1, study._spec.output.every, 0.25)
    try:
        with np.errstate(all="ignore"):
            grid = Grid(study._spec, Plan(step), step)
            yield Solution(Batch(grid, scenario, study._sampler.typical(scenario, given), 1))
    except MembersFail as failure:
        raise study._error(str(failure)) from None


def _by_group(study: Study, values: np.ndarray, name: str) -> xr.DataArray:
    return xr.DataArray(values, {"group": study.groups}, name=name)


def r0(study: Study, parameters: Parameters = None, *, scenario: str | None = None) -> float:
    """The spectral radius of the next-generation matrix, with nobody immune, no intervention and no modulation."""
    with _model(study, parameters, scenario) as model:
        level = model.start.level if study._spec.disease.r_effective is None else model.start.level_at_start
        return float((level * model.start.radius(model.transmission.population))[0])


def growth_rate(study: Study, parameters: Parameters = None, *, scenario: str | None = None) -> float:
    """The early growth per day, with the study's immunity and its modulation on day 0. Negative below R = 1."""
    with _model(study, parameters, scenario) as model:
        if not model.start.level_at_start[0] * model.start.radius(model.start.uninfected)[0] > 1e-20:
            return -np.inf
        return float(model.start.mode(-600 / (model.course.infectiousness.cells * model.batch.grid.step))[0][0])


def growing_mode(study: Study, parameters: Parameters = None, *, scenario: str | None = None) -> xr.DataArray:
    """Each group's share of new infections during early growth."""
    with _model(study, parameters, scenario) as model:
        return _by_group(study, model.start.mode()[1][0], "share")


def final_size(study: Study, parameters: Parameters = None, *, scenario: str | None = None) -> xr.DataArray:
    """The people in each group whom an epidemic from a tiny seed infects, if transmission stays as it is on day 0.

    It solves Z_g = S_g (1 - exp(-sum_h K_gh Z_h / S_g)), with no intervention and with everyone mixing.
    """
    if study._spec.disease.r_effective is not None:
        raise study._error("disease.r_effective: a given R(t) has no final-size relation; solve the study instead")
    with _model(study, parameters, scenario) as model:
        start, susceptible = model.start, model.start.uninfected[0]
        hazard = (
            start.level_at_start
            * start.next_generation(np.ones_like(start.uninfected))
            * model.course.infectiousness.total
        )[0]
    infected = susceptible.copy()
    for _ in range(200):  # Newton's method from above falls monotonically to the largest root
        escaping = np.exp(-hazard @ infected)
        slope = np.eye(len(infected)) - (susceptible * escaping)[:, None] * hazard
        change = np.linalg.lstsq(slope, infected + susceptible * np.expm1(-hazard @ infected))[0]
        infected = np.maximum(infected - change, 0)
        if np.max(abs(change) * reciprocal(susceptible)) < 1e-14:
            break
    return _by_group(study, infected, "infections")


def sir_approximation(results: xr.Dataset, rate: float | None = None) -> xr.Dataset:
    """Brinks and Hoyer's eq. 20, I(t) = I(0) exp(r times the integral of R - 1), for one run.

    Without a `rate`, r is the constant of least squared error. `error` is the largest difference from the full
    model's infected, over their peak.
    """
    if not {"infected", "r_effective"} <= set(results) or results["r_effective"].size != results.sizes["time"]:
        raise InputError(
            "sir_approximation takes one run with infected and r_effective; select a scenario and a member"
        )
    time, infected = (
        results["time"].values,
        results["infected"].transpose("time", ...).values.reshape(results.sizes["time"], -1).sum(axis=1, dtype=float),
    )
    if not infected[0] > 0:
        raise InputError("sir_approximation needs a solved run with somebody infected on day 0")
    exponent = integrate.cumulative_trapezoid(results["r_effective"].values.ravel().astype(float) - 1, time, initial=0)

    def approximate(r: float) -> np.ndarray:
        return infected[0] * np.exp(np.minimum(r * exponent, 300))

    def misfit(r: float) -> float:
        return float(np.mean((approximate(r) - infected) ** 2))

    if rate is None:
        scan = np.geomspace(1e-4, 1e2, 600)
        best = int(np.clip(np.argmin([misfit(r) for r in scan]), 1, len(scan) - 2))
        rate = float(
            optimize.minimize_scalar(misfit, bounds=(scan[best - 1], scan[best + 1]), options={"xatol": 1e-12}).x
        )
    error = abs(approximate(rate) - infected).max() / infected.max()
    series = {"infected": ("time", infected), "approximation": ("time", approximate(rate))}
    return xr.Dataset(series | {"rate": rate, "error": error}, {"time": time})


def exponential_twin(study: Study) -> Study:
    """The stage model with every stay exponential and of the same mean: the usual ODE model."""
    if not study._spec.stages:
        raise study._error("exponential_twin needs a study with [stages]")
    stages = study.to_dict()["stages"]
    for name, stage in study._spec.stages.items():
        for target, way in stage.to.items():
            mean = _mean(study, way.after, f"stages.{name}.to.{target}.after")
            if mean != 0:
                stages[name]["to"][target]["after"] = {"dist": "exponential", "mean": mean}
    return study.replace(stages=stages)


def _mean(study: Study, delay: AnyDelay, key: str) -> Any:
    """A delay's mean, as expressions where the delay is uncertain."""
    if isinstance(delay, Distribution):
        if delay.mean is not None or delay.value is not None:
            return delay.value if delay.mean is None else delay.mean
        form, parts = (
            ("(({}) + ({})) / 2", [delay.low, delay.high])
            if delay.dist == "uniform"
            else ("({0}) * ({1}) / (({1}) + ({2}))", [delay.max, delay.a, delay.b])
        )
        by_group = [part if isinstance(part, list) else [part] * len(study.groups) for part in parts]
        return [form.format(*numbers) for numbers in zip(*by_group, strict=True)]
    with _model(study, None, None) as model:  # a curve's mean has no formula, so it is taken at the medians
        return float(delays.density(model.batch, delay, key, study._spec.solver.max_age).survival.total[0, 0])
