"""Check the arguments of a public function against its annotations, so that a wrong one is named at the door.

pydantic cannot do this: in either of its modes it refuses an array or a Series where a list or a dict is wanted.
"""

import datetime
import inspect
import os
import types
import typing
from collections.abc import Callable, Mapping, Sequence
from functools import cache, wraps
from numbers import Integral, Real
from typing import Any, TypeVar, cast

from ensemble.errors import InputError, brief, unknown

F = TypeVar("F", bound=Callable[..., Any])
_WORDS = {str: "text", int: "a whole number", float: "a number", bool: "True or False", types.NoneType: "None"}
_WORDS |= {os.PathLike: "a path", datetime.date: "a date", Mapping: "a dict", Sequence: "a list"}
_SCALARS: dict[Any, Any] = {int: Integral, float: Real, bool: Integral | None}  # what will do for each


class CallError(InputError, TypeError):
    """An argument is missing, unknown or of the wrong kind. Python's own error for that is a TypeError."""


def _options(hint: Any) -> tuple[Any, ...]:
    """Return the members of a union, or else the annotation alone."""
    return typing.get_args(hint) if typing.get_origin(hint) in (types.UnionType, typing.Union) else (hint,)


def _conforms(value: Any, hint: Any) -> bool:
    """Say whether a value will do for an annotation."""
    options = _options(hint)
    if len(options) > 1:
        return any(_conforms(value, option) for option in options)
    outer, inner = typing.get_origin(hint) or hint, typing.get_args(hint)
    if outer in _SCALARS and getattr(value, "ndim", None) == 0:  # a NumPy or xarray scalar
        value = value.item()
    if outer is Sequence:
        return _is_like_a_list(value) and (inner[0] is Any or all(_conforms(element, inner[0]) for element in value))
    if outer is Mapping:
        is_table = getattr(value, "ndim", 1) > 1 and inner[1] is not Any  # whose items are its columns
        return (
            hasattr(value, "items")
            and not is_table
            and all(_conforms(key, inner[0]) and _conforms(entry, inner[1]) for key, entry in value.items())
        )
    return hint is Any or isinstance(value, _SCALARS.get(outer, outer))


def _is_like_a_list(value: Any) -> bool:
    is_flat = getattr(value, "ndim", 1) == 1
    return hasattr(value, "__len__") and is_flat and not isinstance(value, str | bytes | Mapping)


def _in_words(hint: Any) -> str:
    """Describe an annotation to a user, as in "text or a list of numbers"."""
    phrases = []
    for option in _options(hint):
        outer, inner = typing.get_origin(option) or option, typing.get_args(option)
        phrase = _WORDS.get(outer, f"a {outer.__name__}")
        if outer in (Sequence, Mapping) and inner[-1] is not Any:
            phrase += " of " + _in_words(inner[-1]).removeprefix("a ").replace("number", "numbers")
        phrases.append(phrase)
    return " or ".join(dict.fromkeys(phrase for phrase in phrases if phrase != "None"))


def _shown(value: Any) -> str:
    return brief(value) if isinstance(value, str | Real | list | dict | None) else f"a {type(value).__name__}"


def checked(function: F) -> F:
    """Have a function raise `CallError` for an argument that is missing, unknown or of the wrong type."""
    signature = inspect.signature(function)
    hints = cache(lambda: typing.get_type_hints(function))
    takes_any = any(parameter.kind is parameter.VAR_KEYWORD for parameter in signature.parameters.values())

    @wraps(function)
    def call(*arguments: Any, **options: Any) -> Any:
        for name in options:
            if name not in signature.parameters and not takes_any:
                raise CallError(f"{function.__name__}: {unknown('argument', name, signature.parameters)}")
        try:
            given = signature.bind(*arguments, **options).arguments
        except TypeError as error:
            raise CallError(f"{function.__name__}: {error}") from None
        for name, value in given.items():
            if name in hints() and not _conforms(value, hints()[name]):
                raise CallError(f"{function.__name__}: {name} must be {_in_words(hints()[name])}, not {_shown(value)}")
        return function(*arguments, **options)

    return cast(F, call)
