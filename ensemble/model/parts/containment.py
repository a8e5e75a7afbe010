"""What a constant policy of finding people leaves of the infectiousness, while infections grow at a steady rate.

These are the equations of docs/finding.md with no depletion and no capacity, by the midpoint rule, for one member.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.signal import fftconvolve

from ensemble.model.batch import Array, reciprocal
from ensemble.model.parts.finding import Tracing, Way, ways_of
from ensemble.model.parts.transmission import Generations
from ensemble.model.weights.profiles import Profile

_PARTS = 16  # into which each cell of the infectiousness is cut
_TAIL = 1e-9
_SETTLED = 1e-10  # a change in the share who are traced
_MOST_TURNS = 500
_FASTEST_WEIGHT = 600  # the largest exponent by which growth weighs one infection age against another


@dataclass(frozen=True)
class Containment:
    """The generations of one member under some ways of being found, each of which has a constant strength."""

    uncontrolled: Generations
    transmission_rate: Array  # (1)
    strengths: dict[str, float]  # by intervention

    def generations(self, lowest_growth: float | None) -> Generations:
        """Return what a generation leads to once the share who are traced has settled.

        Who is traced depends on how long before each infection its infector was infected. Without `lowest_growth`
        those ages are weighted as within one generation. With it they are as in steady growth, at no lower a rate.
        """
        if not any(self.strengths.values()):
            return self.uncontrolled
        batch, profile = self.uncontrolled.batch, self.uncontrolled.infectiousness
        ways = ways_of(batch.on_finer_grid(_PARTS, _TAIL))
        tracing = next((name for name, way in ways.items() if isinstance(way, Tracing)), None)
        cells = profile.cells * _PARTS
        # A contact may be traced at any age, by an infector who was by then as old again.
        found = {
            name: way.share[0, :, None] * way.found_by_age(np.array([2 * cells]), self.strengths[name])[0]
            for name, way in ways.items()
            if name != tracing
        }
        if tracing is None:
            return self._lowered(_mean_factor(ways, found, cells))
        found[tracing] = np.zeros((1, cells))
        for _ in range(_MOST_TURNS):
            generations = self._lowered(_mean_factor(ways, found, cells))
            traced = self.strengths[tracing] * self._traced(ways, tracing, found, generations, lowest_growth)
            change = traced - found[tracing]
            found[tracing] = found[tracing] + change / 2
            if abs(change).max() < _SETTLED:
                break
        return generations

    def _lowered(self, mean_factor: Array) -> Generations:
        """Return the generations with the infectiousness times a `mean_factor` (group, short cell)."""
        profile = self.uncontrolled.infectiousness
        masses = profile.in_parts(_PARTS) * mean_factor
        middles = (2 * np.arange(_PARTS) + 1) / _PARTS - 1
        moments = masses.reshape(*masses.shape[:2], -1, _PARTS) @ np.polynomial.legendre.legvander(middles, 3)
        return replace(self.uncontrolled, infectiousness=Profile.of(moments, profile.grid))

    def _traced(
        self, ways: dict[str, Way], name: str, found: dict[str, Array], lowered: Generations, lowest: float | None
    ) -> Array:
        """Return (group, cell): the share whom the way `name` traces by each age, if their infectors are `found`."""
        tracing = ways[name]
        assert isinstance(tracing, Tracing)
        infectiousness = self.uncontrolled.infectiousness.in_parts(_PARTS)[0]
        cells, width = infectiousness.shape[1], tracing.batch.grid.step
        ages = (np.arange(cells) + 0.5) * width
        if lowest is None:
            rate, infectors = np.zeros(1), lowered.leading_shares()
        else:
            rate, infectors = lowered.mode(self.transmission_rate, lowest)
        weights = infectors[0, :, None] * infectiousness * np.exp(np.minimum(-rate * ages, _FASTEST_WEIGHT))
        others = {other: shares for other, shares in found.items() if other not in tracing.of}
        traceable = weights * _mean_factor(ways, others, cells)
        unfound = np.ones((len(traceable), 2 * cells))
        for starter in tracing.of:
            unfound = unfound * (1 - found[starter])
        # By the infectors' group, those of their infections after which they are still unfound so many cells later.
        still_unfound = fftconvolve(unfound, traceable[:, ::-1], mode="valid", axes=1)
        since = np.clip(ages - tracing.delay, 0, tracing.window) / width
        named = [by_lag[0] - np.interp(since, np.arange(len(by_lag)), by_lag) for by_lag in still_unfound]
        matrix = self.uncontrolled.matrix[0]
        everyone = matrix @ (weights * _mean_factor(ways, found, cells)).sum(axis=1)
        return tracing.share[0, :, None] * (matrix @ named) * reciprocal(everyone)[:, None]


def _mean_factor(ways: dict[str, Way], found: dict[str, Array], cells: int) -> Array:
    """Return M (group, cell), over so many cells, given the shares (group, cell) whom some ways have `found`."""
    mean_factor = np.ones((1, cells))
    for name, shares in found.items():
        mean_factor = mean_factor * (1 - (1 - ways[name].factor[0, :, None]) * shares[:, :cells])
    return mean_factor
