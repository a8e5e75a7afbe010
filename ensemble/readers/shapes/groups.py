"""Values by group from a file: populations and per-group numbers, in long or wide form."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Annotated, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from pydantic import BeforeValidator, StrictBool

from ensemble.errors import InputError, listed, unknown
from ensemble.readers.notation.ages import MAX_AGE, age_limits, band_labels, lower_limits, nest, parse_band
from ensemble.readers.notation.numbers import is_number
from ensemble.readers.tables.cell_types import fold, is_total, sex_of
from ensemble.readers.tables.rows import Row
from ensemble.readers.tables.source import Column, Source, as_list
from ensemble.readers.tables.table import Table
from ensemble.readers.tables.totals import Count, adds_up, without_totals

_AGE_CURE = "leave it out with `exclude` or `rows`, or give every lower age limit, as in groups = [0, 5, 10]"
_AGELESS = re.compile(r"unk(nown)?( age)?|not stated|unbekannt|inconnu|no consta|onbekend")
_BEYOND_LIFE = 100  # a band that reaches this age, such as 65-130, has no upper end
_OLDEST = 50  # single years of age that end before this are more likely the numbers of bands
_FEWEST_BAND_NUMBERS = 3  # labels, since 0 and 1 may well be infants and everyone else
_NOT_A_GROUP = re.compile(r"year|date|time|period|code|id$|index|unnamed")
_MISMATCH = 0.005  # of a file's total, by which rounding may keep its parts from adding up
_ALMOST_NOBODY = 1e-200  # in place of an empty band's size, so that shares of it are defined


def _in_years(raw: Any) -> Any:
    """Return lower age limits as years, if some are written otherwise than as whole numbers, like `"3 months"`."""
    return age_limits(raw) if isinstance(raw, list) and any(type(age) is not int for age in raw) else raw


AgeLimits = Annotated[list[int | float], BeforeValidator(_in_years)]


class GroupSource(Source):
    label: Column | None = None
    column: Column | list[Column] | None = None
    groups: AgeLimits | None = None
    split: StrictBool = False

    value_keys = ("column",)
    label_keys = ("label",)


class Merging(NamedTuple):
    """The weights (group, label) that turn values by a table's labels into values by the study's groups."""

    summing: NDArray[np.float64]  # the share of each label's people who are in each group
    averaging: NDArray[np.float64]  # the share of each group's people who are in each label


@dataclass(frozen=True)
class Groups:
    """A study's groups, and the finest age bands in which its population is known."""

    labels: list[str]
    lows: list[float] | None = None  # each group's lowest age, if the groups are ages
    band_lows: list[float] | None = None  # each finest band's lowest age
    band_sizes: list[float] | None = None  # None where a size is an expression
    weighed: list[bool] = field(default_factory=list)  # it gains an item whenever those sizes decide a result

    @property
    def people(self) -> NDArray[np.float64] | None:
        """The number of people in each group, or None if it is uncertain."""
        if self.band_sizes is None:
            return None
        if self.band_lows is None or self.lows is None:
            return np.array(self.band_sizes)
        group_of_band = nest(self.band_lows, self.lows, "the population")
        return np.bincount(group_of_band, self.band_sizes, len(self.lows)).astype(float)

    def covered_by(self, label: str) -> list[int]:
        """Return the index of the group that a label names, or of each that makes up its ages exactly, or else none."""
        names = [fold(name) for name in self.labels]
        if fold(label) in names:
            return [names.index(fold(label))]
        band = parse_band(label)
        if band is None or band.high is None or self.lows is None or band.low not in self.lows:
            return []
        if ends := [low for low in self.lows if low > band.low and band.ends_at(low)]:
            return [group for group, low in enumerate(self.lows) if band.low <= low < max(ends)]
        if band.high >= _BEYOND_LIFE:
            return [group for group, low in enumerate(self.lows) if band.low <= low]
        return []

    def merging(self, labels: Sequence[str], split: bool = False) -> Merging:
        """Return the weights that merge `labels` into the groups. With `split`, a label may span several groups."""
        names = [fold(label) for label in self.labels]
        given = [fold(label) for label in labels]
        if sorted(names) == sorted(given):
            membership = np.array([[float(name == label) for label in given] for name in names])
            return Merging(summing=membership, averaging=membership)
        lows = lower_limits(labels)
        if lows is None or self.lows is None:
            for label in labels:
                if fold(label) not in names and not (self.lows and parse_band(label)):
                    raise InputError(unknown("group", label, self.labels))
            missing = [label for label in self.labels if fold(label) not in given]
            raise InputError(f"has nothing for {listed(missing)}; give every group" if missing else "repeats a group")
        if split and not set(self.lows) <= set(lows):
            return self._overlaps(lows)
        membership = np.eye(len(names))[nest(lows, self.lows, "this table", can_split=True)].T
        if len(lows) == len(names):
            return Merging(summing=membership, averaging=membership)
        self.weighed.append(True)
        if self.band_lows is None or self.band_sizes is None:
            raise InputError("merging its finer bands needs their populations; give population.size in those bands")
        people = np.bincount(nest(self.band_lows, lows, "the population"), self.band_sizes, len(lows))
        weights = membership * np.where((membership @ people)[:, None] > 0, people, 1.0)
        return Merging(summing=membership, averaging=weights / weights.sum(axis=1, keepdims=True))

    def _overlaps(self, lows: list[float]) -> Merging:
        """Return the weights that merge age bands into the groups, where a band may span several. `lows` start them."""
        if self.lows is None or self.band_lows is None or self.band_sizes is None:
            raise InputError("splitting its bands needs the groups' people; give population.size as numbers")
        self.weighed.append(True)
        in_group = np.eye(len(self.lows))[nest(self.band_lows, self.lows, "the population")]
        in_label = np.eye(len(lows))[nest(self.band_lows, lows, "the population")]
        people = in_group.T * np.maximum(self.band_sizes, _ALMOST_NOBODY) @ in_label  # (group, label)
        return Merging(summing=people / people.sum(axis=0), averaging=people / people.sum(axis=1, keepdims=True))


