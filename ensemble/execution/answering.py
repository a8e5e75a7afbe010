"""The workers that read a store for an answer: local threads, or those of a cluster.

One answer asks many questions, from deep within tables, plots and pages. So its workers are set once, for all that is
called within `answering`.
"""

import pickle
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, TypeVar

import cloudpickle

from ensemble.errors import InputError, RunError
from ensemble.execution.memory import free_memory
from ensemble.execution.task import check_versions
from ensemble.execution.workers import WAIT, Cluster, Connect, Watcher, results_of
from ensemble.model.solving.threads import cores

T = TypeVar("T")
_COPIES = 4  # of what a job holds, that the free memory must allow for each thread
_SMALL = 2**26  # bytes that a job may hold without asking


@dataclass
class Answerers:
    """Some workers. A cluster is opened when a job first needs it, and stays open until `stack` is closed."""

    workers: int | None = None
    connect: Connect | None = None
    watcher: Watcher = field(default_factory=Watcher)
    wait: float = WAIT
    stack: ExitStack = field(default_factory=ExitStack)

    def results(self, jobs: Sequence[Callable[..., T]], *shared: Any, held_bytes: int = 0) -> list[T]:
        """Return in order what each job gives for the `shared` arguments. Each may hold so many bytes as it works."""
        done: dict[int, T] = {}
        finishing = self._on_cluster(jobs, shared) if self.connect else self._on_threads(jobs, shared, held_bytes)
        for number, result in finishing if jobs else ():
            done[number] = result
            self.watcher.read(len(done), len(jobs))
        return [done[number] for number in range(len(jobs))]

    def _on_threads(
        self, jobs: Sequence[Callable[..., T]], shared: tuple[Any, ...], held_bytes: int
    ) -> Iterator[tuple[int, T]]:
        threads = min(self.workers or cores(), len(jobs))
        if held_bytes > _SMALL:
            threads = min(threads, free_memory() // (_COPIES * held_bytes))
        if threads <= 1:
            yield from enumerate(job(*shared) for job in jobs)
            return
        with ThreadPoolExecutor(threads) as pool:  # whose `map` cancels the rest at a failure or an interrupt
            yield from enumerate(pool.map(lambda job: job(*shared), jobs))

    @cached_property
    def _cluster(self) -> Cluster:
        assert self.connect
        return self.stack.enter_context(self.connect())

    def _on_cluster(self, jobs: Sequence[Callable[..., T]], shared: tuple[Any, ...]) -> Iterator[tuple[int, T]]:
        """Yield each job's number and result as it ends. Jobs travel as bytes, which the scheduler need not read."""
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            # Unlike scattered data, the result of a task outlives its worker.
            arguments = self._cluster.client.submit(bytes, cloudpickle.dumps(shared), pure=False)
            sent = [cloudpickle.dumps(job) for job in jobs]
            yield from results_of(do_remotely, sent, self._cluster, self.watcher, self.wait, True, shared=arguments)


def do_remotely(job: bytes, shared: bytes, expected: dict[str, str]) -> Any:
    """Do a job that a scheduler has sent, on the driver's `shared` arguments, if this worker has its versions."""
    check_versions(expected)
    try:
        return pickle.loads(job)(*pickle.loads(shared))
    except InputError as error:
        cure = "if it is still there, put it on a file system that all workers share, or at an s3:// address"
        raise RunError(f"a worker cannot read the store: {error}; {cure}") from None


_CURRENT: ContextVar[Answerers | None] = ContextVar("answerers", default=None)


def answerers() -> Answerers:
    """Return the workers of the answer that is being worked out, which are by default a thread for each core."""
    return _CURRENT.get() or Answerers()


@contextmanager
def answering(
    workers: int | None = None, client: Connect | None = None, watcher: Watcher | None = None, wait: float = WAIT
) -> Iterator[None]:
    """Have so many local threads, or the cluster that `client` opens, do the reading for all answers in a block."""
    chosen = Answerers(workers, client, watcher or Watcher(), wait)
    token = _CURRENT.set(chosen)
    try:
        with chosen.stack:
            yield
    finally:
        _CURRENT.reset(token)
