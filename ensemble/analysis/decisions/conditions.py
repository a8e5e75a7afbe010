"""`conditions`: the box of parameters in which a metric passes a level, by Friedman and Fisher's PRIM.

Here `values` is (number, draw), and `happens` (draw) is the share of each draw's replicates that pass the level.
"""

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

from ensemble.analysis.answers import answer
from ensemble.analysis.attribution import factors as attribution
from ensemble.analysis.attribution.factors import FEWEST_FOR_REGRESSION
from ensemble.analysis.metrics import metric_arrays, warn_of_undefined
from ensemble.analysis.selection import Names, draws_of, scoped, solved, study_of, with_swept_columns
from ensemble.analysis.slabs import Array, Mask, slabs
from ensemble.errors import InputError

Box = dict[int, tuple[float, float]]  # the limits of some numbers, by their positions

NO_LIMIT = "(none)"  # in place of a parameter's name
_PEEL = 0.05  # the share of a box that one step takes off
_SMALLEST = 8  # draws in a box
_TESTED = 1 / 3  # the share of the draws that do not choose the box
_LUCK = 1e-3  # over the number of parameters: the greatest chance that a limit which is kept is luck. Many are tried.
_LEAST_GAIN = 0.02  # the share of a box's worth that each of its limits must bring
_MOST_PEELED = 2**14  # draws
_PASSES = 3


def _inside(values: Array, box: Box) -> Mask:
    """Return which draws of the parameters' values (number, draw) lie within all the limits of a box."""
    inside = np.ones(values.shape[1], bool)
    for number, (low, high) in box.items():
        inside &= (values[number] >= low) & (values[number] <= high)
    return inside


def _peeled(values: Array, happens: Array) -> list[Box]:
    """Return ever smaller boxes. Each is the last less the slice in which the event is rarest, for its size.

    `values` is the parameters' (number, draw), and `happens` (draw) is the share of replicates that have the event.
    """
    boxes: list[Box] = [{}]
    while len(happens) > _SMALLEST and np.ptp(happens) > 0:
        count = max(int(_PEEL * len(happens)), 1)
        ordered = np.partition(values, (count - 1, len(happens) - count), axis=1)
        low_ends, high_ends = ordered[:, count - 1, None], ordered[:, -count, None]
        kept = np.concatenate([values > low_ends, values < high_ends])
        sizes, hits = kept.sum(axis=1), kept @ happens
        rises = (hits / np.maximum(sizes, 1) - happens.mean()) * sizes / (len(happens) - sizes)
        best = int(np.where(sizes >= _SMALLEST, rises, -np.inf).argmax())
        if sizes[best] < _SMALLEST:
            break
        is_upper, number = divmod(best, len(values))
        values, happens = values[:, kept[best]], happens[kept[best]]
        low, high = boxes[-1].get(number, (-np.inf, np.inf))
        boxes.append(boxes[-1] | {number: (low, values[number].max()) if is_upper else (values[number].min(), high)})
    return boxes


def _best_limits(values: Array, worth: Array, least_gain: float) -> tuple[float, float]:
    """Return the range of `values` (draw) with the most `worth` (draw). An end gaining `least_gain` or less is open."""
    distinct, position = np.unique(values, return_inverse=True)
    running = np.r_[0, np.cumsum(np.bincount(position, worth))]
    stop = int((running - np.minimum.accumulate(running))[1:].argmax()) + 1
    first = int(running[:stop].argmin())
    low = distinct[first] if -running[first] > least_gain else -np.inf
    high = distinct[stop - 1] if running[stop] - running[-1] > least_gain else np.inf
    return low, high


def _chance_by_luck(values: Array, happens: Array, limits: tuple[float, float]) -> float:
    """Return Fisher's p for an event, which `happens` (draw), being so rare where `values` (draw) are off limits."""
    outside = (values < limits[0]) | (values > limits[1])
    seen_outside, seen = np.ceil(happens[outside].sum()), np.floor(happens.sum())  # rounded to make luck likelier
    return float(stats.hypergeom.cdf(seen_outside, len(happens), seen, outside.sum()))


def _box(values: Array, happens: Array) -> Box:
    """Return limits on the parameters' values (number, draw) within which an event mostly `happens` (draw).

    A draw with the event adds to a box's worth, and any other takes from it. A limit that may be luck is dropped.
    """
    some = slice(_MOST_PEELED)
    insides = [(box, happens[_inside(values, box)]) for box in _peeled(values[:, some], happens[some])]
    densest = max((hits.sum() + happens.mean()) / (len(hits) + 1) for _, hits in insides)
    level = (happens.mean() + densest) / 2  # the density below which a slice is not worth having
    box = max(insides, key=lambda pair: (pair[1] - level).sum())[0]
    worth = happens - level
    for _ in range(_PASSES):  # peeling overshoots, so set each limit again given the others
        for number in list(box):
            least_gain = _LEAST_GAIN * worth[_inside(values, box)].sum()
            box = {other: limits for other, limits in box.items() if other != number}
            inside = _inside(values, box)
            limits = _best_limits(values[number, inside], worth[inside], least_gain)
            if _chance_by_luck(values[number, inside], happens[inside], limits) < _LUCK / len(values):
                box[number] = limits
    return box


