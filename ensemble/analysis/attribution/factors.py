"""The factors of an analysis: each is one uncertain parameter with all its numbers, or a group of parameters."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from ensemble.analysis.selection import Names, scoped, study_of
from ensemble.analysis.slabs import Array, Positions, member_values, members_at
from ensemble.errors import InputError, unknown
from ensemble.study.draws.designs import Sampler

Grouping = Mapping[str, Sequence[str] | str] | None

_MOST_DRAWS, _FEWEST_DRAWS = 2**18, 2**14  # that are used. With the most, a share's Monte Carlo error is under 0.002.
_MOST_VALUES = 2**25  # draws times numbers
FEWEST_FOR_REGRESSION = 50  # draws
INDEPENDENT_DESIGNS = '"sobol", "lhs", "random", "grid" or "table"'


@dataclass(frozen=True)
class Factor:
    """One uncertain parameter, or a group of them. Its numbers are the scalars in it, such as a walk's knots."""

    name: str
    labels: list[str]  # of those of its numbers that vary
    values: Array  # (number, draw)


def check_uncertain(sampler: Sampler) -> None:
    if not sampler.uncertain:
        raise InputError("nothing in this study is uncertain; give some parameters a prior")


def check_independent(sampler: Sampler, what: str) -> None:
    """Refuse a design whose members are no sample of independent draws. `what` names the analysis that needs one."""
    check_uncertain(sampler)
    if sampler.block > 1:
        cure = f"run the study with design.method = {INDEPENDENT_DESIGNS}"
        raise InputError(f"{sampler.design.method} sampling cannot give {what}; {cure}")


def grouped(sampler: Sampler, grouping: Grouping) -> dict[str, list[str]]:
    """Return the uncertain parameters in each factor: a group of the user's `grouping`, or else one by itself."""
    group_of: dict[str, str] = {}
    for group, listed_names in (grouping or {}).items():
        names = [listed_names] if isinstance(listed_names, str) else listed_names
        if not len(names):
            raise InputError(f"factors: {group} is empty; list its parameters")
        if group in sampler.uncertain and group not in names:
            raise InputError(f"factors: {group} is the name of another parameter; choose another")
        for name in names:
            if name not in sampler.uncertain:
                raise InputError(f"factors: {unknown('uncertain parameter', name, sampler.uncertain)}")
            if group_of.setdefault(name, group) != group:
                raise InputError(f"factors: {name} is in both {group_of[name]} and {group}; keep it in one")
    factors: dict[str, list[str]] = {}
    for name in sampler.uncertain:
        factors.setdefault(group_of.get(name, name), []).append(name)
    return factors


def with_causal_regions(results: xr.Dataset, region: Names) -> xr.Dataset:
    """Return the results of the regions whose parameters can affect `region`: all if they are joined, or just those."""
    results = scoped(results, None, by_region=False)
    return results if study_of(results).spec.joins_regions else scoped(results, region, by_region=False)


def affordable(results: xr.Dataset, draws: int, outputs: int = 1) -> Positions:
    """Return which of so many draws to regress on, in order: all, or a random choice if more would only cost memory."""
    numbers = results["parameters"].size // (results.sizes.get("scenario", 1) * results.sizes["member"])
    most = int(np.clip(_MOST_VALUES // max(numbers, outputs), _FEWEST_DRAWS, _MOST_DRAWS))
    return np.arange(draws) if draws <= most else np.sort(np.random.default_rng(0).choice(draws, most, replace=False))


def _numbers_of(results: xr.Dataset, scenario: str, positions: Positions) -> dict[str, dict[str, Array]]:
    """Return the values (draw), in the members at `positions`, of each scalar that varies, by parameter and label."""
    sampler = study_of(results).sampler
    labels = [label for label in results["parameter"].values if label.partition("[")[0] in sampler.uncertain]
    table = results["parameters"].sel(scenario=scenario, parameter=labels)
    regions = table["region"].values.tolist() if "region" in table.dims else [""]
    in_order = member_values(table, members_at(results, positions))
    values = in_order[np.searchsorted(np.sort(positions), positions)].reshape(len(positions), len(labels), len(regions))
    numbers: dict[str, dict[str, Array]] = {}
    for number, label in enumerate(labels):
        name, bracket, part = label.partition("[")
        is_regional = name in sampler.regional
        for place, region in enumerate(regions if is_regional else regions[:1]):
            if np.ptp(values[:, number, place]) > 0:
                full_label = f"{name}[{region}]{bracket}{part}" if is_regional else label
                numbers.setdefault(name, {})[full_label] = values[:, number, place]
    return numbers


def factors_of(results: xr.Dataset, scenarios: Sequence[str], positions: Positions, grouping: Grouping) -> list[Factor]:
    """Return the factors in the members at `positions`, each parameter from the first scenario that leaves it free."""
    study = study_of(results)
    numbers = _numbers_of(results, scenarios[0], positions)
    fixed = set(study.spec.scenario(scenarios[0]).parameters) & set(study.sampler.uncertain)
    for scenario in scenarios[1:]:
        if freed := fixed - set(study.spec.scenario(scenario).parameters):
            numbers |= {
                name: draws for name, draws in _numbers_of(results, scenario, positions).items() if name in freed
            }
            fixed -= freed
    factors = []
    for factor, parameters in grouped(study.sampler, grouping).items():
        columns = {label: draws for name in parameters for label, draws in numbers.get(name, {}).items()}
        factors.append(Factor(factor, list(columns), np.array(list(columns.values())).reshape(-1, len(positions))))
    return factors
