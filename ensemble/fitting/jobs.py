"""What a worker does in a fit: one job of a stage, or some seconds of the whole fit of one region."""

from functools import lru_cache
from typing import Any

import numpy as np

from ensemble.execution.task import check_versions
from ensemble.fitting.approximation.search import climb
from ensemble.fitting.forecasts import forecast
from ensemble.fitting.likelihood.sites import Sites
from ensemble.fitting.likelihood.target import Target
from ensemble.fitting.sampling import beginning, judging, scans, scouts, stages
from ensemble.fitting.sampling.state import Job
from ensemble.fitting.saving import from_bytes, to_bytes
from ensemble.study.definition import from_json


def call(job: Job, sites: Sites, arguments: tuple[Any, ...]) -> Any:
    with np.errstate(all="ignore"):  # far-flung proposals overflow, and are then rejected
        return job(sites, *arguments)


_ALL: list[Job] = [stages.advance_alone, forecast, beginning.search, beginning.with_bend, climb]
_ALL += [judging.solve, scans.scan, scouts.scout]
_BY_NAME = {job.__name__: job for job in _ALL}


@lru_cache(maxsize=64)
def sites_of(study: str) -> Sites:
    """Return the sites of a study that is given as JSON. A worker keeps them from one job to the next."""
    return Sites(Target(from_json(study)))


def work_remotely(item: tuple[str, str, bytes], expected: dict[str, str]) -> bytes:
    """Do a job that comes as its name, a study in JSON and its arguments. `expected` has the driver's versions."""
    check_versions(expected)
    name, study, arguments = item
    return to_bytes(call(_BY_NAME[name], sites_of(study), from_bytes(arguments)))