def _rows(labels: list[str], values: Array, happens: Array, is_tested: Mask) -> list[dict[str, object]]:
    """Return one scenario's rows of `conditions`: a box's limits on the `values` (number, draw), which have `labels`.

    `happens` (draw) is the share of replicates with the event. The `is_tested` draws score a box that the rest choose.
    """
    choosing = np.random.default_rng(0).permutation(np.flatnonzero(~is_tested))
    box = _box(values[:, choosing], happens[choosing]) if labels else {}
    inside, tested = _inside(values[:, is_tested], box), happens[is_tested]
    hits = tested[inside].sum()
    scores = {"coverage": hits / (tested.sum() or np.nan), "density": hits / (inside.sum() or np.nan)}
    rows = [
        {"parameter": labels[number], "low": max(low, values[number].min()), "high": min(high, values[number].max())}
        for number, (low, high) in sorted(box.items())
    ]
    return [row | scores for row in rows or [{"parameter": NO_LIMIT, "low": np.nan, "high": np.nan}]]


@answer
def conditions(
    results: xr.Dataset,
    metric: str,
    *,
    above: float | None = None,
    below: float | None = None,
    region: Names = None,
    allow_incomplete: bool = False,
) -> pd.DataFrame:
    """Find the ranges of a few parameters within which a metric mostly passes a level.

    Parameters
    ----------
    metric
        A metric, or an expression of metrics and parameters.
    above
        The level to be exceeded.
    below
        Or the level to stay under.

    Returns
    -------
    pandas.DataFrame
        A row for each `scenario` and each `parameter` that its box limits, from `low` to `high`. `coverage` is the
        share of the cases that lie in the box, and `density` the share of the box that are cases. Both are measured on
        members that did not choose it. The parameter is `(none)` where no limit tells the cases from the rest.

    Examples
    --------
    >>> runs = ensemble.run(study.update({"design.members": 256, "output.cube": False})).sel(scenario="baseline")
    >>> level = float(runs["summary"].sel(metric="infected_peak").median())
    >>> table = ensemble.conditions(runs, "infected_peak", above=level)
    >>> "r0" in table["parameter"].tolist()
    True
    """
    level = above if below is None else below
    if level is None or (above is not None and below is not None) or not np.isfinite(level):
        raise InputError("give one finite level, as either above or below")
    causes = attribution.with_causal_regions(results, region)
    results = scoped(results, region, by_region=False)
    attribution.check_independent(study_of(results).sampler, "conditions")
    usable = solved(results, allow_incomplete)
    (array,) = metric_arrays(results, [metric])
    draws = np.unique(draws_of(results), return_inverse=True)[1]
    random = np.random.default_rng(0).spawn(1)[0]  # the stream of a plain seed may be the one that drew the parameters
    is_tested = (random.random(draws.max() + 1) < _TESTED)[draws]
    rows = []
    for number, scenario in enumerate(results["scenario"].values):
        outputs = array.sel(scenario=scenario)
        keep = warn_of_undefined(outputs, usable.values[number])
        positions = np.flatnonzero(keep)
        values = np.concatenate([np.empty((0, 1)), *slabs(outputs, keep)])[:, 0]
        # A draw's replicates say no more of its parameters than one member does, so each draw counts once.
        _, firsts, draw_of, replicates = np.unique(
            draws[positions], return_index=True, return_inverse=True, return_counts=True
        )
        if len(firsts) < FEWEST_FOR_REGRESSION:
            cure = "run more, by design.members"
            raise InputError(
                f"{scenario} has {len(firsts)} draws to use, and this needs {FEWEST_FOR_REGRESSION}; {cure}"
            )
        happens = np.bincount(draw_of, values > level if below is None else values < level) / replicates
        used = attribution.affordable(results, len(firsts))
        factors = attribution.factors_of(causes, [scenario], positions[firsts[used]], None)
        labels = [label for factor in factors for label in factor.labels]
        numbers = np.concatenate([factor.values for factor in factors])
        of_scenario = _rows(labels, numbers, happens[used], is_tested[positions[firsts[used]]])
        rows += [{"scenario": scenario} | row for row in of_scenario]
    return with_swept_columns(pd.DataFrame(rows), results)
