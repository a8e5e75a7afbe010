"""Hand tasks to dask: to local threads, or to the workers of a scheduler."""

import queue
import threading
import time
from concurrent.futures import CancelledError, ThreadPoolExecutor
from functools import partial
from typing import Any

from ensemble.errors import RunError
from ensemble.execution.task import run_remotely, run_task
from ensemble.store.layout import Task, versions
from ensemble.store.store import Store

WAIT = 3600.0  # seconds without any worker before a run gives up
_SILENCE = 30  # seconds without an answer before a scheduler counts as lost


class Watcher:
    """Hears how a run goes. This one says nothing."""

    def planned(self, runs: int, done: int, size: int) -> None: ...
    def finished(self, runs: int) -> None: ...
    def waiting(self, seconds_left: float | None) -> None: ...


def on_threads(store: Store, tasks: list[Task], workers: int | None, watcher: Watcher) -> None:
    from dask.system import CPU_COUNT
    from dask.threaded import get

    stop = threading.Event()

    def between() -> None:
        if stop.is_set():
            raise CancelledError

    def work(task: Task) -> None:
        run_task(store, task, between)
        watcher.finished(task.stop - task.start)

    graph = {("batch", i): (partial(work, task),) for i, task in enumerate(reversed(tasks))}
    with ThreadPoolExecutor(workers or CPU_COUNT) as pool:
        try:
            get(graph, list(graph), pool=pool)
        finally:
            stop.set()


def on_client(store: Store, tasks: list[Task], client: Any, watcher: Watcher, wait: float) -> None:
    arguments = {"address": store.place.address, "identity": store.layout.identity, "expected": versions()}
    futures = client.map(run_remotely, [tuple(task) for task in tasks], pure=False, **arguments)
    left, ended = dict(zip(futures, tasks, strict=True)), queue.SimpleQueue[Any]()
    del futures  # a finished future is released, so that its worker may die without it being run again
    for future in left:
        future.add_done_callback(ended.put)
    last_worker = time.monotonic()
    try:
        while left:
            try:
                future = ended.get(timeout=1)
            except queue.Empty:
                if not _has_workers(client):
                    if (seconds_left := wait - (time.monotonic() - last_worker)) < 0:
                        raise RunError(
                            f"no worker came within {wait:g} seconds; check the queue, and the jobs' logs"
                        ) from None
                    watcher.waiting(seconds_left)
                    continue
            else:
                _raise_if_failed(future)
                task = left.pop(future)
                future.release()
                watcher.finished(task.stop - task.start)
            last_worker = time.monotonic()
            watcher.waiting(None)
    finally:
        for future in left:  # which has the scheduler forget the tasks that have not started
            future.release()


def _has_workers(client: Any) -> bool:
    try:
        if client.status == "running":
            return bool(client.sync(client.scheduler.ncores, callback_timeout=_SILENCE))
    except (OSError, AttributeError, RuntimeError, CancelledError):
        pass
    raise RunError("lost the connection to the scheduler")


def _raise_if_failed(future: Any) -> None:
    from distributed import KilledWorker

    if future.status == "cancelled":
        raise RunError("lost the connection to the scheduler, or it cancelled the run")
    error = future.exception() if future.status == "error" else None
    if isinstance(error, KilledWorker):
        raise RunError("workers keep dying on one batch; give them more memory or a longer wall time")
    if isinstance(error, ImportError):
        raise RunError(f"a worker cannot load tsi-ensemble ({error}); install the same version on every worker")
    if error is not None:
        raise error
