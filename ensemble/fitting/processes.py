"""Local workers for a fit. Much of a fit's time is spent in Python, so beyond the first each moves into a process.

A worker does its jobs on its thread until its process has started, so a short fit waits for none. The processes are
loky's, which neither import the user's script again nor fork a process that has threads.
"""

import os
import pickle
import signal
import threading
import time
from collections.abc import Iterator
from concurrent.futures import BrokenExecutor, Future
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import loky
import psutil
from threadpoolctl import threadpool_limits

from ensemble.fitting import jobs
from ensemble.fitting.parts import Part
from ensemble.fitting.sampling.state import Job
from ensemble.process import ONE_THREAD, configure

_PATIENCE = 0.5  # seconds, after which a fit is long enough for a process to be worth starting


def _set_up_process(parent: int) -> None:
    """Prepare a worker's process, and have it end with the process that started it, however that ends."""

    def follow_parent() -> None:
        with suppress(psutil.NoSuchProcess):
            process = psutil.Process(parent)
            while process.status() != psutil.STATUS_ZOMBIE:
                time.sleep(_PATIENCE)
        os._exit(1)

    configure()
    threadpool_limits(1)
    threading.Thread(target=follow_parent, daemon=True).start()


@contextmanager
def _deaf_to_ctrl_c() -> Iterator[None]:
    """Block Ctrl-C on this thread. A process that is started meanwhile ignores it too, and is stopped by the fit."""
    with ExitStack() as stack:
        if hasattr(signal, "pthread_sigmask"):
            before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
            stack.callback(signal.pthread_sigmask, signal.SIG_SETMASK, before)
        yield


def _do_in_process(job: Job, study_json: str, arguments: tuple[Any, ...]) -> Any:
    return jobs.call(job, jobs.sites_of(study_json), arguments)


def _copied(value: Any) -> Any:
    """Return a value as another process would receive it, since an array's layout can change how sums are rounded."""
    return pickle.loads(pickle.dumps(value))


class Worker:
    """A local worker, which does one job at a time. If its process fails, it does the job on the caller's thread."""

    def __init__(self, may_start_process: bool) -> None:
        self._start_at = time.monotonic() + _PATIENCE if may_start_process else None
        self._executor: Any = None
        self._started: Future[int] = Future()  # which gives the process's id

    def do(self, job: Job, part: Part, arguments: tuple[Any, ...]) -> Any:
        """Return what a job gives for the sites of a fit's part."""
        if self._start_at is not None and time.monotonic() > self._start_at:
            self._start_at = None
            with suppress(OSError, NotImplementedError):  # as where there are no semaphores
                self._start()
        if (executor := self._executor) and self._started.done():
            try:
                return executor.submit(_do_in_process, job, part.study.json, arguments).result()
            except BrokenExecutor:
                self.stop()
        return _copied(jobs.call(job, part.sites, _copied(arguments)))

    def _start(self) -> None:
        self._executor = loky.ProcessPoolExecutor(
            1, initializer=_set_up_process, initargs=(os.getpid(),), env=ONE_THREAD
        )
        with _deaf_to_ctrl_c():
            self._started = self._executor.submit(os.getpid)

    def stop(self) -> None:
        """End the worker's process at once, whatever it is doing."""
        executor, self._executor, self._start_at = self._executor, None, None
        if executor:
            executor.shutdown(kill_workers=True)
