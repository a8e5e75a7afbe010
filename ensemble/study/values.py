"""The kinds of value in a study file. Each is checked and reduced to plain data, with any file read in."""

import datetime
import math
import re
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Annotated, Any, TypeVar

import numpy as np
from pydantic import StrictBool, ValidationError, ValidationInfo
from pydantic_core import core_schema

from ensemble.errors import InputError, KeyProblem, brief, unknown
from ensemble.readers.groups import Groups, GroupSource, read_by_group
from ensemble.readers.series import CurveSource, day_of, read_curve
from ensemble.readers.source import Source
from ensemble.readers.table import Table
from ensemble.section import Section
from ensemble.study.expressions import parse

_DATE = re.compile(r"(?<![\w.])(\d{4}([-/])\d\d?\2\d\d?|\d\d?([-/])\d\d?\3(19|20)\d\d)(?![\w.])")
S = TypeVar("S", bound=Section)
Value = float | str  # a literal, or the text of an expression


class Points(Section):
    points: list[tuple[Value, Value]]
    hold: StrictBool = False


@dataclass(frozen=True)
class FileCurve:
    """A curve that came from a file, kept until the whole study is known and it can be judged in its place."""

    curve: Points
    source: CurveSource
    heading: str


@dataclass
class Reading:
    """What earlier sections have settled, and what there is to tell the user."""

    folder: Path = Path()
    start: datetime.date | None = None
    days: float = math.inf
    groups: Groups = field(default_factory=lambda: Groups(["all"]))
    parameters: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    curves: list[FileCurve] = field(default_factory=list)

    @contextmanager
    def table(self, source: Source, hints: Collection[str] = ()) -> Iterator[Table]:
        """Open a data file, name it in any error, and note how it was understood."""
        try:
            table = Table(self.folder, source, hints)
            yield table
        except InputError as error:
            raise InputError(f"{source.file}: {error}") from None
        self.warnings += [f"{source.file}: {message}" for message in table.warnings]
        self.notes.append(f"{source.file}: {'; '.join(table.notes)}")


def section(kind: type[S], data: Any, reading: Reading) -> S:
    """Validate a table, and turn pydantic's first complaint into a problem at a key."""
    try:
        return kind.model_validate(data, context=reading)
    except ValidationError as failure:
        error = failure.errors(include_url=False)[0]
    # Leave out the names that pydantic gives to the branches of a union.
    key: list[str | int] = []
    node = data
    for part in error["loc"]:
        inside = part in node if isinstance(node, dict) else isinstance(node, list) and isinstance(part, int)
        if inside or (error["type"] == "missing" and part == error["loc"][-1]):
            key, node = [*key, part], node[part] if inside else None
    cause = error.get("ctx", {}).get("error")
    if isinstance(cause, InputError):
        raise KeyProblem((*key, *getattr(cause, "key", ())), str(cause))
    if error["type"] == "missing":
        raise KeyProblem(tuple(key), "is missing; add it")
    if error["type"] == "literal_error":
        choices = re.findall(r"'(.*?)'", error["ctx"]["expected"])
        raise KeyProblem(tuple(key), unknown("value", error["input"], choices))
    if error["type"] == "too_short":
        raise KeyProblem(tuple(key), f"must list {error['ctx']['min_length']} or more, not {brief(error['input'])}")
    message = re.sub(r"^\w+ should", "must", error["msg"]).replace("valid dictionary", "table").replace("valid ", "")
    raise KeyProblem(tuple(key), f"{message}, not {brief(error['input'])}")


@contextmanager
def at(*key: str | int) -> Iterator[None]:
    """Place any input error under a key."""
    try:
        yield
    except InputError as error:
        raise KeyProblem((*key, *getattr(error, "key", ())), str(error)) from None


def reading_of(info: ValidationInfo) -> Reading:
    assert isinstance(info.context, Reading)
    return info.context


def as_date(raw: Any) -> datetime.date | None:
    if isinstance(raw, str) and re.fullmatch(r"\s*\d{4}-\d\d?-\d\d?\s*", raw):  # or it would be a subtraction
        try:
            return datetime.date(*map(int, raw.split("-")))
        except ValueError:
            raise InputError(f"{raw} is not a date in the calendar") from None
    if isinstance(raw, datetime.datetime):
        if raw.time() != datetime.time():
            raise InputError(f"{raw} has a time of day; give a date, or a number of days")
        return raw.date()
    return raw if isinstance(raw, datetime.date) else None


def number(raw: Any, reading: Reading, variables: tuple[str, ...] = ()) -> Value:
    if type(raw) is float and math.isfinite(raw):
        return raw
    if as_date(raw):
        raise InputError(f"must be a number, not the date {raw}")
    if isinstance(raw, str):
        if date_like := _DATE.search(raw):
            raise InputError(
                f"{date_like[0]} would be read as arithmetic; where a day is meant, write it like 2020-10-15"
            )
        expression = parse(raw)
        for name in sorted(expression.names - {*reading.parameters, *variables}):
            if name in ("t", "tau"):
                raise InputError(
                    f"cannot depend on {name}" + (f"; its variable is {variables[0]}" if variables else "")
                )
            raise InputError(unknown("parameter", name, [*reading.parameters, *variables]))
        if expression.names:
            return raw
        value = float(expression({}))
    elif isinstance(raw, int | float) and not isinstance(raw, bool):
        value = float(raw) if abs(raw) < 1e308 else math.inf
    else:
        hint = "; put a prior in [parameters], and its name here" if isinstance(raw, dict) and "dist" in raw else ""
        raise InputError(f"must be a number or an expression, not {brief(raw)}{hint}")
    if not math.isfinite(value):
        raise InputError(f"{brief(raw)} is not a finite number")
    return value


