"""`tsi export`."""

import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import ensemble
from ensemble.cli.answers import by_group_option, on_store, output_option, overwrite_option, weekly_option
from ensemble.errors import InputError

if TYPE_CHECKING:
    import xarray as xr

_COMMON = ("region", "by_region", "overwrite", "allow_incomplete")


def _pairs(texts: tuple[str, ...], flag: str, alone: bool = False) -> dict[str, str]:
    """From the hub's names to ours. If `alone`, one name may stand for both."""
    if not alone and not all("=" in text for text in texts):
        raise InputError(f"{flag} takes the hub's name and yours, joined by =")
    found = {text.rpartition("=")[0] or text: text.rpartition("=")[2] for text in texts}
    if len(found) < len(texts):
        raise InputError(f"{flag} gives one name twice; give each a name of its own")
    return found


@on_store
@output_option
@click.option(
    "--format", "style", type=click.Choice(["tidy", "hubverse"]), help="FILE's ending, .csv or .parquet, sets its type."
)
@click.option("--series", multiple=True, metavar="NAME", help="A series; for a hub, TARGET=NAME. Repeat for more.")
@by_group_option
@weekly_option
@click.option("--hub", type=click.Path(path_type=Path), metavar="TASKS.JSON", help="Write what this hub asks for.")
@click.option(
    "--location", multiple=True, metavar="CODE", help="Hub: the code for the whole, or CODE=REGION for a part."
)
@click.option("--scenario-id", multiple=True, metavar="ID=NAME", help="Hub: the scenario that is each of its ids.")
@click.option("--origin-date", type=click.DateTime(["%Y-%m-%d"]), help="Hub: the round.  [default: its only one]")
@click.option("--samples", type=int, help="Hub: so many trajectories.  [default: as many as it takes]")
@click.option("--output-type", "output_types", multiple=True, metavar="TYPE", help="Hub: only these.  [default: all]")
@click.option("--column", multiple=True, metavar="NAME=VALUE", help="Hub: the value of any other column that it has.")
@click.option("--run-columns", is_flag=True, help="Hub: add run_grouping and stochastic_run.")
@click.option("--empty-sample-id", is_flag=True, help="Hub: leave the output_type_id of samples empty.")
@click.option("--decimals", type=int, help="Hub: round values to so many decimals.")
@overwrite_option
def export(
    results: "xr.Dataset",
    path: Path,
    style: str | None,
    series: tuple[str, ...],
    by_group: bool,
    weekly: bool,
    location: tuple[str, ...],
    scenario_id: tuple[str, ...],
    origin_date: datetime.datetime | None,
    column: tuple[str, ...],
    **options: Any,
) -> None:
    """Write each run's parameters and metrics, its series, or a hub's model output, as CSV or Parquet."""
    if style == "tidy" or not (style or options["hub"]):
        common = {key: options.pop(key) for key in _COMMON}
        has_a_count = options["samples"] is not None or options["decimals"] is not None
        if location or scenario_id or origin_date or column or has_a_count or any(options.values()):
            raise InputError("--location, --origin-date, --samples and the like go with --hub or --format hubverse")
        ensemble.export(results, path, series=series, by_group=by_group, weekly=weekly, **common)
    else:
        if len(totals := [text for text in location if "=" not in text]) > 1:
            raise InputError("--location names the whole twice; for a region, write CODE=REGION")
        ensemble.hubverse(
            results,
            path,
            location=next(iter(totals), None),
            locations=_pairs(tuple(text for text in location if "=" in text), "--location"),
            targets=_pairs(series, "--series", alone=True) or None,
            scenarios=_pairs(scenario_id, "--scenario-id"),
            columns=_pairs(column, "--column"),
            origin_date=origin_date.date() if origin_date else None,
            **options,
        )
    click.echo(f"Wrote {path}", err=True)
