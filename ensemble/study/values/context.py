"""What reading any part of a study needs: what is settled so far, and how an error finds its key."""

import datetime
import math
import re
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

from pydantic import StrictBool, ValidationError, ValidationInfo
from pydantic_core import ErrorDetails

from ensemble.errors import InputError, KeyProblem, brief, unknown
from ensemble.readers.shapes.groups import Groups
from ensemble.readers.tables.source import CurveSource, Source
from ensemble.readers.tables.table import Table
from ensemble.section import Section
from ensemble.study.values.expressions import Value

S = TypeVar("S", bound=Section)


class Points(Section):
    """A curve through points: straight between them or, with `hold`, in steps."""

    points: list[tuple[Value, Value]]
    hold: StrictBool = False


class DatedPoints(Points):
    """Points whose first coordinate is a day of the study."""


@dataclass
class FileCurve:
    """A curve that came from a file, kept until the whole study is known and it can be judged by its use there."""

    curve: Points
    source: CurveSource
    heading: str
    in_study: Any  # what the study holds for this curve: itself, or the curve of all regions


@dataclass
class Regions:
    """The regions of the study that is being read, and the one whose value is being read now."""

    groups: dict[str, Groups] = field(default_factory=dict)  # each kept region's groups, with their sizes there
    named: list[str] = field(default_factory=list)  # all regions, even those that `population.regions` leaves out
    tables: dict[str, dict[str, Value]] = field(default_factory=dict)  # the section `by_region`
    current: str | None = None  # the region whose value is being read
    rows: Table | None = None  # that region's rows of the file that is being read


@dataclass
class Reading:
    """The state of reading a study: what earlier sections have settled, and what there is to tell the user."""

    folder: Path = Path()
    start: datetime.date | None = None
    days: float = math.inf
    groups: Groups = field(default_factory=lambda: Groups(["all"]))
    regions: Regions = field(default_factory=Regions)
    parameters: list[str] = field(default_factory=list)
    entry: str = ""  # the user's name for the layer, observation or other entry that is being read
    strains: list[str] = field(default_factory=list)
    walks: set[str] = field(default_factory=set)
    counts: set[str] = field(default_factory=set)  # the series of people, which no expression of the model may use
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    curves: list[FileCurve] = field(default_factory=list)
    _opened: dict[str, Table] = field(default_factory=dict)

    def is_by_label(self, raw: Any) -> bool:
        """Say whether a value is a table with the label of each of several groups, whatever keys those look like."""
        return isinstance(raw, dict) and len(raw) > 1 and raw.keys() == set(self.groups.labels)

    def _open(self, source: Source, hints: Collection[str]) -> Table:
        """Return a file's table, which is read only once for each set of options."""
        key = repr(source)
        if key not in self._opened:
            self._opened[key] = Table(self.folder, source, hints)
        return self._opened[key]

    @contextmanager
    def table(self, source: Source, hints: Collection[str] = ()) -> Iterator[Table]:
        """Open a data file, name it in any error, and note how it was understood. `hints` are headings it may have.

        While one region's value is being read from a file of several, the table has only that region's rows.
        """
        rows, region = self.regions.rows, self.regions.current
        citation = source.file if rows is None else f"{source.file}, region {region}"
        try:
            table = self._open(source, hints) if rows is None else rows
            table = table.copy(source)
            yield table
        except InputError as error:
            raise InputError(f"{citation}: {error}") from None
        cited = [f"{citation}: {message}" for message in table.warnings]
        self.warnings += [message for message in cited if message not in self.warnings]
        # A file of several regions is noted only for the first.
        if rows is None or not any(note.startswith(f"{source.file}, region ") for note in self.notes):
            self.notes.append(f"{citation}: {'; '.join(table.notes)}")


def section(model: type[S], data: Any, reading: Reading) -> S:
    """Validate a table, and turn pydantic's first complaint into a problem at a key."""
    try:
        return model.model_validate(data, context=reading)
    except ValidationError as failure:
        error = failure.errors(include_url=False)[0]
    key = _key_of(error, data)
    cause = error.get("ctx", {}).get("error")
    if isinstance(cause, InputError):
        raise KeyProblem((*key, *getattr(cause, "key", ())), str(cause))
    raise KeyProblem(key, _message_of(error))


def _key_of(error: ErrorDetails, data: Any) -> tuple[str | int, ...]:
    """Return the key of pydantic's complaint, without the names that it gives to the members of a union."""
    key = []
    node = data
    for part in error["loc"]:
        is_key = isinstance(node, dict) and part in node
        is_index = isinstance(node, list) and isinstance(part, int)
        if is_key or is_index:
            key.append(part)
            node = node[part]
        elif error["type"] == "missing" and part == error["loc"][-1]:
            key.append(part)
            node = None
    return tuple(key)


def _message_of(error: ErrorDetails) -> str:
    """Return pydantic's complaint in the words of a study file."""
    if error["type"] == "missing":
        return "is missing; add it"
    if error["type"] == "literal_error":
        choices = re.findall(r"'(.*?)'", error["ctx"]["expected"])
        return unknown("value", error["input"], choices)
    if error["type"] == "too_short":
        return f"must list {error['ctx']['min_length']} or more, not {brief(error['input'])}"
    message = re.sub(r"^\w+ should", "must", error["msg"]).replace("valid dictionary", "table").replace("valid ", "")
    return f"{message}, not {brief(error['input'])}"


@contextmanager
def at(*key: str | int) -> Iterator[None]:
    """Place any input error under a key."""
    try:
        yield
    except InputError as error:
        raise KeyProblem((*key, *getattr(error, "key", ())), str(error)) from None


def read_each(read: Callable[..., Any], written: dict[str, Any] | list[Any], reading: Reading, **options: Any) -> Any:
    """Return a table or a list with each entry read by `read`, and place any error at that entry's key or position."""
    entries = {}
    for key, raw in written.items() if isinstance(written, dict) else enumerate(written):
        with at(key):
            entries[key] = read(raw, reading, **options)
    return entries if isinstance(written, dict) else list(entries.values())


def reading_of(info: ValidationInfo) -> Reading:
    """Return the state of reading that `section` hands to pydantic's validators."""
    assert isinstance(info.context, Reading)
    return info.context


def as_date(raw: Any) -> datetime.date | None:
    """Return the date that a value is, even in quotes, or None if it is no date."""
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


def as_file(raw: Any) -> dict[str, Any] | None:
    """Return the options of a value that names a file, alone or in a table, or None if it names none."""
    if isinstance(raw, str) and re.search(r"\.[A-Za-z][A-Za-z0-9]{1,6}$", raw):
        return {"file": raw}
    return raw if isinstance(raw, dict) and "file" in raw else None
