"""From a fit's last states to its tree: draws, predictions and diagnostics, in ArviZ's layout."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from ensemble.analysis.statistics.quantiles import QUANTILES, quantiles_of_shares
from ensemble.fitting import fit_warnings
from ensemble.fitting.likelihood import accuracy
from ensemble.fitting.likelihood.target import RowStatistics, Solved, Target, is_impossible, rows_of
from ensemble.fitting.sampling.state import Fitted
from ensemble.model.accuracy.pilot import run_pilot
from ensemble.model.batch import Array
from ensemble.model.grid import Plan, dates_of, output_times
from ensemble.model.solving.schemes import grid_for
from ensemble.model.solving.simulate import simulate
from ensemble.store.attributes import in_memory
from ensemble.study.catalogue import reproduction_numbers
from ensemble.study.definition import Definition
from ensemble.study.draws.designs import KEY, Sampler, select
from ensemble.study.draws.parameters import Values, variate_of
from ensemble.study.draws.sequences import hashed_uniform

_WEEKDAYS = ["Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun"]
_DRAWS_FOR_R = 200
_ROW_STATISTICS: RowStatistics = {
    "log_likelihood": lambda batch, counts, expected, seen: (
        counts.log_likelihood(expected, counts.spread(batch), seen) + counts.constants(seen)
    ),
    "predicted": lambda batch, counts, expected, seen: counts.draw(batch, expected),
    "impossible": is_impossible,
}
ChainsAndDraws = tuple[int, int]  # how many chains, and how many draws in each


def draws_of_priors(sampler: Sampler, size: int, fits: list[Fitted], seed: int) -> Values:
    """Return `size` values of each prior, from the fits. Other priors, and a walk's future, are drawn anew."""
    random = np.random.default_rng([seed, len(fits)])
    deviates = {name: random.standard_normal((size, *sampler.variate_shape(name))) for name in sampler.priors}
    region_numbers = {label: number for number, label in enumerate(sampler.regions)}
    for fit in fits:
        target = fit.target
        for name, shape in target.shapes.items():
            position = [slice(length) for length in shape]
            if len(target.spec.regions) < len(sampler.regions):
                region = region_numbers[target.spec.regions[0]]
                position[0] = slice(region, region + 1)
            deviates[name][:, *position] = fit.deviates[:, target.slices[name]].reshape(size, *shape)  # type: ignore[index]
    return sampler.from_variates({name: variate_of(sampler.priors[name], deviates[name]) for name in deviates}, {})


def plan_at(target: Target, values: Values, size: int) -> Plan:
    """Return the pilot's plan for a few of `size` draws, given the values of all their parameters."""
    some = accuracy.judged_draws(size)
    return run_pilot(target.study, {target.scenario: select(values, some)}, len(some)).plan


def solved_with_keys(target: Target, plan: Plan, values: Values, keys: Array, statistics: RowStatistics) -> Solved:
    """Solve draws for statistics that may draw counts. `keys` (draw) give each draw its own random numbers."""
    regions_apart = len(target.sampler.regions) > 1 and not target.couplings
    values = values | {KEY: target.sampler.with_region_axis(keys)}
    return target.solve(plan, values, len(keys), statistics, regions_apart)


def _parameters(whole: Target, drawn: Values, shape: ChainsAndDraws) -> tuple[xr.Dataset, Values]:
    """Return the tree's group of uncertain parameters, and all values in the fitted scenario, from priors' draws."""
    sampler, fixed = whole.sampler, whole.spec.scenario(whole.scenario).parameters
    values = sampler.complete(drawn, whole.scenario)
    shown = values | {name: drawn[name] for name in whole.shapes if name in fixed}
    group = xr.Dataset(coords={"chain": range(shape[0]), "draw": range(shape[1])})
    for name in (name for name in sampler.names if len(shown[name]) > 1):
        draws = shown[name]
        labels: dict[str, Any] = {}
        if sampler.regions and draws.shape[1] > 1:
            labels["region"] = np.array(sampler.regions, object)
        elif sampler.regions:
            draws = draws[:, 0]
        if sampler.parts(name) and sampler.priors[name].is_walk:
            labels[f"{name}_knot"] = np.arange(1, sampler.parts(name) + 1)
        elif sampler.parts(name):
            labels["weekday"] = np.array(_WEEKDAYS, object)
        group[name] = xr.DataArray(draws.reshape(*shape, *draws.shape[1:]), labels, ("chain", "draw", *labels))
    return group, values


def _row_labels(study: Definition, name: str, rows: Array) -> dict[str, Any]:
    """Return the coordinates of the rows of an observation's data that the mask `rows` chooses."""
    data, start, dim = study.spec.observations[name].data, study.spec.time.start, f"{name}_row"
    assert data
    days = np.array(data.x)[rows]
    labels: dict[str, Any] = {dim: np.flatnonzero(rows), f"{name}_day": (dim, days)}
    if start:
        labels[f"{name}_date"] = dim, dates_of(start, days)
    if data.trials:
        labels[f"{name}_trials"] = dim, np.array(data.trials)[rows]
    for key in data.given("group", "region"):
        labels[f"{name}_{key}"] = dim, np.array(getattr(data, key), object)[rows]
    return labels


