"""What can be said of a study without solving it, and the simpler models that the papers compare it with.

Each function works at the parameters' medians, or at the `parameters` given, in the first scenario or the one named.
With strains, `r0` is that of the reference infection, and early growth is that of the first strain.
Early growth allows for the isolation, screening and tracing that are in force on day 0, as if they always had been.
"""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import xarray as xr
from scipy import integrate, optimize

from ensemble.arguments import checked
from ensemble.errors import InputError, listed, warn
from ensemble.model.batch import Batch, MembersFail, reciprocal
from ensemble.model.grid import Grid, Plan, common_divisor, spans
from ensemble.model.parts.containment import Containment
from ensemble.model.parts.doses import doses_of
from ensemble.model.parts.epidemic import Epidemic, epidemic_of
from ensemble.model.parts.finding import Tracing
from ensemble.model.parts.start import start_of
from ensemble.model.solving.simulate import simulate
from ensemble.model.weights import delays
from ensemble.model.weights.curves import ONE
from ensemble.model.weights.mesh import over_steps
from ensemble.model.weights.surfaces import has_varying_terms
from ensemble.study import names
from ensemble.study.definition import Definition
from ensemble.study.draws.tables import one_member
from ensemble.study.study import PathLike, Study, as_study, definition_of
from ensemble.study.values.delays import AnyDelay, Distribution
from ensemble.study.values.fields import varies_in
from ensemble.study.values.walking import names_in

__all__ = [
    "exponential_twin",
    "final_size",
    "growing_mode",
    "growth_rate",
    "r0",
    "reproduction_number",
    "sir_approximation",
]

Parameters = Mapping[str, Any] | None


_PIECES = 32  # with one member, quadrature can be generous
_LONGEST_STEP = 0.25  # days
_TINY_SEED = 1e-3  # of the final size
_TAIL_DEPTHS = (1.0, 1e-8, 1e-20, 1e-32)  # ever later cuts of the infectiousness, whose far tail rules a decline
_NO_TRANSMISSION = 1e-20  # a reproduction number that counts as zero
_LARGEST_EXPONENT = 600  # of the discount over the whole infectiousness, which must not overflow
_NEWTON_STEPS = 200  # far more than are needed, even at R = 1 where each only halves the error
_SETTLED = 1e-14  # a change in the final size, as a share of the susceptible
_JUST_AFTER_START = np.full((1, 1), 1e-12)
_NEGLIGIBLE_ATTACK = 1e-6  # a share of a group's susceptible that is rounding, and not an epidemic


@contextmanager
def _model(study: Definition, parameters: Parameters, scenario: str | None, depth: float = 1.0) -> Iterator[Epidemic]:
    """Yield one member's epidemic, and report its failure as the study's. A smaller `depth` cuts its tails later."""
    if len(study.spec.regions) > 1:
        raise study.error('theory is of one region at a time; keep one with population.regions = ["..."]')
    given = one_member(study, parameters)
    scenario = study.chosen_scenarios(scenario)[0]
    step = min(study.spec.solver.step or 1, study.spec.output.every, _LONGEST_STEP)
    pieces = 1 if has_varying_terms(study.spec) else _PIECES
    try:
        with np.errstate(all="ignore"):
            grid = Grid(study.spec, Plan(step, depth=depth, pieces=pieces), step)
            yield epidemic_of(Batch.of(grid, scenario, study.sampler.typical(scenario, given), 1))
    except MembersFail as failure:
        raise study.error(str(failure)) from None


def _warn_of_ignored(function: str, ignored: list[str]) -> None:
    """Warn that a function of `theory` leaves out the `ignored` parts of a study, if there are any."""
    if ignored:
        warn(f"theory.{function} leaves out {listed(ignored)}; solve the study to include everything")


def _acting_at_once(model: Epidemic) -> list[str]:
    """Return the keys of what early growth ignores: every strain but the first, and what else acts on day 0."""
    rivals = [f"strains.{name}" for name in list(model.batch.spec.strains)[1:]]
    others = [name for name in model.batch.interventions if name not in model.ways]
    ignored = rivals + [f"interventions.{name}" for name in others if _acts_at_once(model, name)]
    return ignored + _capacities(model, _strengths_at_start(model))


def _acts_at_once(model: Epidemic, name: str) -> bool:
    """Say whether the intervention of this name already has an effect on day 0, in an epidemic of one member."""
    batch = model.batch
    intervention = batch.interventions[name]
    if intervention.at_birth is not None:
        return False
    if intervention.coverage is not None:
        doses = doses_of(batch, [name])
        return bool(doses and np.any(doses.unprotected(np.zeros(1)) < 1))
    if intervention.when:
        return _is_switched_on_at_once(batch, name)
    no_effect = 1 if intervention.imports is None else 0  # a factor multiplies, and imports add
    return any(np.any(effect.curve.at(_JUST_AFTER_START) != no_effect) for effect in model.measures[name].effects)


