"""Tables from a fit: its parameters with their diagnostics, and its data beside their predictions."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from ensemble.analysis.selection import Names, as_list
from ensemble.analysis.slabs import Array
from ensemble.analysis.statistics import diagnostics
from ensemble.analysis.statistics.quantiles import QUANTILE_LABELS, QUANTILES, quantile_label
from ensemble.errors import InputError, check_known, warn
from ensemble.store.attributes import in_memory
from ensemble.store.metadata import is_fit, study_from

APPROXIMATE = "the fit is approximate, as fit.method says: its draws are unchecked, and their spread is often too small"


def checked_fit(fit: xr.DataTree) -> xr.DataTree:
    """Return a copy of a fit with its attributes decoded, and refuse any other DataTree."""
    if not is_fit(fit.attrs) or "posterior" not in fit.children:
        raise InputError("expected a fit, from ensemble.fit or ensemble.open, with its attributes")
    fit = fit.copy()
    fit.attrs = in_memory({"error_estimate": None} | fit.attrs)  # it may have been opened by plain xarray
    return fit


def is_approximate(fit: xr.DataTree) -> bool:
    return study_from(fit.attrs, "the fit").spec.fit_settings.is_approximate


def warn_if_approximate(fit: xr.DataTree) -> None:
    if is_approximate(fit):
        warn(APPROXIMATE)


def columns_of(group: xr.DataTree) -> Iterator[tuple[str, str | None, Array]]:
    """Yield the label, the region and the draws (chain, draw) of each scalar in a node of a fit, like its posterior."""
    for name, variable in group.data_vars.items():
        is_vector = any(dim not in ("chain", "draw", "region") for dim in variable.dims)
        regions = variable["region"].values if "region" in variable.dims else [None]
        for region in regions:
            in_region = variable if region is None else variable.sel(region=region)
            draws = in_region.transpose("chain", "draw", ...).values
            if is_vector:
                for element in range(draws.shape[2]):
                    yield f"{name}[{element + 1}]", region, draws[..., element]
            else:
                yield str(name), region, draws


def in_regions(table: pd.DataFrame, regions: Sequence[str], known: Sequence[str]) -> pd.DataFrame:
    """Return a table's rows that are of the given regions or of none. Refuse a region that is not among `known`."""
    check_known("region", regions, known)
    if not regions or "region" not in table:
        return table
    return table[table["region"].isin(regions) | table["region"].isna()]


def parameter_table(fit: xr.DataTree, probabilities: Sequence[float] | Array = (0.05, 0.5, 0.95)) -> pd.DataFrame:
    """Return each fitted scalar's mean, deviation, quantiles and diagnostics."""
    labels, regions, columns = zip(*columns_of(checked_fit(fit)["posterior"]), strict=True)  # type: ignore[arg-type]
    draws = np.stack(columns, axis=2)
    table = pd.DataFrame({"parameter": labels})
    if any(regions):
        table["region"] = list(regions)
    table["mean"] = draws.mean(axis=(0, 1))
    table["sd"] = draws.std(axis=(0, 1), ddof=1)
    for probability in probabilities:
        table[quantile_label(probability)] = np.quantile(draws, probability, axis=(0, 1))
    return table.assign(
        r_hat=diagnostics.r_hat(draws), ess_bulk=diagnostics.bulk_size(draws), ess_tail=diagnostics.tail_size(draws)
    )


def _beside_predictions(name: str, data: xr.DataArray, draws: Array) -> pd.DataFrame:
    """Return the data of the observation `name`, each with the quantiles of its predictions (draw, datum).

    `tail` is the share of predictions as far out as the datum, on its side. `in_50` and `in_90` say if bands hold it.
    """
    keys = [key for key in ("day", "date", "region", "group", "trials") if f"{name}_{key}" in data.coords]
    table = pd.DataFrame({key: data[f"{name}_{key}"].values for key in keys})
    if "date" in table:
        table["when"] = table["date"].dt.strftime("%Y-%m-%d")
    else:
        table["when"] = [f"day {day:g}" for day in table["day"]]
    seen = data.values
    bands = dict(zip(QUANTILE_LABELS, np.quantile(draws, QUANTILES, axis=0), strict=True))
    table = table.assign(observation=name, seen=seen, **bands)

    predicts_counts = np.all(draws[0] % 1 == 0)  # even then, the data need not be whole
    below = np.floor(seen) if predicts_counts else seen
    above = np.ceil(seen) if predicts_counts else seen
    table["tail"] = np.minimum((draws <= above).mean(axis=0), (draws >= below).mean(axis=0))
    table["in_50"] = (bands["25%"] <= seen) & (seen <= bands["75%"])
    table["in_90"] = (bands["5%"] <= seen) & (seen <= bands["95%"])
    return table


def predictions_table(fit: xr.DataTree, held_out: bool) -> pd.DataFrame:
    """Return a row for each fitted datum, or each that was held out, beside its predictions."""
    data_group = "held_out_data" if held_out else "observed_data"
    prediction_group = "predictions" if held_out else "posterior_predictive"
    if data_group not in fit.children:
        return pd.DataFrame()
    tables = []
    for name, data in fit[data_group].data_vars.items():
        draws = np.asarray(fit[prediction_group][str(name)]).reshape(-1, data.size).astype(float)
        is_solved = np.isfinite(draws).all(axis=1)
        if is_solved.any():
            draws = draws[is_solved]
        table = _beside_predictions(str(name), data, draws)
        if held_out:
            table["crps"] = diagnostics.crps(draws, data.values)
        tables.append(table)
    return pd.concat(tables, ignore_index=True) if tables else pd.DataFrame()


def held_out_scores(fit: xr.DataTree, region: Names, by_region: bool) -> pd.DataFrame:
    """Score how well a fit predicts the data that `fit.until` held out."""
    rows = predictions_table(checked_fit(fit), held_out=True)
    warn_if_approximate(fit)
    if rows.empty:
        raise InputError("the fit held out no data; set fit.until to a day before the last datum")
    known_regions = list(rows["region"].dropna().unique()) if "region" in rows else []
    rows = in_regions(rows, as_list(region), known_regions)
    keys = ["observation", "region"] if by_region and "region" in rows else ["observation"]
    columns = {
        "counts": ("seen", "size"),
        "crps": ("crps", "mean"),
        "coverage_50": ("in_50", "mean"),
        "coverage_90": ("in_90", "mean"),
    }
    return rows.groupby(keys, sort=False, dropna=False).agg(**columns).reset_index()
