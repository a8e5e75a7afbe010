"""Which parameter matters: the indices that a store's design supports."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from ensemble.analysis.answers import answer, selection_of
from ensemble.analysis.attribution import factors as attribution
from ensemble.analysis.attribution.factors import Grouping
from ensemble.analysis.attribution.shares import shares
from ensemble.analysis.attribution.variables import Variables
from ensemble.analysis.metrics import check_defined, defined, quantities
from ensemble.analysis.selection import Names, check_scenario, draws_of, scoped, solved, study_of, with_swept_columns
from ensemble.analysis.slabs import Array, Mask, Positions, across_members, members_at, slabs, tidy
from ensemble.analysis.statistics import estimators
from ensemble.errors import InputError, unknown, warn
from ensemble.status import Status
from ensemble.study.draws.designs import Sampler

CHANCE, UNEXPLAINED = "(chance)", "(unexplained)"  # in place of a parameter's name
_LEADING_COLUMNS = ["scenario", "output", "parameter", "index", "value", "low", "high"]
_TRAJECTORIES_AT_ONCE = 4096
_INDICES = {"sobol": ["S1", "ST"], "morris": ["mu_star", "sigma"], "prcc": ["PRCC"], "shares": ["alone", "shapley"]}
_DESIGNS = {"sobol": '"saltelli"', "morris": '"morris"', "prcc": attribution.INDEPENDENT_DESIGNS}
_MUCH_UNEXPLAINED = 0.2  # of the variance
_TIMES_TOGETHER = 64  # whose shares come from one set of terms
_STRONGLY_CORRELATED, _LITTLE_EXPLAINED = 0.7, 0.5  # at which PRCC misleads: a rank correlation, and an R squared


@answer
def sensitivity(
    results: xr.Dataset,
    *,
    metric: Names = None,
    series: Names = None,
    method: str | None = None,
    against: str | None = None,
    factors: Grouping = None,
    weekly: bool = False,
    drop_failed: bool = False,
    region: Names = None,
    by_region: bool = False,
    allow_incomplete: bool = False,
    client: Any = None,
    workers: int | None = None,
) -> pd.DataFrame:
    """Say which parameter matters, by the indices that the study's design supports.

    Parameters
    ----------
    method
        `shares` gives shares of the variance, `alone` and `shapley`, which hold for correlated parameters too. By
        default a saltelli design gives S1 and ST (`sobol`), a morris design mu_star and sigma (`morris`), and any other
        `prcc`.
    against
        A scenario, to ask what matters for each other one's difference from it.
    factors
        For shares, parameters that count as one, like `{"severity": ["a", "b"]}`.
    drop_failed
        Whether to leave out each block of members that has a failed one, instead of refusing.

    Returns
    -------
    pandas.DataFrame
        A row for each `parameter` and `index`, with its `value` and a 95% interval from `low` to `high`.

    Examples
    --------
    >>> table = ensemble.sensitivity(results.sel(scenario="baseline"), metric="infections_total")
    >>> table.loc[table["value"].idxmax(), "parameter"]
    'r0'
    """
    everywhere = scoped(results, None, by_region=False)
    results = scoped(results, region, by_region)
    sampler = study_of(results).sampler
    method = _method(sampler, method)
    if sampler.block > 1 and selection_of(results):
        cure = (
            f"ask them of all the members, or select from a run with design.method = {attribution.INDEPENDENT_DESIGNS}"
        )
        raise InputError(
            f"{method} indices need the whole {sampler.design.method} design, and this is a selection; {cure}"
        )
    if factors and method != "shares":
        raise InputError('factors go with method="shares"')
    is_each_apart = method == "shares" or (method == "prcc" and sampler.regional)  # as their draws differ
    if by_region and is_each_apart and results.sizes["region"] > 1:
        options: dict[str, Any] = {"metric": metric, "series": series, "method": method, "against": against}
        options |= {"factors": factors, "weekly": weekly, "drop_failed": drop_failed, "by_region": True}
        of_region = partial(sensitivity, everywhere, allow_incomplete=allow_incomplete, **options)
        return pd.concat([of_region(region=label) for label in results["region"].values], ignore_index=True)
    blocks = _blocks(results, sampler)
    usable = solved(results, allow_incomplete, quiet=True)
    arrays = quantities(results, metric, series, weekly=weekly)
    if method in ("shares", "prcc"):  # each metric is judged by itself
        arrays = [array.isel(output=[i]) for array in arrays for i in range(array.sizes["output"])]
    with_parameters = attribution.with_causal_regions(everywhere, region) if method == "shares" else results
    tables, reasons = [], []
    for scenarios in _compared(results, against):
        for scenario in [] if drop_failed else scenarios:
            _refuse_failures(results["status"].sel(scenario=scenario).values, scenario)
        kept = _solved_blocks(blocks, usable.sel(scenario=scenarios).all("scenario").values, sampler, scenarios[0])
        if method == "shares":
            kept = kept[attribution.affordable(results, len(kept))]
        first_replicates = kept[..., 0].ravel()
        estimator = _estimator(method, with_parameters, scenarios, first_replicates, factors)
        for array in arrays:
            outputs = array.sel(scenario=scenarios[0])
            if against is not None:
                outputs = (outputs - array.sel(scenario=against, drop=True)).assign_attrs(array.attrs)
            tables += _index_tables(outputs, kept, estimator, is_asked_for=bool(metric))
        reasons += estimator.reasons
    table = pd.concat(tables, ignore_index=True)
    _warn_if_misleading(table, reasons)
    table = table[_LEADING_COLUMNS + [column for column in table if column not in _LEADING_COLUMNS]]
    return with_swept_columns(table, results)


def _compared(results: xr.Dataset, against: str | None) -> list[list[str]]:
    """Return the scenarios of each analysis: each one alone, or each other one followed by the reference `against`."""
    scenarios = results["scenario"].values.tolist()
    if against is None:
        return [[scenario] for scenario in scenarios]
    check_scenario(results, against)
    if scenarios == [against]:
        raise InputError(f"there is no other scenario to compare with {against}")
    return [[scenario, against] for scenario in scenarios if scenario != against]


@dataclass(frozen=True)
class _Estimator:
    """A method of sensitivity analysis, made ready for the draws of one scenario or one pair of scenarios."""

    estimate: Callable[[Array], Array]  # from (output, draw) to (output, parameter, index, 3): value, low and high
    parameters: list[str]
    indices: list[str]
    reasons: list[str] = field(default_factory=list)  # for which PRCC may mislead
    # The workers may estimate more than the indices. This takes that off again, and adds any `reasons` that it gives.
    finish: Callable[[Array], Array] = lambda estimates: estimates
    together: int = 1  # outputs that `estimate` should be given at a time


def _index_tables(
    outputs: xr.DataArray, kept: Positions, estimator: _Estimator, is_asked_for: bool
) -> list[pd.DataFrame]:
    """Return tables of the indices of one scenario's outputs and, with replicates, of the variance due to chance.

    `kept` has the positions (block, draw, replicate) of the members to use. A metric that some of them lack is refused
    if the user named it (`is_asked_for`), and otherwise has NaN for its indices.
    """
    keep = members_at(outputs, kept)
    if is_asked_for:
        check_defined(outputs, keep)
    elif not np.array_equal(defined(outputs, keep), keep):
        outputs = xr.zeros_like(outputs)  # which gives NaN, as any constant does
    replicates = kept.shape[2]
    by_draw = (np.cumsum(keep) - 1)[kept.reshape(-1, replicates)]  # (draw, replicate), among those that are kept

    def table(estimates: Array, parameters: list[str], indices: list[str]) -> pd.DataFrame:
        value, low, high = np.moveaxis(estimates, -1, 0)
        rows = tidy(outputs, {"parameter": parameters, "index": indices}, {"value": value, "low": low, "high": high})
        return rows[(rows["parameter"] != UNEXPLAINED) | (rows["index"] != "alone")]

    of_means = partial(_of_draw_means, estimator=estimator.estimate, by_draw=by_draw)
    estimates = estimator.finish(across_members(outputs, keep, of_means, estimator.together))
    tables = [table(estimates, estimator.parameters, estimator.indices)]
    if replicates > 1:
        chance_share = partial(estimators.in_pieces, partial(_chance_share, by_draw=by_draw))
        tables.append(table(across_members(outputs, keep, chance_share), [CHANCE], ["chance_share"]))
    return tables


def _warn_if_misleading(table: pd.DataFrame, reasons: list[str]) -> None:
    """Warn of the first of the `reasons` to doubt PRCC, and of shares in the table that leave much unexplained."""
    if reasons:
        message = f'PRCC may mislead here, as {reasons[0]}; use method="shares" (--method shares)'
        warn(message)
    unexplained = table[table["parameter"] == UNEXPLAINED].groupby(["output", "scenario"], sort=False)["value"].median()
    if (much := unexplained[unexplained > _MUCH_UNEXPLAINED]).size:
        (output, scenario), share = much.idxmax(), much.max()  # type: ignore[misc]
        others = f", and much of {much.size - 1} more" if much.size > 1 else ""
        cause = f"the parameters' fitted effects leave {share:.0%} of {output} in {scenario} unexplained{others}"
        warn(f"{cause}, so its shares may be too low; run more members")


def _method(sampler: Sampler, wanted: str | None) -> str:
    """Return the `wanted` method of sensitivity analysis, or else the design's own. Refuse one that it cannot give."""
    supported = {"saltelli": "sobol", "morris": "morris"}.get(sampler.design.method, "prcc")
    attribution.check_uncertain(sampler)
    if wanted is not None and wanted not in _INDICES:
        raise InputError(unknown("method", wanted, _INDICES))
    if wanted == "shares":
        attribution.check_independent(sampler, "shares of the variance")
        return wanted
    if wanted not in (None, supported):
        cure = f"run the study with design.method = {_DESIGNS[str(wanted)]}"
        raise InputError(f"{sampler.design.method} sampling cannot give {' and '.join(_INDICES[str(wanted)])}; {cure}")
    return supported


