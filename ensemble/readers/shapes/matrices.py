"""Contact matrices from a file, square or long, merged into the study's groups."""

import re
from itertools import product
from typing import Literal

import numpy as np
from numpy.typing import NDArray
from pydantic import StrictBool

from ensemble import limits
from ensemble.errors import InputError
from ensemble.readers.notation.ages import band_labels, parse_band
from ensemble.readers.shapes.groups import AgeLimits, Groups, limits_as_labels
from ensemble.readers.tables.cell_types import are_ordinals, fold, is_total
from ensemble.readers.tables.source import Column, Source
from ensemble.readers.tables.table import Table

Labels = list[str] | None
_SQUARE = "a contact matrix must be square, so leave out the rest with `rows` or `exclude`"
_PARTICIPANT = r"part|from|ego|respond|contactor|^row|^age.?group$"
_CONTACT = r"cont(?!actor)|cnt|(^|[ _.])to($|[ _.])|alter|^col"
_PAIR = 2  # columns of groups in a long table: the participant's and the contact's
_USUAL_IMBALANCE = 0.05  # of all contacts, which sampling alone may leave unreciprocated


class MatrixSource(Source):
    participants: Literal["rows", "columns"] = "rows"
    groups: AgeLimits | None = None
    split: StrictBool = False
    participant: Column | None = None
    contact: Column | None = None
    value: Column | None = None

    value_keys = ("value",)
    label_keys = ("participant", "contact")


def read_matrix(table: Table, source: MatrixSource, groups: Groups) -> NDArray[np.float64]:
    """Return (group, group) contacts with participants in rows. Bands are merged so as to keep total contacts."""
    group_columns = [i for i in table.free_columns if _names_groups(table, i, groups)]
    if len(group_columns) > 1 or source.participant is not None or source.contact is not None:
        rows, columns, matrix = _read_long(table, source, group_columns)
    else:
        rows, columns, matrix = _read_square(table, groups)
    rows = rows or columns or _assumed_labels(len(matrix), source, groups)
    columns = columns or rows
    rows = _with_given_limits(rows, source, groups)
    columns = _with_given_limits(columns, source, groups)
    if source.participants == "columns":
        rows, columns, matrix = columns, rows, matrix.T
    table.notes.append(f"{len(rows)} x {len(columns)}, participants in {source.participants}")
    if len(rows) > len(groups.labels):
        table.notes.append(f"merged into {len(groups.labels)} groups by population")
    mean_over_participants = groups.merging(rows, source.split).averaging
    sum_over_contacts = groups.merging(columns, source.split).summing
    return mean_over_participants @ matrix @ sum_over_contacts.T


def _names_groups(table: Table, column: int, groups: Groups) -> bool:
    """Say whether a column holds ages, or the labels of all the study's groups."""
    cells = {fold(cell) for cell in table.texts(column)}
    if table.column_type(column) == "number":  # bare ages count only under a heading that says so
        name = fold(table.header[column]) if table.header else ""
        return not parse_band(name) and bool(re.search("age|part|from|^to$", name)) and all(map(parse_band, cells))
    return table.column_type(column) == "age" or set(map(fold, groups.labels)) <= cells


def _with_given_limits(labels: list[str], source: MatrixSource, groups: Groups) -> list[str]:
    """Return the labels, or those of the option `groups` if they are neither groups nor whole age bands."""
    if source.groups is None or {*map(fold, labels)} == {*map(fold, groups.labels)}:
        return labels
    bands = [parse_band(label) for label in labels]
    if all(bands) and (len(labels) != len(source.groups) or any(band and band.high for band in bands)):
        return labels
    return limits_as_labels(source.groups, labels)


def _assumed_labels(size: int, source: MatrixSource, groups: Groups) -> list[str]:
    """Return labels for a matrix that has none: from `groups`, or the study's groups or bands if as many."""
    if source.groups is not None:
        if len(source.groups) != size or source.groups != sorted(set(source.groups)):
            raise InputError(f"is {size} x {size}, so its `groups` must be {size} rising lower age limits")
        return band_labels(source.groups)
    if size == len(groups.labels):
        return groups.labels
    if groups.band_lows and size == len(groups.band_lows):
        return band_labels(sorted(groups.band_lows))
    cure = "give the lower age limits of its rows, as in { file = ..., groups = [0, 5, 10, ...] }"
    raise InputError(f"is {size} x {size} without labels, but the study has {len(groups.labels)} groups; {cure}")


