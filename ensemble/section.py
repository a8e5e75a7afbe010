"""The base of every table in a study file."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, Any

from pydantic import BaseModel, ConfigDict, Field, StrictInt, StrictStr, model_validator
from pydantic_core import core_schema

from ensemble.errors import InputError, KeyProblem, brief, listed, unknown

Finite = Annotated[float, Field(strict=True, allow_inf_nan=False)]
Positive = Annotated[Finite, Field(gt=0)]
Count = Annotated[StrictInt, Field(ge=1)]
Names = Annotated[list[StrictStr], Field(min_length=1)]


@dataclass(frozen=True, eq=False)
class OneOf:
    """An annotation that lets a key of a study file take only the names that a table of records has."""

    table: Mapping[str, Any]

    def __get_pydantic_core_schema__(self, *_: Any) -> core_schema.CoreSchema:
        return core_schema.literal_schema(list(self.table))


class Section(BaseModel):
    """A table with fixed keys. An unknown key is an error that names the nearest known one."""

    model_config = ConfigDict(frozen=True, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, data: Any) -> Any:
        """Refuse, before pydantic reads it, anything but a table that has only this section's keys."""
        if not isinstance(data, dict):
            raise InputError(f"must be a table with keys from {listed(cls.written_keys())}, not {brief(data)}")
        cls.check_keys(data)
        return data

    @classmethod
    def written_keys(cls) -> list[str]:
        """Return the table's keys as a study file spells them."""
        return [field.alias or name for name, field in cls.model_fields.items()]

    @classmethod
    def check_keys(cls, data: dict[str, Any], *also: str) -> None:
        """Refuse a key of a written table that is neither one of this section's nor among `also`."""
        known = [*cls.written_keys(), *also]
        for key in data:
            if key not in known:
                raise KeyProblem(str(key), unknown("key", key, known))

    def as_written(self) -> dict[str, Any]:
        """Return the values by the keys of a study file."""
        return {field.alias or name: getattr(self, name) for name, field in type(self).model_fields.items()}

    def given(self, *keys: str) -> list[str]:
        """Return those of some keys that have a value."""
        return [key for key in keys if getattr(self, key) is not None]

    def one_of(self, *keys: str) -> str:
        """Return the only one of some keys that has a value, and refuse none or several."""
        given = self.given(*keys)
        if len(given) != 1:
            raise InputError(f"give exactly one of {listed(keys)}" + (f", not {' and '.join(given)}" if given else ""))
        return given[0]
