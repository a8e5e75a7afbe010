"""Check the arguments of a public function against its annotations, so that a wrong one is named at the door."""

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


class CallError(InputError, TypeError):
    """An argument is missing, unknown or of the wrong kind. Python's own error for that is a TypeError."""


def _options(hint: Any) -> tuple[Any, ...]:
    return typing.get_args(hint) if typing.get_origin(hint) in (types.UnionType, typing.Union) else (hint,)


def _conforms(value: Any, hint: Any) -> bool:
    kind, inner = typing.get_origin(hint) or hint, typing.get_args(hint)
    if len(options := _options(hint)) > 1:
        return any(_conforms(value, option) for option in options)
    if kind in (int, float, bool) and getattr(value, "ndim", None) == 0:  # a NumPy or xarray scalar
        value = value.item()
    if kind is Sequence:  # anything that lists its items will do, such as an array
        is_list = (
            hasattr(value, "__len__")
            and getattr(value, "ndim", 1) == 1
            and not isinstance(value, str | bytes | Mapping)
        )
        return is_list and (inner[0] is Any or all(_conforms(item, inner[0]) for item in value))
    if kind is Mapping:
        return hasattr(value, "items") and all(
            _conforms(key, inner[0]) and _conforms(item, inner[1]) for key, item in value.items()
        )
    return hint is Any or isinstance(value, {int: Integral, float: Real, bool: Integral | None}.get(kind, kind))


def _in_words(hint: Any) -> str:
    words = []
    for option in _options(hint):
        kind, inner = typing.get_origin(option) or option, typing.get_args(option)
        items = (
            f" of {_in_words(inner[-1]).removeprefix('a ')}"
            if kind in (Sequence, Mapping) and inner[-1] is not Any
            else ""
        )
        words.append(_WORDS.get(kind, f"a {kind.__name__}") + items.replace("number", "numbers"))
    return " or ".join(dict.fromkeys(word for word in words if word != "None"))


def checked(function: F) -> F:
    signature, hints = inspect.signature(function), cache(lambda: typing.get_type_hints(function))
    takes_any = any(each.kind is each.VAR_KEYWORD for each in signature.parameters.values())

    @wraps(function)
    def call(*arguments: Any, **options: Any) -> Any:
        for name in (name for name in options if name not in signature.parameters and not takes_any):
            raise CallError(f"{function.__name__}: {unknown('argument', name, signature.parameters)}")
        try:
            given = signature.bind(*arguments, **options).arguments
        except TypeError as error:
            raise CallError(f"{function.__name__}: {error}") from None
        for name, value in given.items():
            if name in hints() and not _conforms(value, hints()[name]):
                shown = (
                    brief(value) if isinstance(value, str | Real | list | dict | None) else f"a {type(value).__name__}"
                )
                raise CallError(f"{function.__name__}: {name} must be {_in_words(hints()[name])}, not {shown}")
        return function(*arguments, **options)

    return cast(F, call)
