"""A hub's `tasks.json`, in versions 2 to 6 of the hubverse schema, and the hubs' calendar."""

import datetime
import os
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import BaseModel, Field, ValidationError

from ensemble import limits
from ensemble.errors import InputError, listed

Label = str | int | float
_ORIGINS = ("origin_date", "reference_date", "forecast_date", "model_projection_date")


class Values(BaseModel):
    required: list[Label] | None = None
    optional: list[Label] | None = None

    @property
    def needed(self) -> list[Label]:
        return [value for value in self.required or () if value != "NA"]

    @property
    def allowed(self) -> list[Label]:
        """None at all means that the column is left empty."""
        return list(dict.fromkeys(value for value in [*self.needed, *(self.optional or ())] if value != "NA"))


class Samples(BaseModel):
    type: str = "integer"
    is_required: bool = False
    min_samples_per_task: Annotated[int, Field(ge=1)] = 1
    max_samples_per_task: Annotated[int, Field(ge=1)] = limits.MEMBERS
    compound_taskid_set: list[str] | None = None


class Bounds(BaseModel):
    type: str = "double"
    minimum: float = -np.inf
    maximum: float = np.inf


class OutputType(BaseModel):
    output_type_id: Values = Values()
    output_type_id_params: Samples = Samples()
    value: Bounds = Bounds()
    is_required: bool | None = None

    @property
    def needed(self) -> bool:
        before_version_4 = bool(self.output_type_id.required) or self.output_type_id_params.is_required
        return before_version_4 if self.is_required is None else self.is_required


class TargetNote(BaseModel):
    target_id: str
    target_keys: dict[str, Label] | None = None
    time_unit: str | None = None


class Task(BaseModel):
    task_ids: dict[str, Values]
    output_type: dict[str, OutputType]
    target_metadata: Annotated[list[TargetNote], Field(min_length=1)]

    def values(self, column: str | None) -> Values:
        return self.task_ids.get(column or "", Values())

    def needs(self, target: TargetNote) -> bool:
        keys = (target.target_keys or {}).items()
        wanted = all(value in self.values(column).needed for column, value in keys)
        return wanted and any(each.needed for each in self.output_type.values())


class _Round(BaseModel):
    round_id: str
    round_id_from_variable: bool
    model_tasks: Annotated[list[Task], Field(min_length=1)]

    @property
    def origin_column(self) -> str | None:
        known = [self.round_id] * self.round_id_from_variable + list(_ORIGINS)
        return next((column for column in known if column in self.model_tasks[0].task_ids), None)

    @property
    def origins(self) -> list[str]:
        return [str(value) for task in self.model_tasks for value in task.values(self.origin_column).allowed]


class _File(BaseModel):
    rounds: Annotated[list[_Round], Field(min_length=1)]
    output_type_id_datatype: str = "auto"

    @property
    def id_type(self) -> str:
        """That of the column `output_type_id`, which all of a hub's files share."""
        if self.output_type_id_datatype != "auto":
            return self.output_type_id_datatype
        every = [kind for own in self.rounds for task in own.model_tasks for kind in task.output_type.values()]
        types = {type(value) for kind in every for value in kind.output_type_id.allowed}
        is_text = str in types or any(kind.output_type_id_params.type == "character" for kind in every)
        return "character" if is_text else "double" if float in types else "integer"


@dataclass(frozen=True)
class Round:
    file: str
    origin: datetime.date
    origin_column: str | None
    tasks: list[Task]
    id_type: str

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(column for task in self.tasks for column in task.task_ids))

    def column(self, *usual: str) -> str | None:
        return next((column for column in usual if column in self.columns), None)

    def allowed(self, column: str | None) -> list[Label]:
        return list(dict.fromkeys(value for task in self.tasks for value in task.values(column).allowed))

    def type_of(self, column: str) -> str:
        allowed = self.allowed(column)
        if allowed and all(as_date(value) and "-" in str(value) for value in allowed):
            return "date"
        types = set(map(type, allowed))
        if not types or str in types:
            return "character"
        return "integer" if types == {int} else "double"


def read_round(path: str | os.PathLike[str], origin: datetime.date | None) -> Round:
    """The round with that origin date, or the only one."""
    try:
        with Path(path).open("rb") as file:
            if len(text := file.read(limits.FILE_BYTES + 1)) > limits.FILE_BYTES:
                raise InputError(f"{path}: is too large to be a hub's tasks.json")
        found = _File.model_validate_json(text.removeprefix(b"\xef\xbb\xbf"))
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}; give the hub's hub-config/tasks.json") from None
    except ValidationError as error:
        first = error.errors()[0]
        place = ".".join(map(str, first["loc"])) + ": " * bool(first["loc"])
        raise InputError(f"{path}: {place}{first['msg'].lower()}; give the hub's hub-config/tasks.json") from None
    dates = sorted({date for own in found.rounds for date in own.origins if as_date(date)}, reverse=True)
    origin = origin or (as_date(dates[0]) if len(dates) == 1 else None)
    matching = [own for own in found.rounds if str(origin) in own.origins or not own.origins]
    if origin is None or len(matching) != 1:
        cause = f"has no single round from {origin}" if origin else "does not say which date to start from"
        raise InputError(f"{path}: {cause}; give --origin-date" + f", one of {listed(dates, 4)}" * bool(dates))
    column, tasks = matching[0].origin_column, matching[0].model_tasks
    tasks = [task for task in tasks if column is None or str(origin) in task.values(column).allowed]
    return Round(str(path), origin, column, tasks, found.id_type)


def as_date(label: Any) -> datetime.date | None:
    """That of `2025-08-02`, or the Saturday that ends an epidemiological week like `EW202531`."""
    try:
        if week := re.fullmatch(r"EW(\d{4})(\d\d)", str(label)):
            fourth = datetime.date(int(week[1]), 1, 4)  # is always in week 1
            return fourth + datetime.timedelta((5 - fourth.weekday()) % 7 + 7 * (int(week[2]) - 1))
        return datetime.date.fromisoformat(label) if isinstance(label, str) and "-" in label else None
    except ValueError:
        return None


def horizons(saturdays: Any, origin: datetime.date) -> np.ndarray:
    """1 for the first whole week from the origin."""
    return ((np.asarray(saturdays, "datetime64[D]") - np.datetime64(origin)).astype(int) + 1) // 7


def saturday(horizon: int, origin: datetime.date) -> datetime.date:
    return origin + datetime.timedelta((6 - origin.weekday()) % 7 - 1 + 7 * horizon)
