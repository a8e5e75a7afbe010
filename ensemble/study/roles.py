"""The roles that a study's sections play. `Spec` gives each section one, and what is done with it follows from that."""

import types
import typing
from dataclasses import dataclass
from enum import Enum, auto
from typing import Annotated, Any


class Role(Enum):
    """What a section decides."""

    MODEL = auto()  # the epidemic, as every scheme and `optimize` can solve it
    EXTENSION = auto()  # more of the epidemic, which only the cohort scheme can solve
    VALUES = auto()  # what the model's expressions stand for
    SOLVER = auto()  # how exactly it is solved
    DATA = auto()  # what it is fitted to, and how
    BACKTEST = auto()  # on which days it is fitted again
    MEMBERS = auto()  # which members a run has, and their random events
    RESULTS = auto()  # what a run keeps and shows of them


OF_THE_EPIDEMIC = (Role.MODEL, Role.EXTENSION)
OF_RUNS_ALONE = (Role.MEMBERS, Role.RESULTS)


@dataclass(frozen=True)
class Declaration:
    """What a field of `Spec` says of its section, in its type and its annotations."""

    role: Role
    content: Any  # the type of the section, or of each entry if it `is_named`
    is_named: bool  # whether it is a table of entries with the user's names
    is_optional: bool

    @classmethod
    def of(cls, name: str, hint: Any) -> "Declaration":
        """Return what the type hint of the field `name` of `Spec` declares. Refuse one without exactly one role."""
        written, *marks = typing.get_args(hint) if typing.get_origin(hint) is Annotated else [hint]
        roles = [mark for mark in marks if isinstance(mark, Role)]
        if len(roles) != 1:
            raise TypeError(f"Spec.{name} must declare its role, as in Annotated[..., Role.MODEL]")
        inner = typing.get_args(written)
        if typing.get_origin(written) is dict:
            return cls(roles[0], inner[1], is_named=True, is_optional=False)
        is_optional = types.NoneType in inner
        return cls(roles[0], inner[0] if is_optional else written, is_named=False, is_optional=is_optional)

    def empty(self) -> Any:
        """Return the section as it is in a study that leaves it out."""
        if self.is_optional:
            return None
        return {} if self.is_named else getattr(self.content, "model_construct", self.content)()
