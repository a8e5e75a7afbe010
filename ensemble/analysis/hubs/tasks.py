"""A hub's `tasks.json`, in versions 2 to 6 of the hubverse schema, as the writer needs it."""

import codecs
import datetime
import os
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

import numpy as np
from pydantic import BaseModel, Field, StrictBool, ValidationError

from ensemble import limits
from ensemble.analysis.hubs.calendar import Calendar, as_date, calendar_of, dates_among
from ensemble.errors import InputError, brief, listed, unknown
from ensemble.readers.tables.cells import read_bytes

Label = str | StrictBool | int | float
END_DATES = ("target_end_date", "target_date")
INTEGER_LIMIT = 2**31  # the hubs' integers have 32 bits
_MAX_HORIZON = 6000  # weeks, which is over a century
ORIGIN_COLUMNS = ("origin_date", "reference_date", "forecast_date", "model_projection_date")


class Values(BaseModel):
    """The labels that a task takes in one column."""

    required: list[Label] | None = None
    optional: list[Label] | None = None

    @property
    def needed(self) -> list[Label]:
        """The required labels, without the "NA" by which a hub says that a column is empty."""
        return [value for value in self.required or () if value != "NA"]

    @property
    def allowed(self) -> list[Label]:
        """The required labels and then the optional. If there are none, the column is left empty."""
        return list(dict.fromkeys(value for value in [*self.needed, *(self.optional or ())] if value != "NA"))


class SampleRules(BaseModel):
    type: str = "integer"
    is_required: bool = False
    min_samples_per_task: Annotated[int, Field(ge=1)] = 1
    max_samples_per_task: Annotated[int, Field(ge=1)] = limits.MEMBERS
    max_length: int | None = None
    compound_taskid_set: list[str] | None = None


class Bounds(BaseModel):
    type: str = "double"
    minimum: float = -np.inf
    maximum: float = np.inf


class OutputType(BaseModel):
    output_type_id: Values = Values()
    output_type_id_params: SampleRules = SampleRules()
    value: Bounds = Bounds()
    is_required: bool | None = None

    @property
    def needed(self) -> bool:
        before_version_4 = bool(self.output_type_id.required) or self.output_type_id_params.is_required
        return before_version_4 if self.is_required is None else self.is_required


class TargetMetadata(BaseModel):
    target_id: str
    target_keys: dict[str, Label] | None = None
    target_units: str = ""
    time_unit: str | None = None

    @property
    def people_in_rate(self) -> float | None:
        """The people to whom the target is scaled, if its units are like `rate per 100,000 population`."""
        match = re.search(r"\bper (\d[\d, ]*)(k\b)?", self.target_units, re.IGNORECASE)
        return float(re.sub(r"\D", "", match[1])) * (1000 if match[2] else 1) if match else None


class ModelTask(BaseModel):
    task_ids: dict[str, Values]
    output_type: dict[str, OutputType]
    target_metadata: Annotated[list[TargetMetadata], Field(min_length=1)]

    def values(self, column: str | None) -> Values:
        return self.task_ids.get(column or "", Values())

    def needs(self, target: TargetMetadata) -> bool:
        """Return whether a file must hold a target of this task."""
        keys = (target.target_keys or {}).items()
        is_required = all(value in self.values(column).needed for column, value in keys)
        return is_required and any(output.needed for output in self.output_type.values())


def _allowed_in_any(tasks: list[ModelTask], column: str | None) -> list[Label]:
    return list(dict.fromkeys(label for task in tasks for label in task.values(column).allowed))


def as_horizons(labels: list[Label]) -> list[int]:
    """Return horizons as integers, however the hub writes them."""
    return [int(float(label)) for label in labels]


