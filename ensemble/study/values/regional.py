"""Values that differ by region.

Each is read once for each region, and the numbers that differ go into the section `by_region`. What is left in the
study is an ordinary value, whose expressions name those tables, so the model treats a region as one more member.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import wraps
from itertools import count
from typing import Any, TypeVar, cast

from ensemble import limits
from ensemble.errors import InputError, KeyProblem, listed, unknown
from ensemble.readers.tables.source import RegionSource
from ensemble.readers.tables.table import Table
from ensemble.section import Section
from ensemble.study.values.context import Points, Reading, as_file, at, section
from ensemble.study.values.expressions import Expression, Value, parse

F = TypeVar("F", bound=Callable[..., Any])
Entry = tuple[Any, Table | None]  # a region's value as written, and its rows if that names a file of several regions
_REGIONS_IN_FILE = 10 * limits.REGIONS  # a file may have many more than the study keeps


def is_regional(raw: Any) -> bool:
    """Return whether a value is written by region, as a table `regions` or as a file with a `region` column."""
    if options := as_file(raw):
        return "region" in options
    return isinstance(raw, dict) and isinstance(raw.get("regions"), dict) and set(raw) <= {"regions", "others"}


def region_source(raw: dict[str, Any], reading: Reading) -> RegionSource:
    """Read those of a file's options that are needed to split it by region."""
    return section(RegionSource, {key: raw[key] for key in raw if key in RegionSource.model_fields}, reading)


def entries_of(raw: dict[str, Any], reading: Reading) -> dict[str, Entry]:
    """Return, for each region that a value names, its value as written and its rows of any file."""
    if "file" not in raw:
        return {str(label): (value, None) for label, value in raw["regions"].items()}
    source = region_source(raw, reading)
    with reading.table(source) as table:
        parts = table.split(source.region)
        limits.within(len(parts), _REGIONS_IN_FILE, "regions")
    options = {key: value for key, value in raw.items() if key not in ("region", "others")}
    return {label: (options, rows) for label, rows in parts.items()}


def unknown_regions(labels: Sequence[str], reading: Reading) -> list[str]:
    """Return the labels that are no region of the population, whether kept or left out."""
    known = set(reading.regions.named)
    return [label for label in labels if label not in known]


def _for_every_region(raw: dict[str, Any], reading: Reading) -> dict[str, Entry]:
    """Return an entry for each region of the study, from `others` where the value names none."""
    entries = entries_of(raw, reading)
    regions = list(reading.regions.groups)
    citation = f"{raw['file']}: " if "file" in raw else ""
    extra = unknown_regions(list(entries), reading)
    if extra and not citation:
        raise KeyProblem(("regions", extra[0]), unknown("region", extra[0], regions))
    missing = [label for label in regions if label not in entries]
    if missing and "others" not in raw:
        instead = f", though it has {listed(extra, 4)}" if extra else ""
        raise InputError(f"{citation}has nothing for {listed(missing, 6)}{instead}; give every region, or `others`")
    if extra:
        reading.warnings.append(f"{citation}{listed(extra, 6)} is left out, as no region of the study; `exclude` it")
    return {label: entries.get(label, (raw.get("others"), None)) for label in regions}


@contextmanager
def in_region(reading: Reading, label: str, rows: Table | None) -> Iterator[None]:
    """Read with one region's groups, and with its rows in place of any file."""
    regions = reading.regions
    before = reading.groups, regions.current, regions.rows
    reading.groups = regions.groups.get(label, reading.groups)
    regions.current = label
    regions.rows = rows
    try:
        yield
    finally:
        reading.groups, regions.current, regions.rows = before


