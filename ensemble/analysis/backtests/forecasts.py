"""A backtest's forecasts as one table, beside what happened."""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ensemble.analysis.slabs import Array
from ensemble.errors import InputError, listed, unknown, warn
from ensemble.model.grid import dates_of
from ensemble.store.attributes import in_memory
from ensemble.store.metadata import is_backtest, study_from
from ensemble.store.sealing import intact
from ensemble.study import catalogue
from ensemble.study.sections.releases import as_text
from ensemble.study.spec import Spec

LEVELS = np.array([0.01, 0.025, *(np.arange(1, 20) / 20), 0.975, 0.99])  # of the forecast hubs' quantiles
OURS, BASELINE = "this study", "flat baseline"
SERIES = ["observation", "region", "group"]  # the columns that tell one series of counts from another
ENDS_EARLY = (
    "the forecast was made while the study ended earlier, and ends there too; "
    "to lengthen it, remove its folder as_of_DATE and run tsi backtest again"
)
NO_SCORES = "No count that was forecast has been published yet, so there are no scores."
_DECIMALS = 6  # to which days are rounded, so that they can be matched


@dataclass(frozen=True)
class Forecasts:
    """Some models' quantiles for the same tasks. A task is one count, as forecast on one day."""

    spec: Spec
    tasks: pd.DataFrame  # as_of, observation, region, group, day, horizon, and truth, which may be NaN
    quantiles: dict[str, Array]  # by model: (task, level)

    def selected(self, chosen: Any) -> "Forecasts":
        """Return the forecasts of the tasks that a mask marks."""
        chosen = np.asarray(chosen)
        quantiles = {model: values[chosen] for model, values in self.quantiles.items()}
        return replace(self, tasks=self.tasks[chosen].reset_index(drop=True), quantiles=quantiles)

    def in_regions(self, regions: list[str]) -> "Forecasts":
        for label in regions:
            if label not in self.spec.regions:
                raise InputError(unknown("region", label, self.spec.regions))
        return self.selected(self.tasks["region"].isin(regions)) if regions else self

    def of_observations(self, observations: list[str]) -> "Forecasts":
        known = list(self.tasks["observation"].unique())
        for name in observations:
            if name not in known:
                raise InputError(unknown("observation", name, known))
        return self.selected(self.tasks["observation"].isin(observations)) if observations else self


def as_dates(days: Any, spec: Spec) -> Any:
    """Return days of a study as dates. They stay days if it has no start date, or any of them is not whole."""
    days = np.asarray(days, float)
    if spec.time.start is None or (days % 1).any():
        return days
    return dates_of(spec.time.start, days).astype("datetime64[D]").astype(object)


def spec_of(backtest: xr.DataTree) -> Spec:
    """Return a backtest's checked study, and refuse a tree that is no backtest."""
    if not is_backtest(backtest.attrs):
        raise InputError("expected a backtest, from ensemble.backtest or ensemble.open, with its attributes")
    return study_from(backtest.attrs, "the backtest").spec


def vintages_of(backtest: xr.DataTree) -> dict[float, xr.DataTree]:
    """Return the vintages in order, by day. A tree from plain xarray may hold others, which the study has dropped."""
    stored = [backtest.children[label] for label in in_memory(backtest.attrs)["rounds"] if label in backtest.children]
    return {float(vintage.attrs["as_of"]): vintage for vintage in stored}


def ends_early(vintage: xr.DataTree, spec: Spec) -> bool:
    """Say whether a vintage was made while the study ended earlier, so that one more count would now fit."""
    days = [np.asarray(group["day"]) for group in vintage.children.values()]
    return any(len(drawn) > 1 and 2 * drawn[-1] - drawn[-2] <= spec.time.days - 1 for drawn in days)


def cautions_of(backtest: xr.DataTree) -> list[str]:
    """Return the warnings about the whole backtest, and then those about each vintage."""
    spec = spec_of(backtest)
    dated = [(as_text(day, spec.time.start), vintage) for day, vintage in vintages_of(backtest).items()]
    of_vintages = [f"{date}: {message}" for date, vintage in dated for message in in_memory(vintage.attrs)["warnings"]]
    if early := [date for date, vintage in dated if ends_early(vintage, spec)]:
        of_vintages.append(f"{listed(early, 3)}: {ENDS_EARLY}")
    return [*in_memory(backtest.attrs)["warnings"], *of_vintages]


