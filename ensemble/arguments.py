"""Check the arguments of a public function against its annotations, so that a wrong one is named at the door.

The arguments that many functions share are described here, once, and added to each one's docstring.

pydantic cannot check them: in either of its modes it refuses an array or a Series where a list or a dict is wanted.
"""

import datetime
import inspect
import os
import re
import types
import typing
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cache, wraps
from numbers import Integral, Real
from typing import Any, TypeVar, cast

from ensemble.errors import InputError, brief, unknown

F = TypeVar("F", bound=Callable[..., Any])
_WORDS = {str: "text", int: "a whole number", float: "a number", bool: "True or False", types.NoneType: "None"}
_WORDS |= {os.PathLike: "a path", datetime.date: "a date", Mapping: "a dict", Sequence: "a list"}
_SCALARS: dict[Any, Any] = {int: Integral, float: Real, bool: Integral | None}  # what will do for each
_HEADING = "Parameters\n----------\n"

# What each argument is, in the functions under a package or a module. A later entry overrides an earlier one.
_DESCRIPTIONS = {
    "ensemble": {
        "study": "A study, or its file.",
        "results": "From `run`, `open` or `solve`, or a selection of that.",
        "scenario": "By default it is the first.",
        "metric": "One or more metrics, or expressions of metrics and parameters. By default it is all.",
        "series": "Or one or more series, through time.",
        "cost": "A metric, or an expression of metrics and parameters. Lower is better.",
        "quantiles": "Between 0 and 1.",
        "by_group": "Whether to keep groups apart, instead of summing them within each member.",
        "weekly": "Whether to take whole weeks, from Sunday to Saturday if there are dates.",
        "region": "One or more regions, in place of all.",
        "by_region": "Whether to keep regions apart, instead of summing them within each member.",
        "allow_incomplete": "Whether to use the members that are done so far.",
        "overwrite": "Whether to replace a file that is there.",
        "client": "A dask `Client`, to work on its workers.",
        "workers": "Or the number of local workers. By default there is one for each core. The result is the same.",
    },
    "ensemble.api": {"scenario": "The one to solve. By default it is all."},
    "ensemble.analysis.plots": {
        "series": "Its name.",
        "ax": "The matplotlib axes to draw on. By default they are new.",
        "by_region": "Whether to draw each region, in a new figure.",
    },
    "ensemble.analysis.plots.sensitivity": {"region": "Of a table by region. By default it is the first."},
    "ensemble.analysis.statistics.cubes": {"quantiles": "Between 0 and 1. Without them it is the mean."},
    "ensemble.theory": {"parameters": "Values for some parameters. The others take their medians."},
}


class CallError(InputError, TypeError):
    """An argument is missing, unknown or of the wrong kind. Python's own error for that is a TypeError."""


def _options(hint: Any) -> tuple[Any, ...]:
    """Return the alternatives of a union, or else the annotation alone."""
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
    """Say whether a value is flat and has a length, as a tuple, an array or a Series has, but is no text or dict."""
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
    """Describe a wrong argument in a message: a plain value by quoting it, and any other by its type."""
    return brief(value) if isinstance(value, str | Real | list | dict | None) else f"a {type(value).__name__}"


def with_all_parameters(docstring: str, names: Iterable[str], module: str) -> str:
    """Return a function's NumPy-style docstring, with its Parameters completed in the order of its arguments' `names`.

    An argument that the docstring does not describe takes the description that the functions of its `module` share.
    """
    summary, *sections = re.split(r"\n\n(?=.+\n-+\n)", inspect.cleandoc(docstring))
    entries: dict[str, str] = {}
    for package, descriptions in _DESCRIPTIONS.items():
        if f"{module}.".startswith(f"{package}."):
            entries |= {name: f"{name}\n    {description}" for name, description in descriptions.items()}
    if sections and sections[0].startswith(_HEADING):
        own_entries = re.split(r"\n(?=\S)", sections.pop(0).removeprefix(_HEADING))
        entries |= {entry.split()[0].lstrip("*"): entry for entry in own_entries}
    described = "\n".join(entries[name] for name in names if name in entries)
    return "\n\n".join([summary, _HEADING + described, *sections]) if described else docstring


def checked(function: F) -> F:
    """Have a function raise `CallError` for a missing, unknown or mistyped argument, and complete its docstring."""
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

    if function.__doc__:
        call.__doc__ = with_all_parameters(function.__doc__, signature.parameters, function.__module__)
    return cast(F, call)
