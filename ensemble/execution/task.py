"""What a worker does: solve a range of members, and write their files."""

from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from itertools import pairwise

import numpy as np

from ensemble.errors import InputError, RunError
from ensemble.model.solving.results import Results
from ensemble.model.solving.schemes import grid_for
from ensemble.model.solving.simulate import simulate, simulate_into
from ensemble.store.layout import Layout, RunTask, versions
from ensemble.store.store import Delivery, Store
from ensemble.study import catalogue
from ensemble.study.draws.designs import select


def solve_task(store: Store, task: RunTask, between: Callable[[], None] = lambda: None) -> Callable[[], None]:
    """Solve and write a task's members. Return a function that waits for the disk, and marks them as done.

    It is safe to run twice, even at once: each write is atomic, and both runs write the same bytes. `between` is
    called between batches, and may raise to stop the task.
    """
    layout = store.layout
    study = layout.study
    spec = study.spec
    scenario = study.scenarios[task.scenario]
    size = task.size
    grid = grid_for(spec, layout.plan)
    delivery = Delivery(store, task)
    values = study.sampler.complete(study.sampler.draws(task.start, task.stop), scenario)

    # Only a few files of the cube, and usually one, are in memory at a time.
    cubes = int(np.clip(layout.cubes - task.start, 0, size))
    at_once = layout.cubes_at_once
    results = Results(grid, size, catalogue.kept_series(spec), min(cubes, at_once), spec.output.precision)
    results.cube_rows[:cubes] = np.arange(cubes) % at_once
    for first, last in pairwise([*range(0, cubes or 1, at_once), size]):
        if first < last:
            simulate_into(results, range(first, last), grid, scenario, select(values, slice(first, last)), between)
        for row in range(0, min(last, cubes) - first, layout.cube_batch):
            end = min(row + layout.cube_batch, cubes - first)
            delivery.write("density", results.arrays["density"][row:end], first + row)
    for name, array in results.arrays.items():
        if name != "density":
            delivery.write(name, array)
    delivery.write("parameters", study.sampler.table(values, size))
    return partial(delivery.commit, results.status, results.regrown)


def solved_again(layout: Layout, task: RunTask, series: Sequence[str] = ()) -> Results:
    """Solve some of a run's members in memory, for their summary and these series."""
    study = layout.study
    scenario = study.scenarios[task.scenario]
    values = study.sampler.complete(study.sampler.draws(task.start, task.stop), scenario)
    return simulate(grid_for(study.spec, layout.plan), scenario, values, task.size, series)


def run_task(store: Store, task: RunTask) -> None:
    solve_task(store, task)()


@lru_cache(maxsize=2)
def _opened(address: str, identity: str) -> Store:
    """Open a store on a worker, and refuse one that is not the driver's."""
    try:
        store = Store.open(address)
    except (InputError, OSError):
        store = None
    if store is None or store.layout.identity != identity:
        raise RunError(
            f"a worker cannot see the store {address}; put it on a file system that all share, or at an s3:// address"
        )
    return store


def check_versions(expected: dict[str, str]) -> None:
    """Refuse to work unless this worker has the driver's versions, which `expected` gives by package."""
    for name, wanted in expected.items():
        if (installed := versions().get(name)) != wanted:
            raise RunError(
                f"a worker has version {installed} of {name}, and the driver has {wanted}; install the same on both"
            )


def run_remotely(task: tuple[int, int, int], address: str, identity: str, expected: dict[str, str]) -> None:
    """Run a task that a scheduler has sent. Its arguments are plain data, so that any version can read them."""
    check_versions(expected)
    run_task(_opened(address, identity), RunTask(*task))
