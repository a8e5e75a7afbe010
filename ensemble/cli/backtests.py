"""`tsi backtest`, and what other commands print of one."""

import sys
import time
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import ensemble
from ensemble.cli.tables import format_option, print_frame, print_table
from ensemble.cli.workers import address_option, worker_options, working
from ensemble.errors import listed

if TYPE_CHECKING:
    import xarray as xr

    from ensemble.store.storage import Storage


@click.command()
@click.argument("study", type=click.Path(path_type=Path))
@address_option(metavar="STORE")
@worker_options
@click.option("--overwrite", is_flag=True, help="Discard the backtest that is there.")
@format_option
def backtest(study: Path, address: str, overwrite: bool, style: str, **where: Any) -> None:
    """Fit and forecast on each of many past days, or resume that. Exits with 1 if any fit failed."""
    began = time.monotonic()
    with working(**where) as options:
        from ensemble.analysis.backtests.forecasts import NO_SCORES, forecasts_in, has_failures, warn_of
        from ensemble.backtesting.driver import drive
        from ensemble.study.study import definition_of

        tree = drive(definition_of(study), address, overwrite=overwrite, **options)
    click.echo(f"Took {time.monotonic() - began:.1f} s.", err=True)
    if forecasts_in(tree).tasks["truth"].notna().any():
        print_scores(tree, style)
    else:
        warn_of(tree)
        click.echo(NO_SCORES, err=True)
    sys.exit(int(has_failures(tree)))


def print_scores(tree: "xr.DataTree", style: str, **options: Any) -> None:
    """Print a backtest's scores, and then its warnings. `options` are those of `ensemble.scores`."""
    from ensemble.analysis.backtests.forecasts import warn_of

    table = ensemble.scores(tree, **options)
    print_frame(table.astype({"as_of": str}) if "as_of" in table else table, style)
    warn_of(tree)


def print_status(storage: "Storage", attrs: dict[str, Any], style: str) -> bool:
    """Check every file of a backtest, and print how far it is. Return whether it is whole."""
    from ensemble.store.backtests import unfinished_vintages

    lacking = list(unfinished_vintages(storage, attrs))
    dates = len(attrs["rounds"])
    print_table(["backtest", "dates", "done"], [[storage.name, dates, dates - len(lacking)]], style)
    if lacking:
        click.echo(f"Missing or damaged: {listed(lacking, 8)}. The next tsi backtest does them.", err=True)
    return not lacking
