"""The metrics of the `[metrics]` section, worked out as a batch is solved."""

from dataclasses import dataclass

import numpy as np

from ensemble.model.batch import FINITE, Array, Batch, Range, reciprocal
from ensemble.model.solving.readout import definitions, reader
from ensemble.model.solving.solver import Pass, Solver
from ensemble.readers.notation.infants import DAYS_IN_YEAR
from ensemble.study import catalogue, names
from ensemble.study.catalogue import Kind
from ensemble.study.draws.parameters import regional_names
from ensemble.study.sections.settings import Metric
from ensemble.study.spec import Spec
from ensemble.study.values.expressions import Expression, Value
from kernels.vectors.packed import Packed, unpack

_ABOVE_MINUS_ONE = Range(lambda rate: (rate > -1) & (rate < np.inf), "above -1")
_NEAR_AN_OUTPUT = 1e-5  # days


def other_series(batch: Batch) -> set[str]:
    """Return the series behind the user's metrics that count no people by group, and are not read here."""
    metrics = [metric for metric in batch.spec.metrics.values() if isinstance(metric, Metric)]
    return {metric.series for metric in metrics} - set(catalogue.countable(batch.spec)) if metrics else set()


def readers(solver: Solver, totals: Packed) -> tuple[list[Pass], dict[str, Packed]]:
    """Return passes that read the user's series that count people, and by metric the array (time) that they fill.

    `totals` holds the series behind the built-in metrics, which are used again.
    """
    batch = solver.epidemic.batch
    built_in = catalogue.metric_series(batch.spec)
    others = other_series(batch)
    arrays = {}
    by_weighting: dict[str, dict[str, Metric]] = {}
    for name, metric in batch.spec.metrics.items():
        if isinstance(metric, Expression) or metric.series in others:
            continue
        if metric.series in built_in and metric.groups is None and metric.weights == 1:
            arrays[name] = Packed(totals.array[:, built_in.index(metric.series)])
        else:
            by_weighting.setdefault(repr((metric.groups, metric.weights)), {})[name] = metric
    passes = []
    for alike in by_weighting.values():
        name, metric = next(iter(alike.items()))
        weights = batch.numbers(metric.weights, f"metrics.{name}.weights", FINITE)
        wanted = list(dict.fromkeys(metric.series for metric in alike.values()))
        series = definitions(solver, wanted)
        band = np.flatnonzero(batch.in_groups(metric.groups)).tolist()
        read, values = reader(
            solver, [series[key] for key in wanted], [band], batch.grid.edges, keep=True, weights=weights
        )
        passes.append(read)
        arrays |= {name: Packed(values.array[:, wanted.index(metric.series)]) for name, metric in alike.items()}
    return passes, arrays


@dataclass(frozen=True)
class _Window:
    """The outputs that a metric covers."""

    positions: slice
    times: Array
    days: Array  # that each stands for
    are_events: bool

    @classmethod
    def of(cls, batch: Batch, metric: Metric) -> "_Window":
        """Return the outputs between a metric's start and end. Events up to the start itself are left out."""
        spec, times = batch.spec, batch.grid.times
        are_events = catalogue.series(spec)[metric.series].spans_days
        first = 0 if metric.start is None else int(np.searchsorted(times, metric.start - _NEAR_AN_OUTPUT))
        stop = len(times) if metric.end is None else int(np.searchsorted(times, metric.end + _NEAR_AN_OUTPUT))
        gaps = np.diff(times[first:stop])
        if are_events:
            return cls(slice(first + 1, stop), times[first + 1 : stop], gaps, are_events)
        by_trapezoids = (np.append(gaps, 0) + np.append(0, gaps)) / 2
        return cls(slice(first, stop), times[first:stop], by_trapezoids, are_events)

    def weights_in_total(self, discount: Array | None) -> Array:
        """Return (..., time): what each value counts for. Events are discounted to the middle of their period."""
        weights = np.ones_like(self.days) if self.are_events else self.days
        if discount is None:
            return weights
        moments = self.times - self.days / 2 if self.are_events else self.times
        return weights * (1 + discount[..., None]) ** (-moments / DAYS_IN_YEAR)

    def taken(self, take: str, values: Array, above: Array) -> Array:
        """Return what a metric's `take` asks of values (..., time), but for a total. `above` (...) is its threshold."""
        if take == "peak":
            return values.max(axis=-1)
        if take == "peak_day":
            return self.times[values.argmax(axis=-1)]
        if take == "last":
            return values[..., -1]
        is_above = values > above[..., None]
        if take == "days_above":
            return (is_above * self.days).sum(axis=-1)
        return np.where(is_above.any(axis=-1), self.times[is_above.argmax(axis=-1)], np.nan)