def _blocks(results: xr.Dataset, sampler: Sampler) -> Positions:
    """Return the members' positions as (block, draw, replicate), and refuse a broken Saltelli or Morris block."""
    draws = draws_of(results)
    distinct, replicates = np.unique(draws, return_counts=True)
    block_starts = distinct[:: sampler.block, None] // sampler.block * sampler.block
    are_blocks_whole = np.array_equal(distinct, (block_starts + np.arange(sampler.block)).ravel())
    is_in_order = np.all(np.diff(results["member"].values) >= 0)
    if not (are_blocks_whole and is_in_order and np.ptp(replicates) == 0):
        wanted = (
            f"whole blocks of {sampler.block} members" if replicates.max() == 1 else "as many replicates of each draw"
        )
        raise InputError(f"this design needs {wanted}, in order; do not select members")
    return np.argsort(draws, kind="stable").reshape(-1, sampler.block, replicates[0])


def _refuse_failures(status: NDArray[np.int8], scenario: str) -> None:
    """Refuse a scenario in which any member has failed, given each member's status."""
    failed = int((status > Status.SOLVED).sum())
    if failed:
        cure = "mend the study, or pass --drop-failed (drop_failed=True), which may bias them"
        raise InputError(
            f"{failed:,} members failed in {scenario}, so the indices would not be those of the priors; {cure}"
        )


