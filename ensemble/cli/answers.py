"""The commands that answer from a store: thin calls to `ensemble.analysis`."""

import math
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

import click

import ensemble
from ensemble.cli.backtests import print_scores
from ensemble.cli.fits import print_fit
from ensemble.cli.tables import (
    CommandOnStore,
    OptionFor,
    by_group_option,
    format_option,
    option_for,
    output_option,
    overwrite_option,
    pairs_in,
    print_frame,
    selected,
    thresholds,
    weekly_option,
    where_options,
)
from ensemble.cli.workers import reading, worker_options
from ensemble.errors import InputError
from ensemble.text import as_date, figure

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

_for_run = option_for("run")
_for_backtest = option_for("backtest")
_metric = _for_run(
    "--metric", multiple=True, metavar="NAME", help="A metric or an expression; repeat for more.  [default: all]"
)
_factor = click.option("--factor", multiple=True, metavar="NAME=A,B", help="Parameters that count as one; repeat.")
_series = option_for("run", "backtest")(
    "--series", multiple=True, metavar="NAME", help="A series, through time; repeat for more."
)


def on_store(*kinds: str) -> Callable[[Callable[..., None]], click.Command]:
    """Make a command whose first argument is an open store of one of some kinds, with options to choose a part."""

    def as_command(function: Callable[..., None]) -> click.Command:
        def call(
            store: str, scenario: tuple[str, ...], where: str | None, where_in: str | None, **options: Any
        ) -> None:
            from ensemble.analysis.selection import check_scenario

            with reading(options):
                results = ensemble.open(store, allow_incomplete=options["allow_incomplete"])
                command.check_store(click.get_current_context(), store, results.attrs.get("kind", "run"))
                only_scenario = scenario[0] if len(scenario) == 1 and where else None
                results = selected(
                    results, where, where_in or only_scenario, options["region"], options["allow_incomplete"]
                )
                if scenario:
                    chosen = list(scenario)
                    chosen += filter(None, [options.get("against"), *options.get("references", ())])
                    results = results.sel(scenario=[check_scenario(results, name) for name in dict.fromkeys(chosen)])
                function(results, **options)

        command = click.command(cls=CommandOnStore, help=function.__doc__)(function)
        command.callback = call
        command.params.insert(0, click.Argument(["store"]))
        command.params += [
            click.Option(
                ["--region"], metavar="LABEL", help="A region; repeat for more.  [default: all]", multiple=True
            ),
            click.Option(["--by-region"], is_flag=True, help="Keep regions apart, instead of summing them."),
            OptionFor(
                ["--scenario"],
                kinds=("run",),
                metavar="NAME",
                help="A scenario; repeat for more.  [default: all]",
                multiple=True,
            ),
            click.Option(["--allow-incomplete"], is_flag=True, help="Use the members that are done so far."),
        ]
        command.kinds = kinds
        return worker_options(where_options(command))

    return as_command


def _print_answer(table: "pd.DataFrame", style: str, results: "xr.Dataset | None" = None) -> None:
    """Print an analysis's table in a style of `--format`. With its `results`, people see days as dates."""
    if style == "table" and "event_date" in table:  # people expect events on the day on which they happened
        table = table.assign(date=table["event_date"].fillna(table["date"])).drop(columns="event_date")
    for column in {"date", "event_date"} & set(table):
        table = table.assign(**{column: table[column].astype(str).where(table[column].notna(), "")})
    if style == "table" and "statistic" in table:
        table = _with_statistics_across(table, _dated_rows(table, results))
    print_frame(table, style)


def _dated_rows(table: "pd.DataFrame", results: "xr.Dataset | None") -> list[str | None]:
    """Return the date that each row's value is, if it is a day of a study that has dates."""
    from ensemble.analysis.selection import study_of
    from ensemble.study import catalogue

    spec = None if results is None else study_of(results).spec
    if spec is None or spec.time.start is None or "measure" in table or "output" not in table:
        return [None] * len(table)
    days = catalogue.day_metrics(spec)
    rows = zip(table["output"], table["value"], strict=True)
    return [as_date(value, spec.time.start) if output in days else None for output, value in rows]


