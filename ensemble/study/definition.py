"""A study as the inner layers see it: checked, with its files read in, and able to draw its members."""

import dataclasses
import json
import os
import tomllib
import warnings
from dataclasses import dataclass
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any

from ensemble import limits
from ensemble.errors import InputError, KeyProblem, StudyWarning, unknown
from ensemble.readers.cells import decode, garbled, read_bytes
from ensemble.study.context import Reading
from ensemble.study.designs import Sampler
from ensemble.study.doubts import doubts
from ensemble.study.reading import plain, read_spec
from ensemble.study.rules import check_rules
from ensemble.study.spec import Spec


@dataclass(frozen=True, eq=False)
class Definition:
    spec: Spec
    sampler: Sampler
    origin: str  # the study file, for messages
    notes: list[str]  # how each data file was understood
    warnings: list[str]

    @classmethod
    def read(cls, sections: dict[str, Any], folder: Path = Path(), origin: str = "") -> "Definition":
        """From plain data. Paths in it are relative to `folder`."""
        reading = Reading(folder)
        try:
            spec = read_spec(sections, reading)
            check_rules(spec, reading.parameters, reading.regions.named)
            sampler = Sampler(spec)
        except KeyProblem as problem:
            raise InputError(f"{origin}{': ' * bool(origin)}{problem.place}: {problem}") from None
        return cls(
            spec,
            sampler,
            origin,
            reading.notes,
            list(dict.fromkeys([*reading.warnings, *doubts(spec, sampler, reading.curves)])),
        )

    def error(self, message: str) -> InputError:
        return InputError(f"{self.origin}: {message}" if self.origin else message)

    @property
    def groups(self) -> list[str]:
        return list(self.spec.population.size)

    @property
    def scenarios(self) -> list[str]:
        return list(self.spec.scenarios)

    @property
    def members(self) -> int:
        return self.sampler.members

    def chosen_scenarios(self, scenario: str | None) -> list[str]:
        if scenario is not None and scenario not in self.scenarios:
            raise InputError(unknown("scenario", scenario, self.scenarios))
        return self.scenarios if scenario is None else [scenario]

    def sections(self) -> dict[str, Any]:
        """As plain data. An implicit scenario is left implicit, so that it takes in new interventions."""
        found = plain(self.spec)
        if found["scenarios"] == {"baseline": {"interventions": list(found["interventions"]), "parameters": {}}}:
            del found["scenarios"]
        return found

    def replace(self, **sections: Any) -> "Definition":
        changed = self.sections() | plain(sections)
        return Definition.read({key: value for key, value in changed.items() if sections.get(key, value) is not None})

    def of_region(self, label: str) -> "Definition":
        """One region, by itself."""
        spec, found = self.spec, self.sections()
        found |= {"mobility": None, "design": None, "population": found["population"] | {"regions": [label]}}
        absent = {name for name, own in spec.interventions.items() if own.travel is not None}
        for name, own in spec.measures.items():
            acts = name not in absent and label in (own.regions or [label])
            idle = {"factor": 1.0} if own.kind != "imports" else {"imports": 0.0}
            found["interventions"][name] = plain(own) | {"regions": None} if acts else idle
        found["observations"] = {
            name: _in_region(plain(own), label)
            for name, own in spec.observations.items()
            if label in (own.regions or [label]) and (own.data is None or label in (own.data.region or [label]))
        }
        drawn = {name: float(own.flat[0]) for name, own in self.sampler.medians.items() if name in self.sampler.columns}
        found["parameters"] = found["parameters"] | drawn
        return dataclasses.replace(Definition.read(plain(found)), origin=self.origin)

    @cached_property
    def json(self) -> str:
        return json.dumps(plain(self.spec), default=str, allow_nan=False, separators=(",", ":"))


def _in_region(observation: dict[str, Any], label: str) -> dict[str, Any]:
    data = observation.get("data")
    if data and "region" in data:
        rows = [i for i, own in enumerate(data["region"]) if own == label]
        data = {key: [own[i] for i in rows] if isinstance(own, list) else own for key, own in data.items()}
    return observation | {"data": data, "regions": None}


@lru_cache(maxsize=4)
def from_json(text: str) -> Definition:
    """A study as a store keeps it."""
    return Definition.read(json.loads(text))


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
