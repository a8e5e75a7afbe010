"""The errors and warnings that users see."""

import difflib
import inspect
import warnings
from collections.abc import Collection, Iterable

_LONGEST_QUOTE = 60  # characters


class InputError(ValueError):
    """A study, file, store or argument cannot be used. The message names the file or key, the cause and the cure."""


class RunError(RuntimeError):
    """A run stopped early. What it had finished is kept, and running again resumes."""


class StudyWarning(UserWarning):
    """A study can be run, but may not mean what its author intended."""


class KeyProblem(InputError):
    """An input error at a key below the one being read."""

    def __init__(self, key: str | tuple[str | int, ...], message: str) -> None:
        super().__init__(message)
        self.key = (key,) if isinstance(key, str) else key

    @property
    def citation(self) -> str:
        """The key as a path, with the items of a list counted from 1."""
        return "".join(f"[{part + 1}]" if isinstance(part, int) else f".{part}" for part in self.key)[1:]


def brief(value: object) -> str:
    """Quote a user's value, cut to fit in a message."""
    text = repr(value)
    return text if len(text) <= _LONGEST_QUOTE else text[: _LONGEST_QUOTE - 3] + "..."


def listed(names: Iterable[object], most: int = 12) -> str:
    """Join names with commas, and only count those after the first `most`."""
    shown = [str(name) for name in names]
    return ", ".join(shown[:most]) + (f" and {len(shown) - most} more" if len(shown) > most else "")


def unknown(kind: str, name: object, known: Iterable[str]) -> str:
    """Say that a name is not known, with the nearest known one or else the choices. `kind` is what it names."""
    choices = list(known)
    folded = {choice.casefold(): choice for choice in choices}
    if nearest := difflib.get_close_matches(str(name)[:100].casefold(), folded, n=1):
        return f"unknown {kind} {brief(name)}; did you mean {folded[nearest[0]]!r}?"
    return f"unknown {kind} {brief(name)}; " + (f"choose from {listed(choices, 20)}" if choices else "there are none")


def check_known(kind: str, names: Iterable[object], known: Collection[str]) -> None:
    """Refuse the first of some names that is not known. `kind` says what they name, such as "region"."""
    for name in names:
        if name not in known:
            raise InputError(unknown(kind, name, known))


def warn(*messages: str) -> None:
    """Issue a `StudyWarning` for each message, at the line of the user's that called into this package."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in ("ensemble", "contextlib", "functools"):
        frame, level = frame.f_back, level + 1
    for message in messages:
        warnings.warn(message, StudyWarning, stacklevel=level)


def in_bytes(size: float) -> str:
    """Show a number of bytes in the unit that suits it, like "1.5 GB"."""
    for unit, scale in (("TB", 1e12), ("GB", 1e9), ("MB", 1e6)):
        if size >= scale:
            return f"{size / scale:,.1f} {unit}"
    return f"{size / 1e3:,.1f} kB"
