"""What a worker does: solve a range of members, and write their chunks."""

from collections.abc import Callable
from functools import lru_cache, partial

import numpy as np

from ensemble.errors import InputError, RunError
from ensemble.model.schemes import grid_for
from ensemble.model.simulate import Results, select, simulate
from ensemble.store.layout import Task, versions
from ensemble.store.store import Delivery, Store
from ensemble.study import names
from ensemble.study.designs import Array, Sampler, Values


def parameter_table(sampler: Sampler, values: Values, size: int) -> Array:
    table = np.empty((size, len(sampler.names)))
    for i, name in enumerate(sampler.names):
        table[:, i] = values[name]
    return table


def solve_task(store: Store, task: Task, between: Callable[[], None] = lambda: None) -> Callable[[], None]:
    """Solve and write a task's members. Returns what is left to do: to wait for the disk, and mark them as done.

    It is safe to run twice, even at once: each write is atomic, and both runs write the same bytes.
    """
    layout, study, size = store.layout, store.layout.study, task.stop - task.start
    spec, scenario = study._spec, study.scenarios[task.scenario]
    grid, series, delivery = grid_for(spec, layout.plan), names.kept_series(spec), Delivery(store, task)
    values = study._sampler.complete(study._sampler.draws(task.start, task.stop), scenario)

    # Only one chunk of the cube is in memory at a time.
    parts: list[Results] = []
    regrown: list[int] = []
    first = 0
    while first < size:
        cubes = int(np.clip(layout.cubes - task.start - first, 0, layout.cube_batch))
        count = min(layout.cube_batch, size - first) if cubes else size - first
        part = select(values, slice(first, first + count))
        parts.append(simulate(grid, scenario, part, count, series, cubes, spec.output.precision, between=between))
        regrown += [first + member for member in parts[-1].regrown]
        if cubes:
            delivery.write("density", parts[-1].arrays.pop("density"), first)
        first += count
    for name in [*series, "summary"]:
        delivery.write(name, np.concatenate([part.arrays.pop(name) for part in parts]))
    delivery.write("parameters", parameter_table(study._sampler, values, size))
    return partial(delivery.commit, np.concatenate([part.status for part in parts]), regrown)


def run_task(store: Store, task: Task) -> None:
    solve_task(store, task)()


@lru_cache(maxsize=2)
def _opened(address: str, identity: str) -> Store:
    try:
        store = Store.open(address)
    except (InputError, OSError):
        store = None
    if store is None or store.layout.identity != identity:
        raise RunError(
            f"a worker cannot see the store {address}; put it on a file system that all share, or at an s3:// address"
        )
    return store


def run_remotely(task: tuple[int, int, int], address: str, identity: str, expected: dict[str, str]) -> None:
    """The function that a scheduler is sent. Its arguments are plain data, so that any version can read them."""
    for name, wanted in expected.items():
        if (found := versions().get(name)) != wanted:
            raise RunError(
                f"a worker has version {found} of {name}, and the driver has {wanted}; install the same on both"
            )
    run_task(_opened(address, identity), Task(*task))
