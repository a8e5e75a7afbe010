"""A study's sections as TOML that a person can read."""

from typing import Any

import tomli_w

_TABLES_OF_NAMES = ("contacts", "stages", "outcomes", "interventions", "scenarios", "immunity", "observations")


def _scalar(value: Any) -> str:
    whole = isinstance(value, float) and value.is_integer() and abs(value) < 1e15
    return tomli_w.dumps({"x": int(value) if whole else value}).removeprefix("x = ").rstrip("\n")


def _key(name: str) -> str:
    return tomli_w.dumps({name: 0}).removesuffix(" = 0\n")


def _inline(value: Any) -> str:
    """tomli-w would give each number of a matrix a line of its own."""
    if isinstance(value, dict):
        return (
            "{ " + ", ".join(f"{_key(key)} = {_inline(item)}" for key, item in value.items()) + " }" if value else "{}"
        )
    if not isinstance(value, list):
        return _scalar(value)
    items = [_inline(item) for item in value]
    by_row = bool(value) and isinstance(value[0], list) and sum(map(len, items)) > 90
    return "[\n" + "".join(f"  {item},\n" for item in items) + "]" if by_row else f"[{', '.join(items)}]"


def to_toml(sections: dict[str, Any]) -> str:
    tables = {"": {key: value for key, value in sections.items() if value and not isinstance(value, dict)}}
    for name, section in sections.items():
        if name in _TABLES_OF_NAMES:
            tables |= {f"[{name}.{_key(key)}]\n": table for key, table in section.items()}
        elif isinstance(section, dict) and (section or name == "noise"):
            tables[f"[{name}]\n"] = section
    lines = (
        heading + "".join(f"{_key(k)} = {_inline(v)}\n" for k, v in table.items()) for heading, table in tables.items()
    )
    return "\n".join(filter(None, lines))
