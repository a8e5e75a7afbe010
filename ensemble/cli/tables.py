"""Tables on standard output: for people, or as CSV or JSON."""

import csv
import json
import math
import sys
from collections.abc import Callable, Sequence
from typing import Any

import click

from ensemble.text import as_text_cell, csv_quoting, figure

format_option = click.option(
    "--format", "style", type=click.Choice(["table", "csv", "json"]), default="table", help="How to print the table."
)


def print_table(
    columns: Sequence[str], rows: Sequence[Sequence[Any]], style: str, show: Callable[[float], str] = figure
) -> None:
    if style == "json":
        plain = [[None if isinstance(v, float) and not math.isfinite(v) else v for v in row] for row in rows]
        click.echo(json.dumps([dict(zip(columns, row, strict=True)) for row in plain], indent=1, default=str))
    elif style == "csv":
        lines = ([as_text_cell(v) if isinstance(v, str) else v for v in row] for row in [columns, *rows])
        quoting = csv_quoting(v for row in [columns, *rows] for v in row if isinstance(v, str))
        csv.writer(sys.stdout, lineterminator="\n", quoting=quoting).writerows(lines)
    else:
        cells = [list(columns), *([show(v) if isinstance(v, float) else _printable(v) for v in row] for row in rows)]
        widths = [max(len(row[i]) for row in cells) for i in range(len(columns))]
        right = [bool(rows) and isinstance(rows[0][i], int | float) for i in range(len(columns))]
        for row in cells:
            click.echo(
                "  ".join(c.rjust(w) if r else c.ljust(w) for c, w, r in zip(row, widths, right, strict=True)).rstrip()
            )


def _printable(value: object) -> str:
    return "".join(character if character.isprintable() else " " for character in str(value))