class _RoundEntry(BaseModel):
    """A round as the file lists it. One entry may stand for many origin dates."""

    round_id: str
    round_id_from_variable: bool
    model_tasks: Annotated[list[ModelTask], Field(min_length=1)]

    def allowed(self, column: str | None) -> list[Label]:
        return _allowed_in_any(self.model_tasks, column)

    @property
    def origin_column(self) -> str | None:
        """The column that holds the round's origin date, if any does."""
        columns = [self.round_id, *ORIGIN_COLUMNS] if self.round_id_from_variable else ORIGIN_COLUMNS
        return next((column for column in columns if any(map(as_date, self.allowed(column)))), None)

    @property
    def origins(self) -> list[datetime.date]:
        """The entry's origin dates: those in its origin column, or else its id if that is a date."""
        labels = self.allowed(self.origin_column) if self.origin_column else [self.round_id]
        return dates_among(labels)

    @property
    def names(self) -> list[str]:
        """The id of each round that the entry stands for."""
        return list(map(str, self.allowed(self.round_id))) if self.round_id_from_variable else [self.round_id]


def _type_of(label: Label) -> str:
    """Return a value's type as the hubs' own reader has it, which takes true and false for text."""
    if isinstance(label, str | bool):
        return "Date" if str(as_date(label)) == label else "character"
    return "integer" if isinstance(label, int) else "double"


def _simplest(types: set[str]) -> str:
    """Return the simplest of the hubs' column types that holds values of all the given types."""
    if types == {"integer", "double"}:
        return "double"
    return types.pop() if len(types) == 1 else "character"


class _TasksFile(BaseModel):
    rounds: Annotated[list[_RoundEntry], Field(min_length=1)]
    output_type_id_datatype: str = "auto"

    @property
    def types(self) -> dict[str, str]:
        """The type of each column. It follows from all rounds, since a hub reads all its files as one table."""
        tasks = [task for entry in self.rounds for task in entry.model_tasks]
        types: dict[str, set[str]] = {"output_type_id": set(), "value": set()}
        for task in tasks:
            for column, values in task.task_ids.items():
                types.setdefault(column, set()).update(map(_type_of, values.allowed))
            for name, output in task.output_type.items():
                types["value"].add(output.value.type)
                types["output_type_id"].update(map(_type_of, output.output_type_id.allowed))
                if name == "sample" and not output.output_type_id.allowed:
                    types["output_type_id"].add(output.output_type_id_params.type)
        if self.output_type_id_datatype != "auto":
            types["output_type_id"] = {self.output_type_id_datatype}
        return {column: _simplest(seen) for column, seen in types.items()}


@dataclass(frozen=True)
class Round:
    """One round of a hub, with the tasks that apply to its origin date."""

    file: str
    origin: datetime.date
    origin_column: str | None
    calendar: Calendar
    tasks: list[ModelTask]
    types: dict[str, str]

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(column for task in self.tasks for column in task.task_ids))

    def column(self, *usual: str) -> str | None:
        """Return the first of some usual names that is a column of this round."""
        return next((column for column in usual if column in self.columns), None)

    def allowed(self, column: str | None) -> list[Label]:
        return _allowed_in_any(self.tasks, column)

    @property
    def target_names(self) -> list[str]:
        return list(dict.fromkeys(metadata.target_id for task in self.tasks for metadata in task.target_metadata))

    def check_known(self, kind: str, given: Iterable[str], known: list[str]) -> None:
        """Refuse any name that the user gave for a kind of thing, such as a location, that the hub does not know."""
        for name in given:
            if name not in known:
                raise InputError(f"{self.file}: {unknown(kind, name, known)}")


def _parsed(path: str | os.PathLike[str]) -> _TasksFile:
    """Read a hub's `tasks.json`, and refuse it with its first fault if it does not follow the schema."""
    try:
        text = read_bytes(Path(path), limits.FILE_BYTES).removeprefix(codecs.BOM_UTF8)
        return _TasksFile.model_validate_json(text)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except ValidationError as error:
        first = error.errors()[0]
        position = ".".join(map(str, first["loc"]))
        cause = f"{position}: {first['msg'].lower()}".removeprefix(": ")
        raise InputError(f"{path}: {cause}; give the hub's hub-config/tasks.json") from None


