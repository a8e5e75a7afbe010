"""Hand tasks to local threads, or to the workers of a dask scheduler."""

import inspect
import queue
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import dataclass
from functools import cache
from typing import Any

from ensemble.errors import InputError, RunError
from ensemble.execution.task import run_remotely, solve_task
from ensemble.model.solving.threads import cores
from ensemble.store.layout import RunTask, versions
from ensemble.store.store import Store

WAIT = 3600.0  # seconds without any worker before a run gives up
_SILENCE = 30  # seconds without an answer before a scheduler counts as lost


class Watcher:
    """A listener to the progress of a run, a fit or an answer. This one shows nothing."""

    def planned(self, runs: int, done: int, size: int) -> None:
        """Hear how many runs there are, how many are done already, and how many bytes the rest will write."""

    def finished(self, runs: int) -> None:
        """Hear that so many more runs are done. Any thread may call this."""

    def announce(self, text: str) -> None:
        """Hear what work begins, where its length is not known."""

    def show_progress(self, text: str) -> None:
        """Hear how far that work has got."""

    def read(self, done: int, parts: int) -> None:
        """Hear that so many of the `parts` of one pass over a store are done."""

    def waiting(self, seconds_left: float | None) -> None:
        """Hear how much longer the run will wait for a worker, or None if it has one."""


@dataclass(frozen=True)
class Cluster:
    """A dask client, with `keep_up`, which is told often how many tasks are left so that it can find them workers."""

    client: Any
    keep_up: Callable[[int], None] = lambda _: None


Connect = Callable[[], AbstractContextManager[Cluster]]


def connection(client: Any, workers: int | None) -> Connect | None:
    """Check a user's `client` and `workers`. Return a function that opens the cluster, or None for local workers."""
    if workers is not None and (client is not None or workers < 1):
        raise InputError("workers must be 1 or more, and cannot go with a client, which has its own")
    if client is not None and not hasattr(client, "scheduler"):
        raise InputError("client must be a dask Client")
    return None if client is None else lambda: nullcontext(Cluster(client))


def on_threads(store: Store, tasks: list[RunTask], workers: int | None, watcher: Watcher) -> None:
    """Run tasks on local threads. The first failure or interrupt stops the others between batches."""
    stop = threading.Event()

    def between() -> None:
        if stop.is_set():
            raise CancelledError

    def commit(task: RunTask, finish: Callable[[], None]) -> None:
        finish()
        watcher.finished(task.size)

    def work(task: RunTask) -> None:
        commits.append(committers.submit(commit, task, solve_task(store, task, between)))
        while len(commits) > 2 * threads:  # so that a kill loses little, and a failed write stops the run
            with suppress(IndexError):
                commits.popleft().result()

    threads = workers or cores()
    commits: deque[Future[None]] = deque()
    # Other threads wait for the disk, while the workers go on to their next tasks.
    with ThreadPoolExecutor(2 * threads) as committers, ThreadPoolExecutor(threads) as pool:
        try:
            for _ in pool.map(work, tasks):
                pass
        finally:
            stop.set()
    for future in commits:
        future.result()


def _sent_by_value(module: str, name: str) -> Callable[..., Any]:
    """Wrap a function so that only workers import it. The scheduler unpickles it, and may lack this package."""

    def batch(*arguments: object, **options: object) -> object:
        return getattr(__import__(module, fromlist=[name]), name)(*arguments, **options)

    return batch


def on_client(store: Store, tasks: list[RunTask], cluster: Cluster, watcher: Watcher, wait: float) -> None:
    """Run tasks on a cluster's workers. Give up after `wait` seconds without any worker."""
    arguments = {"address": store.storage.address, "identity": store.layout.identity}
    for i, _ in results_of(run_remotely, list(map(tuple, tasks)), cluster, watcher, wait, fetch=False, **arguments):
        watcher.finished(tasks[i].size)


def results_of(
    function: Callable[..., Any],
    items: list[Any],
    cluster: Cluster,
    watcher: Watcher,
    wait: float,
    fetch: bool,
    **arguments: Any,
) -> Iterator[tuple[int, Any]]:
    """Call a function on each item on the workers. Yield each item's index once done, with its result if `fetch`.

    The function also gets `arguments`, and our versions as `expected`. Give up after `wait` seconds with no worker.
    """
    client = cluster.client
    sent = _sent_by_value(function.__module__, function.__name__)
    futures = client.map(sent, items, pure=False, expected=versions(), **arguments)
    left = {future: i for i, future in enumerate(futures)}
    ended: queue.SimpleQueue[Any] = queue.SimpleQueue()
    del futures  # a finished future is released, so that its worker may die without it being run again
    for future in left:
        future.add_done_callback(ended.put)
    last_worker = time.monotonic()
    try:
        while left:
            cluster.keep_up(len(left))
            try:
                future = ended.get(timeout=1)
            except queue.Empty:
                if not worker_names(client):
                    seconds_left = wait - (time.monotonic() - last_worker)
                    if seconds_left < 0:
                        raise RunError(
                            f"no worker came within {wait:g} seconds; check the queue, and the jobs' logs"
                        ) from None
                    watcher.waiting(seconds_left)
                    continue
            else:
                _raise_if_failed(future)
                done = left.pop(future), future.result() if fetch else None
                future.release()
                yield done
            last_worker = time.monotonic()
            watcher.waiting(None)
    finally:
        for future in left:  # which has the scheduler forget the tasks that have not started
            future.release()


def worker_names(client: Any) -> list[str]:
    """Return the names of a scheduler's workers, or raise `RunError` if it does not answer."""
    try:
        if client.status == "running":
            # The client's own methods would wait for ever for a scheduler that has gone silent.
            workers = client.sync(client.scheduler.identity, callback_timeout=_SILENCE, **_every_worker())["workers"]
            return [worker["name"] for worker in workers.values()]
    except (OSError, AttributeError, RuntimeError, CancelledError):
        pass
    raise RunError("lost the connection to the scheduler")


@cache
def _every_worker() -> dict[str, int]:
    """Return the arguments that have a scheduler describe all its workers. Newer ones give only a few."""
    from distributed import Scheduler

    return {"n_workers": -1} if "n_workers" in inspect.signature(Scheduler.identity).parameters else {}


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
