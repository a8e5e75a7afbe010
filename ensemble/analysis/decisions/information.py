"""`value_of_information`: what it would be worth to know a parameter before choosing, by Strong et al.'s regression."""

import numpy as np
import pandas as pd
import xarray as xr

from ensemble.analysis.answers import answer
from ensemble.analysis.attribution import factors as attribution
from ensemble.analysis.attribution.factors import FEWEST_FOR_REGRESSION, Factor, Grouping
from ensemble.analysis.attribution.shares import T_975, Sums, dealt, jackknife_error
from ensemble.analysis.attribution.terms import DRAWS_PER_TERM, VALUE, Basis, Search, Term, targets_of
from ensemble.analysis.attribution.variables import Variables
from ensemble.analysis.decisions.choice import Costs
from ensemble.analysis.selection import Names, scoped, study_of
from ensemble.analysis.slabs import Array
from ensemble.errors import InputError

ALL = "(all)"  # in place of a parameter's name
_MOST_TERMS = 40


def _fall_in_cost(basis: Basis, terms: list[Term], extra_costs: Array) -> tuple[float, float]:
    """Return the fall in expected cost, and its standard error, if each draw's scenario is chosen by a regression.

    It regresses `extra_costs` (scenario, draw), each cost less that of the best scenario on average, on the `terms`.
    """
    rows = dealt(extra_costs.shape[1])
    parts = [Sums.over(basis, terms, extra_costs, part) for part in rows]
    whole = sum(parts[1:], parts[0])
    columns = [basis.columns(terms, part) for part in rows]

    def fall(sums: Sums, left_out: int | None) -> float:
        slopes = sums.slopes().T.astype(np.float32)
        cheapest = [(slopes @ of_part).min(axis=0) for part, of_part in enumerate(columns) if part != left_out]
        return float(sums.products[0].min() / sums.gram[0, 0] - np.concatenate(cheapest).mean(dtype=float))

    without_each = [fall(whole - sums, part) for part, sums in enumerate(parts)]
    return fall(whole, None), float(jackknife_error(without_each))


def _value_of(factor: Factor, extra_costs: Array, targets: Array) -> list[float]:
    """Return the value of knowing one factor before choosing, and the ends of its 95% interval.

    `extra_costs` (scenario, draw) is each cost less that of the scenario that is best on average. The regression's
    terms are chosen to explain `targets` (target, draw), which are the principal components of those.
    """
    if not factor.labels or not len(targets):
        return [0.0, 0.0, 0.0]
    variables = Variables([factor]).for_targets(targets)
    draws = extra_costs.shape[1]
    search = Search(variables, targets, np.random.default_rng(0).permutation(draws))
    terms = search.terms_of([0], min(_MOST_TERMS, draws // DRAWS_PER_TERM))
    if terms:
        value, error = _fall_in_cost(search.basis, terms, extra_costs)
        return [value, value - T_975 * error, value + T_975 * error]
    # No effect is seen. How large a straight one could still be gives the interval.
    value, error = _fall_in_cost(search.basis, [((len(variables) - 1, VALUE),)], extra_costs)
    return [0.0, 0.0, value + T_975 * error]


@answer
def value_of_information(
    results: xr.Dataset, cost: str, *, factors: Grouping = None, region: Names = None, allow_incomplete: bool = False
) -> pd.DataFrame:
    """Say how far the expected cost would fall if a parameter were known before a scenario is chosen.

    Parameters
    ----------
    factors
        Parameters that would be learnt together, like `{"severity": ["a", "b"]}`.

    Returns
    -------
    pandas.DataFrame
        A row for each `parameter`, with its `value` (the EVPPI) and a 95% interval from `low` to `high`. The row
        `(all)` is the value of knowing every parameter (the EVPI).

    Examples
    --------
    >>> runs = ensemble.run(study.update({"design.members": 64, "output.cube": False}))
    >>> table = ensemble.value_of_information(runs, "deaths_total")
    >>> table.set_index("parameter").loc["(all)", "value"].item()  # a lockdown is best whatever they are
    0.0
    """
    causes = attribution.with_causal_regions(results, region)
    results = scoped(results, region, by_region=False)
    attribution.check_independent(study_of(results).sampler, "the value of information")
    costs = Costs.of(results, cost, allow_incomplete)
    if len(costs.positions) < FEWEST_FOR_REGRESSION:
        raise InputError(f"{len(costs.positions)} draws are solved, and this needs {FEWEST_FOR_REGRESSION}; run more")
    best = int(costs.values.mean(axis=1).argmin())
    regrets = costs.regrets[best]
    margin = 1.96 * regrets.std(ddof=1) / np.sqrt(len(regrets))
    of_all = regrets.mean() + margin * np.array([0, -1, 1])

    used = attribution.affordable(results, len(regrets), len(costs.values))
    can_win = (costs.values < costs.values[best]).any(axis=1)  # no knowledge would lead to the others
    can_win[best] = True
    extra_costs = costs.values[can_win][:, used] - costs.values[best, used]
    differing = extra_costs[np.ptp(extra_costs, axis=1) > 0]
    targets = targets_of(differing) if len(differing) else differing
    learnable = attribution.factors_of(causes, results["scenario"].values.tolist(), costs.positions[used], factors)
    values = np.clip([_value_of(factor, extra_costs, targets) for factor in learnable], 0, of_all[[0, 0, 2]])
    table = pd.DataFrame(np.maximum([*values, of_all], 0), columns=["value", "low", "high"])
    table.insert(0, "parameter", [*(factor.name for factor in learnable), ALL])
    return table
