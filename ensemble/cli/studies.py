"""`tsi schema`, `tsi check` and `tsi optimize`."""

import json
from pathlib import Path

import click

from ensemble.cli.tables import format_option, print_table, thresholds


@click.command()
def schema() -> None:
    """Print a JSON Schema of the study file, with which an editor completes and checks it."""
    from ensemble.study.json_schema import json_schema

    click.echo(json.dumps(json_schema(), indent=1))


@click.command()
@click.argument("path", metavar="STUDY", type=click.Path(path_type=Path))
@format_option
def check(path: Path, style: str) -> None:
    """Check a study. Print how it was understood, and the size of its run."""
    from ensemble.study.study import Study

    study = Study.load(path)  # first, so that a bad study is refused before the solvers are imported

    from ensemble.cli.overview import overview

    print_table(["item", "value"], overview(study), style)


@click.command()
@click.argument("path", metavar="STUDY", type=click.Path(path_type=Path))
@click.option("--omega", type=float, help="The cost of a day of full control, against everyone having the outcome.")
@click.option("--outcome", help="What to avoid: infections, a stage or an outcome.  [default: infections]")
@click.option(
    "--layers",
    multiple=True,
    metavar="LAYER",
    help="A layer that the control acts on; repeat for more.  [default: all]",
)
@click.option("--cap", multiple=True, metavar="SERIES=LEVEL", help="Keep a series, summed over groups, below a level.")
@click.option("--knots", type=int, help="Points of the control.  [default: 36]")
@click.option("--members", type=int, help="Minimise the mean cost of so many members.  [default: 32]")
@click.option("--lowest", type=float, help="The smallest factor allowed.  [default: 0]")
@click.option("--starts", type=int, help="Starting guesses.  [default: 4]")
@click.option("--scenario", help="The scenario that the control is added to.  [default: the first]")
@click.option(
    "--format",
    "style",
    type=click.Choice(["toml", "table", "csv", "json"]),
    default="toml",
    help="How to print the control.",
)
def optimize(path: Path, cap: tuple[str, ...], style: str, **options: object) -> None:
    """Find the cheapest control, and print it as an intervention to paste into the study."""
    from ensemble import control
    from ensemble.study.study import Study

    given = {key: value for key, value in options.items() if value not in (None, ())}
    best = control.optimize(Study.load(path), cap=thresholds(cap, "--cap"), **given)  # type: ignore[arg-type]
    if style == "toml":
        click.echo(best.to_toml())
        return
    click.echo(f"Cost {best.cost:.6g}; without control {best.uncontrolled_cost:.6g}.", err=True)
    print_table(["time", "factor"], best.intervention["factor"]["points"], style)
