"""Local workers for a fit. Much of a fit's time is spent in Python, so beyond the first each moves into a process.

A worker does its jobs on its thread until its process has started, so a short fit waits for none. The pools of
`multiprocessing` cannot do that, and would import the user's script again or fork a process that has threads.
"""

import os
import pickle
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from threadpoolctl import threadpool_limits

from ensemble.fitting import jobs
from ensemble.fitting.parts import Part
from ensemble.process import configure

_PATIENCE = 0.5  # seconds, after which a fit is long enough for a process to be worth starting
_START = "import sys; sys.path[:] = sys.argv[1:]; from ensemble.fitting.processes import serve; serve()"


def serve() -> None:
    """Do the jobs that arrive on standard input, until that ends with the process that started this one."""
    configure()
    replies = os.fdopen(os.dup(sys.stdout.fileno()), "wb")
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())  # so that nothing that is printed mixes with the replies
    reply = None  # which says that the process is ready
    with threadpool_limits(1):
        while True:
            pickle.dump(reply, replies)
            replies.flush()
            job, study, arguments = pickle.load(sys.stdin.buffer)
            reply = jobs.call(job, jobs.sites_of(study), arguments)


def _copied(value: Any) -> Any:
    """Return a value as another process would receive it, since an array's layout can change how sums are rounded."""
    return pickle.loads(pickle.dumps(value))


class Worker:
    """Does one job at a time. If its process fails, it does the job itself, which raises any real error."""

    def __init__(self, may_start_process: bool) -> None:
        self._start_at = time.monotonic() + _PATIENCE if may_start_process else None
        self._process: subprocess.Popen[bytes] | None = None
        self._is_ready = threading.Event()

    def do(self, job: Callable[..., Any], part: Part, arguments: tuple[Any, ...]) -> Any:
        if self._start_at is not None and time.monotonic() > self._start_at:
            self._start_at = None
            with suppress(OSError):
                self._start()
        if self._is_ready.is_set():
            try:
                return self._ask((job, part.study.json, arguments))
            except (OSError, EOFError, pickle.UnpicklingError):
                if not self._is_ready.is_set():  # it was stopped
                    raise
                self.stop()
        return _copied(jobs.call(job, part.sites, _copied(arguments)))

    def _start(self) -> None:
        command = [sys.executable, "-c", _START, *map(str, sys.path)]
        pipe = subprocess.PIPE
        # In a session of its own, so that Ctrl-C reaches only the fit, which then stops it.
        self._process = subprocess.Popen(
            command, stdin=pipe, stdout=pipe, stderr=subprocess.DEVNULL, start_new_session=True
        )
        threading.Thread(target=self._await_start, daemon=True).start()

    def _await_start(self) -> None:
        assert self._process and self._process.stdout
        with suppress(OSError, EOFError, ValueError, pickle.UnpicklingError):
            pickle.load(self._process.stdout)
            self._is_ready.set()

    def _ask(self, request: tuple[Any, ...]) -> Any:
        assert self._process and self._process.stdin and self._process.stdout
        pickle.dump(request, self._process.stdin)
        self._process.stdin.flush()
        return pickle.load(self._process.stdout)

    def stop(self) -> None:
        self._start_at = None
        self._is_ready.clear()
        if self._process:
            self._process.kill()
            with suppress(OSError), self._process:  # which closes its pipes, and waits for it
                pass
