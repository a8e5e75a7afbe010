"""Values that differ by strain."""

from collections.abc import Callable
from typing import Any

from ensemble.errors import InputError, KeyProblem, listed, unknown
from ensemble.section import Section
from ensemble.study.values.context import Reading, at


class ByStrain(Section):
    strains: dict[str, Any]  # with a value for every strain of the study


def by_strain(read: Callable[[Any, Reading], Any]) -> Callable[[Any, Reading], Any]:
    """Let a reader of one kind of value take `{ strains = { NAME = ... }, others = ... }` too."""

    def reader(raw: Any, reading: Reading) -> Any:
        is_table = isinstance(raw, dict) and isinstance(raw.get("strains"), dict)
        if not is_table or (not reading.strains and "strains" in reading.groups.labels):
            return read(raw, reading)
        if not reading.strains:
            raise InputError("differs by strain, but the study has none; add a [strains.NAME] for each")
        ByStrain.check_keys(raw, "others")
        named = raw["strains"]
        for name in named:
            if name not in reading.strains:
                raise KeyProblem(("strains", name), unknown("strain", name, reading.strains))
        if (missing := [name for name in reading.strains if name not in named]) and "others" not in raw:
            raise InputError(f"has nothing for {listed(missing)}; give every strain, or `others`")
        values = {}
        for name in reading.strains:
            with at(*(("strains", name) if name in named else ("others",))):
                values[name] = read(named.get(name, raw.get("others")), reading)
        return ByStrain.model_construct(strains=values)

    return reader


def for_strain(value: Any, strain: str) -> Any:
    return value.strains[strain] if isinstance(value, ByStrain) else value


def of_each_strain(value: Any) -> list[Any]:
    """Return each strain's value, or the one that they share."""
    return list(value.strains.values()) if isinstance(value, ByStrain) else [value]
