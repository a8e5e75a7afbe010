"""What a worker does in a fit: a stage of some chains, or some seconds of one region's whole fit."""

import time
from functools import lru_cache, partial
from typing import Any

from ensemble.execution.task import check_versions
from ensemble.fitting import stages
from ensemble.fitting.chains import Chain
from ensemble.fitting.saving import from_bytes, to_bytes
from ensemble.fitting.stages import Order, State
from ensemble.fitting.target import Target, settings_of
from ensemble.study.definition import from_json

_SECONDS = 4


def _alone(target: Target, order: Order, chains: list[Chain]) -> list[Chain]:
    return stages.carry_out(target, order, list(range(settings_of(target.spec).chains)), chains)


def work(target: Target, job: Any) -> Any:
    """A job is a state, or an order with the numbers of some chains and those chains."""
    if not isinstance(job, State):
        return stages.carry_out(target, *job)
    until = time.monotonic() + _SECONDS
    while not stages.is_over(target, job) and time.monotonic() < until:
        job = stages.advance(target, job, partial(_alone, target))
    return job


@lru_cache(maxsize=64)
def _target(study: str) -> Target:
    return Target(from_json(study))


def work_remotely(item: tuple[str, bytes], expected: dict[str, str]) -> bytes:
    """The function that a scheduler is sent: for a study as JSON, and a job."""
    check_versions(expected)
    return to_bytes(work(_target(item[0]), from_bytes(item[1])))
