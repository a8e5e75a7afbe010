"""A fit's numbers on the scales that a model's counts follow: the logarithm of a positive value, or else the value.

The logarithm of a count is straight in that of a seed or of a reported share, and bent in their deviates.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import special

from ensemble.fitting.likelihood.sites import Sites
from ensemble.model.batch import Array
from ensemble.study.draws.parameters import evaluate

DEVIATES = np.linspace(-6, 6, 4097)  # a table is linear between these, and beyond them


def table_of(sites: Sites, name: str, logarithmic: bool) -> Array | None:
    """Return a prior's values at `DEVIATES`, or their logarithms if they have any and `logarithmic` is true.

    A walk, a weekday pattern and a prior that depends on other parameters have no table.
    """
    sampler = sites.target.sampler
    if sampler.parts(name) or sampler.needs[name]:
        return None
    table = sampler.priors[name].quantile(special.ndtr(DEVIATES), lambda value: evaluate(value, {}))
    return np.log(table) if logarithmic and table.min() > 0 else table


@dataclass(frozen=True)
class Links:
    """The tables of those numbers of a site that have one."""

    columns: Array  # (column)
    tables: Array  # (column, knot)

    def applied(self, centred: Array) -> Array:
        """Return centred points (walker, site, number), with a table's value in place of each deviate that has one."""
        places = (centred[..., self.columns] - DEVIATES[0]) / (DEVIATES[1] - DEVIATES[0])
        knots = places.astype(np.int64).clip(0, len(DEVIATES) - 2)
        entries = knots + len(DEVIATES) * np.arange(len(self.columns))
        below, above = self.tables.take(entries), self.tables.take(entries + 1)
        linked = centred.copy()
        linked[..., self.columns] = below + (places - knots) * (above - below)
        return linked


@lru_cache(maxsize=64)
def links_of(sites: Sites) -> Links:
    """Return the links of a fit's numbers. Those that are straight in their deviates already are left out."""
    tables: dict[int, Array] = {}
    for name, columns in sites.columns.items():
        table = table_of(sites, name, logarithmic=True)
        if table is not None and not is_straight(table):
            tables |= dict.fromkeys(range(columns.start, columns.stop), table)
    return Links(np.array(list(tables), int), np.reshape(list(tables.values()), (-1, len(DEVIATES))))


def is_straight(table: Array) -> bool:
    rises = np.diff(table)
    return np.allclose(rises, rises[0], rtol=1e-3, atol=0)