def _with_statistics_across(table: "pd.DataFrame", dates: list[str | None]) -> "pd.DataFrame":
    """Give each quantity one row, and each statistic a column: its date in `dates` or its value, and its error."""
    keys = [column for column in table if column not in ("statistic", "value", "mc_error")]
    cells = [
        (date or figure(value)) + ("" if math.isnan(error) else f" ±{figure(error, 2)}")
        for value, error, date in zip(table["value"], table["mc_error"], dates, strict=True)
    ]
    # A scenario that is not swept has no settings, and a pivot would drop its rows.
    unswept = [key for key in keys if table[key].dtype == float and table[key].isna().any()]
    table = table.assign(**{key: table[key].map(figure) for key in unswept})
    table = table.assign(cell=cells).fillna({"group": "all", "region": "all"})
    wide = table.pivot_table("cell", index=keys, columns="statistic", aggfunc="first", fill_value="", sort=False)
    return wide.reset_index()


def _cube_table(results: "xr.Dataset", day: float | None, quantiles: list[float], **options: Any) -> "pd.DataFrame":
    """Tabulate the mean and quantiles of the cube, or of its profile by infection age on one day."""
    from ensemble.analysis.answers import answer
    from ensemble.analysis.statistics.cubes import mean_and_quantiles, on_day
    from ensemble.analysis.statistics.quantiles import checked_probabilities

    chosen = results if day is None else on_day(results, day)
    mean, by_quantile = answer(mean_and_quantiles)(chosen, checked_probabilities(quantiles), **options)
    columns = {f"{100 * quantile:g}%": by_quantile.sel(quantile=quantile, drop=True) for quantile in quantiles}
    table = mean.to_dataset(name="mean").assign(columns).to_dataframe(mean.dims).reset_index()
    statistics = ["mean", *columns]
    labels = [column for column in table if column not in statistics]
    return table[labels + statistics].assign(members=mean.attrs["members"])


@on_store("run", "fit", "backtest")
@_metric
@_series
@option_for("run", "backtest")(
    "--against",
    "references",
    multiple=True,
    metavar="SCENARIO",
    help="Paired differences from this scenario. Of a backtest: other teams' files, or a folder of them.",
)
@_for_run(
    "--exceed", multiple=True, metavar="NAME=LEVEL", help="The chance that a metric or series goes above a level."
)
@_for_run("--over-time", is_flag=True, help="With --exceed, the chance at each time.")
@click.option("--quantiles", default="0.05,0.5,0.95", show_default=True, help="Separated by commas.")
@_for_run("--profile", type=float, metavar="DAY", help="The infected by infection age on this day, from the cubes.")
@_for_run("--cube", is_flag=True, help="The mean and quantiles of the whole cube.")
@option_for("fit")("--held-out", is_flag=True, help="The scores of the data after fit.until.")
@_for_backtest("--by-horizon", is_flag=True, help="The scores for each number of days ahead.")
@_for_backtest("--by-date", is_flag=True, help="The scores for each day on which it forecast.")
@_for_backtest("--location", metavar="CODE", help="The other teams' code for the place.")
@by_group_option
@weekly_option
@format_option
def summary(
    results: "xr.Dataset",
    references: tuple[str, ...],
    exceed: tuple[str, ...],
    over_time: bool,
    quantiles: str,
    profile: float | None,
    cube: bool,
    held_out: bool,
    style: str,
    **options: Any,
) -> None:
    """Metrics or series by scenario, with Monte Carlo errors after ±; a fit's parameters; a backtest's scores."""
    import pandas as pd

    from ensemble.store.metadata import is_backtest, is_fit

    of_backtest = {key: options.pop(key) for key in ("by_horizon", "by_date", "location")}
    if is_backtest(results.attrs):
        chosen_rows = {key: options[key] for key in ("region", "by_region", "by_group")} | of_backtest
        targets = pairs_in(options["series"], "--series")
        print_scores(cast("xr.DataTree", results), style, against=references or None, targets=targets, **chosen_rows)
        return
    if len(references) > 1:
        raise InputError("a second --against goes with a backtest; compare a run with one scenario at a time")
    against = references[0] if references else None
    try:
        levels = [float(quantile) for quantile in quantiles.split(",")]
    except ValueError:
        raise InputError("--quantiles takes numbers between 0 and 1, like 0.05,0.5,0.95") from None
    of_cube = cube or profile is not None
    questions = [bool(exceed), profile is not None, cube, bool(against or options["metric"] or options["series"])]
    if sum(questions) > 1 or (over_time and not exceed) or (options["weekly"] and of_cube):
        raise InputError("--exceed, --profile and --cube each stand alone; --over-time and --weekly need a series")
    if held_out:
        fit = cast("xr.DataTree", results)
        _print_answer(ensemble.scores(fit, region=options["region"], by_region=options["by_region"]), style)
        return
    if is_fit(results.attrs):
        print_fit(results, style, quantiles=levels, **options)  # type: ignore[arg-type]
        return
    common = {key: options[key] for key in ("by_group", "region", "by_region", "allow_incomplete")}
    if exceed:
        pairs = [pair for text in exceed for pair in thresholds((text,), "--exceed").items()]
        table = pd.concat(
            [
                ensemble.exceedance(results, *pair, over_time=over_time, weekly=options["weekly"], **common)
                for pair in pairs
            ]
        )
    elif of_cube:
        table = _cube_table(results, profile, levels, **common)
    elif against:
        table = ensemble.contrast(results, against, quantiles=levels, **options)
    else:
        table = ensemble.summary(results, quantiles=levels, **options)
    _print_answer(table, style, results)


