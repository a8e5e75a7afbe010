"""Leave-one-out scores of fits, by Pareto-smoothed importance sampling (Vehtari et al. 2017 and 2024).

ArviZ gives the same figures, and the tests hold these to it, but it cannot be imported in the time that this takes.
"""

import math
from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from ensemble.analysis.slabs import Array
from ensemble.analysis.statistics.posterior import APPROXIMATE, checked_fit, is_approximate
from ensemble.errors import InputError

_PRIOR_SHAPE = 0.5  # a Pareto shape is shrunk towards this
_PRIOR_WEIGHT = 10  # as if by so many points
_MAX_SHAPE = 0.7  # above this, no practical number of draws makes the weights reliable
_EVEN_WEIGHT = 0.5  # a tail that starts above this share of the largest weight needs no smoothing
_MIN_DRAWS = 50  # fewer leave too short a tail to fit
_ROWS_AT_ONCE = 500


def _pareto_fit(excesses: Array) -> tuple[Array, Array]:
    """Fit a generalised Pareto to each row of rising excesses, by Zhang and Stephens (2009): its shape and scale."""
    count = excesses.shape[1]
    points = 30 + int(count**0.5)
    quartile = excesses[:, int(count / 4 + 0.5) - 1, None]
    rates = (1 - np.sqrt(points / (np.arange(points) + 0.5))) / (3 * quartile) + 1 / excesses[:, -1:]
    shapes = np.log1p(-rates[..., None] * excesses[:, None]).mean(axis=2)
    weights = special.softmax(count * (np.log(-rates / shapes) - shapes - 1), axis=1)
    rate = (weights * rates).sum(axis=1)
    shape = np.log1p(-rate[:, None] * excesses).mean(axis=1)
    return (count * shape + _PRIOR_WEIGHT * _PRIOR_SHAPE) / (count + _PRIOR_WEIGHT), -shape / rate


def leave_one_out(log_likelihood: Array) -> tuple[Array, Array]:
    """Return each datum's leave-one-out log density and Pareto shape, from the log-likelihoods (datum, draw)."""
    draws = log_likelihood.shape[1]
    tail = math.ceil(min(draws / 5, 3 * draws**0.5))
    ordered = -np.sort(-log_likelihood, axis=1)  # so that the weights rise
    log_weights = ordered[:, -1:] - ordered
    cutoff = np.exp(log_weights[:, -tail - 1, None])
    with np.errstate(all="ignore"):
        shape, scale = _pareto_fit(np.exp(log_weights[:, -tail:]) - cutoff)
        probabilities = (np.arange(tail) + 0.5) / tail
        smoothed = np.log(cutoff + (scale / shape)[:, None] * np.expm1(-shape[:, None] * np.log1p(-probabilities)))
    is_smoothed = np.isfinite(smoothed).all(axis=1)
    log_weights[is_smoothed, -tail:] = np.minimum(smoothed[is_smoothed], 0)
    scores = special.logsumexp(log_weights + ordered, axis=1) - special.logsumexp(log_weights, axis=1)
    unfitted_shape = np.where(cutoff[:, 0] > _EVEN_WEIGHT, 0.0, np.inf)
    return scores, np.where(is_smoothed, shape, unfitted_shape)


def _rows_of(fit: xr.DataTree) -> tuple[pd.DataFrame, Array]:
    """Return a fit's data in an order that depends on them alone, and their log-likelihoods (row, draw)."""
    tables = []
    log_likelihoods = []
    for name, data in checked_fit(fit)["observed_data"].data_vars.items():
        labels = {key: data.coords.get(f"{name}_{key}") for key in ("date", "day", "region", "group")}
        when = labels["day"] if labels["date"] is None else labels["date"]
        columns = {"when": when, "region": labels["region"], "group": labels["group"]}
        texts = {
            key: "" if column is None else [str(label) for label in column.values] for key, column in columns.items()
        }
        tables.append(pd.DataFrame({"count": data.values} | texts))
        log_likelihoods.append(np.asarray(fit["log_likelihood"][str(name)]).reshape(-1, data.size).T)
    table = pd.concat(tables, ignore_index=True).sort_values(["when", "region", "group", "count"], kind="stable")
    return table.reset_index(drop=True), np.concatenate(log_likelihoods)[table.index]


def _check_same_data(name: str, data: pd.DataFrame, first_name: str, first: pd.DataFrame) -> None:
    """Refuse the fit called `name` if its table of data differs from that of the first fit, and say where."""
    if data.equals(first):
        return
    difference = f"it has {len(data):,} counts against {len(first):,}"
    if len(data) == len(first):
        row = (data != first).any(axis=1).argmax()
        datum, first_datum = (
            f"{table['count'][row]:g} at {table['when'][row].removesuffix('T00:00:00')}" for table in (data, first)
        )
        difference = f"it has {datum} against {first_datum}"
    raise InputError(f"{name}: is not a fit of the same data as {first_name}: {difference}; fit both to the same rows")


def ranking(fits: Mapping[str, xr.DataTree]) -> tuple[pd.DataFrame, list[str]]:
    """Return the table of `ensemble.compare`, and its warnings."""
    first_name = next(iter(fits))
    first_data = _rows_of(fits[first_name])[0]
    scores = {}
    rows = []
    cautions = []
    for name, fit in fits.items():
        data, log_likelihoods = _rows_of(fit)
        _check_same_data(name, data, first_name, first_data)
        log_likelihoods = log_likelihoods[:, np.isfinite(log_likelihoods).all(axis=0)].astype(float)
        if log_likelihoods.shape[1] < _MIN_DRAWS:
            raise InputError(f"{name}: the model fails for nearly all its draws, so it has no score; fit it again")
        pieces = [
            leave_one_out(log_likelihoods[row : row + _ROWS_AT_ONCE])
            for row in range(0, len(log_likelihoods), _ROWS_AT_ONCE)
        ]
        scores[name], shapes = np.concatenate(pieces, axis=1)
        within_sample = special.logsumexp(log_likelihoods, axis=1, b=1 / log_likelihoods.shape[1]).sum()
        limit = min(1 - 1 / math.log10(log_likelihoods.shape[1]), _MAX_SHAPE)
        unreliable = int((shapes > limit).sum())
        total = scores[name].sum()
        estimates = {"elpd_loo": total, "se": _error_of_sum(scores[name]), "p_loo": within_sample - total}
        rows.append({"fit": name, **estimates, "unreliable": unreliable})
        if not fit.attrs["converged"]:
            cautions.append(f"{name}: has not converged, so its score may be wrong")
        if is_approximate(fit):
            cautions.append(f"{name}: {APPROXIMATE}")
        if unreliable:
            cause = (
                f"{unreliable:,} of its {len(shapes):,} counts sway the posterior too much (Pareto k above {limit:.2g})"
            )
            cure = "allow more observation noise, or compare on data that fit.until holds out"
            cautions.append(f"{name}: its score is unreliable, and probably too good: {cause}; {cure}")
    table = pd.DataFrame(rows).sort_values("elpd_loo", ascending=False, kind="stable", ignore_index=True)
    shortfalls = [scores[table["fit"][0]] - scores[name] for name in table["fit"]]
    table.insert(1, "rank", range(len(table)))
    table.insert(5, "elpd_diff", [shortfall.sum() for shortfall in shortfalls])
    table.insert(6, "dse", [_error_of_sum(shortfall) for shortfall in shortfalls])
    return table, cautions


def _error_of_sum(scores: Array) -> float:
    """Return the standard error of the sum of independent scores, from their scatter."""
    return math.sqrt(len(scores) * scores.var())
