"""Nested changes to a study's sections."""

from typing import Any

_FORMS = ("dist", "file", "points", "hazard", "others")  # a table with one of these keys is a whole value of its kind


def merged(old: Any, change: Any, groups: list[str]) -> Any:
    """Tables merge key by key, None removes a key, and anything else takes the old value's place."""
    if not isinstance(change, dict):
        return change
    if isinstance(old, list) and len(old) == len(groups) and change and set(change) <= set(groups):
        old = dict(zip(groups, old, strict=True))  # a value by group is kept as a list
    if not isinstance(old, dict) or any(
        key in change and (key != "dist" or change[key] != old.get(key)) for key in _FORMS
    ):
        old = {}
    found = dict(old)
    for key, value in change.items():
        found[key] = merged(old.get(key), value, groups)
    return {key: value for key, value in found.items() if value is not None}


def nested(changes: dict[str, Any]) -> dict[str, Any]:
    """With each key like `disease.r0` as tables within tables."""
    found: dict[str, Any] = {}
    for path, value in changes.items():
        *tables, key = path.split(".")
        place = found
        for table in tables:
            place = place.setdefault(table, {})
        place[key] = value
    return found
