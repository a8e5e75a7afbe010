"""A study's sections as TOML that a person can read."""

import math
from typing import Any

import tomli_w

_TABLES_OF_NAMES = (
    "contacts",
    "stages",
    "outcomes",
    "interventions",
    "scenarios",
    "immunity",
    "observations",
    "strains",
)
_LARGEST_WHOLE = 1e15  # a whole number below this is written without a point, and reads back exactly
_MATRIX_WIDTH = 90  # characters, beyond which a matrix gets a line for each row


def _scalar(value: Any) -> str:
    value = math.nan if value is None else value  # a count that was withdrawn
    is_whole = isinstance(value, float) and value.is_integer() and abs(value) < _LARGEST_WHOLE
    return tomli_w.dumps({"x": int(value) if is_whole else value}).removeprefix("x = ").rstrip("\n")


def _key(name: str) -> str:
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


def to_toml(sections: dict[str, Any]) -> str:
    tables = {"": {key: value for key, value in sections.items() if value and not isinstance(value, dict)}}
    for name, section in sections.items():
        if name in _TABLES_OF_NAMES:
            tables |= {f"[{name}.{_key(key)}]\n": table for key, table in section.items()}
        elif isinstance(section, dict) and (section or name == "noise"):  # an empty [noise] still turns chance on
            tables[f"[{name}]\n"] = section
    blocks = (heading + "".join(f"{line}\n" for line in _assignments(table)) for heading, table in tables.items())
    return "\n".join(filter(None, blocks))
