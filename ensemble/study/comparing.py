"""What differs between two studies, in all that decides a run, a fit or a backtest."""

import json
from collections.abc import Iterator
from typing import Any

from ensemble.errors import brief
from ensemble.study.definition import Definition
from ensemble.study.roles import OF_RUNS_ALONE, Role
from ensemble.study.spec import SECTIONS


def differences(old: Any, new: Any, key: str) -> Iterator[str]:
    """Name each key at or below `key` whose value differs, and say how where that is brief."""
    if isinstance(old, dict) and isinstance(new, dict):
        if set(old) == set(new) and list(old) != list(new):
            yield f"{key} (their order)"
        for name in old | new:
            yield from differences(old.get(name), new.get(name), f"{key}.{name}".lstrip("."))
    elif old == new:
        return
    elif old is None:
        yield f"{key} (added)"
    elif new is None:
        yield f"{key} (removed)"
    elif isinstance(old, list | dict) or isinstance(new, list | dict):
        yield key
    else:
        yield f"{key} (from {brief(old)} to {brief(new)})"


def _sections_without(study: Definition, *roles: Role) -> dict[str, Any]:
    """Return a study's sections as its JSON has them, without those of some roles."""
    return {name: section for name, section in json.loads(study.json).items() if SECTIONS[name].role not in roles}


def essence_of_run(study: Definition) -> dict[str, Any]:
    """Return the sections that decide a run's members, without the keys for how many there are, which may grow."""
    sections, design = _sections_without(study), study.spec.design
    if design.method != "table":
        sections["design"].pop(str(design.size_key), None)
    if "noise" in sections:
        del sections["noise"]["replicates"]
        sections["noise"].pop("earlier", None)
    return sections


def essence_of_fit(study: Definition) -> dict[str, Any]:
    """Return the sections that decide a fit, without its budget, which may change."""
    sections = _sections_without(study, *OF_RUNS_ALONE, Role.BACKTEST)
    sections["fit"] = study.spec.fit_settings.model_dump(exclude={"budget"})
    return {name: sections[name] for name in SECTIONS if name in sections}  # in one order, with or without [fit]


def essence_of_backtest(study: Definition) -> dict[str, Any]:
    """Return the sections that decide each date of a backtest. Data, dates and the end may grow with each release."""
    sections = essence_of_fit(study)
    del sections["time"]["days"], sections["fit"]["as_of"], sections["fit"]["until"]
    sections["population"].pop("names", None)
    for observation in sections.get("observations", {}).values():
        observation.pop("data", None)
    return sections | {"backtest": {"ahead": study.spec.backtest_settings.ahead}}
