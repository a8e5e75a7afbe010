"""The `[population]` and `[contacts]` sections, whose files are merged into the study's groups."""

from dataclasses import replace
from functools import cached_property
from itertools import pairwise
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray
from pydantic import StrictBool, StrictStr

from ensemble import limits
from ensemble.errors import InputError, KeyProblem, brief, listed, unknown
from ensemble.readers.notation.ages import age_limits, band_labels, lower_limits, nest, parse_band
from ensemble.readers.shapes.groups import Groups, GroupSource, read_by_group
from ensemble.readers.shapes.matrices import MatrixSource, looks_transposed, read_matrix
from ensemble.readers.tables.cell_types import fold
from ensemble.readers.tables.source import Column, Source
from ensemble.readers.tables.totals import Count, without_totals
from ensemble.section import Names, Section
from ensemble.study.values.context import Reading, as_file, at, section
from ensemble.study.values.expressions import Expression, Value, parse
from ensemble.study.values.fields import Number, PerGroup, is_matrix, number, per_group, without_split
from ensemble.study.values.regional import by_region, entries_of, in_region, is_regional, joined, region_source


class Population(Section):
    size: dict[str, Number]
    susceptibility: PerGroup = 1.0
    immune: PerGroup = 0.0
    regions: Names | None = None
    names: dict[str, StrictStr] | None = None  # of the regions, by label

    def name_of(self, label: str) -> str:
        """Return what a report calls a region."""
        return (self.names or {}).get(label, label)


class Layer(Section):
    matrix: list[list[Number]]
    scale: Number = 1.0
    reciprocal: StrictBool = False

    @cached_property
    def entries(self) -> list[Value] | NDArray[np.float64]:
        """The matrix row by row: as an array if it holds no expression, which spares every batch the conversion."""
        entries = [entry for row in self.matrix for entry in row]
        return entries if any(isinstance(entry, Expression) for entry in entries) else np.array(entries, float)


def read_population(raw: Any, reading: Reading) -> Population:
    """Read the population, and record its groups and regions in `reading` for the sections that follow."""
    if isinstance(raw, dict):
        Population.check_keys(raw, "groups")
    if isinstance(raw, dict) and "size" in raw:
        raw = dict(raw)
        with at("groups"):
            lows = None if (written := raw.pop("groups", None)) is None else age_limits(written)
        size_file = as_file(raw["size"])
        if is_regional(raw["size"]) or "regions" in raw:
            raw["size"] = _regional_sizes(raw["size"], raw.get("regions"), lows, reading)
            raw["regions"] = list(reading.regions.groups)
        else:
            with at("size"):
                raw["size"] = _sizes(raw["size"], lows, reading)
        if raw.get("names") is not None:
            with at("names"):
                raw["names"] = read_names(raw["names"], size_file, reading)
    return section(Population, raw, reading)


def _regional_sizes(raw: Any, kept: Any, lows: list[float] | None, reading: Reading) -> dict[str, Value]:
    """Read the sizes in each region, and return one value for each group. `lows` are any limits to group ages by.

    `kept` is `population.regions`. Without it, the regions are those that the sizes name.
    """
    if kept is not None and not (isinstance(kept, list) and kept and all(isinstance(label, str) for label in kept)):
        raise KeyProblem("regions", f'must list labels in quotes, like ["06", "36"], not {brief(kept)}')
    with at("size"):
        entries = entries_of(raw, reading) if is_regional(raw) else dict.fromkeys(kept or (), (raw, None))
    if is_regional(raw) and "others" in raw:
        entries |= {label: (raw["others"], None) for label in kept or () if label not in entries}
    chosen = kept or []
    for label in chosen:
        if label not in entries:
            raise KeyProblem("regions", unknown("region", label, entries))
        if chosen.count(label) > 1:
            raise KeyProblem("regions", f"lists {label!r} twice")
    regions = reading.regions
    sizes: dict[str, dict[str, Value]] = {}
    with at("size"):
        limits.within(len(kept or entries), limits.REGIONS, "regions", "keep some with population.regions")
        for label in kept or entries:
            written, rows = entries[label]
            key = ("regions", label) if rows is None else ()  # an error in a file names the region itself
            with at(*key), in_region(reading, label, rows):
                sizes[label] = _sizes(written, lows, reading)
                regions.groups[label] = _with_known_people(reading.groups, sizes[label], label, reading)
        regions.named = list(entries)
        if not sizes:
            raise InputError("names no region")
        if kept is None and "file" in raw:
            _drop_total(raw, sizes, reading)
        first = next(iter(sizes))
        for label in sizes:
            if list(sizes[label]) != list(sizes[first]):
                cure = "give the same in every region, in one order"
                raise InputError(f"{label} and {first} have different groups; {cure}")
    reading.groups = regions.groups[first]
    return {group: joined([by_group[group] for by_group in sizes.values()], reading) for group in sizes[first]}


