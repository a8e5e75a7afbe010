"""From a fit's last states to its tree: draws, predictions and diagnostics, in ArviZ's layout."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from ensemble.fitting import accuracy, doubts, stages
from ensemble.fitting.stages import Fits
from ensemble.fitting.target import Target, rows_of, settings_of
from ensemble.model.accuracy.pilot import run_pilot
from ensemble.model.batch import Array, Batch
from ensemble.model.grid import Plan, dates_of, output_times
from ensemble.model.parts.observations import Counts
from ensemble.model.solving.schemes import grid_for
from ensemble.model.solving.simulate import simulate
from ensemble.study.definition import Definition
from ensemble.study.designs import KEY, Sampler, select
from ensemble.study.parameters import Values, chance_of
from ensemble.study.sequences import scattered

_WEEKDAYS = ["Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun"]
_BANDS = [0.05, 0.25, 0.5, 0.75, 0.95]
_FOR_R = 200  # draws


def _scores(sampler: Sampler, size: int, fits: Fits, seed: int) -> Values:
    """For every prior. What the data cannot inform is drawn from the prior: other parameters, and a walk's future."""
    random = np.random.default_rng([seed, len(fits)])
    found = {name: random.standard_normal((size, *sampler.chance_shape(name))) for name in sampler.priors}
    for target, state in fits:
        draws = stages.draws_of(target, state).reshape(size, -1)
        first = (
            [sampler.regions.index(target.spec.regions[0])] if len(target.spec.regions) < len(sampler.regions) else []
        )
        for name, shape in target.shapes.items():
            place = [slice(start, start + length) for start, length in zip([*first, 0, 0], shape, strict=False)]
            found[name][:, *place] = draws[:, target.places[name]].reshape(size, *shape)  # type: ignore[index]
    return found


def _parameters(whole: Target, scores: Values, lead: tuple[int, int]) -> tuple[xr.Dataset, Values]:
    """As drawn, with those that are worked out from them. And every value in the scenario."""
    sampler, fixed = whole.sampler, whole.spec.scenarios[whole.scenario].parameters
    drawn = sampler.from_chances({name: chance_of(sampler.priors[name], own) for name, own in scores.items()}, {})
    values = sampler.complete(drawn, whole.scenario)
    shown = values | {name: own for name, own in drawn.items() if name in whole.shapes or name not in fixed}
    found = xr.Dataset(coords={"chain": range(lead[0]), "draw": range(lead[1])})
    for name in (name for name in sampler.names if len(shown[name]) > 1):
        own, coords = shown[name], dict[str, Any]()
        if sampler.regions:
            own, coords = (own, {"region": sampler.regions}) if own.shape[1] > 1 else (own[:, 0], {})
        if parts := sampler.parts(name):
            coords |= {f"{name}_knot": range(1, parts + 1)} if sampler.priors[name].is_walk else {"weekday": _WEEKDAYS}
        labels = {dim: np.array(own, object if dim in ("region", "weekday") else int) for dim, own in coords.items()}
        found[name] = xr.DataArray(own.reshape(*lead, *own.shape[1:]), labels, ("chain", "draw", *coords))
    return found, values


def _predicted(batch: Batch, counts: Counts, expected: Array, seen: Array) -> list[Array]:
    return [counts.log_likelihood(batch, expected, seen) + counts.constants(seen), counts.draw(batch, expected)]


def _row_labels(study: Definition, name: str, rows: Array) -> dict[str, Any]:
    data, start, dim = study.spec.observations[name].data, study.spec.time.start, f"{name}_row"
    assert data
    found: dict[str, Any] = {dim: np.flatnonzero(rows), f"{name}_day": (dim, np.array(data.x)[rows])}
    if start:
        found[f"{name}_date"] = dim, dates_of(start, np.array(data.x)[rows])
    found |= {f"{name}_trials": (dim, np.array(data.trials)[rows])} if data.trials else {}
    return found | {
        f"{name}_{key}": (dim, np.array(getattr(data, key), object)[rows]) for key in data.given("group", "region")
    }


