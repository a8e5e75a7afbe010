"""Solve many members in memory, on all cores."""

import os
import threading
from concurrent.futures import CancelledError, ThreadPoolExecutor
from functools import cache

from ensemble.model.grid import Grid
from ensemble.model.solving.results import Results
from ensemble.model.solving.simulate import batch_size, members_in_a_bundle, simulate_into
from ensemble.study.draws.designs import select
from ensemble.study.draws.parameters import Values

_WORTH_A_THREAD = 3e6  # steps times lags times groups times members


@cache
def cores() -> int:
    """Return the number of cores that this process may use, within any limit of its container or its job."""
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    try:
        with open("/sys/fs/cgroup/cpu.max") as file:
            quota, period = map(int, file.read().split())
    except (OSError, ValueError):  # no such file, or no limit in it
        return count
    return max(min(count, -(-quota // period)), 1)


def simulate_on_threads(
    results: Results, grid: Grid, values: dict[str, Values], size: int, workers: int | None = None
) -> None:
    """Fill the results with `size` members of each scenario in `values`, one scenario after another."""
    workers = workers or cores()
    scenarios = list(values)
    runs = size * len(scenarios)
    shortest_task = max(int(_WORTH_A_THREAD / grid.work), members_in_a_bundle(grid))
    tasks_per_worker = -(-runs // (workers * batch_size(grid)))
    task_length = max(-(-runs // (tasks_per_worker * workers)), shortest_task)
    tasks = [(index, first) for index in range(len(scenarios)) for first in range(0, size, task_length)]
    stop = threading.Event()

    def raise_if_stopped() -> None:
        if stop.is_set():
            raise CancelledError

    def run(task: tuple[int, int]) -> None:
        index, first = task
        scenario = scenarios[index]
        end = min(first + task_length, size)
        rows = range(index * size + first, index * size + end)
        simulate_into(results, rows, grid, scenario, select(values[scenario], slice(first, end)), raise_if_stopped)

    if workers == 1 or runs <= shortest_task:
        for task in tasks:
            run(task)
        return
    with ThreadPoolExecutor(workers) as pool:
        try:
            list(pool.map(run, tasks))
        finally:
            stop.set()  # after an error or an interrupt, the other threads end at their next batch
