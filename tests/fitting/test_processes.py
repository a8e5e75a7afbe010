"""A fit's local worker gives the same result from its thread and from its process, and outlives that process."""

import numpy as np
import psutil
import pytest
from support import gamma, simple, uniform, until

from ensemble.fitting import processes
from ensemble.fitting.parts import parts_of
from ensemble.fitting.sampling import judging
from ensemble.model.grid import Plan
from ensemble.study.study import definition_of

ARGUMENTS = Plan(1.0), np.linspace(-2, 2, 9).reshape(9, 1, 1)


@pytest.fixture
def part():
    seen = {"series": "infections", "period": 7, "data": {"x": [7, 14], "y": [400, 700]}}
    disease = {"r0": "r0", "generation_interval": gamma(5, 4)}
    study = simple(parameters={"r0": uniform(1, 2)}, disease=disease, observations={"seen": seen})
    return parts_of(definition_of(study))[0]


@pytest.fixture
def worker(monkeypatch):
    monkeypatch.setattr(processes, "_PATIENCE", 0)
    worker = processes.Worker(may_start_process=True)
    yield worker
    worker.stop()


def test_the_thread_then_the_process_and_the_thread_again_agree(worker, part, monkeypatch):
    on_thread = worker.do(judging.solve, part, ARGUMENTS).log_likelihood
    until(worker._started.done)
    with monkeypatch.context() as patch:
        patch.setattr(processes.jobs, "call", None)  # so that only the process can answer
        assert np.array_equal(worker.do(judging.solve, part, ARGUMENTS).log_likelihood, on_thread)
    psutil.Process(worker._started.result()).kill()
    assert np.array_equal(worker.do(judging.solve, part, ARGUMENTS).log_likelihood, on_thread)


def test_an_error_in_the_process_is_raised_here_and_leaves_no_process(worker, part):
    worker.do(judging.solve, part, ARGUMENTS)
    until(worker._started.done)
    with pytest.raises(TypeError, match="argument"):
        worker.do(judging.solve, part, ())
    worker.stop()
    assert not psutil.pid_exists(worker._started.result())
