"""The sections that say which members are run: `[noise]`, `[scenarios]` and `[design]`."""

from typing import Annotated, Literal, Self

from pydantic import Field, StrictBool, StrictInt, StrictStr, model_validator

from ensemble.errors import InputError, KeyProblem, brief
from ensemble.section import Count, Finite, Section
from ensemble.study.values.expressions import NAME
from ensemble.study.values.fields import (
    Day,
    Number,
)


class Noise(Section):
    replicates: Count = 1
    dispersion: Number | None = None
    stages: StrictBool | None = None
    earlier: list[list[Count]] | None = None  # the draws and replicates that a store had before each extension


class Scenario(Section):
    interventions: list[StrictStr] = []
    parameters: dict[str, Day] = {}


class Design(Section):
    method: Literal["sobol", "lhs", "random", "grid", "saltelli", "morris", "table"] = "sobol"
    seed: Annotated[StrictInt, Field(ge=0)] = 0
    members: Count | None = None
    base: Count | None = None
    trajectories: Count | None = None
    draws: dict[str, list[Finite]] | None = None  # a table design's file, read in

    @property
    def size_key(self) -> str | None:
        """The key that gives this method its size, or None for a grid, whose size follows from its priors."""
        keys = {"saltelli": "base", "morris": "trajectories", "table": "draws", "grid": None}
        return keys.get(self.method, "members")

    @property
    def tabled(self) -> list[str]:
        """The parameters that the table of draws gives whole, and not by single knots or regions like `drift[3]`."""
        return [label for label in self.draws or () if "[" not in label]

    @model_validator(mode="after")
    def _check_size(self) -> Self:
        wanted = "file" if self.method == "table" else self.size_key
        for key in self.given("members", "base", "trajectories", "draws"):
            if key != self.size_key:
                cure = f"give {wanted}" if wanted else "remove it"
                raise KeyProblem(key, f"does not go with {self.method}; {cure}")
        if wanted and wanted != "members" and not self.given(str(self.size_key)):
            raise KeyProblem(wanted, f"is missing; a {self.method} design needs it")
        if self.draws is not None:
            if len({len(column) for column in self.draws.values()}) != 1 or not all(self.draws.values()):
                raise KeyProblem("draws", "must hold the same number of values, one or more, for each parameter")
            for label in self.draws:
                if not NAME.fullmatch(label.partition("[")[0]):
                    raise InputError(f"{brief(label)} cannot name a parameter; use letters, digits and _")
        return self
