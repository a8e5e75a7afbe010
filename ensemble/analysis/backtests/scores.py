"""A backtest's tables: its forecasts' quantiles, their scores, and those of others' for the same tasks."""

import numpy as np
import pandas as pd
import xarray as xr

from ensemble.analysis.backtests.forecasts import BASELINE, LEVELS, OURS, Forecasts, as_dates, forecasts_in
from ensemble.analysis.slabs import Array
from ensemble.errors import InputError

_MEDIAN = len(LEVELS) // 2  # its index among the levels
WIDTHS = (LEVELS[::-1] - LEVELS)[:_MEDIAN].round(6)  # of the central intervals that the levels make, from the widest
_REPORTED_WIDTHS = (0.5, 0.95)


def interval_score_parts(quantiles: Array, truth: Array) -> dict[str, Array]:
    """Return the three parts of the weighted interval score (Bracher et al. 2021), from quantiles (row, level)."""
    lower, upper, median = quantiles[:, :_MEDIAN], quantiles[:, :_MEDIAN:-1], quantiles[:, _MEDIAN]
    intervals = _MEDIAN + 0.5
    too_high = np.maximum(lower - truth[:, None], 0).sum(axis=1) + np.maximum(median - truth, 0) / 2
    too_low = np.maximum(truth[:, None] - upper, 0).sum(axis=1) + np.maximum(truth - median, 0) / 2
    return {
        "dispersion": (upper - lower) @ LEVELS[:_MEDIAN] / intervals,
        "overprediction": too_high / intervals,
        "underprediction": too_low / intervals,
    }


def interval_score(quantiles: Array, truth: Array) -> Array:
    """Return the weighted interval score (row) of quantiles (row, level)."""
    return np.sum(list(interval_score_parts(quantiles, truth).values()), axis=0)


def is_covered(quantiles: Array, truth: Array) -> np.ndarray:
    """Return (row, interval): whether each of `WIDTHS` of quantiles (row, level) holds the truth, ends included."""
    return (quantiles[:, :_MEDIAN] <= truth[:, None]) & (truth[:, None] <= quantiles[:, :_MEDIAN:-1])


def with_truth(forecasts: Forecasts) -> Forecasts:
    """Return the tasks whose counts have been published."""
    is_known = forecasts.tasks["truth"].notna()
    if not is_known.any():
        raise InputError("no count that was forecast has been published yet; give earlier dates, or a later release")
    return forecasts.selected(is_known)


def _of_each_task(quantiles: Array, truth: Array) -> pd.DataFrame:
    """Return a row of scores for each task, from one model's quantiles (task, level) and the truth (task)."""
    covered = is_covered(quantiles, truth)
    with np.errstate(invalid="ignore", divide="ignore"):  # a measurement below -1 has no such score
        log_score = interval_score(np.log1p(np.maximum(quantiles, 0)), np.log1p(truth))
    scores = {"wis": interval_score(quantiles, truth), "log_wis": log_score, **interval_score_parts(quantiles, truth)}
    coverages = {f"coverage_{100 * width:g}": covered[:, list(WIDTHS).index(width)] for width in _REPORTED_WIDTHS}
    return pd.DataFrame(scores | coverages)


def score_table(forecasts: Forecasts, by: list[str]) -> pd.DataFrame:
    """Return each model's mean scores for each observation, and for each label of some columns of the tasks."""
    forecasts = with_truth(forecasts)
    tasks, truth = forecasts.tasks, forecasts.tasks["truth"].to_numpy()
    keys = [tasks[column] for column in ("observation", *by)]
    means = {
        model: _of_each_task(quantiles, truth).groupby(keys).mean() for model, quantiles in forecasts.quantiles.items()
    }
    tables = []
    for model, mean in means.items():
        table = pd.DataFrame({"model": model, "forecasts": tasks.groupby(keys).size()})
        for score in ("wis", "log_wis"):
            table[score] = mean[score]
            table[f"relative_{score}"] = mean[score] / means[BASELINE][score]
        table = table.join(mean.drop(columns=["wis", "log_wis"]))
        tables.append(table)
    table = pd.concat(tables).sort_index(kind="stable").reset_index()
    return table.assign(as_of=as_dates(table["as_of"], forecasts.spec)) if "as_of" in table else table


def coverage_by_width(forecasts: Forecasts, model: str) -> Array:
    """Return the share of a model's intervals of each of `WIDTHS` that held the truth."""
    forecasts = with_truth(forecasts)
    return is_covered(forecasts.quantiles[model], forecasts.tasks["truth"].to_numpy()).mean(axis=0)


def quantile_table(backtest: xr.DataTree, observations: list[str], regions: list[str]) -> pd.DataFrame:
    """Return a row for each quantile of each forecast. There is a column for the age band only if there are any."""
    forecasts = forecasts_in(backtest).in_regions(regions).of_observations(observations)
    tasks, spec = forecasts.tasks, forecasts.spec
    table = tasks[["as_of", "observation", "region", "group"]].assign(
        as_of=as_dates(tasks["as_of"], spec), date=as_dates(tasks["day"], spec)
    )
    if set(table["group"]) == {"all"}:
        del table["group"]
    table = table.loc[table.index.repeat(len(LEVELS))].reset_index(drop=True)
    return table.assign(quantile=np.tile(LEVELS, len(tasks)), value=forecasts.quantiles[OURS].ravel())