def _of_data(
    study: Definition, whole: Target, arrays: list[Array], lead: tuple[int, int]
) -> Iterator[tuple[str, xr.Dataset]]:
    logs, draws = (np.split(own, np.cumsum([len(seen) for seen in whole.seen.values()])[:-1], axis=1) for own in arrays)
    groups = [
        (False, "observed_data", {"posterior_predictive": draws, "log_likelihood": logs}),
        (True, "held_out_data", {"predictions": draws}),
    ]
    for held_out, seen_group, drawn_groups in groups:
        found = {group: xr.Dataset() for group in (seen_group, *drawn_groups)}
        for name, rows in rows_of(study.spec, held_out).items():
            own, labels, dim = rows[whole.rows[name]], _row_labels(study, name, rows), f"{name}_row"
            found[seen_group][name] = xr.DataArray(whole.seen[name][own], labels, [dim])
            for group, columns in drawn_groups.items():
                values = columns[list(whole.rows).index(name)][:, own].reshape(*lead, -1).astype(np.float32)
                found[group][name] = xr.DataArray(
                    values, labels | {"chain": range(lead[0]), "draw": range(lead[1])}, ("chain", "draw", dim)
                )
        yield from ((group, own) for group, own in found.items() if own)


def _fitted_r(whole: Target, plan: Plan, values: Values, size: int) -> xr.Dataset:
    spec, chosen = whole.spec, np.arange(0, size, max(size // _FOR_R, 1))
    found = simulate(grid_for(spec, plan), whole.scenario, select(values, chosen), len(chosen), ["r_effective"]).arrays[
        "r_effective"
    ]
    coords = {"quantile": _BANDS, "time": output_times(spec)} | (
        {"region": np.array(spec.regions, object)} if spec.regions else {}
    )
    solved = found[np.isfinite(found.reshape(len(found), -1)).all(axis=1)]
    return xr.Dataset(
        {"r_effective": xr.DataArray(np.quantile(solved if len(solved) else found, _BANDS, axis=0), coords)}
    )


def tree_of(study: Definition, fits: Fits, attrs: dict[str, Any]) -> xr.DataTree:
    sampler, seed, whole = study.sampler, settings_of(study.spec).seed, Target(study, with_held_out=True)
    lead = stages.draws_of(*fits[0]).shape[:2]
    size, plan = lead[0] * lead[1], fits[0][1].plan
    posterior, values = _parameters(whole, scores := _scores(sampler, size, fits, seed), lead)
    if len(fits) > 1 or rows_of(study.spec, held_out=True):  # no fit's plan has seen all of these regions and days
        some = np.linspace(0, size - 1, accuracy.MEMBERS).astype(int)
        plan = run_pilot(whole.study, {whole.scenario: select(values, some)}, len(some)).plan
    keys = {KEY: sampler.shaped(scattered(seed, np.arange(size), "fit"))}
    predicted = whole.solve(plan, values | keys, size, _predicted, 2)
    groups = dict(_of_data(study, whole, predicted.arrays, lead))
    likelihood = sum(
        own.astype(float).sum(f"{name}_row", skipna=False) for name, own in groups["log_likelihood"].items()
    )
    fitted = {
        name: int(max(own.shapes.get(name, (0,))[-1:] or [0] for own, _ in fits)[0])
        for own, _ in fits
        for name in own.shapes
    }
    prior = sum(
        (scores[name][..., : knots if sampler.priors[name].is_walk else None].reshape(size, -1) ** 2).sum(axis=1)
        for name, knots in fitted.items()
    )
    accepted = np.mean([[chain.accepted for chain in state.chains] for _, state in fits], axis=0)
    stats = {
        "lp": likelihood - 0.5 * np.reshape(prior, lead),
        "acceptance_rate": (("chain", "draw"), accepted[:, None].repeat(lead[1], 1)),
    }
    groups |= {
        "posterior": posterior,
        "sample_stats": xr.Dataset(stats),
        "fitted": _fitted_r(whole, plan, values, size),
    }
    groups["prior"] = _parameters(whole, _scores(sampler, size, [], seed), (1, size))[0]
    chains = [chain for _, state in fits for chain in state.chains]
    attrs = attrs | {
        "fitted": {name: knots if sampler.priors[name].is_walk else 0 for name, knots in fitted.items()},
        "by_region": len(fits) > 1 or len(fits[0][0].spec.regions) < len(sampler.regions),
        "step": max(state.plan.step for _, state in fits),
        "error_estimate": max(
            (state.errors[0] for _, state in fits if state.errors and np.isfinite(state.errors[0])), default=None
        ),
        "solves": sum(chain.solves for chain in chains),
        "proposals": sum(chain.tried for chain in chains),
        "failed": sum(chain.failed for chain in chains),
    }
    tree = xr.DataTree.from_dict({"/": xr.Dataset(attrs=attrs), **groups})
    faults = list(doubts.unconverged(tree, fits))
    tree.attrs |= {"converged": not faults, "warnings": [*faults, *doubts.doubts(tree, study, fits, predicted.fates)]}
    return tree
