"""Choose the members that a pilot solves: a few ordinary ones, and those whose errors are likely to be the worst."""

import numpy as np

from ensemble.model.accuracy.crossings import Crossings
from ensemble.study.draws.designs import Sampler
from ensemble.study.draws.parameters import Values
from ensemble.study.spec import Spec

_MOST_SEARCHED = 4096  # members times regions, among which the extremes are sought
_FEWEST_SEARCHED = 256  # members, however many regions they have
_MOST_SOLVED = 2400  # members times regions, roughly
_ORDINARY = 7  # the design's first members, which with the medians make eight


def extremes(spec: Spec, draws: Values) -> list[int]:
    """Return the members with a parameter's lowest or highest value. With many regions, it returns only a few."""
    members = []
    for values in draws.values():
        by_member = values.reshape(len(values), -1)
        members.append(int(by_member.min(axis=1).argmin()))
        members.append(int(by_member.max(axis=1).argmax()))
    most = max(_MOST_SOLVED // (len(spec.regions) or 1), 2)
    return list(dict.fromkeys(members))[:most]


def pilot_draws(spec: Spec, sampler: Sampler) -> tuple[Values, int]:
    """Return the draws of the pilot's members, and how many they are.

    They are the medians, the first members, each parameter's lowest and highest, and those whose switches fall worst.
    """
    if not sampler.uncertain:
        return {}, 1
    regions = len(spec.regions) or 1
    searched = sampler.size
    if sampler.design.method != "table":
        searched = min(searched, max(_MOST_SEARCHED // regions, _FEWEST_SEARCHED))
    draws = sampler.of_design(np.arange(searched))
    ordinary = min(sampler.size, _ORDINARY, max(_MOST_SOLVED // regions, 1))
    chosen = {*extremes(spec, draws), *range(ordinary)}
    for scenario in spec.representatives:
        chosen |= Crossings.of(spec, scenario, sampler.complete(draws, scenario)).worst_members()
    members = sorted(chosen)
    with_medians = {name: np.concatenate([sampler.medians[name], values[members]]) for name, values in draws.items()}
    return with_medians, 1 + len(members)
