"""The base of every table in a study file."""

from typing import Annotated, Any

from pydantic import BaseModel, ConfigDict, Field, model_validator

from ensemble.errors import InputError, KeyProblem, brief, listed, unknown

Finite = Annotated[float, Field(strict=True, allow_inf_nan=False)]
Positive = Annotated[Finite, Field(gt=0)]


class Section(BaseModel):
    """A table with fixed keys. An unknown key is an error that names the nearest known one."""

    model_config = ConfigDict(frozen=True, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, data: Any) -> Any:
        if not isinstance(data, dict):
            raise InputError(f"must be a table with keys from {listed(cls.model_fields)}, not {brief(data)}")
        cls.check_keys(data)
        return data

    @classmethod
    def check_keys(cls, data: dict[str, Any], *also: str) -> None:
        known = [*cls.model_fields, *also]
        for key in data:
            if key not in known:
                raise KeyProblem(str(key), unknown("key", key, known))

    def given(self, *keys: str) -> list[str]:
        return [key for key in keys if getattr(self, key) is not None]

    def one_of(self, *keys: str) -> str:
        given = self.given(*keys)
        if len(given) != 1:
            raise InputError(f"give exactly one of {listed(keys)}" + (f", not {' and '.join(given)}" if given else ""))
        return given[0]
