"""The rows of a planned submission. Groups, regions and weeks are summed within each member, before any quantile."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyarrow
import xarray as xr

from ensemble.analysis.blocks import BUDGET, Array, slabs
from ensemble.analysis.hubs.plan import END_DATES, Item, Plan
from ensemble.analysis.hubs.tasks import Label, OutputType, as_date, horizons, saturday
from ensemble.errors import InputError

_TYPES = {"character": "string", "double": "Float64", "integer": "Int32", "date": pd.ArrowDtype(pyarrow.date32())}


@dataclass(frozen=True)
class Style:
    """What the US scenario hubs ask for beyond their `tasks.json`."""

    run_columns: bool
    empty_sample_id: bool
    decimals: int | None


class Rows:
    def __init__(self, plan: Plan, paired: np.ndarray, style: Style) -> None:
        """`paired` marks the members that are solved in every scenario."""
        self.plan, self.paired, self.style = plan, paired, style
        results, self._units = plan.results, dict[tuple[Any, ...], int]()
        self.draws = results["draw" if "draw" in results.coords else "member"].values[paired]
        self.replicates = results["replicate"].values[paired] if "replicate" in results.coords else 0 * self.draws
        self._types = {column: plan.hub.type_of(column) for column in plan.hub.columns}
        self.order = np.argsort(self.replicates, kind="stable")  # so that few samples still have many draws

    def __iter__(self) -> Iterator[pd.DataFrame]:
        for name, series in self.plan.series.items():
            for label, scenario in self.plan.scenarios.items():
                for code, values in self._by_location(series.sel(scenario=scenario)):
                    for item in self.plan.items:
                        if item.target.series == name and self._has(item, label, code):
                            yield from self._frames(item, label, code, values, int(series["time"][0]))

    @staticmethod
    def _has(item: Item, scenario: Label | None, code: Label | None) -> bool:
        return scenario in item.scenarios and code in item.locations and bool(item.bands and item.weeks)

    def _by_location(self, series: xr.DataArray) -> Iterator[tuple[Label | None, Array]]:
        """(member, week, group) for each, reading as many regions at a time as fit."""

        def read(part: xr.DataArray) -> Array:
            return np.concatenate(list(slabs(part, self.paired))).reshape(-1, *part.shape[1:])

        series = series if "group" in series.dims else series.expand_dims("group", -1)
        wanted = {code for item in self.plan.items if item.target.series == series.name for code in item.locations}
        places = {code: region for code, region in self.plan.locations.items() if code in wanted}
        for code in (code for code, region in places.items() if region is None):
            yield code, read(series.sum("region", skipna=False) if "region" in series.dims else series)
        codes = [code for code, region in places.items() if region is not None]
        step = max(BUDGET * series.sizes.get("region", 1) // (8 * series.size), 1)
        for some in (codes[first : first + step] for first in range(0, len(codes), step)):
            values = read(series.sel(region=[places[code] for code in some]))
            yield from ((code, values[:, :, i]) for i, code in enumerate(some))

    def _frames(
        self, item: Item, scenario: Label | None, code: Label | None, values: Array, first: int
    ) -> Iterator[pd.DataFrame]:
        plan, form = self.plan, item.target.form
        values = np.stack([values[..., own].sum(axis=-1) for own in item.bands.values()], axis=-1)
        if form == "cumulative":
            values = np.cumsum(values * (first + np.arange(values.shape[1]) > 0)[:, None], axis=1)
        values, weeks = values[:, np.array(item.weeks) - first], list[int | None](item.weeks)
        if form.startswith("peak"):
            peaks = values.max(axis=1) if form == "peak size" else np.array(item.weeks, float)[values.argmax(axis=1)]
            values, weeks = peaks[:, None], [None]
        cells = [
            item.fixed
            | {plan.scenario_column: scenario, "location": code, plan.age_column: band, "horizon": week}
            | dict.fromkeys(END_DATES, None if week is None else str(saturday(week, plan.hub.origin)))
            for week in weeks
            for band in item.bands
        ]
        table = pd.DataFrame({column: _typed([c[column] for c in cells], kind) for column, kind in self._types.items()})
        for name, kind in item.kinds.items():
            ids, found = self._statistics(name, kind, form, values.reshape(len(values), -1))
            frame = table.iloc[np.tile(np.arange(len(cells)), len(found))].reset_index(drop=True)
            frame["output_type"] = pd.array([name], "string").repeat(len(frame))
            ids = self._sample_ids(kind, cells, len(found)) if name == "sample" else np.repeat(ids, len(cells))
            frame["output_type_id"] = _typed(ids, plan.hub.id_type)
            frame["value"] = self._values(found.ravel(), name, kind, item)
            for column, own in (
                ("run_grouping", self.draws),
                ("stochastic_run", self.replicates),
            ) * self.style.run_columns:
                numbers = own[self.order[: len(found)]] + 1 if name == "sample" else np.full(len(found), None)
                frame[column] = pd.array(numbers, "Int32").repeat(len(cells))
            yield frame

    def _statistics(self, name: str, kind: OutputType, form: str, values: Array) -> tuple[Any, Array]:
        """The ids, and (id, cell)."""
        ids = kind.output_type_id.allowed
        if name == "sample":
            return None, values[self.order[: self.plan.samples(kind)]]
        if name in ("mean", "median"):
            return np.array([None]), getattr(np, name)(values, axis=0, keepdims=True)
        levels = (
            horizons(list(map(as_date, ids)), self.plan.hub.origin) if form == "peak time" else np.array(ids, float)
        )
        if name == "quantile":
            return np.array(ids, object), np.quantile(values, levels, axis=0)
        compare = np.less_equal if name == "cdf" else np.equal
        return np.array(ids, object), np.array([compare(values, level).mean(axis=0) for level in levels])

    def _sample_ids(self, kind: OutputType, cells: list[dict[Any, Any]], count: int) -> np.ndarray:
        """One id is shared by all rows of a member that agree in the hub's compound columns."""
        if self.style.empty_sample_id:
            return np.full(count * len(cells), None)
        compound = kind.output_type_id_params.compound_taskid_set or ()
        units = [self._units.setdefault(tuple(map(cell.get, compound)), len(self._units)) for cell in cells]
        most = max(self.plan.samples(item.kinds["sample"]) for item in self.plan.items if "sample" in item.kinds)
        return (np.arange(1, count + 1)[:, None] + most * np.array(units)).ravel()

    def _values(self, values: Array, name: str, kind: OutputType, item: Item) -> Any:
        bounds = kind.value
        clipped = values.clip(bounds.minimum, bounds.maximum)
        if abs(clipped - values).max() > 1e-5 * abs(values).max():
            span = f"from {bounds.minimum:g} to {bounds.maximum:g}, and {item.target.series} is not"
            raise InputError(f"{self.plan.hub.file}: {item.target.name} must be {span}; name another series")
        decimals = 0 if bounds.type == "integer" else None if name in ("cdf", "pmf") else self.style.decimals
        rounded = (clipped if decimals is None else clipped.round(decimals)) + 0.0
        every = (own.value.type for each in self.plan.items for own in each.kinds.values())
        return rounded.astype(int) if set(every) == {"integer"} else rounded


def _typed(values: Any, kind: str) -> Any:
    if kind.lower() == "date":
        return pd.array([as_date(value) for value in values], _TYPES["date"])
    codes, distinct = pd.factorize(np.asarray(values, object if isinstance(values, list) else None))
    labels = [str(value) for value in distinct] if kind == "character" else list(distinct)
    return pd.array(labels, _TYPES.get(kind, "string")).take(codes, allow_fill=True)
