"""The kinds of value in a study file. Each is checked and reduced to plain data, with any file read in."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Annotated, Any

import numpy as np
from pydantic_core import core_schema

from ensemble.errors import InputError, KeyProblem, brief, unknown
from ensemble.readers.shapes.groups import GroupSource, read_by_group
from ensemble.readers.shapes.series import read_curve
from ensemble.readers.shapes.times import day_of
from ensemble.readers.tables.source import CurveSource
from ensemble.study.values.context import (
    DatedPoints,
    FileCurve,
    Points,
    Reading,
    as_date,
    as_file,
    at,
    read_each,
    reading_of,
    section,
)
from ensemble.study.values.expressions import FUNCTIONS, LARGEST_NUMBER, NAME, Expression, Value, parse
from ensemble.study.values.regional import by_region

DAYS_IN_WEEK = 7
SAME_TIME = 1e-9  # days by which two times may differ through rounding alone
SPARSE_DAYS = 2  # rows this far apart or more may be totals over several days
_DATE = re.compile(r"(?<![\w.])(\d{4}([-/])\d\d?\2\d\d?|\d\d?([-/])\d\d?\3(19|20)\d\d)(?![\w.])")
_BY_INFECTION_AGE = "for infection age, give an intervention `isolate` or `tau = [from, to]`, or an outcome `signal`"
_ISO_DATE = re.compile(r"\b\d{4}-\d\d-\d\d\b")


def is_matrix(raw: Any, rows: int, columns: int) -> bool:
    """Return whether a value is a list of so many lists, each of so many entries."""
    if not isinstance(raw, list) or len(raw) != rows:
        return False
    return all(isinstance(row, list) and len(row) == columns for row in raw)


def is_list_of_pairs(raw: Any) -> bool:
    return isinstance(raw, list) and len(raw) > 0 and is_matrix(raw, len(raw), 2)


def with_dates_as_days(text: str, reading: Reading) -> str:
    """Return an expression with each date in it as a day of the study."""
    if reading.start:
        text = _ISO_DATE.sub(lambda date: f"({day(date[0], reading)})", text)
    if date_like := _DATE.search(text):
        cure = "set time.start" if _ISO_DATE.search(text) else "write it like 2020-10-15"
        raise InputError(f"{date_like[0]} would be read as arithmetic; where a day is meant, {cure}")
    return text


def _expression(text: str, reading: Reading, variables: tuple[str, ...]) -> Expression:
    """Check a text, and return its expression with dates as days and with each walk as a function of t."""
    text = with_dates_as_days(text, reading)
    expression = parse(text)
    if unknown_functions := expression.calls - reading.walks:
        raise InputError(unknown("function", min(unknown_functions), FUNCTIONS))
    known = [*reading.parameters, *variables]
    if unknown_names := expression.names - set(known) - reading.regions.tables.keys():
        name = min(unknown_names)
        if name == "tau" and variables:
            raise InputError(f"cannot depend on tau; {_BY_INFECTION_AGE}")
        if name in ("t", "tau"):
            raise InputError(f"cannot depend on {name}" + (f"; its variable is {variables[0]}" if variables else ""))
        if name.removesuffix("_new") in reading.counts:
            cure = "to respond to it, give an intervention a trigger, `when`"
            raise InputError(f"{name} is a series, and an expression of the model can hold only parameters; {cure}")
        raise InputError(unknown("parameter", name, known))
    walks = expression.names & reading.walks
    if walks and "t" not in variables:
        raise InputError(f"{min(walks)} is a walk, so it can stand only in a curve of t")
    with_calls = NAME.sub(lambda word: f"{word[0]}(t)" if word[0] in walks else word[0], text)
    return parse(with_calls.replace("(t)(t)", "(t)"))  # for a walk that was written as a call already


@by_region
def number(raw: Any, reading: Reading, variables: tuple[str, ...] = ()) -> Value:
    """Read a finite number, or an expression of parameters and `variables`. A constant one is evaluated."""
    if type(raw) is float and math.isfinite(raw):
        return raw
    if as_date(raw):
        raise InputError(f"must be a number, not the date {raw}")
    if isinstance(raw, str | Expression):
        expression = _expression(str(raw), reading, variables)
        if expression.names:
            return expression
        value = float(expression({}))
    elif isinstance(raw, int | float) and not isinstance(raw, bool):
        value = float(raw) if abs(raw) < LARGEST_NUMBER else math.inf
    else:
        hint = "; put a prior in [parameters], and its name here" if isinstance(raw, dict) and "dist" in raw else ""
        raise InputError(f"must be a number or an expression, not {brief(raw)}{hint}")
    if not math.isfinite(value):
        raise InputError(f"{brief(raw)} is not a finite number")
    return value


@by_region
def day(raw: Any, reading: Reading) -> Value:
    """Read a date as its day of the study, or else a number or an expression."""
    date = as_date(raw)
    return day_of(date, reading.start) if date else number(raw, reading)


def certain_day(raw: Any, reading: Reading) -> float:
    """Read a day or a date that depends on no parameter and no region."""
    value = day(raw, reading)
    if isinstance(value, Expression):
        raise InputError("must be one day or date, the same in every member and region")
    return value


def without_split(raw: dict[str, Any]) -> tuple[dict[str, Any], bool]:
    """Return a table by label without its option `split`, and that option. A group may be called "split" too."""
    by_label = {label: value for label, value in raw.items() if label != "split" or type(value) is not bool}
    return by_label, raw.get("split") is True


@by_region
def per_group(raw: Any, reading: Reading) -> Value | list[Value]:
    """Read one value for all groups, or one for each. Values for finer age bands are averaged by population."""
    groups = reading.groups
    if options := as_file(raw):
        source = section(GroupSource, options, reading)
        with reading.table(source) as table:
            labels, values = read_by_group(table, source, groups.labels, of_people=False)
            by_label = None if labels is None else dict(zip(labels, values, strict=True)) | {"split": source.split}
            return per_group(by_label or values, reading)
    if isinstance(raw, list):
        if len(raw) != len(groups.labels):
            cure = "give one for each, or a single number"
            raise InputError(f"has {len(raw)} values for {len(groups.labels)} groups; {cure}")
        return read_each(number, raw, reading)
    if not isinstance(raw, dict) or ("dist" in raw and not reading.is_by_label(raw)):
        return number(raw, reading)
    given, split = without_split(raw)
    checked = list(read_each(number, given, reading).values())
    shares = groups.merging(list(map(str, given)), split).averaging  # (group, label)
    if (np.count_nonzero(shares, axis=1) == 1).all():
        return [checked[i] for i in shares.argmax(axis=1)]
    if any(isinstance(value, Expression) for value in checked):
        raise InputError("expressions cannot be merged from finer bands; give one for each group")
    return (shares @ np.array(checked)).tolist()


def points_in(variable: str) -> type[Points]:
    """Return the class of a curve through points in `t` or in `tau`."""
    return DatedPoints if variable == "t" else Points


def _curve_from_file(options: dict[str, Any], reading: Reading, variable: str, past: bool) -> Points:
    """Read a curve from a file, and keep it for warnings. One in t must reach into the study, or its `past`."""
    source = section(CurveSource, options, reading)
    with reading.table(source) as table:
        points = read_curve(table, source, reading.start, past)
        first, last = points[0][0], points[-1][0]
        span = f"days {first:g} to {last:g}"
        is_outside = first >= 0 if past else (first >= reading.days or last < 0)
        if variable == "t" and is_outside and not (source.per and len(points) == 1):
            needed = "before day 0" if past else "in the study"
            raise InputError(f"covers {span}, which are not {needed}; check time.start")
        table.notes.append(f"{len(points)} points, {span}")
    file_curve = points_in(variable)(points=list(points), hold=source.is_in_steps)
    reading.curves.append(FileCurve(file_curve, source, table.heading, in_study=file_curve))
    return file_curve


@by_region
def curve(raw: Any, reading: Reading, variables: tuple[str, ...], past: bool = False) -> Value | Points:
    """Read a curve in the first of `variables`, or an expression in any of them. A `past` one precedes day 0."""
    if options := as_file(raw):
        return _curve_from_file(options, reading, variables[0], past)
    if not isinstance(raw, dict):
        if isinstance(raw, list):
            raise InputError("a curve is a number, an expression, { points = [[x, y], ...] } or { file = ... }")
        return number(raw, reading, variables)
    Points.check_keys(raw, "file")
    pairs = raw.get("points", [])
    if not is_list_of_pairs(pairs):
        raise KeyProblem("points", "must be a list of pairs, like [[0, 1.0], [30, 0.5]]")
    read_x = day if variables[0] == "t" else number
    checked = []
    for i, (x, y) in enumerate(pairs):
        with at("points", i):
            checked.append((read_x(x, reading), number(y, reading)))
    for before, after in pairwise(x for x, _ in checked if isinstance(x, float)):
        if after < before:
            raise KeyProblem("points", f"{after:g} comes after {before:g}; put the points in order")
    return section(points_in(variables[0]), raw | {"points": checked}, reading)


@dataclass(frozen=True)
class Reads:
    """An annotation that has pydantic validate a field with one function, and with nothing else."""

    definition: str  # the name of this form of value in the JSON Schema
    function: Callable[[Any, Reading], Any]

    def __get_pydantic_core_schema__(self, *_: Any) -> core_schema.CoreSchema:
        return core_schema.with_info_plain_validator_function(lambda raw, info: self.function(raw, reading_of(info)))


Curve = Value | Points
Number = Annotated[Value, Reads("number", number)]
Day = Annotated[Value, Reads("day", day)]
CertainDay = Annotated[float, Reads("day", certain_day)]
PerGroup = Annotated[Value | list[Value], Reads("per_group", per_group)]
TimeCurve = Annotated[Curve, Reads("curve", partial(curve, variables=("t",)))]
PastCurve = Annotated[Curve, Reads("curve", partial(curve, variables=("t",), past=True))]
AgeCurve = Annotated[Curve, Reads("curve", partial(curve, variables=("tau",)))]
Surface = Annotated[Curve, Reads("curve", partial(curve, variables=("tau", "t")))]


def varies_in(variable: str, value: Curve | list[Value] | None) -> bool:
    """Return whether a value may change with t or tau. Points count as changing with either."""
    return isinstance(value, Points) or (isinstance(value, Expression) and variable in value.names)