def _unless_ordinals(labels: list[str], groups: Groups) -> Labels:
    """Return the labels, or None if they only count, as V1, V2, ... or 0, 1, ... do, and are not the groups."""
    ordinals = [re.sub(r"^(v|x|col|column|row|group)[ _.]?|[\[\],]", "", fold(label)) for label in labels]
    if labels == groups.labels or not are_ordinals(ordinals):
        return labels
    return None


def _read_square(table: Table, groups: Groups) -> tuple[Labels, Labels, NDArray[np.float64]]:
    """Return the rows' labels, the columns' labels and the values of a table that is laid out as a matrix."""
    if groups.labels != ["all"]:
        table.drop_totals()
    header, rows = table.header, table.rows
    columns = table.free_columns
    if header and len(groups.labels) > 1:
        columns = [i for i in columns if not is_total(header[i])]
    limits.within(len(columns) - 1, limits.GROUPS, "columns")
    if header is None and len(rows) == len(columns) + 1 and all(map(parse_band, rows[0].cells)):
        header, rows = rows[0].cells, rows[1:]
    textual = [i for i in columns if table.column_type(i) in ("age", "text")]
    label_column = next((i for i in textual if _names_groups(table, i, groups)), None)
    if label_column is None and columns[0] in textual:
        label_column = columns[0]
    columns = [i for i in columns if i not in textual]
    has_spare_column = label_column is None and len(columns) == len(rows) + 1
    if has_spare_column and all(parse_band(row.cells[columns[0]]) for row in rows):
        label_column = columns.pop(0)
    if len(rows) != len(columns):
        cure = table.cure_for_repeats(columns) if len(rows) >= 2 * len(columns) else _SQUARE
        raise InputError(f"has {len(rows)} rows and {len(columns)} columns of numbers; {cure}")
    matrix = np.array([[table.value(row, i) for i in columns] for row in rows])
    row_labels = None if label_column is None else _unless_ordinals([row.cells[label_column] for row in rows], groups)
    column_labels = _unless_ordinals([header[i] for i in columns], groups) if header else None
    return row_labels, column_labels, matrix


def _participant_and_contact(table: Table, source: MatrixSource, group_columns: list[int]) -> tuple[int, int]:
    """Return the two columns of groups in a long table. If only one is recognised, the other is the one left over."""
    participant = table.named_or_headed(source.participant, _PARTICIPANT, group_columns)
    others = [i for i in group_columns if i != participant]
    contact = table.named_or_headed(source.contact, _CONTACT, others)
    if participant is not None and contact is None and len(others) == 1:
        contact = others[0]
    if participant is None and contact is not None and len(group_columns) == _PAIR:
        participant = next(i for i in group_columns if i != contact)
    if participant is None or contact is None:
        raise InputError(f"give `participant` and `contact`: which of columns {table.names(group_columns)} is which")
    return participant, contact


def _read_long(
    table: Table, source: MatrixSource, group_columns: list[int]
) -> tuple[Labels, Labels, NDArray[np.float64]]:
    """Return the participants' labels, the contacts' labels and the values of a table with a row for each pair."""
    participant, contact = _participant_and_contact(table, source, group_columns)
    value = table.value_column(source.value, besides=[participant, contact], noun="contacts")
    entries: dict[tuple[str, str], float] = {}
    for row in table.rows:
        pair = row.cells[participant], row.cells[contact]
        if any(map(is_total, pair)):
            continue
        if pair in entries:
            advice = table.cure_for_repeats([participant, contact, value, *table.filtered])
            raise InputError(f"row {row.line} repeats the pair {pair[0]} and {pair[1]}; {advice}")
        entries[pair] = table.value(row, value)
    rows = list(dict.fromkeys(pair[0] for pair in entries))
    columns = list(dict.fromkeys(pair[1] for pair in entries))
    limits.within(max(len(rows), len(columns)), limits.GROUPS, "groups")
    for pair in product(rows, columns):
        if pair not in entries:
            raise InputError(f"has no row for {pair[0]} with {pair[1]}; add it, with 0 if they never meet")
    table.notes.append(f"long form, participant {table.name(participant)}, contact {table.name(contact)}")
    return rows, columns, np.array([[entries[row, column] for column in columns] for row in rows])


def looks_transposed(matrix: NDArray[np.float64], sizes: NDArray[np.float64]) -> bool:
    """Say whether contacts (group, group) among `sizes` (group) people are far more reciprocal when transposed."""

    def imbalance(contacts: NDArray[np.float64]) -> float:
        totals = sizes[:, None] * contacts
        return float(abs(totals - totals.T).sum() / max(totals.sum(), 1e-300))

    return imbalance(matrix) > max(_USUAL_IMBALANCE, 2 * imbalance(matrix.T))