def _solved_blocks(blocks: Positions, usable: Mask, sampler: Sampler, scenario: str) -> Positions:
    """Return the blocks (block, draw, replicate) whose members are all `usable`. Warn of the rest; refuse too few."""
    kept = blocks[usable[blocks].all(axis=(1, 2))]
    noun = "members" if blocks[0].size == 1 else f"blocks of {blocks[0].size} members"
    dropped = len(blocks) - len(kept)
    if dropped:
        warn(f"{scenario}: dropped {dropped:,} of {len(blocks):,} {noun}, failed or not run")
    # A variance needs two blocks, and Fisher's z needs three members more than there are parameters.
    fewest = 2 if sampler.block > 1 else len(sampler.uncertain) + 3
    if len(kept) < fewest:
        raise InputError(
            f"{scenario} has {len(kept)} solved {noun}, and indices need {fewest} at the very least; run more"
        )
    return kept


def _of_draw_means(outputs: Array, estimator: Callable[[Array], Array], by_draw: Positions) -> Array:
    """Apply an estimator to outputs (output, member), averaged over the members `by_draw` (draw, replicate)."""
    return estimator(outputs if by_draw.shape[1] == 1 else outputs[:, by_draw].mean(axis=2))


def _chance_share(outputs: Array, by_draw: Positions) -> Array:
    """Return (output, 1, 1, 3): the share of the variance that lies among a draw's replicates, with its 95% interval.

    `outputs` is (output, member), and `by_draw` (draw, replicate) has the members' positions in it.
    """
    grouped = outputs[:, by_draw]
    within = grouped.var(axis=2, ddof=1)
    between = np.maximum(grouped.mean(axis=2).var(axis=1, ddof=1) - within.mean(axis=1) / by_draw.shape[1], 0)
    margin = 1.96 * within.std(axis=1, ddof=1) / len(by_draw) ** 0.5
    ends = np.maximum(within.mean(axis=1)[:, None] + margin[:, None] * [0, -1, 1], 0)
    with np.errstate(all="ignore"):
        return (ends / (ends + between[:, None]))[:, None, None]


def _one_number_each(runs: xr.Dataset, sampler: Sampler) -> xr.DataArray:
    """Return one number for each member and uncertain parameter: a walk's mean, or a weekday pattern's deviation."""
    table = runs["parameters"].mean("region") if "region" in runs["parameters"].dims else runs["parameters"]
    if not any(map(sampler.parts, sampler.uncertain)):
        return table.sel(parameter=sampler.uncertain)
    columns = []
    for name in sampler.uncertain:
        parts = table.sel(parameter=[label for label in sampler.labels if label.partition("[")[0] == name])
        is_week = sampler.parts(name) and not sampler.priors[name].is_walk
        columns.append(parts.std("parameter") if is_week else parts.mean("parameter"))
    return xr.concat(columns, "parameter")