def read_by_group(
    table: Table, source: GroupSource, expected: list[str], of_people: bool
) -> tuple[list[str] | None, list[float]]:
    """Return the labels, if the file has any, and a value for each.

    `expected` are the study's labels, if it has them yet. Values that are `of_people` may be summed over the sexes.
    """
    known = {fold(label) for label in expected}
    totals = [] if "all" in known else table.drop_totals()
    free = table.free_columns
    group_columns = [
        i for i in free if table.header and (parse_band(table.header[i]) or fold(table.header[i]) in known)
    ]
    if len(group_columns) == 1:
        group_columns = []  # one heading that looks like a group does not make a table wide
    numeric = [i for i in free if table.column_type(i) == "number"]
    is_one_row = len(table.rows) == 1 and len(numeric) > 1 and (table.column_type(0) == "number" or source.groups)
    if source.label is None and source.column is None and (group_columns or is_one_row):
        entries = _read_wide(table, source, group_columns, numeric, of_people)
    else:
        entries = _read_long(table, source, numeric, len(source.groups or expected), of_people, totals)
    labels = [entry.label for entry in entries]
    values = [entry.value for entry in entries]
    if source.groups is not None:
        return limits_as_labels(source.groups, labels), values
    if not any(labels):
        return None, values
    not_ages = [entry for entry in entries if not parse_band(entry.label)]
    must_be_ages = len(not_ages) < len(entries) / 2 or (of_people and expected)
    if not_ages and must_be_ages:
        citation, label = not_ages[0].citation, not_ages[0].label
        raise InputError(f"{citation}: {label!r} is not an age band, like 5-9 or 75+; {_AGE_CURE}")
    return labels, values


def limits_as_labels(lows: list[float], labels: list[str]) -> list[str]:
    """Return labels for the lower age limits of the option `groups`. Refuse limits that the file's `labels` belie."""
    if len(lows) != len(labels) or lows != sorted(set(lows)) or not 0 <= lows[0] <= lows[-1] <= MAX_AGE:
        raise InputError(f"has {len(labels)} bands, so its `groups` must be {len(labels)} rising lower age limits")
    for label, low in zip(labels, lows, strict=True):
        band = parse_band(label)
        if band and band.high is not None and not band.is_loose and band.low != low:
            raise InputError(f"groups: the band {label!r} would start at {low}; correct the limits, or remove them")
    return band_labels(lows)


