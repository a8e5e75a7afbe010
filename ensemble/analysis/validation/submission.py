"""A file of model output, with its labels written as the rules write them."""

from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow
import pyarrow.csv
import pyarrow.parquet

from ensemble.analysis.validation.rules import EMPTY, HubRules, label_of
from ensemble.errors import InputError

_ARROW_TYPES = {
    "string": "character",
    "large_string": "character",
    "double": "double",
    "int32": "integer",
    "date32[day]": "Date",
    "bool": "logical",
}


@dataclass(frozen=True)
class Submission:
    rows: pd.DataFrame  # every column but `value` is categorical. The index is the row's number, after the header.
    types: dict[str, str]  # as a Parquet file declares them


def read_table(path: Path) -> tuple[pyarrow.Table, bool]:
    """Return a file's table, and whether it is Parquet, which has types. All the columns of a CSV are text."""
    with path.open("rb") as file:
        is_parquet = file.read(4) == b"PAR1"
        file.seek(0)
        if is_parquet:
            return pyarrow.parquet.read_table(file), True
        names = pyarrow.csv.open_csv(pyarrow.BufferReader(file.readline())).schema.names
        file.seek(0)
        as_text = pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pyarrow.string()))
        return pyarrow.csv.read_csv(file, convert_options=as_text), False


def _label(cell: object, known: set[str]) -> str:
    """Return a cell's label, as one of the hub's `known` if it can be: `0.50` is `0.5`, but a known `06` stays."""
    if isinstance(cell, float) and not np.isfinite(cell):
        return EMPTY
    text = label_of(cell) or EMPTY
    if text in known:
        return text
    if text.lower() in known & {"true", "false"}:
        return text.lower()
    with suppress(ValueError, OverflowError):
        number = label_of(float(text))
        if number in known:
            return number
    return text


def _labels(column: pyarrow.ChunkedArray, known: set[str]) -> pd.Categorical:
    """Return a column's labels, converting each distinct cell once."""
    coded = column.combine_chunks().dictionary_encode()
    labels = [*(_label(cell, known) for cell in coded.dictionary.to_pylist()), EMPTY]
    codes, distinct = pd.factorize(np.array(labels, object))
    return pd.Categorical.from_codes(codes[coded.indices.fill_null(-1).to_numpy()], distinct)


def _known_labels(hub: HubRules, heading: str) -> set[str]:
    """Return the labels that any task of the hub takes in a column."""
    if heading == "output_type_id":
        rules = [output.ids for task in hub.tasks for output in task.outputs.values() if output.ids]
    else:
        rules = [task.column(heading) for task in hub.tasks]
    return {label for rule in rules for label in rule.allowed}


def read_submission(path: Path, name: str, hub: HubRules) -> Submission:
    """Read a file of model output, which messages call `name`."""
    try:
        table, has_types = read_table(path)
        if len(set(table.column_names)) < table.num_columns:
            raise InputError(f"{name}: has two columns of one name; remove one")
        columns = {}
        for heading, column in zip(table.column_names, table.columns, strict=True):
            if heading == "value":
                columns[heading] = pd.to_numeric(column.to_numpy(), "coerce")
            else:
                columns[heading] = _labels(column, _known_labels(hub, heading))
    except (OSError, pyarrow.ArrowException, UnicodeError, TypeError) as error:
        cause = getattr(error, "strerror", None) or str(error)[:120]
        raise InputError(f"{name}: cannot be read as CSV or Parquet: {cause}") from None
    declared = table.schema if has_types else []
    types = {field.name: _ARROW_TYPES.get(str(field.type), str(field.type)) for field in declared}
    return Submission(pd.DataFrame(columns, index=pd.RangeIndex(1, table.num_rows + 1)), types)
