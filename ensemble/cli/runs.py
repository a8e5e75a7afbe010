"""`tsi run` and `tsi status`."""

import logging
import sys
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import click

from ensemble.cli.tables import format_option, print_table
from ensemble.errors import InputError, RunError, listed
from ensemble.text import error_text, rounded

if TYPE_CHECKING:
    from ensemble.store.progress import Progress
    from ensemble.store.store import Store


@click.command()
@click.argument("study", type=click.Path(path_type=Path))
@click.option("-o", "--output", "address", required=True, metavar="STORE", help="A folder, or an s3:// address.")
@click.option("--workers", type=click.IntRange(1, 4096), help="Local threads.  [default: one for each core]")
@click.option("--scheduler", metavar="ADDRESS", help="A dask scheduler's address, or its scheduler file.")
@click.option("--cluster", type=click.Path(path_type=Path), metavar="FILE", help="Start jobs as this TOML file says.")
@click.option(
    "--wait", type=click.FloatRange(0), metavar="SECONDS", help="Give up after so long with no worker.  [default: 3600]"
)
@click.option("--overwrite", is_flag=True, help="Discard the store that is there.")
@format_option
def run(
    study: Path,
    address: str,
    workers: int | None,
    scheduler: str | None,
    cluster: Path | None,
    wait: float | None,
    overwrite: bool,
    style: str,
) -> None:
    """Run a study into a store, or resume or extend its run."""
    if sum(option is not None for option in (workers, scheduler, cluster)) > 1:
        raise InputError("give only one of --workers, --scheduler and --cluster")
    try:
        from ensemble.study.study import definition_of

        loaded = definition_of(study)

        from ensemble.cli.display import Display
        from ensemble.execution import clusters, driver
        from ensemble.execution.jobs import jobs_for
        from ensemble.execution.workers import WAIT

        client = partial(clusters.connect, scheduler) if scheduler else None
        jobs = clusters.ClusterFile.load(cluster) if cluster else None
        if scheduler or jobs:
            logging.disable(logging.CRITICAL)  # dask logs tracebacks for faults that are reported here in a line
        with Display() as display:
            patience = wait if wait is not None else jobs.wait if jobs else WAIT
            store, progress = driver.drive(
                loaded,
                address,
                display,
                workers,
                partial(jobs_for, jobs, patience) if jobs else client,
                overwrite,
                patience,
            )
    except KeyboardInterrupt:
        raise RunError("interrupted. Finished batches are kept: run the same command again to resume.") from None
    click.echo(_accuracy(store), err=True)
    _print_metrics(store, progress, style)
    sys.exit(_report_failures(store, progress))


def _accuracy(store: "Store") -> str:
    layout, audit = store.layout, store.layout.findings.get("audit")
    audited = f", after solving {audit['runs']:,} runs again more finely" if audit else ""
    return f"A {layout.plan.step:g}-day step, with an estimated relative error of {error_text(layout.error)}{audited}."


def _print_metrics(store: "Store", progress: "Progress", style: str) -> None:
    import numpy as np

    from ensemble.store.checksums import intact
    from ensemble.study import names

    if caveat := store.layout.study.sampler.caveat:
        click.echo(f"warning: {caveat}", err=True)
    # People get the report's choice of metrics, and its rounding. Programs get every digit of nearly all.
    spec, metrics, rows = store.layout.study.spec, list(store.layout.labels["metric"]), []
    shown = [name for name in metrics if name == "infected_peak_day" or not name.endswith("_peak_day")]
    for s, scenario in enumerate(store.layout.study.scenarios):
        with intact():
            solved = store.read("summary", s)[progress.status[s] == 0]
        for metric in (names.headline_metrics(spec) if style == "table" else shown) if len(solved) else ():
            rows.append([scenario, metric, *np.quantile(solved[:, metrics.index(metric)], [0.5, 0.05, 0.95]).tolist()])
    print_table(["scenario", "metric", "median", "5%", "95%"], rows, style, rounded)


def _report_failures(store: "Store", progress: "Progress") -> int:
    if progress.failed:
        from ensemble.execution.failures import explain

        for line in explain(store.layout, progress.status):
            click.echo(line, err=True)
    return int(progress.failed > 0)


@click.command()
@click.argument("address", metavar="STORE")
@click.option("--verify", is_flag=True, help="Read every chunk, and mark damaged ones to be run again.")
@format_option
def status(address: str, verify: bool, style: str) -> None:
    """Show a store's progress and its failed members. Exits with 1 unless every member is solved."""
    from ensemble.store.progress import progress_of
    from ensemble.store.store import Store

    store = Store.open(address)
    progress = progress_of(store, verify)
    rows = [
        [scenario, len(row), int((row == 0).sum()), int((row > 0).sum()), int((row < 0).sum())]
        for scenario, row in zip(store.layout.study.scenarios, progress.status, strict=True)
    ]
    print_table(["scenario", "members", "solved", "failed", "not_run"], rows, style)
    click.echo(
        f"{100 * (progress.status.size - progress.missing) // progress.status.size}% done. {_accuracy(store)}", err=True
    )
    if progress.lost:
        click.echo(f"Missing or damaged: {listed(progress.lost, 8)}. The next tsi run mends them.", err=True)
        for task in {task for task in progress.lost.values() if task and verify}:
            store.mark_undone(task)
    elif verify:
        click.echo("The metadata is sound, and every finished chunk matches its checksum.", err=True)
    sys.exit(_report_failures(store, progress) or int(bool(progress.lost or progress.missing)))