def has_failures(backtest: xr.DataTree) -> bool:
    """Say whether any of a backtest's fits was refused, or did not converge."""
    return any(re.search("no forecast:|did not converge", message) for message in cautions_of(backtest))


def warn_of(backtest: xr.DataTree, most: int = 10) -> None:
    """Give a backtest's first `most` warnings, and count the rest."""
    messages = cautions_of(backtest)
    if len(messages) > most:
        messages[most:] = [f"and {len(messages) - most:,} more, which the backtest's report lists"]
    warn(*messages)


def truth_of(spec: Spec) -> pd.DataFrame:
    """Return a row for each count, whose `truth` is its latest release or, if binomial, its share of the trials."""
    tables = []
    for name, observation in spec.observations.items():
        latest = observation.with_data(observation.published)
        if data := latest.data:
            trials = latest.trials_by_row()
            table = pd.DataFrame(
                {"day": np.round(data.x, _DECIMALS), "truth": np.array(data.y) / np.maximum(trials, 1)}
            )
            table = table.assign(observation=name, region=data.region or "all", group=data.group or "all")
            table["period"] = latest.periods(catalogue.counts_events(observation.series, spec)).astype(float)
            tables.append(table[trials > 0])
    return pd.concat(tables, ignore_index=True)


def _tables(backtest: xr.DataTree) -> Iterator[tuple[pd.DataFrame, Array, Array]]:
    """Yield the tasks of each vintage and observation, with our quantiles and the baseline's, each (task, level)."""
    for as_of, vintage in vintages_of(backtest).items():
        for name, group in vintage.children.items():
            dims = ["region", "group", "horizon"]
            tasks = pd.MultiIndex.from_product([group[dim].values for dim in dims], names=dims).to_frame(index=False)
            tasks = tasks.assign(as_of=as_of, observation=name, period=group.attrs["period"])
            if "periods" in group:
                tasks["period"] = group["periods"].transpose(*dims).values.ravel()  # type: ignore[union-attr]
            tasks["day"] = np.round(group.attrs["last_known"] + tasks["horizon"], _DECIMALS)
            with intact():
                ours, baseline = (
                    group[key].transpose(*dims, "quantile").values.reshape(-1, len(LEVELS)).astype(float)  # type: ignore[union-attr]
                    for key in ("forecast", "baseline")
                )
            yield tasks, ours, baseline


def _warn_of_unmatched(tasks: pd.DataFrame, truth: pd.DataFrame) -> None:
    """Warn of published counts that lie within a forecast's days but match no task, since they cover other days."""
    spans = tasks.assign(last_known=tasks["day"] - tasks["horizon"]).groupby(["as_of", *SERIES])
    spans = spans.agg(after=("last_known", "first"), until=("day", "max"), scored=("truth", "count")).reset_index()
    published = {series: np.sort(days) for series, days in truth.groupby(SERIES)["day"]}
    unmatched: Counter[str] = Counter()
    for span in spans.itertuples():
        days = published.get((span.observation, span.region, span.group), np.empty(0))
        first, stop = np.searchsorted(days, np.array([span.after, span.until]) + 10.0**-_DECIMALS)
        unmatched[span.observation] += stop - first - span.scored
    for name, count in (+unmatched).items():
        cause = f"{count:,} forecasts are not scored, as the published counts end on other days or cover other periods"
        warn(f"observations.{name}: {cause}; make them again with --overwrite")


def forecasts_in(backtest: xr.DataTree) -> Forecasts:
    """Return the study's and the flat baseline's quantiles, for each of a backtest's tasks that has both."""
    spec = spec_of(backtest)
    tables, ours, baseline = zip(*_tables(backtest), strict=True)
    truth = truth_of(spec)
    tasks = pd.concat(tables, ignore_index=True).merge(truth, "left", [*SERIES, "day", "period"])
    _warn_of_unmatched(tasks, truth)
    forecasts = Forecasts(spec, tasks, {OURS: np.concatenate(ours), BASELINE: np.concatenate(baseline)})
    is_made = np.all([np.isfinite(values).all(axis=1) for values in forecasts.quantiles.values()], axis=0)
    if not is_made.any():
        cause = next((text for text in cautions_of(backtest) if "no forecast" in text), "raise backtest.ahead")
        raise InputError(f"the backtest has no forecast; {cause}")
    return forecasts.selected(is_made)
