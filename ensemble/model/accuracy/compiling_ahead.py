"""On a first run, compile the float32 kernels in another process while the pilot compiles those of float64.

The two share nothing but the cache of kernels. If the other process fails, the pilot compiles them itself.
"""

import pickle
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial

from ensemble.model.accuracy.step_size import allows_short_cuts
from ensemble.model.accuracy.trial import Trial
from ensemble.model.solving.threads import cores
from ensemble.study.draws.parameters import Values
from ensemble.study.spec import Spec
from kernels.vectors import cache

_LONGEST_WAIT = 60  # seconds
_PROGRAM = """
import pickle, sys
sys.path[:] = pickle.load(sys.stdin.buffer)
from ensemble.process import configure
configure()
pickle.load(sys.stdin.buffer)()
"""


@contextmanager
def compiling_ahead(
    trial: Trial, solve: Callable[[Spec, dict[str, Values], int], None]
) -> Iterator[Callable[[], None]]:
    """Have another process `solve` a trial if any kernel is compiled in this context. Yield a function that waits."""
    started: list[subprocess.Popen[bytes]] = []

    def start() -> None:
        if started or trial.size < 2 or cores() < 2 or not allows_short_cuts(trial.spec):
            return
        with suppress(OSError), tempfile.TemporaryFile() as request:
            pickle.dump(sys.path, request)
            pickle.dump(partial(solve, trial.spec, trial.values, trial.size), request)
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