def day(raw: Any, reading: Reading) -> Value:
    if date := as_date(raw):
        return day_of(date, reading.start)
    if isinstance(raw, str):  # as in "2020-10-15 + 7"
        raw = re.sub(r"\b\d{4}-\d\d-\d\d\b", lambda found: f"({day(found[0], reading)})", raw)
    return number(raw, reading)


def as_file(raw: Any) -> dict[str, Any] | None:
    """The options of a value that names a file, alone or in a table."""
    if isinstance(raw, str) and re.search(r"\.[A-Za-z][A-Za-z0-9]{1,6}$", raw):
        return {"file": raw}
    return raw if isinstance(raw, dict) and "file" in raw else None


def per_group(raw: Any, reading: Reading) -> Value | list[Value]:
    """One value for all groups, or one for each."""
    groups, labels, values = reading.groups, None, raw
    if options := as_file(raw):
        source = section(GroupSource, options, reading)
        with reading.table(source) as table:
            labels, values = read_by_group(table, source, groups.labels, counts=False)
            return per_group(values if labels is None else dict(zip(labels, values, strict=True)), reading)
    if isinstance(raw, dict) and "dist" not in raw:
        labels, values = [str(label) for label in raw], list(raw.values())
    elif not isinstance(raw, list):
        return number(raw, reading)
    elif len(raw) != len(groups.labels):
        raise InputError(
            f"has {len(raw)} values for {len(groups.labels)} groups; give one for each, or a single number"
        )
    checked = []
    for i, value in enumerate(values):
        with at(labels[i] if labels else i):
            checked.append(number(value, reading))
    if labels is None:
        return checked
    shares = groups.merging(labels)[1]
    if len(labels) == len(groups.labels):
        return [checked[i] for i in shares.argmax(axis=1)]
    if any(isinstance(value, str) for value in checked):
        raise InputError("expressions cannot be merged from finer bands; give one for each group")
    return (shares @ np.array(checked)).tolist()


def curve(raw: Any, reading: Reading, variables: tuple[str, ...], past: bool = False) -> Value | Points:
    """A curve in the first of `variables`, or an expression in any of them."""
    if options := as_file(raw):
        source = section(CurveSource, options, reading)
        with reading.table(source) as table:
            points = read_curve(table, source, reading.start, past)
            span = f"days {points[0][0]:g} to {points[-1][0]:g}"
            if variables[0] == "t" and (
                points[0][0] >= (0 if past else reading.days) or (points[-1][0] < 0 and not past)
            ):
                raise InputError(
                    f"covers {span}, which are not {'before day 0' if past else 'in the study'}; check time.start"
                )
            table.notes.append(f"{len(points)} points, {span}")
        reading.curves.append(FileCurve(Points(points=list(points), hold=source.hold), source, table.heading))
        return reading.curves[-1].curve
    if not isinstance(raw, dict):
        if isinstance(raw, list):
            raise InputError("a curve is a number, an expression, { points = [[x, y], ...] } or { file = ... }")
        return number(raw, reading, variables)
    Points.check_keys(raw, "file")
    pairs = raw.get("points")
    if not isinstance(pairs, list) or not pairs or any(not isinstance(p, list) or len(p) != 2 for p in pairs):
        raise KeyProblem("points", "must be a list of pairs, like [[0, 1.0], [30, 0.5]]")
    checked = []
    for i, (x, y) in enumerate(pairs):
        with at("points", i):
            checked.append(((day if variables[0] == "t" else number)(x, reading), number(y, reading)))
    for before, after in pairwise(x for x, _ in checked if isinstance(x, float)):
        if after < before:
            raise KeyProblem("points", f"{after:g} comes after {before:g}; put the points in order")
    return section(Points, raw | {"points": checked}, reading)


@dataclass(frozen=True)
class Reads:
    """Validate a field with one of the functions above, and with nothing else. `kind` names it in the JSON Schema."""

    kind: str
    function: Callable[[Any, Reading], Any]

    def __get_pydantic_core_schema__(self, *_: Any) -> core_schema.CoreSchema:
        return core_schema.with_info_plain_validator_function(lambda raw, info: self.function(raw, reading_of(info)))


Curve = Value | Points
Number = Annotated[Value, Reads("number", number)]
Day = Annotated[Value, Reads("day", day)]
PerGroup = Annotated[Value | list[Value], Reads("per_group", per_group)]
TimeCurve = Annotated[Curve, Reads("curve", partial(curve, variables=("t",)))]
PastCurve = Annotated[Curve, Reads("curve", partial(curve, variables=("t",), past=True))]
AgeCurve = Annotated[Curve, Reads("curve", partial(curve, variables=("tau",)))]
Surface = Annotated[Curve, Reads("curve", partial(curve, variables=("tau", "t")))]
