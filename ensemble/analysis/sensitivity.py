"""Which parameter matters: the indices that a store's design supports."""

import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from ensemble.analysis import estimators
from ensemble.analysis.blocks import Array, across_members, slabs, tidy
from ensemble.analysis.selection import Names, quantities, solved, study_of, whole
from ensemble.arguments import checked
from ensemble.errors import InputError, StudyWarning, unknown
from ensemble.study.designs import Sampler

_INDICES = {"sobol": ["S1", "ST"], "morris": ["mu_star", "sigma"], "prcc": ["PRCC"]}
_DESIGNS = {"sobol": '"saltelli"', "morris": '"morris"', "prcc": '"sobol", "lhs", "random", "grid" or "table"'}


@checked
def sensitivity(
    results: xr.Dataset,
    *,
    metric: Names = None,
    series: Names = None,
    method: str | None = None,
    weekly: bool = False,
    drop_failed: bool = False,
    allow_incomplete: bool = False,
) -> pd.DataFrame:
    """Which parameter matters: the indices that the study's design supports.

    Parameters
    ----------
    results
        From `run`, `open` or `solve`, or a selection of that.
    metric
        One or more metrics. By default it is all.
    series
        Or one or more series, through time.
    method
        `sobol`, `morris` or `prcc`, to refuse a design that cannot give it. A saltelli design gives S1 and ST, a morris
        design mu_star and sigma, and any other PRCC.
    weekly
        Whether to take whole weeks, from Sunday to Saturday if there are dates.
    drop_failed
        Whether to leave out each block of members that has a failed one, instead of refusing.
    allow_incomplete
        Whether to use the members that are done so far.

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
    results = whole(results)
    sampler = study_of(results).sampler
    method = _method(sampler, method)
    members = results["member"].values
    if not np.array_equal(
        members, (members[:: sampler.block, None] // sampler.block * sampler.block + np.arange(sampler.block)).ravel()
    ):
        raise InputError(f"this design needs whole blocks of {sampler.block} members, in order; do not select members")
    usable, tables = solved(results, allow_incomplete, quiet=True), []
    arrays = quantities(results, metric, series, weekly=weekly)
    for scenario in results["scenario"].values:
        own = results.sel(scenario=scenario)
        keep = _whole_blocks(usable.sel(scenario=scenario).values, own["status"].values, sampler, scenario, drop_failed)
        estimate = partial(estimators.in_pieces, _estimator(method, own, keep, sampler))
        for array in (array.sel(scenario=scenario) for array in arrays):
            found = np.moveaxis(across_members(array, keep, estimate), -1, 0)
            inner = {"parameter": sampler.uncertain, "index": _INDICES[method]}
            tables.append(tidy(array, inner, dict(zip(("value", "low", "high"), found, strict=True))))
    table, first = (
        pd.concat(tables, ignore_index=True),
        ["scenario", "output", "parameter", "index", "value", "low", "high"],
    )
    return table[first + [column for column in table if column not in first]]


def _method(sampler: Sampler, wanted: str | None) -> str:
    supported = {"saltelli": "sobol", "morris": "morris"}.get(sampler.design.method, "prcc")
    if not sampler.uncertain:
        raise InputError("nothing in this study is uncertain; give some parameters a prior")
    if wanted is not None and wanted not in _INDICES:
        raise InputError(unknown("method", wanted, _INDICES))
    if wanted not in (None, supported):
        cure = f"run the study with design.method = {_DESIGNS[str(wanted)]}"
        raise InputError(f"{sampler.design.method} sampling cannot give {' and '.join(_INDICES[str(wanted)])}; {cure}")
    return supported


def _whole_blocks(
    usable: NDArray[np.bool_], status: NDArray[np.int8], sampler: Sampler, scenario: str, drop_failed: bool
) -> NDArray[np.bool_]:
    if (failed := int((status > 0).sum())) and not drop_failed:
        cure = "mend the study, or pass --drop-failed (drop_failed=True), which may bias them"
        raise InputError(
            f"{failed:,} members failed in {scenario}, so the indices would not be those of the priors; {cure}"
        )
    blocks = np.atleast_1d(usable.reshape(-1, sampler.block).all(axis=1))
    kind = "members" if sampler.block == 1 else f"blocks of {sampler.block} members"
    if not blocks.all():
        warnings.warn(
            f"{scenario}: dropped {(~blocks).sum():,} of {len(blocks):,} {kind}, failed or not run",
            StudyWarning,
            stacklevel=3,
        )
    if blocks.sum() < (least := 2 if sampler.block > 1 else len(sampler.uncertain) + 3):
        raise InputError(
            f"{scenario} has {blocks.sum()} solved {kind}, and indices need {least} at the very least; run more"
        )
    return np.repeat(blocks, sampler.block)


def _estimator(method: str, own: xr.Dataset, keep: NDArray[np.bool_], sampler: Sampler) -> Callable[[Array], Array]:
    if method == "prcc":
        columns = slabs(own["parameters"].sel(parameter=sampler.uncertain), keep)
        return partial(estimators.prcc, parameters=estimators.Ranks(columns, (len(sampler.uncertain), int(keep.sum()))))
    bootstrap = estimators.Bootstrap(int(keep.sum()) // sampler.block, sampler.design.seed)
    if method == "sobol":
        return partial(estimators.sobol, bootstrap=bootstrap)
    members, step = own["member"].values[keep], 4096 * sampler.block
    jumps = estimators.Jumps.of(sampler.levels(members[i : i + step]) for i in range(0, len(members), step))
    return partial(estimators.morris, jumps=jumps, bootstrap=bootstrap)
