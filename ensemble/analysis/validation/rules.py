"""A hub's rules, read straight from its `tasks.json`."""

import datetime
import json
import math
import os
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ensemble import limits
from ensemble.errors import InputError
from ensemble.readers.tables.cells import read_bytes

EMPTY = "NA"
_SAMPLING_DEFAULTS = {"min_samples_per_task": 1, "max_samples_per_task": math.inf, "max_length": math.inf}


def label_of(value: Any) -> str:
    """Write one of the hub's values as text, so that equal numbers are equal text."""
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, int | float):
        return str(int(value)) if value == int(value) else repr(float(value))
    return EMPTY if value is None else str(value)


@dataclass(frozen=True)
class ColumnRule:
    """The values that a column takes in one task."""

    required: list[str]
    allowed: list[str]  # in the hub's order
    types: set[str]

    @classmethod
    def of(cls, entry: dict[str, Any] | None) -> "ColumnRule":
        entry = entry or {}
        required = entry.get("required") or []
        optional = entry.get("optional") or []
        values = [value for value in [*required, *optional] if value != EMPTY]
        needed = [label_of(value) for value in required if value != EMPTY]
        allowed = list(dict.fromkeys(map(label_of, [*required, *optional]))) or [EMPTY]
        return cls(needed, allowed, set(map(_type_of, values)))


def _type_of(value: Any) -> str:
    """Return the type that the hubs' R package gives to a value of `tasks.json`."""
    if not isinstance(value, str):
        return {bool: "logical", int: "integer", float: "double"}[type(value)]
    with suppress(ValueError):
        return "Date" if str(datetime.date.fromisoformat(value)) == value else "character"
    return "character"


@dataclass(frozen=True)
class OutputRule:
    """The ids and values that one output type takes in one task."""

    ids: ColumnRule | None  # None for samples that may have any ids
    sampling: dict[str, Any]
    is_required: bool
    value_type: str
    minimum: float
    maximum: float

    @classmethod
    def of(cls, entry: dict[str, Any]) -> "OutputRule":
        sampling = dict(entry.get("output_type_id_params") or {})
        value = entry.get("value") or {}
        ids = None if "output_type_id_params" in entry else ColumnRule.of(entry.get("output_type_id"))
        before_version_4 = sampling.get("is_required") or (entry.get("output_type_id") or {}).get("required")
        is_required = bool(entry.get("is_required", before_version_4))
        for key, default in _SAMPLING_DEFAULTS.items():
            sampling[key] = float(sampling.get(key) or default)
        minimum = float(value.get("minimum", -math.inf))
        maximum = float(value.get("maximum", math.inf))
        return cls(ids, sampling, is_required, str(value.get("type", "double")), minimum, maximum)


@dataclass(frozen=True)
class TaskRule:
    """One task's rules for its columns and its output types."""

    columns: dict[str, ColumnRule]
    outputs: dict[str, OutputRule]
    target_columns: set[str]
    is_weekly: bool

    @classmethod
    def of(cls, entry: dict[str, Any]) -> "TaskRule":
        targets = entry.get("target_metadata") or []
        return cls(
            {name: ColumnRule.of(values) for name, values in entry["task_ids"].items()},
            {name: OutputRule.of(rule) for name, rule in entry["output_type"].items()},
            {column for target in targets for column in target.get("target_keys") or ()},
            all(target.get("time_unit") == "week" for target in targets),
        )

    def column(self, name: str) -> ColumnRule:
        """Return a column's rule. One that the task does not have must be left empty."""
        return self.columns.get(name) or ColumnRule.of(None)


@dataclass(frozen=True)
class RoundRule:
    name: str
    id_column: str | None  # the column that names the round, if one does
    tasks: list[TaskRule]

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(column for task in self.tasks for column in task.columns))


@dataclass(frozen=True)
class HubRules:
    rounds: list[RoundRule]
    declared_id_type: str

    @property
    def tasks(self) -> list[TaskRule]:
        return [task for rules in self.rounds for task in rules.tasks]

    def type_of(self, column: str) -> str | None:
        """Return the type that a column has in every file of the hub, if its values settle one."""
        tasks = self.tasks
        outputs = [rule for task in tasks for rule in task.outputs.values()]
        if column == "value":
            types = {rule.value_type for rule in outputs}
        elif column == "output_type":
            types = {"character"}
        elif column == "output_type_id" and self.declared_id_type != "auto":
            types = {self.declared_id_type}
        elif column == "output_type_id":
            id_types = [rule.ids.types if rule.ids else {rule.sampling.get("type", "integer")} for rule in outputs]
            types = set().union(*id_types) or {"character"}
        else:
            types = set().union(*(task.column(column).types for task in tasks))
        if len(types) > 1:
            return "double" if types == {"integer", "double"} else "character"
        return next(iter(types), None)


def read_rules(path: str | os.PathLike[str]) -> HubRules:
    """Read the rules of every round, and refuse a file that is no `tasks.json`."""
    try:
        document = json.loads(read_bytes(Path(path), limits.FILE_BYTES))
        rounds = []
        for entry in document["rounds"]:
            name = str(entry["round_id"])
            tasks = [TaskRule.of(task) for task in entry["model_tasks"]]
            id_column = name if entry["round_id_from_variable"] else None
            rounds.append(RoundRule(name, id_column, tasks))
        if not rounds:
            raise KeyError("rounds")
        return HubRules(rounds, str(document.get("output_type_id_datatype", "auto")))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except (ValueError, KeyError, TypeError, AttributeError, OverflowError, RecursionError) as error:
        cause = f"has no {error}" if isinstance(error, KeyError) else f"cannot be read ({str(error)[:80]})"
        raise InputError(f"{path}: {cause}; give the hub's hub-config/tasks.json") from None
