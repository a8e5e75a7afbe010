"""Hand the jobs of fits to local workers, or to a cluster's."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import AbstractContextManager, contextmanager
from queue import PriorityQueue
from typing import Any

from ensemble.execution.workers import Cluster, Connect, Watcher, results_of
from ensemble.fitting import jobs
from ensemble.fitting.parts import Part
from ensemble.fitting.processes import Worker
from ensemble.fitting.sampling.state import Job
from ensemble.fitting.saving import from_bytes, to_bytes
from ensemble.model.solving.threads import cores

Calls = list[tuple[Part, tuple[Any, ...]]]  # each with a job's arguments
Dispatch = Callable[[Job, Calls], Iterator[tuple[int, Any]]]  # yields each call's position and result, once it is done


@contextmanager
def _on_this_machine(count: int) -> Iterator[Dispatch]:
    """Yield the means to have jobs done by `count` local workers, which are stopped when the block ends."""
    workers = [Worker(may_start_process=number > 0) for number in range(count)]
    idle: PriorityQueue[int] = PriorityQueue()  # the first are preferred, so that no more processes start than are used
    for number in range(count):
        idle.put(number)

    def do(job: Job, part: Part, arguments: tuple[Any, ...]) -> Any:
        number = idle.get()
        try:
            return workers[number].do(job, part, arguments)
        finally:
            idle.put(number)

    def dispatch(job: Job, calls: Calls) -> Iterator[tuple[int, Any]]:
        positions = {pool.submit(do, job, *call): position for position, call in enumerate(calls)}
        return ((positions[future], future.result()) for future in as_completed(positions))

    pool = ThreadPoolExecutor(count)
    try:
        yield dispatch
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
        for worker in workers:
            worker.stop()
        pool.shutdown()


@contextmanager
def _on_cluster(client: Connect, watcher: Watcher, wait: float) -> Iterator[Dispatch]:
    """Yield the means to have jobs done on a cluster.

    It keeps workers for the largest stage so far. Batch jobs that were cancelled between stages would never start.
    """
    most = 0

    def dispatch(job: Job, calls: Calls) -> Iterator[tuple[int, Any]]:
        nonlocal most
        most = max(most, len(calls))
        steady = Cluster(cluster.client, lambda _: cluster.keep_up(most))
        items = [(job.__name__, part.study.json, to_bytes(arguments)) for part, arguments in calls]
        for position, data in results_of(jobs.work_remotely, items, steady, watcher, wait, fetch=True):
            yield position, from_bytes(data)

    with client() as cluster:
        yield dispatch


def workplace(
    workers: int | None, client: Connect | None, watcher: Watcher, wait: float
) -> AbstractContextManager[Dispatch]:
    """Return a context that gives the means to have jobs done, on a cluster if there is a client."""
    return _on_cluster(client, watcher, wait) if client else _on_this_machine(workers or cores())