def _is_switched_on_at_once(batch: Batch, name: str) -> bool:
    """Say whether an intervention's trigger fires on day 0, which only a solve shows, in a batch of one member."""
    step = float(common_divisor(*spans(batch.spec).values()))
    grid = Grid(batch.spec, Plan(step), step)
    values = {key: value[None] if batch.spec.regions else value for key, value in batch.values.items()}
    active = f"{name}_active"
    return bool(simulate(grid, batch.scenario, values, 1, [active]).arrays[active].flat[0] > 0)


def _strengths_at_start(model: Epidemic) -> dict[str, float]:
    """Return the strength on day 0 of each way of being found, in an epidemic of one member."""
    strengths = {}
    for name in model.ways:
        measure = model.measures[name]
        is_on = not measure.is_triggered or _is_switched_on_at_once(model.batch, name)
        strengths[name] = is_on * round(measure.timing.strength.at(_JUST_AFTER_START).item(), 9)
    return strengths


def _lasting_strengths(model: Epidemic) -> dict[str, float]:
    """Return 1 for each way of being found that is in full force throughout the study, and 0 for the others."""
    lasting = {}
    for name in model.ways:
        means = over_steps(model.measures[name].timing.strength, model.batch.grid)[..., 0]
        lasting[name] = float(name not in model.triggered and np.allclose(means, 1))
    return lasting


def _capacities(model: Epidemic, strengths: dict[str, float]) -> list[str]:
    """Return the key of any capacity of tracing that has some of these `strengths`."""
    traces = [way for name, way in model.ways.items() if strengths[name] and isinstance(way, Tracing)]
    return [f"{way.key}.capacity" for way in traces if np.isfinite(way.capacity[0])]


def _containment(model: Epidemic, strengths: dict[str, float]) -> Containment:
    return Containment(model.onset().generations, model.onset().transmission_rate, strengths)


def _at_start(model: Epidemic) -> Containment:
    """Return the first strain's generations under the ways of being found that are in force on day 0."""
    return _containment(model, _strengths_at_start(model))


def _infected_at_start(model: Epidemic) -> np.ndarray:
    """Return the people (group) who are infected on day 0, in an epidemic of one member."""
    return start_of(model).past.waiting(model.course.infected.leaving)[0]


def _beyond_final_size(model: Epidemic, total: float) -> list[str]:
    """Name the parts of a study that the final-size relation leaves out, given the `total` that it predicts."""
    batch = model.batch
    lasting = _lasting_strengths(model)
    ignored = [f"interventions.{name}" for name in batch.interventions if not lasting.get(name)]
    ignored += _capacities(model, lasting)
    traces = [name for name, way in model.ways.items() if lasting[name] and isinstance(way, Tracing)]
    ignored += [f"how the reach of interventions.{name} changes as infections rise and fall" for name in traces]
    if np.ptp(model.contacts.modulation.at(batch.grid.times[None])):
        ignored.append("the change of disease.modulation with time")
    if any(term.time is not ONE for term in model.course.terms):
        ignored.append("the change of disease.infectiousness with time")
    if batch.spec.noise:
        ignored.append("the chance that it dies out ([noise])")
    ignored += [f"stages.{name}.mixes" for name, stage in batch.spec.stages.items() if not stage.mixes]
    seed = float(_infected_at_start(model).sum())
    if seed > _TINY_SEED * total > 0:
        ignored.append(f"the {seed:,.6g} people infected on day 0")
    return ignored


def _final_size_root(susceptible: np.ndarray, hazard: np.ndarray) -> np.ndarray:
    """Return the final size Z (group) that solves Z = S (1 - exp(-hazard Z)), where S is the `susceptible` (group).

    `hazard` (group, group) is the total force of infection on a row's group from one infection in a column's.
    Newton's method from above falls monotonically to the largest root.
    """
    infected = susceptible.copy()
    for _ in range(_NEWTON_STEPS):
        escaping = np.exp(-hazard @ infected)
        slope = np.eye(len(infected)) - (susceptible * escaping)[:, None] * hazard
        change = np.linalg.lstsq(slope, infected + susceptible * np.expm1(-hazard @ infected))[0]
        infected = np.maximum(infected - change, 0)
        if np.max(abs(change) * reciprocal(susceptible)) < _SETTLED:
            break
    return infected