def _prcc_and_explained(outputs: Array, ranks: estimators.Ranks) -> Array:
    """Return the PRCC (output, parameter, 1, 3) of outputs (output, draw), with their R squared as a last parameter."""
    explained = np.broadcast_to(ranks.explained(outputs)[:, None, None, None], (len(outputs), 1, 1, 3))
    return np.concatenate([estimators.prcc(outputs, ranks), explained], axis=1)


def _prcc_estimator(results: xr.Dataset, scenarios: list[str], positions: Positions) -> _Estimator:
    """Return the estimator of PRCC for the members at `positions`, in a scenario or one and then its reference."""
    sampler = study_of(results).sampler
    table = _one_number_each(results.sel(scenario=scenarios[0]), sampler)
    fixed = sampler.spec.scenario(scenarios[0]).parameters
    if len(scenarios) > 1 and fixed.keys() & sampler.uncertain:  # the reference may leave them uncertain
        is_free = xr.DataArray([name not in fixed for name in sampler.uncertain], dims="parameter")
        table = table.where(is_free, _one_number_each(results.sel(scenario=scenarios[1]), sampler).variable)
    columns = slabs(table, members_at(results, positions))
    ranks = estimators.Ranks(columns, (len(sampler.uncertain), len(positions)))
    reasons = []
    if sampler.spec.joins_regions and sampler.regional and results.sizes["region"] < len(sampler.regions):
        reasons.append("it leaves out the parameters of the other regions, which are joined to these")
    first, second, correlation = ranks.closest_pair()
    if abs(correlation) > max(_STRONGLY_CORRELATED, 4 / len(positions) ** 0.5):
        reasons.append(f"{sampler.uncertain[first]} and {sampler.uncertain[second]} correlate at {correlation:.2f}")

    def finish(estimates: Array) -> Array:
        explained = estimates[:, -1, 0, 0]
        if np.isfinite(explained).any() and (typical := np.nanmedian(explained)) < _LITTLE_EXPLAINED:
            reasons.append(f"the parameters' ranks explain only {typical:.0%} of an output's in {scenarios[0]}")
        return estimates[:, :-1]

    estimate = partial(estimators.in_pieces, partial(_prcc_and_explained, ranks=ranks))
    return _Estimator(estimate, sampler.uncertain, _INDICES["prcc"], reasons, finish)


def _shares_estimator(
    results: xr.Dataset, scenarios: list[str], positions: Positions, grouping: Grouping
) -> _Estimator:
    """Return the estimator of shares for the members at `positions`, in a scenario or one and then its reference."""
    if len(positions) < attribution.FEWEST_FOR_REGRESSION:
        fewest = attribution.FEWEST_FOR_REGRESSION
        raise InputError(f"{scenarios[0]} has {len(positions)} solved draws, and shares need {fewest}; run more")
    factors = attribution.factors_of(results, scenarios, positions, grouping)
    variables = Variables(factors)

    def estimate(outputs: Array) -> Array:
        pieces = np.array_split(outputs, -(-len(outputs) // _TIMES_TOGETHER))
        return np.concatenate([shares(piece, variables) for piece in pieces])

    return _Estimator(
        estimate, [*(factor.name for factor in factors), UNEXPLAINED], _INDICES["shares"], together=_TIMES_TOGETHER
    )


def _estimator(
    method: str, results: xr.Dataset, scenarios: list[str], positions: Positions, grouping: Grouping
) -> _Estimator:
    """Return a method's estimator for `scenarios`, which are one alone, or one and then its reference.

    `positions` has the position of one member of each draw, in the draws' order. `grouping` is the user's `factors`.
    """
    if method == "prcc":
        return _prcc_estimator(results, scenarios, positions)
    if method == "shares":
        return _shares_estimator(results, scenarios, positions, grouping)
    sampler = study_of(results).sampler
    bootstrap = estimators.Bootstrap(len(positions) // sampler.block, sampler.design.seed)
    estimate = partial(estimators.sobol, bootstrap=bootstrap)
    if method == "morris":
        draws = draws_of(results)[positions]
        step = _TRAJECTORIES_AT_ONCE * sampler.block
        jumps = estimators.Jumps.of(sampler.unit_points(draws[i : i + step]) for i in range(0, len(draws), step))
        estimate = partial(estimators.morris, jumps=jumps, bootstrap=bootstrap)
    return _Estimator(partial(estimators.in_pieces, estimate), sampler.uncertain, _INDICES[method])
