"""Timing and reporting for the benchmarks."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

from ensemble.study import catalogue

ROOT = Path(__file__).parent.parent
BIN = Path(sys.executable).parent


class Usage(NamedTuple):
    seconds: float
    gigabytes: float
    output: str


def best(function, repeats=5):
    """The shortest of several calls, after one to warm up."""
    function()
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return min(times)


def process(*command, **environment):
    """The wall time, peak memory and standard output of a whole process."""
    with tempfile.TemporaryFile("w+") as output, tempfile.TemporaryFile("w+") as log:
        start = time.perf_counter()
        running = subprocess.Popen(list(map(str, command)), stdout=output, stderr=log, env=os.environ | environment)
        _, status, usage = os.wait4(running.pid, 0)
        seconds = time.perf_counter() - start
        output.seek(0), log.seek(0)
        if status:
            sys.exit(log.read())
        return Usage(seconds, usage.ru_maxrss * 1024 / 1e9, output.read())


def tsi(*arguments, **environment):
    return process(BIN / "tsi", *arguments, **environment)


def python(checkout, code, *arguments, **environment):
    return process(sys.executable, "-P", "-c", code, *arguments, PYTHONPATH=str(checkout), **environment)


def checkout_of(commit, folder):
    """Unpack a commit of this repository into a new folder, and return that."""
    folder.mkdir(parents=True)
    archive = subprocess.check_output(["git", "archive", commit], cwd=ROOT)
    subprocess.run(["tar", "x", "-C", folder], input=archive, check=True)
    return folder


def show(*cells):
    print(f"| {' | '.join(cells)} |", flush=True)


def seconds_per_member(sections, members, repeats=3):
    """On one core, from the draws to the series that the study keeps."""
    from ensemble import Study
    from ensemble.model.accuracy.pilot import pilot_of
    from ensemble.model.solving.schemes import grid_for
    from ensemble.model.solving.simulate import simulate
    from ensemble.process import configure
    from ensemble.study.study import definition_of

    configure()
    study = definition_of(Study(**sections))
    grid, scenario = grid_for(study.spec, pilot_of(study).plan), study.scenarios[-1]
    values, series = (
        study.sampler.complete(study.sampler.draws(0, members), scenario),
        catalogue.kept_series(study.spec),
    )
    return best(lambda: simulate(grid, scenario, values, members, series, "float32"), repeats) / members
