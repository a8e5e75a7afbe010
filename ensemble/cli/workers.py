"""The options that say where work is done and kept, which the commands share."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import click

from ensemble.errors import InputError, RunError

address_option = partial(
    click.option, "-o", "--output", "address", required=True, help="A folder, or an s3:// address."
)
_OPTIONS = [
    click.option("--workers", type=click.IntRange(1, 4096), help="Local workers.  [default: one for each core]"),
    click.option("--scheduler", metavar="ADDRESS", help="A dask scheduler's address, or its scheduler file."),
    click.option(
        "--cluster", type=click.Path(path_type=Path), metavar="FILE", help="Start jobs as this TOML file says."
    ),
    click.option(
        "--wait",
        type=click.FloatRange(0),
        metavar="SECONDS",
        help="Give up after so long with no worker.  [default: 3600]",
    ),
]


def worker_options(command: Any) -> Any:
    """Add the options that say where work is done to a command, which passes them on to `working`."""
    for option in reversed(_OPTIONS):
        command = option(command)
    return command


@contextmanager
def working(
    workers: int | None,
    scheduler: str | None,
    cluster: Path | None,
    wait: float | None,
    interrupted: str = "interrupted. Finished batches are kept: run the same command again to resume.",
) -> Iterator[dict[str, Any]]:
    """Yield a driver's arguments for the options that say where to work, and display its progress meanwhile."""
    if sum(option is not None for option in (workers, scheduler, cluster)) > 1:
        raise InputError("give only one of --workers, --scheduler and --cluster")
    try:
        from ensemble.cli.display import Display
        from ensemble.execution import clusters
        from ensemble.execution.jobs import jobs_for
        from ensemble.execution.workers import WAIT

        jobs = clusters.ClusterFile.load(cluster) if cluster else None
        if wait is None:
            wait = jobs.wait if jobs else WAIT
        client: Any = None
        if jobs:
            client = partial(jobs_for, jobs, wait)
        elif scheduler:
            client = partial(clusters.connect, scheduler)
        if client:
            logging.disable(logging.CRITICAL)  # dask logs tracebacks for faults that are reported here in a line
        with Display() as display:
            yield {"watcher": display, "workers": workers, "client": client, "wait": wait}
    except KeyboardInterrupt:
        raise RunError(interrupted) from None


@contextmanager
def reading(options: dict[str, Any]) -> Iterator[None]:
    """Take those that say where to work out of a command's `options`, and have those workers read for its answers."""
    from ensemble.execution.answering import answering

    where = {name: options.pop(name) for name in ("workers", "scheduler", "cluster", "wait")}
    with working(**where, interrupted="interrupted") as arguments, answering(**arguments):
        yield