def _data_groups(
    study: Definition, whole: Target, solved: Solved, shape: ChainsAndDraws
) -> Iterator[tuple[str, xr.Dataset]]:
    """Yield by name the tree's groups of data, predictions and log-likelihoods, for fitted and held-out rows."""
    log_likelihood, predictions = solved.arrays["log_likelihood"], solved.arrays["predicted"]
    positions, draw_labels = whole.row_slices, {"chain": range(shape[0]), "draw": range(shape[1])}
    for held_out, data_group, drawn_groups in (
        (False, "observed_data", {"posterior_predictive": predictions, "log_likelihood": log_likelihood}),
        (True, "held_out_data", {"predictions": predictions}),
    ):
        groups = {group: xr.Dataset() for group in (data_group, *drawn_groups)}
        for name, rows in rows_of(study.spec, held_out).items():
            chosen, labels, dim = rows[whole.rows[name]], _row_labels(study, name, rows), f"{name}_row"
            groups[data_group][name] = xr.DataArray(whole.seen[name][chosen], labels, [dim])
            for group, array in drawn_groups.items():
                draws = array[:, positions[name]][:, chosen].reshape(*shape, -1).astype(np.float32)
                groups[group][name] = xr.DataArray(draws, labels | draw_labels, ("chain", "draw", dim))
        yield from ((group, dataset) for group, dataset in groups.items() if dataset)


def _fitted_curves(whole: Target, plan: Plan, values: Values, size: int) -> xr.Dataset:
    """Return quantiles over some of `size` draws of R(t), and of each strain's R(t) and share of new infections."""
    spec, chosen = whole.spec, np.arange(0, size, max(size // _DRAWS_FOR_R, 1))
    by_strain = [f"infections_of_{strain}" for strain in spec.strains]
    wanted = [*reproduction_numbers(spec), *by_strain]
    results = simulate(grid_for(spec, plan), whole.scenario, select(values, chosen), len(chosen), wanted, pooled=True)
    is_solved = np.isfinite(results.arrays["r_effective"].reshape(len(chosen), -1)).all(axis=1)
    kept = is_solved if is_solved.any() else ~is_solved
    coords: dict[str, Any] = {"quantile": list(QUANTILES), "time": output_times(spec)}
    if spec.regions:
        coords["region"] = np.array(spec.regions, object)
    curves = xr.Dataset()
    for name in reproduction_numbers(spec):
        curves[name] = xr.DataArray(np.quantile(results.arrays[name][kept], QUANTILES, axis=0), coords)
    if spec.strains:
        infections = np.stack([results.arrays[name][kept].sum(axis=-1) for name in by_strain], axis=-1)
        coords["strain"] = np.array(list(spec.strains), object)
        curves["strain_share"] = xr.DataArray(quantiles_of_shares(infections), coords)
    return curves


def _fitted_knots(sampler: Sampler, fits: list[Fitted]) -> dict[str, int]:
    """Return each fitted prior, with how many of its knots the data inform, or 0 if it is no walk."""
    knots: dict[str, int] = {}
    for fit in fits:
        for name, shape in fit.target.shapes.items():
            knots[name] = max(knots.get(name, 0), shape[-1] if sampler.priors[name].is_walk else 0)
    return knots


def _sample_stats(fits: list[Fitted], log_likelihood: xr.Dataset, shape: ChainsAndDraws) -> xr.Dataset:
    """Return each draw's log posterior density in deviates, and its walker's acceptance rate."""
    likelihood = sum(rows.astype(float).sum(f"{name}_row", skipna=False) for name, rows in log_likelihood.items())
    prior = -0.5 * np.sum([(fit.deviates**2).sum(axis=1) for fit in fits], axis=0)
    accepted = np.mean([fit.acceptance_rates for fit in fits], axis=0)
    return xr.Dataset({"lp": likelihood + prior.reshape(shape), "acceptance_rate": (("chain", "draw"), accepted)})


def tree_of(study: Definition, fits: list[Fitted], attrs: dict[str, Any]) -> xr.DataTree:
    """Return a finished fit's tree, from one fit of the whole study or from one of each region."""
    sampler, seed, whole = study.sampler, study.spec.fit_settings.seed, Target(study, with_held_out=True)
    shape, size, plan = fits[0].acceptance_rates.shape, len(fits[0].deviates), fits[0].state.plan
    posterior, values = _parameters(whole, draws_of_priors(sampler, size, fits, seed), shape)
    if len(fits) > 1 or rows_of(study.spec, held_out=True):  # no fit's plan has seen all of these regions and days
        plan = plan_at(whole, values, size)
    solved = solved_with_keys(whole, plan, values, hashed_uniform(seed, np.arange(size), "fit"), _ROW_STATISTICS)
    groups = dict(_data_groups(study, whole, solved, shape))
    groups["posterior"] = posterior
    groups["sample_stats"] = _sample_stats(fits, groups["log_likelihood"], shape)
    groups["fitted"] = _fitted_curves(whole, plan, values, size)
    groups["prior"], _ = _parameters(whole, draws_of_priors(sampler, size, fits=[], seed=seed), shape=(1, size))
    states = [fit.state for fit in fits]
    errors = [state.errors.series for state in states if state.errors and np.isfinite(state.errors.series)]
    attrs = attrs | {
        "fitted": _fitted_knots(sampler, fits),
        "by_region": len(fits[0].target.spec.regions) < len(sampler.regions),
        "step": max(state.plan.step for state in states),
        "error_estimate": max(errors, default=None),
        "solves": sum(state.solves for state in states),
        "proposals": sum(state.proposed for state in states),
        "failed": round(sum(state.failed for state in states)),
    }
    tree = xr.DataTree.from_dict({"/": xr.Dataset(attrs=attrs), **groups})
    faults = [
        *fit_warnings.unconverged(fits, attrs["by_region"]),
        *fit_warnings.impossible_counts(study, whole, solved),
    ]
    tree.attrs |= {"converged": not faults, "warnings": [*faults, *fit_warnings.of_fit(tree, study, fits, solved)]}
    tree.attrs = in_memory(tree.attrs)
    return tree
