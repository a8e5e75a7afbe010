"""`tsi run` and `tsi status`."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import ensemble
from ensemble.cli import backtests, fits
from ensemble.cli.tables import format_option, print_table, selected, where_options
from ensemble.cli.workers import address_option, reading, worker_options, working
from ensemble.errors import InputError, listed
from ensemble.status import Status
from ensemble.text import as_date, error_text, rounded

if TYPE_CHECKING:
    from ensemble.store.progress import Progress
    from ensemble.store.store import Store

_MOST_SHOWN = 12  # scenarios of a sweep


@click.command()
@click.argument("study", type=click.Path(path_type=Path))
@address_option(metavar="STORE")
@click.option("--draws", metavar="FIT", help="Take the members from this fit's posterior or, with --where, from a run.")
@where_options
@worker_options
@click.option("--overwrite", is_flag=True, help="Discard the store that is there.")
@format_option
def run(
    study: Path,
    address: str,
    draws: str | None,
    where: str | None,
    where_in: str | None,
    overwrite: bool,
    style: str,
    **workers: Any,
) -> None:
    """Run a study into a store, or resume or extend its run."""
    if (where or where_in) and not draws:
        raise InputError("--where chooses among the members of an earlier run; give that as --draws")
    with working(**workers) as options:
        from ensemble.execution.driver import drive
        from ensemble.study.study import definition_of

        loaded = definition_of(study)
        if draws:
            from ensemble.api.runs import on_draws

            loaded = on_draws(loaded, selected(ensemble.open(draws), where, where_in) if where or where_in else draws)
        elif loaded.spec.ignores_its_data:
            click.echo("These runs are of the priors. For the posterior, run tsi fit, and give --draws.", err=True)
        store, progress = drive(loaded, address, overwrite=overwrite, **options)
    click.echo(_accuracy(store), err=True)
    _print_metrics(store, progress, style)
    sys.exit(_report_failures(store, progress))


def _accuracy(store: "Store") -> str:
    """Return a sentence on a run's step and estimated error, and on its audit if it had one."""
    layout, audit = store.layout, store.layout.findings.get("audit")
    audited = f", after solving {audit['runs']:,} runs again more finely" if audit else ""
    return f"A {layout.plan.step:g}-day step, with an estimated relative error of {error_text(layout.error)}{audited}."


def _print_metrics(store: "Store", progress: "Progress", style: str) -> None:
    """Print the median and the 90% interval of a run's chief metrics, over each scenario's solved members."""
    import numpy as np

    from ensemble.study import catalogue, names

    study = store.layout.study
    if caveat := study.sampler.caveat:
        click.echo(f"warning: {caveat}", err=True)
    # People get the report's choice of metrics, and its rounding. Programs get every digit of nearly all.
    metrics = list(store.layout.labels["metric"])
    if style == "table":
        shown = names.headline_metrics(study.spec)
    else:
        records = catalogue.metrics(study.spec)
        shown = [
            name
            for name in metrics
            if name == "infected_peak_day" or not (records[name].is_built_in and records[name].take == "peak_day")
        ]
    if style == "table" and study.spec.sweep and len(study.scenarios) > _MOST_SHOWN:
        click.echo(f"For the {len(study.scenarios):,} scenarios, see tsi decide, tsi summary and tsi report.", err=True)
        return
    start = study.spec.time.start if style == "table" else None
    rows = []
    for index, scenario in enumerate(study.scenarios):
        solved = store.read("summary", index)[progress.status[index] == Status.SOLVED]
        for metric in shown:
            values = solved[:, metrics.index(metric)]
            if np.isnan(values).all():
                continue
            quantiles = np.nanquantile(values, [0.5, 0.05, 0.95]).tolist()
            if start and metric in catalogue.day_metrics(study.spec):
                quantiles = [as_date(day, start) for day in quantiles]
            if lacking := np.isnan(values).sum():
                click.echo(f"warning: {metric} has no value in {lacking:,} members of {scenario}", err=True)
            rows.append([scenario, metric, *quantiles])
    print_table(["scenario", "metric", "median", "5%", "95%"], rows, style, rounded)


def _report_failures(store: "Store", progress: "Progress") -> int:
    """Print why members failed, and return the exit status."""
    if progress.failed:
        from ensemble.execution.findings import explain

        for line in explain(store.layout, progress.status):
            click.echo(line, err=True)
    return int(progress.failed > 0)


@click.command()
@click.argument("address", metavar="STORE")
@click.option("--verify", is_flag=True, help="Read every file, and mark damaged ones to be run again.")
@worker_options
@format_option
def status(address: str, verify: bool, style: str, **workers: Any) -> None:
    """Show the progress of a run, a fit or a backtest. Exits with 1 unless all of it is done, without a failure."""
    from ensemble.execution.answering import answerers
    from ensemble.store.claims import root_attributes
    from ensemble.store.metadata import is_backtest, is_fit
    from ensemble.store.progress import progress_of
    from ensemble.store.storage import storage_at
    from ensemble.store.store import Store

    storage = storage_at(address)
    attrs = root_attributes(storage)
    if is_fit(attrs):
        sys.exit(int(not fits.print_status(storage, attrs, style)))
    if is_backtest(attrs):
        sys.exit(int(not backtests.print_status(storage, attrs, style)))
    store = Store.open(storage)
    with reading(workers):
        progress = progress_of(store, verify, answerers().results)
    rows = []
    for scenario, codes in zip(store.layout.study.scenarios, progress.status, strict=True):
        solved, failed, not_run = codes == Status.SOLVED, codes > Status.SOLVED, codes == Status.NOT_RUN
        rows.append([scenario, len(codes), int(solved.sum()), int(failed.sum()), int(not_run.sum())])
    print_table(["scenario", "members", "solved", "failed", "not_run"], rows, style)
    percent = 100 * (progress.status.size - progress.missing) // progress.status.size
    click.echo(f"{percent}% done. {_accuracy(store)}", err=True)
    if progress.lost:
        click.echo(f"Missing or damaged: {listed(progress.lost, 8)}. The next tsi run mends them.", err=True)
        if verify:
            for task in set(filter(None, progress.lost.values())):
                store.mark_undone(task)
    elif verify:
        click.echo("The metadata is sound, and every finished chunk matches its checksum.", err=True)
    sys.exit(_report_failures(store, progress) or int(bool(progress.lost or progress.missing)))
