"""Coordinates that follow a parameter's value, or its logarithm, in place of its deviate.

Data often fix a product or a sum far better than its terms. That ridge is straight in their logarithms or their values,
while in deviates it curls up against each prior's bound.
"""

from dataclasses import dataclass

import numpy as np

from ensemble.fitting.approximation.gaussian import Quadratic
from ensemble.fitting.approximation.links import DEVIATES, is_straight, table_of
from ensemble.fitting.likelihood.sites import Sites
from ensemble.model.batch import Array

_INFORMED = 10.0  # the data's information on a number over its prior's, above which it may lie on a ridge


@dataclass(frozen=True)
class Rescaling:
    """A rising map from some columns' deviates to new coordinates, which equal them to first order at the mode."""

    columns: Array  # (column)
    tables: Array  # (column, knot): the value or its logarithm at each of `DEVIATES`
    intercepts: Array  # (site, column): the tables' tangents at the mode
    gradients: Array  # (site, column)

    def to_deviates(self, points: Array) -> Array:
        """Turn the rescaled columns of points into deviates, in place. Return log Jacobians (walker, site, column)."""
        log_jacobians = np.empty((*points.shape[:2], len(self.columns)))
        for i, (column, table) in enumerate(zip(self.columns, self.tables, strict=True)):
            values = self.intercepts[:, i] + self.gradients[:, i] * points[..., column]
            points[..., column], slopes = _interpolated(values, table, DEVIATES)
            log_jacobians[..., i] = np.log(slopes * self.gradients[:, i])
        return log_jacobians

    def from_deviates(self, points: Array) -> Array:
        """Undo `to_deviates` in place, and return the same log Jacobians."""
        log_jacobians = np.empty((*points.shape[:2], len(self.columns)))
        for i, (column, table) in enumerate(zip(self.columns, self.tables, strict=True)):
            values, slopes = _interpolated(points[..., column], DEVIATES, table)
            points[..., column] = (values - self.intercepts[:, i]) / self.gradients[:, i]
            log_jacobians[..., i] = np.log(self.gradients[:, i] / slopes)
        return log_jacobians


def _interpolated(x: Array, knots: Array, heights: Array) -> tuple[Array, Array]:
    """Return the heights and slopes at `x` of a broken line through some knots. Its end pieces go on for ever."""
    piece = np.searchsorted(knots[1:-1], x)
    slopes = (heights[piece + 1] - heights[piece]) / (knots[piece + 1] - knots[piece])
    return heights[piece] + slopes * (x - knots[piece]), slopes


def _table(sites: Sites, name: str, logarithmic: bool) -> Array | None:
    """Return a prior's table if it rises, or None if the prior's deviates are as good or are needed."""
    table = None if name in sites.hyperparameters else table_of(sites, name, logarithmic)
    return None if table is None or np.diff(table).min() <= 0 or is_straight(table) else table


def rescaling_about(sites: Sites, mode: Quadratic, logarithmic: bool) -> Rescaling | None:
    """Return the rescaling of the numbers that the data inform, or None if it would change none."""
    information = np.linalg.diagonal(mode.information)
    is_informed = np.r_[information[:, sites.shared].sum(axis=0), information[:, sites.local].max(axis=0)] > _INFORMED
    tables: dict[int, Array] = {}
    for name, columns in sites.columns.items():
        table = _table(sites, name, logarithmic)
        if table is not None:
            tables |= {column: table for column in range(columns.start, columns.stop) if is_informed[column]}
    if not tables:
        return None
    # These columns have no hyperparameters, so their centred coordinates are their deviates.
    tangents = [_interpolated(mode.point[:, column], DEVIATES, table) for column, table in tables.items()]
    heights, gradients = np.transpose(tangents, (1, 2, 0))
    rescaled = np.array(list(tables))
    intercepts = heights - gradients * mode.point[:, rescaled]
    return Rescaling(rescaled, np.array(list(tables.values())), intercepts, gradients)