def by_region(read: F) -> F:
    """Let a reader of one kind of value take a value for each region too, and return one that stands for them all."""

    @wraps(read)
    def reader(raw: Any, reading: Reading, *arguments: Any, **options: Any) -> Any:
        regions = reading.regions
        if isinstance(raw, dict) and is_regional(raw):
            if not regions.groups:
                raise InputError("differs by region, but the study has none; give population.size by region")
            entries = _for_every_region(raw, reading)
            has_region_keys = "file" not in raw
        else:
            value = read(raw, reading, *arguments, **options)
            if not (regions.groups and reading.groups.weighed) or regions.current:
                return value
            # Bands were merged by population, which gives each region another result.
            entries = dict.fromkeys(regions.groups, (raw, None))
            has_region_keys = False
        enclosing = regions.current
        if enclosing:  # this is part of a larger value that is being read for one region
            entries = {enclosing: entries[enclosing]}
        first_curve = len(reading.curves)
        values = []
        for label, (written, rows) in entries.items():
            key = ("regions", label) if has_region_keys else ()
            with at(*key), in_region(reading, label, rows):
                values.append(reader(written, reading, *arguments, **options))
            regions.groups[label].weighed.clear()
        return values[0] if enclosing else joined(values, reading, first_curve)

    return cast(F, reader)


def joined(values: list[Any], reading: Reading, first_curve: int = 0) -> Any:
    """Return one value that stands for every region's, with the numbers that differ moved to `by_region`.

    Curves from files, from `first_curve` on in `reading.curves`, are told what now stands for them.
    """
    first = values[0]
    if all(value == first for value in values):
        combined = first
    elif any(isinstance(value, list) for value in values):
        length = max(len(value) for value in values if isinstance(value, list))
        columns = zip(*(value if isinstance(value, list) else [value] * length for value in values), strict=True)
        return [joined(list(column), reading, first_curve) for column in columns]
    elif any(isinstance(value, Points) for value in values):
        combined = _joined_points(values, reading)
    elif isinstance(first, Section):
        keys = {key: joined([getattr(value, key) for value in values], reading) for key in type(first).model_fields}
        return type(first).model_construct(**keys)
    elif any(map(_is_curve, values)):
        combined = _joined_expressions(values, reading)
    else:
        return _new_table(values, reading)
    replaced = set(map(id, values))
    for file in reading.curves[first_curve:]:
        if id(file.in_study) in replaced:
            file.in_study = combined
    return combined


def _joined_expressions(values: list[Value], reading: Reading) -> Expression:
    """Return the sum of the regions' distinct expressions, each times a table that is 1 in its regions, else 0."""
    terms = []
    for expression in dict.fromkeys(values):
        indicator = _new_table([float(value == expression) for value in values], reading)
        terms.append(f"{indicator} * ({expression})")
    text = " + ".join(terms)
    if len(text) > limits.EXPRESSION_LENGTH:
        raise InputError("has too many different expressions; write one, and let its parameters differ by region")
    return parse(text)


def _is_curve(value: Value) -> bool:
    """Return whether a value is an expression in t or tau."""
    return isinstance(value, Expression) and bool({"t", "tau"} & value.names)


def _new_table(values: list[Value], reading: Reading) -> Expression:
    """Add a table of each region's value to `by_region`, and return the expression that names it."""
    if any(isinstance(value, bool) for value in values):
        raise InputError("an option that is true or false must be the same in every region")
    tables = reading.regions.tables
    candidates = (f"by_region_{number}" for number in count(len(tables) + 1))
    name = next(name for name in candidates if name not in tables and name not in reading.parameters)
    tables[name] = dict(zip(reading.regions.groups, values, strict=True))
    return parse(name)


def _joined_points(curves: list[Points | Value], reading: Reading) -> Points:
    """Return one curve for all regions. A number becomes one point, and shorter curves repeat their last."""
    if any(not isinstance(curve, Points) and _is_curve(curve) for curve in curves):
        raise InputError("is an expression in one region and points in another; use one form for all")
    given = [curve for curve in curves if isinstance(curve, Points)]
    if len({curve.hold for curve in given}) > 1:
        raise InputError("`hold` must be the same in every region")
    first_days = [curve.points[0][0] for curve in given]
    start = min([0.0, *(day for day in first_days if isinstance(day, float))])
    lists = [curve.points if isinstance(curve, Points) else [(start, curve)] for curve in curves]
    longest = max(map(len, lists))
    padded = [points + points[-1:] * (longest - len(points)) for points in lists]
    points = []
    for point_by_region in zip(*padded, strict=True):
        xs, ys = zip(*point_by_region, strict=True)
        points.append((joined(list(xs), reading), joined(list(ys), reading)))
    return type(given[0])(points=points, hold=given[0].hold)