def _by_group(study: Definition, values: np.ndarray, name: str) -> xr.DataArray:
    return xr.DataArray(values, {"group": study.groups}, name=name)


@checked
def r0(study: Study | PathLike, parameters: Parameters = None, *, scenario: str | None = None) -> float:
    """Return the next-generation matrix's spectral radius, with nobody immune, no intervention and no modulation.

    Returns
    -------
    float

    Examples
    --------
    >>> round(ensemble.theory.r0(study, {"r0": 2.5}), 6)
    2.5
    """
    definition = definition_of(study)
    with _model(definition, parameters, scenario) as model:
        transmission = (
            model.transmission_rate if definition.spec.disease.r_effective is None else model.onset().transmission_rate
        )
        return float((transmission * model.generations(model.people.size).radius())[0])


@checked
def reproduction_number(
    study: Study | PathLike, parameters: Parameters = None, *, scenario: str | None = None
) -> float:
    """Return the factor by which early infections grow in a generation, once that has settled.

    Unlike `r0`, it allows for the immunity, the modulation, and the isolation, screening and tracing of day 0.

    Returns
    -------
    float
        Below 1 where an outbreak is held.

    Examples
    --------
    >>> symptoms = {"isolate": {"after": {"dist": "fixed", "value": 0}, "probability": 0.6}, "factor": 0}
    >>> isolated = study.replace(interventions={"symptoms": symptoms}, scenarios=None)
    >>> round(ensemble.theory.reproduction_number(isolated, {"r0": 2}), 4)
    0.8
    """
    with _model(definition_of(study), parameters, scenario) as model:
        _warn_of_ignored("reproduction_number", _acting_at_once(model))
        return float((model.onset().transmission_rate * _at_start(model).generations(None).radius())[0])


@checked
def growth_rate(study: Study | PathLike, parameters: Parameters = None, *, scenario: str | None = None) -> float:
    """Return the early growth per day, with the immunity, the modulation and the finding of cases on day 0.

    Returns
    -------
    float
        Negative where R is below 1.

    Examples
    --------
    >>> round(ensemble.theory.growth_rate(study, {"r0": 2}), 3)
    0.122
    """
    definition = definition_of(study)
    rate = np.inf
    for depth in _TAIL_DEPTHS:
        previous = rate
        with _model(definition, parameters, scenario, depth) as model:
            lowest = -_LARGEST_EXPONENT / (model.stratification.courses[0].infectiousness.cells * model.batch.grid.step)
            generations = _at_start(model).generations(lowest)
            if not (model.onset().transmission_rate * generations.radius())[0] > _NO_TRANSMISSION:
                return -np.inf
            rates, _ = model.onset().growing_mode(lowest, generations)
            rate = float(rates[0])
            ignored = _acting_at_once(model)
        if rate >= 0 or np.isclose(rate, previous, rtol=1e-3):
            break
    else:
        ignored.append("the far tail of the infectiousness, which is so long that the decline keeps slowing")
    _warn_of_ignored("growth_rate", ignored)
    return rate


@checked
def growing_mode(
    study: Study | PathLike, parameters: Parameters = None, *, scenario: str | None = None
) -> xr.DataArray:
    """Return each group's share of new infections during early growth.

    Returns
    -------
    xarray.DataArray
        By group.

    Examples
    --------
    >>> round(float(ensemble.theory.growing_mode(study).sum()), 6)
    1.0
    """
    definition = definition_of(study)
    with _model(definition, parameters, scenario) as model:
        _warn_of_ignored("growing_mode", _acting_at_once(model))
        _, shares = model.onset().growing_mode(generations=_at_start(model).generations(0.0))
        return _by_group(definition, shares[0], "share")


