"""`tsi fit` and `tsi compare`."""

import sys
import time
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import ensemble
from ensemble.cli.tables import format_option, print_frame, print_table
from ensemble.cli.workers import address_option, worker_options, working
from ensemble.errors import StudyWarning, listed
from ensemble.text import error_text

if TYPE_CHECKING:
    import xarray as xr

    from ensemble.store.storage import Storage

_ROWS = 60  # the most that are printed after a fit


@click.command()
@click.argument("study", type=click.Path(path_type=Path))
@address_option(metavar="FIT")
@worker_options
@click.option("--overwrite", is_flag=True, help="Replace the fit that is there, once the new one is finished.")
@format_option
def fit(study: Path, address: str, overwrite: bool, style: str, **where: Any) -> None:
    """Sample a study's posterior, or resume that. Exits with 1 if it has not converged."""
    began = time.monotonic()
    with working(**where) as options:
        from ensemble.fitting.driver import drive
        from ensemble.study.study import definition_of

        tree = drive(definition_of(study), address, overwrite=overwrite, **options)
    click.echo(f"Took {time.monotonic() - began:.1f} s.", err=True)
    print_fit(tree, style, most=_ROWS if style == "table" else None)
    sys.exit(int(not tree.attrs["converged"]))


@click.command()
@click.argument("fits", nargs=-1, required=True, metavar="FIT FIT...")
@format_option
def compare(fits: tuple[str, ...], style: str) -> None:
    """Rank fits of the same data by their leave-one-out scores. Higher is better."""
    table = ensemble.compare(fits)
    print_frame(table, style)


def print_fit(tree: "xr.DataTree", style: str, most: int | None = None, **options: Any) -> None:
    """Print up to `most` rows of a fit's parameters on standard output, and its diagnostics on standard error."""
    from ensemble.analysis.statistics.posterior import is_approximate

    options.setdefault("quantiles", [0.05, 0.5, 0.95])
    attrs = tree.attrs
    with warnings.catch_warnings(action="ignore", category=StudyWarning):  # the fit's own are printed below
        table = ensemble.summary(tree, **options)
        held_out = ensemble.scores(tree).itertuples() if "predictions" in tree.children else ()
    if style == "table":
        table = table.round({"r_hat": 3, "ess_bulk": 0, "ess_tail": 0}).fillna({"region": "all"})
    print_frame(table[:most], style)
    if most and len(table) > most:
        click.echo(f"... and {len(table) - most:,} more rows, which tsi summary prints.", err=True)
    error = error_text(attrs["error_estimate"])
    success = "Approximated" if is_approximate(tree) else "Converged"
    verdict = f"{success if attrs['converged'] else 'Not converged'} after {attrs['solves']:,} solves."
    click.echo(f"{verdict} The model failed for {attrs['failed']:,} of the last {attrs['proposals']:,}.", err=True)
    click.echo(f"A {attrs['step']:g}-day step, with a relative error of {error} at the posterior.", err=True)
    for row in held_out:
        inside = f"{row.coverage_50:.0%} in the 50% interval, {row.coverage_90:.0%} in the 90%"
        click.echo(f"Held out of {row.observation}: {row.counts:,} counts, CRPS {row.crps:.4g}, {inside}.", err=True)
    for message in attrs["warnings"]:
        click.echo(f"warning: {message}", err=True)


def print_status(storage: "Storage", attrs: dict[str, Any], style: str) -> bool:
    """Check every file of a fit, and print how far it is. Return whether it is whole and has converged."""
    from ensemble.store import fits
    from ensemble.store.metadata import study_from

    settings = study_from(attrs, storage.name).spec.fit_settings  # which refuses a newer format, or a damaged study
    is_finished = fits.is_finished(attrs)
    damaged = fits.damaged(storage) if is_finished else []
    has_converged = bool(attrs.get("converged")) and not damaged
    checkpoint, has_bad_checkpoint = fits.load_checkpoint(storage)
    if damaged:
        state = "damaged"
    elif has_converged:
        state = "approximate" if settings.is_approximate else "converged"
    else:
        state = "not converged" if is_finished else "unfinished"
    print_table(["fit", "state"], [[storage.name, state]], style)
    if damaged:
        click.echo(f"Missing or damaged: {listed(damaged, 8)}. Restore that, or run tsi fit --overwrite.", err=True)
    elif is_finished:
        fits.read(storage, attrs)
        click.echo("The metadata is sound, and every chunk matches its checksum.", err=True)
    if not has_converged and not damaged:
        fault = f"its {fits.CHECKPOINT} is damaged" if has_bad_checkpoint else "it has no checkpoint"
        click.echo(
            "tsi fit goes on from its checkpoint." if checkpoint else f"tsi fit starts again, as {fault}.", err=True
        )
    return has_converged
