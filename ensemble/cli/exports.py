"""`tsi export` and `tsi validate`."""

import datetime
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import ensemble
from ensemble.cli.answers import on_store
from ensemble.cli.tables import by_group_option, output_option, overwrite_option, pairs_in, weekly_option
from ensemble.errors import InputError

if TYPE_CHECKING:
    import xarray as xr

_COMMON = ("region", "by_region", "overwrite", "allow_incomplete")


def _week_ending(text: str) -> dict[int, datetime.date]:
    horizon, _, day = text.partition("=")
    try:
        return {int(horizon): datetime.date.fromisoformat(day.strip())}
    except ValueError:
        raise InputError("--week-ending takes a horizon and its last day, like 1=2024-02-11") from None


def _change_limits(texts: tuple[str, ...]) -> dict[int, list[float]]:
    """Read the values of `--change-limits`, like `0=0.3,1.7`, as the two rates of each horizon."""
    try:
        pairs = pairs_in(texts, "--change-limits").items()
        return {int(horizon): [float(limit) for limit in limits.split(",")] for horizon, limits in pairs}
    except ValueError:
        raise InputError("--change-limits takes a horizon and two rates, like 0=0.3,1.7") from None


@on_store("run", "backtest")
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
@click.option("--week-ending", metavar="HORIZON=DATE", help="Hub: a horizon's last day, if its dates leave that open.")
@click.option("--samples", type=int, help="Hub: so many trajectories.  [default: as many as it takes]")
@click.option("--output-type", "output_types", multiple=True, metavar="TYPE", help="Hub: only these.  [default: all]")
@click.option("--column", multiple=True, metavar="NAME=VALUE", help="Hub: the value of any other column that it has.")
@click.option("--run-columns", is_flag=True, help="Hub: add run_grouping and stochastic_run.")
@click.option("--empty-sample-id", is_flag=True, help="Hub: leave the output_type_id of samples empty.")
@click.option("--decimals", type=int, help="Hub: round counts to so many decimals.")
@click.option(
    "--change-limits", multiple=True, metavar="HORIZON=STABLE,LARGE", help="Hub: the rates that part its categories."
)
@click.option("--least-change", type=float, default=0.0, help="Hub: a smaller change in the count is stable.")
@click.option("--model", metavar="TEAM-MODEL", help="Hub: the name of a backtest's files.  [default: the folder's]")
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
    week_ending: str | None,
    column: tuple[str, ...],
    change_limits: tuple[str, ...],
    **options: Any,
) -> None:
    """Write each run's parameters and metrics, its series, a backtest's forecasts or a hub's model output."""
    if style == "tidy" or not (style or options["hub"]):
        common = {key: options.pop(key) for key in _COMMON}
        has_a_count = options["samples"] is not None or options["decimals"] is not None
        if (
            location
            or scenario_id
            or origin_date
            or week_ending
            or column
            or has_a_count
            or change_limits
            or any(options.values())
        ):
            raise InputError("--location, --origin-date, --samples and the like go with --hub or --format hubverse")
        ensemble.export(results, path, series=series, by_group=by_group, weekly=weekly, **common)
    else:
        totals = [text for text in location if "=" not in text]
        if len(totals) > 1:
            raise InputError("--location names the whole twice; for a region, write CODE=REGION")
        ensemble.hubverse(
            results,
            path,
            location=next(iter(totals), None),
            locations=pairs_in(tuple(text for text in location if "=" in text), "--location"),
            targets=pairs_in(series, "--series", alone=True) or None,
            scenarios=pairs_in(scenario_id, "--scenario-id"),
            columns=pairs_in(column, "--column"),
            origin_date=origin_date.date() if origin_date else None,
            week_ending=_week_ending(week_ending) if week_ending else None,
            change_limits=_change_limits(change_limits),
            **options,
        )
    click.echo(f"Wrote {path}", err=True)


@click.command()
@click.argument("path", metavar="FILE", type=click.Path(path_type=Path))
@click.option("--hub", required=True, type=click.Path(path_type=Path), metavar="TASKS.JSON", help="The hub's rules.")
def validate(path: Path, hub: Path) -> None:
    """Check a file of model output against a hub's rules. Exits with 1 if it breaks any."""
    faults = ensemble.validate(path, hub=hub)
    for line in faults or [f"meets every rule of {hub}"]:
        click.echo(f"{path}: {line}")
    sys.exit(int(bool(faults)))
