"""A study's sections as plain data: changes that are merged into them, and their TOML, which a person can read."""

import math
from typing import Any

import tomli_w

from ensemble.section import Section
from ensemble.study.spec import SECTIONS

_LARGEST_WHOLE = 1e15  # a whole number below this is written without a point, and reads back exactly
_MATRIX_WIDTH = 90  # characters, beyond which a matrix gets a line for each row
_FORM_KEYS = ("file", "points", "hazard", "others")  # a table with one of these is a whole value, and is not merged


def _scalar(value: Any) -> str:
    """Return a number, text, date or boolean as TOML, with a whole number written without a point."""
    value = math.nan if value is None else value  # a count that was withdrawn
    is_whole = isinstance(value, float) and value.is_integer() and abs(value) < _LARGEST_WHOLE
    return tomli_w.dumps({"x": int(value) if is_whole else value}).removeprefix("x = ").rstrip("\n")


def _key(name: str) -> str:
    """Return a name as a TOML key, in quotes if it needs them."""
    return tomli_w.dumps({name: 0}).removesuffix(" = 0\n")


def _inline(value: Any) -> str:
    """Return a value as compact TOML, where tomli-w would give a line to each number of a matrix."""
    if isinstance(value, dict):
        pairs = ", ".join(_assignments(value))
        return f"{{ {pairs} }}" if value else "{}"
    if not isinstance(value, list):
        return _scalar(value)
    entries = [_inline(entry) for entry in value]
    is_matrix = bool(value) and isinstance(value[0], list)
    if is_matrix and sum(map(len, entries)) > _MATRIX_WIDTH:
        return "[\n" + "".join(f"  {row},\n" for row in entries) + "]"
    return f"[{', '.join(entries)}]"


def _assignments(table: dict[str, Any]) -> list[str]:
    return [f"{_key(key)} = {_inline(value)}" for key, value in table.items()]


def _is_section(content: Any) -> bool:
    return isinstance(content, type) and issubclass(content, Section)


def to_toml(sections: dict[str, Any]) -> str:
    """Return a study file's text, with a heading for each section or named entry, and all below that written inline."""
    tables = {"": {key: value for key, value in sections.items() if value and not isinstance(value, dict)}}
    for name, section in sections.items():
        if SECTIONS[name].is_named and _is_section(SECTIONS[name].content):
            tables |= {f"[{name}.{_key(key)}]\n": table for key, table in section.items()}
        elif isinstance(section, dict) and section:
            tables[f"[{name}]\n"] = section
    paragraphs = (heading + "".join(f"{line}\n" for line in _assignments(table)) for heading, table in tables.items())
    return "\n".join(filter(None, paragraphs))


def _replaces(change: dict[str, Any], old: dict[str, Any], typed: Any) -> bool:
    """Return whether `change` is a whole new value, such as a file or another distribution, and is not to be merged.

    `old` is the value as plain data, and `typed` is what it was read into.
    """
    if isinstance(typed, dict):  # whose keys are the user's names, whatever those look like
        return isinstance(change.get("file"), str) or {"regions", "others"} <= change.keys()
    is_other_distribution = "dist" in change and change["dist"] != old.get("dist")
    return is_other_distribution or any(key in change for key in _FORM_KEYS)


def merged(old: Any, change: Any, typed: Any, groups: list[str]) -> Any:
    """Return a value with a change made. Tables merge by key, None removes a key, and anything else replaces.

    `old` is the value as plain data, and `typed` is what it was read into.
    """
    if not isinstance(change, dict):
        return change
    if isinstance(old, list) and len(old) == len(groups) and change and set(change) <= set(groups):
        old = typed = dict(zip(groups, old, strict=True))  # a value by group is kept as a list
    if not isinstance(old, dict) or _replaces(change, old, typed):
        old = {}
    table = dict(old)
    parts = typed.as_written() if isinstance(typed, Section) else typed
    for key, value in change.items():
        table[key] = merged(old.get(key), value, parts.get(key) if isinstance(parts, dict) else None, groups)
    return {key: value for key, value in table.items() if value is not None}


def nested(changes: dict[str, Any]) -> dict[str, Any]:
    """Return the changes with each dotted key, like `disease.r0`, as tables within tables."""
    sections: dict[str, Any] = {}
    for path, value in changes.items():
        *parents, key = path.split(".")
        table = sections
        for parent in parents:
            table = table.setdefault(parent, {})
        table[key] = value
    return sections