def _of_series(
    batch: Batch, name: str, metric: Metric, values: Array, wholes: Array | None, window: _Window
) -> tuple[Array, Array]:
    """Return a metric of all its regions (member) and of each (member, region), from values (member, region, time).

    Counts are summed over regions. Shares are averaged, with the `wholes` that they are of as their weights.
    """
    spec = batch.spec
    is_summed_already = values.shape[1] < len(spec.regions)
    is_chosen = np.isin(spec.regions, metric.regions) if metric.regions else np.ones(values.shape[1], bool)
    if not is_chosen.all():
        values = values * is_chosen[:, None]
    parts = values if wholes is None else values * _as_fractions(wholes * is_chosen[:, None], axis=1)

    if metric.take == "total":
        discount = None
        if metric.discount is not None:
            discount = batch.patches.by_region_or_shared(
                batch.number(metric.discount, f"metrics.{name}.discount", _ABOVE_MINUS_ONE)
            )
        weights = window.weights_in_total(discount)
        by_region = (values * weights).sum(axis=-1)
        overall = (by_region if wholes is None else (parts * weights).sum(axis=-1)).sum(axis=1)
    else:
        above = batch.patches.by_region_or_shared(batch.number(metric.above or 0.0, f"metrics.{name}.above", FINITE))
        by_region = window.taken(metric.take, values, above)
        overall = by_region[:, 0]
        if values.shape[1] > 1:
            for_all = above[:, 0]
            if _is_regional(batch, metric.above):
                for_all = (above * is_chosen).sum(axis=1) / (1 if wholes is None else max(is_chosen.sum(), 1))
            overall = window.taken(metric.take, parts.sum(axis=1), for_all)
        if catalogue.metrics(spec)[name].kind is Kind.DAY:
            by_region = np.where(is_chosen, by_region, np.nan)
    return overall, np.full((1, 1), np.nan) if is_summed_already else by_region


def _as_fractions(wholes: Array, axis: int) -> Array:
    """Return some sizes over their sum along an axis. Where all are 0, so are the fractions."""
    return wholes * reciprocal(wholes.sum(axis=axis, keepdims=True))


def _over_bands(spec: Spec, metric: Metric, series: Array, wholes: Array | None) -> tuple[Array, Array | None]:
    """Return a series (member, time, region, band) as (member, region, time), over the bands that a metric covers.

    With it come the weights by which regions are averaged, in the same shape, or None if they are to be summed.
    `wholes` is what a series of shares is of, in that series' shape.
    """
    chosen = np.isin(spec.observations[metric.series].bands, metric.groups) if metric.groups else slice(None)
    series = series[..., chosen]
    if wholes is None:
        values = np.ascontiguousarray(series.sum(axis=-1).swapaxes(1, 2))
        return values, None if catalogue.series(spec)[metric.series].adds_up else np.ones(values.shape)
    wholes = wholes[..., chosen]
    if series.shape[-1] > 1:
        series = series * _as_fractions(wholes, axis=-1)
    return series.sum(axis=-1).swapaxes(1, 2), wholes.sum(axis=-1).swapaxes(1, 2)


def _is_regional(batch: Batch, value: Value | None) -> bool:
    return isinstance(value, Expression) and bool(value.names & regional_names(batch.spec))


def _evaluated(batch: Batch, expression: Expression, metrics: dict[str, Array], overall: bool) -> Array:
    """Return an expression of metrics and parameters: (member) if `overall`, and otherwise (member, region).

    One with a parameter that differs by region has no overall value, and gives NaN.
    """
    if overall and len(batch.spec.regions) > 1 and _is_regional(batch, expression):
        return np.full(1, np.nan)
    parameters = {
        name: batch.patches.by_region_or_shared(batch.values[name]) for name in expression.names - metrics.keys()
    }
    if overall:
        parameters = {name: values[:, 0] for name, values in parameters.items()}
    values = expression(parameters | metrics)
    return np.where(np.isfinite(values), values, np.nan)


def appended(
    batch: Batch,
    counted: dict[str, Packed],
    others: dict[str, Array],
    wholes: dict[str, Array],
    overall: Array,
    by_region: Array,
) -> tuple[Array, Array]:
    """Return the built-in metrics `overall` (member, metric) and `by_region`, each with the user's after them.

    `by_region` is (member, region, metric). `counted` holds the arrays that `readers` gave, by metric.
    `others` holds each of `other_series` as (member, time, region, band), and `wholes` what its shares are of.
    """
    spec = batch.spec
    built_in = catalogue.built_in_metrics(spec)
    of_all = dict(zip(built_in, overall.T, strict=True))
    of_each = dict(zip(built_in, np.moveaxis(by_region, -1, 0), strict=True))
    for name in names.metric_order(spec):
        metric = spec.metrics[name]
        if isinstance(metric, Expression):
            of_all[name] = _evaluated(batch, metric, of_all, overall=True)
            of_each[name] = _evaluated(batch, metric, of_each, overall=False)
            continue
        if name not in counted and metric.series not in others:
            of_all[name] = of_each[name] = np.full(1, np.nan)
            continue
        window = _Window.of(batch, metric)
        weights = None
        if name in counted:
            values = batch.patches.by_region(unpack(Packed(counted[name].array[:, window.positions]), batch.size))
        else:
            of_shares = wholes[metric.series][:, window.positions] if metric.series in wholes else None
            values, weights = _over_bands(spec, metric, others[metric.series][:, window.positions], of_shares)
        of_all[name], of_each[name] = _of_series(batch, name, metric, values, weights, window)
    added_to_all = [np.broadcast_to(of_all[name], overall.shape[:1]) for name in spec.metrics]
    added_to_each = [np.broadcast_to(of_each[name], by_region.shape[:2]) for name in spec.metrics]
    return np.column_stack([overall, *added_to_all]), np.dstack([by_region, *added_to_each])