def _check_writable(file: str, task: ModelTask) -> None:
    """Refuse a task with rules that no file could meet, or with horizons that cannot be read as weeks."""
    for label in task.values("horizon").allowed:
        is_whole = not isinstance(label, bool) and str(label).removesuffix(".0").removeprefix("-").isdecimal()
        if not is_whole or abs(float(label)) > _MAX_HORIZON:
            raise InputError(
                f"{file}: the horizon {brief(label)} is not a whole number of weeks up to {_MAX_HORIZON:,}"
            )
    for column, values in task.task_ids.items():
        for label in values.allowed:
            if isinstance(label, int) and abs(label) >= INTEGER_LIMIT:
                raise InputError(
                    f"{file}: {column} {brief(label)} does not fit the hubs' 32-bit integers; tell the hub"
                )
    for name, output in task.output_type.items():
        ids = output.output_type_id.allowed
        if name in ("quantile", "cdf", "pmf") and not ids:
            raise InputError(f"{file}: its {name} lists no output_type_id; tell the hub")
        if name != "quantile":
            continue
        for probability in ids:
            if isinstance(probability, str) or not 0 <= probability <= 1:
                raise InputError(f"{file}: the quantile {brief(probability)} is not a number from 0 to 1; tell the hub")


def _chosen(
    file: str, rounds: list[_RoundEntry], origin: datetime.date | None, columns: Mapping[str, str]
) -> _RoundEntry:
    """Return the round with the origin date, or with the name that is given as a column's value, or the only one."""
    dated = [entry for entry in rounds if origin in entry.origins]
    named = [entry for entry in rounds if not entry.origins]
    asked_for = [entry for entry in named if columns.get(entry.round_id, columns.get("round_id")) in entry.names]
    named = asked_for or named
    matching = asked_for or dated or named
    if len(matching) == 1:
        return matching[0]
    dates = sorted({date for entry in rounds for date in entry.origins}, reverse=True)
    cures = [f"--origin-date, one of {listed(dates, 4)}"] if dates else []
    if len(named) > 1:
        cures.append(f"--column round_id=NAME, one of {listed((name for entry in named for name in entry.names), 4)}")
    cause = f"has no single round from {origin}" if origin else "does not say which round is meant"
    raise InputError(f"{file}: {cause}; give {', or '.join(cures)}")


def origins_in(path: str | os.PathLike[str]) -> list[datetime.date]:
    """Return the origin date of each of a hub's rounds that has one."""
    return sorted({date for entry in _parsed(path).rounds for date in entry.origins})


def read_round(
    path: str | os.PathLike[str],
    origin: datetime.date | None,
    columns: Mapping[str, str],
    week_ending: Mapping[int, datetime.date],
) -> Round:
    """Read the round of a `tasks.json` that the origin date or the user's `columns` pick out, with its calendar."""
    file = str(path)
    hub = _parsed(path)
    dates = {date for entry in hub.rounds for date in entry.origins}
    if origin is None and len(dates) == 1:
        origin = dates.pop()
    chosen = _chosen(file, hub.rounds, origin, columns)
    column = chosen.origin_column
    tasks = chosen.model_tasks
    if column is not None:
        tasks = [task for task in tasks if origin in map(as_date, task.values(column).allowed)]
    for task in tasks:
        _check_writable(file, task)
    with_ends = [task for task in tasks if any(task.values(name).allowed for name in END_DATES)]
    ends = {date for name in END_DATES for date in dates_among(_allowed_in_any(with_ends, name))}
    horizons = set(as_horizons(_allowed_in_any(with_ends, "horizon")))
    calendar = calendar_of(file, origin, chosen.origins, sorted(horizons), sorted(ends), week_ending)
    first_day = calendar.first_day(min(horizons, default=1))
    return Round(file, origin or first_day, column, calendar, tasks, hub.types)