def _with_known_people(groups: Groups, sizes: dict[str, Value], label: str, reading: Reading) -> Groups:
    """Return the groups of the region `label` with their sizes, which in a stored study name `by_region` tables."""
    people = [reading.regions.tables.get(str(size), {}).get(label, size) for size in sizes.values()]
    known = [count for count in people if isinstance(count, float)]
    if groups.band_sizes is None and len(known) == len(people):
        return replace(groups, band_lows=groups.lows, band_sizes=known)
    return groups


def _drop_total(raw: dict[str, Any], sizes: dict[str, dict[str, Value]], reading: Reading) -> None:
    """Remove from `sizes`, and from the study, any region of the file `raw` that is only the total of the others."""
    with reading.table(region_source(raw, reading)) as table:
        counts = [
            Count(label, sum(cast(dict[str, float], by_group).values()), "a region")
            for label, by_group in sizes.items()
        ]
        for label in sizes.keys() - {count.label for count in without_totals(table, counts)}:
            del sizes[label], reading.regions.groups[label]
    reading.notes.pop()  # the file has been noted already


def _sizes(raw: Any, lows: list[float] | None, reading: Reading) -> dict[str, Value]:
    """Read one population's sizes from a file, a table, a list or a number, in groups from the ages `lows` if given."""
    if options := as_file(raw):
        source = section(GroupSource, options, reading)
        with reading.table(source) as table:
            labels, counts = read_by_group(table, source, band_labels(lows) if lows else [], of_people=True)
            table.notes.append(f"{len(counts)} bands, {sum(counts):,.0f} people")
            if source.split and labels and lows:
                return _grouped(*_split_evenly(labels, list(counts), lows), lows, reading)
            return _grouped(labels, list(counts), lows or sorted(lower_limits(labels or []) or []), reading)
    if not isinstance(raw, dict):
        return _grouped(
            None, [number(value, reading) for value in (raw if isinstance(raw, list) else [raw])], lows, reading
        )
    by_label, is_split = without_split(raw)
    bands, sizes = list(map(str, by_label)), [number(value, reading) for value in by_label.values()]
    if is_split and lows:
        bands, sizes = _split_evenly(bands, sizes, lows)
    return _grouped(bands, sizes, lows, reading)


def _split_evenly(labels: list[str], sizes: list[Value], lows: list[float]) -> tuple[list[str], list[Value]]:
    """Cut age bands at the groups' limits `lows`, and share out their people by width. Return the labels and sizes."""
    bands = lower_limits(labels)
    if bands is None:
        return labels, sizes
    if lows[-1] > max(bands):
        cause = f"the oldest band, {labels[bands.index(max(bands))]}, has no end, so it cannot be shared evenly"
        raise InputError(f"split: {cause}; start the last group no later than that")
    cuts = sorted({*bands, *(low for low in lows if low > min(bands))})
    parts: list[Value] = []
    for low, high in pairwise(cuts):
        first, end = max(band for band in bands if band <= low), min(band for band in bands if band >= high)
        size, share = sizes[bands.index(first)], (high - low) / (end - first)
        parts.append(size * share if isinstance(size, float) else parse(f"({size}) * {share!r}"))
    return band_labels(cuts), [*parts, sizes[bands.index(cuts[-1])]]


def _sum_of(sizes: list[Value], reading: Reading) -> Value:
    """Return the sum of some sizes, which is an expression if any of them is."""
    known = [size for size in sizes if isinstance(size, float)]
    return sum(known) if len(known) == len(sizes) else number(" + ".join(f"({size})" for size in sizes), reading)


def _grouped(
    labels: list[str] | None, sizes: list[Value], lows: list[float] | None, reading: Reading
) -> dict[str, Value]:
    """Return the sizes by group, summed into the age bands `lows` if given, and record the groups in `reading`."""
    limits.within(len(lows or sizes), limits.GROUPS, "groups", "merge them with population.groups")
    if labels is None:
        if len(sizes) != len(lows or [0]):
            raise InputError(
                f"has {len(sizes)} sizes without labels; give as many lower age limits in population.groups"
            )
        labels = band_labels(lows) if lows else ["all"]
    if not labels or len({fold(label) for label in labels}) < len(labels):
        raise InputError("needs at least one group, and a different label for each")
    try:
        bands = lower_limits(labels)
    except InputError:
        if lows:
            raise
        bands = None  # inline labels are names first; they need not cover every age
    known = [size for size in sizes if isinstance(size, float)]
    people = known if len(known) == len(sizes) else None
    if min(known, default=0) < 0 or (people and not sum(people) > 0):
        raise InputError("sizes must be 0 or more, and not all 0")
    if not lows:
        reading.groups = Groups(labels, bands, bands, people)
        return dict(zip(labels, sizes, strict=True))
    if bands is None:
        label = next(label for label in labels if not parse_band(label))
        raise InputError(f"{label!r} is not an age band, and population.groups needs bands like 0-4 and 75+")
    reading.groups = Groups(band_labels(lows), lows, bands, people)
    group_of_band = nest(bands, lows, "the population", can_split=True)
    parts: list[list[Value]] = [[] for _ in lows]
    for size, group in zip(sizes, group_of_band, strict=True):
        parts[group].append(size)
    totals = [_sum_of(part, reading) for part in parts]
    return dict(zip(reading.groups.labels, totals, strict=True))