def _are_both_sexes(labels: list[str]) -> bool:
    """Say whether labels are exactly one for males and one for females."""
    return sorted(str(sex_of(label)) for label in labels) == ["female", "male"]


def _holds_sexes(table: Table, column: int) -> bool:
    return all(map(sex_of, table.texts(column)))


def _read_wide(
    table: Table, source: GroupSource, group_columns: list[int], numeric: list[int], of_people: bool
) -> list[Count]:
    """Read a table with a column for each group. `group_columns` are plainly headed so, and `numeric` hold numbers."""
    is_by_sex = of_people and any(_are_both_sexes(table.texts(i)) for i in range(table.width))
    if len(table.rows) > 1 and not is_by_sex:
        raise InputError(
            f"has {len(table.rows)} rows of values by age; {table.cure_for_repeats(group_columns or numeric)}"
        )
    table.notes.append("groups in columns")
    headings = table.header or [""] * table.width
    if group_columns:
        numeric = [i for i in numeric if headings[i]]
    if group_columns or source.groups:
        numeric = [i for i in numeric if not _NOT_A_GROUP.search(fold(headings[i]))]
    columns = [i for i in sorted({*group_columns, *numeric}) if not (source.totals and is_total(headings[i]))]
    entries = [Count(headings[i], sum(table.values(i, of_people=of_people)), f"column {i + 1}") for i in columns]
    if of_people and table.header:
        entries = without_totals(table, entries)
    if group_columns and not source.groups:
        labels = {headings[i] for i in group_columns}
        for entry in entries:
            if entry.label not in labels:
                raise InputError(f"column {entry.label!r} is not a group's label; {_AGE_CURE}")
    return entries


def _label_column(table: Table, group_count: int) -> int | None:
    """Return the likeliest column of labels: one of ages, one headed as groups, the most varied text, or the first."""
    free = table.free_columns
    ages = [i for i in free if table.column_type(i) == "age"]
    named = table.headed_by(r"^age|group|band|^alter", free) if len(free) > 1 else []
    texts = [i for i in free if table.column_type(i) in ("text", "date") and not _holds_sexes(table, i)]
    texts.sort(key=lambda i: -len(set(table.texts(i))))
    if candidates := ages or named or texts:
        return candidates[0]
    if table.is_index(0) and len(table.rows) == group_count:
        return None
    return free[0] if len(free) > 1 and all(map(parse_band, table.texts(free[0]))) else None


def _named_columns(table: Table, named: Column | list[Column], of_people: bool) -> list[int]:
    """Return the columns that the option `column` gives, which must not count anyone twice."""
    columns = [table.find(column) for column in as_list(named)]
    sums = sorted(sum(table.values(i, of_people=of_people)) for i in columns)
    parts = sums[:-1]
    if len(parts) > 1 and table.source.totals and adds_up(sums[-1], sum(parts), len(columns)):
        table.warn("column: one of these is the sum of the others; remove it, or give totals = false")
    has_total = any(table.header and is_total(table.header[i]) for i in columns)
    if not columns or len(set(columns)) < len(columns) or (has_total and parts):
        raise InputError("column: give a total or its parts, each once")
    return columns


def _value_columns(table: Table, numeric: list[int], of_people: bool) -> list[int]:
    """Return the columns to add up where the study names none: those of the two sexes, or the only one of numbers."""
    if of_people and table.header:
        sexes = [i for i in numeric if sex_of(table.header[i])]
        if _are_both_sexes([table.header[i] for i in sexes]):
            return sexes
        if len(sexes) == len(numeric) == 1:
            raise InputError(f"has only one sex, in column {table.names(sexes)}; add the other, or give `column`")
    if len(numeric) != 1:
        raise InputError(f"give `column`, one of {table.names(numeric)}" if numeric else "has no column of numbers")
    return numeric


