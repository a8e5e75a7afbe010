"""`Study`: one checked, self-contained description of a model, its uncertainty and its scenarios."""

import json
import os
import tomllib
import warnings
from functools import lru_cache
from pathlib import Path
from typing import Any, Self

from ensemble import limits
from ensemble.errors import InputError, KeyProblem, StudyWarning
from ensemble.readers.cells import decode, garbled, read_bytes
from ensemble.study.designs import Sampler
from ensemble.study.doubts import doubts
from ensemble.study.reading import plain, read_spec
from ensemble.study.rules import check_rules
from ensemble.study.values import Reading


class Study:
    """A study, from a file with `Study.load` or from keywords named after the file's sections.

    Keywords take what the file does, and NumPy arrays for lists. Their paths are relative to the working folder.
    A study never changes: `replace` makes another.
    """

    def __init__(self, **sections: Any) -> None:
        self._read(sections, Path(), "")
        self._warn()

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read a study file and every data file that it names."""
        study = cls.__new__(cls)
        study._read(read_toml(path), Path(path).parent, str(path))
        study._warn()
        return study

    def _read(self, sections: dict[str, Any], folder: Path, origin: str) -> None:
        self._origin, reading = origin, Reading(folder)
        try:
            self._spec = read_spec(plain(sections), reading)
            check_rules(self._spec, reading.parameters)
            self._sampler = Sampler(self._spec)
        except KeyProblem as problem:
            raise self._error(f"{problem.place}: {problem}") from None
        self._notes, self._warnings = (
            reading.notes,
            [*reading.warnings, *doubts(self._spec, self._sampler, reading.curves)],
        )

    def _warn(self) -> None:
        for message in self._warnings:
            warnings.warn(message, StudyWarning, stacklevel=3)

    def _error(self, message: str) -> InputError:
        return InputError(f"{self._origin}: {message}" if self._origin else message)

    @property
    def groups(self) -> list[str]:
        return list(self._spec.population.size)

    @property
    def scenarios(self) -> list[str]:
        return list(self._spec.scenarios)

    @property
    def members(self) -> int:
        """The number of members in each scenario."""
        return self._sampler.members

    def to_dict(self) -> dict[str, Any]:
        """The sections as plain data, with every file read in. `Study(**study.to_dict())` is the same study."""
        return plain(self._spec)

    def replace(self, **sections: Any) -> "Study":
        """A study with these sections in place of its own. `None` removes a section."""
        kept = self.to_dict()
        if kept["scenarios"] == {"baseline": {"interventions": list(kept["interventions"]), "parameters": {}}}:
            del kept["scenarios"]  # the implicit scenario takes in any new interventions
        other = Study(**(kept | sections))
        if other.groups != self.groups and sorted(other.groups) == sorted(self.groups):
            warnings.warn(
                "the groups are in another order, and kept lists by group are not", StudyWarning, stacklevel=2
            )
        if self._spec.time.start and other._spec.time.start not in (None, self._spec.time.start):
            warnings.warn("kept dates were read as days, so they move with time.start", StudyWarning, stacklevel=2)
        return other

    def __repr__(self) -> str:
        sizes = f"{len(self.groups)} groups, {len(self.scenarios)} scenarios, {self.members:,} members"
        return f"<Study {self._spec.title!r}: {sizes}>"

    def __reduce__(self) -> tuple[Any, ...]:
        return from_json, (to_json(self),)


def as_study(study: Study | str | os.PathLike[str]) -> Study:
    return study if isinstance(study, Study) else Study.load(study)


def read_toml(path: str | os.PathLike[str]) -> dict[str, Any]:
    try:
        text, encoding = decode(read_bytes(Path(path), limits.STUDY_BYTES))
        if doubt := garbled(text, encoding):
            warnings.warn(f"{path}: {doubt}", StudyWarning, stacklevel=3)
        return tomllib.loads(text)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: is not valid TOML: {str(error)[:200]}") from None


@lru_cache(maxsize=4)
def to_json(study: Study) -> str:
    return json.dumps(study.to_dict(), default=str, allow_nan=False, separators=(",", ":"))


@lru_cache(maxsize=4)
def from_json(text: str) -> Study:
    """A study as a store keeps it. Its warnings were given when it was first read."""
    study = Study.__new__(Study)
    study._read(json.loads(text), Path(), "")
    return study
