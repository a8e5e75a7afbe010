"""Values by group from a file: populations and per-group numbers, in long or wide form."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ensemble.errors import InputError, listed, unknown
from ensemble.readers.ages import lower_limits, nest, parse_band
from ensemble.readers.frame import fold
from ensemble.readers.table import TOTAL, Column, Source, Table, sex_of

_NOT_A_GROUP = re.compile(r"^$|year|date|time|period|code|id$|index|unnamed")


class GroupSource(Source):
    label: Column | None = None
    column: Column | list[Column] | None = None


@dataclass(frozen=True)
class Groups:
    """A study's groups, and the finest age bands in which its population is known."""

    labels: list[str]
    lows: list[int] | None = None
    band_lows: list[int] | None = None
    band_sizes: list[float] | None = None  # None where a size is an expression

    def merging(self, labels: Sequence[str]) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """Two matrices (group, label): 1 where a label lies in a group, and its share of that group's people."""
        own, given = [fold(label) for label in self.labels], [fold(label) for label in labels]
        if sorted(own) == sorted(given):
            holds = np.array([[float(a == b) for b in given] for a in own])
            return holds, holds
        lows = lower_limits(labels)
        if lows is None or self.lows is None:
            for label in labels:
                if fold(label) not in own and not (self.lows and parse_band(label)):
                    raise InputError(unknown("group", label, self.labels))
            missing = [label for label in self.labels if fold(label) not in given]
            raise InputError(f"has nothing for {listed(missing)}; give every group" if missing else "repeats a group")
        holds = np.eye(len(own))[nest(lows, self.lows, "this table")].T
        if len(lows) == len(own):
            return holds, holds
        if self.band_lows is None or self.band_sizes is None:
            raise InputError("merging its finer bands needs their populations; give population.size in those bands")
        people = np.bincount(nest(self.band_lows, lows, "the population"), self.band_sizes, len(lows))
        weights = holds * np.where((holds @ people)[:, None] > 0, people, 1.0)
        return holds, weights / weights.sum(axis=1, keepdims=True)


def read_by_group(
    table: Table, source: GroupSource, expected: list[str], counts: bool
) -> tuple[list[str] | None, list[float]]:
    """The labels, if the file has any, and a value for each. `counts` are people, who may be summed over sexes."""
    known = {fold(label) for label in expected}
    if "all" not in known:
        table.drop_totals()
    headed = [i for i, name in enumerate(table.header or []) if parse_band(name) or fold(name) in known]
    numeric = [i for i in range(table.width) if table.kind(i) == "number" and i not in table.filtered]
    free = source.label is None and source.column is None
    if free and (len(headed) > 1 or (len(table.rows) == 1 and len(numeric) > 1 and table.kind(0) == "number")):
        for i in (i for i in numeric if len(headed) > 1 and i not in headed and table.header):
            name = fold(table.header[i]) if table.header else ""
            if not (TOTAL.fullmatch(name) or _NOT_A_GROUP.search(name)):
                raise InputError(f"column {table.name(i)} is not a group's label; write ages like 0-4 or 75+")
        labels, values = _wide(table, headed if len(headed) > 1 else numeric, counts)
    else:
        labels, values = _long(table, source, numeric, len(expected), counts)
    return labels, [value * source.scale for value in values]


def _wide(table: Table, columns: list[int], counts: bool) -> tuple[list[str] | None, list[float]]:
    by_sex = counts and any(
        sorted(map(str, map(sex_of, table.texts(i)))) == ["female", "male"] for i in range(table.width)
    )
    if len(table.rows) > 1 and not by_sex:
        raise InputError(f"has {len(table.rows)} rows of values by age; {table.varying(columns)}")
    table.notes.append("groups in columns")
    if table.header:
        columns = [i for i in columns if not TOTAL.fullmatch(fold(table.header[i]))]
    labels = [table.header[i] for i in columns] if table.header else None
    return labels, [sum(table.numbers(i, counts=counts)) for i in columns]


