"""On a first run, compile the float32 kernels in another process while the pilot compiles those of float64.

The two share nothing but the cache of kernels. If the other process fails, the pilot compiles them itself.
"""

import pickle
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace

from ensemble.model.accuracy.short_cuts import allows_short_cuts
from ensemble.model.accuracy.trial import Trial
from ensemble.model.solving.results import Results
from ensemble.model.solving.simulate import simulate_into
from ensemble.model.solving.threads import cores
from ensemble.study import catalogue
from ensemble.study.draws.designs import select
from kernels.vectors import cache

_LONGEST_WAIT = 60  # seconds
_PROGRAM = (
    "import pickle, sys; sys.path[:] = pickle.load(sys.stdin.buffer); from "
    + __name__
    + " import solve_one; solve_one()"
)


@contextmanager
def compiling_ahead(trial: Trial) -> Iterator[Callable[[], None]]:
    """Start the other process if any kernel has to be compiled in this context. Yield a function that waits for it."""
    started: list[subprocess.Popen[bytes]] = []

    def start() -> None:
        if started or trial.size < 2 or cores() < 2 or not allows_short_cuts(trial.spec):
            return
        with suppress(OSError), tempfile.TemporaryFile() as request:
            pickle.dump(sys.path, request)
            pickle.dump((trial.spec, trial.values, trial.size), request)
            request.seek(0)
            quiet = subprocess.DEVNULL
            command = [sys.executable, "-P", "-c", _PROGRAM]
            started.append(subprocess.Popen(command, stdin=request, stdout=quiet, stderr=quiet))

    def wait() -> None:
        for process in started:
            with suppress(subprocess.TimeoutExpired):
                process.wait(_LONGEST_WAIT)

    token = cache.ON_MISS.set(start)
    try:
        yield wait
    finally:
        cache.ON_MISS.reset(token)
        for process in started:
            process.kill()
            process.wait()


def solve_one() -> None:
    """Solve one member in float32, of each scenario of the trial that is on standard input."""
    from ensemble.model.accuracy.pilot import first_plan
    from ensemble.process import configure

    configure()
    trial = Trial(*pickle.load(sys.stdin.buffer))
    grid = trial.grid(replace(first_plan(trial)[0], precision="float32", settle=1e-5))
    for scenario, values in trial.values.items():
        results = Results(grid, 1, catalogue.kept_series(trial.spec), int(bool(trial.spec.output.cube)), "float32")
        simulate_into(results, range(1), grid, scenario, select(values, slice(1)))