@checked
def final_size(study: Study | PathLike, parameters: Parameters = None, *, scenario: str | None = None) -> xr.DataArray:
    """Return how many people an epidemic from a tiny seed infects, if transmission stays as it is on day 0.

    It solves Z_g = S_g (1 - exp(-sum_h K_gh Z_h / S_g)), with everyone mixing. Of the interventions, it allows
    only for isolation, screening and tracing that are in force throughout.

    Returns
    -------
    xarray.DataArray
        By group.

    Examples
    --------
    >>> round(float(ensemble.theory.final_size(study, {"r0": 0.9}).sum()))
    0
    """
    definition = definition_of(study)
    if definition.spec.disease.r_effective is not None:
        raise definition.error("disease.r_effective: a given R(t) has no final-size relation; solve the study instead")
    if definition.spec.demography:
        raise definition.error("demography: with births an epidemic has no final size; solve the study instead")
    if definition.spec.strains:
        raise definition.error("strains: competing strains have no final-size relation; solve the study instead")
    if definition.spec.has_immunity:
        raise definition.error("theory.final_size cannot do [immunity] or disease.recovery; solve the study instead")
    with _model(definition, parameters, scenario) as model:
        susceptible = model.onset().at_risk[0]
        per_person = model.generations(np.ones((1, len(definition.groups)))).matrix
        lowered = _containment(model, _lasting_strengths(model)).generations(None).infectiousness
        hazard = (model.onset().transmission_rate * per_person * lowered.total)[0]
    infected = _final_size_root(susceptible, hazard)
    with _model(definition, parameters, scenario) as model:
        ignored = _beyond_final_size(model, infected.sum())
        reached = _infected_at_start(model) > 0
    for _ in definition.groups:  # infection reaches any group that it can in as many generations as there are groups
        reached = reached | (hazard @ reached > 0)
    unreached = np.array(definition.groups)[~reached & (infected > _NEGLIGIBLE_ATTACK * susceptible)]
    if definition.spec.initial and unreached.size:
        ignored.append(f"that the start never reaches {listed(unreached)}")
    _warn_of_ignored("final_size", ignored)
    return _by_group(definition, infected, "infections")


@checked
def sir_approximation(results: xr.Dataset, rate: float | None = None) -> xr.Dataset:
    """Approximate one run by Brinks and Hoyer's eq. 20: I(t) = I(0) exp(r times the integral of R - 1).

    Parameters
    ----------
    results
        One scenario of one member, with `infected` and `r_effective`.
    rate
        r. By default it is the constant of least squared error.

    Returns
    -------
    xarray.Dataset
        With `infected`, its `approximation`, the `rate`, and the largest `error` over the peak.

    Examples
    --------
    >>> fit = ensemble.theory.sir_approximation(ensemble.solve(study, scenario="baseline"))
    >>> 0.1 < float(fit["rate"]) < 0.3
    True
    """
    if not {"infected", "r_effective"} <= set(results) or results["r_effective"].size != results.sizes["time"]:
        raise InputError(
            "sir_approximation takes one run with infected and r_effective; select a scenario and a member"
        )
    time = results["time"].values
    infected = results["infected"].transpose("time", ...).values.reshape(len(time), -1).sum(axis=1, dtype=float)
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


@checked
def exponential_twin(study: Study | PathLike) -> Study:
    """Return the stage model with every stay exponential and of the same mean: the usual ODE model.

    Parameters
    ----------
    study
        A study with stages, or its file.

    Returns
    -------
    Study

    Examples
    --------
    >>> twin = ensemble.theory.exponential_twin("secir/study.toml")
    >>> twin.to_dict()["stages"]["exposed"]["to"]["carrier"]["after"]["dist"]
    'exponential'
    """
    definition = definition_of(study)
    spec = definition.spec
    if not spec.stages:
        raise definition.error("exponential_twin needs a study with [stages]")
    stages = definition.sections()["stages"]
    kept = [
        f"stages.{name}.infectiousness" for name, stage in spec.stages.items() if varies_in("tau", stage.infectiousness)
    ]
    kept += [f"outcomes.{name}" for name in spec.outcomes] + [f"immunity.{name}" for name in spec.immunity]
    kept += [f"interventions.{name}.tau" for name, intervention in spec.interventions.items() if intervention.tau]
    kept += [f"interventions.{name}" for name in names.finders(spec)]
    if kept:
        warn(f"theory.exponential_twin changes only the stages' stays, so {listed(kept)} still depend on age")
    for name, stage in spec.stages.items():
        for target, transition in stage.to.items():
            mean = _mean(definition, transition.after, f"stages.{name}.to.{target}.after")
            if mean != 0:
                stages[name]["to"][target]["after"] = {"dist": "exponential", "mean": mean}
    return as_study(definition.replace(stages=stages))


def _mean(study: Definition, delay: AnyDelay, key: str) -> Any:
    """Return the mean of the delay at a study's `key`: an expression if its family has a formula, or else a number."""
    if isinstance(delay, Distribution) and isinstance(delay.form.mean, str):
        return delay.worked_out(delay.form.mean)
    with _model(study, parameters=None, scenario=None) as model:
        if names_in(delay) & set(study.sampler.names) and study.sampler.uncertain:
            warn(f"theory.exponential_twin fixes the mean of {key} at the parameters' medians")
        by_group = delays.density(model.batch, delay, key, model.batch.grid.disease_cut).survival.total[0].tolist()
    return by_group if len(set(by_group)) > 1 else by_group[0]