def _layer_from_file(options: dict[str, Any], reading: Reading) -> dict[str, Any]:
    """Return a layer's keys with its matrix read in, and warn if the matrix looks transposed."""
    # A layer's scale may be uncertain, so it is kept apart, unless an offset has to follow it.
    layer_keys = ["reciprocal"] if "offset" in options else ["scale", "reciprocal"]
    layer = {key: options[key] for key in layer_keys if key in options}
    MatrixSource.check_keys(options, *layer, "reciprocal")
    source = section(MatrixSource, {key: value for key, value in options.items() if key not in layer}, reading)
    sizes = reading.groups.people
    with reading.table(source) as table:
        matrix = read_matrix(table, source, reading.groups)
    if sizes is not None and not reading.regions.current and looks_transposed(matrix, sizes):
        other = "columns" if source.participants == "rows" else "rows"
        reading.warnings.append(
            f"contacts.{reading.entry}: {source.file} is far more reciprocal the other way round; "
            f'if it is transposed, give participants = "{other}"'
        )
    return layer | {"matrix": matrix.tolist()}


@by_region
def read_layer(raw: Any, reading: Reading) -> Layer:
    """Read a layer of contacts, from a file, a matrix, a table of rows by label or one number."""
    groups = len(reading.groups.labels)
    if options := as_file(raw):
        raw = _layer_from_file(options, reading)
    elif not isinstance(raw, dict):
        raw = {"matrix": raw if isinstance(raw, list) else [[raw]]}
    elif raw and "matrix" not in raw and all(isinstance(row, dict) for row in raw.values()):
        raw = {"matrix": raw}
    if isinstance(labelled := raw.get("matrix"), dict):  # rows by label, each a table by label
        rows = [per_group(row, reading) for row in labelled.values()]
        order = reading.groups.merging(list(labelled)).summing.argmax(axis=1)
        raw = raw | {"matrix": [rows[i] for i in order] if len(rows) == groups else rows}
    if "matrix" in raw and not is_matrix(raw["matrix"], groups, groups):
        raise InputError(f"must be a file, or a matrix of {groups} rows of {groups} numbers, one for each group")
    return section(Layer, raw, reading)


class NameSource(Source):
    region: Column
    column: Column

    label_keys = ("region", "column")


def _names_from_file(options: dict[str, Any], reading: Reading) -> dict[str, str]:
    source = section(NameSource, options, reading)
    with reading.table(source) as table:
        column = table.find(source.column)
        names = {}
        for label, rows in table.split(source.region).items():
            given = list(dict.fromkeys(rows.texts(column)))
            if len(given) > 1:
                raise InputError(f"gives {label} several names: {listed(given, 3)}; check `column`")
            names[label] = given[0]
    return names


def read_names(raw: Any, size_file: dict[str, Any] | None, reading: Reading) -> dict[str, str]:
    """Read the regions' names from a table by label, a file, or a column of `size_file`, that of `population.size`."""
    regions = reading.regions.groups
    if not regions:
        raise InputError("names regions, and the study has none; give population.size by region")
    if options := as_file(raw):
        raw = _names_from_file(options, reading)
    elif isinstance(raw, str) and size_file:
        shared = {key: value for key, value in size_file.items() if key in NameSource.model_fields}
        raw = _names_from_file(shared | {"column": raw}, reading)
    if not isinstance(raw, dict):
        raise InputError(f'must be a table like {{ "06" = "California" }}, or a file\'s column, not {brief(raw)}')
    for label, name in raw.items():
        if not isinstance(name, str):
            raise KeyProblem(label, f"must be text in quotes, not {brief(name)}")
    if unnamed := [label for label in regions if not raw.get(label)]:
        reading.warnings.append(f"population.names: has nothing for {listed(unnamed, 6)}, so reports show its label")
    return {label: raw[label] for label in regions if raw.get(label)}
