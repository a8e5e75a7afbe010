"""Tables of parameter draws, as samplers write them."""

import math
import re

from ensemble.errors import InputError
from ensemble.readers.tables.cell_types import fold
from ensemble.readers.tables.rows import Row
from ensemble.readers.tables.source import Column, Source
from ensemble.readers.tables.table import Table

_WARM_UP = re.compile(r"(is[ _.]?)?(warm[ _.-]?up|burn[ _.-]?in|tune|tuning)_*")
_PHASE = re.compile(r"phase|stage")
_WEIGHT = re.compile(r"\.?(log[ _.]?)?weights?|log[ _.]?wt?")
_SUMMARY = re.compile(r"mean|average|median|sd|std|min|max")
_SUMMARY_ROWS = 8  # at the foot of a table, where a spreadsheet's user puts such statistics


class DrawSource(Source):
    columns: dict[str, Column] = {}

    value_keys = ("columns",)


def headed_by(table: Table, names: set[str]) -> list[str]:
    """Return those of some names that head a column, in order."""
    headings = {fold(name) for name in table.header or []}
    return [name for name in sorted(names) if fold(name) in headings]


def read_draws(table: Table, columns: dict[str, Column], optional: set[str]) -> dict[str, list[float]]:
    """Return the draws of each parameter in `columns`, and of each in `optional` that heads a column."""
    table.drop_totals()
    for row in table.rows[-_SUMMARY_ROWS:]:
        if _SUMMARY.fullmatch(fold(row.cells[0])):
            raise InputError(f"row {row.line} holds the {row.cells[0]} of the draws; leave it out with `rows`")
    wanted = {name: name for name in headed_by(table, optional)} | columns
    if not wanted:
        example = '"its column"' if table.header else "1"
        raise InputError(f"no column is named after a parameter; map them with columns = {{ r0 = {example} }}")
    column_of = {name: table.find(column) for name, column in wanted.items()}
    if not table.source.rows:
        _drop(table, _stan_warm_up(table), "are Stan's warm-up")
        if "method = variational" in _comment_text(table):
            _drop(table, table.rows[:1], "are the mean of Stan's approximation")
    for i, name in enumerate(map(fold, table.header or [])):
        if i not in column_of.values() and i not in table.filtered:
            _warn_of_warm_up_or_weights(table, i, name)
    origins = ", ".join(f"{name} from {table.name(column)}" for name, column in column_of.items())
    table.notes.append(f"{len(table.rows)} draws of {origins}")
    return {name: table.values(column, signed=True) for name, column in column_of.items()}


def _comment_text(table: Table) -> str:
    return fold(" ".join(" ".join(row.cells) for row in table.comments[:200]))


def _stan_warm_up(table: Table) -> list[Row]:
    """Return the rows before each chain's adaptation ended. A chain starts with the comments on how it was run."""
    comments = {row.line: fold(" ".join(row.cells)) for row in table.comments}
    starts = [0, *(line for line, text in comments.items() if text.startswith(("num_warmup", "elapsed time")))]
    ends = [line for line, text in comments.items() if text == "adaptation terminated"]
    if not ends:
        return table.rows[: _saved_warm_up(_comment_text(table))]
    spans = [(max(start for start in starts if start < end), end) for end in ends]
    return [row for row in table.rows if any(start < row.line < end for start, end in spans)]


def _saved_warm_up(settings: str) -> int:
    """Return how many rows of warm-up Stan's settings say were saved."""
    iterations = re.search(r"warmup ?= ?(\d+)", settings)
    if not iterations or not re.search(r"save_warmup ?= ?(1|true)", settings):
        return 0
    thin = re.search(r"thin ?= ?(\d+)", settings)
    stride = max(int(thin[1]), 1) if thin else 1
    return math.ceil(int(iterations[1]) / stride)


def _drop(table: Table, rows: list[Row], reason: str) -> None:
    """Leave out rows that are not draws, with a warning that gives the reason."""
    if len(rows) == len(table.rows):
        raise InputError(f"has no draws: all its rows {reason}")
    if not rows:
        return
    table.drop_lines({row.line for row in rows})
    first_kept = table.rows[0].line
    cure = f"give rows = [{first_kept}] to confirm that" if first_kept > rows[-1].line else "they are not draws"
    table.warn(f"left out {len(rows)} of rows {rows[0].line} to {rows[-1].line}, which {reason}; {cure}")


def _warn_of_warm_up_or_weights(table: Table, column: int, name: str) -> None:
    """Warn if a column that no parameter uses, whose heading in lower case is `name`, marks warm-up or weighs draws."""
    cells = [fold(cell) for cell in table.texts(column)]
    flagged = _WARM_UP.fullmatch(name) and {"true", "1", "t", "yes"} & set(cells)
    if flagged or (_PHASE.fullmatch(name) and any(map(_WARM_UP.fullmatch, set(cells)))):
        table.warn(f"column {table.name(column)} marks warm-up, whose rows are kept; pick the draws with `where`")
    elif _WEIGHT.fullmatch(name) and len(set(cells)) > 1:
        cure = f'resample them first, or give exclude = ["{name}"]'
        table.warn(f"column {table.name(column)} weighs the draws, but every member counts alike; {cure}")