def _read_long(
    table: Table, source: GroupSource, numeric: list[int], group_count: int, of_people: bool, totals: list[Row]
) -> list[Count]:
    """Read a table with a row for each group. `totals` are the rows that were left out as totals."""
    label_column = _label_column(table, group_count) if source.label is None else table.find(source.label)
    is_whole_region = source.label is None and table.is_part and len(table.rows) == 1
    if label_column is not None and is_whole_region and table.column_type(label_column) != "age":
        label_column = None  # any other text names the region
    if source.column is None:
        columns = _value_columns(table, [i for i in numeric if i != label_column and not table.is_index(i)], of_people)
    else:
        columns = _named_columns(table, source.column, of_people)
    by_column = [table.values(i, of_people=of_people) for i in columns]
    values = [sum(cells) for cells in zip(*by_column, strict=True)]
    table.notes.append(f"{'the sum of columns' if len(columns) > 1 else 'column'} {table.names(columns)}")
    if label_column is None:
        entries = [Count("", value, f"row {row.line}") for row, value in zip(table.rows, values, strict=True)]
        return without_totals(table, entries) if of_people and len(entries) != group_count else entries
    entries = _by_label(table, label_column, columns, values, of_people)
    if of_people:
        entries = without_totals(table, entries)
        entries = [entry for entry in entries if entry.value or not _AGELESS.fullmatch(fold(entry.label))]
        _compare_with_total(table, totals, columns, entries)
    if not source.groups:
        for entry in entries:
            if not entry.label:
                raise InputError(f"{entry.citation} has no label; give it one, or leave it out with `rows`")
        _warn_of_band_numbers(table, label_column, [entry.label for entry in entries])
    return entries


def _by_label(table: Table, label_column: int, columns: list[int], values: list[float], of_people: bool) -> list[Count]:
    """Return a count for each label, summed over the sexes. `values` are each row's sum over `columns`."""
    sex_column = next(
        (i for i in range(table.width) if of_people and i != label_column and _holds_sexes(table, i)), None
    )
    entries: dict[str, Count] = {}
    seen: set[tuple[str, str | None]] = set()
    for row, value in zip(table.rows, values, strict=True):
        name = row.cells[label_column]
        key = fold(name), None if sex_column is None else sex_of(row.cells[sex_column])
        if key in seen:
            raise InputError(f"row {row.line} repeats {name!r}; {table.cure_for_repeats([label_column, *columns])}")
        seen.add(key)
        earlier = entries.get(name, Count(name, 0.0, f"row {row.line}"))
        entries[name] = replace(earlier, value=earlier.value + value)
    if sex_column is not None and sex_column not in table.filtered and len(seen) != 2 * len(entries):
        raise InputError("some groups have a row for only one sex; give both for every group")
    return list(entries.values())


def _compare_with_total(table: Table, totals: list[Row], columns: list[int], entries: list[Count]) -> None:
    """Warn if a file's one total is not that of the rows that were kept, unless some were left out on purpose."""
    is_by_sex = any(_holds_sexes(table, i) for i in range(table.width))
    if len(totals) != 1 or is_by_sex or table.source.exclude or table.source.rows:
        return
    row = totals[0]
    if not all(is_number(row.cells[i]) for i in columns):
        return
    total = sum(table.value(row, i, of_people=True) for i in columns)
    kept = sum(entry.value for entry in entries)
    if abs(total - kept) > _MISMATCH * total:
        table.warn(
            f"row {row.line} is left out as a total of {total:,.10g}, but the others sum to {kept:,.10g}; "
            "check for missing rows and subtotals, or give totals = false if it is a group"
        )


def _warn_of_band_numbers(table: Table, column: int, labels: list[str]) -> None:
    """Warn if labels such as 0, 1, 2 are read as years of age, but more likely number the bands."""
    bands = [parse_band(label) for label in labels if is_number(label)]
    lows = [band.low for band in bands if band]
    if len(lows) < max(len(labels), _FEWEST_BAND_NUMBERS):
        return
    are_consecutive = lows == [lows[0] + i for i in range(len(lows))]
    says_ages = table.headed_by(r"^(age|alter|edad|leeftijd|age[ _]?(in )?years)$", [column])
    if are_consecutive and lows[-1] < _OLDEST and not says_ages:
        table.warn(
            f"column {table.name(column)} is read as single years of age, up to {lows[-1]}+; "
            "if it numbers bands, give their lower age limits, as in { file = ..., groups = [0, 5, 10] }"
        )