def _label_column(table: Table, groups: int) -> int | None:
    free = [i for i in range(table.width) if i not in table.filtered]
    named = [i for i in free if table.header and re.search(r"^age|group|band|^alter", fold(table.header[i]))]
    texts = [i for i in free if table.kind(i) in ("text", "date") and not all(map(sex_of, table.texts(i)))]
    texts.sort(key=lambda i: -len(set(table.texts(i))))
    for column in [i for i in free if table.kind(i) == "age"] + (named if len(free) > 1 else []) + texts:
        return column
    if table.is_index(0) and len(table.rows) == groups:
        return None
    return free[0] if len(free) > 1 and all(map(parse_band, table.texts(free[0]))) else None


def _value_columns(table: Table, source: GroupSource, numeric: list[int], counts: bool) -> list[int]:
    if source.column is not None:
        chosen = [table.find(c) for c in (source.column if isinstance(source.column, list) else [source.column])]
        totals = [i for i in chosen if table.header and TOTAL.fullmatch(fold(table.header[i]))]
        if not chosen or len(set(chosen)) < len(chosen) or (totals and len(chosen) > 1):
            raise InputError("column: give a total or its parts, each once")
        return chosen
    sexes = [i for i in numeric if table.header and sex_of(table.header[i])]
    if counts and table.header and sorted(str(sex_of(table.header[i])) for i in sexes) == ["female", "male"]:
        return sexes
    if counts and len(sexes) == len(numeric) == 1:
        raise InputError(f"has only one sex, in column {table.names(sexes)}; add the other, or give `column`")
    if len(numeric) != 1:
        raise InputError(f"give `column`, one of {table.names(numeric)}" if numeric else "has no column of numbers")
    return numeric


def _long(
    table: Table, source: GroupSource, numeric: list[int], groups: int, counts: bool
) -> tuple[list[str] | None, list[float]]:
    label = _label_column(table, groups) if source.label is None else table.find(source.label)
    columns = _value_columns(table, source, [i for i in numeric if i != label and not table.is_index(i)], counts)
    values = [sum(cells) for cells in zip(*(table.numbers(i, counts=counts) for i in columns), strict=True)]
    table.notes.append(f"{'the sum of columns' if len(columns) > 1 else 'column'} {table.names(columns)}")
    if label is None:
        return None, values
    sex = next((i for i in range(table.width) if counts and i != label and all(map(sex_of, table.texts(i)))), None)
    ages = table.kind(label) == "age"
    totals: dict[str, float] = {}
    seen: set[tuple[str, str | None]] = set()
    for row, value in zip(table.rows, values, strict=True):
        name = row.cells[label]
        if re.search(r"^$|\b(total|all)\b", fold(name)) and len(values) > 2 and np.isclose(2 * value, sum(values)):
            table.notes.append(f"the total in row {row.line} skipped")
            continue
        if not name or (ages and not parse_band(name)):
            raise InputError(f"row {row.line}: {name!r} is not a group's label; write ages like 0-4 or 75+")
        if (key := (fold(name), None if sex is None else sex_of(row.cells[sex]))) in seen:
            raise InputError(f"row {row.line} repeats {name!r}; {table.varying([label, *columns])}")
        seen.add(key)
        totals[name] = totals.get(name, 0.0) + value
    if sex is not None and sex not in table.filtered and len(seen) != 2 * len(totals):
        raise InputError("some groups have a row for only one sex; give both for every group")
    if table.kind(label) in ("text", "date") and 2 * sum(bool(parse_band(name)) for name in totals) > len(totals):
        row = next(row for row in table.rows if not parse_band(row.cells[label]))
        raise InputError(f"row {row.line}: {row.cells[label]!r} is not an age band; write it like 5-9, as text")
    return list(totals), list(totals.values())
