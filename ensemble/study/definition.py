"""`Definition`: a `Spec` that has passed the rules between its sections, with the sampler that draws its members."""

import dataclasses
import json
import os
import tomllib
from dataclasses import dataclass
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from ensemble import limits
from ensemble.errors import InputError, KeyProblem, unknown, warn
from ensemble.readers.tables.cells import decode, garbled, read_bytes
from ensemble.study.draws.designs import Sampler
from ensemble.study.draws.parameters import evaluate
from ensemble.study.reading import read_spec
from ensemble.study.rules.model import check_rules
from ensemble.study.spec import Spec
from ensemble.study.splitting import RegionSplitter
from ensemble.study.study_warnings import study_warnings
from ensemble.study.values.context import Reading
from ensemble.study.values.expressions import Array
from ensemble.study.values.walking import plain


@dataclass(frozen=True, eq=False)
class Definition:
    """A whole study as the inner layers are handed it.

    The `Spec` is only the data of the sections. A definition adds what follows from them: the sampler, and the notes
    and warnings from reading. Users never see one, because `Study` wraps it.
    """

    spec: Spec
    sampler: Sampler
    origin: str  # the study file, for messages
    notes: list[str]  # how each data file was understood
    warnings: list[str]

    @classmethod
    def read(cls, sections: dict[str, Any], folder: Path = Path(), origin: str = "") -> "Definition":
        """Check a study that is given as plain data. Paths in it are relative to `folder`."""
        reading = Reading(folder)
        try:
            spec = read_spec(sections, reading)
            check_rules(spec, reading.parameters, reading.regions.named)
            sampler = Sampler(spec)
        except KeyProblem as problem:
            citation = f"{origin}: {problem.citation}" if origin else problem.citation
            raise InputError(f"{citation}: {problem}") from None
        messages = [*reading.warnings, *study_warnings(spec, sampler, reading.curves)]
        return cls(spec, sampler, origin, reading.notes, warnings=list(dict.fromkeys(messages)))

    def error(self, message: str) -> InputError:
        """Return an error whose message begins with the study's file, if it has one."""
        return InputError(f"{self.origin}: {message}" if self.origin else message)

    @property
    def groups(self) -> list[str]:
        return list(self.spec.population.size)

    @cached_property
    def scenarios(self) -> list[str]:
        """The labels of the scenarios that are run."""
        return list(self.spec.combinations)

    @property
    def members(self) -> int:
        return self.sampler.members

    def chosen_scenarios(self, scenario: str | None) -> list[str]:
        """Return the one scenario that is named, or all of them for None."""
        if scenario is not None and scenario not in self.scenarios:
            raise InputError(unknown("scenario", scenario, self.scenarios))
        return self.scenarios if scenario is None else [scenario]

    def sections(self) -> dict[str, Any]:
        """Return the sections as plain data. The default scenario is left out, so as to take in new interventions."""
        sections = plain(self.spec)
        if sections["scenarios"] == {"baseline": {"interventions": list(sections["interventions"]), "parameters": {}}}:
            del sections["scenarios"]
        return sections

    def replace(self, **sections: Any) -> "Definition":
        """Return the study with whole sections replaced, and without those that are given as None."""
        changed = self.sections() | plain(sections)
        return Definition.read({key: value for key, value in changed.items() if sections.get(key, value) is not None})

    def people(self, scenario: str) -> Array:
        """Return the population (group, region) at the parameters' medians. A study without regions counts as one."""
        medians = self.sampler.typical(scenario)
        regions = len(self.spec.regions) or 1
        sizes = self.spec.population.size.values()
        return np.array([np.broadcast_to(evaluate(size, medians).ravel(), regions) for size in sizes])

    def of_region(self, label: str) -> "Definition":
        """Return one region as a study by itself."""
        return self.of_regions([label])[0]

    def of_regions(self, labels: list[str]) -> list["Definition"]:
        """Return each of some regions as a study by itself, at a cost in proportion to their number."""
        splitter = RegionSplitter(self.spec, self.sampler)
        return [
            dataclasses.replace(Definition.read(splitter.sections_of(label)), origin=self.origin) for label in labels
        ]

    @cached_property
    def json(self) -> str:
        return json.dumps(plain(self.spec), default=str, allow_nan=False, separators=(",", ":"))


@lru_cache(maxsize=4)
def from_json(text: str) -> Definition:
    """Return the definition from the JSON that a store or a pickle keeps."""
    return Definition.read(json.loads(text))


def read_toml(path: str | os.PathLike[str]) -> dict[str, Any]:
    """Return a study file's sections, unchecked, from text in any usual encoding."""
    try:
        text, encoding = decode(read_bytes(Path(path), limits.STUDY_BYTES))
        if warning := garbled(text, encoding):
            warn(f"{path}: {warning}")
        return tomllib.loads(text)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: is not valid TOML: {str(error)[:200]}") from None
