"""What several commands share: their options, and tables on standard output for people, or as CSV or JSON."""

import csv
import json
import math
import sys
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import ensemble
from ensemble.errors import InputError
from ensemble.text import as_text_cell, csv_quoting, figure

if TYPE_CHECKING:
    import pandas as pd

Rows = Sequence[Sequence[Any]]

format_option = click.option(
    "--format", "style", type=click.Choice(["table", "csv", "json"]), default="table", help="How to print the table."
)
output_option = click.option("-o", "--output", "path", required=True, type=click.Path(path_type=Path), metavar="FILE")
overwrite_option = click.option("--overwrite", is_flag=True, help="Replace the file that is there.")


def print_table(columns: Sequence[str], rows: Rows, style: str, show: Callable[[float], str] = figure) -> None:
    """Print a table in one of the styles of `--format`. Only a table for people has its numbers rounded by `show`."""
    if style == "json":
        _print_json(columns, rows)
    elif style == "csv":
        _print_csv([columns, *rows])
    else:
        _print_aligned(columns, rows, show)


def print_frame(table: "pd.DataFrame", style: str) -> None:
    print_table(list(table), table.astype(object).to_numpy().tolist(), style)


def _print_json(columns: Sequence[str], rows: Rows) -> None:
    plain = [[None if isinstance(cell, float) and not math.isfinite(cell) else cell for cell in row] for row in rows]
    records = [dict(zip(columns, row, strict=True)) for row in plain]
    click.echo(json.dumps(records, indent=1, default=str))


def _print_csv(rows: Rows) -> None:
    quoting = csv_quoting(cell for row in rows for cell in row if isinstance(cell, str))
    writer = csv.writer(sys.stdout, lineterminator="\n", quoting=quoting)
    writer.writerows([as_text_cell(cell) if isinstance(cell, str) else cell for cell in row] for row in rows)


def _print_aligned(columns: Sequence[str], rows: Rows, show: Callable[[float], str]) -> None:
    """Print columns of numbers flush right, and the others flush left."""
    lines = [list(columns)]
    lines += [[show(cell) if isinstance(cell, float) else _printable(cell) for cell in row] for row in rows]
    for i in range(len(columns)):
        width = max(len(line[i]) for line in lines)
        is_numeric = bool(rows) and isinstance(rows[0][i], int | float)
        for line in lines:
            line[i] = line[i].rjust(width) if is_numeric else line[i].ljust(width)
    for line in lines:
        click.echo("  ".join(line).rstrip())


def _printable(value: object) -> str:
    """Return a value as text, with a space for each character that a terminal would not print."""
    return "".join(character if character.isprintable() else " " for character in str(value))


def thresholds(texts: tuple[str, ...], flag: str) -> dict[str, float]:
    """Read the values of a flag that takes NAME=NUMBER."""
    try:
        return {name.strip(): float(number) for name, number in (text.rsplit("=", 1) for text in texts)}
    except ValueError:
        raise InputError(f"{flag} takes a name and a number, like hospital=5000") from None


def pairs_in(texts: tuple[str, ...], flag: str, alone: bool = False) -> dict[str, str]:
    """Read texts like HUB=OURS into a dict from the hub's names to ours. If `alone`, one name may stand for both."""
    if not alone and not all("=" in text for text in texts):
        raise InputError(f"{flag} takes the hub's name and yours, joined by =")
    pairs = {text.rpartition("=")[0] or text: text.rpartition("=")[2] for text in texts}
    if len(pairs) < len(texts):
        raise InputError(f"{flag} gives one name twice; give each a different name")
    return pairs


class OptionFor(click.Option):
    """An option that goes with only some kinds of store."""

    def __init__(self, *arguments: Any, kinds: tuple[str, ...], **options: Any) -> None:
        super().__init__(*arguments, **options)
        self.kinds = kinds


def option_for(*kinds: str) -> Callable[..., Any]:
    """Return a decorator like `click.option`, whose option goes with only these kinds of store."""
    return partial(click.option, cls=OptionFor, kinds=kinds)


class CommandOnStore(click.Command):
    """A command for some kinds of store, whose help lists its options under the kinds that they go with."""

    kinds: tuple[str, ...] = ()

    def _kinds_of(self, parameter: click.Parameter) -> tuple[str, ...]:
        """Return those of the command's kinds of store that an option goes with."""
        return tuple(kind for kind in self.kinds if kind in getattr(parameter, "kinds", self.kinds))

    def format_options(self, context: click.Context, formatter: click.HelpFormatter) -> None:
        by_kinds: dict[tuple[str, ...], list[tuple[str, str]]] = {self.kinds: []}
        for parameter in self.get_params(context):
            if isinstance(parameter, click.Option) and (record := parameter.get_help_record(context)):
                by_kinds.setdefault(self._kinds_of(parameter), []).append(record)
        for kinds, records in by_kinds.items():
            with formatter.section("Options" if kinds == self.kinds else f"For a {' or a '.join(kinds)}"):
                formatter.write_dl(records)

    def check_store(self, context: click.Context, store: str, kind: str) -> None:
        """Refuse a kind of store that this command, or an option that it was given, does not go with."""
        wanted = {f"tsi {self.name}": self.kinds}
        for option in self.params:
            if context.get_parameter_source(str(option.name)) is click.core.ParameterSource.COMMANDLINE:
                wanted[option.opts[0]] = self._kinds_of(option)
        for name, kinds in wanted.items():
            if kind not in kinds:
                cure = f"run its scenarios with tsi run STUDY --draws {store}" if kind == "fit" else "see --help"
                raise InputError(f"{store}: holds a {kind}, and {name} goes with a {' or a '.join(kinds)}; {cure}")


by_group_option = option_for("run", "backtest")(
    "--by-group", is_flag=True, help="Keep groups apart, instead of summing them."
)


weekly_option = option_for("run")(
    "--weekly", is_flag=True, help="By whole weeks, from Sunday to Saturday if there are dates."
)


def where_options(command: Any) -> Any:
    """Add the options that select members to a command, which passes them on to `selected`."""
    judged_in = "The scenario in which --where is judged, if that matters.  [default: the only --scenario]"
    command = option_for("run")(
        "--where", metavar="CONDITION", help='Only the members for which it holds, like "r0 > 2".'
    )(command)
    return option_for("run")("--where-in", metavar="SCENARIO", help=judged_in)(command)


def selected(
    results: Any, where: str | None, scenario: str | None, region: tuple[str, ...] = (), allow_incomplete: bool = False
) -> Any:
    """Return the members of some results that `--where` chooses, judged in `scenario`, or all without it."""
    if where is None:
        if scenario is not None:
            raise InputError("--where-in goes with --where")
        return results
    return ensemble.select(results, where, scenario, region=region, allow_incomplete=allow_incomplete)