@on_store("run")
@_metric
@_series
@click.option(
    "--method",
    type=click.Choice(["shares", "sobol", "morris", "prcc"]),
    help="Shares of the variance hold for correlated parameters too.  [default: the one that suits the design]",
)
@click.option("--against", metavar="SCENARIO", help="Ask what matters for each other scenario's difference from it.")
@_factor
@click.option("--drop-failed", is_flag=True, help="Leave out every block of members that has a failed one.")
@weekly_option
@format_option
def sensitivity(results: "xr.Dataset", style: str, factor: tuple[str, ...], **options: Any) -> None:
    """Which parameter matters: sensitivity indices, with 95% intervals."""
    _print_answer(ensemble.sensitivity(results, factors=_factors_in(factor), **options), style)


def _factors_in(texts: tuple[str, ...]) -> dict[str, list[str]] | None:
    """Read the values of `--factor`, like `severity=a,b`, as the parameters of each factor, or None if none."""
    if not all("=" in text for text in texts):
        raise InputError("--factor takes a name and its parameters, like severity=a,b")
    pairs = (text.split("=", 1) for text in texts)
    return {name.strip(): [part.strip() for part in parts.split(",")] for name, parts in pairs} or None


def _in_each_region(
    answer: Callable[..., "pd.DataFrame"], results: "xr.Dataset", options: dict[str, Any]
) -> "pd.DataFrame":
    """Return the table of `answer` for the chosen regions together or, with --by-region, for each in turn."""
    import pandas as pd

    from ensemble.analysis.selection import scoped

    if not options.pop("by_region"):
        return answer(results, **options)
    labels = scoped(results, options.pop("region"), by_region=True)["region"].values
    tables = {label: answer(results, region=label, **options) for label in labels}
    return pd.concat(tables, names=["region"]).reset_index(0)


@on_store("run")
@click.option("--cost", required=True, metavar="METRIC", help="A metric or an expression. Lower is better.")
@click.option("--information", is_flag=True, help="What it would be worth to know each parameter before choosing.")
@_factor
@format_option
def decide(results: "xr.Dataset", information: bool, factor: tuple[str, ...], style: str, **options: Any) -> None:
    """Which scenario to choose: the expected cost of each, its chance of being the best, and its regret."""
    if factor and not information:
        raise InputError("--factor goes with --information")
    answer = partial(ensemble.value_of_information, factors=_factors_in(factor)) if information else ensemble.decide
    _print_answer(_in_each_region(answer, results, options), style)


@on_store("run")
@click.option("--exceed", metavar="METRIC=LEVEL", help="A metric or an expression, and the level that it passes.")
@click.option("--below", metavar="METRIC=LEVEL", help="Or a level that it stays under.")
@format_option
def conditions(results: "xr.Dataset", exceed: str | None, below: str | None, style: str, **options: Any) -> None:
    """The ranges of a few parameters within which a metric mostly passes a level."""
    if (exceed is None) == (below is None):
        raise InputError("give one of --exceed and --below, like --exceed hospital_peak=5000")
    ((metric, level),) = thresholds((exceed or below or "",), "--exceed" if exceed else "--below").items()
    options |= {"metric": metric, "above" if exceed else "below": level}
    _print_answer(_in_each_region(ensemble.conditions, results, options), style)


@on_store("run", "fit", "backtest")
@output_option
@click.option(
    "--against",
    metavar="SCENARIO",
    help="The reference for contrasts, by default the first. Of a backtest: other teams' files.",
)
@click.option("--cost", metavar="METRIC", help="Add the decision by this metric or expression. Lower is better.")
@overwrite_option
def report(results: "xr.Dataset", path: Path, **options: Any) -> None:
    """Write one self-contained HTML page."""
    ensemble.report(results, path, **options)
    click.echo(f"Wrote {path}", err=True)


COMMANDS = (summary, sensitivity, decide, conditions, report)
