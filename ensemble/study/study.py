"""`Study`: the public face of a study, which loads, changes and saves the `Definition` that it wraps."""

import html
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ensemble import limits
from ensemble.arguments import checked
from ensemble.errors import InputError, warn
from ensemble.files import replacing
from ensemble.study import definition as definitions
from ensemble.study.definition import Definition, read_toml
from ensemble.study.overview import facts
from ensemble.study.values.walking import plain
from ensemble.study.writing import merged, nested, to_toml

PathLike = str | os.PathLike[str]


class Study:
    """A model with its uncertainty and its scenarios. It never changes: `update` and `replace` make another.

    Parameters
    ----------
    **sections
        The sections of a study file, with NumPy arrays for lists and pandas objects for tables by label. Paths are
        relative to the working folder.

    Examples
    --------
    >>> study = ensemble.Study(
    ...     time={"days": 100},
    ...     population={"size": 1e6},
    ...     disease={"r0": 2, "generation_interval": {"dist": "gamma", "mean": 5, "sd": 2}},
    ...     initial={"infected": 10},
    ... )
    >>> study.groups, study.scenarios, study.members
    (['all'], ['baseline'], 1)
    """

    @checked
    def __init__(self, **sections: Any) -> None:
        self._adopt(Definition.read(plain(sections)))

    def _adopt(self, definition: Definition, quietly: bool = False) -> "Study":
        """Wrap a definition, and issue its warnings unless `quietly`."""
        self._definition = definition
        if not quietly:
            warn(*definition.warnings)
        return self

    @classmethod
    @checked
    def load(cls, path: PathLike) -> "Study":
        """Read a study file and every data file that it names.

        Parameters
        ----------
        path
            The TOML file. The paths in it are relative to it.

        Returns
        -------
        Study

        Examples
        --------
        >>> ensemble.Study.load("wave/study.toml").scenarios
        ['baseline', 'schools', 'lockdown']
        """
        sections = plain(read_toml(path))
        definition = Definition.read(sections, folder=Path(path).parent, origin=str(path))
        return cls._adopt(cls.__new__(cls), definition)

    @property
    def groups(self) -> list[str]:
        """The labels of the groups."""
        return self._definition.groups

    @property
    def scenarios(self) -> list[str]:
        """The names of the scenarios, with one for each combination of a sweep."""
        return list(self._definition.scenarios)

    @property
    def parameters(self) -> list[str]:
        """The names of the parameters, certain or not. `solve` takes values for any of them."""
        return list(self._definition.sampler.names)

    @property
    def members(self) -> int:
        """The number of members in each scenario."""
        return self._definition.members

    def to_dict(self) -> dict[str, Any]:
        """Return the sections as plain data, with every file read in.

        Returns
        -------
        dict
            `Study(**study.to_dict())` is the same study.

        Examples
        --------
        >>> study.to_dict()["initial"]
        {'incidence': 3000.0}
        """
        return plain(self._definition.spec)

    def replace(self, **sections: Any) -> "Study":
        """Return a study with whole sections replaced.

        Parameters
        ----------
        **sections
            As for `Study`. None removes a section. In the others, dates are already days and values by group are lists.

        Returns
        -------
        Study

        Examples
        --------
        >>> study.replace(scenarios=None).scenarios
        ['baseline']
        """
        return self._changed(plain(sections, keep_none=True))

    @checked
    def update(self, changes: Mapping[str, Any] | None = None, /, **sections: Any) -> "Study":
        """Return a study with some values changed, and the rest of their sections kept.

        Parameters
        ----------
        changes
            Values by their dotted keys, such as `{"disease.r0": 3}`.
        **sections
            Or tables that are merged into the study's, key by key. None removes a key. A list, a curve, a file or
            another `dist` takes the place of the old value.

        Returns
        -------
        Study

        Examples
        --------
        >>> study.update({"design.members": 64}, parameters={"r0": {"high": 3}}).to_dict()["parameters"]["r0"]
        {'dist': 'uniform', 'low': 1.8, 'high': 3.0}
        """
        kept = self._definition.sections()
        changed: dict[str, Any] = {}
        for given in (nested(dict(changes or {})), sections):
            for name, change in plain(given, keep_none=True).items():
                typed = getattr(self._definition.spec, name, None)
                changed[name] = merged(changed.get(name, kept.get(name)), change, typed, self.groups)
        return self._changed(changed)

    def _changed(self, sections: dict[str, Any]) -> "Study":
        """Return the study with sections replaced, and warn if that changes the meaning of those that are kept."""
        old = self._definition
        new = old.replace(**sections)
        if new.groups != old.groups and sorted(new.groups) == sorted(old.groups):
            warn("the groups are in another order, but the lists by group in other sections keep the old one")
        if old.spec.time.start and new.spec.time.start not in (None, old.spec.time.start):
            warn("kept dates were read as days, so they move with time.start")
        return Study._adopt(Study.__new__(Study), new)

    @checked
    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write a study file that loads to the same study, with every data file's numbers in it.

        Parameters
        ----------
        path
            The TOML file.

        Examples
        --------
        >>> study.save("copy.toml")
        >>> ensemble.Study.load("copy.toml").to_dict() == study.to_dict()
        True
        """
        text = to_toml(self._definition.sections()).encode()
        if len(text) > limits.STUDY_BYTES:
            raise InputError(f"{path}: would be too large to load; keep the table of draws in a file of its own")
        with replacing(path, overwrite) as partial:
            partial.write_bytes(text)

    def __repr__(self) -> str:
        sizes = f"{len(self.groups)} groups, {len(self.scenarios)} scenarios, {self.members:,} members"
        return f"<Study {self._definition.spec.title!r}: {sizes}>"

    def _repr_html_(self) -> str:
        style = 'style="text-align: left; vertical-align: top; white-space: pre-line"'
        rows = (
            f"<tr><th {style}>{name}</th><td {style}>{html.escape(text)}</td></tr>"
            for name, text in facts(self._definition)
        )
        return f"<p><b>{html.escape(self._definition.spec.title or 'Study')}</b></p><table>{''.join(rows)}</table>"

    def __reduce__(self) -> tuple[Any, ...]:
        return from_json, (self._definition.json,)


def from_json(text: str) -> Study:
    """Return the study from its JSON. Pickles refer to this function by name, so it must not move."""
    return as_study(definitions.from_json(text))


def as_study(definition: Definition) -> Study:
    """Wrap a definition as a `Study`, without repeating its warnings."""
    return Study._adopt(Study.__new__(Study), definition, quietly=True)  # noqa: SLF001


def definition_of(study: Study | PathLike) -> Definition:
    """Return the definition of a study, or of a study file."""
    return (study if isinstance(study, Study) else Study.load(study))._definition  # noqa: SLF001
