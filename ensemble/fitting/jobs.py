"""What a worker does in a fit: one job of a stage, or some seconds of the whole fit of one region."""

import time
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np

from ensemble.execution.task import check_versions
from ensemble.fitting.approximation.search import climb
from ensemble.fitting.forecasts import forecast
from ensemble.fitting.likelihood.sites import Sites
from ensemble.fitting.likelihood.target import Target
from ensemble.fitting.sampling import beginning, judging, moves, scouts, stages
from ensemble.fitting.sampling.state import State, in_turn
from ensemble.fitting.saving import from_bytes, to_bytes
from ensemble.study.definition import from_json

_SECONDS = 4  # after which a region's fit reports back, to be saved


def call(job: Callable[..., Any], sites: Sites, arguments: tuple[Any, ...]) -> Any:
    with np.errstate(all="ignore"):  # far-flung proposals overflow, and are then rejected
        return job(sites, *arguments)


def advance_alone(sites: Sites, state: State) -> State:
    """Take a few seconds of stages, with all their jobs on this thread."""
    until = time.monotonic() + _SECONDS
    while not stages.is_over(sites, state) and time.monotonic() < until:
        state = stages.advance(sites, state, in_turn(sites))
    return state


_ALL = (advance_alone, forecast, beginning.search, beginning.with_bend, climb, judging.solve, moves.scan, scouts.scout)
_BY_NAME: dict[str, Callable[..., Any]] = {job.__name__: job for job in _ALL}  # type: ignore[attr-defined,misc]


@lru_cache(maxsize=64)
def sites_of(study: str) -> Sites:
    return Sites(Target(from_json(study)))


def work_remotely(item: tuple[str, str, bytes], expected: dict[str, str]) -> bytes:
    """Do a job that a scheduler was sent, as its name, a study in JSON and its arguments."""
    check_versions(expected)
    name, study, arguments = item
    return to_bytes(call(_BY_NAME[name], sites_of(study), from_bytes(arguments)))
